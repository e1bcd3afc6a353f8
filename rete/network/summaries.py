"""The counts, sums and extremes that the nodes of an ordered index keep for a range aggregate.

A summary is a `GroupState`, as in `grouping`, but it only ever takes values in. Its `rows` counts
the *odd* values, which it cannot take. An aggregate that meets one is worked out in Python.
"""

from __future__ import annotations

from decimal import Decimal
from typing import Any

import cython

from rete.network.accumulators import Mean, Sum
from yieldindex.indexes.btree import Summand
from yieldindex.storage.dictionary import Dictionary
from yieldindex.storage.table import Table

if not cython.compiled:
    from rete.network.grouping import COUNT, GREATEST, LEAST, TOTAL, exact_total
    from yieldindex.native import NOTHING, Key, Long, Size, Word, Words
    from yieldindex.scalars import (
        ABOVE,
        BELOW,
        BOOLEAN,
        DECIMAL,
        DURATION,
        FLOAT,
        INTEGER,
        NONE,
        OTHER,
        UNORDERED,
        GroupState,
        Scalar,
        add_to_total,
        add_totals,
        is_nan,
        make_scalar,
        no_scalar,
        order,
        rounded_total,
    )

_KEEPS = {"sum": TOTAL, "mean": TOTAL, "min": LEAST, "max": GREATEST}
# A decimal's coefficient up to this size can be given one more place.
_ROOM_FOR_A_PLACE = cython.declare(Long, 900_000_000_000_000_000)
# A total of decimals has in `floats` how far the least exponent of its values is below this.
_NO_PLACES = cython.declare(cython.int, 1 << 30)


class Summary(Summand):
    """Summarises one `cell` of a table's rows. Any kind of aggregate not in `_KEEPS` counts them.

    Attributes:
        unit: The kind of the values in the totals and, for decimals, the least exponent so far.
        has_new_unit: A decimal has had more places than that, so all totals must be made again.
    """

    def __init__(self, kind: object, table: Table, cell: Size) -> None:
        self.table, self.cell = table, cell
        self.dictionary: Dictionary = table.dictionary
        self.keeps: cython.int = _KEEPS.get(str(kind), COUNT)
        self.unit: Scalar = no_scalar()
        self.has_new_unit: cython.bint = False

    def add(self, entry: Words, total: GroupState) -> None:
        self.add_row(cython.cast(Key, entry[1]), total)

    def add_row(self, row: Size, total: GroupState) -> None:
        if self.keeps == COUNT:
            total.values += 1
        elif self.keeps == TOTAL:
            self._add_number(self.dictionary.scalar(self.table._word(row, self.cell)), total)
        else:
            self._compete(self.table._word(row, self.cell), total)

    def _add_number(self, value: Scalar, total: GroupState) -> None:
        kind: cython.int = INTEGER if value.kind in (BOOLEAN, FLOAT) else value.kind
        if self.unit.kind == OTHER and kind in (INTEGER, DECIMAL, DURATION):
            self.unit = make_scalar(kind, 0, value.unit)
        if kind == DECIMAL and self.unit.kind == DECIMAL:
            if value.unit < self.unit.unit:
                self.unit.unit, self.has_new_unit = value.unit, True
            total.floats = max(total.floats, cython.cast(Key, _NO_PLACES - value.unit))
            while value.unit > self.unit.unit and abs(value.bits) < _ROOM_FOR_A_PLACE:
                value.bits, value.unit = 10 * value.bits, value.unit - 1
        is_alike: cython.bint = kind == self.unit.kind and value.unit == self.unit.unit
        if kind != NONE and not (is_alike and kind != OTHER and add_to_total(total, value, 1)):
            total.rows += 1

    def _compete(self, word: Word, total: GroupState) -> None:
        value: Scalar = self.dictionary.scalar(word)
        if value.kind == NONE or is_nan(value):
            return
        standing: cython.int = BELOW if self.keeps == LEAST else ABOVE
        if total.values:
            standing = order(value, self.dictionary.scalar(total.best_word))
        if standing == UNORDERED or value.kind == OTHER:
            total.rows += 1
        elif standing == (BELOW if self.keeps == LEAST else ABOVE):
            total.best_word, total.values = word, 1

    def merge(self, other: GroupState, total: GroupState) -> None:
        total.rows += other.rows
        if self.keeps == TOTAL:
            places: Key = max(total.floats, other.floats)
            add_totals(total, other)
            total.floats = places  # For other numbers, it only matters whether any is a float.
        elif other.values:
            self._compete(other.best_word, total)

    def is_as_good(self, row: Size, other: Size) -> cython.bint:
        """True if `other` can make no difference to an extreme that has `row`, or to a count."""
        if self.keeps == COUNT:
            return True
        own: Word = self.table._word(row, self.cell)
        rival: Word = self.table._word(other, self.cell)
        standing: cython.int = order(self.dictionary.scalar(own), self.dictionary.scalar(rival))
        return own == rival or standing == (BELOW if self.keeps == LEAST else ABOVE)

    def result(self, total: GroupState, is_mean: cython.bint) -> Word:
        """The word for the aggregate of a summary without odd values, or NOTHING if it has none."""
        if self.keeps == COUNT or (self.keeps == TOTAL and not total.values and not is_mean):
            return self.dictionary.encode_integer(total.values)
        if not total.values:
            return NOTHING
        if self.keeps != TOTAL:
            return total.best_word
        result: Any
        whole: Long = cython.cast(Long, total.total[2])
        if self.unit.kind == INTEGER and total.floats:
            result = rounded_total(total)
        elif self.unit.kind == INTEGER and cython.cast(Long, total.total[3]) == whole >> 63:
            result = cython.cast(object, whole)
        else:
            exponent: Any = _NO_PLACES - cython.cast(cython.int, total.floats)
            total.floats = 0
            result = exact_total(total, make_scalar(INTEGER, 0, 0))
            if self.unit.kind == DECIMAL:
                result = Decimal(f"{result // 10 ** (exponent - self.unit.unit)}E{exponent}")
            empty = Mean() if is_mean else Sum()
            merged = empty.including(result, total.values, self.unit.kind == DURATION)
            return self.dictionary.encode(merged.result())
        count: Any = total.values
        return self.dictionary.encode(result / count if is_mean else result)
