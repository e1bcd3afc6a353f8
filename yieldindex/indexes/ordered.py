"""The ordered index, which `joins.ranges` searches for the rows that satisfy an inequality.

It serves the purpose of section 5.2.1 of Qin, Tao, Huang and Lü, "An index structure supporting
rule activation", but with sorted lists and no semantic index. The order of words is not the order
of their values, so this index holds Python objects and needs the GIL.

A column may mix values that cannot be compared, such as 3 and "a". Each group therefore has a
separate sorted list for each *family* of comparable values. A search for `x < 5` bisects the
numbers. It returns all the strings too, so that the join's own test raises on them just as it would
without the index.

Invariant: a search may return rows outside the range, but never omits a row inside the range.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from datetime import datetime, time
from decimal import Decimal
from fractions import Fraction
from heapq import merge
from operator import itemgetter
from typing import Any, TypeAlias

import cython
from sortedcontainers import SortedList

from yieldindex.indexes.meter import Meter
from yieldindex.storage.budget import Charge
from yieldindex.storage.table import Table

if not cython.compiled:
    from yieldindex.native import Key, PyErr_CheckSignals, Size, poll_signals

Entry: TypeAlias = tuple[Any, int]  # A value, and the number of its row.
# One end of a range: a value, and whether it is included.
Limit: TypeAlias = tuple[Any, bool] | None

_ENTRY_BYTES = 128  # The estimated size of an entry, for the budget.
_STRETCH = 200_000  # The most entries to sort in one call, because Ctrl-C cannot stop a sort.
_NUMBERS = (int, float, Decimal, Fraction)


def _family(value: object) -> object:
    """A label that is the same for values that can be expected to compare with each other."""
    if isinstance(value, _NUMBERS):
        return int
    if isinstance(value, (datetime, time)):
        return type(value), value.tzinfo is None
    return type(value)


def _sorted(entries: list[Entry]) -> list[Entry]:
    """Sort entries by value, in runs that are short enough for Ctrl-C to be noticed."""
    runs = []
    for start in range(0, len(entries), _STRETCH):
        PyErr_CheckSignals()
        runs.append(sorted(entries[start : start + _STRETCH], key=itemgetter(0)))
    return runs[0] if len(runs) == 1 else list(merge(*runs, key=itemgetter(0)))


def _in_order(left: Entry, right: Entry) -> bool:
    PyErr_CheckSignals()
    return bool(left[0] < right[0] or left[0] == right[0])


class _Chain:
    """The entries of one family within one group, sorted as far as their values allow.

    If a value cannot be ordered against its neighbours, its row is kept in `apart`, which every
    search returns in full. So searches miss nothing under a partial order, such as that of sets.
    """

    def __init__(self) -> None:
        self.sorted: SortedList[Entry] = SortedList()
        self.apart: dict[int, None] = {}

    def extend(self, entries: list[Entry]) -> None:
        if not self.sorted:
            try:
                ordered = _sorted(entries)
                if all(map(_in_order, ordered, ordered[1:])):
                    for start in range(0, len(ordered), _STRETCH):
                        self.sorted.update(ordered[start : start + _STRETCH])
                    return
            except Exception:
                self.sorted.clear()
        for entry in entries:
            if self._fits(entry):
                self.sorted.add(entry)
            else:
                self.apart[entry[1]] = None

    def _fits(self, entry: Entry) -> bool:
        """True if the list would still be totally ordered with this entry in it."""
        if isinstance(entry[0], _NUMBERS) or type(entry[0]) is str:
            return True
        try:
            place = self.sorted.bisect_right(entry)
            follows = place == 0 or _in_order(self.sorted[place - 1], entry)
            return follows and (place == len(self.sorted) or _in_order(entry, self.sorted[place]))
        except Exception:
            return False

    def remove(self, entry: Entry) -> None:
        if entry[1] in self.apart:
            del self.apart[entry[1]]
        else:
            self.sorted.discard(entry)

    def between(self, low: Limit, high: Limit) -> Iterable[Entry]:
        """The sorted entries within the limits, or all of them if comparing a limit raises."""
        start, stop = 0, len(self.sorted)
        try:
            # The row numbers -1 and infinity sort before and after every entry with that value.
            if low is not None:
                start = self.sorted.bisect_left((low[0], -1 if low[1] else math.inf))  # type: ignore[arg-type]
            if high is not None:
                stop = self.sorted.bisect_left((high[0], math.inf if high[1] else -1))  # type: ignore[arg-type]
        except Exception:
            return self.sorted
        return self.sorted.islice(start, stop)


class OrderedIndex:
    """A table's live rows, grouped by `columns` and then sorted by `column`.

    Like a `DataIndex`, this follows the table's log only when `sync` is called. None and NaN are in
    no range, so rows with those values are left out.
    """

    def __init__(self, table: Table, columns: Sequence[int], column: Size, meter: Meter) -> None:
        self.table = table
        self.meter = meter
        self.columns = tuple(columns)
        self.column = column
        self.groups: dict[tuple[int, ...], dict[object, _Chain]] = {}
        self.charge = Charge()
        self.generation: Size = -1
        self.rows: Size = 0
        self.deaths: Size = 0

    def _key_of(self, row: Size) -> tuple[int, ...]:
        return tuple([cython.cast(Key, self.table.word(row, column)) for column in self.columns])

    def forget_deaths(self, kept: Size) -> None:
        """Note that a rollback has cut the table's log of deaths back to `kept` entries."""
        if self.deaths > kept:
            self.generation = -1

    def drop(self) -> None:
        self.generation = -1
        self.groups = {}
        self.charge.set(0)

    def nbytes(self) -> int:
        """Zero, because only packed memory is reported, and the entries are Python objects."""
        return 0

    def sync(self) -> None:
        """Catch up with the table's log, or rebuild the index if it is of another generation."""
        if self.generation != self.table.generation:
            self.drop()
            self.rows = 0
            self.deaths = self.table.deaths.size
        elif self.rows == self.table.size and self.deaths == self.table.deaths.size:
            return
        self.generation = -1  # If an exception stops the update, the next `sync` rebuilds.
        self.charge.set(_ENTRY_BYTES * (self.table.live & ~63))
        row: Size
        index: Size
        for index in range(self.deaths, self.table.deaths.size):
            row = self.table.deaths.data[index]
            value = self.table.value(row, self.column)
            if row < self.rows and value is not None and value == value:
                self.groups[self._key_of(row)][_family(value)].remove((value, row))
        arrivals: dict[tuple[tuple[int, ...], object], list[Entry]] = {}
        for row in range(self.rows, self.table.size):
            poll_signals(row, 16)
            value = self.table.value(row, self.column) if self.table.alive(row) else None
            if value is not None and value == value:
                arrivals.setdefault((self._key_of(row), _family(value)), []).append((value, row))
        for (key, family), entries in arrivals.items():
            chains = self.groups.setdefault(key, {})
            if family not in chains:
                chains[family] = _Chain()
            chains[family].extend(entries)
        self.rows = self.table.size
        self.deaths = self.table.deaths.size
        self.generation = self.table.generation

    def search(self, key: Any, low: Limit, high: Limit) -> list[int]:
        """The rows with this key that are within the limits, or cannot be compared with them."""
        self.meter.index_accesses += 1
        rows: list[int] = []
        for limit in (low, high):
            if limit is not None and (limit[0] is None or limit[0] != limit[0]):
                return rows
        for chain in self.groups.get(key, {}).values():
            rows.extend([entry[1] for entry in chain.between(low, high)])
            rows.extend(chain.apart)
        return rows


def ordered_index(table: Table, columns: Sequence[int], column: Size, meter: Meter) -> OrderedIndex:
    """Find or make the shared ordered index on these columns. It is freed with its last user."""
    name = (tuple(columns), column)
    index: OrderedIndex | None = table.indexes.get(name)
    if index is None:
        index = table.indexes.put(name, OrderedIndex(table, columns, column, meter))
    return index
