"""Sizes and repeats, estimated from the live tables."""

from __future__ import annotations

import math
from collections.abc import Sequence

from rete.language.items import Atom, Group, Item
from rete.network.nodes import Memory
from rete.planning.assumptions import Assumption
from rete.planning.builder import Builder
from rete.planning.join_builder import Draft, Needs, Partial
from rete.planning.sources import JoinInput
from yieldindex.joins.join_order import Candidate, cheapest_order
from yieldindex.joins.samples import Sample, rows_alike
from yieldindex.storage.table import Table

_SAMPLE = 32
_WORTH_STORING = 4  # a new row costs about as much as counting this many repeats


def size_of(builder: Builder, unit: Item) -> float:
    """How many rows a unit is likely to have."""
    if isinstance(unit, Group):
        return min(size_of(builder, inside) for inside in unit.units)
    if isinstance(unit, Atom):
        return sum(_rows(builder, extent.memory) for extent in builder.extents(unit))
    assert isinstance(unit, JoinInput)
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


def memories_of(builder: Builder, unit: Item) -> list[Memory]:
    """Those whose sizes `size_of` goes by."""
    if isinstance(unit, Group):
        return [memory for inside in unit.units for memory in memories_of(builder, inside)]
    if isinstance(unit, Atom):
        return [extent.memory for extent in builder.extents(unit) if not extent.is_unbuilt]
    assert isinstance(unit, JoinInput)
    return [] if unit.extent is not None else list(unit.parts)


def sampled_order(builder: Builder, draft: Draft, units: Sequence[Item]) -> list[Item]:
    """The cheapest order in which to join units to a draft, or none if samples cannot tell.

    Patterns whose facts keep changing go last, if the join of the others is worth storing.
    """
    sources = [unit for unit in units if isinstance(unit, JoinInput) and unit.extent is None]
    partials = [*draft.inputs, *(source.partial for source in sources)]
    if len(sources) < len(units) or len(partials) < 3 or not builder.evaluate:
        return []
    rows = sum(_rows(builder, partial.memory) for partial in partials)
    if not builder.network.thresholds.sampled_rows < rows < math.inf:
        return []
    constants: dict[int, int] = {}
    candidates = [_candidate(builder, partial, constants) for partial in partials]
    start = Sample.of(list(constants), list(constants.values()))
    for candidate in candidates[: len(draft.inputs)]:
        start = start.joined(*candidate)
    candidate_of = dict(zip(sources, candidates[len(draft.inputs) :], strict=True))

    steady = [source for source in sources if not _is_restless(source.partial.memory.table)]
    if builder.allowance and 1 < len(steady) < len(sources):
        found = cheapest_order(start, [candidate_of[source] for source in steady])
        if found.cost <= builder.allowance:
            return [*(steady[n] for n in found.order), *(s for s in sources if s not in steady)]
    return [sources[n] for n in cheapest_order(start, list(candidate_of.values())).order]


def _is_restless(table: Table) -> bool:
    return table.turnover > 2 * table.live + 2


def _candidate(builder: Builder, partial: Partial, constants: dict[int, int]) -> Candidate:
    """Columns are named by their groups. `constants` gets the keys that some of them must have."""
    names = [-1 if column is None else builder.groups[column] for column in partial.columns]
    for cell, constant in partial.constants:
        names[cell] = builder.groups.new() if names[cell] < 0 else names[cell]
        constants[names[cell]] = builder.network.dictionary.encode(constant.value)
    return Candidate(partial.memory.table, names)


def merges_much(builder: Builder, draft: Draft, needs: Needs) -> bool:
    """Would dropping the columns that are not needed merge many of a join's results?

    Results merge over a dropped column no more than the rows of any one input that has it do.
    """
    groups = draft.groups
    kept = needs.groups | groups.of(needs.columns)
    keys = [groups.of(p.named[: p.memory.table.key_width]) for p in draft.inputs]
    alike = {n: _alike(builder, p, kept) for n, p in enumerate(draft.inputs) if keys[n] - kept}
    limiting = {
        min((n for n in alike if group in keys[n]), key=alike.__getitem__)
        for group in frozenset().union(*keys) - kept
    }
    return math.prod(alike[n] for n in limiting) >= _WORTH_STORING


def narrows_recursion(builder: Builder, draft: Draft) -> bool:
    """Does a draft only pick out some rows of a recursion, without multiplying them?"""
    recursive = [partial for partial in draft.inputs if builder.is_recursive(partial.memory)]
    if len(recursive) != 1:
        return False
    joined = draft.groups.of(recursive[0].named)
    return all(_alike(builder, p, joined) < 2 for p in draft.inputs if p is not recursive[0])


def _alike(builder: Builder, partial: Partial, kept: frozenset[int]) -> float:
    table = partial.memory.table
    cells = [
        n for n, c in enumerate(partial.columns) if c is not None and builder.groups[c] in kept
    ]
    cells += [cell for cell, _ in partial.constants]
    if _rows(builder, partial.memory) == math.inf:
        # It has no rows yet. As a rule many of a recursion's agree in one column, and few in two.
        return math.inf if sum(cell < table.key_width for cell in cells) < 2 else 1
    alike = rows_alike(table, cells)
    is_large = alike >= _WORTH_STORING

    def recheck() -> bool:
        now = rows_alike(table, cells)
        return now >= _WORTH_STORING / 2 if is_large else now < 2 * alike

    builder.assumptions.append(Assumption(partial.memory, recheck))
    return alike
