"""Tells how early a match could fire if it used one of the rows that a `LazyGate` holds back.

A match has a row from each side, and its place in the firing order is the merged list of their
times. An earlier row never makes a match later. So no match with a held row of one side can precede
the combination of that side's first held row with the first row, held or not, of each other side.
That combination is a *bound*.

Rows can match only if they agree in the join key, so there is a bound for each key. The sides that
lack the key, such as a control pattern, are *loose*, and go with every key.

Times are negated under `newest_first`, so that the least list always fires first.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from heapq import heapify, heappop, heappush
from itertools import count
from typing import Any, TypeAlias

Times: TypeAlias = list[int]
# A row: its times, a serial number, its state, its name for the gate, its side and its `_Group`.
Entry: TypeAlias = list[Any]
_TIMES, _STATE, _NAME, _SIDE = 0, 2, 3, 4
_HELD, _RELEASED, _GONE = range(3)


class _Group:
    """The rows with one key, in a heap for each side and state. A heap may keep outdated entries.

    Attributes:
        best: The times of the first rows of all sides together, or None if a side is empty.
        bound: The least bound, or None. `side` is that of its held row.
        serial: Tells its current entries in the heaps of groups from the outdated ones.
    """

    __slots__ = ("best", "bound", "heaps", "key", "rows", "serial", "side")

    def __init__(self, key: Hashable, sides: Sequence[int]) -> None:
        self.key = key
        self.heaps: dict[int, tuple[list[Entry], list[Entry]]] = {side: ([], []) for side in sides}
        self.rows = self.serial = self.side = 0
        self.best: Times | None = None
        self.bound: Times | None = None

    def first(self, side: int, state: int) -> Times | None:
        heap = self.heaps[side][state]
        if len(heap) > 2 * self.rows + 16:
            heap[:] = [entry for entry in heap if entry[_STATE] == state]
            heapify(heap)
        while heap and heap[0][_STATE] != state:
            heappop(heap)
        return heap[0][_TIMES] if heap else None

    def assess(self, is_descending: bool) -> None:
        self.best = self.bound = None
        held, firsts = {}, {}
        for side in self.heaps:
            waiting, shown = self.first(side, _HELD), self.first(side, _RELEASED)
            if waiting is not None:
                held[side] = waiting
            if (first := min(waiting, shown) if waiting and shown else waiting or shown) is None:
                return
            firsts[side] = first
        self.best = sorted([t for times in firsts.values() for t in times], reverse=is_descending)
        for side, times in held.items():
            others = [t for other in firsts if other != side for t in firsts[other]]
            bound = sorted(times + others, reverse=is_descending)
            if self.bound is None or bound < self.bound:
                self.bound, self.side = bound, side


class FiringBounds:
    """The rows of all sides. `keyed` tells for each side whether it has the join key."""

    def __init__(self, keyed: Sequence[bool], newest_first: bool) -> None:
        self._keyed = [side for side, has_key in enumerate(keyed) if has_key]
        self._loose = _Group(None, [side for side, has_key in enumerate(keyed) if not has_key])
        self._is_descending = not newest_first
        self._groups: dict[Hashable, _Group] = {}
        self._by_bound: list[tuple[Times, int, _Group]] = []
        self._by_best: list[tuple[Times, int, _Group]] = []
        self._changed: dict[_Group, None] = {self._loose: None}
        self._serials = count(1)
        self._earliest: tuple[Times, _Group] | None = None

    def add(self, side: int, key: Hashable, times: Times, name: object, is_released: bool) -> Entry:
        group = self._loose if side in self._loose.heaps else self._groups.get(key)
        if group is None:
            group = self._groups[key] = _Group(key, self._keyed)
        signed = times if self._is_descending else [-time for time in times]
        entry = [signed, next(self._serials), int(is_released), name, side, group]
        heappush(group.heaps[side][is_released], entry)
        group.rows += 1
        self._changed[group] = None
        return entry

    def remove(self, entry: Entry) -> bool:
        """Forget a row, and tell whether it had been released."""
        was_released: bool = entry[_STATE] == _RELEASED
        group = entry.pop()
        entry[_STATE] = _GONE
        group.rows -= 1
        self._changed[group] = None
        return was_released

    def earliest(self) -> Times | None:
        """The least bound of all, or None if no held row can be in a match."""
        if self._changed:
            for group in self._changed:
                self._assess(group)
            self._changed.clear()
            loose, keyed = self._loose, self._first(self._by_bound)
            pairs = [(keyed.bound, loose.best, keyed)] if keyed else []
            if loose.heaps and (best := self._first(self._by_best)):
                pairs.append((best.best, loose.bound, loose))
            self._earliest = None
            for own, others, group in pairs:
                if own is not None and others is not None:
                    bound = sorted(own + others, reverse=self._is_descending)
                    if self._earliest is None or bound < self._earliest[0]:
                        self._earliest = bound, group
        return None if self._earliest is None else self._earliest[0]

    def _assess(self, group: _Group) -> None:
        group.assess(self._is_descending)
        group.serial = next(self._serials)
        if group is not self._loose:
            if group.bound is not None:
                heappush(self._by_bound, (group.bound, group.serial, group))
            if group.best is not None and self._loose.heaps:
                heappush(self._by_best, (group.best, group.serial, group))
            if not group.rows:
                del self._groups[group.key]

    def _first(self, heap: list[tuple[Times, int, _Group]]) -> _Group | None:
        if len(heap) > 2 * len(self._groups) + 16:
            heap[:] = [entry for entry in heap if entry[1] == entry[2].serial]
            heapify(heap)
        while heap and heap[0][1] != heap[0][2].serial:
            heappop(heap)
        return heap[0][2] if heap else None

    def release(self) -> tuple[int, Any]:
        """Release the held row of the bound that `earliest` has just given: its side and name."""
        assert self._earliest is not None
        group = self._earliest[1]
        held, released = group.heaps[group.side]
        entry = heappop(held)
        entry[_STATE] = _RELEASED
        heappush(released, entry)
        self._changed[group] = None
        return entry[_SIDE], entry[_NAME]
