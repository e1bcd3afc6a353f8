"""The node for an aggregate, an `exists` or an `absent` whose scope has an inequality.

A running total over n events has n * n / 2 pairs of an event and an earlier one. This node never
visits them. For each seed, it finds the stretch of an ordered index that counts, and reads the
result from the summaries in the index's nodes. `correlation` has the words, `summaries` the
arithmetic, and `affected_seeds` tells which results to work out again after a change.

A pair is a fault if one of its tests raises and none is false.
"""

from __future__ import annotations

from typing import Any

import cython

from rete.network.accumulators import ACCUMULATORS, NO_RESULT
from rete.network.affected_seeds import AffectedSeeds
from rete.network.correlation import Correlation, Side
from rete.network.nodes import Memory, Network, Node
from rete.network.summaries import Summary
from rete.network.synapse import Synapse
from yieldindex.indexes.data_index import DataIndex, data_index
from yieldindex.storage.table import Table
from yieldindex.storage.vector import Vector

if not cython.compiled:
    from rete.network.grouping import COUNT
    from yieldindex.native import (
        NOTHING,
        PASS,
        UNSURE,
        Key,
        Size,
        Status,
        Word,
        Words,
        memcpy,
        memset,
        poll_signals,
    )
    from yieldindex.scalars import GroupState


class RangeAggregateNode(Node):
    """Has a row of (seed, result) for each seed with a result. `RangeSpec` describes it.

    It has two tables of faults: (seed, row, error) for a pair, and (seed, error) for values that
    cannot be combined.

    Attributes:
        passed: The doubtful rows that count for the current seed.
        is_faulty: Some row makes a fault with that seed.
        by_seed: An index on the first table of faults.
    """

    def __init__(self, network: Network, spec: Any, seeds: Memory, rows: Memory) -> None:
        dictionary, width = network.dictionary, seeds.table.width
        Node.__init__(self, network, Table(dictionary, width + 1, width), [seeds.node, rows.node])
        self.faults.append(
            Table(dictionary, width + rows.table.width + 1, width + rows.table.width)
        )
        self.by_seed: DataIndex = data_index(self.faults[0], range(width), network.meter)
        self.faults.append(Table(dictionary, width + 1, width))
        self.seeds, self.rows = Synapse(seeds, self), Synapse(rows, self)
        self.pairs = Correlation(spec, seeds.table, rows.table, network.meter)
        self.kind = spec.kind
        self.cap: Size = spec.cap
        self.is_mean: cython.bint = spec.kind == "mean"
        self.blocks: cython.bint = spec.kind == "blocks"
        self.is_existential: cython.bint = spec.kind in ("exists", "blocks")
        self.summary = Summary(spec.kind, rows.table, spec.value_cell)
        if self.summary.keeps != COUNT:
            index = self.pairs.rows.search.index
            self.summary = index.summand = index.summand or self.summary  # type: ignore[assignment]
        settled = self.table if self.is_existential else None
        self.affected = AffectedSeeds(
            self.pairs, self.summary, self.cap, settled, spec.unequal_cell
        )
        self.passed, self.state, self.words = Vector(), Vector(), Vector()
        self.state.words(6)
        self.words.words(width + rows.table.width + 1)
        self.is_faulty: cython.bint = False

    def refresh(self) -> None:
        if not self.is_valid or self.is_lost():
            self.drop()
            self.seeds.restart()
            self.rows.restart()
        elif not (self.seeds.pending() or self.rows.pending()):
            return
        self.is_valid = False
        before: Size = self.fault_changes()
        seeds: Table = self.seeds.table
        place: Size
        for place in range(self.seeds.collect_gone()):
            self._withdraw(self.seeds.gone.data[place])
        if seeds.live:
            if self.network.dictionary.unboxer.has_decimals:
                self.network.dictionary.unboxer.check_context()
            self.pairs.rows.sync()
        first: Size = self.seeds.rows  # All seeds from this one on are worked out.
        if first and seeds.live and self.rows.pending():
            self.rows.collect_gone()
            if self.affected.gather(self.rows.gone, self.rows.rows):
                for place in range(self.affected.listed.size):
                    if self.affected.listed.data[place] < first:
                        self._publish(self.affected.listed.data[place])
            else:
                first = 0
        for place in range(first, seeds.size):
            if seeds.alive(place):
                self._publish(place)
        self.seeds.skip()
        self.rows.skip()
        self.pairs.fault = None
        self.table.close_change()
        self.report_faults(before)
        self.is_valid = True

    def _withdraw(self, seed: Size) -> Status:
        """Load a seed into the registers, and take back its result or its fault."""
        poll_signals(seed, 12)
        self.network.meter.rows_read += 1
        self.pairs.load(self.pairs.seeds, seed)
        faults: Table = self.faults[0]
        if faults.live:
            self.by_seed.sync()
            rows: Vector = self.by_seed.list_rows(self.pairs.registers)
            words: Words = cython.cast(Words, self.words.data)
            place: Size
            for place in range(rows.size):
                faults.read(rows.data[place], words)
                faults.subtract(words)
        faults = self.faults[1]
        if faults.live:
            faults.subtract(self.pairs.registers)
        return self.table.subtract(self.pairs.registers) if self.table.live else 0

    def _publish(self, seed: Size) -> Status:
        """Replace a seed's result or fault by the current one. Readers see only a net change."""
        self._withdraw(seed)
        self._search()
        width: Size = self.table.key_width
        words: Words = cython.cast(Words, self.words.data)
        memcpy(words, self.pairs.registers, 8 * width)
        result: Word = NOTHING
        if self.is_existential:
            is_found: cython.bint = (
                self.passed.size > 0 or self.pairs.rows.start < self.pairs.rows.stop
            )
            result = 0 if is_found or (self.blocks and self.is_faulty) else NOTHING
        elif not self.is_faulty:
            try:
                result = self._result()
            except MemoryError:
                raise
            except Exception as error:
                faults: Table = self.faults[1]
                words[width] = self.network.dictionary.hold((0, error))
                faults.add(words)
        if result != NOTHING:
            words[width] = result
            self.table.add(words)
        return 0

    def _search(self) -> Status:
        """Find the rows that count for the seed in the registers: a core, and those in `passed`."""
        rows: Side = self.pairs.rows
        self.passed.size, self.is_faulty = 0, False
        key: Words = rows.key_from(self.pairs.seeds, self.pairs.registers)
        if self.pairs.sound_cell >= 0:
            key[rows.cells.size - 1] = 0
            rows.scan()
            self._test_doubtful(False)
            key[rows.cells.size - 1] = 2  # The word for 1.
        rows.find(self.pairs.registers)
        is_short: cython.bint = 0 < rows.left <= 64
        return self._test_doubtful(self.is_existential and not rows.has_cores and not is_short)

    def _test_doubtful(self, may_stop: cython.bint) -> Status:
        while (row := self.pairs.rows.next_doubtful()) >= 0:
            self.pairs.load(self.pairs.rows, row)
            verdict: cython.int = self.pairs.verdict()
            if verdict == UNSURE:
                faults: Table = self.faults[0]
                self.pairs.registers[faults.key_width] = faults.dictionary.hold(self.pairs.fault)
                faults.add(self.pairs.registers)
                self.is_faulty = True
            elif verdict == PASS:
                self.passed.push(row)
                if may_stop or (self.affected.unequal_cell >= 0 and self.passed.size == self.cap):
                    break
        return 0

    def _result(self) -> Word:
        rows: Side = self.pairs.rows
        if self.summary.keeps == COUNT:
            count: Size = self.passed.size + rows.stop - rows.start
            return self.network.dictionary.encode_integer(min(count, self.cap or count))
        total: GroupState = cython.cast(GroupState, self.state.data)
        place: Size
        while True:
            memset(self.state.data, 0, 48)
            for place in range(self.passed.size):
                self.summary.add_row(self.passed.data[place], total)
            if rows.start < rows.stop:
                rows.search.index.add_up(rows.start, rows.stop, total)
            if not self.summary.has_new_unit:
                break
            self.summary.has_new_unit = False
            rows.search.index.sweeps = -1  # This makes the index forget its totals.
        return self._result_in_python() if total.rows else self.summary.result(total, self.is_mean)

    def _result_in_python(self) -> Word:
        rows: Side = self.pairs.rows
        place: Size
        for place in range(rows.start, rows.stop):
            self.passed.push(cython.cast(Key, rows.search.index.entry_at(place)))
        self.network.meter.tuple_accesses += rows.stop - rows.start
        accumulator = ACCUMULATORS[self.kind]()
        for place in range(self.passed.size):
            if (value := rows.table.value(self.passed.data[place], self.summary.cell)) is not None:
                accumulator.change(value, 1)
        result = accumulator.result()
        return NOTHING if result is NO_RESULT else self.network.dictionary.encode(result)

    def is_lost(self) -> bool:
        return self.seeds.lost or self.rows.lost

    def drop(self) -> None:
        self.is_valid = False
        self.seeds.detach()
        self.rows.detach()
        for table in [self.table, *self.faults]:
            table.clear()
