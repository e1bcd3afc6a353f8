"""Follows each match of a rule that has `after` or `on_unmatch`.

`Refraction` only remembers which rows have fired. These rules need more: a timer for each match
that is waiting, and the values of each match for when it has ended. So their `Production` uses a
`Tracker`, which keeps a Python record of every match. A record goes through these states:

    WAITING --(`after` has passed)--> READY --(it fires)--> FIRED

Without `after` a record starts as READY. It becomes ENDED from any state when its match ends, and
only the end of a FIRED match is passed to `on_unmatch`.

When a match's row is replaced (see `continuity`), the record moves to the new row with its state
and its timer. So the wait does not start again, and no ending is reported.

An `assuming` block has a `Layer`. The block changes no record from outside it: it *borrows* the
record, and changes a copy. At the block's end its own records go, and the borrowed ones come back.
"""

from __future__ import annotations

import math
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
        self.layer: Layer | None = None  # The block that it was made in.
        self.is_lent: cython.bint = False


class Layer:
    """The records of one block and those that it has borrowed, and the block's `endings`."""

    def __init__(self, endings: Iterable[dict[str, Any]]) -> None:
        self.own: dict[TrackedMatch, None] = {}
        self.borrowed: list[TrackedMatch] = []
        self.endings = deque(endings)
        self.outer: Layer | None = None
        self.outer_endings: Any = None
        self.has_changes: cython.bint = len(self.endings) > 0


def continued_records(
    records: Sequence[TrackedMatch], begun: Sequence[Identity], mentions: MentionedFields
) -> dict[int, int]:
    """`continuing`, for matches of which only some have fired."""
    unfired = {place for place, record in enumerate(records) if record.state != FIRED}
    return continuing([record.identity for record in records], begun, mentions, unfired)


class Tracker:
    """The records of one rule's matches. `wake` asks the agenda for a look at the rule.

    `after` is the seconds that each match waits, or the name of the variable that has them, or
    None.

    Attributes:
        _placed: The records that have a row, by that row's key.
        _unplaced: The records whose rows are gone. The next `update` finds a new row for each, or
            ends it.
        _unseen: The keys of the rows that a block has left without a record. To the next `update`
            they are new.
        _ripe: The records whose timers have gone off since the last `update`.
        endings: The bindings of the fired matches that have ended, for `on_unmatch`.
        changed: While a journal follows the rule, the records that it has yet to write.
    """

    def __init__(
        self, after: Any, timers: Timers, mentions: MentionedFields, wake: Callable[[], object]
    ) -> None:
        self._after, self._timers, self._mentions, self._wake = after, timers, mentions, wake
        self._charge = Charge()
        self._placed: dict[tuple[int, ...], TrackedMatch] = {}
        self._unplaced: list[TrackedMatch] = []
        self._unseen: set[tuple[int, ...]] = set()
        self._ripe: list[TrackedMatch] = []
        self._layer: Layer | None = None
        self.endings: deque[dict[str, Any]] = deque()
        self.changed: dict[TrackedMatch, None] | None = None

    def inherit(self, records: Iterable[TrackedMatch]) -> None:
        """Take over records from a snapshot or from `Refraction`. `update` finds their rows."""
        record: TrackedMatch
        for record in records:
            if record.state == WAITING and not self._after:
                record.state = READY
            self._add(record)
            self._unplaced.append(record)

    def set_wait(self, after: Any) -> None:
        """New matches are to wait this long. Unless that is no time, old ones keep deadlines."""
        self._after = after
        record: TrackedMatch
        for record in () if after else self.records():
            if record.state == WAITING:
                record.due = -math.inf
                self._start_timer(record)

    # The blocks of `assuming`.

    def cover(self, layer: Layer | None) -> Layer:
        """Begin a block, or go on with the `layer` of one that has been set aside."""
        if layer is None:
            layer = Layer(self.endings)
        record: TrackedMatch
        twins = [self._placed.get(record.key) for record in layer.own]
        wanted, layer.borrowed = [*layer.borrowed, *filter(None, twins)], []
        layer.outer, layer.outer_endings = self._layer, self.endings
        self._layer, self.endings = layer, layer.endings
        for record in wanted:
            if record.state != ENDED and not record.is_lent:
                self._lend(record)
                self._unplace(record)
        if wanted:
            self._unplaced = [record for record in self._unplaced if not record.is_lent]
        for record in list(layer.own):
            self._add(record)
            self._unplaced.append(record)
        return layer

    def uncover(self, layer: Layer) -> None:
        """End a block. Its layer keeps its own records, in case it goes on."""
        record: TrackedMatch
        for record in layer.own:
            self._timers.put(record, None)
            self._unplace(record)
        if layer.own:
            self._unplaced = [record for record in self._unplaced if record.layer is not layer]
        for record in layer.borrowed:
            if record.is_lent:
                if record.state == WAITING:
                    self._start_timer(record)
                self._unplaced.append(record)
                record.is_lent = False
        self._layer, self.endings = layer.outer, layer.outer_endings

    def _unplace(self, record: TrackedMatch) -> None:
        if self._placed.get(record.key) is record:
            self._unseen.add(record.key)
            del self._placed[record.key]

    def _lend(self, record: TrackedMatch) -> None:
        assert self._layer is not None
        self._layer.borrowed.append(record)
        self._layer.has_changes = record.is_lent = True
        self._timers.put(record, None)

    def _add(self, record: TrackedMatch) -> None:
        """Make a record the innermost block's, and set its timer."""
        record.layer = self._layer
        if self._layer is not None:
            self._layer.own[record] = None
            self._layer.has_changes = True
        if record.state == WAITING:
            self._start_timer(record)
            self._note(record)

    def _note(self, record: TrackedMatch) -> None:
        if self.changed is not None and record.layer is None:
            self.changed[record] = None

    def _changeable(self, record: TrackedMatch) -> TrackedMatch:
        """The record itself or, if it is from outside the block, a copy that takes its place."""
        if record.layer is self._layer:
            return record
        copy = TrackedMatch(record.state, record.identity, record.bindings, record.due)
        copy.key = record.key
        self._lend(record)
        self._add(copy)
        if self._placed.get(record.key) is record:
            self._placed[record.key] = copy
        if copy.state == WAITING:
            self._ripe.append(copy)  # The timer of the original may have gone off already.
        return copy

    def unseen_rows(self, table: Table) -> set[int]:
        """The live rows that blocks have left without a record. Give them to `update` as new."""
        rows = {table.row_with_key(key) for key in self._unseen} - {-1}
        self._unseen = set()
        return rows

    # Following the matches.

    def records(self) -> list[TrackedMatch]:
        return [*self._placed.values(), *self._unplaced]

    def lose_all(self) -> None:
        """Detach every record from its row, because the rule is about to read all rows afresh."""
        self._unplaced, self._placed, self._unseen = self.records(), {}, set()

    def update(
        self, table: Table, layout: MatchLayout, gone: Sequence[int], new: Sequence[int]
    ) -> list[int]:
        """Take in the rows that have gone and come, and return the rows to queue for firing."""
        now = self._timers.now() if self._after or self._ripe or self._layer else 0
        for row in gone:
            if (key := table.key_of(row)) in self._placed:
                self._unplaced.append(self._placed.pop(key))
        ended = self._unplaced
        self._charge.set(_RECORD_BYTES * ((len(self._placed) + len(new)) & ~15))
        record: TrackedMatch
        fresh: TrackedMatch
        begun: list[TrackedMatch] = []
        for row in new:
            poll_signals(len(begun), 12)
            identity, bindings = layout.identity(table, row), layout.bindings(table, row)
            wait = bindings[self._after] if type(self._after) is str else self._after
            due = self._timers.due_at(now, wait) if wait else None
            fresh = TrackedMatch(WAITING if wait else READY, identity, bindings, due)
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
                if record.layer is self._layer or record.identity != fresh.identity:
                    record = self._changeable(record)
                    record.identity, record.bindings = fresh.identity, fresh.bindings
                    self._note(record)
                record.key = fresh.key
            else:
                self._add(record)
            self._placed[record.key] = record
            if record.state == READY:
                ready.append(new[place])
        for place, record in enumerate(ended):
            if place not in continued:
                self._end(self._changeable(record))
        self._unplaced = []
        for record in self._ripe:
            if record.state != WAITING or self._placed.get(record.key) is not record:
                continue
            if not self._timers.has_passed(record.due, now):  # type: ignore[arg-type]
                self._start_timer(record)
            else:
                record = self._changeable(record)
                self._timers.put(record, None)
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
        self._note(record)
        if record.layer is not None:
            del record.layer.own[record]

    def ready_rows(self, table: Table) -> list[int]:
        record: TrackedMatch
        return [
            table.row_with_key(record.key)
            for record in self._placed.values()
            if record.state == READY
        ]

    def fire(self, table: Table, row: Size) -> TrackedMatch:
        """Mark a row's match as fired."""
        record: TrackedMatch = self._changeable(self._placed[table.key_of(row)])
        record.state = FIRED
        self._note(record)
        return record

    def take_back(self, taken: Any) -> None:
        """Undo `fire`, which has returned a record, or the taking of an ending's values."""
        if type(taken) is TrackedMatch:
            cython.cast(TrackedMatch, taken).state = READY
            self._note(taken)
        else:
            self.endings.appendleft(taken)

    def close(self) -> None:
        """Cancel the timers, and release the records' share of the memory budget."""
        record: TrackedMatch
        for record in self.records():
            self._timers.put(record, None)
            record.state = ENDED  # A block that has been set aside must not borrow it again.
        self._charge.set(0)
