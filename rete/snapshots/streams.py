"""Copies event time out of an engine and into one: its progress, and its waiting events."""

from __future__ import annotations

from functools import partial

from rete.errors import InputError
from rete.language.schema import schema_of
from rete.network.instants import instant_of
from rete.runtime.internals import Internals
from rete.runtime.timeline import Timeline
from rete.runtime.waiting_events import Event
from rete.snapshots.state import Progress, SavedEvent, State

_NO_TIME = instant_of(None)
UNSTARTED = Progress(-_NO_TIME, -_NO_TIME, -_NO_TIME, 0, -_NO_TIME, None)


def progress_of(timeline: Timeline | None) -> Progress | None:
    if timeline is None:
        return None
    progress = Progress(*timeline.position(), timeline.arrivals.watermark, timeline.arrivals.form)
    return None if progress == UNSTARTED else progress


def waiting_in(timeline: Timeline | None) -> list[Event]:
    return [] if timeline is None else timeline.arrivals.waiting.in_order()


def saved_event(event: Event) -> SavedEvent:
    return SavedEvent(event.fact, event.ttl, event.number < 0)


def resume(engine: Internals, state: State) -> None:
    """Put a state's event time in the place of the engine's. A transaction must be open."""
    timeline = engine.timeline
    if timeline is None:
        if state.progress or state.waiting or any(schema_of(f.cls).time for f in state.facts):
            raise InputError("it has event time. Make the engine with Engine(clock=EventClock()).")
        return
    arrivals, progress = timeline.arrivals, state.progress or _after_facts(state)
    for event in waiting_in(timeline):
        arrivals.set_waiting(event, False)
    for fact, ttl, is_own in state.waiting:
        relation = engine.catalog.relation(type(fact))
        if relation.time is None:
            raise InputError(f"it has events of {relation.schema.name}, which has no time now.")
        instant = arrivals.checked_instant(relation, fact, getattr(fact, relation.time))
        event = arrivals.event(fact, instant, ttl, is_own)
        arrivals.set_waiting(event, True)
    for facts in state.facts:
        timeline.retain(engine.catalog.relation(facts.cls))
    engine.store.undo_log.append(partial(_set, timeline, progress_of(timeline) or UNSTARTED))
    _set(timeline, progress)


def _after_facts(state: State) -> Progress:
    """A class has gained a time since the save. Its facts count as played."""
    columns = (facts.fields[time] for facts in state.facts if (time := schema_of(facts.cls).time))
    instants = {instant_of(value) for column in columns for value in column} - {_NO_TIME}
    latest = max(instants, default=-_NO_TIME)
    return UNSTARTED._replace(now=latest, watermark=latest)


def _set(timeline: Timeline, progress: Progress) -> None:
    timeline.put_back(*progress[:4], False)
    timeline.arrivals.reset(progress.watermark, progress.form)
