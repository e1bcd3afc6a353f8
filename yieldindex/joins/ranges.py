"""The join step for inequalities, which searches an `OrderedIndex` for a range of values."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import cython

from yieldindex.indexes.meter import Meter
from yieldindex.indexes.ordered import OrderedIndex, ordered_index
from yieldindex.joins.steps import Input, Probe
from yieldindex.storage.table import Table

if not cython.compiled:
    from yieldindex.native import Size, Status, Words

# Up to this average size of a group, testing every row costs less than keeping the rows sorted.
_SHORT_GROUP = cython.declare(Size, 16)


class Bound:
    """An upper or lower limit on one register, computed from the registers in `reads`.

    A bound only narrows a search, which may still return rows beyond the limit. A filter or a check
    must enforce the same limit.
    """

    def __init__(
        self, register: Size, is_upper: cython.bint, inclusive: cython.bint, reads: Sequence[int]
    ) -> None:
        self.register = register
        self.is_upper = is_upper
        self.inclusive = inclusive
        self.reads = tuple(reads)

    def value(self, registers: Words) -> object:
        raise NotImplementedError


class RangeProbe(Probe):
    """Fetches only the rows of a group that lie within bounds on one column.

    If the groups are short, `prepare` leaves `is_ordered` off and the step acts as a plain `Probe`.
    """

    def __init__(
        self,
        input: Input,
        columns: Sequence[int],
        sources: Sequence[int],
        meter: Meter,
        bounds: Sequence[Bound],
    ) -> None:
        Probe.__init__(self, input, columns, sources, meter)
        self.low: Bound | None = next(iter([b for b in bounds if not b.is_upper]), None)
        self.high: Bound | None = next(iter([b for b in bounds if b.is_upper]), None)
        self.column: Size = bounds[0].register - input.base
        self.ordered = ordered_index(input.table, columns, self.column, meter)
        self.gone_ordered: OrderedIndex
        self.is_ordered: cython.bint = False

    def prepare(self) -> Status:
        Probe.prepare(self)
        rows: Size = self.input.table.live + (self.input.gone.live if self.input.with_gone else 0)
        self.is_ordered = rows > _SHORT_GROUP * max(1, self.index.groups.size)
        if self.is_ordered:
            self.ordered.sync()
            if self.input.with_gone:
                gone: Table = self.input.gone
                self.gone_ordered = ordered_index(gone, self.columns, self.column, self.meter)
                self.gone_ordered.sync()
        return 0

    def push(self, registers: Words) -> Status:
        return self._search(registers) if self.is_ordered else Probe.push(self, registers)

    def _search(self, registers: Words) -> Status:
        try:
            low = None if self.low is None else (self.low.value(registers), self.low.inclusive)
            high = None if self.high is None else (self.high.value(registers), self.high.inclusive)
        except Exception:
            # Fetch the whole group. The test behind the bound raises too, and reports the fault.
            return Probe.push(self, registers)
        words: Words = self.gather(registers)
        index: Size
        key = tuple([words[index] for index in range(self.sources.size)])
        self._visit(self.ordered, self.ordered.search(key, low, high), self.input.bound, registers)
        if self.input.with_gone:
            rows = self.gone_ordered.search(key, low, high)
            self._visit(self.gone_ordered, rows, self.input.gone.size, registers)
        return 0

    def _visit(
        self, index: OrderedIndex, rows: Iterable[int], bound: Size, registers: Words
    ) -> Status:
        row: Size
        for row in rows:
            if row < bound:
                self.meter.tuple_accesses += 1
                index.table.read(row, registers + self.input.base)
                self.next.push(registers)
        return self.meter.check() if self.meter.tuple_accesses > self.meter.next_check else 0
