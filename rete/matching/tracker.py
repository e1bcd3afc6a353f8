"""Follows each match of a rule that waits before it fires, or is told when a match ends."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

from rete.matching.layout import Layout
from rete.matching.refraction import Identity, continuing
from rete.network.timers import Timers
from rete.network.tokens import Mentions
from yieldindex.table import Table

WAITING, READY, FIRED, ENDED = "waiting", "ready", "fired", "ended"


class Record:
    """One match, through all the rows that it has had."""

    __slots__ = ("bindings", "identity", "key", "state")

    def __init__(self, state: str, identity: Identity, bindings: dict[str, Any]) -> None:
        self.state = state
        self.identity = identity
        self.bindings = bindings
        self.key: tuple[int, ...] = ()  # of its row


class Tracker:
    """`endings` has the values of the matches that fired and have ended. `wake` asks for a look."""

    def __init__(
        self, after: float | None, timers: Timers, mentions: Mentions, wake: Callable[[], object]
    ) -> None:
        self._after, self._timers, self._mentions, self._wake = after, timers, mentions, wake
        self.records: dict[tuple[int, ...], Record] = {}
        self.unplaced: list[Record] = []  # whose rows are gone, until the look has found new ones
        self.endings: deque[dict[str, Any]] = deque()
        self._ripe: list[Record] = []

    def inherit(self, fired: Iterable[tuple[Table, Layout]]) -> None:
        """Take over what fired before the rule had need of a tracker."""
        self.unplaced += [
            Record(FIRED, layout.identity(table, row), layout.bindings(table, row))
            for table, layout in fired
            for row in table.live_rows()
        ]

    def lose_all(self) -> None:
        self.unplaced += self.records.values()
        self.records = {}

    def update(
        self, table: Table, layout: Layout, gone: Sequence[int], new: Sequence[int]
    ) -> list[int]:
        """Take in a change of rows, and return those that have become ready to fire."""
        now = self._timers.now() if self._after and new else 0
        for row in gone:
            self.unplaced.append(self.records.pop(table.key_of(row)))
        identities = [layout.identity(table, row) for row in new]
        ended = self.unplaced
        earlier = (
            continuing([r.identity for r in ended], identities, self._mentions) if ended else {}
        )
        ready, continued = [], set()
        for place, row in enumerate(new):
            record = Record(
                WAITING if self._after else READY, identities[place], layout.bindings(table, row)
            )
            if place in earlier and earlier[place] not in continued:
                continued.add(earlier[place])
                fresh, record = record, ended[earlier[place]]
                record.identity, record.bindings = fresh.identity, fresh.bindings
            elif self._after:
                self._timers.put(
                    record,
                    self._timers.new(record, now + self._after, partial(self._ripen, record)),
                )
            record.key = table.key_of(row)
            self.records[record.key] = record
            if record.state == READY:
                ready.append(row)
        for place, record in enumerate(ended):
            if place not in continued:
                self._end(record)
        self.unplaced = []
        for record in self._ripe:
            if record.state == WAITING:
                record.state = READY
                ready.append(table.row_with_key(record.key))
        self._ripe = []
        return ready

    def _ripen(self, record: Record) -> None:
        self._ripe.append(record)
        self._wake()

    def _end(self, record: Record) -> None:
        if record.state == FIRED:
            self.endings.append(record.bindings)
        self._timers.put(record, None)
        record.state = ENDED

    def ready_rows(self, table: Table) -> list[int]:
        return [table.row_with_key(key) for key, r in self.records.items() if r.state == READY]

    def fire(self, table: Table, row: int) -> dict[str, Any]:
        record = self.records[table.key_of(row)]
        record.state = FIRED
        return record.bindings

    def close(self) -> None:
        for record in [*self.records.values(), *self.unplaced]:
            self._timers.put(record, None)
