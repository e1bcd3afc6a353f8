"""Finds the rows of an `OrderedIndex` that lie within some bounds, as stretches of positions.

`range_ends` has the bounds. A stretch has two parts: its *core*, whose rows are sure to pass the
tests, and a *fringe* on either side, whose rows have to be tested. Rows that cannot be compared
with a limit are all fringe.

    positions:   start ... core start ............ core stop ... stop

An index is sorted by one column, but a search can be limited by a second value too. For the stored
intervals that contain a point t, we take the rows with `low <= t`, and skip each subtree whose
greatest `high` is below t. That is an interval tree.

Invariant: the stretches have every row on which the tests pass or raise.
"""

from __future__ import annotations

from collections.abc import Sequence

import cython

from yieldindex.indexes.btree import Sieve, Summand
from yieldindex.indexes.ordered import Limit, ordered_index
from yieldindex.indexes.range_ends import Bound, End
from yieldindex.storage.table import Table
from yieldindex.storage.vector import Vector

if not cython.compiled:
    from yieldindex.indexes.ordered import is_far_time
    from yieldindex.indexes.range_ends import loosened
    from yieldindex.native import FAIL, PASS, Key, Long, Longs, Size, Status, Words
    from yieldindex.scalars import (
        ABOVE,
        BELOW,
        DECIMAL,
        FLOAT,
        NONE,
        OTHER,
        SAME,
        UNORDERED,
        GroupState,
        Scalar,
        Scalars,
        is_nan,
        no_scalar,
        order,
    )

_FAR = cython.declare(Long, 1 << 62)  # Beyond every position.


class _Span(Summand):
    """The least and greatest `measure` of the rows, as two scalars in a summary's `total`.

    Its `values` is 1 if it has them, and its `rows` is 1 if some measures have no such order.
    Its `floats` has a bit for each kind of scalar among them.
    """

    def __init__(self, table: Table, base: Size, bound: Bound) -> None:
        self.table, self.base, self.bound = table, base, bound
        self.registers = Vector()
        self.registers.words(base + table.width)

    def add(self, entry: Words, total: GroupState) -> None:
        registers: Words = cython.cast(Words, self.registers.data)
        self.table.read(cython.cast(Key, entry[1]), registers + self.base)
        self._include(self.bound.measure(registers), total)

    def merge(self, other: GroupState, total: GroupState) -> None:
        total.rows |= other.rows
        total.floats |= other.floats
        if other.values:
            self._include(cython.cast(Scalars, other.total)[0], total)
            self._include(cython.cast(Scalars, other.total)[1], total)

    def _include(self, value: Scalar, total: GroupState) -> None:
        ends: Scalars = cython.cast(Scalars, total.total)
        if value.kind == NONE or is_nan(value):
            return
        total.floats |= 1 << value.kind
        total.rows |= self.bound.is_solved and is_far_time(value)
        if not total.values:
            ends[0], ends[1], total.values = value, value, 1
        if order(value, ends[0]) == UNORDERED or order(value, ends[1]) == UNORDERED:
            total.rows = 1
        elif order(value, ends[0]) == BELOW:
            ends[0] = value
        elif order(value, ends[1]) == ABOVE:
            ends[1] = value


class RangeSearch(Sieve):
    """Searches `table`, whose rows belong in the registers from `base` on, for one thread.

    Attributes:
        stretches: Four positions for each chain that the last search found.
        apart: The rows that it found outside all chains, which have to be tested too.
        second: A bound on another value than the sorted column, or None.
        is_unlimited: Some bound was of no use, so rows with None or NaN may pass too.
    """

    def __init__(
        self,
        table: Table,
        columns: Sequence[int],
        base: Size,
        bounds: Sequence[Bound],
        second: Bound | None = None,
        variety: object = None,
    ) -> None:
        """`bounds` must all be on one register. `variety` is as for `ordered_index`."""
        name = variety if second is None else (variety, second)
        self.index = ordered_index(table, columns, bounds[0].register - base, name)
        self.ends: End = None  # type: ignore[assignment]
        for bound in bounds:
            self.ends = End(self.index, bound, self.ends)
        self.second: Bound = second  # type: ignore[assignment]
        if second is not None and self.index.summand is None:
            self.index.summand = _Span(table, base, second)
        self.limit: Scalar = no_scalar()  # That of `second`, and its kind before any loosening.
        self.kind: cython.int = OTHER
        self.first = Limit(self.index, False, False)
        self.last = Limit(self.index, True, False)
        self.stretches, self.key = Vector(), Vector()
        self.key.words(len(columns) + 1)
        self.count: Size = 0
        self.apart: list[int] = []
        self.is_unlimited: cython.bint = False

    def sync(self) -> Status:
        """Bring the index up to date. Call this before searching."""
        self.index.sync()
        if self.second is not None:
            scratch: GroupState = cython.cast(GroupState, self.stretches.words(6))
            scratch.values = 0
            self.index.add_up(0, self.index.tree.size(), scratch)
        return 0

    def stretch(self, number: Size) -> Longs:
        return cython.cast(Longs, self.stretches.data) + 4 * number

    def locate(self, key: Words, registers: Words) -> cython.bint:
        """Search the group with this key without Python, or return False if that cannot be done."""
        verdict: cython.int = self.ends.aim(registers)
        self.count = 0
        return verdict == FAIL or (verdict == PASS and self._gather(key, registers, False))

    def search(self, key: Words, registers: Words) -> Status:
        """Search the group with this key, whatever it takes."""
        self.is_unlimited = False
        if self.apart:
            self.apart = []
        if self.locate(key, registers):
            return 0
        self.count = 0
        try:
            if self.ends.aim_slowly(registers):
                self._gather(key, registers, True)
                end: End | None = self.ends
                while end is not None:
                    self.is_unlimited, end = self.is_unlimited or end.is_unlimited, end.next
        finally:
            self.ends.forget_objects()
        return 0

    def _gather(self, key: Words, registers: Words, may_be_slow: cython.bint) -> cython.bint:
        """List the stretch of each of the group's chains."""
        width: Size = self.index.columns.size
        name: Words = cython.cast(Words, self.key.data)
        place: Size
        for place in range(width):
            name[place] = cython.cast(Key, key[place])
        if not may_be_slow and not self.ends.is_of(self.ends.outer.family):
            return False
        if self.second is not None:
            self.limit = loosened(self.second, registers)
            self.kind = self.second.scalar(registers).kind
        for place in range(self.index.families.size):
            family: Key = self.index.families.data[place]
            name[width] = family
            chain: Size = self.index.chains.locate(name)
            if chain < 0:
                continue
            if not may_be_slow and family != self.ends.outer.family:
                return False
            self.stretches.words(4 * (self.count + 1))
            stretch: Longs = self.stretch(self.count)
            stretch[0], stretch[1], stretch[2], stretch[3] = -1, -1, _FAR, _FAR
            self.ends.narrow(chain, family, stretch)
            self._close(chain, stretch)
            self.count += stretch[0] < stretch[3]
            if self.index.has_apart and may_be_slow:
                with cython.gil:
                    self.apart.extend(self.index.apart.get(chain, ()))
        return True

    def _close(self, chain: Size, stretch: Longs) -> Status:
        """End a stretch at the ends of its chain where no limit has, and tidy up its core."""
        self.first.chain = self.last.chain = chain
        if stretch[0] < 0:
            stretch[0] = self.index.tree.rank(self.first)
        if stretch[3] == _FAR:
            stretch[3] = self.index.tree.rank(self.last)
        stretch[1], stretch[2] = max(stretch[0], stretch[1]), min(stretch[2], stretch[3])
        if stretch[1] >= stretch[2]:
            stretch[1] = stretch[2] = stretch[0]
        return 0

    def run_at(self, position: Longs, stop: Size, count: Longs) -> Words:
        """The next entries of a stretch that `second` does not rule out, and in `count` how many.

        This moves `position` past them. At `stop` it gives none.
        """
        if self.second is not None and position[0] < stop:
            position[0] = self.index.tree.seek(position[0], self)
        count[0] = 0
        if position[0] >= stop:
            return cython.cast(Words, self.key.data)
        entries: Words = self.index.tree.entries_at(position[0], count)
        count[0] = min(count[0], stop - position[0])
        position[0] += count[0]
        return entries

    def may_pass(self, total: GroupState) -> cython.bint:
        if total.rows or self.limit.kind == OTHER:
            return True
        # Arithmetic on decimals raises with floats, and is coarse in a context of few digits.
        kinds: Key = total.floats | 1 << self.kind
        if self.second.is_solved and kinds >> DECIMAL & 1:
            if kinds >> FLOAT & 1 or not self.index.table.dictionary.unboxer.with_decimals:
                return True
        ends: Scalars = cython.cast(Scalars, total.total)
        return total.values != 0 and self.admits(ends[not self.second.is_upper])

    def admits(self, measure: Scalar) -> cython.bint:
        """False if a row with this measure is sure to fail `second`."""
        standing: cython.int = order(measure, self.limit)
        if standing == UNORDERED:
            return self.limit.kind != NONE or measure.kind == OTHER
        if standing == SAME:
            return self.second.inclusive
        return (standing == BELOW) == self.second.is_upper
