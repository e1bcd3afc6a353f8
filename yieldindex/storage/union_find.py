"""Disjoint sets of words, on which `rete.derivation.equivalence` keeps equivalence relations.

The two layers follow sections 3.2 and 3.3 of Nappa, "Fast Equivalence Relations in Datalog". A
*densifier* numbers the words from zero, and a union-find forest links those numbers, which are
called elements here.

Union-find cannot undo a union. To delete a link, the caller takes members out of their set, or
dissolves all of it, and unites them again through the links that remain. So that the members can be
listed, each set is also a circular list.

Each element is one row of the densifier, with these cells:

    KEY, VARIANT  The two halves of the element's word.
    PARENT        The parent in the forest: itself at a root, and NOTHING if it is in no set.
    NEXT          The next member in the set's circular list.
    PREVIOUS      The member before it.
    SIZE          Two flags and, at a root, the number of members.

Invariants: every element whose root differs from that at the last `settle` is listed in `changed`.
After a `settle`, every member's parent is its root.
"""

from __future__ import annotations

import cython

from yieldindex.storage.rows import HashedRows
from yieldindex.storage.vector import Vector

if not cython.compiled:
    from yieldindex.native import (
        DEAD,
        NOTHING,
        Key,
        Keys,
        Long,
        Size,
        Status,
        Word,
        Words,
        poll_signals,
    )

    KEY, VARIANT, PARENT, NEXT, PREVIOUS, SIZE = range(6)

# The parts of the SIZE cell. _NOTED says that the element is in `changed`. _ALL_NOTED, at a root,
# says that every member of the set is.
_NOTED = cython.declare(Key, DEAD)
_ALL_NOTED = cython.declare(Key, DEAD >> 1)
_COUNT = cython.declare(Key, (DEAD >> 1) - 1)


class UnionFind:
    """Union-find, with union by size and path halving, that records which elements have moved."""

    def __init__(self) -> None:
        self.densifier = HashedRows(None, 1, 1, SIZE)
        self.changed = Vector()
        self.pairs: Long = 0  # The number of equivalent pairs: the sum of the squared set sizes.

    def cells(self, element: Size) -> Keys:
        return self.densifier.cells.data + element * (SIZE + 1)

    def word(self, element: Size) -> Word:
        return cython.cast(Word, self.cells(element)[VARIANT]) << 32 | self.cells(element)[KEY]

    def has(self, element: Size) -> cython.bint:
        """True if the element is in some set."""
        return self.cells(element)[PARENT] != NOTHING

    def element(self, word: Word) -> Size:
        """The number of a word that is in some set, or -1."""
        found: Size = self.densifier.locate(cython.cast(Words, cython.address(word)))
        return found if found >= 0 and self.has(found) else -1

    def enter(self, word: Word) -> Size:
        """The number of a word, which gets a set of its own if it is in none."""
        bare: Word = cython.cast(Key, word)
        known: Size = self.densifier.size
        element: Size = self.densifier.number(cython.cast(Words, cython.address(bare)))
        if element < known and self.has(element):
            return element
        self._note(element)
        cells: Keys = self.cells(element)
        cells[VARIANT] = word >> 32
        cells[PARENT] = cells[NEXT] = cells[PREVIOUS] = element
        cells[SIZE] = _NOTED | _ALL_NOTED | 1
        self.pairs += 1
        return element

    def root(self, element: Size) -> Size:
        cells: Keys = self.cells(element)
        while cells[PARENT] != element:
            cells[PARENT] = self.cells(cells[PARENT])[PARENT]
            element = cells[PARENT]
            cells = self.cells(element)
        return element

    def _note(self, element: Size) -> Status:
        """List the element in `changed`, unless it is there already."""
        if not self.cells(element)[SIZE] & _NOTED:
            self.changed.push(element)
            self.cells(element)[SIZE] |= _NOTED
        return 0

    def unite(self, left: Word, right: Word) -> Status:
        kept: Size = self.root(self.enter(left))
        moved: Size = self.root(self.enter(right))
        if kept == moved:
            return 0
        if self.cells(kept)[SIZE] & _COUNT < self.cells(moved)[SIZE] & _COUNT:
            kept, moved = moved, kept
        large: Keys = self.cells(kept)
        small: Keys = self.cells(moved)
        count: Long = small[SIZE] & _COUNT
        if not small[SIZE] & _ALL_NOTED:
            member: Size = moved
            for _ in range(count):
                self._note(member)
                member = self.cells(member)[NEXT]
        self.pairs += 2 * count * (large[SIZE] & _COUNT)
        large[SIZE] += count
        small[PARENT] = kept
        large[NEXT], small[NEXT] = small[NEXT], large[NEXT]  # Splice the two circular lists.
        self.cells(large[NEXT])[PREVIOUS], self.cells(small[NEXT])[PREVIOUS] = kept, moved
        return 0

    def dissolve(self, root: Size, members: Vector) -> Status:
        """Take every element out of one set, adding each to `members`."""
        count: Long = self.cells(root)[SIZE] & _COUNT
        self.pairs -= count * count
        member: Size = root
        step: Size
        for step in range(count):
            poll_signals(step, 20)
            self._note(member)
            members.push(member)
            self.cells(member)[PARENT] = NOTHING
            member = self.cells(member)[NEXT]
        return 0

    def size_of(self, root: Size) -> Size:
        return self.cells(root)[SIZE] & _COUNT

    def remove(self, element: Size) -> Status:
        """Take out one member. It must not be the root, and its set must be as it was settled."""
        self._note(element)
        cells: Keys = self.cells(element)
        self.pairs -= 2 * self.size_of(cells[PARENT]) - 1
        self.cells(cells[PARENT])[SIZE] -= 1
        self.cells(cells[NEXT])[PREVIOUS] = cells[PREVIOUS]
        self.cells(cells[PREVIOUS])[NEXT] = cells[NEXT]
        cells[PARENT] = NOTHING
        return 0

    def promote(self, element: Size) -> None:
        """Make an element the root of its set. Every member must already be in `changed`."""
        former: Keys = self.cells(self.root(element))
        self.cells(element)[SIZE] = former[SIZE]
        former[PARENT] = self.cells(element)[PARENT] = element

    def settle(self) -> Status:
        """Empty `changed`, once the caller has dealt with the elements in it."""
        index: Size
        for index in range(self.changed.size):
            element: Size = self.changed.data[index]
            self.cells(element)[SIZE] &= _COUNT
            if self.has(element):
                self.cells(element)[PARENT] = self.root(element)
        return self.changed.truncate(0)
