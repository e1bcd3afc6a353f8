"""Actions that are due at a time on the engine's clock.

The store sets a timer for each fact with a `ttl`, and a `Tracker` for each match that waits for its
rule's `after`. No thread watches the clock. `EngineLock` calls `tick` as an outermost call to the
engine begins, and the run loop calls it after each firing.

Under an `EventClock`, `tick` does nothing. The timeline runs the timers as it comes to them.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable
from heapq import heappop, heappush
from typing import Any

import cython

from rete.errors import RuleError, show
from rete.network.instants import Present

if not cython.compiled:
    from rete.network.instants import instant_at
    from yieldindex.native import NEVER, Long, Size, Status, poll_signals


class Timer:
    """An action and its deadline. Timers that are due together run in the order of `number`."""

    def __init__(
        self, due: cython.double, number: Long, key: Hashable, action: Callable[[], object]
    ) -> None:
        self.due = due
        self.number = number
        self.key = key
        self.action = action

    def __lt__(self, other: Timer) -> bool:
        return self.number < other.number if self.due == other.due else self.due < other.due


class Timers:
    """The timers of one engine, at most one for each key.

    `by_key` has the timers that count. A cancelled or replaced timer stays in the heap until it
    reaches the top, or until such timers outnumber the others and the heap is rebuilt.
    """

    def __init__(self, clock: Callable[[], float], present: Present | None = None) -> None:
        self._clock = clock
        self.present = present  # Set under an `EventClock`.
        self.by_key: dict[Hashable, Timer] = {}
        self._heap: list[Timer] = []
        self._made: Long = 0

    def now(self) -> Any:
        if self.present is not None:
            return self.present.now / 1e6
        now: Any = self._clock()
        if not isinstance(now, (int, float)) or not math.isfinite(now):
            raise RuleError(f"the clock must give a number of seconds, not {show(now)}.")
        return now

    def is_stopped(self) -> cython.bint:
        """True if event time has not started, so that there is nothing to count a wait from."""
        return self.present is not None and self.present.now == -NEVER

    def due_at(self, start: cython.double, wait: cython.double) -> cython.double:
        """The end of a wait. Under an `EventClock`, equal instants give equal numbers."""
        if self.present is None:
            return start + wait
        if instant_at(start) == NEVER or instant_at(wait) == NEVER:
            return math.inf
        return (instant_at(start) + instant_at(wait)) / 1e6

    def has_passed(self, due: cython.double, now: cython.double) -> cython.bint:
        if self.present is None:
            return due <= now
        instant: Long = instant_at(due)
        return (
            due == -math.inf or instant < self.present.now or instant <= self.present.ripe_through
        )

    def new(self, key: Hashable, due: cython.double, action: Callable[[], object]) -> Timer:
        """Make a timer. It is not set until it is given to `put`."""
        self._made += 1
        # In event time, the deadlines of an instant come before its expiries, whose keys are ints.
        is_last: cython.bint = self.present is not None and type(key) is int
        return Timer(due, self._made + (NEVER if is_last else 0), key, action)

    def put(self, key: Hashable, timer: Timer | None) -> None:
        """Set or replace a key's timer, or cancel it if `timer` is None."""
        if len(self._heap) > 2 * len(self.by_key) + 16:
            self._heap = sorted(self.by_key.values())
        if timer is None:
            self.by_key.pop(key, None)
        else:
            heappush(self._heap, timer)
            self.by_key[key] = timer

    def next_due(self) -> cython.double:
        """The earliest deadline, or infinity. This leaves that timer at the top of the heap."""
        while self._heap:
            first: Timer = self._heap[0]
            if self.by_key.get(first.key) is first:
                return first.due
            heappop(self._heap)
        return math.inf

    def next_instant(self) -> Long:
        """`next_due`, in event time. A timer that is overdue counts as due now."""
        if not self.by_key:
            return NEVER
        due: cython.double = self.next_due()
        now: Long = self.present.now  # type: ignore[union-attr]
        return now if due == -math.inf else max(now, instant_at(due))

    def is_next_an_expiry(self) -> cython.bint:
        """Call this after `next_instant` has found a timer."""
        return cython.cast(Timer, self._heap[0]).number >= NEVER

    def run_next(self) -> Status:
        """Run the timer that `next_due` has found. If its action raises, it stays set."""
        timer: Timer = self._heap[0]
        timer.action()
        if self.by_key.get(timer.key) is timer:
            self.put(timer.key, None)
        return 0

    def tick(self) -> None:
        """Run the timers that are due."""
        if self.present is not None:
            return
        now: cython.double = self.now()
        done: Size = 0
        while self.next_due() <= now:
            self.run_next()
            done += 1
            poll_signals(done, 12)
