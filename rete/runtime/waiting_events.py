"""The events that have been inserted and not yet played, in the order in which they will be."""

from __future__ import annotations

import math
from heapq import heappop, heappush
from typing import Any, NamedTuple

import cython

from rete.language.schema import schema_of
from yieldindex.storage.budget import Charge

if not cython.compiled:
    from yieldindex.native import Long, Size, pop_item

_EVENT_BYTES = cython.declare(Long, 280)  # An estimate for one, to charge to the memory budget.


class Event:
    """One insertion of an event. Of those with one instant, the lowest `number` is played first."""

    if not cython.compiled:  # `Arrivals.event` sets these.
        fact: object
        instant: Long
        number: Long
        ttl: Any
        is_waiting: cython.bint
        is_in_heap: cython.bint

    def __lt__(self, other: Event) -> bool:
        if self.instant == other.instant:
            return self.number < other.number
        return self.instant < other.instant

    def __hash__(self) -> int:
        return self.number


class WaitingChange(NamedTuple):
    """An entry of the store's undo log. Calling it puts an event back as it was."""

    waiting: Any
    event: Any
    was_waiting: bool

    def __call__(self) -> None:
        self.waiting.set_waiting(self.event, self.was_waiting)


class WaitingEvents:
    """A heap of events. One that has stopped waiting stays in it until it reaches the top.

    `by_fact` finds the events that a retraction cancels. Most streams retract none, so it is built
    only when one does.
    """

    def __init__(self) -> None:
        self.heap: list[Event] = []
        self.count: Size = 0
        self.by_fact: dict[Any, list[Event]] | None = None
        self.charge = Charge()

    def set_waiting(self, event: Event, is_waiting: cython.bint) -> None:
        """Add an event, or take it out. This is safe to repeat."""
        if event.is_waiting == is_waiting:
            return
        if not self.count & 63:
            if is_waiting:  # Leave room to play them, which is the only way to be rid of them.
                self.charge.set(_EVENT_BYTES * self.count * 3 // 2)
            self.charge.set(_EVENT_BYTES * self.count)
        if is_waiting and not event.is_in_heap:
            if len(self.heap) > 2 * self.count + 64:
                self._sweep()
            if self.heap:
                heappush(self.heap, event)
            else:  # The usual case when events come in order, and much quicker.
                self.heap.append(event)
            event.is_in_heap = True
            if self.by_fact is not None:
                self.by_fact.setdefault(_name(event.fact), []).append(event)
        event.is_waiting = is_waiting
        self.count += 1 if is_waiting else -1

    def _sweep(self) -> None:
        event: Event
        kept = self.in_order()
        for event in self.heap:
            event.is_in_heap = event.is_waiting
        self.heap, self.by_fact = kept, None

    def first(self) -> Event | None:
        while self.heap:
            event: Event = self.heap[0]
            if event.is_waiting:
                return event
            if len(self.heap) > 1:
                heappop(self.heap)
            else:
                pop_item(self.heap)
            event.is_in_heap = False
            if self.by_fact is not None:
                equals = self.by_fact.pop(_name(event.fact))
                if len(equals) > 1:
                    self.by_fact[_name(event.fact)] = [e for e in equals if e is not event]
        self.by_fact = None
        return None

    def in_order(self) -> list[Event]:
        event: Event
        return sorted([event for event in self.heap if event.is_waiting])

    def equal_to(self, fact: object) -> list[Event]:
        event: Event
        if self.by_fact is None:
            by_fact: dict[Any, list[Event]] = {}
            for event in self.heap:
                by_fact.setdefault(_name(event.fact), []).append(event)
            self.by_fact = by_fact
        return [event for event in self.by_fact.get(_name(fact), ()) if event.is_waiting]


def _name(fact: object) -> tuple[Any, ...]:
    """What equal facts have in common. To the engine, unlike Python, one NaN equals another."""
    values = [getattr(fact, name) for name in schema_of(type(fact)).columns]
    return (type(fact), *[value if value == value else math.nan for value in values])
