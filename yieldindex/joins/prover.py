"""Proves that a row of a recursion still holds after it has lost a derivation.

A count of derivations cannot tell, as those that remain may rest on the row itself. So we search
backward for one whose rows all have a lower rank, as in the Backward/Forward algorithm of Motik and
others. One step is enough, thanks to an invariant: *each live row of a recursion has a derivation
from live rows of lower rank*. If a row of the proof dies later, the proved row loses a derivation
again, and has to be proved again.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence

import attrs
import cython

from yieldindex.indexes.meter import Meter
from yieldindex.joins.join import Join
from yieldindex.joins.step_order import StepOrder
from yieldindex.joins.steps import EqualRegisters, Filter, Input, Probe, Step, chain
from yieldindex.storage.table import Cursor, Reader, Table
from yieldindex.storage.vector import Vector

if not cython.compiled:
    from yieldindex.native import (
        FAIL,
        Keys,
        Long,
        Size,
        Status,
        Words,
        memcpy,
        poll_signals,
        prefetch,
    )


class _Found(Step):
    def push(self, registers: Words) -> Status:
        self.is_found: cython.bint = True
        return 0


class _Guard(Filter):
    """A check. A match on which it raises is no derivation, and is on record as a fault."""

    def on_fault(self, error: object, registers: Words) -> cython.int:
        return FAIL


class _FirstProbe(Probe):
    """A probe that stops at the first proof. In the same group, it starts where it last stopped."""

    def __init__(self, plain: Probe, found: _Found) -> None:
        place: Size
        sources = [plain.sources.data[place] for place in range(plain.sources.size)]
        Probe.__init__(self, plain.input, plain.columns, sources, plain.meter)
        self.found = found
        self.last_group: Size = -1
        self.last_place: Size = 0

    def push(self, registers: Words) -> Status:
        self.meter.index_accesses += 1
        group: Size = self.index.group_of(self.gather(registers))
        if group < 0:
            return 0
        rows: Keys = self.index.members(group)
        count: Size = self.index.length_below(group, self.input.bound)
        place: Size = self.last_place if group == self.last_group else 0
        for _ in range(count):
            place = place if place < count else 0
            self.meter.tuple_accesses += 1
            if self.input.table.alive(rows[place]):
                self.input.table.read(rows[place], registers + self.input.base)
                self.next.push(registers)
                if self.found.is_found:
                    self.last_group, self.last_place = group, place
                    break
            place += 1
        return self.meter.check() if self.meter.tuple_accesses > self.meter.next_check else 0


class Prover:
    """Runs a join backward, from a row of its target. `own` has the tables of the recursion.

    It sees the matches that the join has counted, so it may be used only straight after `lose`.
    """

    def __init__(self, join: Join, own: Collection[Table]) -> None:
        self.join = join
        self.table: Table = join.sink.table
        self.ranked = [input for input in join.inputs if input.table in own]
        # The row to prove goes into further registers, after the join's own.
        self.head = Input(Cursor(self.table, Reader()), False, join.registers.size // 2)
        self.registers = Vector()
        self.registers.pad(join.registers.size + 2 * self.table.width, 0)
        memcpy(self.registers.data, join.registers.data, 4 * join.registers.size)
        self.found = _Found()
        self.steps: Step
        self.rows: Size = -1  # How many the inputs had when the steps were ordered.

    def _rows(self) -> Size:
        return sum([input.table.live for input in self.join.inputs])

    def _plan(self) -> Status:
        spec, meter = self.join.spec, self.join.meter
        first_computed = self.head.base - 1 - spec.computed
        groups = [set(group) for group in spec.equal]
        ending: list[Step] = [_Guard(check, meter) for check in spec.checks]
        for own, output in enumerate(spec.outputs[: self.table.key_width], self.head.base):
            if output >= first_computed:
                ending.append(EqualRegisters(own, output))
            elif joined := [group for group in groups if output in group]:
                joined[0].add(own)
            else:
                groups.append({own, output})
        order = StepOrder(
            attrs.evolve(spec, equal=[sorted(group) for group in groups]), self.join.inputs, meter
        )
        constants: Sequence[int] = [
            self.join.constants.word(0, column) for column in range(self.join.constants.width)
        ]
        steps = order.steps(self.head, order.sampled_order(self.head, None, constants), False)
        searches = [_FirstProbe(s, self.found) if type(s) is Probe else s for s in steps]
        self.steps, self.rows = chain(searches + ending, self.found), self._rows()
        return 0

    def sift(self, suspects: Vector, limit: Long) -> Status:
        """Remove the rows that can be proved, until the meter's tuple accesses reach `limit`."""
        input: Input
        for input in self.join.inputs:
            if not (input.negated or input.table.live):
                return 0
        if self.rows < 0 or self._rows() > 3 * self.rows + self.join.thresholds.reorder_slack:
            self._plan()
        step: Step = self.steps
        while step is not self.found:
            step.prepare()
            step = step.next
        meter: Meter = self.join.meter
        kept: Size = 0
        place: Size
        for place in range(suspects.size):
            poll_signals(place, 14)
            row: Size = suspects.data[place]
            if place + 8 < suspects.size:
                prefetch(self.table.cells.data + suspects.data[place + 8] * self.table.stride)
            self.found.is_found = False
            if meter.tuple_accesses < limit:
                for input in self.ranked:
                    input.bound = row
                    if input.table is not self.table:
                        input.bound = input.table.ranks.rows_before(self.table.ranks.epoch_of(row))
                    input.bound = min(input.bound, input.cursor.rows)
                meter.tuple_accesses += 1
                self.head.drive(self.steps, row, cython.cast(Words, self.registers.data))
            suspects.data[kept] = row
            kept += not self.found.is_found
        suspects.size = kept
        return 0
