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
from yieldindex.indexes.meter import Meter
from yieldindex.joins.closure import ClosureKernel
from yieldindex.joins.join import Join
from yieldindex.joins.steps import Input
from yieldindex.storage.table import Cursor, Table

if not cython.compiled:
    from yieldindex.native import Long, Size

# A closure with fewer rows is cheap to update either way.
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
        is_fresh: The table is still to be built, so the next `add` tries the bulk build.
    """

    def __init__(
        self, closure: Closure, table: Table, copy: Join, extend: Join, meter: Meter
    ) -> None:
        Seminaive.__init__(self, [copy, extend], [table])
        self.closure = closure
        self.table = table
        self.steps: Table = closure.steps.table
        self.base: Table = closure.base.table
        self.source: Size = closure.source
        self.near: Size = closure.near
        self.base_counter: Size = copy.sink.counter
        self.meter = meter
        input: Input
        for input in extend.inputs:
            if input.table is self.steps:
                self.step_cursor: Cursor = input.cursor
        self.is_fresh: cython.bint = True

    def restart(self) -> None:
        Seminaive.restart(self)
        self.is_fresh = True

    def build_effort(self) -> Long:
        # The bulk build handles a derivation, and even a row, far more quickly than a join does.
        return Seminaive.build_effort(self) // 64 + self.table.live // 2 + 4 * self.steps.live

    def is_cheaper_afresh(self) -> cython.bint:
        # The bulk build also wins if many steps are new: more than about one in 256.
        new: Size = self.steps.size - self.step_cursor.rows
        if self.table.live >= _SMALL and 256 * new > self.steps.live + 8000:
            return True
        return Seminaive.is_cheaper_afresh(self)

    def add(self) -> cython.bint:
        if not self.is_fresh:
            return Seminaive.add(self)
        self.is_fresh = False
        # The kernel numbers values by their keys, so it could not keep 1 apart from 1.0. If any
        # word has a variant in its high bits, the joins build the closure in the next rounds
        # instead.
        if not (self.steps.bits | self.base.bits | self.table.bits) >> 32:
            if self.base_counter:
                self.base.stamp()
            kernel: ClosureKernel = ClosureKernel(
                self.table, self.near, self.base_counter, self.meter.workers
            )
            kernel.run(self.steps, self.source, self.closure.destination, self.base)
            self.meter.rows_read += self.steps.live + self.table.live
            join: Join
            for join in self.joins:
                join.skip()
            join.matches = kernel.derivations
        return True
