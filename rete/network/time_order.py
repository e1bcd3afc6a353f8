"""Finds the earliest event in a table, for windows and for `keep`.

Events are played in the order of their times, so a table's own order of rows is nearly always that
order too. A pointer to the first live row then does the work of a heap, in constant time. Only a
row that is earlier than one before it, as after a `modify` or a rollback, goes into a real heap.
"""

from __future__ import annotations

from heapq import heappop, heappush

import cython

from yieldindex.storage.table import Table

if not cython.compiled:
    from rete.network.instants import instant_in
    from yieldindex.native import NEVER, Long, Size


class TimeOrder:
    """Follows a table whose rows have a time in `cell`, and whose dead rows stay dead.

    Attributes:
        seen: How many of the table's rows it has looked at.
        head: No earlier row is alive and has a time.
        head_instant: The time in that row, or `NEVER` if it has not been read.
        latest: The latest time among the seen rows.
        stragglers: A heap of (time, row) for the rows that are out of order.
        row: The row that `earliest` has found.
    """

    def __init__(self, table: Table, cell: Size) -> None:
        self.table = table
        self.cell = cell
        self.generation: Size = -1
        self.seen: Size = 0
        self.head: Size = 0
        self.head_instant: Long = NEVER
        self.latest: Long = -NEVER
        self.stragglers: list[tuple[int, int]] = []
        self.row: Size = -1

    def instant(self, row: Size) -> Long:
        return instant_in(self.table.dictionary, self.table.word(row, self.cell))

    def earliest(self) -> Long:
        """The earliest time of a live row, or `NEVER`."""
        table: Table = self.table
        if not table.live:
            return NEVER
        if self.generation != table.generation:
            self.seen, self.head, self.head_instant, self.latest = 0, 0, NEVER, -NEVER
            self.stragglers.clear()
            self.generation = table.generation
        while self.seen < table.size:
            instant: Long = self.instant(self.seen) if table.alive(self.seen) else NEVER
            if instant < self.latest:
                heappush(self.stragglers, (instant, self.seen))
            elif instant != NEVER:
                self.latest = instant
            self.seen += 1
        while self.head < table.size:
            if table.alive(self.head):
                if self.head_instant == NEVER:
                    self.head_instant = self.instant(self.head)
                if self.head_instant != NEVER:
                    break
            self.head += 1
            self.head_instant = NEVER
        while self.stragglers and not table.alive(self.stragglers[0][1]):
            heappop(self.stragglers)
        if self.stragglers and self.stragglers[0][0] < self.head_instant:
            instant, self.row = self.stragglers[0]
            return instant
        self.row = self.head
        return self.head_instant
