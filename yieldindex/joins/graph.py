"""The graph behind a closure, before and after a change, and walks through it.

A step is an edge between two nodes, and a row of the base is an edge from a node to a *goal*. So
the closure pairs each node with the goals that it reaches. Each edge says whether it is in the OLD
version of the graph, the NEW one, or both. An edge that is in neither stays in its lists.
"""

from __future__ import annotations

from collections.abc import Callable

import cython

from yieldindex.storage.rows import HashedRows
from yieldindex.storage.vector import Vector

if not cython.compiled:
    from yieldindex.native import Key, Keys, Long, Size, Status, Words, poll_signals

    NODE_KEY, IS_GOAL, ARRIVING, LEAVING, TO_GOALS, FIRST_RUN, NODE_CELLS = range(7)
    SOURCE, TARGET, NEXT_ARRIVING, NEXT_LEAVING, ROWS, VERSIONS, EDGE_CELLS = range(7)
    OLD, NEW = 1, 2


class Graph:
    """`changed` lists the edges that may differ between the versions. `work` counts edge visits."""

    if not cython.compiled:  # graph.pxd has these, so that other modules can inline them.
        node: Callable[[Size], Keys]
        edge: Callable[[Size], Keys]

    def __init__(self) -> None:
        self.nodes = HashedRows(None, 2, 2, NODE_CELLS - 2)
        self.edges = HashedRows(None, 2, 2, EDGE_CELLS - 2)
        self.changed, self.words = Vector(), Vector()
        self.words.words(2)
        self.work: Long = 0

    def find(self, key: Key, is_goal: cython.bint) -> Size:
        words: Words = cython.cast(Words, self.words.data)
        words[0], words[1] = key, is_goal
        return self.nodes.locate(words)

    def enter(self, key: Key, is_goal: cython.bint) -> Size:
        words: Words = cython.cast(Words, self.words.data)
        words[0], words[1] = key, is_goal
        return self.nodes.number(words)

    def count(self, source: Key, target: Key, is_goal: cython.bint, step: cython.int) -> Status:
        """Count a row into the new version's edge between two keys, or out of it."""
        start: Size = self.enter(source, False)
        end: Size = self.enter(target, is_goal)
        words: Words = cython.cast(Words, self.words.data)
        words[0], words[1] = start, end
        known: Size = self.edges.size
        number: Size = self.edges.number(words)
        poll_signals(number, 18)
        cells: Keys = self.edge(number)
        if number == known:
            leaving: Keys = self.node(start) + (TO_GOALS if is_goal else LEAVING)
            cells[NEXT_LEAVING], cells[NEXT_ARRIVING] = leaving[0], self.node(end)[ARRIVING]
            leaving[0] = self.node(end)[ARRIVING] = number + 1
        cells[ROWS] += step
        cells[VERSIONS] = cells[VERSIONS] & OLD | (NEW if cells[ROWS] else 0)
        return self.changed.push(number)

    def settle(self) -> Status:
        """Make the new version the old one."""
        place: Size
        for place in range(self.changed.size):
            cells: Keys = self.edge(self.changed.data[place])
            cells[VERSIONS] = OLD | NEW if cells[ROWS] else 0
        return self.changed.truncate(0)


class Walk:
    """A breadth-first search that can be advanced a few edges at a time.

    It follows a node's lists from `side` to `last_side`, through the edges that are in one of some
    `versions`. It does not enter what its `barrier` has found, and notes when it has met that.

    Attributes:
        found: The nodes in the order of their finding. `places` has each one's place plus one.
        done: How many lists it has begun to follow.
    """

    if not cython.compiled:  # graph.pxd has this, so that other modules can inline it.
        has: Callable[[Size], cython.bint]

    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        self.found, self.places = Vector(), Vector()
        self.begin(ARRIVING, ARRIVING, 0, None)

    def begin(
        self, side: Size, last_side: Size, versions: cython.int, barrier: Walk | None
    ) -> Status:
        """Start again with no nodes."""
        place: Size
        for place in range(self.found.size):
            self.places.data[self.found.data[place]] = 0
        self.places.pad(self.graph.nodes.size, 0)
        self.found.size = 0
        self.turn(side)
        self.last_side, self.versions, self.barrier = last_side, versions, barrier
        self.is_met: cython.bint = False
        return 0

    def turn(self, side: Size) -> None:
        """Go on from all the nodes so far, along just this list."""
        self.side, self.last_side = side, side
        self.done: Size = 0
        self.next_edge: Size = 0

    def add(self, node: Size) -> Status:
        if self.barrier is not None and self.barrier.has(node):
            self.is_met = True
        elif not self.has(node):
            self.found.push(node)
            self.places.data[node] = self.found.size
        return 0

    def advance(self, steps: Long) -> cython.bint:
        """Take up to this many steps. Return False once there is nothing more to find."""
        is_backward: cython.bint = self.side == ARRIVING
        extra: Size = self.last_side - self.side  # 1 if there are two lists for each node.
        taken: Long = 0
        while taken < steps:
            if self.next_edge:
                cells: Keys = self.graph.edge(self.next_edge - 1)
                self.next_edge = cells[NEXT_ARRIVING if is_backward else NEXT_LEAVING]
                node: Size = cells[SOURCE if is_backward else TARGET]
                if cells[VERSIONS] & self.versions and not self.has(node):
                    self.add(node)
            elif self.done >> extra < self.found.size:
                lists: Keys = self.graph.node(self.found.data[self.done >> extra]) + self.side
                self.next_edge = lists[self.done & extra]
                self.done += 1
            else:
                break
            taken += 1
        self.graph.work += taken
        return taken == steps
