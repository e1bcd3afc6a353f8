"""Updates a dense closure from its graph, which is far smaller than the closure is.

One edge of such a graph takes part in thousands of derivations, and seldom changes a row. So we do
not follow derivations, but work out which rows change:

1. An edge is *telling* unless its source reaches its target in the version that lacks the edge.
2. Only the goals beyond the telling edges can be lost or gained.
3. The *region* is all nodes that lead to those goals. Or, if that is smaller, it is all that lead
   to a telling edge, and the nodes that those lead to.
4. For both versions of the region, `Reach` gives each node's goals as a set of bits. The
   difference is the change.

The table's hash is not needed. While it has none, we find a node's rows by their *runs*, since the
bulk build writes them together.

Invariant: a row's counters say nothing more than that the row holds.
"""

from __future__ import annotations

import cython

from yieldindex.joins.components import Adjacency, Reach
from yieldindex.joins.graph import Graph, Walk
from yieldindex.storage.table import Table
from yieldindex.storage.vector import Vector

if not cython.compiled:
    from yieldindex.joins.graph import (
        ARRIVING,
        FIRST_RUN,
        IS_GOAL,
        LEAVING,
        NEW,
        NEXT_ARRIVING,
        NEXT_LEAVING,
        NODE_KEY,
        OLD,
        SOURCE,
        TARGET,
        TO_GOALS,
        VERSIONS,
    )
    from yieldindex.native import Bytes, Key, Keys, Long, Size, Status, Word, Words, poll_signals

_ALL = cython.declare(Long, 1 << 62)
_FEW_EDGES = cython.declare(Size, 4)  # It pays to walk from each of up to this many on its own.
_SCREEN = cython.declare(Key, 1 << 15)


class ClosureUpdate:
    """Keeps `table`, whose column `near` has the node. The caller counts rows into `graph`.

    Attributes:
        runs: Three cells for each run: its start, its stop, and the node's next run plus one.
        listed: How many of the table's rows are in runs.
        screen: `_SCREEN` bytes, set at the low bits of the goals that a node is losing.
        changes: How many rows have been lost or gained so far.
    """

    def __init__(self, table: Table, near: Size) -> None:
        self.graph = Graph()
        self.table, self.near = table, near
        self.one, self.other, self.goals = Walk(self.graph), Walk(self.graph), Walk(self.graph)
        self.region: Walk = self.one
        self.telling, self.runs, self.keys, self.words = Vector(), Vector(), Vector(), Vector()
        self.screen = Vector()
        self.screen.pad(_SCREEN // 4, 0)
        self.listed: Size = 0
        self.changes: Long = 0

    def prepare(self, allowance: Long) -> cython.bint:
        """Find the goals and the region. Return False if `apply` would be too much work."""
        graph: Graph = self.graph
        # After many changes the region is likely to be large whatever the searches find.
        is_many: cython.bint = graph.changed.size > 64 + graph.edges.size // 256
        limit: Long = graph.work + graph.edges.size // (16 if is_many else 1) + 64
        self.telling.size = 0
        place: Size
        for place in range(graph.changed.size):
            edge: Keys = graph.edge(graph.changed.data[place])
            if edge[VERSIONS] in (OLD, NEW) and not self._is_bypassed(edge, limit):
                self.telling.push(graph.changed.data[place])
        self._find_goals()
        before: Long = graph.work
        self._find_region()
        width: Long = self.goals.found.size // 64
        return width * (2 * self.region.found.size + (graph.work - before) // 8) <= allowance

    def _is_bypassed(self, edge: Keys, limit: Long) -> cython.bint:
        """Search from both ends of an edge, until the graph's work reaches `limit`."""
        if self.graph.work >= limit:
            return False
        lacking: cython.int = (OLD | NEW) - edge[VERSIONS]
        self.other.begin(ARRIVING, ARRIVING, lacking, self.one)
        self.one.begin(LEAVING, LEAVING, lacking, self.other)
        self.one.add(edge[SOURCE])
        self.other.add(edge[TARGET])
        while not (self.one.is_met or self.other.is_met) and self.graph.work < limit:
            # The forward walk enters no goal, so when it ends, the other has one list to finish.
            goes_on: cython.bint = self.one.advance(16) or self.other.done < 2
            if not (self.other.advance(16) and goes_on):
                break
        return self.one.is_met or self.other.is_met

    def _find_goals(self) -> Status:
        graph: Graph = self.graph
        self.goals.begin(ARRIVING, ARRIVING, 0, None)
        is_few: cython.bint = self.telling.size <= _FEW_EDGES
        number: Size
        place: Size
        self.one.begin(LEAVING, TO_GOALS, OLD | NEW, None)
        for number in range(self.telling.size):
            edge: Keys = graph.edge(self.telling.data[number])
            before: Long = graph.work
            if is_few:
                self.one.begin(LEAVING, TO_GOALS, edge[VERSIONS], None)
            self.one.add(edge[TARGET])
            self.one.advance(_ALL)
            if is_few and self.one.found.size > 64:
                # Leave out what the source reaches in any case, as far as that is quick to find.
                self.other.begin(LEAVING, TO_GOALS, (OLD | NEW) - edge[VERSIONS], None)
                self.other.add(edge[SOURCE])
                self.other.advance(4 * (graph.work - before))
                self.one.begin(LEAVING, TO_GOALS, edge[VERSIONS], self.other)
                self.one.add(edge[TARGET])
                self.one.advance(_ALL)
            for place in range(
                self.one.found.size if is_few or number == self.telling.size - 1 else 0
            ):
                if graph.node(self.one.found.data[place])[IS_GOAL]:
                    self.goals.add(self.one.found.data[place])
        return 0

    def _find_region(self) -> Status:
        """Walk both regions in turns, and take the one that is finished first."""
        self.one.begin(ARRIVING, ARRIVING, OLD | NEW, None)
        self.other.begin(ARRIVING, ARRIVING, OLD | NEW, None)
        place: Size
        for place in range(self.goals.found.size):
            self.one.add(self.goals.found.data[place])
        for place in range(self.telling.size):
            self.other.add(self.graph.edge(self.telling.data[place])[SOURCE])
        self.region = self.one
        while self.one.advance(256):
            if not self.other.advance(256):
                if self.other.side == LEAVING:
                    self.region = self.other
                    break
                self.other.turn(LEAVING)
        return 0

    def _reach(self, version: cython.int) -> Reach:
        """The goals of each of the region's nodes, in one version of the graph."""
        graph: Graph = self.graph
        region: Walk = self.region
        pairs = Vector()
        is_backward: cython.bint = region.side == ARRIVING
        place: Size
        for place in range(region.found.size):
            number: Size = graph.node(region.found.data[place])[region.side]
            while number:
                cells: Keys = graph.edge(number - 1)
                number = cells[NEXT_ARRIVING if is_backward else NEXT_LEAVING]
                if cells[VERSIONS] & version:
                    pairs.push(region.places.data[cells[SOURCE]] - 1)
                    pairs.push(region.places.data[cells[TARGET]] - 1)
        edges: Adjacency = Adjacency()
        edges.index(pairs, region.found.size, 0)
        reach: Reach = Reach(edges, region.found.size, self.goals.found.size)
        for place in range(self.goals.found.size):
            number = graph.node(self.goals.found.data[place])[ARRIVING]
            while number:
                cells = graph.edge(number - 1)
                number = cells[NEXT_ARRIVING]
                graph.work += 1
                if cells[VERSIONS] & version and region.has(cells[SOURCE]):
                    reach.set(region.places.data[cells[SOURCE]] - 1, place)
        reach.spread()
        graph.work += (region.found.size + edges.ends.size) * (2 + reach.width // 8)
        return reach

    def apply(self) -> Status:
        """Change the table as `prepare` has found, and settle the graph."""
        graph: Graph = self.graph
        if not self.goals.found.size:
            return graph.settle()
        old: Reach = self._reach(OLD)
        new: Reach = self._reach(NEW)
        place: Size
        word: Size
        differences = Vector()
        bits: Words = differences.words(old.width)
        losing: Size
        for losing in range(1, -1, -1):
            for place in range(self.region.found.size):
                poll_signals(place, 8)
                had: Words = old.of(place) if losing else new.of(place)
                has: Words = new.of(place) if losing else old.of(place)
                any_bit: Word = 0
                for word in range(old.width):
                    bits[word] = had[word] & ~has[word]
                    any_bit |= bits[word]
                if any_bit:
                    self._change(self.region.found.data[place], bits, losing == 1)
        return graph.settle()

    def _change(self, node: Size, bits: Words, losing: cython.bint) -> Status:
        """Kill or add the rows of a node and of the goals with these bits."""
        table: Table = self.table
        keys: Vector = self.keys
        keys.size = 0
        word: Size
        place: Size
        for word in range((self.goals.found.size + 63) // 64):
            rest: Word = bits[word]
            place = 64 * word
            while rest:
                while not rest & 0xFF:
                    rest, place = rest >> 8, place + 8
                if rest & 1:
                    keys.push(self.graph.node(self.goals.found.data[place])[NODE_KEY])
                rest, place = rest >> 1, place + 1
        self.changes += keys.size
        if losing and table.is_unhashed:
            return self._kill_in_runs(node, bits)
        words: Words = self.words.words(3)
        words[self.near], words[2] = self.graph.node(node)[NODE_KEY], 0
        for place in range(keys.size):
            words[1 - self.near] = keys.data[place]
            if losing:
                if (row := table.find(words)) >= 0:
                    table.kill(row)
            elif table.is_unhashed:
                table.count_more(table.append(words), 0, 1)
                table.live += 1
            else:
                table.add(words)
        return table.hash_later() if table.is_unhashed else 0

    def _list_runs(self) -> Status:
        cells: Keys = self.table.cells.data + self.near
        stride: Size = self.table.stride
        while self.listed < self.table.size:
            poll_signals(self.runs.size // 3, 12)
            key: Key = cells[self.listed * stride]
            stop: Size = self.listed + 1
            while stop < self.table.size and cells[stop * stride] == key:
                stop += 1
            if (node := self.graph.find(key, False)) >= 0:
                self.runs.push(self.listed)
                self.runs.push(stop)
                self.runs.push(self.graph.node(node)[FIRST_RUN])
                self.graph.node(node)[FIRST_RUN] = self.runs.size // 3
            self.listed = stop
        return 0

    def _kill_in_runs(self, node: Size, lost: Words) -> Status:
        """Kill a node's rows for the goals that have these bits, and whose `keys` are listed."""
        self._list_runs()
        table: Table = self.table
        cells: Keys = table.cells.data + (1 - self.near)
        stride: Size = table.stride
        screen: Bytes = cython.cast(Bytes, self.screen.data)
        place: Size
        for place in range(self.keys.size):
            screen[self.keys.data[place] >> 1 & _SCREEN - 1] = True
        run: Size = self.graph.node(node)[FIRST_RUN]
        row: Size
        while run:
            own: Keys = self.runs.data + 3 * (run - 1)
            run = own[2]
            self.graph.work += 1 + (own[1] - own[0]) // 4
            for row in range(own[0], own[1]):
                if screen[cells[row * stride] >> 1 & _SCREEN - 1] and table.alive(row):
                    place = self.goals.places.data[self.graph.find(cells[row * stride], True)]
                    if place and lost[(place - 1) >> 6] >> ((place - 1) & 63) & 1:
                        table.kill(row)
        for place in range(self.keys.size):
            screen[self.keys.data[place] >> 1 & _SCREEN - 1] = False
        return 0
