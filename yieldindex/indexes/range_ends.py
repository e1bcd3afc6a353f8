"""The bounds of a range, and the places in an `OrderedIndex` at which they end it.

A `Bound` comes from a test. `u < t + 5` bounds u directly. `u - t < 5` gives the same bound only
after it has been *solved* for u, and with floats the two can differ by a rounding error. So an
`End` has two limits: an outer one beyond which no row passes, and an inner one within which all do.
"""

from __future__ import annotations

from collections.abc import Sequence
from datetime import date, datetime, timedelta
from typing import Any

import cython

from yieldindex.indexes.ordered import Limit, OrderedIndex

if not cython.compiled:
    from yieldindex.indexes.ordered import is_far_time, kind_of_number
    from yieldindex.native import FAIL, PASS, UNSURE, Key, Long, Longs, Size, Status, Words
    from yieldindex.scalars import (
        DATE,
        DATETIME,
        DECIMAL,
        DURATION,
        FLOAT,
        INTEGER,
        NONE,
        OTHER,
        Scalar,
        as_float,
        is_nan,
        make_scalar,
        no_scalar,
        of_float,
    )

# A solved limit is off by far less than this share of the numbers that went into it.
_ROUNDING = cython.declare(cython.double, 2.0**-46)
_DAY = cython.declare(Long, 86_400_000_000)  # In microseconds.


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


def loosened(bound: Bound, registers: Words) -> Scalar:
    """A bound's limit, moved outward by what solving may be off. OTHER if that is not known."""
    limit: Scalar = bound.scalar(registers)
    outward: cython.int = 2 * bound.is_upper - 1
    if (
        not bound.is_solved
        or limit.kind == NONE
        or (limit.kind == DECIMAL and not bound.is_rounded)
    ):
        return limit
    if INTEGER <= limit.kind <= DECIMAL:
        size: Scalar = bound.magnitude(registers)
        if size.kind != OTHER and _roughly(size) < 1e150:
            return of_float(_roughly(limit) + outward * (_roughly(size) * _ROUNDING + 1e-250))
    elif limit.kind in (DATE, DATETIME) and not (bound.is_rounded or is_far_time(limit)):
        limit.bits += outward * 2 * _DAY * (limit.kind == DATE)
        return limit
    return no_scalar()
