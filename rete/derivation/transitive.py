"""The module for transitive closure."""

from __future__ import annotations

from typing import NamedTuple

import cython

from rete.derivation.modules import Seminaive
from rete.network.nodes import Memory
from yieldindex.indexes.data_index import DataIndex, data_index
from yieldindex.indexes.meter import Meter
from yieldindex.joins.closure import ClosureKernel
from yieldindex.joins.join import Join
from yieldindex.joins.steps import Input
from yieldindex.storage.rows import HashedRows
from yieldindex.storage.table import Cursor, Table
from yieldindex.storage.vector import Vector

if not cython.compiled:
    from yieldindex.native import Size, Status, Words

_SMALL = cython.declare(Size, 10_000)  # rows of a closure that any way of updating will do for


class Closure(NamedTuple):
    """A relation that has the rows of `base`, and (x, goal) for each step from x to a (y, goal).

    x is its column `near`. A transitive relation is the case in which the steps are the base.
    """

    base: Memory
    steps: Memory
    source: int  # the column of `steps` that has x
    destination: int
    near: int


class Transitive(Seminaive):
    """Joins the closure with single steps only, never with itself.

    It is built in bulk through strongly connected components, with the counters that its two
    joins would have left, and those then keep it up to date.
    """

    def __init__(
        self, closure: Closure, table: Table, copy: Join, extend: Join, meter: Meter
    ) -> None:
        Seminaive.__init__(self, [copy, extend], [table])
        self.budget_share = 64  # building in bulk is several times faster than joining
        self.closure = closure
        self.table = table
        self.steps: Table = closure.steps.table
        self.base: Table = closure.base.table
        self.source: Size = closure.source
        self.near: Size = closure.near
        self.base_counter: Size = copy.sink.counter
        self.arrivals: DataIndex = data_index(self.steps, [closure.destination], meter)
        self.base_cursor: Cursor = copy.inputs[0].cursor
        input: Input
        for input in extend.inputs:
            if input.table is self.steps:
                self.step_cursor: Cursor = input.cursor
        self.affected = HashedRows(None, 1, 1, 0)
        self.is_fresh: cython.bint = True
        self.is_weighed: cython.bint = False

    def restart(self) -> None:
        Seminaive.restart(self)
        self.is_fresh = True

    def finish(self) -> None:
        Seminaive.finish(self)
        self.is_weighed = False

    def is_cheaper_afresh(self) -> cython.bint:
        if self.is_weighed or self.table.live < _SMALL:
            return Seminaive.is_cheaper_afresh(self)
        self.is_weighed = True
        if 256 * (self.steps.size - self.step_cursor.rows) > self.steps.live + 8000:
            return True
        return self._losses_spread_far()

    def _losses_spread_far(self) -> cython.bint:
        """Do many nodes lead to a lost row? Asking costs far less than overdeleting to find out."""
        self.affected.size = 0
        self.affected.forget(0)
        self._note_losses(self.step_cursor, self.source)
        self._note_losses(self.base_cursor, self.near)
        if not self.affected.size:
            return False
        self.arrivals.sync()
        budget: Size = 100 + self.steps.live // 16
        key: Words = self.words.words(1)
        done: Size = 0
        place: Size
        while done < self.affected.size and done <= budget:
            self.affected.read(done, key)
            done += 1
            rows: Vector = self.arrivals.list_rows(key)
            for place in range(rows.size):
                key[0] = self.steps.word(rows.data[place], self.source)
                self.affected.number(key)
            budget -= rows.size
        return done > budget

    def _note_losses(self, cursor: Cursor, column: Size) -> Status:
        key: Words = self.words.words(1)
        place: Size
        for place in range(cursor.deaths, cursor.table.deaths.size):
            if cursor.table.deaths.data[place] < cursor.rows:
                key[0] = cursor.table.word(cursor.table.deaths.data[place], column)
                self.affected.number(key)
        return 0

    def add(self) -> cython.bint:
        if not self.is_fresh:
            return Seminaive.add(self)
        self.is_fresh = False
        # The kernel numbers values by their keys, and so could not keep 1 apart from 1.0.
        if not (self.steps.bits | self.base.bits | self.table.bits) >> 32:
            kernel = ClosureKernel(
                self.table, self.near, self.base_counter, self.arrivals.meter.workers
            )
            kernel.run(self.steps, self.source, self.closure.destination, self.base)
            join: Join
            for join in self.joins:
                join.skip()
        return True
