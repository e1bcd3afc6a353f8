"""Disjoint sets of words, which can also be taken apart."""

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

    KEY, VARIANT, PARENT, NEXT, SIZE = range(5)

# Flags in the SIZE cell: the element is in `changed`; and, at a root, so is its whole set.
_NOTED = cython.declare(Key, DEAD)
_ALL_NOTED = cython.declare(Key, DEAD >> 1)
_COUNT = cython.declare(Key, (DEAD >> 1) - 1)


class UnionFind:
    """Union-find over a densifier, which numbers the words. Each set is also a ring of NEXTs.

    `changed` lists the elements that may have another root than at the last `settle`. An element
    whose PARENT is NOTHING is in no set.
    """

    def __init__(self) -> None:
        self.densifier = HashedRows(None, 1, 1, SIZE)
        self.changed = Vector()
        self.pairs: Long = 0  # the sum of the squares of the sizes

    def cells(self, element: Size) -> Keys:
        return self.densifier.cells.data + element * (SIZE + 1)

    def word(self, element: Size) -> Word:
        return cython.cast(Word, self.cells(element)[VARIANT]) << 32 | self.cells(element)[KEY]

    def has(self, element: Size) -> cython.bint:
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
        cells[PARENT] = cells[NEXT] = element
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
        large[NEXT], small[NEXT] = small[NEXT], large[NEXT]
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

    def promote(self, element: Size) -> None:
        """Make an element the root of its set, all of which must be in `changed`."""
        former: Keys = self.cells(self.root(element))
        self.cells(element)[SIZE] = former[SIZE]
        former[PARENT] = self.cells(element)[PARENT] = element

    def settle(self) -> Status:
        index: Size
        for index in range(self.changed.size):
            self.cells(self.changed.data[index])[SIZE] &= _COUNT
        return self.changed.truncate(0)
