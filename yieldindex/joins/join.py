"""A join kept up to date from the logs of its inputs."""

from __future__ import annotations

from collections.abc import Sequence

import cython

from yieldindex.indexes.meter import Meter
from yieldindex.joins.kernel import Kernel, chain
from yieldindex.joins.spec import JoinSpec
from yieldindex.joins.step_order import StepOrder
from yieldindex.joins.steps import Check, Generator, Input, RetractByKey, Sink, Step, Unnest
from yieldindex.storage.rows import Rows
from yieldindex.storage.table import Cursor, Reader, Table
from yieldindex.storage.vector import Vector
from yieldindex.thresholds import Thresholds

if not cython.compiled:
    from yieldindex.native import NO_KEYS, Keys, Size, Status, Words


class Join:
    """Counts the results of a join into a table.

    A change is taken in two halves. `lose` takes the inputs one by one from their old rows to
    the rows that they have kept, and subtracts what each loss joined with; `gain` takes them on
    to their new rows, and adds. Every result is so counted once, and none is ever made from
    rows that were not there together. The caller buries the doomed rows.
    """

    def __init__(
        self,
        spec: JoinSpec,
        target: Table,
        meter: Meter,
        cursors: Sequence[Cursor] | None = None,
        faults: Table | None = None,
        counter: Size = 0,
    ) -> None:
        """`cursors` are on the spec's tables and then its negated ones, if they are given."""
        if cursors is None:
            cursors = [Cursor(table, Reader()) for table in [*spec.tables, *spec.negated]]
        self.spec = spec
        self.meter = meter
        self.thresholds: Thresholds = meter.workers.thresholds
        self.inputs: list[Input] = []
        base: Size = 0
        for place, cursor in enumerate(cursors):
            self.inputs.append(Input(cursor, place >= len(spec.tables), base))
            base += cursor.table.width

        self.constants = Rows(target.dictionary, len(spec.constants))
        self.constants.append_values(spec.constants)
        self.registers = Vector()
        self.registers.pad(2 * (base + self.constants.width + spec.computed + 1), 0)
        self.constants.read(0, cython.cast(Words, self.registers.data) + base)

        self.sink = Sink(target, spec.outputs, counter, faults, spec.fault_outputs)
        ending: list[Step] = [RetractByKey(self.sink)] if spec.retracts_by_key else []
        for number, check in enumerate(spec.checks):
            ending.append(
                (Unnest if isinstance(check, Generator) else Check)(check, number, self.sink)
            )
        self.ending: Step = chain(ending, self.sink)
        self.searches: dict[Input | None, Kernel] = {}  # kernels without a driver
        self.lead: Input | None = None if spec.lead is None else self.inputs[spec.lead]
        self.started: cython.bint = False

    def pending(self) -> cython.bint:
        input: Input
        for input in self.inputs:
            if input.opened or input.cursor.pending():
                return True
        return not self.started

    def lost(self) -> cython.bint:
        input: Input
        for input in self.inputs:
            if input.cursor.lost:
                return True
        return False

    def loss_share(self) -> cython.double:
        """About what part of its results the losses that are waiting will take away."""
        share: cython.double = 0
        input: Input
        for input in self.inputs:
            lost: Size = input.table.deaths.size - input.cursor.deaths
            if lost > self.thresholds.large_loss and not input.negated:
                # Of the rows that came since, those that are dead were never seen.
                lost -= input.table.size - input.cursor.rows
                share += max(0, lost) / (1.0 + input.table.live + max(0, lost))
        return share

    def restart(self) -> None:
        """Forget what has been counted. The caller has cleared the target."""
        input: Input
        for input in self.inputs:
            input.cursor.restart()
            input.opened = input.with_gone = False
        self.sink.buffered = 0
        self.started = False

    def skip(self) -> None:
        """Take the inputs as they are now for counted. The caller has filled the target."""
        input: Input
        for input in self.inputs:
            input.cursor.skip()
            input.bound = input.table.size
        self.started = True

    def detach(self) -> None:
        input: Input
        for input in self.inputs:
            input.cursor.detach()
            if input.gone is not None:
                input.gone.clear()

    def lose(self) -> None:
        """Subtract the results that are no more. May be repeated, as inputs go on shrinking."""
        if not self.started:
            return
        self.sink.losing = True
        input: Input
        for input in self.inputs:
            if not input.opened:
                input.with_gone = input.cursor.collect_gone() > 0
                input.gone_is_current = False
                input.bound = input.cursor.rows
        for input in self.inputs:
            if not input.negated:
                if input.with_gone:
                    self._drive(input, input.cursor.gone.data, 0, input.cursor.gone.size)
                    input.with_gone = False
            elif not input.opened and (input.with_gone or input.bound < input.table.size):
                self._drive(input, NO_KEYS, input.bound, input.table.size)
                input.bound = input.table.size
                input.opened = True

    def gain(self) -> None:
        """Add the results that are new. May be repeated, as inputs go on growing."""
        self.sink.losing = False
        if not self.started:
            self._fill()
            return
        input: Input
        for input in self.inputs:
            if not input.negated:
                input.bound = input.cursor.rows
        for input in self.inputs:
            if not input.negated:
                stop: Size = input.table.size
                self._drive(input, NO_KEYS, input.bound, stop)
                input.bound = stop
            elif input.with_gone:
                input.with_gone = False
                self._drive(input, input.cursor.gone.data, 0, input.cursor.gone.size)
            input.cursor.rows = input.bound
            input.opened = False
            if input.gone is not None and input.gone.size:
                input.gone.clear()

    def _fill(self) -> Status:
        """Evaluate the whole join, from the input that costs least to start from."""
        self.skip()
        if not self._can_match(None):
            return 0
        if self.lead is not None:
            return self._drive(self.lead, NO_KEYS, 0, self.lead.bound)
        first, by_key = StepOrder(self.spec, self.inputs, self.meter).start()
        if first is not None and not by_key:
            input: Input = first
            return self._drive(input, NO_KEYS, 0, input.bound)
        self._kernel(None, first).steps.push(cython.cast(Words, self.registers.data))
        return self.sink.flush()

    def _can_match(self, driver: Input | None) -> cython.bint:
        input: Input
        for input in self.inputs:
            if input is not driver and not (input.negated or input.with_gone):
                if input.bound == 0 or input.table.live == 0:
                    return False
        return True

    def _kernel(self, driver: Input | None, first: Input | None) -> Kernel:
        """The prepared steps that follow a row of `driver`, or that begin by searching `first`."""
        kernel: Kernel | None = (
            self.searches.get(first) if driver is None else cython.cast(Kernel, driver.kernel)
        )
        if kernel is None or kernel.is_outgrown():
            # The old one lasts until here, and with it the indexes that the new one may want.
            kernel = Kernel(
                self.spec,
                self.inputs,
                driver,
                first,
                self.ending,
                self.sink,
                self.constants,
                self.meter,
            )
            if driver is None:
                self.searches[first] = kernel
            else:
                driver.kernel = kernel
        kernel.prepare()
        return kernel

    def _drive(self, driver: Input, listed: Keys, start: Size, stop: Size) -> Status:
        """Join the rows at these places in `listed` or, without it, the live ones so numbered."""
        if start == stop or not self._can_match(driver):
            return 0
        return self._kernel(driver, None).drive(listed, start, stop, self.registers)
