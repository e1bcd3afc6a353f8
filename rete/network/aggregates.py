"""The node that keeps an aggregate up to date for each group.

Take `agg.sum(V.n, Order.of(item=V.item, amount=V.n))`, with `V.item` bound outside. The input
`matches` has a row for each order, and may be the table of orders itself. The input `groups` has a
row for each item that the rule asks about, because a group with no matches can still have a result,
such as a sum of 0. If the rule asks about just the items that have orders, that input is left out.

The common aggregates of common values are worked out by the kernel in `grouping`. All else goes to
the Python classes in `accumulators`, which also tells how to add an aggregate.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

import cython

from rete.network.accumulators import ACCUMULATORS, NO_RESULT, Accumulator
from rete.network.grouping import Grouping
from rete.network.nodes import Memory, Network, Node
from rete.network.synapse import Synapse
from yieldindex.indexes.data_index import DataIndex, data_index
from yieldindex.indexes.ordered import ordered_index
from yieldindex.storage.budget import Charge
from yieldindex.storage.table import Table
from yieldindex.storage.vector import Vector

if not cython.compiled:
    from rete.network.grouping import (
        COUNT,
        GREATEST,
        IS_CHANGED,
        IS_IN_PYTHON,
        IS_STALE,
        LEAST,
        TOTAL,
        exact_total,
    )
    from yieldindex.native import (
        NO_KEYS,
        NOTHING,
        Keys,
        Long,
        Size,
        Status,
        Word,
        Words,
        poll_signals,
    )
    from yieldindex.scalars import DURATION, INTEGER, GroupState, rounded_total

_GROUP_BYTES = 400  # An estimate for one accumulator, to charge to the memory budget.
_ROWS_AT_ONCE = cython.declare(Size, 1 << 16)  # This bounds the list of rows with odd values.
# A group of up to this many rows is always scanned for its best value. So is a larger one, until
# the scans have cost a good part of what it would take to sort the rows.
_SMALL_GROUP = cython.declare(Size, 64)
_MOST_RESCANS = cython.declare(Size, 16)


class AggregateNode(Node):
    """Has a row of (group's columns, result) for each group that is asked about and has a result.

    A group whose accumulator raises gets a row in the table of faults instead.
    """

    def __init__(
        self,
        network: Network,
        kind: str,
        options: Any,
        key_cells: Sequence[int],
        value_cell: int,
        matches: Memory,
        groups: Memory | None = None,
    ) -> None:
        width = len(key_cells)
        inputs = [matches.node] if groups is None else [groups.node, matches.node]
        Node.__init__(self, network, Table(network.dictionary, width + 1, width), inputs)
        self.faults.append(Table(network.dictionary, width + 1, width))
        self.matches = Synapse(matches, self)
        self.groups: Synapse | None = None if groups is None else Synapse(groups, self)
        self.grouping = Grouping(kind, matches.table, key_cells, value_cell)
        self.key_cells = key_cells
        self.is_mean: cython.bint = kind == "mean"
        self.new_accumulator = partial(ACCUMULATORS[kind], *options)
        self.accumulators: dict[int, Accumulator] = {}  # For the groups that have odd values.
        self.index: DataIndex | None = None  # Made when a group first has to be scanned.
        self.ordered: Any = None  # Made when a large group has been scanned too often.
        self.buffer = Vector()
        self.charge = Charge()

    def refresh(self) -> None:
        if not self.is_valid or self.matches.lost:
            self.drop()
            self.matches.restart()
            if self.groups is not None:
                self.groups.restart()
        elif self.groups is not None and self.groups.lost:
            # Other groups are asked about, as on each call of a query. The totals still hold.
            self.is_valid = False
            self.table.clear()
            self.faults[0].clear()
            self.groups.restart()
        elif not (self.matches.pending() or (self.groups is not None and self.groups.pending())):
            return
        self.is_valid = False
        before: Size = self.fault_changes()
        gone: Size = self.matches.collect_gone()
        self._take(self.matches.gone.data, 0, gone, -1)
        self._take(NO_KEYS, self.matches.rows, self.matches.table.size, 1)
        self.matches.skip()
        place: Size
        if self.groups is not None:
            for place in range(self.groups.collect_gone()):
                self._ask_about(self.groups.gone.data[place])
            for place in range(self.groups.rows, self.groups.table.size):
                if self.groups.table.alive(place):
                    self._ask_about(place)
            self.groups.skip()
        for place in range(self.grouping.changed.size):
            poll_signals(place, 14)
            self._publish(self.grouping.changed.data[place])
        self.grouping.changed.truncate(0)
        if self.grouping.keys.size > 2 * self.grouping.occupied + 256:
            self._forget_empty_groups()
        self.table.close_change()
        self.report_faults(before)
        self.is_valid = True

    def _take(self, listed: Keys, start: Size, stop: Size, step: cython.int) -> Status:
        """Give rows to the kernel, as `Grouping.take` does, and odd values to accumulators."""
        odd: Vector = self.grouping.odd
        size: Size = 2048
        self.network.meter.rows_read += stop - start
        self.grouping.try_heads(stop - start)
        place: Size
        while start < stop:
            # While most groups are new, short stretches spare searching for each twice.
            end: Size = min(stop, start + size)
            self.grouping.take(listed, start, end, step, self.network.workers)
            start, size = end, min(2 * size, _ROWS_AT_ONCE)
            if start < stop:
                self.network.workers.check()
            for place in range(0, odd.size, 2):
                group: Size = odd.data[place]
                accumulator = self.accumulators.get(group)
                if accumulator is None:
                    accumulator = self.accumulators[group] = self.new_accumulator()
                value = self.matches.table.value(odd.data[place + 1], self.grouping.value_cell)
                accumulator.change(value, step)
                if not accumulator:
                    del self.accumulators[group]
            if odd.size:
                odd.size = 0
                self.charge.set(_GROUP_BYTES * (len(self.accumulators) & ~15))
        return 0

    def _ask_about(self, row: Size) -> Status:
        """A row of `groups` has come or gone, so its result must be published or withdrawn."""
        assert self.groups is not None
        poll_signals(row, 18)
        key: Words = self.buffer.words(self.table.width)
        self.groups.table.read(row, key)
        return self.grouping.mark(self.grouping.enter(key))

    def _publish(self, group: Size) -> Status:
        """Replace a group's result or fault by the current one. Readers see only a net change."""
        state: GroupState = self.grouping.state(group)
        state.flags &= ~IS_CHANGED
        if not state.rows:
            state.flags = state.values = state.rescans = 0
        width: Size = self.table.key_width
        words: Words = self.buffer.words(width + 1)
        self.grouping.keys.read(group, words)
        faults: Table = self.faults[0]
        self.table.subtract(words)
        if faults.live:
            faults.subtract(words)
        if self.groups is not None:
            asked: Size = self.groups.table.find(words)
            if asked < 0:
                return 0
            self.groups.table.read(asked, words)
        elif not state.rows:
            return 0
        if state.flags & IS_STALE:
            self._find_best(group, words)
        try:
            words[width] = self._result(group)
        except MemoryError:
            raise
        except Exception as error:
            # A fault ends in (number of the check, exception), and this node has only one check.
            words[width] = self.network.dictionary.hold((0, error))
            faults.add(words)
        else:
            if words[width] != NOTHING:
                self.table.add(words)
        return 0

    def _result(self, group: Size) -> Word:
        """The word for a group's result, or NOTHING if it has none."""
        state: GroupState = self.grouping.state(group)
        keeps: cython.int = self.grouping.keeps
        accumulator: Any = self.accumulators.get(group) if self.accumulators else None
        result: Any
        if accumulator is None and state.values:
            if keeps == COUNT:
                return self.network.dictionary.encode_integer(state.values)
            if keeps == LEAST or keeps == GREATEST:
                return state.best_word
            whole: Long = cython.cast(Long, state.total[2])
            fits: cython.bint = cython.cast(Long, state.total[3]) == whole >> 63
            if self.grouping.unit.kind == INTEGER and (state.floats or fits):
                result = cython.cast(object, whole)
                if state.floats:
                    result = rounded_total(state)
                return self.network.dictionary.encode(
                    result / cython.cast(object, state.values) if self.is_mean else result
                )
        if accumulator is None:
            accumulator = self.new_accumulator()
        if keeps == TOTAL and state.values:
            total = exact_total(state, self.grouping.unit)
            is_duration = self.grouping.unit.kind == DURATION
            accumulator = accumulator.including(total, state.values, is_duration)
        result = accumulator.result()
        return NOTHING if result is NO_RESULT else self.network.dictionary.encode(result)

    def _find_best(self, group: Size, key: Words) -> Status:
        """Find a stale group's best value by a scan or in the ordered index.

        If only Python can order its values, move them all to an accumulator.
        """
        state: GroupState = self.grouping.state(group)
        if state.rows > _SMALL_GROUP and state.rescans >= _MOST_RESCANS:
            if self._take_best_in_order(group, key):
                return 0
        if self.index is None:
            self.index = data_index(self.matches.table, self.key_cells, self.network.meter)
        self.index.sync()
        rows: Vector = self.index.list_rows(key)
        self.network.meter.tuple_accesses += rows.size
        if self.grouping.rescan(group, rows):
            return 0
        state.flags, state.values = IS_IN_PYTHON, 0
        accumulator = self.new_accumulator()
        place: Size
        for place in range(rows.size):
            value = self.matches.table.value(rows.data[place], self.grouping.value_cell)
            if value is not None:
                accumulator.change(value, 1)
        if accumulator:
            self.accumulators[group] = accumulator
        return self.charge.set(_GROUP_BYTES * (len(self.accumulators) & ~15))

    def _take_best_in_order(self, group: Size, key: Words) -> cython.bint:
        if self.ordered is None:
            self.ordered = ordered_index(
                self.matches.table, self.key_cells, self.grouping.value_cell
            )
        self.ordered.sync()
        cell: Size
        found = self.ordered.stretch(
            [key[cell] for cell in range(self.table.key_width)], None, None
        )
        if found is None:
            return False
        start, stop = found
        best = [start if self.grouping.keeps == LEAST else stop - 1] if start < stop else []
        self.network.meter.tuple_accesses += 1
        return self.grouping.rescan(group, Vector([self.ordered.row_at(each) for each in best]))

    def _forget_empty_groups(self) -> Status:
        renumbered: Vector = self.grouping.compact()
        group: Size
        self.accumulators = {
            renumbered.data[group]: each for group, each in self.accumulators.items()
        }
        return 0

    def is_lost(self) -> bool:
        return self.matches.lost or (self.groups is not None and self.groups.lost)

    def nbytes(self) -> int:
        grouping: Grouping = self.grouping
        return Node.nbytes(self) + grouping.keys.nbytes() + 4 * grouping.states.capacity

    def drop(self) -> None:
        self.is_valid = False
        self.matches.detach()
        if self.groups is not None:
            self.groups.detach()
        self.index, self.ordered = None, None
        self.accumulators.clear()
        self.charge.set(0)
        self.grouping.clear()
        self.table.clear()
        self.faults[0].clear()
