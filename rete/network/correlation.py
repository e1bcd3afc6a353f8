"""The two sides of a range aggregate, and the tests that say which rows count for which seed.

In `agg.sum(V.u, Event.of(V.k, V.u), V.u <= V.t)`, the *seeds* are the outer values (k, t) and the
*rows* are the events. The sides are joined on k, and *correlated* by `u <= t`. Either side can be
searched from a row of the other: for the rows that count for a seed, and for the seeds that a
changed row affects.

A search gives a *core*, which is a stretch of an ordered index that is sure to pass the tests, and
*doubtful* rows, which have to be tested one by one. There is a core only if every test is a range
on one column of the side.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import cython

from rete.language.items import columns_in
from rete.network.bounds import compile_bounds, is_range
from rete.network.compiler import compile_operator
from yieldindex.indexes.data_index import DataIndex, data_index
from yieldindex.indexes.meter import Meter
from yieldindex.indexes.range_search import RangeSearch
from yieldindex.joins.step_order import second_bound, tightest_bounds
from yieldindex.joins.steps import Operator
from yieldindex.storage.table import Table
from yieldindex.storage.vector import Vector

if not cython.compiled:
    from yieldindex.native import (
        FAIL,
        PASS,
        UNSURE,
        Key,
        Keys,
        Long,
        Longs,
        Size,
        Status,
        Words,
    )


def ranged_column(limits: Any, own: Any) -> int | None:
    """The one column among `own` that all the tests are ranges on, if there is one."""
    columns = {column for test in limits for column in columns_in(test) if column in own}
    if len(columns) != 1 or not all([is_range(test, min(columns)) for test in limits]):
        return None
    return int(min(columns))


class Side:
    """One table, whose rows belong in the registers from `base` on, and its current search.

    Attributes:
        cells: Those that join it with the other side. `key` has their values for a search.
        start, stop: The positions of the core.
        doubtful: Doubtful rows that `next_doubtful` is yet to give, last first.
        number, position: How far it has come through the stretches of a search without cores.
        members, left: What is left of a group that it is giving whole.
    """

    def __init__(
        self, table: Table, base: Size, cells: Sequence[int], spec: Any, meter: Meter, kept: object
    ) -> None:
        """`kept` names the summary that the ordered index is to keep, if any."""
        self.table, self.base, self.meter = table, base, meter
        self.cells, self.key, self.doubtful = Vector(cells), Vector(), Vector()
        self.key.words(len(cells) + 1)
        self.index: DataIndex = data_index(table, cells, meter)
        own = range(base, base + table.width)
        dictionary: Any = table.dictionary
        bounds = [bound for test in spec.limits for bound in compile_bounds(test, dictionary)]
        known = {register for bound in bounds for register in bound.reads}.difference(own)
        self.search: RangeSearch = None  # type: ignore[assignment]
        self.has_cores: cython.bint = False
        if first := tightest_bounds(bounds, own, known):
            self.has_cores = ranged_column(spec.limits, own) is not None
            # A negated test passes on a missing value, so those must not be skipped.
            is_single: cython.bint = self.has_cores or spec.is_negated
            second = None if is_single else second_bound(bounds, own, known, first)
            variety = (kept, spec.is_negated) if kept or spec.is_negated else None
            self.search = RangeSearch(table, cells, base, first, second, variety)
            self.search.index.keeps_missing = spec.is_negated
        self.is_sorted: cython.bint = False
        self.start: Size = 0
        self.stop: Size = 0
        self.number: Size = 0
        self.position: Long = 0
        self.members: Keys
        self.left: Size = 0

    def sync(self) -> Status:
        """Catch up with the table. The rows are sorted only if a long group is searched."""
        self.is_sorted = False
        return self.index.sync()

    def sort(self) -> Status:
        if not self.is_sorted:
            self.search.sync()
            self.is_sorted = True
        return 0

    def key_from(self, other: Side, registers: Words) -> Words:
        """Set the key to that of the other side's row in the registers."""
        key: Words = cython.cast(Words, self.key.data)
        place: Size
        for place in range(min(self.cells.size, other.cells.size)):
            key[place] = cython.cast(Key, registers[other.base + other.cells.data[place]])
        return key

    def scan(self) -> Size:
        """Take all of the key's group as doubtful, and return its length."""
        self.meter.index_accesses += 1
        group: Size = self.index.group_of(cython.cast(Words, self.key.data))
        self.start = self.stop = self.left = self.doubtful.size = 0
        self.number = -1
        if group >= 0:
            self.members, self.left = self.index.members(group), self.index.length(group)
        return self.left

    def find(self, registers: Words) -> Status:
        """Search the key's group for the partners of the other side's row in the registers."""
        if self.scan() <= self.index.thresholds.short_group or self.search is None:
            return 0
        self.sort()
        self.search.search(cython.cast(Words, self.key.data), registers)
        if self.search.is_unlimited:
            return 0
        self.left = 0
        row: Size
        for row in self.search.apart:
            self.doubtful.push(row)
        if not self.has_cores:
            self.number, self.position = 0, 0
            return 0
        number: Size
        for number in range(self.search.count):
            stretch: Longs = self.search.stretch(number)
            self._doubt(stretch[0], stretch[1])
            self._doubt(stretch[2], stretch[3])
            if stretch[1] < stretch[2]:  # Only the chain of the limits' own family has a core.
                self.start, self.stop = stretch[1], stretch[2]
        return 0

    def _doubt(self, start: Long, stop: Long) -> Status:
        position: Size
        for position in range(start, stop):
            self.doubtful.push(cython.cast(Key, self.search.index.entry_at(position)))
        return 0

    def next_doubtful(self) -> Size:
        """The next doubtful row of the search, or -1."""
        self.meter.tuple_accesses += 1
        if self.meter.tuple_accesses > self.meter.next_check:
            self.meter.check()
        while self.left:
            self.left -= 1
            self.members += 1
            if self.table.alive((self.members - 1)[0]):
                return (self.members - 1)[0]
        count = cython.declare(Long)
        place: Size
        while not self.doubtful.size and 0 <= self.number < self.search.count:
            stretch: Longs = self.search.stretch(self.number)
            self.position = max(self.position, stretch[0])
            entries: Words = self.search.run_at(
                cython.cast(Longs, cython.address(self.position)),
                stretch[3],
                cython.cast(Longs, cython.address(count)),
            )
            for place in range(count):
                self.doubtful.push(cython.cast(Key, entries[2 * place + 1]))
            if not count:
                self.number, self.position = self.number + 1, 0
        if not self.doubtful.size:
            return -1
        self.doubtful.size -= 1
        return self.doubtful.data[self.doubtful.size]


class Correlation:
    """The sides of a `RangeSpec`, over registers that hold a seed and then a row.

    Attributes:
        negated: The number of the check whose verdict is reversed, or -1.
        sound_cell: Where a row says if its own tests are free of errors, or -1. It ends the key.
        fault: After a verdict of UNSURE, the number of the check that raised, and its exception.
    """

    if not cython.compiled:  # correlation.pxd has this, so that other modules can inline it.
        load: Callable[[Side, Size], None]

    def __init__(self, spec: Any, seeds: Table, rows: Table, meter: Meter) -> None:
        self.sound_cell: Size = spec.sound_cell
        cells = [*spec.row_cells, *[spec.sound_cell] * (spec.sound_cell >= 0)]
        kept = None if spec.value_cell < 0 else (spec.kind, spec.value_cell)
        self.seeds = Side(seeds, 0, spec.seed_cells, spec, meter, None)
        self.rows = Side(rows, seeds.width, cells, spec, meter, kept)
        self.buffer = Vector()
        self.registers: Words = self.buffer.words(seeds.width + rows.width + 1)
        self.checks = [compile_operator(check, rows.dictionary, True) for check in spec.checks]  # type: ignore[arg-type]
        self.negated: Size = len(self.checks) - 1 if spec.is_negated else -1
        self.fault: Any = None

    def verdict(self) -> cython.int:
        """FAIL if a test is false for the pair in the registers, UNSURE if one raises, or PASS."""
        verdict: cython.int = PASS
        number: Size
        for number in range(len(self.checks)):
            check: Operator = self.checks[number]
            own: cython.int = check.quick(self.registers)
            if own == UNSURE:
                try:
                    own = PASS if check.apply(self.registers) else FAIL
                except MemoryError:
                    raise
                except Exception as error:
                    if verdict == PASS:
                        verdict, self.fault = UNSURE, (number, error)
                    continue
            if (own == FAIL) != (number == self.negated):
                return FAIL
        return verdict
