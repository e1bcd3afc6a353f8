"""The join step for inequalities, which searches an `OrderedIndex` for a range of values."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import cython

from yieldindex.indexes.meter import Meter
from yieldindex.indexes.ordered import Limit, OrderedIndex, ordered_index
from yieldindex.joins.steps import Input, Probe
from yieldindex.storage.table import Table

if not cython.compiled:
    from yieldindex.native import Key, Long, Longs, Size, Status, Words, prefetch
    from yieldindex.scalars import Scalar, no_scalar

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

    def scalar(self, registers: Words) -> Scalar:
        """The limit unboxed, or the kind OTHER if it takes Python to compute it."""
        return no_scalar()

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
        for bound in reversed(bounds):
            if bound.is_upper:
                self.high: Bound = bound
            else:
                self.low: Bound = bound
        self.key.words(len(sources) + 1)
        self.column: Size = bounds[0].register - input.base
        self.ordered = ordered_index(input.table, columns, self.column)
        self.lower = Limit(self.ordered, False, self.low is not None and self.low.inclusive)
        self.upper = Limit(self.ordered, True, self.high is not None and self.high.inclusive)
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
                self.gone_ordered = ordered_index(gone, self.columns, self.column)
                self.gone_ordered.sync()
        return 0

    def push(self, registers: Words) -> Status:
        if not self.is_ordered:
            return Probe.push(self, registers)
        if self._is_unboxed(registers):
            return self._walk_range(registers)
        self.meter.needs_python = True
        return 0 if self.meter.is_among_workers else self._search(registers)

    def _is_unboxed(self, registers: Words) -> cython.bint:
        """Set the limits from scalars. True if they and the group's values are one family."""
        if self.input.with_gone:
            return False
        if self.low is not None and not self.lower.set_scalar(self.low.scalar(registers)):
            return False
        if self.high is not None and not self.upper.set_scalar(self.high.scalar(registers)):
            return False
        index: Size
        for index in range(self.ordered.families.size):
            family: Key = self.ordered.families.data[index]
            if (self.low is not None and self.lower.family != family) or (
                self.high is not None and self.upper.family != family
            ):
                if self.ordered.aim(self.gather(registers), family, self.lower, self.upper):
                    return False
        return True

    def _walk_range(self, registers: Words) -> Status:
        self.meter.index_accesses += 1
        family: Key = self.upper.family if self.low is None else self.lower.family
        if not self.ordered.aim(self.gather(registers), family, self.lower, self.upper):
            return 0
        position: Size = self.ordered.tree.rank(self.lower)
        stop: Size = self.ordered.tree.rank(self.upper)
        count = cython.declare(Long)
        place: Size
        while position < stop:
            entries: Words = self.ordered.tree.entries_at(
                position, cython.cast(Longs, cython.address(count))
            )
            count = min(count, stop - position)
            position += count
            for place in range(count):
                row: Size = cython.cast(Key, entries[2 * place + 1])
                prefetch(self.input.table.cells.data + row * self.input.table.stride)
            for place in range(count):
                row = cython.cast(Key, entries[2 * place + 1])
                if row < self.input.bound:
                    self.meter.tuple_accesses += 1
                    self.input.table.read(row, registers + self.input.base)
                    self.next.push(registers)
        return self.meter.check() if self.meter.tuple_accesses > self.meter.next_check else 0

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
        self.meter.index_accesses += 1 + self.input.with_gone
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
