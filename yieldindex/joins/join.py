"""Keeps the results of a join up to date from the logs of its inputs.

A `Join` has a cursor on each input, and counts in a target table how many matches give each result.
It decides which changed rows to join against which state of the other inputs. A `Kernel` then does
the searching.

A change is taken in two halves, and within each half one input at a time. Say that R and S have
each lost some old rows, kept the others and gained new ones:

    lose subtracts   lost(R) x old(S)    and then   kept(R) x lost(S)
    gain adds        new(R) x kept(S)    and then   (kept(R) + new(R)) x new(S)

A negated input works the other way round: its new rows take results away, and its lost rows bring
results back.

Invariants: each match is added once and subtracted at most once, and no match is made of rows that
were never present together, such as a lost row of R and a new row of S.
"""

from __future__ import annotations

from collections.abc import Sequence

import cython

from yieldindex.indexes.meter import Meter
from yieldindex.joins.kernel import Kernel
from yieldindex.joins.spec import JoinSpec
from yieldindex.joins.step_order import StepOrder
from yieldindex.joins.steps import Check, Generator, Input, RetractByKey, Sink, Step, Unnest, chain
from yieldindex.storage.rows import Rows
from yieldindex.storage.table import Cursor, Reader, Table
from yieldindex.storage.vector import Vector
from yieldindex.thresholds import Thresholds

if not cython.compiled:
    from yieldindex.native import NO_KEYS, Keys, Size, Status, Words


class Join:
    """Counts the results of `spec` into a target table.

    The caller runs `lose` and then `gain` for each change, and is responsible for killing the
    target's unsupported rows. If the join is `lost`, as a new join is, the caller must first clear
    the target and call `restart`.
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
        """Set up the join, without reading any rows.

        `cursors`, if given, are on the spec's tables and then on its negated tables. `faults`
        receives the matches on which a check raises. `counter` selects the target's counter.
        """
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
            kind = Unnest if isinstance(check, Generator) else Check
            ending.append(kind(check, number, self.sink, meter))
        # The last steps, which all kernels of this join share.
        self.ending: Step = chain(ending, self.sink)
        # The kernels for full evaluations that scan no input, by the input that they search first.
        self.searches: dict[Input | None, Kernel] = {}
        self.lead: Input | None = None if spec.lead is None else self.inputs[spec.lead]
        # True once the whole join has been evaluated, or skipped.
        self.started: cython.bint = False

    def pending(self) -> cython.bint:
        """True if `lose` or `gain` has work to do."""
        input: Input
        for input in self.inputs:
            if input.opened or input.cursor.pending():
                return True
        return not self.started

    def lost(self) -> cython.bint:
        """True if some input's cursor has no place in its log, so that the join must restart."""
        input: Input
        for input in self.inputs:
            if input.cursor.lost:
                return True
        return False

    def loss_share(self) -> cython.double:
        """Estimate the share of the results that the inputs' unread deaths will take away.

        Small losses and negated inputs are ignored.
        """
        share: cython.double = 0
        input: Input
        for input in self.inputs:
            lost: Size = input.table.deaths.size - input.cursor.deaths
            if lost > self.thresholds.large_loss and not input.negated:
                # Rows that arrived since the last read may account for some of the deaths, and the
                # join never saw those rows.
                lost -= input.table.size - input.cursor.rows
                share += max(0, lost) / (1.0 + input.table.live + max(0, lost))
        return share

    def restart(self) -> None:
        """Make the next `gain` evaluate the whole join. The caller must clear the target."""
        input: Input
        for input in self.inputs:
            input.cursor.restart()
            input.opened = input.with_gone = False
        self.sink.buffered = 0
        self.started = False

    def skip(self) -> None:
        """Treat the inputs' present rows as counted, because the caller has filled the target."""
        input: Input
        for input in self.inputs:
            input.cursor.skip()
            input.bound = input.table.size
        self.started = True

    def detach(self) -> None:
        """Stop following the inputs, so that they keep no dead rows for this join."""
        input: Input
        for input in self.inputs:
            input.cursor.detach()
            if input.gone is not None:
                input.gone.clear()

    def forget_kernels(self) -> None:
        """Let go of the kernels, which frees the indexes that no other join uses."""
        self.searches.clear()
        input: Input
        for input in self.inputs:
            input.kernel = None

    def lose(self) -> None:
        """Subtract the results that no longer hold. This may be repeated while inputs shrink."""
        if not self.started:
            return
        self.sink.losing = True
        input: Input
        for input in self.inputs:
            if not input.opened:
                has_deaths: cython.bint = input.cursor.deaths != input.table.deaths.size
                input.with_gone = has_deaths and input.cursor.collect_gone() > 0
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
        """Add the results that are new. This may be repeated while inputs grow."""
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

    def _has_nothing_to_lose(self) -> cython.bint:
        """True if no row of the target has support, not even a dead one that may be rederived."""
        if self.sink.table.live or self.sink.table.has_supported_dead:
            return False
        return self.sink.faults is None or not self.sink.faults.live

    def _can_match(self, driver: Input | None) -> cython.bint:
        """False if some positive input other than `driver` is sure to be empty in this view."""
        input: Input
        for input in self.inputs:
            if input is not driver and not (input.negated or input.with_gone):
                if input.bound == 0 or input.table.live == 0:
                    return False
        return True

    def _kernel(self, driver: Input | None, first: Input | None) -> Kernel:
        """A prepared kernel for rows of `driver` or, with no driver, one that searches `first`."""
        kernel: Kernel | None = (
            self.searches.get(first) if driver is None else cython.cast(Kernel, driver.kernel)
        )
        if kernel is None or kernel.is_outgrown():
            # The old kernel is released only after the new one is built. That keeps alive the
            # indexes that both of them use.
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
        if self.constants.dictionary.unboxer.has_decimals:
            self.constants.dictionary.unboxer.check_context()
        return kernel

    def _drive(self, driver: Input, listed: Keys, start: Size, stop: Size) -> Status:
        """Join some rows of `driver` with the other inputs.

        The rows are `listed[start:stop]` or, if `listed` is null, the live rows numbered from
        `start` to `stop`.
        """
        if start == stop or (self.sink.losing and self._has_nothing_to_lose()):
            return 0
        if not self._can_match(driver):
            return 0
        return self._kernel(driver, None).drive(listed, start, stop, self.registers)
