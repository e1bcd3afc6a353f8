"""The running state of each aggregate over one group, as values come and go."""

from __future__ import annotations

import decimal
import functools
import math
import operator
from collections import Counter
from collections.abc import Callable
from datetime import timedelta
from decimal import Decimal
from fractions import Fraction
from numbers import Rational, Real
from typing import Any, Protocol

from sortedcontainers import SortedList

from rete.network.expressions import unordered

NO_RESULT = object()

# Every finite float is a whole multiple of 2**-_FLOAT_BITS.
_FLOAT_BITS = 1074
_EXACT = decimal.Context(prec=decimal.MAX_PREC, Emax=decimal.MAX_EMAX, Emin=decimal.MIN_EMIN)


class Accumulator(Protocol):
    def change(self, value: Any, step: int) -> None:
        """Count a value in (step 1) or out (step -1). Never raises for what the value is."""

    def __bool__(self) -> bool:
        """Is any value in?"""

    def result(self) -> object:
        """The aggregate, or NO_RESULT. Raises if the values that are in do not go together."""


class Bag:
    """A multiset that tells 1 from 1.0 and True, and takes every NaN for the same."""

    def __init__(self) -> None:
        self._counts: dict[tuple[type, object], int] = {}

    def __bool__(self) -> bool:
        return bool(self._counts)

    def change(self, value: Any, step: int) -> None:
        key = (type(value), value if value == value else math.nan)
        count = self._counts[key] = self._counts.get(key, 0) + step
        if count <= 0:
            del self._counts[key]

    def distinct(self) -> list[Any]:
        return [value for _, value in self._counts]

    def all(self) -> list[Any]:
        return [value for (_, value), count in self._counts.items() for _ in range(count)]


class Count:
    def __init__(self) -> None:
        self._count = 0

    def change(self, value: Any, step: int) -> None:
        self._count += step

    def __bool__(self) -> bool:
        return self._count != 0

    def result(self) -> object:
        return self._count


class Collect(Bag):
    def result(self) -> object:
        return frozenset(self.distinct())


class Sum:
    """Integers, floats, decimals and durations are each kept exactly, so that nothing drifts."""

    def __init__(self) -> None:
        self.count = 0
        self._integers = 0
        self._floats = 0
        self._float_count = 0
        self._microseconds = 0
        self._duration_count = 0
        self._decimals = Decimal(0)
        self._exponents: Counter[int] | None = None
        self._others = Bag()  # infinities, NaN and whatever else can be added

    def change(self, value: Any, step: int) -> None:
        self.count += step
        if hasattr(value, "__index__"):  # NumPy's integers too, which would wrap around
            self._integers += step * operator.index(value)
        elif type(value) is timedelta:
            self._microseconds += step * (value // timedelta.resolution)
            self._duration_count += step
        elif isinstance(value, Real) and not isinstance(value, Rational) and math.isfinite(value):
            numerator, denominator = float(value).as_integer_ratio()
            self._floats += step * numerator << (_FLOAT_BITS + 1 - denominator.bit_length())
            self._float_count += step
        elif isinstance(value, Decimal) and value.is_finite():
            self._decimals = _EXACT.fma(value, step, self._decimals)
            self._exponents = self._exponents or Counter()
            self._exponents[int(value.as_tuple().exponent)] += step
            self._exponents = +self._exponents
        else:
            self._others.change(value, step)

    def __bool__(self) -> bool:
        return self.count != 0

    def result(self) -> object:
        others = self._others.all()
        for value in others:
            if isinstance(value, str | bytes | tuple):
                raise TypeError(f"{value!r} is not a number, so it cannot be summed")
        total: Any = self._integers
        if self._float_count:
            exact = Fraction(self._floats + (total << _FLOAT_BITS), 1 << _FLOAT_BITS)
            try:
                total = float(exact)
            except OverflowError:
                total = math.inf if exact > 0 else -math.inf
        if self._exponents:
            places = Decimal((0, (1,), min(self._exponents)))
            total = _EXACT.add(_EXACT.quantize(self._decimals, places), total)
        parts = [total] if self.count > len(others) + self._duration_count or not self.count else []
        if self._duration_count:
            parts.append(timedelta.resolution * self._microseconds)
        return functools.reduce(operator.add, parts + others)


class Mean(Sum):
    def result(self) -> object:
        total: Any = super().result()
        return total / self.count if self.count else NO_RESULT


class Extreme:
    """The least (end 0) or greatest (end -1) value. Like None, NaN has no place in an order."""

    def __init__(self, end: int) -> None:
        self._end = end
        self._bag = Bag()
        self._sorted: SortedList[Any] | None = None  # of (value, name of its type)
        self._best: Any = NO_RESULT

    def change(self, value: Any, step: int) -> None:
        if value != value:
            return
        self._bag.change(value, step)
        try:
            if self._sorted is not None:
                (self._sorted.add if step > 0 else self._sorted.remove)(_ranked(value))
            elif step > 0 and self._best is not NO_RESULT:
                self._best = (max if self._end else min)(self._best, value)
            elif step < 0 and value == self._best:
                self._best = NO_RESULT
                self._sorted = SortedList(map(_ranked, self._bag.all()))
        except Exception:
            self._sorted, self._best = None, NO_RESULT  # `result` meets it again, and tells

    def __bool__(self) -> bool:
        return bool(self._bag)

    def result(self) -> object:
        if not self._bag:
            return NO_RESULT
        if self._sorted is not None:
            return self._sorted[self._end][0]
        if self._best is NO_RESULT:
            best, *rest = self._bag.distinct()
            for value in rest:
                try:
                    best = (max if self._end else min)(best, value)
                except TypeError as error:
                    raise unordered(best, value) from error
            self._best = best
        return self._best


def _ranked(value: object) -> tuple[object, str]:
    return value, type(value).__name__


ACCUMULATORS: dict[str, Callable[[], Accumulator]] = {
    "count": Count,
    "sum": Sum,
    "mean": Mean,
    "min": functools.partial(Extreme, 0),
    "max": functools.partial(Extreme, -1),
    "collect": Collect,
}
