"""Sizes and repeats, estimated from the live tables."""

from __future__ import annotations

import math
import random
from collections import Counter
from collections.abc import Sequence

from rete.language.items import Atom, Group, Item
from rete.network.nodes import Memory
from rete.planning.builder import Builder
from rete.planning.drafts import Draft, Needs
from rete.planning.sources import Source
from yieldindex.table import Table

_SAMPLE = 32
_WORTH_STORING = 4  # a new row costs about as much as counting this many repeats
_TELLING = 1000  # rows from which a table says something about what it will hold later


def size_of(builder: Builder, unit: Item) -> float:
    """How many rows a unit is likely to have."""
    if isinstance(unit, Group):
        return min(size_of(builder, inside) for inside in unit.units)
    if isinstance(unit, Atom):
        return sum(_rows(builder, extent.memory) for extent in builder.extents(unit))
    assert isinstance(unit, Source)
    if unit.extent is not None:
        return 0 if unit.constants else math.inf
    rows = sum(_rows(builder, memory) for memory in unit.parts)
    if not unit.constants or rows in (0, math.inf):
        return rows
    table, encode = unit.parts[0].table, builder.network.dictionary.encode
    keys = [(cell, encode(constant.value)) for cell, constant in unit.constants]
    sample = range(0, table.size, 1 + table.size // _SAMPLE)
    hits = sum(all((table.word(r, c) ^ key) & 0xFFFFFFFF == 0 for c, key in keys) for r in sample)
    return rows * hits / len(sample) if hits else math.sqrt(rows) / 4


def _rows(builder: Builder, memory: Memory) -> float:
    if builder.is_recursive(memory):
        return math.inf
    if builder.evaluate:
        builder.network.pull(memory.node)
    return memory.table.live


def merges_little(builder: Builder, draft: Draft, needs: Needs) -> bool:
    """Would dropping the columns that are not needed merge few of a join's results?"""
    groups = draft.groups
    kept = needs.groups | groups.of(needs.columns)
    keys = [groups.of(p.named[: p.memory.table.key_width]) for p in draft.inputs]
    if keys[0] | keys[1] <= kept:
        return True
    for partial, own, other in zip(draft.inputs, keys, keys[::-1], strict=True):
        table = partial.memory.table
        if (
            other - own <= kept
            and table.live >= _TELLING
            and not builder.is_recursive(partial.memory)
        ):
            cells = [
                n for n, c in enumerate(partial.columns) if c is not None and groups[c] in kept
            ]
            if _rows_alike(table, cells) < _WORTH_STORING:
                return True
    return False


def _rows_alike(table: Table, cells: Sequence[int]) -> float:
    """How many rows agree with a typical one in some cells, from the collisions in a sample."""
    sample = random.Random(0).sample(range(table.size), 8 * math.isqrt(table.size))
    counts = Counter(tuple(table.word(row, cell) & 0xFFFFFFFF for cell in cells) for row in sample)
    collisions = sum(count * (count - 1) for count in counts.values())
    return 1 + collisions * table.size / len(sample) ** 2
