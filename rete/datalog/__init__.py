"""Compiles Datalog text in Soufflé's dialect to the same clauses as derivations in Python.

`compiler` is the entry point, and passes a program through these modules in order:

- `sources` reads the file and checks the options, and `preprocessor` expands macros and inclusions.
- `parser` reads the text into the statements of `syntax`. `lalr` runs grammar.lark for it, and
  `diagnosis` explains a syntax error.
- `components` replaces each `.init` by the statements of its component.
- `vocabulary` records the declarations, and finds or makes a fact class for each relation.
- `alternatives` multiplies out the disjunctions of each rule.
- `scopes` resolves the variables of aggregates, and checks that every variable gets a value.
- `kinds` infers the primitive type of each expression.
- `lowering` builds a clause, whose conditions `schedule` puts in order.
- `directives` checks `.input`, `.output` and `.printsize`.

`spelling` turns conditions back into text, for explanations.
`functors` and `regexes` have the functions that the clauses call when they run.
docs/reference/datalog.md describes the language.
"""
