"""Runs the stages of this package, to turn a program into clauses, facts and transfers.

`rete.definitions.programs` calls `compile_program`. All declarations are taken first, so a rule may
use a relation that is declared below it. Each pair of a head and an alternative becomes a clause.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import attrs

from rete.datalog.alternatives import Expander, too_many, without_idle_parts
from rete.datalog.components import instantiated
from rete.datalog.directives import Transfer, transfer
from rete.datalog.functors import Ordinals
from rete.datalog.kinds import kinds_of_constant, signature_of
from rete.datalog.lowering import Lowering
from rete.datalog.parser import parse
from rete.datalog.scopes import Scoper, Ungrounded
from rete.datalog.syntax import (
    MAX_ALTERNATIVES,
    Declaration,
    Directive,
    FunctorDeclaration,
    Mistake,
    SourceText,
    SyntaxNode,
    TextRule,
    TypeDeclaration,
)
from rete.datalog.vocabulary import ANY, Vocabulary
from rete.errors import ReteError
from rete.language.clauses import Clause, closure_clauses
from rete.language.schema import schema_of


class Compiled(NamedTuple):
    clauses: list[Clause]
    facts: list[Any]
    transfers: list[Transfer]


def compile_program(source: SourceText, vocabulary: Vocabulary, ordinals: Ordinals) -> Compiled:
    """Compile a program, and add its declarations to `vocabulary`. Mistakes raise `RuleError`."""
    try:
        return _Compiler(source, vocabulary, ordinals).compile()
    except Mistake as mistake:
        raise mistake.located(source) from mistake.__cause__


class _Compiler:
    def __init__(self, source: SourceText, vocabulary: Vocabulary, ordinals: Ordinals) -> None:
        self._source = source
        self._vocabulary = vocabulary
        self._ordinals = ordinals
        self._result = Compiled([], [], [])
        self._inline: set[str] = set()

    def compile(self) -> Compiled:
        statements = instantiated(parse(self._source))
        declarations = [each for each in statements if isinstance(each, Declaration)]
        rules = [each for each in statements if isinstance(each, TextRule)]
        self._vocabulary.declare_types([s for s in statements if isinstance(s, TypeDeclaration)])
        self._vocabulary.declare_relations(declarations)
        functors = [each for each in statements if isinstance(each, FunctorDeclaration)]
        self._vocabulary.declare_functors(functors, self._source.functors)
        self._check_names(rules)
        self._inline = {d.name.text for d in declarations if "inline" in d.qualifiers}
        macros = self._macros(self._inline, rules)
        for rule in rules:
            self._add(rule._replace(heads=[h for h in rule.heads if h.value not in macros]), macros)
        for name, _, qualifiers in declarations:
            if "eqrel" in qualifiers:
                cls = self._vocabulary.relation(*name).cls
                self._result.clauses.extend(closure_clauses(cls, "eqrel", symmetric=True))
        for directive in (each for each in statements if isinstance(each, Directive)):
            if directive.name.text in macros:
                message = (
                    "this inline relation has ungrounded variables, and so no facts of its own."
                )
                raise Mistake(message, directive.name.span)
            signature = self._vocabulary.relation(*directive.name)
            self._result.transfers.append(transfer(directive, signature, self._source))
        return self._result

    def _check_names(self, rules: Sequence[TextRule]) -> None:
        """Check each atom's relation and arity, and number the symbols if `ord` may need them.

        This precedes expansion, which reorders atoms and drops those of impossible alternatives.
        """
        symbols, uses_ord = [], False
        for heads, body in rules:
            for node in (node for part in (*heads, body) if part for node in part.walk()):
                if node.kind == "atom":
                    signature_of(node, self._vocabulary)
                elif node.kind == "constant":
                    symbols.append(node.value)
                uses_ord |= node.kind == "cast" or (node.kind == "call" and node.value == "ord")
        if uses_ord:
            self._ordinals.learn(symbols)

    def _macros(self, inline: set[str], rules: Sequence[TextRule]) -> dict[str, list[TextRule]]:
        """The rules of the inline relations that have ungrounded variables, and must be inlined.

        Others keep their clauses, for `language.inlining`. Inlining one relation can leave another
        ungrounded, so the search repeats until it finds no more.
        """
        candidates: dict[str, list[TextRule]] = {}
        for heads, body in rules:
            for head in (head for head in heads if head.value in inline):
                candidates.setdefault(head.value, []).append(TextRule([head], body))
        macros: dict[str, list[TextRule]] = {}
        while found := [name for name, own in candidates.items() if not _is_ground(own, macros)]:
            macros.update({name: candidates.pop(name) for name in found})
        return macros

    def _add(self, rule: TextRule, macros: dict[str, list[TextRule]]) -> None:
        if not rule.heads or (rule.body is None and self._add_fact(rule.heads[0])):
            return
        for head, body in _alternatives(rule, macros):
            try:
                lowering = Lowering(head, body, self._source, self._vocabulary, self._ordinals)
                made = attrs.evolve(lowering.clause(), is_inline=head.value in self._inline)
                self._result.clauses.append(made)
            except ReteError as error:
                raise Mistake(str(error), head.span) from None

    def _add_fact(self, atom: SyntaxNode) -> bool:
        """Add the atom as a fact, if its arguments are constants of the right types.

        Otherwise return False, and the caller compiles the atom as a rule without a body.
        """
        signature = self._vocabulary.relations[atom.value]
        values = []
        for part, type in zip(atom.parts, signature.types, strict=True):
            if part.kind not in ("constant", "unsigned"):
                return False
            if type.kind not in (ANY, *kinds_of_constant(part)):
                return False
            values.append(float(part.value) if type.kind == "float" else part.value)
        schema = schema_of(signature.cls)
        try:
            self._result.facts.append(
                schema.construct(dict(zip(schema.columns, values, strict=True)))
            )
        except Exception as error:
            raise Mistake(f"{schema.name} refused this fact: {error!r}", atom.span) from error
        return True


def _alternatives(
    rule: TextRule, macros: dict[str, list[TextRule]]
) -> Iterator[tuple[SyntaxNode, SyntaxNode]]:
    """Yield each head with each alternative of the body, scoped and ready for `Lowering`."""
    expander = Expander(macros)
    bodies = expander.alternatives(rule.body or SyntaxNode("and", None, (), rule.heads[0].span))
    if len(bodies) * len(rule.heads) > MAX_ALTERNATIVES:
        raise too_many(rule.heads[0])
    for head in rule.heads:
        for body in bodies:
            [scoped], scoped_body = Scoper().scope([expander.inside(head)], body)
            yield scoped, without_idle_parts(scoped, scoped_body)


def _is_ground(rules: Sequence[TextRule], macros: dict[str, list[TextRule]]) -> bool:
    try:
        for rule in rules:
            list(_alternatives(rule, macros))
    except Ungrounded:
        return False
    return True
