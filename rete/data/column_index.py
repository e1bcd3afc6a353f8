"""Finds the rows whose test in one column a value passes, as the bits of an integer.

The rows are those of a decision table, or the patterns of a rule set (see `prerequisites`).

Single values are found by hash. The ends of all the intervals cut the line into *segments*: segment
2n + 1 is the end number n, and segment 2n lies just below it. No test can tell two values of a
segment apart, so each segment has its rows ready, and a lookup is one bisection.
"""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Iterable, Mapping, Sequence
from datetime import date, timedelta
from enum import Enum, Flag
from functools import reduce
from itertools import accumulate, pairwise
from operator import or_, xor
from typing import Any, NamedTuple

from rete.data.annotations import FieldType, Unsigned

OPEN_END: Any = ...  # It stays the same object when a table is pickled.


class Interval(NamedTuple):
    """The values between two ends, either of which may be `OPEN_END`."""

    low: Any
    has_low: bool
    high: Any
    has_high: bool


class Test(NamedTuple):
    """Passes the `points` and the values in the intervals or, if negated, all others."""

    is_negated: bool
    points: tuple[Any, ...] = ()
    intervals: tuple[Interval, ...] = ()


ANYTHING = Test(True)


class ColumnIndex:
    """`tests` has each test with its rows. Raises TypeError if the ends cannot be ordered."""

    def __init__(self, tests: Iterable[tuple[Test, int]], wanted: FieldType) -> None:
        self._wanted = wanted
        self._points: dict[object, int] = {}
        self._negated = self._ranged = 0
        ranged = []
        for test, rows in tests:
            for point in test.points:
                self._points[point] = self._points.get(point, 0) | rows
            if test.is_negated:
                self._negated |= rows
            if test.intervals:
                self._ranged |= rows
                ranged.append((test.intervals, rows))
        ends = {end for own, _ in ranged for each in own for end in (each.low, each.high)}
        self.ends: list[Any] = sorted(ends - {OPEN_END})
        changes = [0] * (2 * len(self.ends) + 2)
        for intervals, rows in ranged:
            covered = 0  # A row's own intervals may overlap.
            for start, stop in sorted(map(self._span, intervals)):
                if stop > max(start, covered):
                    changes[max(start, covered)] ^= rows
                    changes[stop] ^= rows
                    covered = stop
        self._segments = list(accumulate(changes, xor))

    def _segment(self, value: Any) -> int:
        place = bisect_left(self.ends, value)
        return 2 * place + (place < len(self.ends) and self.ends[place] == value)

    def _span(self, interval: Interval) -> tuple[int, int]:
        """The segments that an interval touches, as a range."""
        low, has_low, high, has_high = interval
        start = 0 if low is OPEN_END else self._segment(low)
        last = 2 * len(self.ends) if high is OPEN_END else self._segment(high)
        return start + (start & 1 and not has_low), last + 1 - (last & 1 and not has_high)

    def rows(self, value: Any) -> int:
        rows = self._points.get(value, 0)
        if self.ends:
            try:
                if value is None or value != value:
                    return self._unordered(rows)
                rows |= self._segments[self._segment(value)]
            except TypeError:
                if len(self._wanted.choices) < 2 or type(value) not in self._wanted.choices:
                    raise TypeError(f"{value!r} cannot be compared with {self.ends[0]!r}") from None
                return self._unordered(rows)
        return rows ^ self._negated

    def _unordered(self, rows: int) -> int:
        """A value that has no place in the order is neither inside an interval nor outside it."""
        return (rows ^ self._negated) & ~(self._negated & self._ranged)

    def near(self, test: Test) -> int:
        """The rows whose tests may overlap this one, and perhaps some more."""
        if test.is_negated:
            return -1
        try:
            rows = reduce(or_, map(self.rows, test.points), 0)
            for interval in test.intervals:
                rows |= reduce(or_, self._segments[slice(*self._span(interval))], self._negated)
                rows |= reduce(or_, (r for p, r in self._points.items() if _nears(p, interval)), 0)
        except TypeError:
            return -1
        return rows

    def has_gap_for(self, rows: int) -> bool:
        """Is there a value, neither an end nor a point, that has just these rows?"""
        gaps = pairwise([OPEN_END, *self.ends, OPEN_END])
        return any(
            self._segments[2 * place] ^ self._negated == rows and self._has_room(low, high)
            for place, (low, high) in enumerate(gaps)
        )

    def _has_room(self, low: Any, high: Any) -> bool:
        step = _STEPS.get(self._wanted.choices)
        if step is None or low is OPEN_END or high is OPEN_END:
            return True
        inside = sum(point is not None and low < point < high for point in self._points)
        return bool((high - low) // step - 1 > inside)


_STEPS: Mapping[tuple[Any, ...], Any] = {(int,): 1, (Unsigned,): 1, (date,): timedelta(days=1)}


def _nears(point: Any, interval: Interval) -> bool:
    low, _, high, _ = interval
    return (
        point is not None
        and (low is OPEN_END or low <= point)
        and (high is OPEN_END or point <= high)
    )


def overlap(tests: Sequence[Test], wanted: FieldType) -> bool:
    """Does any value of the field's type pass all of these tests?"""
    index = ColumnIndex([(test, 1 << place) for place, test in enumerate(tests)], wanted)
    values = [point for test in tests for point in test.points]
    values += [*index.ends, *[None] * wanted.is_optional]
    members = list(map(_members, wanted.choices))
    values += [member for each in members for member in each]
    passed = (1 << len(tests)) - 1
    is_open = not all(members)
    return passed in map(index.rows, values) or (is_open and index.has_gap_for(passed))


def _members(kind: Any) -> list[object]:
    """All the values of a type that has only a few, and none for any other type."""
    is_enum = isinstance(kind, type) and issubclass(kind, Enum) and not issubclass(kind, Flag)
    return list(kind) if is_enum else [False, True] if kind is bool else []
