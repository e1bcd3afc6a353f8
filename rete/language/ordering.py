"""Puts the items of a scope in an order in which they can be evaluated: the end of `analysis`.

Users rely on the written order for guards, but may use a variable before the condition that binds
it. So the written order is kept, except that an item waits for the columns that it reads:

    written:   V.people != 0, V.total / V.people > 1, Share.of(V.total, V.people)
    ordered:   Share.of(V.total, V.people), V.people != 0, V.total / V.people > 1

This is not the order of the joins, which `rete.planning` chooses later.

Invariants:

- Each item comes after the items that write the columns that it reads.
- An item moves ahead of an earlier one only while the earliest remaining item lacks a column,
  except as `unnested_first` says.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence

from rete.errors import RuleError
from rete.language.items import (
    Atom,
    Bind,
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


def tied(items: Sequence[Item], first: Item, group: Callable[[Column], int]) -> list[Item]:
    """The items that a chain of shared or equal columns ties to `first`, in their order."""
    touched = {item: set(map(group, item.reads.union(item.writes))) for item in items}
    found, size = set(touched[first]), 0
    while size != len(found):
        size = len(found)
        found.update(*(own for own in touched.values() if own & found))
    return [item for item in items if touched[item] & found]


def starts_each(item: Item) -> bool:
    return isinstance(item, Bind) and item.term[0] == "listed"


def end_of_each(items: Sequence[Item], first: Item) -> int:
    """The place after the items that compute the position and the element of an `each`."""
    stop = items.index(first) + 1
    for item in items[stop:]:
        if not isinstance(item, Bind) or item.written is not first.written or starts_each(item):
            break
        if item.reads.isdisjoint(c for own in items[items.index(first) : stop] for c in own.writes):
            break
        stop += 1
    return stop


def unnested_first(items: list[Item], group: Callable[[Column], int]) -> list[Item]:
    """Move behind an `each` the patterns that only its elements tie to its collection.

    They can then be looked up by the element. In their place they would make a cross product.
    """
    for first in [item for item in items if starts_each(item)]:
        before = items[: items.index(first) + 1]
        own, related = tied(before, first, group), tied(items, first, group)
        patterns = [i for i in before if isinstance(i, Atom) and i in related and i not in own]
        late = {item for atom in patterns for item in tied(before, atom, group)}
        stop = end_of_each(items, first)
        items = sorted(items[:stop], key=late.__contains__) + items[stop:]
    return items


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
