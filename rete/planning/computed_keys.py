"""Lets a derivation search by a computed value, without storing a join in order to compute it.

In `r(x, y) :- a(x - 1, y), b(y - 1, x), c(x, y)`, a chain would join some patterns, store that join
with `y - 1`, and only then search `b`. Such a partial join can be far larger than any relation.
But each expression reads a single pattern. So we store that *pattern* with its computed keys, and
the clause becomes one streamed join on plain columns.

The keys are then computed ahead of their guards, so an error must not be reported yet. Each such
pattern is split into its *sound* rows and its *faulty* ones, on which some key raises. The faulty
rows go through the clause as it was written, which reports the error if the guards let it. That
plan costs nothing while there are no such rows.

Invariant: each combination of rows belongs to exactly one of the plans.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import attrs

from rete.language.items import Analysis, Bind, Column, Item, Test, calls_python, columns_in
from rete.language.terms import Constant, Term
from rete.network.expressions import FAULTY
from rete.planning.builder import Builder
from rete.planning.join_builder import Draft, Needs, Partial
from rete.planning.planner import Chain, start_chain
from rete.planning.sources import JoinInput

_FAULTY: Term = ("const", Constant(FAULTY))


class _Key(NamedTuple):
    """An expression over the columns of `source`, whose value another pattern must have."""

    item: Item
    source: JoinInput
    expression: Term
    column: Column  # In the group of the other pattern's column.


def plan_clause(builder: Builder, analysis: Analysis) -> Iterator[Draft]:
    """Plan a derivation's clause as one or more joins, whose results are to be united."""
    chain = start_chain(builder, analysis, analysis.head)
    keys = _keys(builder, chain.pending) if builder.may_stream else []
    if not keys:
        yield chain.finish()
        return
    keyed: dict[Item, Item] = {}
    sound: dict[Item, Item] = {}
    for source in dict.fromkeys(key.source for key in keys):
        own = [key for key in keys if key.source is source]
        needs = chain.needs(without=[source])
        rows = _sound_rows(builder, source.partial, own, needs)
        items = [item for item in _replaced(chain.pending, sound) if item is not source]
        start = builder.draft(_faulty_rows(builder, source.partial, own, needs))
        yield Chain(builder, items, start, chain.keep).finish()
        keyed[source] = _input(source, rows)
        added = [key.column for key in own]
        columns = tuple(None if column in added else column for column in rows.columns)
        sound[source] = _input(source, attrs.evolve(rows, columns=columns))
    done = [key.item for key in keys]
    items = [item for item in _replaced(chain.pending, keyed) if item not in done]
    yield Chain(builder, items, builder.draft(), chain.keep).finish()


def _keys(builder: Builder, items: Sequence[Item]) -> list[_Key]:
    """The computed keys that are worth storing with their patterns."""
    groups = builder.groups
    units = [item for item in items if isinstance(item, JoinInput)]
    keys: list[_Key] = []
    for item in () if any(unit.is_unbuilt for unit in units) else items:
        for column, expression in _equations(item):
            reads = columns_in(expression)
            sources = [unit for unit in units if reads and reads <= set(unit.writes)]
            targets = [
                u for u in units if u not in sources and groups[column] in groups.of(u.writes)
            ]
            if not sources or not targets or sources[0].element is not None:
                continue
            # With two patterns, a chain computes a bound column on its own pattern anyway.
            if isinstance(item, Bind) and len(units) > 2:
                keys.append(_Key(item, sources[0], expression, column))
            elif isinstance(item, Test) and not _is_found_anyway(builder, targets[0], units):
                keys.append(_Key(item, sources[0], expression, groups.new(column)))
    return keys


def _equations(item: Item) -> list[tuple[Column, Term]]:
    """The column and the expression that an item says are equal, if it calls no user's code."""
    if not isinstance(item, Bind | Test) or calls_python(item.term):
        return []
    if isinstance(item, Bind):
        return [(item.writes[0], item.term)] if item.fallible and item.term[0] != "each" else []
    sides = [item.term[1:], item.term[:0:-1]] if item.term[0] == "==" else []
    return [(one[1], other) for one, other in sides if one[0] == "column" != other[0]]


def _is_found_anyway(builder: Builder, unit: JoinInput, units: Sequence[JoinInput]) -> bool:
    """Do constants and other patterns give the whole key of this pattern?"""
    known = builder.groups.of(c for other in units if other is not unit for c in other.writes)
    fixed = {cell for cell, _ in unit.partial.constants}
    key = enumerate(unit.partial.named[: unit.partial.memory.table.key_width])
    return all(cell in fixed or builder.groups[column] in known for cell, column in key)


def _tested(builder: Builder, rows: Partial, keys: Sequence[_Key], symbol: str) -> Draft:
    draft = builder.draft(rows)
    for key in keys:
        draft.bind(key.column, ("attempt", key.expression))
        draft.checks.append(((symbol, ("column", key.column), _FAULTY), ()))
    return draft


def _sound_rows(builder: Builder, rows: Partial, keys: Sequence[_Key], needs: Needs) -> Partial:
    """The rows with their keys, which must be compared with any own column of the same group."""
    columns = [*builder.sketch(builder.draft(rows), needs).columns, *(key.column for key in keys)]
    stored = builder.union(
        [builder.sketch(_tested(builder, rows, keys, "!="), columns)], rows.leads
    )
    return attrs.evolve(stored, is_raw=True)


def _faulty_rows(builder: Builder, rows: Partial, keys: Sequence[_Key], needs: Needs) -> Partial:
    columns = builder.sketch(builder.draft(rows), needs).columns
    drafts = [_tested(builder, rows, [key], "==") for key in keys]
    return builder.union([builder.sketch(draft, columns) for draft in drafts], leads=True)


def _input(source: JoinInput, rows: Partial) -> JoinInput:
    return JoinInput(partial=rows, parts=source.parts, writes=tuple(rows.named))


def _replaced(items: Sequence[Item], replacements: Mapping[Item, Item]) -> list[Item]:
    return [replacements.get(item, item) for item in items]
