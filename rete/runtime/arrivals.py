"""Takes in events: checks their times, turns the late ones away, and keeps the watermark.

An accepted event goes into `WaitingEvents`, from where `timeline` plays it. Every change here is
logged for a rollback and for a task's replay, as the store's changes are.

An event that a callback inserts is the engine's *own*. Whether it is late, and where it comes in
its instant, must not depend on how far the stream has run ahead. So it is late only if it is before
now, it does not move the watermark, and it goes before the other events of its instant.
"""

from __future__ import annotations

import time as system
from collections.abc import Callable
from datetime import datetime, timezone
from functools import partial
from typing import Any

import cython

from rete.errors import FactError, RuleError, show
from rete.language.terms import in_seconds
from rete.network.class_node import ClassNode
from rete.network.instants import Present
from rete.runtime.event_clock import AWARE, NAIVE, EventClock, as_time
from rete.runtime.store import Store
from rete.runtime.waiting_events import Event, WaitingChange, WaitingEvents

if not cython.compiled:
    from rete.network.instants import instant_of
    from yieldindex.native import NEVER, Long, Status


class Arrivals:
    """The events of one engine that have not been played. `call_out` calls a user's function.

    Attributes:
        form: Whether the stream's datetimes are naive or aware, or None if it has had none.
        count: How many events have been accepted.
    """

    def __init__(
        self, clock: EventClock, store: Store, present: Present, call_out: Callable[..., object]
    ) -> None:
        self.store = store
        self.present = present
        self.waiting = WaitingEvents()
        self.lateness: Long = clock._lateness
        self.max_ahead: Long = -1 if clock._max_ahead is None else clock._max_ahead
        self.on_late, self.follow, self.call_out = clock._on_late, clock._follow, call_out
        self.watermark: Long = -NEVER
        self.form: str | None = None
        self.count: Long = 0

    def insert(self, facts: Any, ttl: Any, due: Any, is_own: cython.bint) -> Status:
        """Queue the events, and insert the other facts to expire at `due`.

        A transaction must be open, unless there is just one fact.
        """
        earliest: Long = self.present.now if is_own else self.watermark
        latest: Long = -NEVER
        form, late = self.form, None
        events = []
        event: Event
        for fact in facts:
            relation: ClassNode = self.store.relation_of(fact)
            if relation.time is None:
                self.store.change((fact,), True, due)
                continue
            time = getattr(fact, relation.time)
            instant: Long = self.checked_instant(relation, fact, time)
            if type(time) is not int and type(time) is not float and isinstance(time, datetime):
                try:
                    form = self.form_with(time, form)
                except RuleError as error:
                    raise FactError(str(error), fact=fact, field=relation.time) from None
                fact = _unambiguous(relation, fact)
            if instant >= earliest:
                events.append(self.event(fact, instant, ttl, is_own))
                latest = max(latest, instant)
            elif self.on_late is None:
                raise self._lateness_error(fact, relation.time, earliest, form, is_own)
            else:
                late = late or []
                late.append(fact)
        if self.max_ahead >= 0 and not is_own:
            self._check_leaps(events)
        for event in events:
            self.set_waiting(event, True)
        self.raise_watermark(-NEVER if is_own or not events else latest - self.lateness, form)
        if late is not None:
            for fact in late:
                self.call_out(self.on_late, fact)
        return 0

    def event(self, fact: object, instant: Long, ttl: Any, is_own: cython.bint) -> Event:
        self.count += 1
        event: Event = Event.__new__(Event)  # Calling the class would cost twice as much.
        event.fact, event.instant, event.ttl = fact, instant, ttl
        event.number = self.count - (NEVER if is_own else 0)
        event.is_waiting = event.is_in_heap = False
        return event

    def retract(self, facts: Any) -> Status:
        """Retract facts, whether they have been played or are waiting."""
        facts = tuple([_unambiguous(self.store.relation_of(fact), fact) for fact in facts])
        self.store.change(facts, False, None)
        for fact in facts if self.waiting.count else ():
            if self.store.relation_of(fact).time is not None:
                for event in self.waiting.equal_to(fact):
                    self.set_waiting(event, False)
        return 0

    def checked_instant(self, relation: ClassNode, fact: object, time: object) -> Long:
        relation.look_up(fact)  # An unhashable value must be refused now, not when it is played.
        instant: Long = instant_of(time)
        if instant == NEVER:
            raise FactError(
                f"{relation.schema.name}.{relation.time} holds {show(time)}, which is no time. "
                "Give a datetime, or a number of seconds below 4e12.",
                fact=fact,
                field=relation.time,
            )
        return instant

    def _lateness_error(
        self, fact: object, field: Any, earliest: Long, form: Any, is_own: cython.bint
    ) -> FactError:
        gap = in_seconds(earliest - instant_of(getattr(fact, field)))
        if is_own:
            advice = "A callback's events must not be before clock.now."
        else:
            advice = (
                "Give the EventClock more lateness=, or on_late= to take such events. If an event "
                "with a wrong time far in the future has raised the watermark, max_ahead= refuses "
                "those."
            )
        return FactError(
            f"{show(fact)} is late: it is {gap} seconds before "
            f"{'the present' if is_own else 'the watermark'}, {as_time(earliest, form)}. {advice}",
            fact=fact,
            field=field,
        )

    def _check_leaps(self, events: Any) -> None:
        event: Event
        latest: Long = -NEVER if self.watermark == -NEVER else self.watermark + self.lateness
        for event in sorted(events):
            if latest != -NEVER and event.instant - latest > self.max_ahead:
                # The lateness may have been longer before a restart.
                for last in self.waiting.in_order()[-1:]:
                    latest = max(latest, last.instant)
            if latest != -NEVER and event.instant - latest > self.max_ahead:
                raise FactError(
                    f"{show(event.fact)} is {in_seconds(event.instant - latest)} seconds later "
                    f"than anything before it, and max_ahead is {in_seconds(self.max_ahead)}. "
                    "If its time is right, call clock.advance() first.",
                    fact=event.fact,
                    field=self.store.relation_of(event.fact).time,
                )
            latest = max(latest, event.instant)

    def set_waiting(self, event: Event, is_waiting: cython.bint) -> None:
        store: Store = self.store
        if store.depth:
            store.undo_log.append(WaitingChange(self.waiting, event, event.is_waiting))
        if store.journal is not None and not store.assumed_depth:
            store.journal.events[event] = None
        self.waiting.set_waiting(event, is_waiting)
        if store.redo is not None:
            store.redo.append(partial(self._set_waiting_again, event, is_waiting))

    def _set_waiting_again(self, event: Event, is_waiting: cython.bint) -> None:
        """A task's transaction is replayed, and the stream may have gone past its event."""
        is_own: cython.bint = event.number < 0
        earliest: Long = self.present.now if is_own else self.watermark
        if is_waiting and event.instant < earliest and not self.store.assumed_depth:
            field = self.store.relation_of(event.fact).time
            raise self._lateness_error(event.fact, field, earliest, self.form, is_own)
        self.set_waiting(event, is_waiting)

    def raise_watermark(self, watermark: Long, form: Any) -> None:
        if watermark > self.watermark or form is not self.form:
            if self.store.depth:
                self.store.undo_log.append(partial(self.reset, self.watermark, self.form))
            self.watermark, self.form = max(watermark, self.watermark), self.form or form
            if self.store.redo is not None:
                self.store.redo.append(partial(self.raise_watermark, watermark, form))

    def reset(self, watermark: Long, form: Any) -> None:
        self.watermark, self.form = watermark, form

    def keep_up(self) -> Status:
        """Raise the watermark to where the clock that it follows has got."""
        time = self.follow()  # type: ignore[misc]
        instant: Long = instant_of(time)
        if instant == NEVER:
            raise RuleError(f"follow must give seconds or a datetime, not {show(time)}.")
        self.raise_watermark(instant - self.lateness, self.form)
        return 0

    def form_with(self, time: datetime, known: str | None) -> str:
        """Whether a datetime is naive or aware. It must be what the stream's others are."""
        form = NAIVE if time.utcoffset() is None else AWARE
        if known not in (None, form):
            raise RuleError(
                f"{show(time)} is {form}, and the datetimes before it were {known}, so they cannot "
                "be put in order. Give all of them a time zone, or none."
            )
        if form is NAIVE and self.follow is system.time and (system.timezone or system.daylight):
            raise RuleError(
                f"{show(time)} is naive, so it cannot be compared with time.time() on a machine "
                "that is not on UTC. Give it a time zone, or use follow=datetime.now."
            )
        return form


def _unambiguous(relation: ClassNode, fact: Any) -> Any:
    """An event in the hour that repeats when clocks go back gets a fixed offset.

    Python takes the two passes through that hour as equal, and so would take two events as one.
    """
    time = None if relation.time is None else getattr(fact, relation.time)
    if not (isinstance(time, datetime) and time.fold):
        return fact
    offset = time.utcoffset()
    if offset is None or offset == time.replace(fold=0).utcoffset():
        return fact
    values = {name: getattr(fact, name) for name in relation.schema.stored}
    values[relation.time or ""] = time.replace(tzinfo=timezone(offset), fold=0)
    return relation.schema.rebuild(values)
