"""Searches for the join order with the fewest rows on the way."""

from __future__ import annotations

import heapq
from collections.abc import Sequence
from typing import NamedTuple

from yieldindex.joins.samples import Sample
from yieldindex.storage.table import Table

_PATIENCE = 120  # joins of samples, after which only the best order so far is taken further


class Candidate(NamedTuple):
    table: Table
    names: Sequence[int]


class Order(NamedTuple):
    cost: float
    order: tuple[int, ...]
    sample: Sample


def cheapest_order(start: Sample, candidates: Sequence[Candidate]) -> Order:
    """Always goes on from the cheapest beginning, so the first order to be complete is the best."""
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
    key = tuple(column for column, name in enumerate(names) if name in known)
    index = table.indexes.get(key)
    is_free = not key or set(range(table.key_width)) <= set(key) or (index and index.built())
    return 0 if is_free else table.live
