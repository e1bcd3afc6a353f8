"""Follows each match of a rule that has `after` or `on_unmatch`.

`Refraction` only remembers which rows have fired. These rules need more: a timer for each match
that is waiting, and the values of each match for when it has ended. So their `Production` uses a
`Tracker`, which keeps a Python record of every match. A record goes through these states:

    WAITING --(`after` has passed)--> READY --(it fires)--> FIRED

Without `after` a record starts as READY. It becomes ENDED from any state when its match ends, and
only the end of a FIRED match is passed to `on_unmatch`.

When a match's row is replaced (see `continuity`), the record moves to the new row with its state
and its timer. So the wait does not start again, and no ending is reported.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

import cython

from rete.matching.continuity import Identity, continuing
from rete.matching.match_layout import MatchLayout
from rete.network.time_tags import MentionedFields
from rete.network.timers import Timers
from yieldindex.storage.budget import Charge
from yieldindex.storage.table import Table

if not cython.compiled:
    from yieldindex.native import Size, poll_signals

WAITING, READY, FIRED, ENDED = "waiting", "ready", "fired", "ended"
_RECORD_BYTES = 1000  # An estimate for one record, to charge to the memory budget.


class TrackedMatch:
    """The record of one match, which outlasts the match's rows. Its wait is over at `due`."""

    def __init__(
        self, state: Any, identity: Identity, bindings: dict[str, Any], due: Any = None
    ) -> None:
        self.state: str = state
        self.identity = identity
        self.bindings = bindings
        self.due: float | None = due
        self.key: tuple[int, ...] = ()  # The `Table.key_of` of its current row.


def continued_records(
    records: Sequence[TrackedMatch], begun: Sequence[Identity], mentions: MentionedFields
) -> dict[int, int]:
    """`continuing`, for matches of which only some have fired."""
    unfired = {place for place, record in enumerate(records) if record.state != FIRED}
    return continuing([record.identity for record in records], begun, mentions, unfired)


class Tracker:
    """The records of one rule's matches. `wake` asks the agenda for a look at the rule.

    Attributes:
        _placed: The records that have a row, by that row's key.
        _unplaced: The records whose rows are gone. The next `update` finds a new row for each, or
            ends it.
        _ripe: The records whose timers have gone off since the last `update`.
        endings: The bindings of the fired matches that have ended, for `on_unmatch`.
    """

    def __init__(
        self, after: Any, timers: Timers, mentions: MentionedFields, wake: Callable[[], object]
    ) -> None:
        self._after, self._timers, self._mentions, self._wake = after, timers, mentions, wake
        self._charge = Charge()
        self._placed: dict[tuple[int, ...], TrackedMatch] = {}
        self._unplaced: list[TrackedMatch] = []
        self._ripe: list[TrackedMatch] = []
        self.endings: deque[dict[str, Any]] = deque()

    def inherit(self, records: Iterable[TrackedMatch]) -> None:
        """Take over records from a snapshot or from `Refraction`. `update` finds their rows."""
        record: TrackedMatch
        for record in records:
            self._unplaced.append(record)
            if record.state == WAITING and self._after:
                self._start_timer(record)
            elif record.state == WAITING:
                record.state = READY

    def records(self) -> list[TrackedMatch]:
        return [*self._placed.values(), *self._unplaced]

    def lose_all(self) -> None:
        """Detach every record from its row, because the rule is about to read all rows afresh."""
        self._unplaced, self._placed = self.records(), {}

    def update(
        self, table: Table, layout: MatchLayout, gone: Sequence[int], new: Sequence[int]
    ) -> list[int]:
        """Take in the rows that have gone and come, and return the rows to queue for firing."""
        due = self._timers.now() + self._after if self._after and new else None
        for row in gone:
            self._unplaced.append(self._placed.pop(table.key_of(row)))
        ended = self._unplaced
        self._charge.set(_RECORD_BYTES * ((len(self._placed) + len(new)) & ~15))
        record: TrackedMatch
        fresh: TrackedMatch
        begun: list[TrackedMatch] = []
        for row in new:
            poll_signals(len(begun), 12)
            identity, bindings = layout.identity(table, row), layout.bindings(table, row)
            fresh = TrackedMatch(WAITING if self._after else READY, identity, bindings, due)
            fresh.key = table.key_of(row)
            begun.append(fresh)
        earlier = {}
        if ended and begun:
            earlier = continued_records(ended, [fresh.identity for fresh in begun], self._mentions)

        # The records change only from here on, where no user code runs that could raise half way.
        ready, continued = [], set()
        for place, fresh in enumerate(begun):
            record = fresh
            if place in earlier and earlier[place] not in continued:
                continued.add(earlier[place])
                record = ended[earlier[place]]
                record.identity, record.bindings = fresh.identity, fresh.bindings
                record.key = fresh.key
            elif self._after:
                self._start_timer(record)
            self._placed[record.key] = record
            if record.state == READY:
                ready.append(new[place])
        for place, record in enumerate(ended):
            if place not in continued:
                self._end(record)
        self._unplaced = []
        for record in self._ripe:
            if record.state == WAITING:
                record.state = READY
                ready.append(table.row_with_key(record.key))
        self._ripe = []
        return ready

    def _start_timer(self, record: TrackedMatch) -> None:
        assert record.due is not None
        self._timers.put(record, self._timers.new(record, record.due, partial(self._ripen, record)))

    def _ripen(self, record: TrackedMatch) -> None:
        self._ripe.append(record)
        self._wake()

    def _end(self, record: TrackedMatch) -> None:
        if record.state == FIRED:
            self.endings.append(record.bindings)
        self._timers.put(record, None)
        record.state = ENDED

    def ready_rows(self, table: Table) -> list[int]:
        record: TrackedMatch
        return [
            table.row_with_key(record.key)
            for record in self._placed.values()
            if record.state == READY
        ]

    def fire(self, table: Table, row: Size) -> dict[str, Any]:
        """Mark a row's match as fired, and return its bindings."""
        record: TrackedMatch = self._placed[table.key_of(row)]
        record.state = FIRED
        return record.bindings

    def close(self) -> None:
        """Cancel the timers, and release the records' share of the memory budget."""
        for record in self.records():
            self._timers.put(record, None)
        self._charge.set(0)
