"""The running state of each kind of aggregate over one group, as values come and go.

`AggregateNode` tells a group's accumulator of each value that joins or leaves the group. A value
may leave at any time, so an accumulator must be able to undo any addition exactly. None never
reaches an accumulator, because the node skips it.

count, sum, mean, min and max have a compiled fast path in `grouping`. They use an accumulator only
for values that it cannot take, such as a `Fraction`. Any other aggregate gets all its values here.

To add an aggregate, follow `agg.median` through these places:

1. Here, write a class with the three methods of `Accumulator`, and enter it in `ACCUMULATORS`. Its
   `result` is also called for an empty group. The planner, the node and `grouping` need no change.
2. In `rete/language/aggregates.py`, give `Aggregates` a method, with a docstring that runs.
3. To offer it in Datalog too, add the name to `AGGREGATE` in `rete/datalog/grammar.lark`, to the
   docstring of `rete/datalog/syntax.py`, and its type to `rete/datalog/kinds.py`.
4. For the random tests, add a plain version to `_AGGREGATES` in `tests/model/naive.py`, and the
   name to the choices in `tests/model/programs.py`.
5. Add it to the table in `docs/guide/conditions.md`.
"""

from __future__ import annotations

import copy
import decimal
import functools
import heapq
import itertools
import math
import operator
from collections import Counter
from collections.abc import Callable
from datetime import timedelta
from decimal import Decimal
from fractions import Fraction
from numbers import Rational, Real
from typing import Any, Protocol

from rete.network.expressions import unordered

# The result of an aggregate that has no value, such as the mean of nothing. It matches nothing.
NO_RESULT = object()

# Every finite float is a whole multiple of 2**-_FLOAT_BITS.
_FLOAT_BITS = 1074
_EXACT = decimal.Context(prec=decimal.MAX_PREC, Emax=decimal.MAX_EMAX, Emin=decimal.MIN_EMIN)


class Accumulator(Protocol):
    """One aggregate over one group. A new accumulator stands for an empty group."""

    def change(self, value: Any, step: int) -> None:
        """Add a value (step 1) or remove it (step -1). An unsuitable value must not raise here."""

    def __bool__(self) -> bool:
        """True if the group has any value. The node discards an accumulator that has none."""

    def result(self) -> object:
        """The aggregate, which must be hashable, or NO_RESULT.

        This raises if the current values do not go together, such as a string in a sum. The node
        then records a fault for the group, until the group's values change again.
        """


class Bag:
    """A multiset that keeps 1, 1.0 and True apart, and treats all NaNs of one type as equal."""

    def __init__(self) -> None:
        self._counts: dict[tuple[type, object], int] = {}

    def __bool__(self) -> bool:
        return bool(self._counts)

    def __len__(self) -> int:
        """The number of distinct values."""
        return len(self._counts)

    def __contains__(self, value: object) -> bool:
        return (type(value), value) in self._counts

    def change(self, value: Any, step: int) -> None:
        key = (type(value), value if value == value else math.nan)
        count = self._counts[key] = self._counts.get(key, 0) + step
        if count <= 0:
            del self._counts[key]

    def distinct(self) -> list[Any]:
        return [value for _, value in self._counts]

    def all(self) -> list[Any]:
        return [value for (_, value), count in self._counts.items() for _ in range(count)]


class Collect(Bag):
    """The distinct values, as a frozenset."""

    def result(self) -> object:
        return frozenset(self.distinct())


class Sum:
    """A sum that does not drift, however many values are added and removed.

    Integers, floats, decimals and durations each have an exact total of their own, and `result`
    combines the totals. Floats are rounded only then.
    """

    def __init__(self) -> None:
        self.count = 0
        self._integers = 0
        # The total of the finite floats, in units of 2**-_FLOAT_BITS.
        self._floats = 0
        self._float_count = 0
        self._microseconds = 0
        self._duration_count = 0
        self._decimals = Decimal(0)
        # How many decimals have each exponent. The result gets the decimal places of the values
        # that are present, and not of those that have been removed.
        self._exponents: Counter[int] | None = None
        # Infinities, NaN and values of other types, which `result` adds up afresh each time.
        self._others = Bag()

    def change(self, value: Any, step: int) -> None:
        self.count += step
        # This also converts NumPy's integers, whose own addition would wrap around.
        if hasattr(value, "__index__"):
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

    def including(self, subtotal: Any, count: int, is_duration: bool) -> Sum:
        """A copy that also has the `count` values which the kernel has summed.

        `subtotal` is exact, and is a Fraction if there are floats among the values. For
        durations it is in microseconds, as it may be more than a timedelta can hold.
        """
        merged = copy.copy(self)
        merged._exponents = copy.copy(self._exponents)
        if type(subtotal) is Fraction:
            merged._floats += int(subtotal * (1 << _FLOAT_BITS))
            merged._float_count += 1
        elif is_duration:
            merged._microseconds += subtotal
            merged._duration_count += count
        else:
            merged.change(subtotal, 1)
        merged.count = self.count + count
        return merged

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
        # Leave out the numeric total if no value went into it, since 0 + timedelta would raise.
        parts = [total] if self.count > len(others) + self._duration_count or not self.count else []
        if self._duration_count:
            parts.append(timedelta.resolution * self._microseconds)
        return functools.reduce(operator.add, parts + others)


class Mean(Sum):
    def result(self) -> object:
        total: Any = super().result()
        return total / self.count if self.count else NO_RESULT


class Extreme:
    """The least (`end` is 0) or greatest (`end` is -1) value. NaN is skipped, as it has no order.

    Remembering the best value is enough until that value is removed. From then on the values are
    kept in a heap, where one that has been removed stays until it comes to the top.
    """

    def __init__(self, end: int) -> None:
        self._end = end
        self._bag = Bag()
        self._heap: list[_Ranked] | None = None
        self._best: Any = NO_RESULT

    def change(self, value: Any, step: int) -> None:
        if value != value:
            return
        self._bag.change(value, step)
        try:
            if self._heap is not None and step > 0:
                heapq.heappush(self._heap, _Ranked(value, self._end))
            if self._heap is None and step > 0 and self._best is not NO_RESULT:
                self._best = (max if self._end else min)(self._best, value)
            elif self._is_due_for_a_heap(value, step):
                self._best = NO_RESULT
                self._heap = [_Ranked(each, self._end) for each in self._bag.distinct()]
                heapq.heapify(self._heap)
            while self._heap and self._heap[0].value not in self._bag:
                heapq.heappop(self._heap)
        except MemoryError:
            raise
        except Exception:
            # The values cannot be ordered. `result` will compare them again, and raise there.
            self._heap, self._best = None, NO_RESULT

    def _is_due_for_a_heap(self, value: Any, step: int) -> bool:
        if self._heap is None:
            return step < 0 and bool(value == self._best)
        return len(self._heap) > 2 * len(self._bag) + 16

    def __bool__(self) -> bool:
        return bool(self._bag)

    def result(self) -> object:
        if not self._bag:
            return NO_RESULT
        if self._heap is not None:
            return self._heap[0].value
        if self._best is NO_RESULT:
            best, *rest = self._bag.distinct()
            for value in rest:
                try:
                    best = (max if self._end else min)(best, value)
                except TypeError as error:
                    raise unordered(best, value) from error
            self._best = best
        return self._best


class _Ranked:
    """A value in the heap of an `Extreme`, where the best is the least."""

    __slots__ = ("is_reversed", "value")

    def __init__(self, value: Any, end: int) -> None:
        self.value, self.is_reversed = value, end != 0

    def __lt__(self, other: _Ranked) -> Any:
        return other.value < self.value if self.is_reversed else self.value < other.value


class _Sorted:
    """Values in order, apart from NaN. While they have no order, only the bag keeps them."""

    def __init__(self) -> None:
        self._bag = Bag()
        self._sorted: Any = None

    def __bool__(self) -> bool:
        return bool(self._bag)

    def change(self, value: Any, step: int) -> None:
        if value != value:
            return
        self._bag.change(value, step)
        try:
            if self._sorted is not None:
                (self._sorted.add if step > 0 else self._sorted.remove)(_entry(value))
        except MemoryError:
            raise
        except Exception:
            self._sorted = None  # `entries` will compare the values again, and raise there.

    def entries(self) -> Any:
        if self._sorted is None:
            from sortedcontainers import SortedList  # Most programs never need it.

            self._sorted = SortedList(map(_entry, self._bag.all()))
        return self._sorted


def _entry(value: Any) -> tuple[Any, str]:
    """The name of the type keeps a departing 1 from taking 1.0 with it."""
    return value, type(value).__name__


class Median(_Sorted):
    def result(self) -> object:
        entries = self.entries()
        half, is_odd = divmod(len(entries), 2)
        if not entries:
            return NO_RESULT
        return entries[half][0] if is_odd else (entries[half - 1][0] + entries[half][0]) / 2


class Top(_Sorted):
    def __init__(self, k: int) -> None:
        super().__init__()
        self._k = k

    def result(self) -> object:
        return tuple(value for value, _ in itertools.islice(reversed(self.entries()), self._k))


class Custom:
    """A user's aggregate. It keeps the values too, from which a state can be computed again."""

    def __init__(self, start: object, add: Any, remove: Any, result: Any) -> None:
        self._start, self._add, self._remove, self._result = start, add, remove, result
        self._bag = Bag()
        self._state: object = NO_RESULT  # This stands for a state that is not known.

    def __bool__(self) -> bool:
        return bool(self._bag)

    def change(self, value: Any, step: int) -> None:
        self._bag.change(value, step)
        state, self._state = self._state, NO_RESULT
        function = self._add if step > 0 else self._remove
        try:
            if state is not NO_RESULT and function is not None:
                self._state = function(state, value)
        except MemoryError:
            raise
        except Exception:
            pass  # `result` starts again, and raises there if the values are to blame.

    def result(self) -> object:
        if self._state is NO_RESULT:
            self._state = functools.reduce(self._add, self._bag.all(), copy.deepcopy(self._start))
        return self._state if self._result is None else self._result(self._state)


# The keys are the names in ("agg", name, ...) terms. Each value makes an empty accumulator from
# the aggregate's options.
ACCUMULATORS: dict[str, Callable[..., Accumulator]] = {
    "count": Sum,  # The kernel counts any value, so this only gives the 0 of an empty group.
    "sum": Sum,
    "mean": Mean,
    "min": functools.partial(Extreme, 0),
    "max": functools.partial(Extreme, -1),
    "collect": Collect,
    "median": Median,
    "top": Top,
    "custom": Custom,
}
