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

A *dense* closure has many rows for each edge. Its changes go to a `ClosureUpdate` instead, which
works on the graph and leaves the counters behind. If that keeps visiting far more of the graph than
changes, the closure is built again, and left to the joins for good.
"""

from __future__ import annotations

from typing import NamedTuple

import cython

from rete.derivation.modules import Seminaive
from rete.network.nodes import Memory
from yieldindex.indexes.meter import Meter
from yieldindex.joins.closure import ClosureKernel
from yieldindex.joins.closure_update import ClosureUpdate
from yieldindex.joins.graph import Graph
from yieldindex.joins.join import Join
from yieldindex.joins.steps import Input
from yieldindex.storage.table import Cursor, Table

if not cython.compiled:
    from yieldindex.native import Long, Size, Status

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
        is_dense: The joins are idle, and only lend their cursors. `update` is made when needed.
        pruner: Set if so many edges have been lost that one pass over the table is quicker.
        debt: The work that `update` has done beyond what its changes account for.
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
        self.base_cursor: Cursor = copy.inputs[0].cursor
        self.is_fresh: cython.bint = True
        self.is_dense: cython.bint = False
        self.may_be_dense: cython.bint = not self.base_counter
        self.update: ClosureUpdate | None = None
        self.pruner: ClosureKernel | None = None
        self.debt: Long = 0

    def restart(self) -> None:
        Seminaive.restart(self)
        self.is_fresh = True

    def detach(self) -> None:
        Seminaive.detach(self)
        self.is_dense, self.update, self.pruner = False, None, None

    def build_effort(self) -> Long:
        # The bulk build handles a derivation, and even a row, far more quickly than a join does.
        extend: Join = self.joins[1]
        return extend.matches // 128 + self.table.live // 8 + 2 * self.steps.live

    def is_cheaper_afresh(self) -> cython.bint:
        if self.is_dense:
            return self.has_given_up
        # The bulk build also wins if many steps are new: more than about one in 256.
        new: Size = self.steps.size - self.step_cursor.rows
        if self.table.live >= _SMALL and 256 * new > self.steps.live + 8000:
            return True
        return Seminaive.is_cheaper_afresh(self)

    def diff(self) -> None:
        if not self.is_dense:
            Seminaive.diff(self)
            return
        cursor: Cursor
        changes: Size = 0
        for cursor in (self.step_cursor, self.base_cursor):
            changes += cursor.collect_gone() + cursor.table.size - cursor.rows
        edges: Size = self.steps.live + self.base.live
        self.may_be_dense = self.debt <= 4 * self.table.live
        has_variants: cython.bint = (self.steps.bits | self.base.bits) >> 32 != 0
        if has_variants or not self.may_be_dense or changes > 64 + edges // 16:
            self.has_given_up = True
            return
        lost: Size = self.step_cursor.gone.size + self.base_cursor.gone.size
        allowance: Long = 8 * self.build_effort() + 4096
        if changes == lost > self.meter.workers.thresholds.many_edges + edges // 512:
            kernel: ClosureKernel = self._new_kernel()
            if kernel.can_prune(
                self.steps, self.source, self.closure.destination, self.base, allowance
            ):
                self.pruner, self.update = kernel, None
                return
        if self.update is None or self.update.graph.edges.size > 2 * edges + 1024:
            self.update = ClosureUpdate(self.table, self.near)
            self._count_edges(self.update.graph, True)
            self.update.graph.settle()
        self._count_edges(self.update.graph, False)
        self.has_given_up = not self.update.prepare(allowance)

    def _new_kernel(self) -> ClosureKernel:
        return ClosureKernel(self.table, self.near, self.base_counter, self.meter.workers)

    def _count_edges(self, graph: Graph, is_before: cython.bint) -> Status:
        """Count the rows that there were before the change into the graph, or else the change."""
        place: Size
        row: Size
        is_base: cython.bint
        for is_base in (False, True):
            cursor: Cursor = self.base_cursor if is_base else self.step_cursor
            table: Table = cursor.table
            source: Size = self.near if is_base else self.source
            target: Size = 1 - self.near if is_base else self.closure.destination
            start: Size = 0 if is_before else cursor.rows
            stop: Size = cursor.rows if is_before else table.size
            self.meter.rows_read += cursor.gone.size + stop - start
            for place in range(start - cursor.gone.size, stop):
                row = place if place >= start else cursor.gone.data[start - 1 - place]
                if place < start or table.alive(row):
                    step: cython.int = 1 if is_before or place >= start else -1
                    graph.count(table._word(row, source), table._word(row, target), is_base, step)
        return 0

    def delete(self) -> None:
        if not self.is_dense:
            Seminaive.delete(self)

    def prove(self) -> None:
        if not self.is_dense:
            Seminaive.prove(self)

    def rederive(self) -> None:
        if not self.is_dense:
            Seminaive.rederive(self)

    def _apply_update(self) -> Status:
        update: ClosureUpdate = self.update  # type: ignore[assignment]
        goals: Size = update.goals.found.size
        update.apply()
        self.meter.rows_read += update.graph.work + update.changes
        self.debt = max(0, self.debt + update.graph.work - 256 * (update.changes + goals + 16))
        update.graph.work = update.changes = 0
        return 0

    def _skip_joins(self) -> Status:
        join: Join
        for join in self.joins:
            join.skip()
        return 0

    def add(self) -> cython.bint:
        if self.is_dense:
            if self.pruner is not None:
                self.pruner.prune()
                self.pruner = None
                self.meter.rows_read += self.steps.live + self.table.size
            elif self.update is not None and self.update.graph.changed.size:
                self._apply_update()
            self._skip_joins()
            return False
        if not self.is_fresh:
            return Seminaive.add(self)
        self.is_fresh = False
        # The kernel numbers values by their keys, so it could not keep 1 apart from 1.0. If any
        # word has a variant in its high bits, the joins build the closure in the next rounds
        # instead.
        if not (self.steps.bits | self.base.bits | self.table.bits) >> 32:
            if self.base_counter:
                self.base.stamp()
            kernel: ClosureKernel = self._new_kernel()
            kernel.run(self.steps, self.source, self.closure.destination, self.base)
            self.meter.rows_read += self.steps.live + self.table.live
            self._skip_joins()
            extend: Join = self.joins[1]
            extend.matches = kernel.derivations
            least: Size = self.meter.workers.thresholds.dense_closure * max(
                1, self.steps.live, self.base.live
            )
            self.is_dense = self.may_be_dense and self.table.live >= least
        return True
