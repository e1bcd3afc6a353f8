"""Keeps a large join standing while the control facts of its rule change."""

from __future__ import annotations

from collections.abc import Sequence

import cython

from rete.matching.activations import Activations
from rete.matching.match_layout import MatchLayout
from rete.network.nodes import Memory, Network, Node
from rete.network.synapse import Synapse
from rete.network.time_tags import MentionedFields
from yieldindex.storage.table import Table
from yieldindex.storage.vector import Vector

if not cython.compiled:
    from yieldindex.native import Long, Longs, Size, Status, Word, Words, memcpy, poll_signals


class ControlGate(Node):
    """A rule's matches are its `core` crossed with its `gate`: the patterns that join with nothing.
    A change of the gate renews them all, but leaves the rows of the core in their firing order.

    So those rows are `held` in that order, and only the few in this node's table are crossed with
    the gate. Among them are all whose matches may have fired, and a `sentinel`, which precedes all
    that are held and has not fired. The rule's first match is therefore always among the crossed.
    """

    def __init__(
        self,
        network: Network,
        core: Memory,
        controls: Memory,
        layout: MatchLayout,
        mentions: MentionedFields,
        newest_first: bool,
    ) -> None:
        table = Table(network.dictionary, core.table.width, core.table.key_width)
        Node.__init__(self, network, table, [core.node, controls.node])
        self.core = Synapse(core, self)
        self.controls_node: Node = controls.node
        self.controls: Table = controls.table
        self.slack: Size = network.thresholds.gate_slack
        self.layout = layout
        self.mentions = mentions
        self.held = Activations(layout.depth, newest_first)
        self.core_generation: Size = -1
        self.sentinel: Size = -1
        self.places = Vector()  # pairs: where a column is in the core, and in a whole match
        self.sentinel_record = Vector()
        # The rule sets this: a row whose latest time is up to here may be a fired match renewed.
        self.fired_until: Long = -1

    def cross_into(self, columns: Sequence[object]) -> None:
        """Whole matches have these columns."""
        shared = [
            (n, c) for n, c in enumerate(self.layout.columns) if c is not None and c in columns
        ]
        self.places = Vector([place for n, c in shared for place in (n, columns.index(c))])

    def takes_sentinel(self, matches: Table, row: Size) -> cython.bint:
        """This match is firing. Is it the sentinel's, so that another must be let through?"""
        index: Size
        if self.sentinel >= 0 and self.core_generation == self.core.table.generation:
            for index in range(0, self.places.size, 2):
                own: Word = self.core.table.word(self.sentinel, self.places.data[index])
                if own != matches.word(row, self.places.data[index + 1]):
                    return False
        self.sentinel = -1
        return True

    def is_open(self) -> cython.bint:
        return self.controls.live > 0

    def is_bloated(self) -> cython.bint:
        """Would it pay to take back the rows that have been let through?"""
        return self.table.live > 1 + self.slack + self.core.table.live // 16

    def pull(self) -> Status:
        self.controls_node.pull()
        if self.is_open():  # or there are no matches, whatever the core has
            self.core.source.pull()
            self.refresh()
        return 0

    def refresh(self) -> None:
        source: Table = self.core.table
        released_until: Long = -1
        if self.core.lost or not self.is_valid:
            self.drop()
            self.core.restart()
            released_until = self.fired_until
        self.is_valid = False
        place: Size
        for place in range(self.core.collect_gone()):
            self.table.subtract(self.layout.read(source, self.core.gone.data[place]))
        if self.table.kill_unsupported():
            released_until = self.fired_until
        if self.core_generation != source.generation:  # its rows have new numbers
            self.core_generation = source.generation
            self.held.clear()
            self.sentinel = -1
            self._hold_from(0, released_until)
        else:
            self._hold_from(self.core.rows, released_until)
        self.core.skip()
        self._release_next()
        self.table.reclaim()
        self.is_valid = True

    def _hold_from(self, start: Size, released_until: Long) -> Status:
        source: Table = self.core.table
        row: Size
        for row in range(start, source.size):
            poll_signals(row, 18)
            if source.alive(row):
                words: Words = self.layout.read(source, row)
                if self.table.find(words) < 0:
                    times: Longs = self.held.next_times()
                    self.layout.times(words, self.mentions, times)
                    if (
                        row >= self.core.rows
                        and (times[0] if self.layout.depth else 0) <= released_until
                    ):
                        self.table.add(words)
                    else:
                        self.held.push(row)
        return 0

    def _release_next(self) -> Status:
        source: Table = self.core.table
        while self.held.size and not source.alive(self.held.first_row()):
            self.held.pop()
        record: Longs = cython.cast(Longs, self.sentinel_record.words(self.layout.depth + 1))
        if not self.held.size:
            return 0
        if (
            self.sentinel < 0
            or not source.alive(self.sentinel)
            or self.held.precedes(self.held.record(0), record)
        ):
            self.sentinel = self.held.first_row()
            memcpy(record, self.held.record(0), 8 * (self.layout.depth + 1))
            self.table.copy_row(source, self.sentinel)
            self.held.pop()
        return 0

    def is_lost(self) -> bool:
        return self.core.lost

    def drop(self) -> None:
        self.is_valid = False
        self.core.detach()
        self.table.clear()
        self.held.clear()
        self.core_generation = self.sentinel = -1
