"""Builds a closure in bulk, through the strongly connected components of its graph."""

from __future__ import annotations

import cython

from yieldindex.parallel.workers import WorkerPool
from yieldindex.storage.rows import HashedRows
from yieldindex.storage.table import Table
from yieldindex.storage.vector import Vector

if not cython.compiled:
    from yieldindex.native import DEAD, NOTHING, Key, Keys, Size, Status, Words

# A cell of `counts` has these flags above the number of steps that lead to its goal.
_LISTED = cython.declare(Key, DEAD)
_BASE = cython.declare(Key, DEAD >> 1)


class Adjacency:
    """The neighbours of node n are `ends[starts[n]:starts[n + 1]]`."""

    def __init__(self) -> None:
        self.starts = Vector()
        self.ends = Vector()

    def index(self, pairs: Vector, count: Size) -> Status:
        self.starts.pad(count + 2, 0)
        self.ends.pad(pairs.size // 2, 0)
        starts: Keys = self.starts.data
        place: Size
        for place in range(0, pairs.size, 2):
            starts[pairs.data[place] + 2] += 1
        for place in range(2, count + 2):
            starts[place] += starts[place - 1]
        for place in range(0, pairs.size, 2):
            self.ends.data[starts[pairs.data[place] + 1]] = pairs.data[place + 1]
            starts[pairs.data[place] + 1] += 1
        return 0


class ClosureKernel:
    """Fills `target` with the rows and counters that these two rules would give it:

        target(x, goal) :- base(x, goal).
        target(x, goal) :- steps(x, y), target(y, goal).

    x is column `near` of `base` and `target`, and the goal is the other. No row may have a
    variant, and any row that `target` has already must be in `base`.
    """

    def __init__(self, target: Table, near: Size, base_counter: Size, workers: WorkerPool) -> None:
        self.workers = workers
        self.target = target
        self.near = near
        self.base_counter = base_counter
        self.hashed: Size = target.size
        self.nodes = HashedRows(None, 1, 1, 0)
        self.goals = HashedRows(None, 1, 1, 0)
        self.steps = Adjacency()
        self.base = Adjacency()
        self.component = Vector()
        self.reach = Vector()  # the goals of each component, one list after another
        self.reach_starts = Vector([0])
        self.counts = Vector()
        self.words = Vector()
        self.work: Size = 0  # since the last look at the signals

    def run(self, steps: Table, source: Size, destination: Size, base: Table) -> None:
        step_pairs, base_pairs = Vector(), Vector()
        order, low, cursor, path, stack = Vector(), Vector(), Vector(), Vector(), Vector()
        self.target.bits |= steps.bits | base.bits
        with cython.nogil:
            self._read(steps, source, destination, self.nodes, step_pairs)
            self._read(base, self.near, 1 - self.near, self.goals, base_pairs)
            self.steps.index(step_pairs, self.nodes.size)
            self.base.index(base_pairs, self.nodes.size)
            self.counts.pad(self.goals.size, 0)
            self._find_components(order, low, cursor, path, stack)
            self.reach.truncate(0)
        self.target.live += self.target.size - self.hashed
        self.target.hash_later()

    def _count_work(self, steps: Size) -> Status:
        self.work += steps
        if self.work >> 24:
            self.work = 0
            self.workers.check()
        return 0

    def _read(
        self, table: Table, first: Size, second: Size, seconds: HashedRows, pairs: Vector
    ) -> Status:
        words: Words = self.words.words(table.width)
        row: Size
        for row in range(table.size):
            self._count_work(32)
            if table.alive(row):
                table.read(row, words)
                pairs.push(self.nodes.number(words + first))
                pairs.push(seconds.number(words + second))
        return 0

    def _find_components(
        self, order: Vector, low: Vector, cursor: Vector, path: Vector, stack: Vector
    ) -> Status:
        """Tarjan's algorithm, which finishes each component after all those that it reaches."""
        count: Size = self.nodes.size
        order.pad(count, 0xFF)
        low.pad(count, 0)
        cursor.pad(count, 0)
        self.component.pad(count, 0xFF)
        visited: Key = 0
        start: Size
        for start in range(count):
            if order.data[start] == NOTHING:
                path.push(start)
            while path.size:
                node: Key = path.data[path.size - 1]
                if order.data[node] == NOTHING:
                    order.data[node] = low.data[node] = visited
                    visited += 1
                    cursor.data[node] = self.steps.starts.data[node]
                    stack.push(node)
                if cursor.data[node] < self.steps.starts.data[node + 1]:
                    child: Key = self.steps.ends.data[cursor.data[node]]
                    if order.data[child] == NOTHING:
                        path.push(child)  # and this step is looked at again afterwards
                        continue
                    if self.component.data[child] == NOTHING:
                        low.data[node] = min(low.data[node], low.data[child])
                    cursor.data[node] += 1
                    continue
                path.size -= 1
                if low.data[node] == order.data[node]:
                    first: Size = stack.size - 1
                    while stack.data[first] != node:
                        first -= 1
                    self._close(stack.data + first, stack.size - first)
                    stack.size = first
        return 0

    def _close(self, members: Keys, count: Size) -> Status:
        """List the goals of one component, and write the rows of its members."""
        own: Size = self.reach_starts.size - 1
        index: Size
        for index in range(count):
            self.component.data[members[index]] = own
        inside: Size = 0
        for index in range(count):
            inside = self._tally(members[index], own)
        self.reach_starts.push(self.reach.size)
        for index in range(count):
            if count > 1:  # the tally above was of all the members together
                place: Size
                for place in range(self.reach_starts.data[own], self.reach.size):
                    self.counts.data[self.reach.data[place]] = _LISTED
                inside = self._tally(members[index], own)
            self._emit(members[index], own, inside)
        return 0

    def _tally(self, node: Size, own: Size) -> Size:
        """Count a node's ways to each goal. Return how many of its steps stay in its component."""
        self.reach.reserve(self.reach.size + self.goals.size + 1)
        reach: Keys = self.reach.data
        counts: Keys = self.counts.data
        listed: Size = self.reach.size
        inside: Size = 0
        step: Size
        place: Size
        goal: Key
        for step in range(self.steps.starts.data[node], self.steps.starts.data[node + 1]):
            other: Key = self.component.data[self.steps.ends.data[step]]
            if other == own:
                inside += 1
                continue
            self._count_work(self.reach_starts.data[other + 1] - self.reach_starts.data[other])
            for place in range(self.reach_starts.data[other], self.reach_starts.data[other + 1]):
                goal = reach[listed] = reach[place]
                listed += counts[goal] == 0
                counts[goal] = (counts[goal] + 1) | _LISTED
        for place in range(self.base.starts.data[node], self.base.starts.data[node + 1]):
            goal = reach[listed] = self.base.ends.data[place]
            listed += counts[goal] == 0
            counts[goal] |= _LISTED | _BASE
        self.reach.size = listed
        return inside

    def _emit(self, node: Size, own: Size, inside: Size) -> Status:
        first: Size = self.reach_starts.data[own]
        self.target.reserve(self.target.size + self.reach.size - first)
        words: Words = self.words.words(2)
        key: Key = self.nodes.cells.data[node]
        near: Size = self.near
        words[near] = key
        place: Size
        cell: Size
        self._count_work(16 + 4 * (self.reach.size - first))
        for place in range(first, self.reach.size):
            goal: Key = self.reach.data[place]
            tally: Key = self.counts.data[goal]
            self.counts.data[goal] = 0
            row: Size = -1
            if self.hashed and tally & _BASE:
                words[1 - near] = self.goals.cells.data[goal]
                row = self.target.find(words)
            if row < 0:
                row = self.target.size
                self.target.size += 1
                cells: Keys = self.target.cells.data + row * self.target.stride
                cells[near] = key
                cells[1 - near] = self.goals.cells.data[goal]
                cells[2] = 0
                for cell in range(3, self.target.stride):
                    cells[cell] = 0
            stride: Size = self.target.stride
            self.target.count_more(row, 1, (tally & (_BASE - 1)) + inside)
            if tally & _BASE:
                self.target.count_more(row, self.base_counter, 1)
            if self.target.stride != stride:
                self.target.reserve(self.target.size + self.reach.size - place)
        return 0
