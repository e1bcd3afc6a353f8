"""The module for transitive closures, and for other linear recursions over pairs.

The rule `Path(x, z) :- Path(x, y), Path(y, z)` derives a path once for each node along it. The same
relation follows with far fewer derivations from two rules that add one step at a time:

    copy:    Path(x, goal) :- Base(x, goal).
    extend:  Path(x, goal) :- Steps(x, y), Path(y, goal).

For a transitive relation, `Base` and `Steps` are both the pairs that are inserted or derived by
other clauses. This is the idea of Hu, Motik and Horrocks, "Modular Materialisation of Datalog
Programs", section 5. `stratum_planner` also uses the module for a recursion that is written in this
form.

The first evaluation does not run the joins. `ClosureKernel` builds the closure in bulk from the
strongly connected components of the steps. Invariant: the kernel leaves the counters that the two
joins would have left, so the joins can handle every later change.
"""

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

# A closure with fewer rows is cheap to update either way, so the cost of a change is not estimated.
_SMALL = cython.declare(Size, 10_000)


class Closure(NamedTuple):
    """A closure has the rows of `base`, and (x, goal) for each step from x to a row (y, goal).

    Attributes:
        source: The column of `steps` that has x.
        destination: The column of `steps` that has y.
        near: The column of the closure, and of `base`, that has x. The other column has the goal.
    """

    base: Memory
    steps: Memory
    source: int
    destination: int
    near: int


class Transitive(Seminaive):
    """Keeps a closure's `table`, with a bulk build at first and with two joins afterwards.

    Attributes:
        base_counter: Which of a row's two counters the `copy` join adds to.
        arrivals: An index of the steps by their destination, for walking them backwards.
        affected: The nodes that `_losses_spread_far` has reached.
        is_fresh: The table is still to be built, so the next `add` tries the bulk build.
        is_weighed: The cost of the current change has been estimated already.
    """

    def __init__(
        self, closure: Closure, table: Table, copy: Join, extend: Join, meter: Meter
    ) -> None:
        Seminaive.__init__(self, [copy, extend], [table])
        # Give up on overdeletion sooner than `Seminaive` does, as the bulk build is several times
        # faster than joins.
        self.budget_share = 64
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
        # The bulk build also wins if many steps are new: more than about one in 256.
        if 256 * (self.steps.size - self.step_cursor.rows) > self.steps.live + 8000:
            return True
        return self._losses_spread_far()

    def _losses_spread_far(self) -> cython.bint:
        """Do many nodes lead to a lost row? Walking back costs far less than overdeleting."""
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
        """Add to `affected` the value in `column` of each row that was read and has died since."""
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
        # The kernel numbers values by their keys, so it could not keep 1 apart from 1.0. If any
        # word has a variant in its high bits, the joins build the closure in the next rounds
        # instead.
        if not (self.steps.bits | self.base.bits | self.table.bits) >> 32:
            kernel = ClosureKernel(
                self.table, self.near, self.base_counter, self.arrivals.meter.workers
            )
            kernel.run(self.steps, self.source, self.closure.destination, self.base)
            join: Join
            for join in self.joins:
                join.skip()
        return True
