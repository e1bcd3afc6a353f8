"""Keeps a large join standing while the control facts of its rule change.

Take a rule that matches `Step.of(n=V.n)` and a join with 100,000 rows, and whose callback modifies
the step. The step is a *control pattern*, which joins with nothing, and the rest of the rule is its
*core*. The matches are the cross product of the two. Each firing would end 100,000 matches and make
100,000 new ones, of which only the first ever fires.

But the core's rows keep their firing order among themselves, whatever control facts they are
crossed with. So a `ControlGate` stands between the core and the cross product. It holds the core's
rows back in firing order, and releases them only as they are needed. A change of the step then
renews just the matches of the few released rows.

Invariants, after a pull that finds the control patterns matched:

- Every live row of the core is either released or held.
- If any row is held, then a released row, the *sentinel*, precedes all the held rows and has not
  fired since its release. The rule's next match therefore never comes from a held row.
- Every row whose match has fired and still holds is released. Otherwise `Refraction` would take the
  match for ended, and let it fire again.

`Replanner` decides that a rule needs a gate, and `gate_plan` plans it. `Production` tells the gate
of each firing.
"""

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
    """A node whose table has the released rows of a rule's core.

    Attributes:
        core: The synapse on the matches of the core.
        controls: The matches of the control patterns. The gate is open while there are any.
        layout: The layout of the core's rows.
        held: The core's rows that have not been released, in firing order. Some may have died.
        core_generation: The core table's generation when `held` and `sentinel` were numbered.
        sentinel: The sentinel's row in the core, or -1 if another must be released.
        sentinel_record: A copy of the sentinel's record from `held`, to compare new rows with.
        places: For each column of the core that the rule's matches have too, its position in a row
            of the core and then its position in a match.
        fired_until: No fired match has a fact that is newer than this time, which is -1 if none has
            fired. The production sets it before each pull. When released rows are lost, a new row
            that is no newer may continue a fired match, so it is released at once.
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
        self.places = Vector()
        self.sentinel_record = Vector()
        self.fired_until: Long = -1

    def cross_into(self, columns: Sequence[object]) -> None:
        """Fill `places`, given the columns of the rule's complete matches."""
        shared = [
            (n, c) for n, c in enumerate(self.layout.columns) if c is not None and c in columns
        ]
        self.places = Vector([place for n, c in shared for place in (n, columns.index(c))])

    def takes_sentinel(self, matches: Table, row: Size) -> cython.bint:
        """Note that a match is firing, and return True if that leaves the gate with no sentinel.

        The caller must then have the gate pulled again, so that it releases the next row.
        """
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
        """True if so many rows have been released that it pays to hold them all again."""
        return self.table.live > 1 + self.slack + self.core.table.live // 16

    def pull(self) -> Status:
        self.controls_node.pull()
        # While the gate is closed the rule has no matches, so the core need not be computed.
        if self.is_open():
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
        # If the core's rows have been renumbered, `held` must be built again.
        if self.core_generation != source.generation:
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
        """Hold the unreleased rows of the core from row `start` on.

        A new row whose newest fact is no later than `released_until` is released instead.
        """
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
        """Release the first held row as the sentinel, unless a live sentinel precedes it."""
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
