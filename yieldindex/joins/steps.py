"""The steps that a join kernel is made of.

A kernel is a chain of steps over one array of registers, which `JoinSpec` numbers. A step's `push`
calls the next step's `push` once for every way in which the step is satisfied, so the chain acts as
nested loops and stores nothing in between. For `a(x, y), b(y, z), not c(z), x < z`, a changed row
of `a` goes through:

    Probe(b by y) -> Filter(x < z) -> AntiJoin(c by z) -> Sink

`step_order` chooses the searches and filters, `Join` adds the checks and the sink, and `Kernel`
pushes the rows. The step for range searches is in `ranges`.

Invariants: `prepare` is called with the GIL before each run. `push` may be called without the GIL,
and takes the GIL itself if it has to handle Python objects. A search sees an input only as its
`Input` presents it, so results that the join appends to that same table stay out of sight.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import cython

from yieldindex.indexes.data_index import DataIndex, data_index
from yieldindex.indexes.meter import Meter
from yieldindex.indexes.semantic_index import SemanticIndex
from yieldindex.parallel.bulk_append import finish_hash
from yieldindex.storage.rows import HashedRows
from yieldindex.storage.table import Cursor, Table
from yieldindex.storage.vector import Vector

if not cython.compiled:
    from yieldindex.native import (
        BATCH,
        FAIL,
        NOTHING,
        PASS,
        SEVERAL,
        UNSURE,
        Batch,
        Key,
        Keys,
        PyErr_CheckSignals,
        Size,
        Status,
        Words,
        prefetch,
    )
    from yieldindex.scalars import Scalar, no_scalar


class Operator:
    """A test of the registers in `reads`, which may also write other registers.

    `rete.network.expressions` has the subclasses. A step tries `quick` first, and calls `apply`
    only if `quick` is unsure.
    """

    def __init__(self, reads: Sequence[int], native: cython.bint = False) -> None:
        self.reads = tuple(reads)
        self.native = native  # True if `quick` can always decide.

    def quick(self, registers: Words) -> cython.int:
        """Without the GIL, return PASS or FAIL if the words alone decide the test, else UNSURE."""
        return UNSURE

    def quick_batch(self, registers: Words, width: Size, count: Size, verdicts: Keys) -> None:
        """Apply `quick` to up to BATCH sets of registers, `width` apart, whose verdict is PASS."""
        place: Size
        for place in range(count):
            if verdicts[place] == PASS:
                verdicts[place] = self.quick(registers + place * width)

    def apply(self, registers: Words) -> cython.bint:
        """Decide the test with the GIL held. This may raise."""
        raise NotImplementedError


class Computation(Operator):
    """An operator that always passes, unless it raises, and gives register `place` one value."""

    def __init__(self, reads: Sequence[int], place: Size) -> None:
        Operator.__init__(self, reads)
        self.place = place

    def scalar(self, registers: Words) -> Scalar:
        """The value, if it can be worked out without Python."""
        return no_scalar()


class Generator(Operator):
    """An operator that gives register `place` each of several values. `Unnest` runs it."""

    def __init__(self, reads: Sequence[int], place: Size) -> None:
        Operator.__init__(self, reads)
        self.place = place

    def values(self, registers: Words) -> Iterable[object]:
        """The values for the register. This call may raise, but iterating over them must not."""
        raise NotImplementedError


class Input:
    """One input table, as a join sees it partway through a change.

    The join sees the live rows numbered below `bound`. If `with_gone` is set, it also sees the
    *gone* rows: those that have died, but whose loss the join has yet to process. `Join` moves
    these two fields to present the old, the kept or the current rows. A row's columns are loaded
    into the registers from `base` on.
    """

    def __init__(self, cursor: Cursor, negated: cython.bint, base: Size) -> None:
        self.table: Table = cursor.table
        self.cursor = cursor
        self.negated = negated
        self.base = base
        self.bound: Size = 0
        self.row: Size = 0  # The row that `drive` is pushing, for the semantic index to start from.
        self.with_gone: cython.bint = False
        # True for a negated input whose change `Join.lose` has begun and `Join.gain` must finish.
        self.opened: cython.bint = False
        self.kernel: object = None  # The `Kernel` that this input drives, once it has been made.
        self.gone: Table
        self.gone_is_current: cython.bint = False

    def drive(self, kernel: Step, row: Size, registers: Words) -> Status:
        """Load one of the table's rows into the registers, and push it through the steps."""
        self.row = row
        self.table.read(row, registers + self.base)
        return kernel.push(registers)

    def gone_table(self) -> Table:
        """Copy the gone rows into a table, because the shared indexes find only live rows."""
        if self.gone is None:
            self.gone = Table(self.table.dictionary, self.table.width, self.table.key_width)
        if not self.gone_is_current:
            self.gone.clear()
            index: Size
            for index in range(self.cursor.gone.size):
                self.gone.copy_row(self.table, self.cursor.gone.data[index])
            self.gone_is_current = True
        return self.gone


class Step:
    """One link in a kernel's chain."""

    def then(self, step: Step) -> None:
        self.next = step

    def prepare(self) -> Status:
        """Get ready for a run, with the GIL held."""
        return 0

    def push(self, registers: Words) -> Status:
        """Pass the registers to the next step once for each way in which they satisfy this one."""
        return 0

    def release(self) -> Status:
        """Pass on whatever it has kept back."""
        return 0

    def push_rows(
        self, table: Table, rows: Keys, count: Size, registers: Words, base: Size
    ) -> Size:
        """Load each live row of `rows` into the registers from `base` on, and push it.

        Returns how many rows were live. Subclasses override this to handle a whole group faster.
        """
        pushed: Size = 0
        place: Size
        for place in range(1, min(count, 8)):
            prefetch(table.cells.data + rows[place] * table.stride)
        for place in range(count):
            if place + 8 < count:
                prefetch(table.cells.data + rows[place + 8] * table.stride)
            if table.alive(rows[place]):
                pushed += 1
                table.read(rows[place], registers + base)
                self.push(registers)
        return pushed

    def searched(self) -> HashedRows | None:
        """The hash table that this step searches, if any, so that a scan can prefetch from it."""
        return None


class EqualRegisters(Step):
    """Passes if two registers hold equal values, which means that their keys are the same."""

    def __init__(self, left: Size, right: Size) -> None:
        self.left = left
        self.right = right

    def push(self, registers: Words) -> Status:
        if cython.cast(Key, registers[self.left] ^ registers[self.right]):
            return 0
        return self.next.push(registers)


class Search(Step):
    """A step that searches an input for the key in the registers `sources`."""

    def __init__(self, input: Input, sources: Sequence[int], meter: Meter) -> None:
        self.input = input
        self.meter = meter
        self.sources = Vector(sources)
        self.key = Vector()
        self.key.words(len(sources))

    def prepare(self) -> Status:
        if self.input.table.is_unhashed or self.input.table.is_busy:
            finish_hash(self.input.table, self.meter.workers)
        if self.input.with_gone:
            self.input.gone_table()
        return 0

    def searched(self) -> HashedRows | None:
        return self.input.table

    def gather(self, registers: Words) -> Words:
        """Collect the search key from the registers, in a buffer that the next call overwrites."""
        key: Words = cython.cast(Words, self.key.data)
        index: Size
        for index in range(self.sources.size):
            key[index] = cython.cast(Key, registers[self.sources.data[index]])
        return key

    def find_batch(self, keys: Words, count: Size, rows: Keys, is_exact: cython.bint) -> None:
        """For up to BATCH keys, give the only row with the key, or NOTHING, or SEVERAL.

        Each loop fetches one link of the way for all keys, so that their cache misses overlap. If
        not `is_exact`, SEVERAL may stand for any number of rows, and no row has to be read.
        """
        width: Size = self.sources.size
        place: Size
        _screen(self.input.table, keys, count, rows, is_exact)
        for place in range(count if is_exact else 0):
            if rows[place] != NOTHING:
                rows[place] = self.input.table.find(keys + place * width)


def _screen(hashed: HashedRows, keys: Words, count: Size, rows: Keys, fetches: cython.bint) -> None:
    """Give NOTHING for each key that the slots alone rule out, and SEVERAL for the others."""
    place: Size
    for place in range(count):
        rows[place] = hashed.hash(keys + place * hashed.key_width)
        prefetch(hashed.slots.data + (rows[place] >> hashed.shift))
    for place in range(count):
        slot: Key = hashed.slots.data[hashed.candidate(rows[place], rows[place] >> hashed.shift)]
        if fetches and slot:
            prefetch(hashed.cells.data + hashed.row_in(slot) * hashed.stride)
        rows[place] = SEVERAL if slot else NOTHING


class Lookup(Search):
    """Fetches the one row with a given whole key, through the table's own hash table."""

    def push(self, registers: Words) -> Status:
        key: Words = self.gather(registers)
        self.meter.index_accesses += 1
        row: Size = self.input.table.find(key)
        if 0 <= row < self.input.bound:
            self.input.table.read(row, registers + self.input.base)
        else:
            row = self.input.gone.find(key) if self.input.with_gone else -1
            if row < 0:
                return 0
            self.input.gone.read(row, registers + self.input.base)
        self.meter.tuple_accesses += 1
        return self.next.push(registers)

    def push_rows(
        self, table: Table, rows: Keys, count: Size, registers: Words, base: Size
    ) -> Size:
        """Overlap the cache misses of a group's lookups.

        Most lookups find nothing, and the slots alone can show that without reading a row.
        """
        if count < 4 or self.input.with_gone:
            return Search.push_rows(self, table, rows, count, registers, base)
        codes = cython.declare(Batch)
        pushed: Size = 0
        place: Size
        while count:
            size: Size = min(count, BATCH)
            for place in range(size):
                prefetch(table.cells.data + rows[place] * table.stride)
            for place in range(size):
                table.read(rows[place], registers + base)
                codes[place] = self.input.table.hash(self.gather(registers))
                prefetch(self.input.table.slots.data + (codes[place] >> self.input.table.shift))
            for place in range(size):
                if not table.alive(rows[place]):
                    continue
                pushed += 1
                if self.input.table.likely_row(codes[place]) < 0:
                    self.meter.index_accesses += 1
                else:
                    table.read(rows[place], registers + base)
                    self.push(registers)
            rows += size
            count -= size
        return pushed


class AntiJoin(Search):
    """Passes if a negated input has no row with the key.

    The input is a table that counts each key's partners, and so has a row while there are any.
    """

    def push(self, registers: Words) -> Status:
        key: Words = self.gather(registers)
        self.meter.index_accesses += 1
        if 0 <= self.input.table.find(key) < self.input.bound:
            return 0
        if self.input.with_gone and self.input.gone.find(key) >= 0:
            return 0
        return self.next.push(registers)


class Probe(Search):
    """Fetches the rows that have a key, from a group of a data index.

    If the key comes from the driving row, and the driver's table has an index on it too, that index
    has had to find the row's group anyway. The semantic index then leads from that group to the
    partners with no second search.
    """

    def __init__(
        self, input: Input, columns: Sequence[int], sources: Sequence[int], meter: Meter
    ) -> None:
        Search.__init__(self, input, sources, meter)
        self.columns = tuple(columns)
        self.index = data_index(input.table, columns, meter)
        self.gone_index: DataIndex
        self.driver: Input
        self.semantic: SemanticIndex
        self.linked: cython.bint = False  # True if this run goes through the semantic index.

    def searched(self) -> HashedRows | None:
        return None if self.linked or self.index.heads.size else self.index.groups

    def find_batch(self, keys: Words, count: Size, rows: Keys, is_exact: cython.bint) -> None:
        width: Size = self.sources.size
        place: Size
        if self.index.heads.size:
            for place in range(count):
                rows[place] = self.index.group_of(keys + place)
        else:
            _screen(self.index.groups, keys, count, rows, is_exact)
            for place in range(count if is_exact else 0):
                if rows[place] != NOTHING:
                    rows[place] = self.index.group_of(keys + place * width)
        if not is_exact:
            for place in range(count):
                rows[place] = NOTHING if rows[place] == NOTHING else SEVERAL
            return
        for place in range(count):
            if rows[place] != NOTHING:
                prefetch(self.index._cells(rows[place]))
        for place in range(count):
            length: Size = 0 if rows[place] == NOTHING else self.index.length(rows[place])
            if length == 1:
                rows[place] = self.index.members(rows[place])[0]
                prefetch(self.input.table.cells.data + rows[place] * self.input.table.stride)
            elif length:
                prefetch(self.index.members(rows[place]))
                rows[place] = SEVERAL
            else:
                rows[place] = NOTHING

    def follow(self, driver: Input, columns: Sequence[int]) -> None:
        """Allow the use of the semantic index. `columns` are the key's columns in `driver`."""
        self.driver = driver
        own = data_index(driver.table, columns, self.meter)
        self.semantic = SemanticIndex(own, self.index)

    def prepare(self) -> Status:
        self.linked = self.semantic is not None and self.semantic.is_useful()
        if self.linked:
            self.semantic.sync()
        else:
            self.index.sync()
        if self.input.with_gone:
            gone: Table = self.input.gone_table()
            if self.gone_index is None:
                self.gone_index = data_index(gone, self.columns, self.meter)
            self.gone_index.sync()
        return 0

    def push(self, registers: Words) -> Status:
        group: Size = self.semantic.own.group_of_recent(self.driver.row) if self.linked else -1
        if group < 0:
            self.meter.index_accesses += 1
            group = self.index.group_of(self.gather(registers))
        else:
            group = self.semantic.partner(group)
        if group >= 0:
            self._walk(self.index, group, self.input.bound, registers)
        if self.input.with_gone:
            self.meter.index_accesses += 1
            group = self.gone_index.group_of(self.gather(registers))
            if group >= 0:
                self._walk(self.gone_index, group, self.input.gone.size, registers)
        return 0

    def _walk(self, index: DataIndex, group: Size, bound: Size, registers: Words) -> Status:
        """Push the group's live rows that are numbered below `bound`."""
        rows: Keys = index.members(group)
        count: Size = index.length_below(group, bound)
        if count == 1:
            # The row is read first, as a later step may move the group by making a dummy tuple.
            # It is alive, since it is the first of its group.
            index.table.read(rows[0], registers + self.input.base)
            self.next.push(registers)
        elif count:
            count = self.next.push_rows(index.table, rows, count, registers, self.input.base)
        self.meter.tuple_accesses += count
        return self.meter.check() if self.meter.tuple_accesses > self.meter.next_check else 0


class Filter(Step):
    """Applies a test early, to save work.

    If the test raises, the row passes. Reporting the error is left to a later `Check`, which sees
    only the rows that satisfy everything before it.
    """

    def __init__(self, operator: Operator, meter: Meter) -> None:
        self.operator = operator
        self.meter = meter

    def push(self, registers: Words) -> Status:
        verdict: cython.int = self.operator.quick(registers)
        if verdict == UNSURE:
            self.meter.needs_python = True
            verdict = FAIL if self.meter.is_among_workers else self._decide(registers)
        return self.next.push(registers) if verdict == PASS else 0

    def _decide(self, registers: Words) -> cython.int:
        PyErr_CheckSignals()  # A slow test may run no bytecode, and so never notice Ctrl-C.
        try:
            return PASS if self.operator.apply(registers) else FAIL
        except MemoryError:
            raise
        except Exception as error:
            return self.on_fault(error, registers)

    def on_fault(self, error: object, registers: Words) -> cython.int:
        """The verdict for a row on which the operator has raised `error`."""
        return PASS


class Sink(Step):
    """The last step, which counts the results into a table, or subtracts them if `losing`.

    Results are buffered so that their cache misses overlap. Call `finish` at the end of a run.
    """

    def __init__(
        self,
        table: Table,
        outputs: Sequence[int],
        counter: Size,
        faults: Table | None,
        fault_outputs: Sequence[int],
    ) -> None:
        self.table = table
        self.outputs = Vector(outputs)
        self.counter = counter
        if faults is not None:
            self.faults = faults
        self.fault_outputs = Vector(fault_outputs)
        self.buffer = Vector()
        self.codes: Keys
        self.buffered: Size = 0
        self.results: Size = 0  # The number of results so far, added and subtracted alike.
        self.losing: cython.bint = False
        self.late: Step  # The step before it, if that keeps results back.

    def push(self, registers: Words) -> Status:
        width: Size = self.outputs.size
        if 2 * (self.buffered + 1) * width > self.buffer.capacity:
            self.buffer.words((self.buffered + 1) * width)
        row: Words = cython.cast(Words, self.buffer.data) + self.buffered * width
        column: Size
        for column in range(width):
            row[column] = registers[self.outputs.data[column]]
        self.codes[self.buffered] = self.table.stage(row)
        self.buffered += 1
        return self.flush() if self.buffered == BATCH else 0

    def finish(self) -> Status:
        """End a run."""
        if self.late is not None:
            self.late.release()
        return self.flush()

    def flush(self) -> Status:
        count: Size = self.buffered
        if count:
            self.buffered = 0
            self.results += count
            rows: Words = cython.cast(Words, self.buffer.data)
            self.table.count_staged(rows, self.codes, count, self.counter, self.losing)
        return 0

    def fault_key(self, registers: Words) -> Words:
        """The key of the current match in `faults`, in a buffer with room for the whole row."""
        key: Words = self.faults.scratch.words(self.faults.width)
        column: Size
        for column in range(self.fault_outputs.size):
            key[column] = registers[self.fault_outputs.data[column]]
        return key


class Check(Filter):
    """Applies an operator after all the searches, where an exception counts as a fault.

    A match on which the operator raises gives no result. It goes to the sink's table of faults,
    with the pair of the check's `number` and the exception as its last column.
    """

    def __init__(self, operator: Operator, number: Size, sink: Sink, meter: Meter) -> None:
        Filter.__init__(self, operator, meter)
        self.number = number
        self.sink = sink

    def on_fault(self, error: object, registers: Words) -> cython.int:
        faults: Table = self.sink.faults
        key: Words = self.sink.fault_key(registers)
        if self.sink.losing:
            faults.subtract(key)
        else:
            key[faults.key_width] = faults.dictionary.hold((self.number, error))
            faults.add(key)
        return FAIL


class Unnest(Check):
    """A check that runs a `Generator`, and pushes the registers once for each of its values."""

    def push(self, registers: Words) -> Status:
        self.meter.needs_python = True
        return self._unnest(registers)

    def _unnest(self, registers: Words) -> Status:
        generator: Generator = cython.cast(Generator, self.operator)
        try:
            values = generator.values(registers)
        except MemoryError:
            raise
        except Exception as error:
            return self.on_fault(error, registers)
        for value in values:
            registers[generator.place] = self.sink.table.dictionary.encode(value)
            self.next.push(registers)
            PyErr_CheckSignals()
        return 0


class RetractByKey(Step):
    """Sends a lost match straight to the sink, so that the checks are not run on it again.

    The match may have given a result, a fault or neither. Its key is subtracted from both tables,
    and a table that lacks the key ignores it. New matches go on to the checks as usual.
    """

    def __init__(self, sink: Sink) -> None:
        self.sink = sink

    def push(self, registers: Words) -> Status:
        if not self.sink.losing:
            return self.next.push(registers)
        if self.sink.faults.live:
            self.sink.faults.subtract(self.sink.fault_key(registers))
        return self.sink.push(registers)


def chain(steps: list[Step], last: Step) -> Step:
    """Link `steps` in order, followed by `last`, and return the first step of the chain."""
    for step in reversed(steps):
        step.then(last)
        last = step
    return last
