"""The join step for inequalities, which fetches the rows that a `RangeSearch` finds."""

from __future__ import annotations

from collections.abc import Sequence

import cython

from yieldindex.indexes.meter import Meter
from yieldindex.indexes.range_ends import Bound
from yieldindex.indexes.range_search import RangeSearch
from yieldindex.joins.steps import Input, Probe
from yieldindex.storage.table import Table

if not cython.compiled:
    from yieldindex.native import Key, Long, Longs, Size, Status, Words, prefetch


class RangeProbe(Probe):
    """Fetches only the rows of a group that lie within bounds on one column, and a `second` bound.

    A short group is quicker to test row by row, as a plain `Probe` does. The rows are not sorted
    until long groups are common, or scanning them has cost more than sorting would.

    Attributes:
        scanned: The rows of long groups that were fetched for want of an order.
    """

    def __init__(
        self,
        input: Input,
        columns: Sequence[int],
        sources: Sequence[int],
        meter: Meter,
        bounds: Sequence[Bound],
        second: Bound | None,
    ) -> None:
        Probe.__init__(self, input, columns, sources, meter)
        self.bounds, self.second = list(bounds), second
        self.live = RangeSearch(input.table, columns, input.base, bounds, second)
        self.gone: RangeSearch
        self.short_group: Size = meter.workers.thresholds.short_group
        self.scanned: Size = 0
        self.is_ordered: cython.bint = False

    def prepare(self) -> Status:
        Probe.prepare(self)
        rows: Size = self.input.table.live + (self.input.gone.live if self.input.with_gone else 0)
        self.is_ordered = (
            rows > self.short_group * max(1, self.index.groups.size)
            or self.scanned + self.index.longest * self.index.longest > 4 * rows + 1024
        )
        if self.is_ordered:
            self.live.sync()
            if self.input.with_gone:
                if self.gone is None:
                    self.gone = RangeSearch(
                        self.input.gone, self.columns, self.input.base, self.bounds, self.second
                    )
                self.gone.sync()
        return 0

    def push(self, registers: Words) -> Status:
        key: Words = self.gather(registers)
        group: Size = self.index.group_of(key)
        length: Size = 0 if group < 0 else self.index.length(group)
        if not self.is_ordered or (length <= self.short_group and not self.input.with_gone):
            self.scanned += length * (length > self.short_group)
            if self.input.with_gone:
                return Probe.push(self, registers)
            self.meter.index_accesses += 1
            return self._walk(self.index, group, self.input.bound, registers) if length else 0
        if self.live.locate(key, registers):
            if not self.input.with_gone or self.gone.locate(key, registers):
                return self._fetch_all(registers)
        self.meter.needs_python = True
        return 0 if self.meter.is_among_workers else self._search(registers)

    def _search(self, registers: Words) -> Status:
        self.live.search(self.gather(registers), registers)
        if self.input.with_gone:
            self.gone.search(self.gather(registers), registers)
        if self.live.is_unlimited or (self.input.with_gone and self.gone.is_unlimited):
            return Probe.push(self, registers)
        self._fetch_all(registers)
        row: Size
        for row in self.live.apart:
            if row < self.input.bound:
                self._fetch_row(self.input.table, row, registers)
        for row in self.gone.apart if self.input.with_gone else ():
            self._fetch_row(self.input.gone, row, registers)
        return 0

    def _fetch_all(self, registers: Words) -> Status:
        self._fetch(self.live, self.input.bound, registers)
        if self.input.with_gone:
            self._fetch(self.gone, self.input.gone.size, registers)
        return self.meter.check() if self.meter.tuple_accesses > self.meter.next_check else 0

    def _fetch(self, search: RangeSearch, bound: Size, registers: Words) -> Status:
        """Push the rows of a search's stretches that are numbered below `bound`."""
        self.meter.index_accesses += 1
        position = cython.declare(Long)
        count = cython.declare(Long)
        number: Size
        place: Size
        for number in range(search.count):
            position = search.stretch(number)[0]
            while position < search.stretch(number)[3]:
                entries: Words = search.run_at(
                    cython.cast(Longs, cython.address(position)),
                    search.stretch(number)[3],
                    cython.cast(Longs, cython.address(count)),
                )
                for place in range(count):
                    row: Size = cython.cast(Key, entries[2 * place + 1])
                    prefetch(search.index.table.cells.data + row * search.index.table.stride)
                for place in range(count):
                    row = cython.cast(Key, entries[2 * place + 1])
                    if row < bound:
                        self._fetch_row(search.index.table, row, registers)
                    else:
                        self.meter.rows_read += 1
        return 0

    def _fetch_row(self, table: Table, row: Size, registers: Words) -> Status:
        self.meter.tuple_accesses += 1
        table.read(row, registers + self.input.base)
        return self.next.push(registers)
