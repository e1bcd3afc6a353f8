"""Asks about parts of a rule through queries, which change nothing that a rule can see."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Self

from rete.derivation.catalog import Catalog
from rete.language.checks import used_names
from rete.language.terms import Term, describe, flattened, walk
from rete.matching.matches import Matches
from rete.matching.queries import AttachedQuery

Bindings = dict[str, Any]


def public(bindings: Mapping[str, Any]) -> Bindings:
    """Without the variables that no user wrote."""
    return {name: value for name, value in bindings.items() if name[0] != "'"}


def aggregates_in(condition: Term) -> list[Term]:
    """Those that are not inside another."""
    found = [part for part in walk(condition) if part[0] == "agg"]
    inner = {id(part) for each in found for part in walk(each) if part is not each}
    return [each for each in found if id(each) not in inner]


class Asker:
    """Keeps its queries until its block ends. `errors` has what the last one met."""

    def __init__(self, catalog: Catalog) -> None:
        self._catalog = catalog
        self._attachments: dict[tuple[object, ...], tuple[AttachedQuery, object]] = {}
        self._bound: dict[tuple[int, ...], tuple[list[Term], object]] = {}
        self.errors: list[Exception] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        for attachment, _ in self._attachments.values():
            attachment.retire()

    def ask(self, conditions: Sequence[Term], known: Mapping[str, Any]) -> Matches:
        """Variables that are `known` have those values, if the conditions have them."""
        used = used_names(conditions)
        given = {name: value for name, value in known.items() if name in used}
        # Terms can hold anything, so they are known by identity, and kept to keep it.
        key = (*map(id, conditions), *given)
        if key not in self._attachments:
            self._attachments[key] = (
                AttachedQuery(self._catalog, conditions, list(given)),
                [*conditions],
            )
        self.errors = []
        matches: Matches = self._attachments[key][0].answer([*given.values()], self.errors.append)
        return matches

    def with_facts(
        self, conditions: Sequence[Term], known: Mapping[str, Any]
    ) -> Iterator[tuple[Bindings, list[tuple[Term, Any]]]]:
        """Each match: its variables, and each condition with the fact that it matched, or None."""
        flat = list(flattened(conditions))
        key = tuple(map(id, flat))
        if key not in self._bound:
            named = [
                (*c[:3], c[3] or f"'fact{n}") if c[0] == "pattern" else c
                for n, c in enumerate(flat)
            ]
            self._bound[key] = (named, flat)
        bound = self._bound[key][0]
        for match in self.ask(bound, known):
            facts = [match[c[3]] if c[0] == "pattern" else None for c in bound]
            values = {n: v for n, v in vars(match).items() if not n.startswith(("'fact", "'head"))}
            yield {**public(known), **values}, list(zip(flat, facts, strict=True))

    def value_of(self, aggregate: Term, known: Mapping[str, Any]) -> str:
        test = self._bound.setdefault(
            (id(aggregate),), ([("==", ("var", "'value"), aggregate)], aggregate)
        )
        values = [match["'value"] for match in self.ask(test[0], known)]
        return f"{describe(aggregate, known)} {f'is {values[0]!r}' if values else 'has no value'}"
