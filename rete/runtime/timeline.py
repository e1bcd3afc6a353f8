"""Plays event time, one step at a time. The run loop takes a step whenever the rules are quiet.

Each instant has three phases, in this order:

1. Its events are inserted, one in each step.
2. Its `after` deadlines pass, all in one step.
3. Events leave their windows, and facts expire by `keep` or `ttl`, all in one step.

Events are played up to the watermark. More may still come at the watermark itself, so the other two
phases wait until it has moved on. The steps thus depend only on the events, and not on how they
were ordered or batched. Instants at which nothing happens are skipped.

Invariant: `present.now` is never after the watermark, nor after an event that is waiting. Only
the replay of a task's `assuming` block can break the second half, and that event is then played at
once.
"""

from __future__ import annotations

import math
from datetime import datetime
from functools import partial
from typing import Any

import cython

from rete.errors import RuleError, show
from rete.network.class_node import ClassNode
from rete.network.instants import Present
from rete.network.nodes import Network
from rete.network.time_order import TimeOrder
from rete.network.timers import Timers
from rete.network.windows import Window
from rete.runtime.arrivals import Arrivals
from rete.runtime.event_clock import EventClock, as_time
from rete.runtime.lock import EngineLock
from rete.runtime.store import Store
from rete.runtime.transactions import Transaction
from rete.runtime.waiting_events import Event
from yieldindex.storage.table import Cursor, Reader

if not cython.compiled:
    from rete.network.instants import instant_of
    from yieldindex.native import NEVER, Long, PyErr_CheckSignals, Size, Status

_EVENTS = cython.declare(cython.int, 0)
_DEADLINES = cython.declare(cython.int, 1)
_LEAVINGS = cython.declare(cython.int, 2)


class Retention(Reader):
    """Knows which event of a class with a `keep` is the next to expire.

    Its cursor reads nothing. It makes a rollback add a row anew, where `order` will come to it.
    """

    def __init__(self, relation: ClassNode) -> None:
        self.relation = relation
        self.keep: Long = relation.schema.keep or 0
        self.order = TimeOrder(relation.table, relation.columns.index(relation.time))
        self.cursor = Cursor(relation.table, self)

    def next_expiry(self) -> Long:
        if self.cursor.lost:
            self.cursor.restart()
            self.order.generation = -1
        self.cursor.skip()
        earliest: Long = self.order.earliest()
        return NEVER if earliest == NEVER else min(NEVER, earliest + self.keep)


class Timeline:
    """The event time of one engine. `instant` and `phase` are those of the next step."""

    def __init__(self, clock: EventClock, lock: EngineLock) -> None:
        self.lock = lock
        self.store: Store = lock.store
        self.network: Network = lock.network
        self.timers: Timers = self.network.timers
        self.present: Present = self.timers.present  # type: ignore[assignment]
        self.arrivals = Arrivals(clock, self.store, self.present, lock.call_out)
        self.retentions: list[Retention] = []
        self.retained: set[ClassNode] = set()
        self.instant: Long = NEVER
        self.phase: cython.int = _EVENTS

    # What the user's calls do.

    def change(
        self,
        facts: Any,
        inserting: cython.bint,
        ttl: Any,
        is_own: cython.bint,
        is_quiet: cython.bint,
    ) -> Status:
        """Insert or retract. `is_quiet` tells that the rules have seen all that has happened."""
        if self.arrivals.follow is not None and not is_own:
            self.arrivals.keep_up()
            if is_quiet and not self.has_step():  # Waits that this change begins count from here.
                self._move(self.arrivals.watermark, _EVENTS)
        if not inserting:
            return self.arrivals.retract(facts)
        due = None
        if ttl is not None and any([self.store.relation_of(each).time is None for each in facts]):
            if self.arrivals.watermark == -NEVER and self.present.now == -NEVER:
                raise RuleError(
                    "ttl has nothing to count from, as event time has not started. Insert an "
                    "event, or call clock.advance(), first."
                )
            self._start_by(self.arrivals.watermark)
            due = self.timers.due_at(self.timers.now(), ttl)
        return self.arrivals.insert(facts, ttl, due, is_own)

    def advance(self, time: Any) -> None:
        instant: Long = instant_of(time)
        if instant == NEVER:
            raise RuleError(f"advance() takes a datetime, or seconds below 4e12, not {show(time)}.")
        with Transaction(self.lock, self.store, False), self.lock:
            form = self.arrivals.form
            if isinstance(time, datetime):
                form = self.arrivals.form_with(time, form)
            self.arrivals.raise_watermark(instant, form)
            self._start_by(instant)

    def read(self, is_watermark: cython.bint) -> Any:
        """The present or the watermark, as the user sees it. A condition may ask too."""
        if self.lock.applied is not None or self.lock.waiting_transactions:
            if not self.lock.is_busy:
                with self.lock:  # This brings in the caller's own transaction, and no other.
                    pass
        instant: Long = self.arrivals.watermark if is_watermark else self.present.now
        return None if instant == -NEVER else as_time(instant, self.arrivals.form)

    def _start_by(self, instant: Long) -> None:
        """If time has not started, start it at an instant, or at the first event before that."""
        if self.present.now == -NEVER:
            first: Event | None = self.arrivals.waiting.first()
            self._move(instant if first is None else min(instant, first.instant), _EVENTS)

    # What a run does.

    def begin_run(self) -> None:
        if self.arrivals.follow is not None:
            self.arrivals.keep_up()
            self._start_by(self.arrivals.watermark)

    def seconds_to_next(self) -> float:
        """How long it is until the clock that is followed brings the next step."""
        if self.arrivals.follow is None:
            return math.inf
        self.arrivals.keep_up()
        self._find_next()
        if self.instant == NEVER:
            return math.inf
        return max(0, self.instant + 1 - self.arrivals.watermark) / 1e6

    def _find_next(self) -> Status:
        first: Event | None = self.arrivals.waiting.first()
        entry: Long = NEVER if first is None else first.instant
        leaving: Long = NEVER
        window: Window
        retention: Retention
        place: Size = 0
        while place < len(self.present.windows):
            window = self.present.windows[place]
            place += 1
            if window.consumers and not window.retired:
                window.pull()
                entry = min(entry, window.next_entry())
                leaving = min(leaving, window.leaving)
        for retention in self.retentions:
            leaving = min(leaving, retention.next_expiry())
        self.instant, self.phase = max(leaving, self.present.now), _LEAVINGS
        timed: Long = self.timers.next_instant()
        if timed <= self.instant and timed != NEVER:
            self.instant = timed
            self.phase = _LEAVINGS if self.timers.is_next_an_expiry() else _DEADLINES
        if entry <= self.instant:
            self.instant, self.phase = entry, _EVENTS
        return 0

    def _is_next_ready(self) -> cython.bint:
        watermark: Long = self.arrivals.watermark
        return self.instant < watermark or (self.instant == watermark and self.phase == _EVENTS)

    def has_step(self) -> cython.bint:
        if not self.arrivals.waiting.count and self.present.now >= self.arrivals.watermark:
            return False
        self._find_next()
        return self._is_next_ready()

    def step(self) -> cython.bint:
        """Take the next step. If there is none, bring the present up to the watermark instead."""
        if not self.has_step():
            if self.present.now != -NEVER and self.present.now < self.arrivals.watermark:
                self._move(self.arrivals.watermark, _EVENTS)
            return False
        PyErr_CheckSignals()
        if self.store.journal is None and not self.store.depth:
            self._take_step()
            return True
        mark: Size = self.store.begin()
        try:
            self._take_step()
        except BaseException:
            self.store.roll_back(mark)
            raise
        self.store.commit(False)
        return True

    def _take_step(self) -> Status:
        """A step that is cut short is taken again, so each part is safe to repeat."""
        instant: Long = self.instant
        window: Window
        retention: Retention
        self._move(instant, self.phase)
        if self.phase == _EVENTS:
            first: Event | None = self.arrivals.waiting.first()
            if first is not None and first.instant <= instant:
                self._play(first)
            for window in self.present.windows:
                if window.ahead and window.next_entry() <= instant:
                    self.network.version += 1
                    window.touch()
            return 0
        if self.phase == _LEAVINGS:
            for window in self.present.windows:
                if window.leaving <= instant:
                    self.network.version += 1
                    window.touch()
            for retention in self.retentions:
                self._expire(retention)
        while self.timers.next_instant() <= instant:
            if self.phase == _DEADLINES and self.timers.is_next_an_expiry():
                break
            self.timers.run_next()
        return 0

    def _play(self, event: Event) -> None:
        store: Store = self.store
        start: Long = store.clock
        relation: ClassNode = store.relation_of(event.fact)
        self.retain(relation)
        store.put(relation, event.fact)
        if event.ttl is not None:
            store.expire_at(event.fact, self.timers.due_at(event.instant / 1e6, event.ttl))
        self.arrivals.set_waiting(event, False)
        if store.redo is not None:
            store.note_redo(partial(self._play, event), start, 1)

    def retain(self, relation: ClassNode) -> None:
        """Have a class's events expire, if it has a `keep`."""
        if relation not in self.retained:
            if relation.schema.keep is not None:
                self.retentions.append(Retention(relation))
            self.retained.add(relation)

    def _expire(self, retention: Retention) -> Status:
        relation: ClassNode = retention.relation
        while retention.next_expiry() <= self.present.now:
            row: Size = retention.order.row
            if self.store.redo is None:
                self.store.retract_row(relation, row)
            else:
                self.store.change((relation.fact_at(relation.table, row),), False, None)
        return 0

    # Moving the present.

    def _move(self, now: Long, phase: cython.int) -> None:
        present: Present = self.present
        if self.store.depth:
            self.store.undo_log.append(partial(self.put_back, *self.position(), present.is_assumed))
        if self.store.redo is not None:
            self.store.redo.append(partial(self._move_again, now, phase, self.store.clock))
        if now < present.now:
            return
        if present.now == -NEVER:
            for wake in present.on_start:
                wake()
            present.on_start.clear()
        present.now = now
        present.is_assumed = self.store.assumed_depth > 0
        if not present.is_assumed:
            present.settled = now
        if phase != _EVENTS:
            present.ripe_through = now
        if phase == _LEAVINGS:
            present.left_through, present.left_clock = now, self.store.clock

    def _move_again(self, now: Long, phase: cython.int, clock: Long) -> None:
        self._move(now, phase)
        if phase == _LEAVINGS and self.present.now == now:
            self.present.left_clock = clock
        self._touch_windows()

    def position(self) -> tuple[int, int, int, int]:
        present: Present = self.present
        return present.now, present.ripe_through, present.left_through, present.left_clock

    def put_back(
        self, now: Long, ripe: Long, left: Long, left_clock: Long, is_assumed: cython.bint
    ) -> None:
        """Set the present to an earlier `position`, or to a snapshot's."""
        present: Present = self.present
        window: Window
        # Outside `assuming` the windows note no moves, but only the start of time can have made
        # any.
        if not present.is_assumed and now == -NEVER:
            for window in present.windows:
                window.can_go_back = False
        present.now, present.ripe_through = now, ripe
        present.left_through, present.left_clock = left, left_clock
        present.is_assumed = is_assumed
        if not is_assumed:
            present.settled = now
        present.rewinds += 1
        self._touch_windows()

    def _touch_windows(self) -> None:
        window: Window
        self.network.version += 1
        for window in self.present.windows:
            window.touch()
