"""Puts the items of a scope in an order in which they can be evaluated: the end of `analysis`.

Users rely on the written order for guards, but may use a variable before the condition that binds
it. So the written order is kept, except that an item waits for the columns that it reads:

    written:   V.people != 0, V.total / V.people > 1, Share.of(V.total, V.people)
    ordered:   Share.of(V.total, V.people), V.people != 0, V.total / V.people > 1

This is not the order of the joins, which `rete.planning` chooses later.

Invariants:

- Each item comes after the items that write the columns that it reads.
- An item moves ahead of an earlier one only while the earliest remaining item lacks a column.
"""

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
    """Order the items, given the columns that are `known` at the start.

    While the first remaining item has to wait, items that write columns are taken first, and among
    them those that cannot raise. That keeps a fallible item behind its guards where possible.
    """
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


def postponed(items: Sequence[Item], atoms: Sequence[Atom], before: Item) -> list[Item]:
    """The items, with these patterns and all that reads them last, unless `before` reads them."""
    late: list[Item] = []
    for item in items:
        if item in atoms or any(not item.reads.isdisjoint(each.writes) for each in late):
            late.append(item)
    return list(items) if before in late else [item for item in items if item not in late] + late


def grouped(items: list[Item], tree: Sequence[Term], patterns: Iterable[Atom]) -> list[Item]:
    """Replace the patterns of each written tuple by a `Group`, where the first of them stood."""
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
