"""Finds the rows of an `OrderedIndex` that lie within some bounds, as stretches of positions.

A `Bound` comes from a test. `u < t + 5` bounds u directly. `u - t < 5` gives the same bound only
after it has been *solved* for u, and with floats the two can differ by a rounding error. So a
stretch has two parts: its *core*, whose rows are sure to pass the tests, and a *fringe* on either
side, whose rows have to be tested. Rows that cannot be compared with a limit are all fringe.

    positions:   start ... core start ............ core stop ... stop

An index is sorted by one column, but a search can be limited by a second value too. For the stored
intervals that contain a point t, we take the rows with `low <= t`, and skip each subtree whose
greatest `high` is below t. That is an interval tree.

Invariant: the stretches have every row on which the tests pass or raise.
"""

from __future__ import annotations

from collections.abc import Sequence
from datetime import date, datetime, timedelta
from typing import Any

import cython

from yieldindex.indexes.btree import Sieve, Summand
from yieldindex.indexes.ordered import Limit, OrderedIndex, ordered_index
from yieldindex.storage.dictionary import Dictionary
from yieldindex.storage.table import Table
from yieldindex.storage.vector import Vector

if not cython.compiled:
    from yieldindex.indexes.ordered import is_far_time, kind_of_number
    from yieldindex.native import FAIL, PASS, UNSURE, Key, Long, Longs, Size, Status, Words
    from yieldindex.scalars import (
        ABOVE,
        BELOW,
        DATE,
        DATETIME,
        DECIMAL,
        DURATION,
        FLOAT,
        INTEGER,
        NONE,
        OTHER,
        SAME,
        UNORDERED,
        GroupState,
        Scalar,
        Scalars,
        as_float,
        is_nan,
        make_scalar,
        no_scalar,
        of_float,
        order,
    )

# A solved limit is off by far less than this share of the numbers that went into it.
_ROUNDING = cython.declare(cython.double, 2.0**-46)
_DAY = cython.declare(Long, 86_400_000_000)  # In microseconds.
_FAR = cython.declare(Long, 1 << 62)  # Beyond every position.


class Bound:
    """An upper or lower limit on a value of one table's row, computed from the registers `reads`.

    A bound only narrows a search. A filter or a check must enforce the same limit.

    Attributes:
        measured: The registers that the limited value is computed from.
        register: The register that is limited, or -1 for an expression, which `measure` gives.
        is_solved: The limit comes from solving a test, so `magnitude` tells how far it may be off.
        is_rounded: The test multiplies or divides, so even its integers may be rounded.
        is_equality: The test is `==`, under which None and NaN can pass too.
    """

    def __init__(
        self, register: Size, is_upper: cython.bint, inclusive: cython.bint, reads: Sequence[int]
    ) -> None:
        self.register = register
        self.measured: tuple[int, ...] = (register,)
        self.is_upper = is_upper
        self.inclusive = inclusive
        self.reads = tuple(reads)
        self.is_solved: cython.bint = False
        self.is_rounded: cython.bint = False
        self.is_equality: cython.bint = False

    def scalar(self, registers: Words) -> Scalar:
        """The limit unboxed, or the kind OTHER if it takes Python to compute it."""
        return no_scalar()

    def value(self, registers: Words) -> Any:
        raise NotImplementedError

    def measure(self, registers: Words) -> Scalar:
        """The value that is limited."""
        return no_scalar()

    def magnitude(self, registers: Words) -> Scalar:
        """For a solved limit on numbers, what it would be if none of its parts cancelled out."""
        return no_scalar()

    def magnitude_value(self, registers: Words) -> Any:
        raise NotImplementedError


class RegisterBound(Bound):
    """A bound whose limit is simply the value in the register `source`."""

    def __init__(
        self, dictionary: Dictionary, register: int, is_upper: bool, inclusive: bool, source: Size
    ) -> None:
        Bound.__init__(self, register, is_upper, inclusive, [source])
        self.dictionary, self.source = dictionary, source

    def scalar(self, registers: Words) -> Scalar:
        return self.dictionary.scalar(registers[self.source])

    def value(self, registers: Words) -> Any:
        return self.dictionary.decode(registers[self.source])

    def measure(self, registers: Words) -> Scalar:
        return self.dictionary.scalar(registers[self.register])


def _roughly(number: Scalar) -> cython.double:
    if number.kind != DECIMAL:
        return as_float(number)
    return number.bits * cython.cast(cython.double, 10.0) ** cython.cast(cython.int, number.unit)


class End:
    """One bound on the sorted column, with its limits for the current search.

    Attributes:
        outer: Where the stretch ends. If `is_unlimited`, that is the end of the chain.
        inner: Where the core ends, unless `is_sharp` says that this is the same place.
        next: The search's next bound.
    """

    def __init__(self, index: OrderedIndex, bound: Bound, next: End | None) -> None:
        self.index, self.bound, self.next = index, bound, next
        self.outer = Limit(index, bound.is_upper, bound.inclusive)
        self.inner = Limit(index, bound.is_upper, bound.inclusive)
        self.inner.is_sure = True
        self.is_sharp: cython.bint = True
        self.is_unlimited: cython.bint = False

    def aim(self, registers: Words) -> cython.int:
        """Set this end and the next ones. FAIL if no row can pass, UNSURE if it takes Python."""
        limit: Scalar = self.bound.scalar(registers)
        verdict: cython.int = PASS
        self.is_sharp, self.is_unlimited = True, False
        if limit.kind == NONE or is_nan(limit):
            is_from_infinities: cython.bint = limit.kind == FLOAT and self.bound.is_solved
            verdict = UNSURE if is_from_infinities else self._aim_at_nothing()
        elif not self.bound.is_solved:
            verdict = PASS if self.outer.set_scalar(limit) else UNSURE
        elif INTEGER <= limit.kind <= DECIMAL:
            size: Scalar = self.bound.magnitude(registers)
            if size.kind == OTHER:
                return UNSURE
            self._aim_near(limit, _roughly(limit), _roughly(size))
        elif limit.kind == OTHER:
            return UNSURE
        else:
            self._aim_at_time(limit)
        return self.next.aim(registers) if verdict == PASS and self.next is not None else verdict

    def _aim_at_nothing(self) -> cython.int:
        """The limit is None or NaN."""
        self.is_unlimited = self.bound.is_equality or self.index.keeps_missing
        return PASS if self.is_unlimited else FAIL

    def _aim_near(self, limit: Scalar, number: cython.double, size: cython.double) -> None:
        """Set the limits for a solved bound on numbers, whose kind `limit` has."""
        kinds: cython.int = self.index.kinds | 1 << limit.kind
        has_floats: cython.bint = kinds >> FLOAT & 1 != 0
        if kinds >> DECIMAL & 1:
            # Decimals do not mix with floats, and a context of few digits rounds them coarsely.
            self.is_unlimited = has_floats or not self.index.table.dictionary.unboxer.with_decimals
        if self.is_unlimited or kinds >> OTHER & 1 or not size < 1e150:
            self.is_unlimited = True
        elif kinds & (1 << FLOAT | 1 << DECIMAL) or self.bound.is_rounded or size >= 2.0**63:
            slack: cython.double = (size * _ROUNDING + 1e-250) * (2 * self.bound.is_upper - 1)
            self.outer.set_scalar(of_float(number + slack))
            self.inner.set_scalar(of_float(number - slack))
            self.is_sharp = False
        else:
            self.outer.set_scalar(limit)

    def _aim_at_time(self, limit: Scalar) -> None:
        """Set the limits for a solved bound on something other than numbers."""
        self.is_unlimited = limit.kind not in (DURATION, DATE, DATETIME) or self.bound.is_rounded
        # Near the ends of the calendar, the test as written may overflow on a row out of range.
        self.is_unlimited = self.is_unlimited or self.index.has_far_times or is_far_time(limit)
        self.outer.set_scalar(limit)
        if limit.kind == DATE:  # A date ignores the hours of a duration.
            slack: Long = 2 * _DAY if self.bound.is_upper else -2 * _DAY
            self.outer.set_scalar(make_scalar(DATE, limit.bits + slack, 0))
            self.inner.set_scalar(make_scalar(DATE, limit.bits - slack, 0))
            self.is_sharp = False

    def aim_slowly(self, registers: Words) -> cython.bint:
        """`aim` for any values. False if no row can pass."""
        self.is_sharp, self.is_unlimited = True, False
        try:
            if not self._aim_at_object(registers):
                return False
        except MemoryError:
            raise
        except Exception:
            self.is_unlimited = True  # The test raises too, and reports the fault.
        return self.next is None or self.next.aim_slowly(registers)

    def _aim_at_object(self, registers: Words) -> cython.bint:
        value = self.bound.value(registers)
        if value is None or (value != value and not self.bound.is_solved):
            return self._aim_at_nothing() == PASS
        self.outer.set_value(value)
        if not self.bound.is_solved:
            # Objects that define their own `==` need not have an order that agrees with it.
            self.is_unlimited = self.bound.is_equality and self.outer.scalar.kind == OTHER
        elif type(value) in (timedelta, date, datetime):
            self._aim_at_time(self.outer.scalar)
        else:
            size: cython.double = float(self.bound.magnitude_value(registers))
            if size != size:
                return self._aim_at_nothing() == PASS
            kind: cython.int = kind_of_number(value)
            whole: Long = int(value) if kind == INTEGER and size < 2.0**63 else 0
            self._aim_near(make_scalar(kind, whole, 0), float(value), size)
        if not self.is_sharp:
            self.outer.value = None
        return True

    def forget_objects(self) -> None:
        self.outer.value = self.inner.value = None
        if self.next is not None:
            self.next.forget_objects()

    def is_of(self, family: Key) -> cython.bint:
        """True if this end and the next ones have limits of this family."""
        is_own: cython.bint = not self.is_unlimited and self.outer.family == family
        return is_own and (self.next is None or self.next.is_of(family))

    def narrow(self, chain: Size, family: Key, stretch: Longs) -> Status:
        """Narrow a chain's stretch, of four positions, to this end and the next ones."""
        is_foreign: cython.bint = self.is_unlimited or self.outer.family != family
        if not (is_foreign and (self.is_unlimited or self.outer.value is None or family == NONE)):
            self.outer.chain, self.outer.is_foreign = chain, is_foreign
            self.outer.has_doubted = False
            outer: Size = self.index.tree.rank(self.outer)
            inner: Size = outer
            if not is_foreign and (self.outer.has_doubted or not self.is_sharp):
                if self.is_sharp:
                    self.inner.set_scalar(self.outer.scalar)
                    self.inner.family, self.inner.key = self.outer.family, self.outer.key
                self.inner.chain = chain
                inner = self.index.tree.rank(self.inner)
            if self.bound.is_upper:
                stretch[2], stretch[3] = min(stretch[2], inner), min(stretch[3], outer)
            else:
                stretch[0], stretch[1] = max(stretch[0], outer), max(stretch[1], inner)
        if is_foreign or (self.outer.scalar.kind == OTHER and family != INTEGER):
            stretch[2] = -1  # It has no core.
        return 0 if self.next is None else self.next.narrow(chain, family, stretch)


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
            self._aim_second(registers)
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

    def _aim_second(self, registers: Words) -> None:
        """Set the limit of `second`. One that was solved for is loosened, or is of no use."""
        limit: Scalar = self.second.scalar(registers)
        self.limit, self.kind = limit, limit.kind
        if not self.second.is_solved or limit.kind == NONE:
            return
        self.limit = no_scalar()
        outward: cython.int = 2 * self.second.is_upper - 1
        if limit.kind == DECIMAL and not self.second.is_rounded:
            self.limit = limit
        elif INTEGER <= limit.kind <= DECIMAL:
            size: Scalar = self.second.magnitude(registers)
            if size.kind != OTHER and _roughly(size) < 1e150:
                self.limit = of_float(
                    _roughly(limit) + outward * (_roughly(size) * _ROUNDING + 1e-250)
                )
        elif limit.kind in (DATE, DATETIME) and not (self.second.is_rounded or is_far_time(limit)):
            self.limit = make_scalar(
                limit.kind, limit.bits + outward * 2 * _DAY * (limit.kind == DATE), limit.unit
            )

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
