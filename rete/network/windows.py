"""The node behind `within`: the events of a class from some time ago up to now.

To the nodes after it, a window is a class whose facts come and go. So joins, negations and
aggregates over it are kept up as events enter and leave, by their usual means. All patterns on one
class with one length of window share the node.

The timeline asks each window when its next event leaves, and touches it when that time has come.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from heapq import heappop, heappush
from typing import NamedTuple

import cython

from rete.errors import RuleError
from rete.network.instants import Present
from rete.network.nodes import Memory, Network, Node
from rete.network.synapse import Synapse
from rete.network.time_order import TimeOrder
from rete.network.time_tags import FactVersion
from yieldindex.storage.table import Table
from yieldindex.storage.vector import Vector

if not cython.compiled:
    from rete.network.instants import instant_in
    from yieldindex.native import NEVER, Long, Size, Status, Words, poll_signals

NEEDS_CLOCK = "within() needs event time. Make the engine with Engine(clock=EventClock())."


class WindowSpec(NamedTuple):
    """Its input has facts of one class, with their times in `cell`. `span` is in microseconds."""

    cell: int
    span: int

    def key(self, network: Network) -> Hashable:
        return tuple(self)

    def build(self, network: Network, inputs: Sequence[Memory]) -> Node:
        if network.timers.present is None:
            raise RuleError(NEEDS_CLOCK)
        return Window(network, self, inputs[0])


class Window(Node):
    """Has a copy of each row of its input whose time is in the window.

    Attributes:
        ahead: A heap of (time, key) for the input's rows that are later than now. Only a derived
            event can be, as an inserted one waits in the timeline.
        moved: The keys of the rows that time has moved in or out inside an `assuming` block. They
            are all that needs placing again when it goes back.
        can_go_back: False if `moved` is incomplete, as the window was filled inside such a block.
        leaving: The last instant at which its earliest event is inside, or `NEVER`.
        steady_until: Before this instant, time alone changes nothing.
    """

    def __init__(self, network: Network, spec: WindowSpec, facts: Memory) -> None:
        table = Table(network.dictionary, facts.table.width, facts.table.key_width)
        Node.__init__(self, network, table, [facts.node])
        self.facts = Synapse(facts, self)
        self.present: Present = network.timers.present  # type: ignore[assignment]
        self.cell: Size = spec.cell
        self.span: Long = spec.span
        self.order = TimeOrder(table, spec.cell)
        self.ahead: list[tuple[int, tuple[int, ...]]] = []
        self.moved: set[tuple[int, ...]] = set()
        self.can_go_back: cython.bint = True
        self.rewinds: Long = 0
        self.leaving: Long = NEVER
        self.steady_until: Long = -NEVER
        self.words = Vector()
        self.present.windows.append(self)

    def holds_facts(self) -> bool:
        return True

    def next_entry(self) -> Long:
        return self.ahead[0][0] if self.ahead else NEVER

    def has_just_emptied(self) -> cython.bint:
        """True if the last step was one of leavings, and the window is empty after it."""
        if self.present.left_through != self.present.now or self.retired:
            return False
        self.pull()
        return not self.table.live

    def refresh(self) -> None:
        source: Table = self.facts.table
        is_rewound: cython.bint = self.rewinds != self.present.rewinds
        if self.is_valid and self.present.now < self.steady_until:
            if not (is_rewound or self.facts.pending()):
                return
        if not self.is_valid or self.facts.lost or (is_rewound and not self.can_go_back):
            self.drop()
            self.facts.restart()
            self.can_go_back = not self.present.is_assumed
        self.is_valid, self.rewinds = False, self.present.rewinds
        words: Words = self.words.words(source.width)
        row: Size
        for row in range(self.facts.collect_gone()):
            source.read(self.facts.gone.data[row], words)
            # An event that expires has usually left long ago, and then needs no search.
            instant: Long = instant_in(source.dictionary, words[self.cell])
            own: Size = -1 if instant + self.span < self.leaving else self.table.find(words)
            if own >= 0:
                self.table.kill(own)
        keys = self._take_moved() if is_rewound else None
        while True:
            earliest: Long = self.order.earliest()
            if earliest == NEVER or not self._has_left(earliest, self.table, self.order.row):
                break
            self._note_move(earliest, self.table, self.order.row)
            self.table.kill(self.order.row)
        for row in range(self.facts.rows, source.size):
            poll_signals(row, 16)
            if source.alive(row):
                self._place(row, True)
        if keys is not None:
            for key in keys:
                self._place(source.row_with_key(key), False)
        while self.ahead and self.ahead[0][0] <= self.present.now:
            self._place(source.row_with_key(heappop(self.ahead)[1]), False)
        if len(self.ahead) > 2 * source.live + 64:
            self.ahead = sorted({e for e in self.ahead if source.row_with_key(e[1]) >= 0})
        self.facts.skip()
        self.table.recycle()
        self.table.reclaim()
        self.leaving = self.order.earliest()
        if self.leaving != NEVER:
            self.leaving = min(NEVER, self.leaving + self.span)
        self.steady_until = min(self.leaving, self.next_entry())
        self.is_valid = True

    def _take_moved(self) -> set[tuple[int, ...]]:
        """Time has gone back. Take out the rows that it had brought in, and return all it moved."""
        keys, self.moved = self.moved, set()
        for key in keys:
            row: Size = self.table.row_with_key(key)
            if row >= 0 and self.order.instant(row) > self.present.now:
                self.table.kill(row)
        return keys

    def _place(self, row: Size, is_new: cython.bint) -> Status:
        """Put a row of the input where its time belongs. A row of -1 is passed over."""
        if row < 0:
            return 0
        source: Table = self.facts.table
        self.network.meter.rows_read += 1
        instant: Long = instant_in(source.dictionary, source.word(row, self.cell))
        if instant == NEVER:
            return 0
        if instant > self.present.now:
            heappush(self.ahead, (instant, source.key_of(row)))
        elif self._has_left(instant, source, row):
            self._note_move(instant, source, row)
        else:
            if instant > self.present.settled:
                self._note_move(instant, source, row)
            words: Words = self.words.words(source.width)
            source.read(row, words)
            if is_new or self.table.find(words) < 0:
                self.table.add(words)
        return 0

    def _has_left(self, instant: Long, table: Table, row: Size) -> cython.bint:
        leaving: Long = instant + self.span
        if leaving != self.present.now or leaving != self.present.left_through:
            return leaving < self.present.now
        tag = table.value(row, table.width - 1)
        return (tag.born if type(tag) is FactVersion else tag) <= self.present.left_clock

    def _note_move(self, instant: Long, table: Table, row: Size) -> Status:
        if self.present.is_assumed and instant + self.span >= self.present.settled:
            self.moved.add(table.key_of(row))
        return 0

    def is_lost(self) -> bool:
        return self.facts.lost

    def drop(self) -> None:
        self.is_valid = False
        self.facts.detach()
        self.table.clear()
        self.ahead, self.moved = [], set()

    def close(self) -> None:
        self.drop()
        if self in self.present.windows:
            self.present.windows.remove(self)
