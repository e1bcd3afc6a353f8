"""Runs the changed rows of one input of a join through a chain of steps.

That input is the kernel's *driver*. A `Join` makes a kernel for each input that changes,
`step_order` chooses the steps, and `steps` implements them. `Kernel.drive` picks one of three paths
by the expected number of results:

- A small batch is pushed through the steps row by row.
- A larger batch is thinned by a `Prefilter`, cut into morsels by a `Partitioning`, and run by a
  `MorselScan`, which prefetches.
- A still larger batch goes to a `ParallelJoin`, provided that the results are *bare*: keys, with
  nothing in their other columns.

The first order of the searches rests on small samples, perhaps of tables that were nearly empty.
Each time that the kernel's work has grown fourfold, it looks for a better order with larger
samples.

Invariant: the choice of path never depends on timing, and the order of the target's new rows does
not depend on the number of threads.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

import cython

from yieldindex.indexes.meter import Meter
from yieldindex.joins.morsel_scan import MorselScan
from yieldindex.joins.parallel_join import ParallelJoin
from yieldindex.joins.preaggregation import DensePreaggregator, HashPreaggregator, Preaggregator
from yieldindex.joins.prefilter import Prefilter
from yieldindex.joins.results import ResultLayout
from yieldindex.joins.spec import JoinSpec
from yieldindex.joins.step_order import StepOrder
from yieldindex.joins.steps import Filter, Input, Probe, Sink, Step, chain
from yieldindex.parallel.bulk_append import finish_hash
from yieldindex.parallel.partitioning import Partitioning
from yieldindex.parallel.workers import WorkerPool
from yieldindex.storage.rows import Rows
from yieldindex.storage.vector import Vector
from yieldindex.thresholds import Thresholds

if not cython.compiled:
    from yieldindex.native import Key, Keys, Long, Size, Status, Word, Words

# The most rows to aim for in a morsel. A morsel may be larger, because a bucket is never split.
_MORSEL = cython.declare(Size, 2048)
# The most counters that a `DensePreaggregator` may have.
_MOST_DENSE = cython.declare(Size, 1 << 22)
# With fewer results than this for each driving row, sorting the rows costs more than it saves.
_FEW_RESULTS = cython.declare(cython.double, 1.5)
_UNSIFTED = cython.declare(
    Size, 4
)  # The batches to take whole after a prefilter has kept most rows.


class Kernel:
    """The steps that join a row of `driver` with the other inputs, and the ways to run them.

    A kernel stores no results, so the join may replace it by one with a better order of searches at
    any time, even in the middle of a fixpoint. A kernel with no driver evaluates the whole join,
    beginning with a search of `first`.
    """

    def __init__(
        self,
        spec: JoinSpec,
        inputs: Sequence[Input],
        driver: Input | None,
        first: Input | None,
        ending: Step,
        sink: Sink,
        constants: Rows,
        meter: Meter,
    ) -> None:
        self.spec, self.inputs = spec, list(inputs)
        if driver is not None:
            self.driver = driver
        self.ending, self.sink, self.constants, self.meter = ending, sink, constants, meter
        self.workers: WorkerPool = meter.workers
        self.thresholds: Thresholds = meter.workers.thresholds
        self.first = first
        self.order: list[Input] = []
        self.steps: Step
        self.scans: list[MorselScan] = []  # Each worker's copy of the steps, for large batches.
        self.layout: Any = None  # The `ResultLayout`, once a large batch has needed it.
        self.sizes: Vector  # The tables' sizes when the order was chosen.
        # The results, and the index and tuple accesses, for each driving row of the last batch.
        self.fanout: cython.double = 16
        self.cost: cython.double = 0
        self.is_measured: cython.bint = False  # That batch was large enough to go by.
        self.work: cython.double = 0  # The accesses of all batches.
        self.next_review: cython.double = self.thresholds.review_work
        self.unsifted: Size = 0  # The batches that are still to go without a prefilter.
        self._choose_order(0, 0)

    def _choose_order(self, first_row: Size, stake: cython.double) -> Status:
        """Choose the order of the searches. `StepOrder.sampled_order` explains the arguments."""
        planner = StepOrder(self.spec, self.inputs, self.meter)
        keys = [self.constants.word(0, column) for column in range(self.constants.width)]
        order = planner.sampled_order(self.driver, self.first, keys, first_row, stake)
        steps = list(planner.steps(self.driver, [self.first, *order] if self.first else order))
        tables = self.spec.tables
        self.sizes = Vector([table.live for table in tables] if len(tables) > 2 else [])
        if self.steps is None or planner.searched != self.order:
            self.steps, self.order, self.scans = chain(steps, self.ending), planner.searched, []
            self.is_measured, self.cost, self.unsifted = False, 0, 0
        return 0

    def is_outgrown(self) -> cython.bint:
        """True if an input has grown or shrunk so much that the order should be chosen again."""
        index: Size
        for index in range(self.sizes.size):
            live: Size = cython.cast(Input, self.inputs[index]).table.live
            then: Size = self.sizes.data[index]
            slack: Size = self.thresholds.reorder_slack
            if live > 3 * then + slack or then > 8 * live + 16 * slack:
                return True
        return False

    def prepare(self) -> Status:
        """Bring the hash tables and indexes that the steps use up to date."""
        if self.sink.table.is_unhashed:
            finish_hash(self.sink.table, self.workers)
        step: Step = self.steps
        while step is not self.ending:
            step.prepare()
            step = step.next
        return 0

    def drive(self, listed: Keys, start: Size, stop: Size, registers: Vector) -> Status:
        """Join the driver's rows, given as in `Join._drive`, and count the results in the sink."""
        self.meter.rows_read += stop - start
        while start < stop:
            stake: cython.double = self.work + self.cost * (stop - start)
            if stake > self.next_review and self.sizes.size:
                self.next_review = 4 * stake
                self._choose_order(0 if listed else start, stake)
                self.prepare()
            # The best way to run a large batch depends on its fanout, so try some of it first.
            is_trial: cython.bint = stop - start > self.thresholds.trial_rows
            end: Size = (
                start + (stop - start) // 128 + 1 if is_trial and not self.is_measured else stop
            )
            self._drive(listed, start, end, registers)
            self.is_measured = end < stop or end - start >= self.thresholds.few_rows
            start = end
        return self.meter.check() if self.meter.tuple_accesses > self.meter.deadline else 0

    def _drive(self, listed: Keys, start: Size, stop: Size, registers: Vector) -> Status:
        results: Size = self.sink.results
        work: Long = self.meter.index_accesses + self.meter.tuple_accesses
        count: Size = stop - start
        if (
            count < self.thresholds.few_rows
            or count * (1 + max(self.fanout, self.cost / 2)) < self.thresholds.bulk_results
        ):
            place: Size
            for place in range(start, stop):
                if listed or self.driver.table.alive(place):
                    self.driver.drive(
                        self.steps,
                        listed[place] if listed else place,
                        cython.cast(Words, registers.data),
                    )
            work = self.meter.index_accesses + self.meter.tuple_accesses - work
        else:
            work = self._drive_many(listed, start, stop, registers)
        self.sink.finish()
        self.work += work
        self.cost = work / cython.cast(cython.double, count)
        self.fanout = (self.sink.results - results) / cython.cast(cython.double, count)
        return 0

    def _drive_many(self, listed: Keys, start: Size, stop: Size, registers: Vector) -> Long:
        """Join a large batch, and return how many accesses it took."""
        scan: MorselScan = self._scan(0)
        batch: Size = stop - start
        prefilter: Prefilter | None = None
        work: Long = 0
        if self.unsifted:
            self.unsifted -= 1
        elif not listed:
            # A match that is retracted by its key must not be checked again.
            steps = scan.steps if self.spec.retracts_by_key else scan.steps + scan.checks
            prefilter = Prefilter(steps, self.driver, registers)
            if prefilter.can_help():
                prefilter.sift(start, stop, self.workers)
                listed, start, stop = prefilter.kept.data, 0, prefilter.kept.size
                scan.meter.index_accesses += prefilter.searches
                scan.meter.tuple_accesses += prefilter.fetches
                self.unsifted = _UNSIFTED if 4 * stop > 3 * batch else 0
        try:
            if start < stop:
                self._join(listed, start, stop, batch / (1.0 * (stop - start)), registers)
        finally:
            for scan in self.scans:
                work += scan.meter.move_to(self.meter)
                scan.end_in(self.ending)  # This frees the preaggregator.
                scan.rows = None  # type: ignore[assignment]
        return work

    def _join(
        self, listed: Keys, start: Size, stop: Size, weight: cython.double, registers: Vector
    ) -> Status:
        """Join rows morsel by morsel. Each of them is left of `weight` rows of the batch."""
        if self.layout is None:
            self.layout = ResultLayout(
                self.spec, self.inputs, self.driver, self.sink.table.key_width
            )
        fanout: cython.double = self.fanout * weight
        # Sorting brings repeated results together, but makes every driving row a cache miss.
        is_selective: cython.bint = self.is_measured and fanout < _FEW_RESULTS
        rows: Partitioning = Partitioning(self.driver.table, self.layout.carried, not is_selective)
        morsel: Size = max(1, min(_MORSEL, (stop - start) // 64))
        rows.partition(listed, start, stop, morsel, self.workers)
        tested = self.layout.tested if self.is_measured and fanout < 2 else None
        expected: cython.double = (stop - start) * max(1.0, fanout, self.cost * weight / 2)
        is_worth_it: cython.bint = expected > self.thresholds.preaggregation
        # On one thread a plain scan adds new rows in the same order as a `ParallelJoin` would.
        is_plain: cython.bint = self.workers.threads == 1 and not (
            rows.is_sorted or self.sink.losing
        )
        if self.layout.is_bare and is_worth_it and not is_plain:
            # Rows that carry their whole key, and find one partner at most, have no repeats.
            is_single: cython.bint = not any([isinstance(s, Probe) for s in self._scan(0).steps])
            counts: cython.bint = not (is_single and rows.is_whole_key) and (
                rows.is_partitioned or not is_selective
            )
            scan_for = partial(self._worker_scan, rows, registers, tested, expected * counts)
            join: ParallelJoin = ParallelJoin(rows, self.sink, self.ending, scan_for)
            return join.run(self.workers)
        scan: MorselScan = self._scan(0)
        scan.end_in(self.ending)
        scan.prepare(rows, registers, tested)
        for morsel in range(rows.bounds.size - 1):
            # Other threads may run meanwhile, unless a step would take the GIL back for each row.
            if scan.meter.needs_python or self.spec.checks:
                scan.run_morsel(morsel)
            else:
                with cython.nogil:
                    scan.run_morsel(morsel)
            self.workers.check()
        return 0

    def _scan(self, worker: Size) -> MorselScan:
        if worker == len(self.scans):
            meter = Meter(self.workers)
            steps = StepOrder(self.spec, self.inputs, meter).steps(self.driver, self.order, False)
            checks: list[Step] = [Filter(check, meter) for check in self.spec.checks]
            self.scans.append(MorselScan(list(steps), checks, meter, self.driver))
        scan: MorselScan = self.scans[worker]
        scan.meter.deadline = self.meter.deadline - self.meter.tuple_accesses
        return scan

    def _worker_scan(
        self, rows: Partitioning, registers: Vector, tested: object, repeats: float, worker: Size
    ) -> MorselScan:
        scan: MorselScan = self._scan(worker)
        scan.end_in(self._new_preaggregator(rows, repeats))
        scan.prepare(rows, registers, tested)
        return scan

    def _new_preaggregator(self, rows: Partitioning, expected: float) -> Preaggregator:
        """The step that counts `expected` results. For 0, it takes each result as it comes."""
        bits: Word = self.constants.bits
        input: Input
        for input in self.inputs:
            bits |= input.table.bits
        has_variants: cython.bint = bits >> 32 != 0
        if not expected:
            return Preaggregator(self.layout.outputs, has_variants)
        # If just one narrow column varies in a bucket, an array can take the place of a hash table.
        if rows.is_exact and not has_variants:
            if free := self.layout.only_free(rows.carried.data[0]):
                input = free[1]
                keys: Size = cython.cast(Size, cython.cast(Key, input.table.bits)) + 1
                if keys <= min(_MOST_DENSE, 16 * expected + 65536):
                    return DensePreaggregator(self.layout.own_outputs, free[0], keys)
        return HashPreaggregator(self.layout.outputs, has_variants)
