"""Puts the items of a scope in order."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence

from rete.errors import RuleError
from rete.language.items import (
    Atom,
    Column,
    Group,
    Item,
)
from rete.language.terms import Term, describe


def safe_order(
    items: Sequence[Item], known: frozenset[Column], names: Mapping[Column, str]
) -> list[Item]:
    """Written order, but with what an item needs brought before it, harmless things first."""
    waiting, ordered = list(items), []
    while waiting:
        ready = [item for item in waiting if item.reads <= known]
        if not ready:
            needed = sorted({names.get(c, "") for c in waiting[0].reads - known})
            raise RuleError(
                f"{describe(waiting[0].written)} needs {', '.join(filter(None, needed))}, which "
                "cannot be worked out without it. Bind one of these variables by a pattern."
            )
        item = ready[0]
        if item is not waiting[0]:
            item = min(ready, key=lambda item: (not item.writes, item.fallible))
        waiting.remove(item)
        ordered.append(item)
        known = known.union(item.writes)
    return ordered


def grouped(items: list[Item], tree: Sequence[Term], patterns: Iterable[Atom]) -> list[Item]:
    """Replace the patterns of each explicit group by one unit, where its first one stood."""
    atoms = iter(patterns)

    def units(conditions: Iterable[Term]) -> Iterator[Item]:
        for condition in conditions:
            if condition[0] == "pattern":
                yield next(atoms)
            elif condition[0] == "group":
                inside = list(units(condition[1]))
                writes = tuple(column for unit in inside for column in unit.writes)
                yield from inside if len(inside) < 2 else [Group(units=inside, writes=writes)]

    for unit in units(tree):
        if isinstance(unit, Group):
            members = [i for i in items if isinstance(i, Atom) and i.tag in unit.writes]
            items[items.index(members[0])] = unit
            items = [item for item in items if item not in members]
    return items
