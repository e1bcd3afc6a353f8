"""Finds the seeds of a range aggregate whose results the changed rows may have changed.

A row counts for a stretch of seeds, and a sum changes for all of them. Other results change for
far fewer. In `absent(Event.of(V.u), V.u > V.t)`, a new largest u blocks every t, but nearly all
were blocked already by the u before it. That row is a *witness*: it is as good as the changed row,
so we leave out the seeds for which it is sure to count.

A lost row's witnesses must be alive. A new row's must be older than itself, and may just have been
lost. A count that matters only up to k needs k live witnesses, and takes the farthest.
"""

from __future__ import annotations

import cython

from rete.network.correlation import Correlation, Side
from rete.network.summaries import Summary
from yieldindex.indexes.ordered import Limit, OrderedIndex
from yieldindex.storage.rows import HashedRows
from yieldindex.storage.table import Table
from yieldindex.storage.vector import Vector

if not cython.compiled:
    from rete.network.grouping import COUNT, TOTAL
    from yieldindex.native import FAIL, PASS, Key, Long, Size, Status, Word, Words

_NEIGHBOURS = cython.declare(Size, 64)  # How many unsuitable rows a search for witnesses passes.


class AffectedSeeds:
    """`gather` puts the seeds in `listed`.

    Attributes:
        enough: How many witnesses make a row of no account, or 0 if every row matters.
        results: The node's table, if any one row settles a seed's result.
        unequal_cell: If the only test is `!=`, the cell of a row that it reads. Otherwise -1.
        stretches: Those of the seeds' ordered index that are affected.
        lost: A row that has just been lost, by its key.
        start, stop: The stretch of the current row.
    """

    def __init__(
        self,
        pairs: Correlation,
        summary: Summary,
        cap: Size,
        results: Table | None,
        unequal_cell: Size,
    ) -> None:
        self.pairs, self.summary, self.results = pairs, summary, results
        self.seeds: Side = pairs.seeds
        self.rows: Side = pairs.rows
        self.enough: Size = cap if summary.keeps == COUNT else summary.keeps != TOTAL
        self.unequal_cell = unequal_cell
        self.listed, self.is_listed = Vector(), Vector()
        self.stretches: list[tuple[int, int]] = []
        self.lost = HashedRows(None, self.seeds.cells.size, self.seeds.cells.size, 1)
        self.start: Size = 0
        self.stop: Size = 0

    def gather(self, gone: Vector, first_new: Size) -> cython.bint:
        """List the seeds, or return False if it is quicker to take all of them as affected."""
        table: Table = self.rows.table
        changes: Size = gone.size + table.size - first_new
        if 2 * changes > self.seeds.table.live + (0 if self.rows.has_cores else table.live):
            return False
        place: Size
        for place in range(self.listed.size):
            self.is_listed.data[self.listed.data[place]] = False
        self.listed.truncate(0)
        self.is_listed.pad(self.seeds.table.size, 0)
        self.seeds.sync()
        self.stretches = []
        self.lost.size = 0
        self.lost.forget(0)
        for place in range(gone.size if self.enough == 1 and first_new < table.size else 0):
            self.pairs.load(self.rows, gone.data[place])
            number: Size = self.lost.number(self.seeds.key_from(self.rows, self.pairs.registers))
            self.lost.cells.data[(number + 1) * self.lost.stride - 1] = gone.data[place]
        meter = self.seeds.meter
        budget: Long = meter.tuple_accesses + 64 * (changes + self.seeds.table.live)
        for place in range(changes):
            row: Size = gone.data[place] if place < gone.size else first_new + place - gone.size
            if place < gone.size or table.alive(row):
                self._follow(row, first_new)
            if meter.tuple_accesses > budget:
                return False
        done: Size = 0
        start: Size
        stop: Size
        for start, stop in sorted(self.stretches):
            for place in range(max(done, start), stop):
                self._list(cython.cast(Key, self.seeds.search.index.entry_at(place)))
            done = max(done, stop)
        return True

    def _list(self, seed: Size) -> Status:
        if not self.is_listed.data[seed]:
            self.listed.push(seed)
            self.is_listed.data[seed] = True
        return 0

    def _follow(self, row: Size, first_new: Size) -> Status:
        """Note the seeds that one changed row affects."""
        registers: Words = self.pairs.registers
        self.pairs.load(self.rows, row)
        self.seeds.key_from(self.rows, registers)
        if self.pairs.sound_cell >= 0 and not registers[self.rows.base + self.pairs.sound_cell]:
            self.seeds.scan()
        elif self.unequal_cell >= 0 and self._has_enough_values(first_new):
            return 0
        else:
            self.seeds.find(registers)
        is_convex: cython.bint = not self.seeds.doubtful.size
        while (seed := self.seeds.next_doubtful()) >= 0:
            self.pairs.load(self.seeds, seed)
            verdict: cython.int = self.pairs.verdict()
            if verdict == PASS and row >= first_new and self.results is not None:
                verdict = FAIL if self.results.find(registers) >= 0 else PASS
            if verdict != FAIL:
                self._list(seed)
        self.start, self.stop = self.seeds.start, self.seeds.stop
        is_long: cython.bint = self.stop - self.start > self.seeds.index.thresholds.short_group
        if is_long and (self.enough == 1 or (self.enough and is_convex)):
            self._leave_to_witnesses(row)
        if self.start < self.stop:
            self.stretches.append((self.start, self.stop))
        return 0

    def _has_enough_values(self, first_new: Size) -> cython.bint:
        """Do so many values stay in the row's group that enough differ from any one seed?"""
        self.rows.key_from(self.rows, self.pairs.registers)
        self.rows.scan()
        values = set()
        for _ in range(self.enough + _NEIGHBOURS):
            if not 0 <= (row := self.rows.next_doubtful()) < first_new:
                break
            values.add(cython.cast(Key, self.rows.table._word(row, self.unequal_cell)))
            if len(values) > self.enough:
                return True
        return False

    def _leave_to_witnesses(self, row: Size) -> Status:
        """Narrow the stretch by the nearest witness on each side of the row, and a lost one."""
        is_new: cython.bint = self.rows.table.alive(row)
        number: Size = self.lost.locate(cython.cast(Words, self.seeds.key.data)) if is_new else -1
        if number >= 0:
            lost: Size = self.lost.cells.data[(number + 1) * self.lost.stride - 1]
            if self.summary.is_as_good(lost, row):
                self._leave_to(lost)
        if self.rows.search is None:
            return 0
        self.rows.sort()
        index: OrderedIndex = self.rows.search.index
        place: Limit = Limit(index, False, False)
        after: Size = index.rank_of(row, place)
        size: Size = 0 if place.is_empty else index.tree.size()
        side: Size
        for side in range(2):
            position: Size = after if side else after - 1 - is_new
            missing: Size = self.enough
            for _ in range(self.enough + _NEIGHBOURS):
                if not 0 <= position < size or index.entry_at(position) >> 32 != place.chain:
                    break
                self.seeds.meter.rows_read += 1
                other: Size = cython.cast(Key, index.entry_at(position))
                missing -= (other < row or not is_new) and self.summary.is_as_good(other, row)
                if not missing:
                    self._leave_to(other)
                    break
                position += 2 * side - 1
        return 0

    def _leave_to(self, witness: Size) -> Status:
        """Cut from the stretch the seeds for which a row of the same group is sure to count."""
        self.pairs.load(self.rows, witness)
        cell: Size = self.pairs.sound_cell
        flag: Word = 1 if cell < 0 else self.pairs.registers[self.rows.base + cell]
        if flag and self.start < self.stop:
            self.seeds.find(self.pairs.registers)
            if self.seeds.start <= self.start:
                self.start = max(self.start, self.seeds.stop)
            elif self.seeds.stop >= self.stop:
                self.stop = min(self.stop, self.seeds.start)
        return 0
