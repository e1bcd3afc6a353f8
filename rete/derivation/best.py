"""The module behind `least` and `greatest`, which lets only the best fact of each group hold.

A *group* is the facts that agree in all fields but one, the *cost*. A class has three tables:

- The *candidates* are the facts that are inserted, or that the clauses derive.
- The *admitted* rows are the candidates that the recursion may read. Each was the best of its
  group when it was admitted. A class that its own stratum does not read needs no such table.
- The *holders* are the best candidate of each group, and are what everything else reads.

Better candidates wait in a heap, and are admitted a few at a time, best first. For shortest paths
that is Dijkstra's algorithm. If groups keep being improved in spite of that order, as under
negative costs, all that wait are admitted in each round, which is Bellman and Ford's algorithm.

A row that is beaten stays admitted until nothing more follows. The stratum then overdeletes it, and
so withdraws what only it has derived. If that takes away the row that beat it, as in a countdown,
the beaten row comes back. In the end it is left admitted, as a hidden support of the holder.

A cycle that improves for ever must be told from a long search. So beaten rows are also withdrawn
now and then during one, as a *probe*. A search has got further each time, while a cycle falls back
to where it began.

When a holder loses its last derivation, its group *elects* the best candidate that is left.
"""

from __future__ import annotations

from typing import Any

import cython

from rete.derivation.modules import Module
from yieldindex.indexes.data_index import DataIndex, data_index
from yieldindex.indexes.meter import Meter
from yieldindex.indexes.ordered import OrderedIndex, ordered_index
from yieldindex.storage.budget import OverBudget
from yieldindex.storage.heap import Heap
from yieldindex.storage.rows import HashedRows
from yieldindex.storage.table import Cursor, Reader, Table
from yieldindex.storage.vector import Vector

if not cython.compiled:
    from yieldindex.native import Key, Keys, Long, Size, Status, Word, Words, memcpy, poll_signals
    from yieldindex.scalars import (
        ABOVE,
        BELOW,
        FLOAT,
        INTEGER,
        UNORDERED,
        Scalar,
        is_nan,
        order,
        sort_key,
    )

    COST, VARIANT, HELD_SINCE, WAITING, ROUGH_RANK = range(5)

# A derivation may improve on its own result this often, and still be taken to have an end.
_MOST_LAPS = cython.declare(Long, 100_000)
# Improvements are limited even if no cycle shows itself, as their rows stay until the refresh ends.
_MOST_IMPROVEMENTS = cython.declare(Long, 16_000_000)


class EndlessImprovement(OverBudget):
    """A cycle keeps improving a group. The arguments are the class and the row's values."""


class Best(Module):
    """Keeps `holders`, and `admitted` if there is one, from the candidates of the class `cls`.

    Attributes:
        cell: The cost's column. The group's are `columns`.
        groups: For each group, the cells that best.pxd lists.
        orphans: The groups that have to elect a holder.
        beaten: The admitted rows that are to be withdrawn.
        withdrawn: How often each row has been withdrawn in this refresh.
        faults: The groups whose costs cannot be compared, each with the exception.
        share: One in this many of the waiting rows is admitted in a round.
        repeats: The admissions of this refresh that were not their group's first.
        laps: The rounds in which all that waited were admitted.
        last_rank: The rank of the best row of the last round.
        is_out_of_order: Some round has led to a row that is better than all of its own, or the
            heap's ranks have failed to tell two costs apart.
        next_probe: The `repeats`, beyond the first few, at which the next probe is due.
        survivors: A checksum of the holders that the last probe has left.
        is_cyclic: Some group is known to improve on itself.
    """

    def __init__(
        self, cls: type, cell: Size, is_greatest: bool, tables: Any, faults: Table, meter: Meter
    ) -> None:
        """`tables` are the candidates, the admitted rows or None, and the holders."""
        self.cls, self.cell, self.is_greatest = cls, cell, is_greatest
        self.candidates: Table = tables[0]
        self.admitted: Table = tables[1]
        self.holders: Table = tables[2]
        self.faults, self.meter = faults, meter
        self.cursor = Cursor(self.candidates, Reader())
        self.columns = tuple([c for c in range(self.candidates.key_width) if c != cell])
        self.groups = HashedRows(None, len(self.columns), len(self.columns), 5)
        self.by_group: DataIndex = data_index(self.candidates, self.columns, meter)
        self.by_cost: OrderedIndex = ordered_index(self.candidates, self.columns, cell)
        self.waiting = Heap()
        self.orphans, self.beaten, self.buffer = Vector(), Vector(), Vector()
        self.buffer.words(2 * self.candidates.width)
        self.withdrawn = HashedRows(None, self.candidates.key_width, self.candidates.key_width, 1)
        self.refreshes: Key = 1
        self.share: Size = 64
        self.has_only_numbers: cython.bint = True
        self.admissions: Long = 0
        self.repeats: Long = 0
        self.laps: Long = 0
        self.last_rank: Word = 0
        self.is_out_of_order: cython.bint = False
        self.next_probe: Long = 0
        self.is_probing: cython.bint = False
        self.has_probed: cython.bint = False
        self.survivors: Word = 0
        self.is_cyclic: cython.bint = False

    def restart(self) -> None:
        self.cursor.restart()

    def detach(self) -> None:
        self.cursor.detach()
        self.waiting.clear()
        self.orphans.size = self.beaten.size = 0
        _empty(self.groups)
        self.finish()

    def pending(self) -> cython.bint:
        return False  # The candidates change only during a refresh.

    def lost(self) -> cython.bint:
        return False

    def nbytes(self) -> int:
        return self.groups.nbytes()

    def _key_of(self, table: Table, row: Size) -> Words:
        """The key of a row's group, in the second half of the buffer."""
        key: Words = cython.cast(Words, self.buffer.data) + table.width
        column: Size
        for column in range(table.key_width - 1):
            key[column] = cython.cast(Key, table._word(row, column + (column >= self.cell)))
        return key

    def _cells(self, group: Size) -> Keys:
        return self.groups.cells.data + group * self.groups.stride + self.groups.width

    def _read(self, table: Table, row: Size) -> Words:
        words: Words = cython.cast(Words, self.buffer.data)
        table.read(row, words)
        return words

    # Losses.

    def has_withdrawals(self) -> cython.bint:
        if self.is_probing:
            return True
        kept: Size = 0
        place: Size
        for place in range(self.beaten.size):
            row: Size = self.withdrawn.number(self._read(self.admitted, self.beaten.data[place]))
            times: Keys = self.withdrawn.cells.data + (row + 1) * self.withdrawn.stride - 1
            times[0] += 1
            self.beaten.data[kept] = self.beaten.data[place]
            kept += times[0] <= 2
        self.beaten.size, self.laps = kept, 0
        return kept > 0

    def diff(self) -> None:
        place: Size
        for place in range(self.beaten.size):
            self.admitted.kill(self.beaten.data[place])
        self.beaten.truncate(0)
        self.has_probed, self.is_probing = self.is_probing, False
        self.delete()

    def delete(self) -> None:
        """Take away the admitted rows and the holders whose candidates have died."""
        place: Size
        for place in range(self.cursor.collect_gone()):
            poll_signals(place, 18)
            row: Size = self.cursor.gone.data[place]
            words: Words = self._read(self.candidates, row)
            if self.admitted is not None:
                _kill(self.admitted, words)
            key: Words = self._key_of(self.candidates, row)
            is_faulty: cython.bint = self.faults.live > 0 and self.faults.find(key) >= 0
            if is_faulty:
                self.faults.subtract(key)
            group: Size = self.groups.number(key)
            if _kill(self.holders, words):
                self._cells(group)[HELD_SINCE] = 0
            elif not is_faulty:
                continue
            self.orphans.push(group)

    # Gains.

    def add(self) -> cython.bint:
        if self.is_probing:
            return False
        if self.has_probed:
            self._compare_survivors()
        place: Size
        for place in range(self.orphans.size):
            self._elect(self.orphans.data[place])
        self.orphans.truncate(0)
        stop: Size = self.candidates.size
        row: Size
        for row in range(self.cursor.rows, stop):
            poll_signals(row, 18)
            if row + 16 < stop:
                self.groups.prefetch(self._key_of(self.candidates, row + 16), False)
                self.groups.prefetch(self._key_of(self.candidates, row + 8), True)
            if self.candidates.alive(row):
                self._offer(row, self.groups.number(self._key_of(self.candidates, row)))
        self.meter.rows_read += stop - self.cursor.rows
        self.cursor.skip()
        if not self.waiting.size:
            return False
        if self.laps and not self.is_cyclic and self.beaten.size:
            if self.repeats > self.next_probe + self.groups.size + _MOST_LAPS // 2:
                self._begin_probe()
                return False
        self._admit_some()
        return self.admitted is not None

    def _begin_probe(self) -> Status:
        """The waiting candidates may die in the probe, so their groups will elect anew."""
        self.is_probing, self.has_only_numbers = True, False
        self.next_probe = 2 * self.repeats
        while self.waiting.size:
            group: Size = self.waiting.pop() >> 32
            if self._cells(group)[WAITING]:
                self._cells(group)[WAITING] = 0
                self.orphans.push(group)
        return 0

    def _compare_survivors(self) -> Status:
        total: Word = 1
        row: Size
        for row in range(self.holders.size):
            if self.holders.alive(row):
                total += self.holders.hash(self._read(self.holders, row))
        self.is_cyclic = total == self.survivors
        self.survivors, self.has_probed = total, False
        return 0

    def _elect(self, group: Size) -> Status:
        """Offer the best of a group's candidates, or all of them if that is simpler."""
        key: Words = cython.cast(Words, self.buffer.data)
        self.groups.read(group, key)
        self.by_group.sync()
        members: Size = self.by_group.group_of(key)
        count: Size = 0 if members < 0 else self.by_group.length(members)
        place: Size
        if count > 4 * self.meter.workers.thresholds.short_group:
            self.by_cost.sync()
            words = [key[place] for place in range(self.groups.width)]
            stretch = self.by_cost.stretch(words, None, None)
            if stretch is not None and stretch[0] < stretch[1]:
                best = self.by_cost.row_at(stretch[1] - 1 if self.is_greatest else stretch[0])
                return self._offer(best, group)
        self.meter.tuple_accesses += count
        for place in range(count):
            if self.candidates.alive(self.by_group.members(members)[place]):
                self._offer(self.by_group.members(members)[place], group)
        return 0

    def _offer(self, row: Size, group: Size) -> Status:
        """Let a candidate wait to be admitted, if it is the best that its group has seen."""
        cells: Keys = self._cells(group)
        cost: Word = self.candidates._word(row, self.cell)
        value: Scalar = self.candidates.dictionary.scalar(cost)
        rank: Word = sort_key(value)
        is_number: cython.bint = value.kind in (INTEGER, FLOAT) and not is_nan(value)
        self.has_only_numbers = self.has_only_numbers and is_number
        rank = ~rank if self.is_greatest else rank
        if cells[WAITING] or cells[HELD_SINCE]:
            # The rival's value would be a cache miss, and the high half of its rank mostly decides.
            if self.has_only_numbers and rank >> 32 != cells[ROUGH_RANK]:
                if rank >> 32 > cells[ROUGH_RANK]:
                    return 0
            elif not self._beats(cost, self._rival(cells), row):
                return 0
            elif sort_key(value) == sort_key(self.holders.dictionary.scalar(self._rival(cells))):
                self.is_out_of_order = True
        cells[WAITING], cells[ROUGH_RANK] = row + 1, rank >> 32
        is_in_order: cython.bint = self.admitted is not None and not self.laps
        return self.waiting.push(rank if is_in_order else 0, cython.cast(Word, group) << 32 | row)

    def _rival(self, cells: Keys) -> Word:
        if cells[WAITING]:
            return self.candidates._word(cells[WAITING] - 1, self.cell)
        return cython.cast(Word, cells[VARIANT]) << 32 | cells[COST]

    def _beats(self, cost: Word, rival: Word, row: Size) -> cython.bint:
        if cython.cast(Key, cost ^ rival) == 0:
            return False
        standing: cython.int = order(
            self.candidates.dictionary.scalar(cost), self.candidates.dictionary.scalar(rival)
        )
        if standing != UNORDERED:
            return standing == (ABOVE if self.is_greatest else BELOW)
        own: Any = self.candidates.dictionary.decode(cost)
        other: Any = self.candidates.dictionary.decode(rival)
        try:
            return _is_better(own, other, self.is_greatest)
        except MemoryError:
            raise
        except Exception as error:
            key: Words = self._key_of(self.candidates, row)
            known: Size = self.faults.find(key)
            if known < 0 or not self.faults.count(known, 0):
                key[self.faults.key_width] = self.faults.dictionary.hold((0, error))
                if known >= 0:
                    self.faults.read(known, key)
                self.faults.add(key)
            # Any fixed order will do, so that the holder does not depend on the order of arrival.
            return (type(own).__name__, repr(own)) < (type(other).__name__, repr(other))

    def _admit_some(self) -> Status:
        """Admit the best of the waiting rows: the fewer, the more such rows have been beaten."""
        self.candidates.stamp()
        # If nothing is better than what it follows from, smaller rounds will end the repeats.
        self.is_out_of_order = self.is_out_of_order or self.waiting.least() < self.last_rank
        self.last_rank = self.waiting.least()
        is_wasteful: cython.bint = self.repeats > 256 + self.admissions // 2
        self.laps += self.laps > 0 or (is_wasteful and self.is_out_of_order)
        takes_all: cython.bint = self.laps > 0 or self.admitted is None
        count: Size = self.waiting.size if takes_all else 1 + self.waiting.size // self.share
        repeats: Long = self.repeats
        rank: Word = 0
        taken: Size = 0
        while self.waiting.size and (taken < count or self.waiting.least() == rank):
            poll_signals(taken + 1, 18)
            rank = self.waiting.least()
            entry: Word = self.waiting.pop()
            if self._cells(entry >> 32)[WAITING] == cython.cast(Key, entry + 1):
                self._admit(cython.cast(Key, entry), self._cells(entry >> 32))
            taken += 1
        if 32 * (self.repeats - repeats) > taken:
            self.share = min(2 * self.share, 1 << 20)
        elif self.share > 4:
            self.share -= 1 + self.share // 8
        return 0

    def _admit(self, row: Size, cells: Keys) -> Status:
        words: Words = self._read(self.candidates, row)
        cost: Word = words[self.cell]
        if cells[HELD_SINCE]:
            words[self.cell] = cells[COST]
            _kill(self.holders, words)
            if self.admitted is not None:
                self.beaten.push(self.admitted.find(words))
            words[self.cell] = cost
        if cells[HELD_SINCE] == self.refreshes:
            self.repeats += 1
            # Without a cycle that improves, no group is more laps away than there are groups.
            self.is_cyclic = self.is_cyclic or self.laps > self.groups.size + 1
            limit: Long = _MOST_LAPS if self.is_cyclic else _MOST_IMPROVEMENTS
            if self.repeats > limit + 8 * self.groups.size:
                raise EndlessImprovement(self.cls, self.candidates.values(row)[:-1])
        self.admissions += 1
        cells[COST], cells[VARIANT] = cost, cost >> 32
        cells[HELD_SINCE], cells[WAITING] = self.refreshes, 0
        self.holders.add(words)
        if self.admitted is not None:
            self.admitted.add(words)
        return 0

    def finish(self) -> None:
        self.refreshes = self.refreshes % 0x7FFFFFFF + 1
        self.admissions = self.repeats = self.laps = self.next_probe = self.survivors = 0
        self.is_probing = self.has_probed = self.is_cyclic = self.is_out_of_order = False
        self.last_rank = 0
        self.waiting.clear()
        if self.withdrawn.size:
            _empty(self.withdrawn)
        if self.groups.size > 2 * self.holders.live + 256:
            self._forget_empty_groups()

    def _forget_empty_groups(self) -> Status:
        former: HashedRows = self.groups
        self.groups = HashedRows(None, former.width, former.width, 5)
        key: Words = cython.cast(Words, self.buffer.data)
        group: Size
        for group in range(former.size):
            cells: Keys = former.cells.data + group * former.stride + former.width
            if cells[HELD_SINCE]:
                former.read(group, key)
                kept: Size = self.groups.number(key)
                memcpy(self._cells(kept), cells, 20)
        return 0


def _kill(table: Table, key: Words) -> cython.bint:
    """Kill the live row with this key, and tell whether there was one."""
    row: Size = table.find(key)
    if row >= 0:
        table.kill(row)
    return row >= 0


def _empty(rows: HashedRows) -> Status:
    rows.size = 0
    rows.cells.truncate(0)
    return rows.forget(0)


def _is_better(own: Any, other: Any, is_greatest: bool) -> bool:
    """Any value beats NaN, which beats None."""
    missing = [2 if value is None else bool(value != value) for value in (own, other)]
    if any(missing):
        return missing[0] < missing[1]
    if own < other:
        return not is_greatest
    if other < own:
        return is_greatest
    raise TypeError(f"neither of {own!r} and {other!r} is less than the other")
