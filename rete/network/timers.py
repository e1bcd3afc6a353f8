"""Things to do when their time comes."""

from __future__ import annotations

import heapq
import math
from collections.abc import Callable, Hashable
from itertools import count
from typing import Any, NamedTuple

from rete.errors import RuleError, show


class Timer(NamedTuple):
    due: float
    number: int  # which keeps those that are due together in the order of their setting
    entry: int
    key: Hashable
    action: Callable[[], object]


class Timers:
    """A heap. A timer that is cancelled or replaced stays in it, until most of it is such."""

    def __init__(self, clock: Callable[[], float]) -> None:
        self._clock = clock
        self.by_key: dict[Hashable, Timer] = {}
        self._heap: list[Timer] = []
        self._numbers = count()

    def now(self) -> float:
        now: Any = self._clock()
        if not isinstance(now, int | float) or not math.isfinite(now):
            raise RuleError(f"the clock must give a number of seconds, not {show(now)}.")
        return now

    def new(self, key: Hashable, due: float, action: Callable[[], object]) -> Timer:
        return Timer(due, next(self._numbers), 0, key, action)

    def put(self, key: Hashable, timer: Timer | None) -> None:
        """Set a key's timer, or cancel it."""
        if timer is None:
            self.by_key.pop(key, None)
        else:
            # A new number, as the heap may still have this timer from before a rollback.
            self.by_key[key] = timer = timer._replace(entry=next(self._numbers))
            heapq.heappush(self._heap, timer)
        if len(self._heap) > 2 * len(self.by_key) + 16:
            self._heap = sorted(self.by_key.values())

    def next_due(self) -> float:
        while self._heap and self.by_key.get(self._heap[0].key) is not self._heap[0]:
            heapq.heappop(self._heap)
        return self._heap[0].due if self._heap else math.inf

    def tick(self) -> None:
        now = self.now()
        while self.next_due() <= now:
            timer = self._heap[0]
            timer.action()
            if self.by_key.get(timer.key) is timer:
                self.put(timer.key, None)
