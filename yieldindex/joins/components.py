"""A graph as adjacency lists, its strongly connected components, and what each node reaches."""

from __future__ import annotations

import cython

from yieldindex.storage.vector import Vector

if not cython.compiled:
    from yieldindex.native import NOTHING, Key, Keys, Size, Status, Word, Words, poll_signals


class Adjacency:
    """A graph's edges by node: the neighbours of node n are `ends[starts[n]:starts[n + 1]]`."""

    def __init__(self) -> None:
        self.starts = Vector()
        self.ends = Vector()

    def index(self, pairs: Vector, count: Size, end: Size) -> Status:
        """Sort `pairs`, a flat list of edges among `count` nodes, by one `end`, 0 or 1."""
        self.starts.pad(count + 2, 0)
        self.ends.pad(pairs.size // 2, 0)
        starts: Keys = self.starts.data
        place: Size
        for place in range(0, pairs.size, 2):
            starts[pairs.data[place + end] + 2] += 1
        for place in range(2, count + 2):
            starts[place] += starts[place - 1]
        for place in range(0, pairs.size, 2):
            self.ends.data[starts[pairs.data[place + end] + 1]] = pairs.data[place + 1 - end]
            starts[pairs.data[place + end] + 1] += 1
        return 0


class Components:
    """Numbers a graph's components so that each comes after all those that it reaches.

    This is Tarjan's algorithm, without recursion.

    Attributes:
        of: Each node's component.
        members: The nodes of component c are `members[starts[c]:starts[c + 1]]`.
    """

    def __init__(self) -> None:
        self.of, self.members, self.starts = Vector(), Vector(), Vector([0])
        # `path` stands in for the call stack, and `cursor` has the next edge to follow from a node.
        self.order, self.low, self.cursor = Vector(), Vector(), Vector()
        self.path, self.stack = Vector(), Vector()

    def find(self, edges: Adjacency, count: Size) -> Status:
        """Fill the attributes for a graph of `count` nodes. This can be done only once."""
        self.order.pad(count, 0xFF)
        self.low.pad(count, 0)
        self.cursor.pad(count, 0)
        self.of.pad(count, 0xFF)
        order: Keys = self.order.data
        low: Keys = self.low.data
        cursor: Keys = self.cursor.data
        visited: Key = 0
        start: Size
        for start in range(count):
            if order[start] == NOTHING:
                self.path.push(start)
            while self.path.size:
                node: Key = self.path.data[self.path.size - 1]
                if order[node] == NOTHING:
                    poll_signals(visited, 20)
                    order[node] = low[node] = visited
                    visited += 1
                    cursor[node] = edges.starts.data[node]
                    self.stack.push(node)
                if cursor[node] < edges.starts.data[node + 1]:
                    child: Key = edges.ends.data[cursor[node]]
                    if order[child] == NOTHING:
                        self.path.push(
                            child
                        )  # This edge is looked at again once the child is done.
                        continue
                    if self.of.data[child] == NOTHING:
                        low[node] = min(low[node], low[child])
                    cursor[node] += 1
                    continue
                self.path.size -= 1
                if low[node] == order[node]:
                    self._pop_component(node)
        return 0

    def _pop_component(self, root: Key) -> Status:
        first: Size = self.stack.size - 1
        while self.stack.data[first] != root:
            first -= 1
        place: Size
        for place in range(first, self.stack.size):
            self.of.data[self.stack.data[place]] = self.starts.size - 1
            self.members.push(self.stack.data[place])
        self.stack.size = first
        return self.starts.push(self.members.size)


class Reach:
    """A set of bits for each of `count` nodes, which `spread` passes back along the edges."""

    def __init__(self, edges: Adjacency, count: Size, bits: Size) -> None:
        self.edges = edges
        self.width: Size = (bits + 63) // 64
        self.components: Components = Components()
        self.components.find(edges, count)
        self.bits = Vector()
        self.bits.pad(2 * self.width * (self.components.starts.size - 1), 0)

    def of(self, node: Size) -> Words:
        return cython.cast(Words, self.bits.data) + self.components.of.data[node] * self.width

    def set(self, node: Size, bit: Size) -> None:
        self.of(node)[bit >> 6] |= cython.cast(Word, 1) << (bit & 63)

    def spread(self) -> Status:
        """Give each node the bits of all the nodes that it reaches."""
        width: Size = self.width
        place: Size
        edge: Size
        word: Size
        for place in range(self.components.members.size):
            poll_signals(place, 12)
            node: Size = self.components.members.data[place]
            own: Words = self.of(node)
            for edge in range(self.edges.starts.data[node], self.edges.starts.data[node + 1]):
                theirs: Words = self.of(self.edges.ends.data[edge])
                for word in range(width if theirs != own else 0):
                    own[word] |= theirs[word]
        return 0
