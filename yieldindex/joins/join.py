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
from yieldindex.joins.late_encoding import LateEncoding
from yieldindex.joins.spec import JoinSpec
from yieldindex.joins.step_order import StepOrder
from yieldindex.joins.steps import (
    Check,
    Computation,
    Generator,
    Input,
    RetractByKey,
    Sink,
    Step,
    Unnest,
    chain,
)
from yieldindex.storage.rows import Rows
from yieldindex.storage.table import Cursor, Reader, Table
from yieldindex.storage.vector import Vector
from yieldindex.thresholds import Thresholds

if not cython.compiled:
    from yieldindex.native import NO_KEYS, Keys, Long, Size, Status, Words, memmove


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

        used = {*spec.outputs, *spec.fault_outputs}.union(
            *spec.equal, *[test.reads for test in (*spec.filters, *spec.checks)]
        )
        self.is_used = Vector([register in used for register in range(base)])
        self.sink = Sink(target, spec.outputs, counter, faults, spec.fault_outputs)
        ending: list[Step] = [RetractByKey(self.sink)] if spec.retracts_by_key else []
        for number, check in enumerate(spec.checks):
            if isinstance(check, Computation) and number == len(spec.checks) - 1:
                self.sink.late = LateEncoding(
                    check, number, self.sink, meter, self.registers.size // 2
                )
                ending.append(self.sink.late)
            else:
                kind = Unnest if isinstance(check, Generator) else Check
                ending.append(kind(check, number, self.sink, meter))
        # The last steps, which all kernels of this join share.
        self.ending: Step = chain(ending, self.sink)
        # The kernels for full evaluations that scan no input, by the input that they search first.
        self.searches: dict[Input | None, Kernel] = {}
        self.lead: Input | None = None if spec.lead is None else self.inputs[spec.lead]
        # True once the whole join has been evaluated, or skipped.
        self.started: cython.bint = False
        self.matches: Long = 0  # How many it has counted and not lost.
        # `lose` gives up once it expects the sink's `results` to pass this, and then sets it to -1.
        self.limit: Long = 1 << 62
        self.prover: object = None

    @property
    def target(self) -> Table:
        return self.sink.table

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

    def backlog(self) -> Size:
        """The most changes that it has yet to read from one input."""
        most: Size = 0
        input: Input
        for input in self.inputs:
            cursor: Cursor = input.cursor
            arrivals: Size = input.table.size - cursor.rows
            most = max(most, arrivals + input.table.deaths.size - cursor.deaths)
        return most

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
        self.sink.buffered = self.matches = 0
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
        self.prover = None
        input: Input
        for input in self.inputs:
            input.kernel = None

    def lose(self) -> None:
        """Subtract the results that no longer hold. This may be repeated while inputs shrink."""
        if not self.started:
            return
        self.sink.losing = True
        before: Long = self.sink.results
        input: Input
        for input in self.inputs:
            if not input.opened:
                has_deaths: cython.bint = input.cursor.deaths != input.table.deaths.size
                input.with_gone = has_deaths and input.cursor.collect_gone() > 0
                if (
                    input.with_gone
                    and input.cursor.rows < input.table.size
                    and not self.sink.counter
                ):
                    self._skip_replaced(input)
                input.gone_is_current = False
                input.bound = input.cursor.rows
        for input in self.inputs:
            if not input.negated:
                if input.with_gone:
                    self._lose_rows(input)
                    input.with_gone = False
            elif not input.opened and (input.with_gone or input.bound < input.table.size):
                self._drive(input, NO_KEYS, input.bound, input.table.size)
                input.bound = input.table.size
                input.opened = True
        self.matches -= self.sink.results - before

    def _skip_replaced(self, input: Input) -> Status:
        """Take gone rows as kept while the new rows, in turn, differ only in unused columns."""
        gone: Vector = input.cursor.gone
        table: Table = input.table
        done: Size = 0
        row: Size
        column: Size
        for row in range(input.cursor.rows, table.size):
            if done < gone.size and table.alive(row):
                for column in range(table.width):
                    if self.is_used.data[input.base + column]:
                        if table._word(row, column) != table._word(gone.data[done], column):
                            break
                else:
                    done, input.cursor.rows = done + 1, row + 1
                    continue
            if table.alive(row):
                break
        gone.size -= done
        memmove(gone.data, gone.data + done, 4 * gone.size * (done > 0))
        input.with_gone = gone.size > 0
        return 0

    def _lose_rows(self, driver: Input) -> Status:
        """Join an input's gone rows, in growing parts if there is a `limit` to keep an eye on."""
        count: Size = driver.cursor.gone.size
        before: Long = self.sink.results
        done: Size = 0
        while done < count and self.limit >= 0:
            is_whole: cython.bint = self.limit >> 61 != 0 or self.matches < self.limit - before
            stop: Size = count if is_whole else min(count, 4 * done + count // 64 + 1)
            self._drive(driver, driver.cursor.gone.data, done, stop)
            done = stop
            expected: cython.double = self.sink.results - before
            if done >= self.thresholds.few_rows:
                expected *= count / cython.cast(cython.double, done)
            if done < count and before + expected > self.limit:
                self.limit = -1
        return 0

    def withdraw(self) -> None:
        """Subtract all the results that the join has counted, because it is being removed."""
        self.limit = 1 << 62
        self.lose()
        if self.started:
            self._evaluate()
        self.detach()

    def gain(self) -> None:
        """Add the results that are new. This may be repeated while inputs grow."""
        self.sink.losing = False
        before: Long = self.sink.results
        input: Input
        if self.sink.counter:
            for input in self.inputs:
                if input.table is not self.sink.table and not input.table.is_shared:
                    input.table.stamp()
        if self.started:
            self._gain()
        else:
            self.skip()
            self._evaluate()
        self.matches += self.sink.results - before

    def _gain(self) -> Status:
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
        return 0

    def _evaluate(self) -> Status:
        """Evaluate the whole join, from the input that costs least to start from."""
        if not self._can_match(None):
            return 0
        if self.lead is not None:
            return self._drive(self.lead, NO_KEYS, 0, self.lead.bound)
        first, by_key = StepOrder(self.spec, self.inputs, self.meter).start()
        if first is not None and not by_key:
            input: Input = first
            return self._drive(input, NO_KEYS, 0, input.bound)
        self._kernel(None, first).steps.push(cython.cast(Words, self.registers.data))
        return self.sink.finish()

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
