"""The kernel of an aggregate: one pass over changed rows, which updates each row's group.

It counts, sums, and keeps the least or greatest value, all on unboxed scalars. A value that it
cannot take is *odd*. Those rows are listed for `AggregateNode`, which gives them to an accumulator
in Python, so one odd value does not slow the others down.

- A **total** is a 256-bit fixed-point number, in which adding a float is exact. So a float can be
  subtracted again without a trace, and the sum is rounded only when it is read. Durations, and
  decimals with one number of places, are summed in the same way.
- The **best** value is enough until it leaves. The group is then *stale*, and the node has it
  scanned again. If that keeps happening to a large group, the node asks an ordered index instead.

Invariant: whether a value is odd for a total never changes until `clear`, so a value always leaves
the total or the accumulator that it joined.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from decimal import Decimal
from fractions import Fraction
from typing import Any

import cython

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
_KEEPS = {"count": COUNT, "sum": TOTAL, "mean": TOTAL, "min": LEAST, "max": GREATEST}


class Grouping:
    """The groups of the rows of `table`, numbered as they are first met.

    Attributes:
        keys: Each group's values in the key's columns.
        changed: The groups that have changed since the node last emptied this list.
        odd: Pairs of a group and a row with an odd value, from the last calls of `take`.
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
        self.clear()

    def clear(self) -> Status:
        self.keys = HashedRows(self.dictionary, self.key_cells.size, self.key_cells.size, 0)
        self.states, self.changed, self.odd = Vector(), Vector(), Vector()
        self.occupied: Size = 0
        self.unit: Scalar = no_scalar()
        return 0

    def enter(self, key: Words, code: Key) -> Size:
        """The number of the group with this key, which is made empty if there is none."""
        self.keys.make_room(1)
        slot: Keys = self.keys.slot(key, code)
        group: Size = self.keys.row_in(slot[0])
        if group >= 0:
            return group
        self.states.pad((self.keys.size + 1) * _STATE_CELLS, 0)
        return self.keys.claim(slot, key, code)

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

    def take(self, listed: Keys, start: Size, stop: Size, step: cython.int) -> Status:
        """Add rows to their groups (step 1), or remove them (step -1).

        The rows are `listed[start:stop]` or, if `listed` is null, the live rows with those numbers.
        They go in batches through stages, each of which prefetches what the next will read.
        """
        rows = cython.declare(Batch)
        groups = cython.declare(Batch)  # At first these are the hash codes of the keys.
        width: Size = self.key_cells.size + 1
        words: Words = self.buffer.words(min(BATCH, stop - start) * width)
        key: Words
        place: Size
        cell: Size
        batches: Size = 0
        while start < stop:
            count: Size = 0
            while start < stop and count < BATCH:
                row: Size = listed[start] if listed else start
                start += 1
                if listed or self.table.alive(row):
                    key = words + count * width
                    for cell in range(width - 1):
                        key[cell] = self._word(row, self.key_cells.data[cell])
                    key[width - 1] = self._word(row, self.value_cell)
                    self.dictionary.prefetch_scalar(key[width - 1])
                    rows[count], groups[count] = row, self.keys.hash(key)
                    prefetch(self.keys.slots.data + (groups[count] >> self.keys.shift))
                    count += 1
            for place in range(count):
                self.keys.likely_row(groups[place])
            for place in range(count):
                groups[place] = self.enter(words + place * width, groups[place])
                prefetch(self.states.data + groups[place] * _STATE_CELLS)
                prefetch(self.states.data + (groups[place] * _STATE_CELLS + _STATE_CELLS - 1))
            for place in range(count):
                key = words + place * width
                state: GroupState = self.state(groups[place])
                if not state.rows:
                    self.occupied += 1
                    # The group's last rows may have had 1 where this one has 1.0.
                    self.keys.set_variants(groups[place], key)
                state.rows += step
                self.occupied -= not state.rows
                self.mark(groups[place])
                if not self._count(state, key[width - 1], step):
                    self.odd.push(groups[place])
                    self.odd.push(rows[place])
            batches += 1
            poll_signals(batches, 12)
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

    def exact_total(self, group: Size) -> object:
        """A group's total: a Decimal, a Fraction if it has floats, or else an int of its units."""
        state: GroupState = self.state(group)
        point: Any = POINT  # These two are Python's integers, which are as wide as they need to be.
        units: Any = 0
        place: Size
        for place in range(3, -1, -1):
            units = units << 64 | state.total[place]
        units -= units >> 255 << 256  # The top bit is the sign.
        if state.floats:
            return Fraction(units, 1 << point)
        if self.unit.kind == DECIMAL:
            return Decimal(f"{units >> point}E{self.unit.unit}")
        return units >> point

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
        self.states.truncate(keys.size * _STATE_CELLS)
        return renumbered
