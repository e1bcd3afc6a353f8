"""A counted B+-tree: a sorted sequence with logarithmic search, change, rank and summary.

An *entry* is two words, which mean nothing to the tree. A `Target` tells it where to go, by saying
which entries lie before. `ordered` supplies both.

A node is `_NODE` words. A leaf has entries. An inner node has four words for each child: the entry
that was the child's first when it was made, the child's number, and how many entries are under it.
Those counts give any entry's position, and lead to the entry at any position.

Nodes are never merged or freed. The index is built afresh when its table is compacted, which bounds
the waste, and until then a removed entry can still be compared.
"""

from __future__ import annotations

import cython

from yieldindex.storage.vector import Vector

if not cython.compiled:
    from yieldindex.native import Longs, Size, Status, Words, memcpy, memmove, memset
    from yieldindex.scalars import GroupState

    CHILD, COUNT = 2, 3

_NODE = cython.declare(Size, 128)
_TOTAL_CELLS = cython.declare(Size, 12)


class Target:
    """A place among the entries."""

    def is_after(self, entry: Words) -> cython.bint:
        return False


class Summand:
    """How to summarise entries, as by their sum. A summary that is all zeros has no entries."""

    def add(self, entry: Words, total: GroupState) -> None:
        pass

    def merge(self, other: GroupState, total: GroupState) -> None:
        pass


class Sieve:
    """Tells from a summary whether any of its entries may be wanted."""

    def may_pass(self, total: GroupState) -> cython.bint:
        return True


class BTree:
    """`totals` has the summary of each node. Its `flags` is 1 once it has been worked out."""

    def __init__(self) -> None:
        self.nodes, self.sizes, self.totals = Vector(), Vector(), Vector()
        self.height: Size = 0  # The number of levels above the leaves.
        self.root: Size = self._new_node()

    def _slots(self, node: Size) -> Words:
        return cython.cast(Words, self.nodes.data) + node * _NODE

    def _new_node(self) -> Size:
        self.nodes.words((self.sizes.size + 1) * _NODE)
        self.sizes.push(0)
        return self.sizes.size - 1

    def _count(self, node: Size, level: Size) -> Size:
        count: Size = 0 if level else self.sizes.data[node]
        place: Size
        for place in range(self.sizes.data[node] if level else 0):
            count += self._slots(node)[4 * place + COUNT]
        return count

    def _describe(self, slot: Words, child: Size, level: Size) -> None:
        """Fill in an inner node's slot for a child on this level."""
        memcpy(slot, self._slots(child), 16)
        slot[CHILD], slot[COUNT] = child, self._count(child, level)

    def fill(self, entries: Words, count: Size) -> Status:
        """Give a new tree these entries, which are in order."""
        self.nodes.words((count // 60 + 8) * _NODE)
        self.sizes.size = 0
        width: Size = 2
        first: Size = 0  # The first node of the level below.
        place: Size
        while True:
            start: Size = self.sizes.size
            done: Size = 0
            while done < count or self.sizes.size == start:
                self.root = self._new_node()
                size: Size = min(_NODE // width, count - done)
                self.sizes.data[self.root] = size
                if width == 2:
                    memcpy(self._slots(self.root), entries + 2 * done, 16 * size)
                for place in range(size if width == 4 else 0):
                    slot: Words = self._slots(self.root) + 4 * place
                    self._describe(slot, first + done + place, self.height - 1)
                done += size
            if self.root == start:
                return 0
            first, count, width = start, self.sizes.size - start, 4
            self.height += 1

    def _passed(self, node: Size, level: Size, target: Target) -> Size:
        """In a leaf, how many entries precede the target. Otherwise the child to go on with."""
        slots: Words = self._slots(node)
        width: Size = 4 if level else 2
        low: Size = level > 0
        high: Size = self.sizes.data[node]
        while low < high:
            middle: Size = (low + high) >> 1
            if target.is_after(slots + width * middle):
                low = middle + 1
            else:
                high = middle
        return low - (level > 0)

    def rank(self, target: Target) -> Size:
        """How many entries precede the target."""
        node: Size = self.root
        position: Size = 0
        level: Size
        child: Size
        for level in range(self.height, 0, -1):
            place: Size = self._passed(node, level, target)
            for child in range(place):
                position += self._slots(node)[4 * child + COUNT]
            node = self._slots(node)[4 * place + CHILD]
        return position + self._passed(node, 0, target)

    def entries_at(self, position: Size, count: Longs) -> Words:
        """The entry at a position. `count` gets how many lie in a row from there on."""
        node: Size = self.root
        for _ in range(self.height):
            slot: Words = self._slots(node)
            while position >= cython.cast(Size, slot[COUNT]):
                position -= slot[COUNT]
                slot += 4
            node = slot[CHILD]
        count[0] = self.sizes.data[node] - position
        return self._slots(node) + 2 * position

    def _is_full(self, node: Size, level: Size) -> cython.bint:
        return self.sizes.data[node] == _NODE // (4 if level else 2)

    def _split(self, parent: Size, place: Size, level: Size) -> Status:
        """Move half of a full child on this level to a new node."""
        right: Size = self._new_node()
        slot: Words = self._slots(parent) + 4 * place
        left: Size = slot[CHILD]
        memcpy(self._slots(right), self._slots(left) + _NODE // 2, 4 * _NODE)
        self.sizes.data[left] = self.sizes.data[right] = self.sizes.data[left] // 2
        self._forget_total(left)
        memmove(slot + 8, slot + 4, 32 * (self.sizes.data[parent] - place - 1))
        self.sizes.data[parent] += 1
        self._describe(slot + 4, right, level)
        slot[COUNT] -= slot[4 + COUNT]
        return 0

    def _descend(self, target: Target, step: Size) -> Size:
        """Find the target's leaf, and add `step` to the counts. For 1, also make room."""
        if step > 0 and self._is_full(self.root, self.height):
            root: Size = self._new_node()
            self._describe(self._slots(root), self.root, self.height)
            self.sizes.data[root] = 1
            self.root = root
            self.height += 1
        node: Size = self.root
        level: Size
        for level in range(self.height, 0, -1):
            self._forget_total(node)
            place: Size = self._passed(node, level, target)
            if step > 0 and self._is_full(self._slots(node)[4 * place + CHILD], level - 1):
                self._split(node, place, level - 1)
                place += target.is_after(self._slots(node) + 4 * (place + 1))
            self._slots(node)[4 * place + COUNT] += step
            node = self._slots(node)[4 * place + CHILD]
        self._forget_total(node)
        return node

    def insert(self, entry: Words, target: Target) -> Status:
        """Add an entry at the target. If this raises, the tree is of no further use."""
        leaf: Size = self._descend(target, 1)
        place: Size = self._passed(leaf, 0, target)
        slot: Words = self._slots(leaf) + 2 * place
        memmove(slot + 2, slot, 16 * (self.sizes.data[leaf] - place))
        memcpy(slot, entry, 16)
        self.sizes.data[leaf] += 1
        return 0

    def remove(self, entry: Words, target: Target) -> cython.bint:
        """Remove the entry just before the target. If that is another, the tree is of no use."""
        leaf: Size = self._descend(target, -1)
        place: Size = self._passed(leaf, 0, target)
        slot: Words = self._slots(leaf) + 2 * place
        if not place or (slot - 2)[1] != entry[1]:
            return False
        memmove(slot - 2, slot, 16 * (self.sizes.data[leaf] - place))
        self.sizes.data[leaf] -= 1
        return True

    def _total(self, node: Size) -> GroupState:
        return cython.cast(GroupState, self.totals.data) + node

    def _forget_total(self, node: Size) -> None:
        if node * _TOTAL_CELLS < self.totals.size:
            memset(self.totals.data + node * _TOTAL_CELLS, 0, 4 * _TOTAL_CELLS)

    def add_up(self, start: Size, stop: Size, summand: Summand, total: GroupState) -> Status:
        """Add the entries between two positions to `total`. Clear `totals` for a new summand."""
        self.totals.pad(self.sizes.size * _TOTAL_CELLS, 0)
        self._add_up(self.root, self.height, start, stop, summand, total)
        return 0

    def _add_up(
        self, node: Size, level: Size, start: Size, stop: Size, summand: Summand, total: GroupState
    ) -> None:
        place: Size
        if not level:
            for place in range(max(0, start), min(stop, cython.cast(Size, self.sizes.data[node]))):
                summand.add(self._slots(node) + 2 * place, total)
            return
        for place in range(self.sizes.data[node]):
            child: Size = self._slots(node)[4 * place + CHILD]
            count: Size = self._slots(node)[4 * place + COUNT]
            if start <= 0 and count <= stop:
                if not self._total(child).flags:
                    self._add_up(child, level - 1, 0, count, summand, self._total(child))
                    self._total(child).flags = 1
                summand.merge(self._total(child), total)
            elif start < count and stop > 0:
                self._add_up(child, level - 1, start, stop, summand, total)
            start -= count
            stop -= count

    def size(self) -> Size:
        return self._count(self.root, self.height)

    def seek(self, position: Size, sieve: Sieve) -> Size:
        """The first position from this one on whose leaf passes the sieve, or one beyond the last.

        `add_up` must have been called for all entries since the last change.
        """
        return self._seek(self.root, self.height, position, sieve)

    def _seek(self, node: Size, level: Size, position: Size, sieve: Sieve) -> Size:
        if not level:
            return position
        start: Size = 0
        place: Size
        for place in range(self.sizes.data[node]):
            child: Size = self._slots(node)[4 * place + CHILD]
            count: Size = self._slots(node)[4 * place + COUNT]
            if position < start + count and sieve.may_pass(self._total(child)):
                found: Size = self._seek(child, level - 1, max(0, position - start), sieve)
                if found < count:
                    return start + found
            start += count
        return max(position, start)

    def nbytes(self) -> Size:
        return 4 * (self.nodes.capacity + self.sizes.capacity + self.totals.capacity)
