"""The steps that follow the rows of one input of a join, and the ways of driving them."""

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

_MORSEL = cython.declare(Size, 2048)  # rows, at most, unless they are one bucket
_MOST_DENSE = cython.declare(Size, 1 << 22)  # keys for which a worker keeps a count each


class Kernel:
    """It keeps no results, so its order can be chosen anew at any time, in mid-fixpoint too."""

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
        self.sizes = Vector([table.live for table in spec.tables] if len(spec.tables) > 2 else [])
        self.fanout: cython.double = 16  # results for each row, in the last batch

    def is_outgrown(self) -> cython.bint:
        index: Size
        for index in range(self.sizes.size):
            live: Size = cython.cast(Input, self.inputs[index]).table.live
            then: Size = self.sizes.data[index]
            slack: Size = self.thresholds.reorder_slack
            if live > 3 * then + slack or then > 8 * live + 16 * slack:
                return True
        return False

    def prepare(self) -> Status:
        if self.sink.table.is_unhashed:
            finish_hash(self.sink.table, self.workers)
        return _prepare(self.steps, self.ending)

    def drive(self, listed: Keys, start: Size, stop: Size, registers: Vector) -> Status:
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
        return 0

    def _drive_many(self, listed: Keys, start: Size, stop: Size, registers: Vector) -> Status:
        is_bare: cython.bint = not self._bits() >> 32 and self._has_bare_results()
        is_native: cython.bint = self._is_native()
        rows: Partitioning = Partitioning(self.driver.table, self._carried())
        morsel: Size = max(1, min(_MORSEL, (stop - start) // 64))
        rows.partition(listed, start, stop, morsel, self.workers)
        expected: cython.double = (stop - start) * max(1.0, self.fanout)
        is_worth_it: cython.bint = expected > (
            self.thresholds.sorted_preaggregation
            if rows.is_sorted
            else self.thresholds.unsorted_preaggregation
        )
        if self.workers.threads == 1 and not (rows.is_sorted or self.sink.losing):
            is_worth_it = False  # new rows come in the same order either way
        if is_bare and is_native and is_worth_it:
            new_scan = partial(self._new_scan, rows, registers, expected)
            return ParallelJoin(rows, self.sink, self.meter, new_scan).run()
        scan: MorselScan = MorselScan(self.steps, None, self.driver, rows, registers)
        for morsel in range(rows.bounds.size - 1):
            # These steps count on the engine's own meter, which strata side by side share.
            if is_native and self.workers.threads == 1:
                with cython.nogil:
                    scan.run_morsel(morsel)
            else:
                scan.run_morsel(morsel)
            self.workers.check()
        return 0

    def _bits(self) -> Word:
        """The OR of all the words that it may meet."""
        bits: Word = self.constants.bits | self.sink.table.bits
        input: Input
        for input in self.inputs:
            bits |= input.table.bits
        return bits

    def _is_native(self) -> cython.bint:
        """Can it do without Python?"""
        is_integral: cython.bint = not self._bits() & 1 and not self._bits() >> 32
        step: Step = self.steps
        while step is not self.ending:
            if isinstance(step, RangeProbe) and cython.cast(RangeProbe, step).is_ordered:
                return False
            step = step.next
        tests = [*self.spec.filters, *self.spec.checks]
        return all([test.native or (is_integral and test.is_integral) for test in tests])

    def _constant_place(self, register: int) -> int:
        """Which of the constants a register is, or a number that is out of their range."""
        return register - sum([input.table.width for input in self.inputs])

    def _has_bare_results(self) -> bool:
        """Is all of a result in its key, and zero in any other column?"""
        places = [self._constant_place(r) for r in self.spec.outputs[self.sink.table.key_width :]]
        return not self.spec.retracts_by_key and all(
            [
                0 <= place < self.constants.width and not self.constants.word(0, place)
                for place in places
            ]
        )

    def _outputs(self) -> list[int]:
        """The registers of a result's key, by choice those of the driver."""
        own = range(self.driver.base, self.driver.base + self.driver.table.stored)
        twins = {
            r: twin for group in self.spec.equal for r in group for twin in group if twin in own
        }
        return [twins.get(r, r) for r in self.spec.outputs[: self.sink.table.key_width]]

    def _carried(self) -> list[int]:
        columns = [register - self.driver.base for register in self._outputs()]
        return sorted({column for column in columns if 0 <= column < self.driver.table.stored})

    def _new_preaggregator(self, rows: Partitioning, expected: float) -> Preaggregator:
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
        self, rows: Partitioning, registers: Vector, expected: float, meter: Meter
    ) -> MorselScan:
        steps = StepOrder(self.spec, self.inputs, meter).steps(self.driver, self.order, False)
        preaggregator: Preaggregator = self._new_preaggregator(rows, expected)
        first: Step = chain([*steps, *[Filter(check) for check in self.spec.checks]], preaggregator)
        _prepare(first, preaggregator)
        return MorselScan(first, preaggregator, self.driver, rows, registers)


def _prepare(step: Step, ending: Step) -> Status:
    while step is not ending:
        step.prepare()
        step = step.next
    return 0


def chain(steps: list[Step], last: Step) -> Step:
    for step in reversed(steps):
        step.then(last)
        last = step
    return last
