"""Estimates, from the live tables, how many rows a pattern or a join will have.

`join_order` uses `size_of` and `sampled_order` to order joins. `join_chain` uses `merges_much`,
`multiplies_much` and `narrows_recursion` to decide whether a derivation should store a join or
stream it.

Estimates depend only on rows and never on timings, so plans are repeatable. A memory of the stratum
being planned has no rows yet, and counts as infinitely large.
"""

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

# About this many rows are read to estimate how many pass a pattern's constant tests.
_SAMPLE = 32
# Storing a row costs about as much as counting this many repeats of a row that exists.
_WORTH_STORING = 4
_NEARLY_UNIQUE = 1.25  # Rows for each key.


def size_of(builder: Builder, unit: Item) -> float:
    """How many rows a unit is likely to have."""
    if isinstance(unit, Group):
        return min(size_of(builder, inside) for inside in unit.units)
    if isinstance(unit, Atom):
        return sum(_rows(builder, extent.memory) for extent in builder.extents(unit))
    assert isinstance(unit, JoinInput)
    if unit.is_unbuilt:
        return math.inf
    rows = sum(_rows(builder, memory) for memory in unit.parts)
    if not unit.constants or rows in (0, math.inf):
        return rows
    table, encode = unit.parts[0].table, builder.network.dictionary.encode
    keys = [(cell, encode(constant.value)) for cell, constant in unit.constants]
    sample = range(0, table.size, 1 + table.size // _SAMPLE)
    # Equal values share a key, which is the low 32 bits of a word.
    hits = sum(all((table.word(r, c) ^ key) & 0xFFFFFFFF == 0 for c, key in keys) for r in sample)
    # If the sample has no hit, the constants are rare, but how rare is a guess.
    return rows * hits / len(sample) if hits else math.sqrt(rows) / 4


def _rows(builder: Builder, memory: Memory) -> float:
    if builder.is_recursive(memory):
        return math.inf
    if builder.evaluate:
        builder.network.pull(memory.node)
    return memory.table.live


def memories_of(builder: Builder, unit: Item) -> list[Memory]:
    """The memories whose sizes decide `size_of(unit)`."""
    if isinstance(unit, Group):
        return [memory for inside in unit.units for memory in memories_of(builder, inside)]
    if isinstance(unit, Atom):
        return [extent.memory for extent in builder.extents(unit)]
    assert isinstance(unit, JoinInput)
    return list(unit.parts)


def sampled_order(builder: Builder, draft: Draft, units: Sequence[Item]) -> list[Item]:
    """The cheapest order in which to join units to a draft, found by joining samples.

    The list is empty if samples cannot tell or are not worth taking: with fewer than three inputs,
    with few rows, or with an input that has no rows to sample yet.

    Patterns whose facts keep changing go last if the join of the others costs no more than
    `builder.allowance`. That join is then stored once, and outlasts the changes.
    """
    sources = [unit for unit in units if isinstance(unit, JoinInput) and not unit.is_unbuilt]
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

    steady = [source for source in sources if not _changes_often(source.partial.memory.table)]
    if builder.allowance and 1 < len(steady) < len(sources):
        found = cheapest_order(start, [candidate_of[source] for source in steady])
        if found.cost <= builder.allowance:
            return [*(steady[n] for n in found.order), *(s for s in sources if s not in steady)]
    return [sources[n] for n in cheapest_order(start, list(candidate_of.values())).order]


def _changes_often(table: Table) -> bool:
    """Has the table lost, over its lifetime, more than about twice the rows that it has now?"""
    return table.turnover > 2 * table.live + 2


def _candidate(builder: Builder, partial: Partial, constants: dict[int, int]) -> Candidate:
    """Describe a partial to `cheapest_order`, which joins the cells that have equal names.

    A cell's name is its group, or -1 if it is unused. For each cell that must equal a constant, the
    constant's word is added to `constants` under the cell's name.
    """
    names = [-1 if column is None else builder.groups[column] for column in partial.columns]
    for cell, constant in partial.constants:
        names[cell] = builder.groups.new() if names[cell] < 0 else names[cell]
        constants[names[cell]] = builder.network.dictionary.encode(constant.value)
    return Candidate(partial.memory.table, names)


def merges_much(builder: Builder, draft: Draft, needs: Needs) -> bool:
    """Would dropping the columns that are not needed merge many of a join's results into one?

    A column that the kept ones determine, as an id determines a name, merges nothing. For each
    other dropped column we take the input whose rows merge least, among those that have the column,
    since that input limits how far the results can merge. The estimate is the product over those
    inputs.
    """
    groups = draft.groups
    kept = needs.groups | groups.of(needs.columns)
    keys = [groups.of(p.named[: p.memory.table.key_width]) for p in draft.inputs]
    while True:
        alike = {n: _alike(builder, p, kept) for n, p in enumerate(draft.inputs) if keys[n] - kept}
        unique = [n for n in alike if alike[n] < _NEARLY_UNIQUE]
        if not unique:
            break
        kept = kept.union(*(keys[n] for n in unique))
    limiting = {
        min((n for n in alike if group in keys[n]), key=alike.__getitem__)
        for group in frozenset().union(*keys) - kept
    }
    return math.prod(alike[n] for n in limiting) >= _WORTH_STORING


def selects_few(builder: Builder, unit: JoinInput) -> bool:
    """Do a pattern's constants pick so few of many rows that storing them beats an index on all?"""
    rows = _rows(builder, unit.partial.memory) if unit.partial.constants else 0
    if not builder.network.thresholds.selected_rows < rows < math.inf:
        return False
    return size_of(builder, unit) * _WORTH_STORING**2 < rows


def multiplies_much(builder: Builder, draft: Draft) -> bool:
    """Would a join of nonrecursive inputs have far more results than they have rows?"""
    rows = sum(_rows(builder, partial.memory) for partial in draft.inputs)
    if not builder.network.thresholds.sampled_rows < rows < math.inf:
        return False
    constants: dict[int, int] = {}
    candidates = [_candidate(builder, partial, constants) for partial in draft.inputs]
    start = Sample.of(list(constants), list(constants.values()))
    return cheapest_order(start, candidates).sample.rows > _WORTH_STORING**2 * rows


def narrows_recursion(builder: Builder, draft: Draft) -> bool:
    """Does the draft only filter the rows of one recursive input, without multiplying them?"""
    recursive = [partial for partial in draft.inputs if builder.is_recursive(partial.memory)]
    if len(recursive) != 1:
        return False
    joined = draft.groups.of(recursive[0].named)
    return all(_alike(builder, p, joined) < 2 for p in draft.inputs if p is not recursive[0])


def has_large_groups(builder: Builder, partial: Partial, key: frozenset[int]) -> bool:
    """Do many rows of a partial agree in the groups of `key`?"""
    return _alike(builder, partial, key) >= max(1, builder.network.thresholds.large_group)


def _alike(builder: Builder, partial: Partial, kept: frozenset[int]) -> float:
    """Estimate how many rows of a partial agree with a typical row in the `kept` groups.

    Unless the partial is recursive, this also records the assumption that the answer stays about
    the same.
    """
    table = partial.memory.table
    cells = [
        n for n, c in enumerate(partial.columns) if c is not None and builder.groups[c] in kept
    ]
    cells += [cell for cell, _ in partial.constants]
    if _rows(builder, partial.memory) == math.inf:
        # A recursive table has no rows to sample yet. Typically many of its rows agree in one
        # column, and few agree in two.
        return math.inf if sum(cell < table.key_width for cell in cells) < 2 else 1
    alike = rows_alike(table, cells)
    is_large = alike >= _WORTH_STORING

    def recheck() -> bool:
        now = rows_alike(table, cells)
        if alike < builder.network.thresholds.large_group <= now / 2:
            return False
        return now >= _WORTH_STORING / 2 if is_large else now < 2 * alike

    builder.assumptions.append(Assumption(partial.memory, recheck))
    return alike
