"""Searches for the join order that produces the fewest intermediate rows.

Both `step_order` and the planner in `rete.planning` use this search. An order's cost is the
estimated number of rows that enter and leave each of its joins, plus the rows of every index that
would have to be built. The estimates come from `samples`.
"""

from __future__ import annotations

import heapq
from collections.abc import Sequence
from typing import NamedTuple

from yieldindex.indexes.data_index import built_index
from yieldindex.joins.samples import Sample
from yieldindex.storage.table import Table

_PATIENCE = 120  # After this many joins of samples, the search turns greedy.


class Candidate(NamedTuple):
    """A table to be joined, with a name for each column as in `Sample`."""

    table: Table
    names: Sequence[int]


class Order(NamedTuple):
    """Some candidates' numbers in order, with the cost and a sample of their join."""

    cost: float
    order: tuple[int, ...]
    sample: Sample


def cheapest_order(start: Sample, candidates: Sequence[Candidate]) -> Order:
    """Find the cheapest order in which to join all the candidates to `start`.

    The search always extends the cheapest partial order, as Dijkstra's algorithm does, so the first
    complete order is the best. Cross products with tables of several rows are put off while there
    is any other choice. After `_PATIENCE` joins, only the best partial order is extended.
    """
    waiting = [Order(0, (), start)]
    reached: set[frozenset[int]] = set()
    joins = 0
    while len((best := heapq.heappop(waiting)).order) < len(candidates):
        if frozenset(best.order) in reached:
            continue
        reached.add(frozenset(best.order))
        if joins > _PATIENCE:
            waiting.clear()
        known = set(best.sample.names)
        rest = [n for n in range(len(candidates)) if n not in best.order]
        joining = [
            n
            for n in rest
            if not known.isdisjoint(candidates[n].names) or candidates[n].table.live < 2
        ]
        for number in joining or rest:
            table, names = candidates[number]
            sample = best.sample.joined(table, names)
            cost = best.cost + best.sample.rows + sample.rows + _index_cost(table, names, known)
            heapq.heappush(waiting, Order(cost, (*best.order, number), sample))
            joins += 1
        if joins > _PATIENCE:
            reached.clear()
    return best


def _index_cost(table: Table, names: Sequence[int], known: set[int]) -> int:
    """The rows to index before `table` can be searched by the `known` names."""
    key = tuple(column for column, name in enumerate(names) if name in known)
    is_free = not key or set(range(table.key_width)) <= set(key) or built_index(table, key)
    return 0 if is_free else table.live
