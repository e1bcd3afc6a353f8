"""The ordered index, which finds, counts and sums the rows that satisfy an inequality.

`range_search` searches it for joins, aggregates and dummy tuples, and a `Summand` says what its
nodes are to keep about their rows.

A column may mix values that cannot be compared, such as 3 and "a". So the rows of each group are
split by *family* into *chains* of comparable values. A search for `x < 5` bisects the numbers. It
returns all the strings too, so that the join's own test raises on them just as it would without the
index.

All chains lie in one `BTree`. An entry is a *sort key*, which is 64 bits that rise with the value,
and then the chain's number above the row's. Entries are in the order of chain, value and row. Only
when two sort keys are the same may the values have to be fetched. Only if those are not scalars,
as tuples are not, does the index need Python.

Invariant: a search may return rows outside the range, but never omits a row inside the range.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from datetime import datetime, time, timedelta
from decimal import Decimal
from fractions import Fraction
from numbers import Rational
from typing import Any

import cython

from yieldindex.indexes.btree import BTree, Summand, Target
from yieldindex.storage.rows import HashedRows
from yieldindex.storage.table import Table
from yieldindex.storage.vector import Vector

if not cython.compiled:
    from yieldindex.native import (
        NOTHING,
        Key,
        Long,
        Longs,
        PyErr_CheckSignals,
        Size,
        Status,
        Word,
        Words,
        memcpy,
        poll_signals,
    )
    from yieldindex.scalars import (
        ABOVE,
        BELOW,
        DATE,
        DATETIME,
        DECIMAL,
        FLOAT,
        INTEGER,
        NONE,
        OTHER,
        SAME,
        TEXT,
        UNORDERED,
        GroupState,
        Scalar,
        family_of,
        is_nan,
        is_rough,
        make_scalar,
        no_scalar,
        of_float,
        of_text,
        order,
        sort_key,
    )

_FIRST_OBJECT_FAMILY = cython.declare(Key, 1 << 20)
_YEAR = cython.declare(Long, 31_556_952_000_000)  # In microseconds.
_NO_KEY = cython.declare(Word, 0xFFFFFFFFFFFFFFFF)
# Within one zone, times go by the wall clock. Around a change of the clocks that is not their order
# against a time in another zone, so such a limit is loosened by this much.
_CLOCK_CHANGE = timedelta(hours=3)


class Limit(Target):
    """One end of a range in an index, or the place of one of its rows. Each thread needs its own.

    Attributes:
        is_open: There is no value, so this is the very end of a chain.
        is_empty: The value is None or NaN, and so nothing is in the range.
        value: The value as an object, or None if Python must not be asked.
        row: An entry with an equal value precedes the limit if its row is below this.
    """

    def __init__(self, index: OrderedIndex, is_upper: cython.bint, inclusive: cython.bint) -> None:
        self.index = index
        self.is_upper = is_upper
        self.row: Long = NOTHING if is_upper == inclusive else 0
        self.is_open: cython.bint = True
        self.is_empty: cython.bint = False
        self.scalar: Scalar = no_scalar()
        self.value: Any = None
        self.family: Key = 0
        self.key: Word = 0
        self.chain: Word = 0
        self.is_foreign: cython.bint = False  # The chain is of another family.
        self.is_sure: cython.bint = False
        self.has_doubted: cython.bint = False

    def set_scalar(self, scalar: Scalar) -> cython.bint:
        """Set the limit without Python, or return False. Whoever set `value` must unset it."""
        self.scalar, self.family, self.key = scalar, family_of(scalar), sort_key(scalar)
        self.is_open, self.is_empty = False, scalar.kind == NONE or is_nan(scalar)
        return self.is_empty or self.key != _NO_KEY

    def set_value(self, value: Any) -> Status:
        self.value = value
        scalar: Scalar = self.index.table.dictionary.unboxer.unbox(value)
        if type(value) is str:
            scalar = of_text(cython.cast(cython.p_void, value))
        if self.set_scalar(scalar):
            return 0
        self.is_empty, self.key = bool(value != value), 0
        if isinstance(value, float | Rational | Decimal):
            self.family = INTEGER
            try:
                self.key = sort_key(of_float(float(value)))
            except OverflowError:
                self.key = sort_key(of_float(-math.inf if value < 0 else math.inf))
        else:
            is_naive = isinstance(value, datetime | time) and value.tzinfo is None
            known = self.index.object_families
            self.family = known.setdefault(
                (type(value), is_naive), _FIRST_OBJECT_FAMILY + len(known)
            )
        return 0

    def is_after(self, entry: Words) -> cython.bint:
        if entry[1] >> 32 != self.chain:
            return entry[1] >> 32 < self.chain
        if entry[0] != self.key and not (self.is_open or self.is_foreign):
            return entry[0] < self.key
        standing: cython.int = (
            UNORDERED if self.is_open else self.standing(cython.cast(Key, entry[1]))
        )
        if standing == SAME:
            return cython.cast(Key, entry[1]) < self.row
        if standing != UNORDERED:
            return standing == BELOW
        # A row whose place is in doubt is taken to be inside the range, unless the limit is sure.
        self.has_doubted = True
        return self.is_upper != self.is_sure

    def standing(self, row: Size) -> cython.int:
        """Where a row's value stands against the limit's, if their sort keys cannot tell."""
        if not (self.is_foreign or self.index.has_rough_keys or is_rough(self.scalar)):
            return SAME
        if self.family == NONE:  # The rows of `keeps_missing` all count as equal.
            return SAME
        word: Word = self.index.table._word(row, self.index.column)
        standing: cython.int = order(self.index.table.dictionary.scalar(word), self.scalar)
        return (
            self._ask_python(word) if standing == UNORDERED and self.value is not None else standing
        )

    def _ask_python(self, word: Word) -> cython.int:
        PyErr_CheckSignals()
        own, other = self.index.table.dictionary.decode(word), self.value
        try:
            if self.is_foreign and isinstance(other, datetime) and other.tzinfo is not None:
                other += _CLOCK_CHANGE if self.is_upper else -_CLOCK_CHANGE
            return (
                BELOW
                if own < other
                else ABOVE
                if own > other
                else SAME
                if own == other
                else UNORDERED
            )
        except MemoryError:
            raise
        except Exception:
            return UNORDERED


def is_far_time(value: Scalar) -> cython.bint:
    """True for a date or a datetime that is not between about the years 1000 and 3000."""
    return value.kind in (DATE, DATETIME) and not 1000 * _YEAR < value.bits < 3000 * _YEAR


def kind_of_number(value: Any) -> cython.int:
    """The kind of scalar whose arithmetic a number shares, or OTHER if there is none."""
    if isinstance(value, Decimal):
        return DECIMAL
    if isinstance(value, float) or type(value) is Fraction:
        return FLOAT
    if isinstance(value, int):
        return INTEGER if abs(value) < 1e150 else OTHER
    return INTEGER if getattr(value, "dtype", None) == "int64" and abs(value) < 2**61 else OTHER


class OrderedIndex:
    """A table's live rows, grouped by `columns` and then sorted by `column`.

    Like a `DataIndex`, this follows the table's log only when `sync` is called. None and NaN are in
    no range, so rows with those values are left out.

    Attributes:
        chains: A row for each chain, with its group's key and its family.
        families: The families that occur in any group.
        apart: By chain, the rows that cannot be ordered against their neighbours, as happens under
            the partial order of sets. Every search of the chain returns them.
        has_rough_keys: Some sort key leaves out part of its value.
        kinds: A bit for each kind of scalar that has occurred, as `kind_of_number` sees numbers.
        keeps_missing: The rows with None and NaN are not left out, but have a chain of their own.
    """

    def __init__(self, table: Table, columns: Sequence[int], column: Size) -> None:
        self.table = table
        self.columns = Vector(columns)
        self.column = column
        self.key = Vector()
        self.key.words(self.columns.size + 3)  # A chain's key, and then an entry.
        self.object_families: dict[object, int] = {}
        self.summand: Summand = None  # type: ignore[assignment]
        self.sweeps: Long = 0
        self.keeps_missing: cython.bint = False
        self.generation: Size
        self.rows: Size = 0
        self.deaths: Size = 0
        self.drop()

    def forget_deaths(self, kept: Size) -> None:
        """Note that a rollback has cut the table's log of deaths back to `kept` entries."""
        if self.deaths > kept:
            self.generation = -1

    def drop(self) -> None:
        self.generation = -1
        self.tree: BTree = None  # type: ignore[assignment]
        self.chains = HashedRows(None, self.columns.size + 1, self.columns.size + 1, 0)
        self.families = Vector()
        self.apart: dict[int, dict[int, None]] = {}
        self.has_apart: cython.bint = False
        self.has_rough_keys: cython.bint = False
        self.has_far_times: cython.bint = False
        self.kinds: cython.int = 0

    def nbytes(self) -> int:
        return self.chains.nbytes() + (0 if self.tree is None else self.tree.nbytes())

    def sync(self) -> None:
        """Catch up with the table's log, or rebuild the index if that is quicker."""
        table: Table = self.table
        changes: Size = table.size - self.rows + table.deaths.size - self.deaths
        is_current: cython.bint = self.generation == table.generation
        if is_current and not changes:
            return
        self.generation = -1  # If an exception stops the update, the next `sync` rebuilds.
        place: Limit = Limit(self, False, False)
        if not is_current or changes > 64 + table.live // 2 or not self._remove_dead(place):
            self._build(place)
        else:
            row: Size
            for row in range(self.rows, table.size):
                if table.alive(row):
                    self._insert(row, place)
        self.rows, self.deaths, self.generation = table.size, table.deaths.size, table.generation

    def _entry(self, row: Size, place: Limit) -> Words:
        """Set `place` to just after a row, and return the row's entry unless `place.is_empty`."""
        poll_signals(row, 14)
        word: Word = self.table._word(row, self.column)
        place.value = None
        if not place.set_scalar(self.table.dictionary.scalar(word)):
            place.set_value(self.table.dictionary.decode(word))
        key: Words = cython.cast(Words, self.key.data)
        if place.is_empty:
            if not self.keeps_missing:
                return key
            place.set_scalar(make_scalar(INTEGER, 0, 0))
            place.value, place.family = None, NONE
        elif place.scalar.kind != OTHER:
            self.kinds |= 1 << place.scalar.kind
            self.has_far_times |= is_far_time(place.scalar)
        elif place.family == INTEGER:
            self.kinds |= 1 << kind_of_number(place.value)
        index: Size
        for index in range(self.columns.size):
            key[index] = cython.cast(Key, self.table._word(row, self.columns.data[index]))
        key[self.columns.size] = place.family
        known: Size = self.chains.size
        place.chain, place.row = self.chains.number(key), row + 1
        if self.chains.size > known and not self._has_family(place.family):
            self.families.push(place.family)
        self.has_rough_keys |= is_rough(place.scalar)
        entry: Words = key + (self.columns.size + 1)
        entry[0], entry[1] = place.key, place.chain << 32 | row
        return entry

    def _has_family(self, family: Key) -> cython.bint:
        index: Size
        for index in range(self.families.size):
            if self.families.data[index] == family:
                return True
        return False

    def _allow_python(self, place: Limit, row: Size) -> Status:
        """Let `place` compare objects, if scalars may not be enough. For text they always are."""
        if self.has_rough_keys and place.family not in (TEXT, NONE):
            place.value = self.table.value(row, self.column)
        return 0

    def _remove_dead(self, place: Limit) -> cython.bint:
        """Return False if a row cannot be found, as its value's order has not stayed the same."""
        index: Size
        for index in range(self.deaths, self.table.deaths.size):
            row: Size = self.table.deaths.data[index]
            if row >= self.rows:
                continue
            entry: Words = self._entry(row, place)
            if self.has_apart and not place.is_empty and row in self.apart.get(place.chain, ()):
                del self.apart[place.chain][row]
            elif not place.is_empty:
                self._allow_python(place, row)
                if not self.tree.remove(entry, place):
                    return False
        return True

    def _insert(self, row: Size, place: Limit) -> Status:
        entry: Words = self._entry(row, place)
        if place.is_empty:
            return 0
        self._allow_python(place, row)
        if place.family < _FIRST_OBJECT_FAMILY or self._fits(place):
            return self.tree.insert(entry, place)
        self.apart.setdefault(place.chain, {})[row] = None
        self.has_apart = True
        return 0

    def _fits(self, place: Limit) -> cython.bint:
        """True if the chain would still be totally ordered with a value at this place."""
        position: Size = self.tree.rank(place)
        size: Size = self.tree.size()
        side: Size
        for side in range(max(0, position - 1), min(size, position + 1)):
            entry: Word = self.entry_at(side)
            if entry >> 32 == place.chain:
                standing: cython.int = place.standing(cython.cast(Key, entry))
                if standing not in (SAME, BELOW if side < position else ABOVE):
                    return False
        return True

    def rank_of(self, row: Size, place: Limit) -> Size:
        """The position after a row, which may be dead. `place` gets its chain, or `is_empty`."""
        self._entry(row, place)
        place.is_empty = place.is_empty or place.family >= _FIRST_OBJECT_FAMILY
        if place.is_empty:
            return 0
        self._allow_python(place, row)
        return self.tree.rank(place)

    def entry_at(self, position: Size) -> Word:
        """The chain and the row at a position."""
        count = cython.declare(Long)
        return self.tree.entries_at(position, cython.cast(Longs, cython.address(count)))[1]

    def _build(self, place: Limit) -> Status:
        """Sort the rows whose values are scalars, and then insert the others one by one."""
        self.drop()
        entries, spare, others = Vector(), Vector(), Vector()
        source: Words = entries.words(2 * self.table.live)
        count: Size = 0
        row: Size
        for row in range(self.table.size):
            if self.table.alive(row):
                entry: Words = self._entry(row, place)
                if place.value is not None:
                    others.push(row)
                elif not place.is_empty:
                    memcpy(source + 2 * count, entry, 16)
                    count += 1
        self._sort(source, spare.words(count + 2), count, place)
        spare.truncate(0)
        self.tree = BTree()
        self.tree.fill(source, count)
        for row in range(others.size):
            self._insert(others.data[row], place)
        return 0

    def _sort(self, entries: Words, spare: Words, count: Size, place: Limit) -> Status:
        """A merge sort. It is stable, so rows with equal values stay in their order."""
        if count < 2:
            return 0
        half: Size = count // 2
        right: Words = entries + 2 * half
        self._sort(entries, spare, half, place)
        self._sort(right, spare, count - half, place)
        if count >> 16:
            PyErr_CheckSignals()
        if not self._is_below(right, right - 2, place):
            return 0
        memcpy(spare, entries, 16 * half)
        count -= half
        while half:
            takes_right: cython.bint = count > 0 and self._is_below(right, spare, place)
            memcpy(entries, right if takes_right else spare, 16)
            entries += 2
            right += 2 * takes_right
            count -= takes_right
            spare += 2 - 2 * takes_right
            half -= 1 - takes_right
        return 0

    def _is_below(self, one: Words, other: Words, place: Limit) -> cython.bint:
        if (one[1] ^ other[1]) >> 32:
            return one[1] < other[1]
        if one[0] != other[0] or not self.has_rough_keys:
            return one[0] < other[0]
        word: Word = self.table._word(cython.cast(Key, other[1]), self.column)
        place.scalar, place.value = self.table.dictionary.scalar(word), None
        place.family = OTHER
        if self.keeps_missing and self.chains.word(other[1] >> 32, self.columns.size) == NONE:
            return False
        standing: cython.int = place.standing(cython.cast(Key, one[1]))
        if standing == UNORDERED:
            place.value = self.table.dictionary.decode(word)
            standing = place.standing(cython.cast(Key, one[1]))
        return standing == BELOW

    def aim(self, key: Words, family: Key, low: Limit, high: Limit) -> cython.bint:
        """Point both limits at a group's chain of this family, or return False if it has none.

        `key` must have room for one more word.
        """
        key[self.columns.size] = family
        chain: Size = self.chains.locate(key)
        low.chain = high.chain = chain
        low.is_foreign = not low.is_open and low.family != family
        high.is_foreign = not high.is_open and high.family != family
        return chain >= 0 and not low.is_empty and not high.is_empty

    def _stretches(self, key: Any, low: Any, high: Any) -> list[tuple[int, int, int, bool]]:
        """For each chain of a group: its number, a start, a stop, and whether those are exact.

        A limit is None, or a value and whether it is included.
        """
        lower: Limit = Limit(self, False, low is not None and low[1])
        upper: Limit = Limit(self, True, high is not None and high[1])
        if low is not None:
            lower.set_value(low[0])
        if high is not None:
            upper.set_value(high[0])
        buffer = Vector()
        words: Words = buffer.words(self.columns.size + 1)
        index: Size
        for index in range(self.columns.size):
            words[index] = key[index]
        found = []
        for index in range(self.families.size):
            family: Key = self.families.data[index]
            if self.aim(words, family, lower, upper):
                is_exact = family < _FIRST_OBJECT_FAMILY and not (
                    lower.is_foreign or upper.is_foreign
                )
                start: Size = self.tree.rank(lower)
                found.append((lower.chain, start, max(start, self.tree.rank(upper)), is_exact))
        return found

    def search(self, key: Any, low: Any, high: Any) -> list[int]:
        """The rows with this key that are within the limits, or cannot be compared with them."""
        rows: list[int] = []
        position: Size
        for chain, start, stop, _ in self._stretches(key, low, high):
            for position in range(start, stop):
                rows.append(cython.cast(Key, self.entry_at(position)))
            rows.extend(self.apart.get(chain, ()))
        return rows

    def stretch(self, key: Any, low: Any, high: Any) -> tuple[int, int] | None:
        """Where the rows within the limits start and stop, or None if only tests can tell.

        The difference is their count, and `row_at` gives the least and the greatest of them.
        """
        found = [
            each for each in self._stretches(key, low, high) if each[1] < each[2] or not each[3]
        ]
        if not found:
            return 0, 0
        return found[0][1:3] if len(found) == 1 and found[0][3] else None

    def row_at(self, position: Size) -> int:
        return cython.cast(Key, self.entry_at(position))

    def add_up(self, start: Size, stop: Size, total: GroupState) -> Status:
        """Add the rows between two positions to `total`, by the index's `summand`."""
        if self.sweeps != self.table.dictionary.sweeps:  # A sweep may have moved some characters.
            self.sweeps = self.table.dictionary.sweeps
            self.tree.totals.truncate(0)
        return self.tree.add_up(start, stop, self.summand, total)


def ordered_index(
    table: Table, columns: Sequence[int], column: Size, variety: object = None
) -> OrderedIndex:
    """Find or make the shared ordered index on these columns. It is freed with its last user.

    Users that set the index's `summand` or `keeps_missing` share it only under an equal `variety`.
    """
    name = (tuple(columns), column, variety)
    index: OrderedIndex | None = table.indexes.get(name)
    if index is None:
        index = table.indexes.put(name, OrderedIndex(table, columns, column))
    return index
