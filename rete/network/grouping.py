"""The kernel of an aggregate: one pass over changed rows, which updates each row's group.

It counts, sums, and keeps the least or greatest value, all on unboxed scalars. A value that it
cannot take is *odd*. Those rows are listed for `AggregateNode`, which gives them to an accumulator
in Python, so one odd value does not slow the others down.

- A **total** is a 256-bit fixed-point number, in which adding a float is exact. So a float can be
  subtracted again without a trace, and the sum is rounded only when it is read. Durations, and
  decimals with one number of places, are summed in the same way.
- The **best** value is enough until it leaves. The group is then *stale*, and the node has it
  scanned again. If that keeps happening to a large group, the node asks an ordered index instead.

Rows are taken in three stages: find their groups, make the groups that are missing, and count the
values in. Threads share the first stage by rows and the last by groups, so they need no locks.

Invariants: nothing depends on the number of threads. Whether a value is odd for a total never
changes until `clear`, so a value always leaves the total or the accumulator that it joined.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from decimal import Decimal
from fractions import Fraction
from typing import Any

import cython

from yieldindex.parallel.workers import Job, WorkerPool
from yieldindex.storage.dictionary import Dictionary
from yieldindex.storage.rows import HashedRows
from yieldindex.storage.table import Table
from yieldindex.storage.vector import Vector

if not cython.compiled:
    from yieldindex.native import (
        BATCH,
        Batch,
        Key,
        Keys,
        Size,
        Status,
        Word,
        WordBatch,
        Words,
        memmove,
        poll_signals,
        prefetch,
    )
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
        POINT,
        TEXT,
        UNORDERED,
        GroupState,
        Scalar,
        add_to_total,
        is_nan,
        make_scalar,
        no_scalar,
        order,
    )

    COUNT, TOTAL, LEAST, GREATEST, NOTHING_NATIVE = range(5)
    IS_CHANGED, IS_STALE, IS_IN_PYTHON = 1, 2, 4

_STATE_CELLS = cython.declare(Size, 12)  # The size of a group's state.
_STRETCH = cython.declare(Size, 4096)  # The rows whose groups one task finds.
_ALWAYS_DENSE = cython.declare(Size, 1 << 19)  # Keys below this need no hash table.
# In `found`, the mark of a row without a group. The bits above it tell what the row has caused.
_MISSING = cython.declare(Key, (1 << 29) - 1)
_HAS_CHANGED = cython.declare(Key, 1 << 29)  # It is the first to change its group.
_HAS_TURNED = cython.declare(Key, 1 << 30)  # It is the group's first row, or was its last.
_IS_ODD = cython.declare(Key, 1 << 31)
_KEEPS = {"count": COUNT, "sum": TOTAL, "mean": TOTAL, "min": LEAST, "max": GREATEST}


class Grouping:
    """The groups of the rows of `table`, numbered as they are first met.

    Attributes:
        keys: Each group's values in the key's columns.
        changed: The groups that have changed since the node last emptied this list.
        odd: Pairs of a group and a row with an odd value, from the last calls of `take`.
        heads: If not empty, the number plus one of the group of each key, which is one low number.
        found: For each row of the current `take`, its group plus one, or 0 if the row is dead.
        occupied: How many groups have rows.
        unit: The kind and unit of the values in the totals, which the first value decides.
    """

    if not cython.compiled:  # grouping.pxd has this, so that other modules can inline it.
        state: Callable[[Size], GroupState]

    def __init__(
        self, kind: object, table: Table, key_cells: Sequence[int], value_cell: Size
    ) -> None:
        """`value_cell` is -1 if rows are only counted."""
        self.table = table
        self.dictionary: Dictionary = table.dictionary
        self.key_cells = Vector(key_cells)
        self.value_cell = value_cell
        self.keeps: cython.int = _KEEPS.get(str(kind), NOTHING_NATIVE)
        self.buffer = Vector()
        # The arguments of the current `take`.
        self.listed: Keys
        self.start: Size = 0
        self.size: Size = 0
        self.step: cython.int = 0
        self.clear()

    def clear(self) -> Status:
        self.keys = HashedRows(self.dictionary, self.key_cells.size, self.key_cells.size, 0)
        self.states, self.changed, self.odd = Vector(), Vector(), Vector()
        self.heads, self.found = Vector(), Vector()
        self.occupied: Size = 0
        self.unit: Scalar = no_scalar()
        return 0

    def enter(self, key: Words) -> Size:
        """The number of the group with this key, which is made empty if there is none."""
        if self.keys.size >= _MISSING - 2:
            raise MemoryError
        self.states.pad((self.keys.size + 1) * _STATE_CELLS, 0)
        group: Size = self.keys.number(key)
        if self.heads.size:
            head: Size = cython.cast(Key, key[0])
            if head < max(_ALWAYS_DENSE, 8 * self.keys.size):
                self.heads.pad(head + 1, 0)
                self.heads.data[head] = group + 1
            else:
                self.heads.truncate(0)
        return group

    def try_heads(self, rows: Size) -> Status:
        """Before a first large change, start to find groups by `heads`, until a key is too high."""
        if self.key_cells.size == 1 and not self.keys.size and rows > _ALWAYS_DENSE // 16:
            self.heads.pad(self.key_cells.data[0] < self.table.stored, 0)
        return 0

    def mark(self, group: Size) -> Status:
        if not self.state(group).flags & IS_CHANGED:
            self.changed.push(group)
            self.state(group).flags |= IS_CHANGED
        return 0

    def _word(self, row: Size, cell: Size) -> Word:
        if cell < 0 or cell >= self.table.stored:
            return 0
        word: Word = self.table.cells.data[row * self.table.stride + cell]
        if self.table.bits >> 32:
            word |= cython.cast(Word, self.table.variants.data[row * self.table.width + cell]) << 32
        return word

    def take(
        self, listed: Keys, start: Size, stop: Size, step: cython.int, workers: WorkerPool
    ) -> Status:
        """Add rows to their groups (step 1), or remove them (step -1).

        The rows are `listed[start:stop]` or, if `listed` is null, the live rows with those numbers.
        """
        self.listed, self.start, self.size, self.step = listed, start, stop - start, step
        self.found.reserve(self.size)
        width: Size = self.key_cells.size
        # The first value decides the unit of the totals, so that must not be a race.
        is_settled: cython.bint = self.keeps != TOTAL or self.unit.kind != OTHER
        is_large: cython.bint = self.size > workers.thresholds.parallel_aggregate_rows
        is_shared: cython.bint = is_large and is_settled and workers.threads > 1
        key: Words = self.buffer.words((workers.threads if is_shared else 1) * (BATCH * width + 8))
        if is_shared:
            workers.run(_Stage(self, True, (self.size + _STRETCH - 1) // _STRETCH))
        else:
            self.find_groups(0, self.size, key)
        found: Keys = self.found.data
        place: Size
        for place in range(self.size):
            if found[place] == _MISSING:
                found[place] = self.enter(self._key_of(place, key)) + 1
        if is_shared:
            parts: Size = 2
            while 2 * parts <= workers.threads:
                parts *= 2
            workers.run(_Stage(self, False, parts))
        else:
            self.count_values(0, 1)
        for place in range(self.size):
            if found[place] > _MISSING:
                self._follow_up(place, key)
        return 0

    def _row(self, place: Size) -> Size:
        return self.listed[self.start + place] if self.listed else self.start + place

    def _key_of(self, place: Size, key: Words) -> Words:
        cell: Size
        for cell in range(self.key_cells.size):
            key[cell] = self._word(self._row(place), self.key_cells.data[cell])
        return key

    def find_groups(self, start: Size, stop: Size, keys: Words) -> None:
        """Fill a stretch of `found`. `keys` is scratch space for BATCH keys."""
        found: Keys = self.found.data
        width: Size = self.key_cells.size
        place: Size
        if self.heads.size:
            cells: Keys = self.table.cells.data + self.key_cells.data[0]
            for place in range(start, stop):
                head: Size = cells[self._row(place) * self.table.stride]
                group: Key = self.heads.data[head] if head < self.heads.size else 0
                found[place] = group if group else _MISSING
        else:
            first: Size = start
            while first < stop:
                last: Size = min(stop, first + BATCH)
                for place in range(first, last):
                    found[place] = self.keys.hash(
                        self._key_of(place, keys + (place - first) * width)
                    )
                    prefetch(self.keys.slots.data + (found[place] >> self.keys.shift))
                for place in range(first, last):
                    self.keys.likely_row(found[place])
                for place in range(first, last):
                    slot: Keys = self.keys.slot(keys + (place - first) * width, found[place])
                    found[place] = self.keys.row_in(slot[0]) + 1 if slot[0] else _MISSING
                first = last
        if not self.listed and self.table.live < self.table.size:
            for place in range(start, stop):
                found[place] *= self.table.alive(self.start + place)

    def count_values(self, part: Size, parts: Size) -> None:
        """Count the rows whose groups fall in one of `parts` parts, which is a power of two."""
        places = cython.declare(Batch)
        words = cython.declare(WordBatch)
        found: Keys = self.found.data
        place: Size = 0
        index: Size
        while place < self.size:
            count: Size = 0
            while place < self.size and count < BATCH:
                # Four neighbouring groups go together, as their states share cache lines.
                places[count] = place
                count += (found[place] != 0) & (((found[place] - 1) >> 2 & parts - 1) == part)
                place += 1
            for index in range(count):
                words[index] = self._word(self._row(places[index]), self.value_cell)
                self.dictionary.prefetch_scalar(words[index])
                cells: Keys = self.states.data + (found[places[index]] - 1) * _STATE_CELLS
                prefetch(cells)
                prefetch(cells + (_STATE_CELLS - 1))
            for index in range(count):
                state: GroupState = self.state(found[places[index]] - 1)
                events: Key = 0 if state.flags & IS_CHANGED else _HAS_CHANGED
                events |= _HAS_TURNED if state.rows == (self.step < 0) else 0
                state.rows += self.step
                state.flags |= IS_CHANGED
                if not self._count(state, words[index], self.step):
                    events |= _IS_ODD
                if events:
                    found[places[index]] |= events

    def _follow_up(self, place: Size, key: Words) -> Status:
        """Do for one row what `count_values` could not do on several threads."""
        events: Key = self.found.data[place]
        group: Size = (events & _MISSING) - 1
        if events & _HAS_CHANGED:
            self.changed.push(group)
        if events & _HAS_TURNED:
            self.occupied += self.step
            if self.step > 0:  # The group's last rows may have had 1 where this one has 1.0.
                self.keys.set_variants(group, self._key_of(place, key))
        if events & _IS_ODD:
            self.odd.push(group)
            self.odd.push(self._row(place))
        return 0

    def _count(self, state: GroupState, word: Word, step: cython.int) -> cython.bint:
        """Count a value into its group, or out of it. Return False if the value is odd."""
        value: Scalar = self.dictionary.scalar(word)
        if value.kind == NONE:
            return True
        if self.keeps == COUNT:
            state.values += step
            return True
        if self.keeps == TOTAL:
            kind: cython.int = INTEGER if value.kind in (BOOLEAN, FLOAT) else value.kind
            if self.unit.kind == OTHER and kind in (INTEGER, DECIMAL, DURATION):
                self.unit = make_scalar(kind, 0, value.unit)
            is_alike: cython.bint = kind == self.unit.kind and value.unit == self.unit.unit
            return is_alike and kind != OTHER and add_to_total(state, value, step)
        if self.keeps == NOTHING_NATIVE or state.flags & IS_IN_PYTHON:
            return False
        if step > 0:
            self._compete(state, value, word)
        elif state.values and not cython.cast(Key, word ^ state.best_word):
            state.flags |= IS_STALE
        return True

    def _compete(self, state: GroupState, value: Scalar, word: Word) -> None:
        """Let a value take the place of the best. `values` is 1 if there is a best, and else 0."""
        if state.flags & IS_STALE or is_nan(value):
            return
        wanted: cython.int = BELOW if self.keeps == LEAST else ABOVE
        if state.best.kind >= TEXT and state.values:  # A sweep may have moved the characters.
            state.best = self.dictionary.scalar(state.best_word)
        standing: cython.int = order(value, state.best) if state.values else wanted
        if standing == UNORDERED or value.kind == OTHER:
            state.flags |= IS_STALE
        elif standing == wanted:
            state.best, state.best_word, state.values = value, word, 1

    def rescan(self, group: Size, rows: Vector) -> cython.bint:
        """Find a stale group's best value among its `rows`. False if only Python can order them."""
        state: GroupState = self.state(group)
        state.flags &= ~IS_STALE
        state.values = 0
        state.rescans += 1
        place: Size
        for place in range(rows.size):
            poll_signals(place, 20)
            self._count(state, self._word(rows.data[place], self.value_cell), 1)
        return not state.flags & IS_STALE

    def compact(self) -> Vector:
        """Forget the empty groups. Return the new number of each group that has rows."""
        keys = HashedRows(self.dictionary, self.key_cells.size, self.key_cells.size, 0)
        renumbered = Vector()
        renumbered.pad(self.keys.size, 0)
        key: Words = self.buffer.words(self.key_cells.size)
        group: Size
        for group in range(self.keys.size):
            poll_signals(group, 20)
            if self.state(group).rows:
                self.keys.read(group, key)
                renumbered.data[group] = keys.number(key)
                old: Keys = self.states.data + group * _STATE_CELLS
                memmove(
                    self.states.data + renumbered.data[group] * _STATE_CELLS, old, 4 * _STATE_CELLS
                )
        self.keys = keys
        self.heads.truncate(0)
        self.states.truncate(keys.size * _STATE_CELLS)
        return renumbered


def exact_total(state: GroupState, unit: Scalar) -> object:
    """A group's total: a Decimal, a Fraction if it has floats, or else an int of its units."""
    point: Any = POINT  # These two are Python's integers, which are as wide as they need to be.
    units: Any = 0
    place: Size
    for place in range(3, -1, -1):
        units = units << 64 | state.total[place]
    units -= units >> 255 << 256  # The top bit is the sign.
    if state.floats:
        return Fraction(units, 1 << point)
    if unit.kind == DECIMAL:
        return Decimal(f"{units >> point}E{unit.unit}")
    return units >> point


class _Stage(Job):
    """The job that runs `Grouping.find_groups` or, if not `finds`, `Grouping.count_values`."""

    def __init__(self, grouping: Grouping, finds: cython.bint, tasks: Size) -> None:
        Job.__init__(self, tasks)
        self.grouping, self.finds = grouping, finds

    def perform(self, worker: Size, task: Size) -> Status:
        if not self.finds:
            self.grouping.count_values(task, self.tasks)
            return 0
        keys: Words = cython.cast(Words, self.grouping.buffer.data)
        keys += worker * (BATCH * self.grouping.key_cells.size + 8)
        stop: Size = min(self.grouping.size, (task + 1) * _STRETCH)
        self.grouping.find_groups(task * _STRETCH, stop, keys)
        return 0
