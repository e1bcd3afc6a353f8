"""Keeps the number, date or time behind each of a dictionary's objects, for kernels to read.

A word for 2.5 or for a datetime only names an object. Reading that object would need the GIL, and
calculating with it would make more objects. So when the dictionary takes an object in, we store
its value once more as a `Scalar`, in an array that is indexed by the object's number.

An integer, a float or an ASCII string that was loaded or computed in bulk is stored *only* here,
until somebody asks for its object. The characters of such strings lie one after another in `pages`.

The kind belongs to each value and not to its column. A column may therefore mix kinds, and an odd
value costs only the rows that have it. Only exact types are unboxed, because a subclass may have
its own arithmetic.

Invariant: the entry of an object that is in use has that object's value, or the kind OTHER. Objects
beyond the end of the array are OTHER too, so a dictionary of strings that came as objects has no
array.
"""

from __future__ import annotations

from collections.abc import Callable
from datetime import UTC, date, datetime, time, timedelta, timezone
from decimal import Decimal, getcontext
from typing import Any

import cython

from yieldindex.storage.vector import Vector

if not cython.compiled:
    from yieldindex.native import NO_BYTES, Bytes, Long, PyUnicode_DecodeUTF8, Size, Status, memcpy
    from yieldindex.scalars import (
        BOOLEAN,
        DATE,
        DATETIME,
        FLOAT,
        INTEGER,
        NONE,
        OTHER,
        TEXT,
        TIME,
        Scalar,
        Scalars,
        as_float,
        characters,
        make_scalar,
        midnight,
        no_scalar,
        of_decimal_text,
        of_duration,
        of_float,
        of_integer,
        time_of_day,
        wall_clock,
    )

# The units of datetimes. Each named zone gets a unit of its own after these.
_NAIVE = cython.declare(cython.int, 0)
_FIXED_OFFSET = cython.declare(cython.int, 1)
_LARGE_PAGE = cython.declare(Size, 2 << 20)  # Bytes. A smaller dictionary has smaller pages.
_MOST_ZONES = 1000  # We keep each zone alive, so a program that keeps making new ones is cut off.


class Unboxer:
    """Turns values into scalars, and stores those of one dictionary.

    Attributes:
        with_decimals: Kernels may calculate with decimals, as of the last `check_context`.
    """

    if not cython.compiled:  # unboxing.pxd has this, so that other modules can inline it.
        stored: Callable[[], Scalars]

    def __init__(self) -> None:
        self.cells = Vector()  # Four for each scalar.
        self.zones: dict[int, tuple[int, object]] = {}  # By its id, each zone's unit and itself.
        self.pages: list[Vector] = []
        self.page_used: Size = 0  # The bytes of the last page that are taken.
        self.text_bytes: Size = 0  # Those of all pages.
        self.has_decimals: cython.bint = False
        self.with_decimals: cython.bint = False

    def unbox(self, value: Any) -> Scalar:
        """A value as a scalar. A string is OTHER here, since it is read where it lies."""
        kind = type(value)
        if kind is str:
            return no_scalar()
        if kind is float:
            return of_float(value)
        if kind is int:
            return of_integer(value)
        if kind is bool:
            return make_scalar(BOOLEAN, value is True, 0)
        if value is None:
            return make_scalar(NONE, 0, 0)
        if kind is datetime:
            return self._moment(value)
        if kind is Decimal:
            self.has_decimals = True
            return of_decimal_text(str(value))
        if kind is timedelta:
            return of_duration(value)
        if kind is date:
            return make_scalar(DATE, midnight(value), 0)
        if kind is time and value.tzinfo is None:
            return make_scalar(TIME, time_of_day(value), 0)
        return no_scalar()

    def _moment(self, value: Any) -> Scalar:
        """Scalars can be compared and subtracted only if they have the same unit.

        Python goes by the wall clock for two datetimes with the very same zone, even across a
        change to summer time. For any two fixed offsets it goes by UTC.
        """
        zone = value.tzinfo
        clock: Long = wall_clock(value)
        if zone is None:
            return make_scalar(DATETIME, clock, _NAIVE)
        if type(zone) is timezone:
            offset: Long = 0 if zone is UTC else of_duration(zone.utcoffset(None)).bits
            return make_scalar(DATETIME, clock - offset, _FIXED_OFFSET)
        known = self.zones.get(id(zone))
        if known is None:
            if len(self.zones) == _MOST_ZONES:
                return no_scalar()
            known = self.zones[id(zone)] = (_FIXED_OFFSET + 1 + len(self.zones), zone)
        return make_scalar(DATETIME, clock, known[0])

    def note(self, number: Size, value: object) -> Status:
        """Store the scalar of the object that is about to get this number."""
        scalar: Scalar = self.unbox(value)
        if scalar.kind != OTHER:
            self.cells.pad(4 * (number + 1), 0)
        if 4 * number < self.cells.size:
            self.stored()[number] = scalar
        return 0

    def box(self, value: Scalar) -> object:
        """The object for a scalar that `needs_no_object`, and None for any other."""
        if value.kind == TEXT:
            return PyUnicode_DecodeUTF8(characters(value), value.unit, NO_BYTES)
        if value.kind == FLOAT:
            return as_float(value)
        return value.bits if value.kind == INTEGER else None

    def keep(self, number: Size, value: Scalar) -> Status:
        """Store a value that has no object, with a copy of its characters."""
        self.cells.pad(4 * (number + 1), 0)
        self.stored()[number] = self._copied(value) if value.kind == TEXT else value
        return 0

    def _copied(self, text: Scalar) -> Scalar:
        page: Vector | None = self.pages[-1] if self.pages else None
        if page is None or self.page_used + text.unit > 4 * page.capacity:
            page = Vector()
            size: Size = _LARGE_PAGE if self.text_bytes > 4 * _LARGE_PAGE else self.text_bytes // 4
            page.reserve(max(size, 1024, text.unit + 3) // 4)
            self.pages.append(page)
            self.page_used = 0
        start: Bytes = cython.cast(Bytes, page.data) + self.page_used
        memcpy(start, characters(text), text.unit)
        self.page_used += text.unit
        self.text_bytes += text.unit
        return make_scalar(TEXT, cython.cast(Size, start), text.unit)

    def pack_texts(self) -> Status:
        """Move the characters that are still in use to new pages, if most are not."""
        needed: Size = 0
        number: Size
        for number in range(self.cells.size // 4):
            needed += self.stored()[number].unit if self.stored()[number].kind == TEXT else 0
        if 2 * needed >= self.text_bytes:
            return 0
        page = Vector()
        page.reserve(needed // 4 + 1)
        old, self.pages, self.page_used, self.text_bytes = self.pages, [page], 0, 0
        for number in range(self.cells.size // 4):
            if self.stored()[number].kind == TEXT:
                self.stored()[number] = self._copied(self.stored()[number])
        old.clear()
        return 0

    def check_context(self) -> Status:
        """Our decimal arithmetic is exact, so it is right only if the context would not round."""
        context = getcontext()
        self.with_decimals = context.prec >= 19 and context.Emin <= -99 and context.Emax >= 99
        return 0
