"""Builds a transitive closure in bulk, through the strongly connected components of its graph.

`rete.derivation.transitive` uses this instead of joining round after round. All nodes of a
component reach the same *goals*: their own in the base table, and those of the components that they
step to. Tarjan's algorithm finishes a component after all those that it reaches, so one pass can
list each component's goals from lists that are already complete.

For example, take the steps a -> b, b -> a and b -> c, and the base row (c, g). The component {c} is
finished first, with the goal g. Then {a, b} inherits g, which gives the rows (a, g) and (b, g).

Invariant: each row gets the counters that joining would have given it, so later changes can be
applied incrementally. Above, (b, g) has two recursive derivations, through a and through c.

Each row also comes after one that it follows from, as a `Prover` needs. Within a component that
takes care. For each goal, we first write the rows on a path from the component's root to a member
with an exit to that goal, last row first. Then come all other rows, nearest to the root first.
"""

from __future__ import annotations

import cython

from yieldindex.joins.components import Adjacency, Components, Reach
from yieldindex.parallel.workers import WorkerPool
from yieldindex.storage.rows import HashedRows
from yieldindex.storage.table import Table
from yieldindex.storage.vector import Vector

if not cython.compiled:
    from yieldindex.native import DEAD, Key, Keys, Long, Size, Status, Word, Words, memset

    _MARK, _PARENT, _DEPTH, _NUMBER, _SIZE, _TREE = range(6)

# A cell of `counts` has the number of steps that lead to its goal, below two flags. _LISTED says
# that the goal is in the current component's list, and _BASE that the node has a base row for it.
_LISTED = cython.declare(Key, DEAD)
_BASE = cython.declare(Key, DEAD >> 1)


class ClosureKernel:
    """Fills `target` with the rows and counters that these two rules would give it:

        target(x, goal) :- base(x, goal).
        target(x, goal) :- steps(x, y), target(y, goal).

    x is column `near` of `base` and `target`, and the goal is the other column. The first rule adds
    to counter `base_counter`, and the second to counter 1. No row may have a variant, and any row
    that `target` has already must be in `base`. A kernel can be run only once.
    """

    def __init__(self, target: Table, near: Size, base_counter: Size, workers: WorkerPool) -> None:
        self.workers = workers
        self.target = target
        self.near = near
        self.base_counter = base_counter
        self.hashed: Size = target.size  # The number of rows that the target had before the run.
        self.nodes = HashedRows(None, 1, 1, 0)  # `nodes` and `goals` number the keys from zero.
        self.goals = HashedRows(None, 1, 1, 0)
        self.step_pairs, self.base_pairs = Vector(), Vector()
        self.steps = Adjacency()
        self.arrivals = Adjacency()  # The steps, backward.
        self.base = Adjacency()
        self.tree = Vector()  # For each node, its place in a tree of steps from its root.
        # For each goal, the number in that tree of its exit, and the row of the root.
        self.exits = Vector()
        self.derivations: Long = 0  # Those of the second rule.
        self.component = Vector()  # Each node's component.
        self.reach = Vector()  # The goals of each component, one list after another.
        self.reach_starts = Vector([0])
        self.counts = Vector()  # One cell for each goal, for the node that is being counted.
        self.words = Vector()
        self.work: Size = 0  # The work done since the last check for Ctrl-C.

    def run(self, steps: Table, source: Size, destination: Size, base: Table) -> None:
        """Fill the target. A step leads from column `source` of `steps` to column `destination`."""
        step_pairs, base_pairs = self.step_pairs, self.base_pairs
        found: Components = Components()
        self.component = found.of
        own: Size
        self.target.bits |= steps.bits | base.bits
        with cython.nogil:
            self._read(steps, source, destination, self.nodes, step_pairs)
            self._read(base, self.near, 1 - self.near, self.goals, base_pairs)
            self.steps.index(step_pairs, self.nodes.size, 0)
            self.arrivals.index(step_pairs, self.nodes.size, 1)
            self.base.index(base_pairs, self.nodes.size, 0)
            self.counts.pad(self.goals.size, 0)
            found.find(self.steps, self.nodes.size)
            for own in range(found.starts.size - 1):
                first: Size = found.starts.data[own]
                self._close(found.members.data + first, found.starts.data[own + 1] - first)
            self.reach.truncate(0)
        self.target.live += self.target.size - self.hashed
        self.target.hash_later()

    def can_prune(
        self, steps: Table, source: Size, destination: Size, base: Table, allowance: Long
    ) -> cython.bint:
        """Read the graph for `prune`, and tell whether its sets of goals fit in `allowance`."""
        self._read(steps, source, destination, self.nodes, self.step_pairs)
        self._read(base, self.near, 1 - self.near, self.goals, self.base_pairs)
        words: Long = (self.goals.size // 64) * (2 * self.nodes.size + steps.live // 8)
        return words + cython.cast(Key, self.target.bits) <= allowance

    def prune(self) -> Status:
        """In place of `run`, kill the rows of a full target that no longer hold, in one pass.

        The graph must only have lost edges. The counters of the other rows stay as they are.
        """
        step_pairs, base_pairs, goal_of = self.step_pairs, self.base_pairs, Vector()
        # Bit 0 stands for a key that is no goal any more, and the last node for any that has gone.
        self.steps.index(step_pairs, self.nodes.size + 1, 0)
        reach: Reach = Reach(self.steps, self.nodes.size + 1, self.goals.size + 1)
        goal_of.pad(cython.cast(Size, cython.cast(Key, self.target.bits)) + 1, 0)
        place: Size
        for place in range(self.goals.size):
            goal_of.data[self.goals.cells.data[place]] = place + 1
        for place in range(0, base_pairs.size, 2):
            reach.set(base_pairs.data[place], base_pairs.data[place + 1] + 1)
        with cython.nogil:
            reach.spread()
            row: Size = 0
            while row < self.target.size:
                row = self._prune_run(row, reach, goal_of.data)
        return 0

    def _prune_run(self, row: Size, reach: Reach, goal_of: Keys) -> Size:
        """Kill what no longer holds among the rows of one node from `row` on. Return their end."""
        near: Size = self.near
        stride: Size = self.target.stride
        stop: Size = self.target.size
        cells: Keys = self.target.cells.data + row * stride
        key: Word = cells[near]
        node: Size = self.nodes.locate(cython.cast(Words, cython.address(key)))
        bits: Words = reach.of(node if node >= 0 else self.nodes.size)
        start: Size = row
        while row < stop and cells[near] == key:
            goal: Key = goal_of[cells[1 - near]]
            if not bits[goal >> 6] >> (goal & 63) & 1 and self.target.alive(row):
                self.target.kill(row)
            row, cells = row + 1, cells + stride
        self._count_work(row - start)
        return row

    def _count_work(self, steps: Size) -> Status:
        self.work += steps
        if self.work >> 24:
            self.work = 0
            self.workers.check()
        return 0

    def _read(
        self, table: Table, first: Size, second: Size, seconds: HashedRows, pairs: Vector
    ) -> Status:
        """Append two columns of each live row to `pairs`, numbered by `nodes` and by `seconds`."""
        words: Words = self.words.words(table.width)
        row: Size
        for row in range(table.size):
            self._count_work(32)
            if row + 16 < table.size:
                table.read(row + 16, words)
                self.nodes.prefetch(words + first, False)
                seconds.prefetch(words + second, False)
            if table.alive(row):
                table.read(row, words)
                pairs.push(self.nodes.number(words + first))
                pairs.push(seconds.number(words + second))
        return 0

    def _close(self, members: Keys, count: Size) -> Status:
        """List the goals of one component, and write the rows of its members."""
        own: Size = self.reach_starts.size - 1
        index: Size
        if count == 1:
            inside: Size = self._count_paths(members[0], own)
            self.reach_starts.push(self.reach.size)
            return self._emit(members[0], own, inside, False)
        self._search(members, self.steps, own)
        self._number_subtrees(members, count)
        place: Size
        for index in range(count):
            known: Size = self.reach.size
            self._count_paths(members[index], own)
            for place in range(known, self.reach.size):
                self._reserve_path(members[index], self.reach.data[place])
        self.reach_starts.push(self.reach.size)
        self._search(members, self.arrivals, own)
        for index in range(count):
            # The counts above were for all members together, so count each alone.
            for place in range(self.reach_starts.data[own], self.reach.size):
                self.counts.data[self.reach.data[place]] = _LISTED
            self._emit(members[index], own, self._count_paths(members[index], own), True)
        return 0

    def _search(self, members: Keys, edges: Adjacency, own: Size) -> Status:
        """Put a component's members in breadth-first order from the first, along or against steps.

        Along the steps, this also makes the tree.
        """
        is_forward: cython.bint = edges is self.steps
        if not self.tree.size:
            self.tree.pad(_TREE * self.nodes.size, 0)
            self.exits.pad(2 * self.goals.size, 0)
        mark: Key = 1 if is_forward else 2
        self._node(members[0])[_MARK] = mark
        found: Size = 1
        done: Size = 0
        step: Size
        while done < found:
            node: Key = members[done]
            done += 1
            self._count_work(edges.starts.data[node + 1] - edges.starts.data[node])
            for step in range(edges.starts.data[node], edges.starts.data[node + 1]):
                other: Key = edges.ends.data[step]
                if self.component.data[other] == own and self._node(other)[_MARK] != mark:
                    members[found] = other
                    found += 1
                    self._node(other)[_MARK] = mark
                    if is_forward:
                        self._node(other)[_PARENT] = node
                        self._node(other)[_DEPTH] = self._node(node)[_DEPTH] + 1
        return 0

    def _node(self, node: Size) -> Keys:
        return self.tree.data + _TREE * node

    def _number_subtrees(self, members: Keys, count: Size) -> None:
        """Number the members so that each one's subtree has the `_SIZE` numbers from its own on."""
        index: Size
        for index in range(count - 1, -1, -1):
            cells: Keys = self._node(members[index])
            cells[_SIZE] += 1
            if index:
                cells[_NUMBER] = self._node(cells[_PARENT])[_SIZE] + 1  # Relative to its parent's.
                self._node(cells[_PARENT])[_SIZE] += cells[_SIZE]
        for index in range(1, count):
            cells = self._node(members[index])
            cells[_NUMBER] += self._node(cells[_PARENT])[_NUMBER]

    def _reserve_path(self, exit: Size, goal: Key) -> Status:
        """Set rows aside for a goal and the members from `exit` up to the root."""
        words: Words = self.words.words(2)
        words[self.near] = self.nodes.cells.data[exit]
        words[1 - self.near] = self.goals.cells.data[goal]
        rows: Size = self._node(exit)[_DEPTH] + 1
        if self.hashed and self.target.find(words) >= 0:
            rows -= 1
        self.target.reserve(self.target.size + rows)
        memset(
            self.target.cells.data + self.target.size * self.target.stride,
            0,
            4 * rows * self.target.stride,
        )
        self.target.size += rows
        self.exits.data[2 * goal] = self._node(exit)[_NUMBER]
        self.exits.data[2 * goal + 1] = self.target.size - 1
        return 0

    def _count_paths(self, node: Size, own: Size) -> Size:
        """Add to `counts` the ways in which a node reaches each goal, and list new goals in
        `reach`.

        Steps within the node's `own` component are left out, and their number is returned. Each of
        them is one more way to every goal of the component.
        """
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

    def _emit(self, node: Size, own: Size, inside: Size, has_paths: cython.bint) -> Status:
        """Write the node's row for each goal of its component, and reset `counts` to zero.

        New rows are written straight into the target's cells, and are not hashed.
        """
        first: Size = self.reach_starts.data[own]
        self.target.reserve(self.target.size + self.reach.size - first)
        words: Words = self.words.words(2)
        key: Key = self.nodes.cells.data[node]
        near: Size = self.near
        words[near] = key
        number: Key = self._node(node)[_NUMBER] if has_paths else 0
        subtree: Key = self._node(node)[_SIZE] if has_paths else 0
        derivations: Long = 0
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
                if has_paths and cython.cast(Key, self.exits.data[2 * goal] - number) < subtree:
                    row = self.exits.data[2 * goal + 1] - self._node(node)[_DEPTH]
                else:
                    row = self.target.size
                    self.target.size += 1
                cells: Keys = self.target.cells.data + row * self.target.stride
                cells[near] = key
                cells[1 - near] = self.goals.cells.data[goal]
                cells[2] = 0
                for cell in range(3, self.target.stride):
                    cells[cell] = 0
            derivations += (tally & (_BASE - 1)) + inside
            stride: Size = self.target.stride
            self.target.count_more(row, 1, (tally & (_BASE - 1)) + inside)
            if tally & _BASE:
                self.target.count_more(row, self.base_counter, 1)
            # If a counter outgrew the shared cell, the rows are wider and need more room.
            if self.target.stride != stride:
                self.target.reserve(self.target.size + self.reach.size - place)
        self.derivations += derivations
        return 0
