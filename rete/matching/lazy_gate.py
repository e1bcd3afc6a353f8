"""Produces the matches of a rule that consumes its facts only as they come to fire.

A rule that pairs n bids with n asks has n * n matches, but only n of them fire, since each firing
retracts its two facts. As in Miranker's LEAPS, we avoid making the others.

The rule's patterns are split into *sides*, here the bids and the asks. A `LazyGate` holds back the
rows of each side, and the rest of the rule joins only those that it has released. `firing_bounds`
tells how early a match with a held row could fire. While that is before the rule's first pending
match, the `Production` has that row released. `lazy_plan` makes the plan.

Invariants, after the rule has been looked at:

- No match with a held row would fire before the first pending match.
- Every row of a match that has fired and still holds is released. Otherwise `Refraction` would take
  the match for ended, and let it fire again.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import cython

from rete.matching.activations import Activations
from rete.matching.firing_bounds import FiringBounds
from rete.matching.match_layout import MatchLayout
from rete.network.nodes import Memory, Network, Node
from rete.network.synapse import Synapse
from yieldindex.storage.budget import Charge
from yieldindex.storage.table import Table

if not cython.compiled:
    from yieldindex.native import Long, Size, Status, poll_signals

_ROW_BYTES = 400  # An estimate for one row's entry, to charge to the memory budget.


class LazyGate(Node):
    """A node with a table of released rows for each side of a `LazySpec`.

    Attributes:
        entries: For each side, the entry in `order` of each row, by the row's `Table.key_of`.
        fired_until: As for a `ControlGate`.
        is_armed: The production is pulling the gate, and has set `fired_until`.
        was_skipped: Something else has pulled it, in which case it does nothing.
        has_released_old: It has released rows just because they are older than `fired_until`.
        count: How many rows the sides have.
    """

    def __init__(self, network: Network, spec: Any, sides: Sequence[Memory]) -> None:
        Node.__init__(self, network, None, [side.node for side in sides])
        self.synapses = [Synapse(side, self) for side in sides]
        self.released = [Table(network.dictionary, s.table.width, s.table.key_width) for s in sides]
        self.layouts = [MatchLayout(s.analysis, s.columns, network.dictionary) for s in spec.sides]
        self.entries: list[dict[tuple[int, ...], Any]] = []
        self.order: Any = None
        self.charge = Charge()
        self.fired_until: Long = -1
        self.is_armed: cython.bint = False
        self.was_skipped: cython.bint = False
        self.has_released_old: cython.bint = False
        self.count: Size = 0

    def tables(self) -> list[Table]:
        return self.released

    def refresh(self) -> None:
        if not self.is_armed:
            self.was_skipped = True
            return
        synapse: Synapse
        is_fresh: cython.bint = not self.is_valid or self.is_lost()
        if is_fresh:
            self.drop()
            self.entries = [{} for _ in self.synapses]
            keyed = [each.key_cells is not None for each in self.spec.sides]
            self.order = FiringBounds(keyed, self.spec.newest_first)
        self.is_valid = False
        side: Size
        for side in range(len(self.synapses)):
            synapse = self.synapses[side]
            if is_fresh:
                synapse.restart()
            if synapse.pending():
                self._take_changes(side, is_fresh)
                self.charge.set(_ROW_BYTES * (self.count & ~15))
        self.is_valid = True

    def _take_changes(self, side: Size, is_fresh: cython.bint) -> Status:
        synapse: Synapse = self.synapses[side]
        source: Table = synapse.table
        released: Table = self.released[side]
        entries, cells = self.entries[side], self.spec.sides[side].key_cells or ()
        gone, new = synapse.take_changes()
        self.network.meter.rows_read += len(gone) + len(new)
        self.count += len(new) - len(gone)
        # A new row that is no newer than a fired match may take the place of a row of that match.
        until: Long = self.fired_until if is_fresh else -1
        for row in gone:
            key = source.key_of(row)
            if self.order.remove(entries.pop(key)):
                released.kill(released.row_with_key(key))
                until = self.fired_until
        for row in new:
            poll_signals(row, 12)
            times = self.layouts[side].times_of(source, row, self.spec.mentions)
            key, is_old = source.key_of(row), times[0] <= until
            group = tuple([source.word(row, cell) & 0xFFFFFFFF for cell in cells])
            entries[key] = self.order.add(side, group, times, key, is_old)
            if is_old:
                self.has_released_old = self.has_released_old or is_fresh
                self._copy(side, row)
        return released.reclaim()

    def _copy(self, side: Size, row: Size) -> Status:
        synapse: Synapse = self.synapses[side]
        released: Table = self.released[side]
        released.copy_row(synapse.table, row)
        return 0

    def may_precede(self, pending: Activations) -> cython.bint:
        """True if a match with a held row could fire before all of the pending ones."""
        bound = self.order.earliest()
        if bound is None or not pending.size:
            return bound is not None
        place: Size
        return bool(bound < [pending.record(0)[place] for place in range(pending.depth)])

    def release(self, count: Size) -> Status:
        """Release up to this many of the held rows whose matches could fire first."""
        self.is_valid = False
        while count and self.order.earliest() is not None:
            side, key = self.order.release()
            self._copy(side, self.synapses[side].table.row_with_key(key))
            count -= 1
        self.is_valid = True
        return 0

    def released_rows(self) -> Size:
        table: Table
        return sum([table.live for table in self.released])

    def is_lost(self) -> bool:
        return any([synapse.lost for synapse in self.synapses])

    def drop(self) -> None:
        self.is_valid = self.has_released_old = False
        for synapse in self.synapses:
            synapse.detach()
        for table in self.released:
            table.clear()
        self.entries, self.order, self.count = [], None, 0
        self.charge.set(0)
