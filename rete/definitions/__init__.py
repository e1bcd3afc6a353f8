"""Keeps rules, derivations and programs under their names, for a rule set, engine or cluster.

`rete.ruleset` has the public methods that make definitions, and builds on this package.

- `registry`: the names, and the one step in which any number of them change.
- `bundles`: adds and replaces whole rule sets, and Datalog programs.
- `prerequisites`: the facts without which a rule set's rules cannot match.
- `programs`: compiles Datalog text, and remembers what it has declared.
"""
