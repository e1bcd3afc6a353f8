"""Evaluates parts of a rule or clause as temporary queries, for `proofs` and `obstacles`.

A query changes nothing that a rule can see, so asking for an explanation does not affect what
fires. Variables that the engine adds have names that begin with an apostrophe, such as `'fact0`.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Self

from rete.derivation.catalog import Catalog
from rete.language.checks import used_names
from rete.language.clauses import Clause
from rete.language.terms import Term, describe, flattened, walk
from rete.matching.matches import Matches
from rete.matching.queries import AttachedQuery

Bindings = dict[str, Any]


def public(bindings: Mapping[str, Any]) -> Bindings:
    """The bindings without the variables that the engine added."""
    return {name: value for name, value in bindings.items() if name[0] != "'"}


def aggregates_in(condition: Term) -> list[Term]:
    """The aggregates in a condition, apart from those inside another aggregate."""
    found = [part for part in walk(condition) if part[0] == "agg"]
    inner = {id(part) for each in found for part in walk(each) if part is not each}
    return [each for each in found if id(each) not in inner]


class Asker:
    """A context manager that runs queries, and keeps them attached for reuse until its block ends.

    `errors` has the errors that conditions raised during the latest `ask`.
    """

    def __init__(self, catalog: Catalog) -> None:
        self._origins: dict[int, Clause] = {}  # By the id of each part of a clause's conditions.
        self._catalog = catalog
        self._attachments: dict[tuple[object, ...], tuple[AttachedQuery, object]] = {}
        # Rewritten conditions, by the ids of the originals. Reusing them lets `ask` reuse its
        # queries.
        self._bound: dict[tuple[int, ...], tuple[list[Term], object]] = {}
        self.errors: list[Exception] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        for attachment, _ in self._attachments.values():
            attachment.retire()

    def turn_to(self, clause: Clause) -> None:
        """Have `text_of` spell this clause's conditions in the language that they came from."""
        for term in (*clause.analysis.conditions, *clause.analysis.results):
            self._origins |= {id(part): clause for part in walk(term) if clause.origin}

    def text_of(self, condition: Term, known: Mapping[str, object] | None = None) -> str:
        """A condition or an expression, with the `known` values in the place of their variables."""
        for part in walk(condition):
            if (clause := self._origins.get(id(part))) and clause.origin:
                return clause.origin.text_of(condition, known or {})
        return describe(condition, known)

    def ask(self, conditions: Sequence[Term], known: Mapping[str, Any]) -> Matches:
        """The matches of some conditions, with the `known` variables fixed to their values."""
        used = used_names(conditions)
        given = {name: value for name, value in known.items() if name in used}
        # A term can hold unhashable values, so the key uses ids. The terms are stored with the
        # query, so that their ids cannot be reused.
        key = (*map(id, conditions), *given)
        if key not in self._attachments:
            self._attachments[key] = (
                AttachedQuery(self._catalog, conditions, list(given), is_lenient=True),
                [*conditions],
            )
        self.errors = []
        matches: Matches = self._attachments[key][0].answer([*given.values()], self.errors.append)
        return matches

    def with_facts(
        self, conditions: Sequence[Term], known: Mapping[str, Any]
    ) -> Iterator[tuple[Bindings, list[tuple[Term, Any]]]]:
        """Yield each match's variables, and each condition paired with the fact that it matched.

        A condition that is not a pattern is paired with None.
        """
        flat = list(flattened(conditions))
        key = tuple(map(id, flat))
        if key not in self._bound:
            named = [
                (*c[:3], c[3] or f"'fact{n}", *c[4:]) if c[0] == "pattern" else c
                for n, c in enumerate(flat)
            ]
            self._bound[key] = (named, flat)
        bound = self._bound[key][0]
        for match in self.ask(bound, known):
            facts = [match[c[3]] if c[0] == "pattern" else None for c in bound]
            values = {n: v for n, v in vars(match).items() if not n.startswith(("'fact", "'head"))}
            yield {**public(known), **values}, list(zip(flat, facts, strict=True))

    def value_of(self, aggregate: Term, known: Mapping[str, Any]) -> str:
        """A phrase that gives an aggregate's value for the `known` variables."""
        test = self._bound.setdefault(
            (id(aggregate),), ([("==", ("var", "'value"), aggregate)], aggregate)
        )
        values = [match["'value"] for match in self.ask(test[0], known)]
        # Under `by=`, each group has a value.
        told = " or ".join(dict.fromkeys(map(repr, values[:5]))) + " and so on" * (len(values) > 5)
        return f"{self.text_of(aggregate, known)} {f'is {told}' if values else 'has no value'}"
