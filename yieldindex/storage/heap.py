"""A priority queue of words under 64-bit ranks. `heapq` would need an object for each."""

from __future__ import annotations

import cython

from yieldindex.storage.vector import Vector

if not cython.compiled:
    from yieldindex.native import Size, Status, Word, Words


class Heap:
    """An entry is a rank and then a word. It has four children, which share a cache line or two."""

    def __init__(self) -> None:
        self.entries = Vector()
        self.size: Size = 0

    def clear(self) -> Status:
        self.size = 0
        return self.entries.truncate(0)

    def least(self) -> Word:
        """The least rank. The heap must not be empty."""
        return cython.cast(Words, self.entries.data)[0]

    def push(self, rank: Word, word: Word) -> Status:
        entries: Words = self.entries.words(2 * self.size + 2)
        place: Size = self.size
        self.size += 1
        while place and entries[2 * ((place - 1) >> 2)] > rank:
            parent: Size = (place - 1) >> 2
            entries[2 * place], entries[2 * place + 1] = (
                entries[2 * parent],
                entries[2 * parent + 1],
            )
            place = parent
        entries[2 * place], entries[2 * place + 1] = rank, word
        return 0

    def pop(self) -> Word:
        """Remove an entry with the least rank, and return its word."""
        entries: Words = cython.cast(Words, self.entries.data)
        first: Word = entries[1]
        self.size -= 1
        rank: Word = entries[2 * self.size]
        place: Size = 0
        other: Size
        while 4 * place + 1 < self.size:
            child: Size = 4 * place + 1
            for other in range(4 * place + 2, min(4 * place + 5, self.size)):
                child = other if entries[2 * other] < entries[2 * child] else child
            if entries[2 * child] >= rank:
                break
            entries[2 * place], entries[2 * place + 1] = entries[2 * child], entries[2 * child + 1]
            place = child
        entries[2 * place], entries[2 * place + 1] = rank, entries[2 * self.size + 1]
        return first
