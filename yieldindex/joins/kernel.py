"""Runs the changed rows of one input of a join through a chain of steps.

That input is the kernel's *driver*. A `Join` makes a kernel for each input that changes,
`step_order` chooses the steps, and `steps` implements them. `Kernel.drive` picks one of three paths
by the expected number of results:

- A small batch is pushed through the steps row by row.
- A larger batch is cut into morsels by a `Partitioning`, and run by a `MorselScan`, which
  prefetches.
- A still larger batch goes to a `ParallelJoin`, provided that no step needs Python and that the
  results are *bare*: plain keys, with no variants and nothing in their other columns.

Invariant: the choice of path never depends on timing, and the order of the target's new rows does
not depend on the number of threads.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import cython

from yieldindex.indexes.meter import Meter
from yieldindex.joins.morsel_scan import MorselScan
from yieldindex.joins.parallel_join import ParallelJoin
from yieldindex.joins.preaggregation import DensePreaggregator, HashPreaggregator, Preaggregator
from yieldindex.joins.ranges import RangeProbe
from yieldindex.joins.spec import JoinSpec
from yieldindex.joins.step_order import StepOrder
from yieldindex.joins.steps import Filter, Input, Sink, Step
from yieldindex.parallel.bulk_append import finish_hash
from yieldindex.parallel.partitioning import Partitioning
from yieldindex.parallel.workers import WorkerPool
from yieldindex.storage.rows import Rows
from yieldindex.storage.vector import Vector
from yieldindex.thresholds import Thresholds

if not cython.compiled:
    from yieldindex.native import Key, Keys, Size, Status, Word, Words

# The most rows to aim for in a morsel. A morsel may be larger, because a bucket is never split.
_MORSEL = cython.declare(Size, 2048)
# The most counters that a `DensePreaggregator` may have.
_MOST_DENSE = cython.declare(Size, 1 << 22)
_FEW_RESULTS = cython.declare(cython.double, 0.25)  # For each driving row.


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
        steps = StepOrder(spec, inputs, meter)
        keys = [constants.word(0, column) for column in range(constants.width)]
        order = [*([first] if first else []), *steps.sampled_order(driver, first, keys)]
        self.steps: Step = chain(list(steps.steps(driver, order)), ending)
        self.order = steps.searched
        # The tables' sizes when the order was chosen. With two tables there is no choice of order.
        self.sizes = Vector([table.live for table in spec.tables] if len(spec.tables) > 2 else [])
        # Results per driving row in the last batch, or a first guess.
        self.fanout: cython.double = 16
        self.is_measured: cython.bint = False  # That batch was large enough to go by.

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
        return _prepare(self.steps, self.ending)

    def drive(self, listed: Keys, start: Size, stop: Size, registers: Vector) -> Status:
        """Join the driver's rows, given as in `Join._drive`, and count the results in the sink."""
        if stop - start > self.thresholds.trial_rows + 1 and not self.is_measured:
            # The best way to run a large batch depends on its fanout, so try some of it first.
            trial: Size = (stop - start) // 128 + 1
            self._drive(listed, start, start + trial, registers)
            start += trial
            self.prepare()  # A bulk append may have left the target without its hash.
        return self._drive(listed, start, stop, registers)

    def _drive(self, listed: Keys, start: Size, stop: Size, registers: Vector) -> Status:
        before: Size = self.sink.results
        count: Size = stop - start
        if (
            count < self.thresholds.few_rows
            or count * (1 + self.fanout) < self.thresholds.bulk_results
        ):
            place: Size
            for place in range(start, stop):
                if listed or self.driver.table.alive(place):
                    self.driver.drive(
                        self.steps,
                        listed[place] if listed else place,
                        cython.cast(Words, registers.data),
                    )
        else:
            self._drive_many(listed, start, stop, registers)
        self.sink.flush()
        self.fanout = (self.sink.results - before) / cython.cast(cython.double, count)
        self.is_measured = count >= self.thresholds.few_rows
        return 0

    def _drive_many(self, listed: Keys, start: Size, stop: Size, registers: Vector) -> Status:
        """Join a large batch morsel by morsel, through a `ParallelJoin` if that can be used."""
        is_bare: cython.bint = not self._bits() >> 32 and self._has_bare_results()
        is_native: cython.bint = self._is_native()
        # Sorting brings repeated results together, but makes every driving row a cache miss.
        is_selective: cython.bint = self.is_measured and self.fanout < _FEW_RESULTS
        rows: Partitioning = Partitioning(self.driver.table, self._carried(), not is_selective)
        tested = self._tested() if self.is_measured and self.fanout < 2 else None
        morsel: Size = max(1, min(_MORSEL, (stop - start) // 64))
        rows.partition(listed, start, stop, morsel, self.workers)
        expected: cython.double = (stop - start) * max(1.0, self.fanout)
        is_worth_it: cython.bint = expected > (
            self.thresholds.sorted_preaggregation
            if rows.is_sorted
            else self.thresholds.unsorted_preaggregation
        )
        if self.workers.threads == 1 and not (rows.is_sorted or self.sink.losing):
            # Here a plain scan adds new rows in the same order as a `ParallelJoin` would.
            is_worth_it = False
        if is_bare and is_native and is_worth_it:
            new_scan = partial(self._new_scan, rows, registers, expected, tested)
            return ParallelJoin(rows, self.sink, self.meter, new_scan).run()
        scan: MorselScan = MorselScan(self.steps, None, self.driver, rows, registers, tested)
        for morsel in range(rows.bounds.size - 1):
            # These steps write to the engine's own meter, which strata that are built in parallel
            # share. So the GIL is released only if the engine has a single thread.
            if is_native and self.workers.threads == 1:
                with cython.nogil:
                    scan.run_morsel(morsel)
            else:
                scan.run_morsel(morsel)
            self.workers.check()
        return 0

    def _bits(self) -> Word:
        """The bitwise OR of all words in the constants, the inputs and the target."""
        bits: Word = self.constants.bits | self.sink.table.bits
        input: Input
        for input in self.inputs:
            bits |= input.table.bits
        return bits

    def _is_native(self) -> cython.bint:
        """True if no step will need the GIL, given the values that the tables hold at present."""
        is_integral: cython.bint = not self._bits() & 1 and not self._bits() >> 32
        step: Step = self.steps
        while step is not self.ending:
            if isinstance(step, RangeProbe) and cython.cast(RangeProbe, step).is_ordered:
                return False
            step = step.next
        tests = [*self.spec.filters, *self.spec.checks]
        return all([test.native or (is_integral and test.is_integral) for test in tests])

    def _tested(self) -> list[int]:
        """The registers whose values, and not just keys, some test reads."""
        tests = [*self.spec.filters, *self.spec.checks]
        return sorted({register for test in tests if not test.native for register in test.reads})

    def _constant_place(self, register: int) -> int:
        """The register's place among the constants: negative for a column, too high if computed."""
        return register - sum([input.table.width for input in self.inputs])

    def _has_bare_results(self) -> bool:
        """True if a result is only its key, because every other output is the constant zero."""
        places = [self._constant_place(r) for r in self.spec.outputs[self.sink.table.key_width :]]
        return not self.spec.retracts_by_key and all(
            [
                0 <= place < self.constants.width and not self.constants.word(0, place)
                for place in places
            ]
        )

    def _outputs(self) -> list[int]:
        """The registers of a result's key, using the driver's own wherever they are equal."""
        own = range(self.driver.base, self.driver.base + self.driver.table.stored)
        twins = {
            r: twin for group in self.spec.equal for r in group for twin in group if twin in own
        }
        return [twins.get(r, r) for r in self.spec.outputs[: self.sink.table.key_width]]

    def _carried(self) -> list[int]:
        """The driver's columns that are carried into the key of the result."""
        columns = [register - self.driver.base for register in self._outputs()]
        return sorted({column for column in columns if 0 <= column < self.driver.table.stored})

    def _new_preaggregator(self, rows: Partitioning, expected: float) -> Preaggregator:
        """A dense preaggregator if just one narrow column varies in a bucket, else a hashed one."""
        outputs = self._outputs()
        carried = self.driver.base + rows.carried.data[0] if rows.is_exact else -1
        free = [n for n, r in enumerate(outputs) if r != carried and self._constant_place(r) < 0]
        if rows.is_exact and len(free) == 1:
            source: Input = [input for input in self.inputs if input.base <= outputs[free[0]]][-1]
            keys: Size = cython.cast(Size, cython.cast(Key, source.table.bits)) + 1
            if keys <= min(_MOST_DENSE, 16 * expected + 65536):
                return DensePreaggregator(outputs, free[0], keys)
        return HashPreaggregator(outputs)

    def _new_scan(
        self,
        rows: Partitioning,
        registers: Vector,
        expected: float,
        tested: list[int] | None,
        meter: Meter,
    ) -> MorselScan:
        """Build one worker's private copy of the steps, which ends in a preaggregator."""
        steps = StepOrder(self.spec, self.inputs, meter).steps(self.driver, self.order, False)
        preaggregator: Preaggregator = self._new_preaggregator(rows, expected)
        # Native checks cannot raise, so they can run as plain filters.
        first: Step = chain([*steps, *[Filter(check) for check in self.spec.checks]], preaggregator)
        _prepare(first, preaggregator)
        return MorselScan(first, preaggregator, self.driver, rows, registers, tested)


def _prepare(step: Step, ending: Step) -> Status:
    while step is not ending:
        step.prepare()
        step = step.next
    return 0


def chain(steps: list[Step], last: Step) -> Step:
    """Link `steps` in order, followed by `last`, and return the first step of the chain."""
    for step in reversed(steps):
        step.then(last)
        last = step
    return last
