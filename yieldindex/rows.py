"""Packed rows of words, with and without a hash on their leading columns."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import cython

from yieldindex.dictionary import Dictionary, Holder
from yieldindex.vector import Vector

if not cython.compiled:
    from yieldindex.native import DEAD, GOLDEN, Key, Keys, Size, Status, Word, Words, prefetch


class Rows(Holder):
    """Rows in the order of their arrival, numbered from zero.

    A row is `width` keys followed by `spare` cells that a subclass uses. Variants lie apart,
    and take no room until a row has one.
    """

    def __init__(self, dictionary: Dictionary | None, width: Size, spare: Size = 0) -> None:
        """Without a dictionary the rows are bare keys, and keep no value alive."""
        self.width = width
        self.stride: Size = width + spare
        self.size: Size = 0
        self.cells = Vector()
        self.variants = Vector()
        self.bits: Word = 0  # the OR of every word stored, to skip work on plain integers
        if dictionary is not None:
            self.dictionary = dictionary
            dictionary.holders.add(self)

    def append(self, words: Words) -> Size:
        row: Size = self.size
        end: Size = (row + 1) * self.stride
        if end > self.cells.capacity:
            if row >= DEAD:
                raise MemoryError
            self.cells.reserve(end)
        cells: Keys = self.cells.data + row * self.stride
        bits: Word = 0
        column: Size
        for column in range(self.width):
            cells[column] = cython.cast(Key, words[column])
            bits |= words[column]
        for column in range(self.width, self.stride):
            cells[column] = 0
        if (bits | self.bits) >> 32:
            self.variants.pad((row + 1) * self.width, 0)
            for column in range(self.width):
                self.variants.data[row * self.width + column] = words[column] >> 32
        self.bits |= bits
        self.size = row + 1
        return row

    def read(self, row: Size, words: Words) -> None:
        cells: Keys = self.cells.data + row * self.stride
        column: Size
        for column in range(self.width):
            words[column] = cells[column]
        if self.bits >> 32:
            cells = self.variants.data + row * self.width
            for column in range(self.width):
                words[column] |= cython.cast(Word, cells[column]) << 32

    def is_exactly(self, row: Size, words: Words) -> cython.bint:
        """Does the row have these very words, variants included?"""
        column: Size
        for column in range(self.width):
            word: Word = self.cells.data[row * self.stride + column]
            if self.bits >> 32:
                word |= cython.cast(Word, self.variants.data[row * self.width + column]) << 32
            if word != words[column]:
                return False
        return True

    def word(self, row: Size, column: Size) -> Word:
        if not (0 <= row < self.size and 0 <= column < self.width):
            raise IndexError((row, column))
        word: Word = self.cells.data[row * self.stride + column]
        if self.bits >> 32:
            word |= cython.cast(Word, self.variants.data[row * self.width + column]) << 32
        return word

    def value(self, row: Size, column: Size) -> Any:
        return self.dictionary.decode(self.word(row, column))

    def values(self, row: Size) -> tuple[Any, ...]:
        column: Size
        return tuple([self.value(row, column) for column in range(self.width)])

    def append_values(self, values: Sequence[object]) -> None:
        buffer = Vector()
        words: Words = buffer.words(self.width)
        column: Size
        for column in range(self.width):
            words[column] = self.dictionary.encode(values[column])
        self.append(words)

    def mark(self, marks: Keys) -> Size:
        row: Size
        column: Size
        cells: Size = 0
        if self.bits & 1:
            cells = self.size * self.width
            for row in range(self.size):
                for column in range(self.width):
                    key: Key = self.cells.data[row * self.stride + column]
                    if key & 1:
                        marks[key >> 1] = 1
        if self.bits >> 32:
            cells += self.size * self.width
            for row in range(self.size * self.width):
                marks[self.variants.data[row]] = 1
        return cells

    def nbytes(self) -> Size:
        return 4 * (self.cells.capacity + self.variants.capacity)


class HashedRows(Rows):
    """Rows found by their first `key_width` columns, through open addressing.

    A slot holds a row's hash above its number plus one, so that a miss reads no row and
    growing reads none either. Slots are never emptied one by one: a key's slot points to
    its latest row.
    """

    def __init__(
        self, dictionary: Dictionary | None, width: Size, key_width: Size, spare: Size
    ) -> None:
        Rows.__init__(self, dictionary, width, spare)
        self.key_width = key_width
        self.slots = Vector()
        self.filled: Size
        self.mask: Size
        self.shift: cython.int
        self.forget(0)

    def hash(self, key: Words) -> Key:
        mixed: Word = 0
        column: Size
        for column in range(self.key_width):
            # The last step is plain Fibonacci hashing, under which runs of keys hardly collide.
            mixed = ((mixed ^ mixed >> 32) + cython.cast(Key, key[column])) * GOLDEN
        return mixed >> 32

    def slot(self, key: Words, code: Key) -> Words:
        """The slot that has this key, or the empty one where it belongs."""
        slots: Words = cython.cast(Words, self.slots.data)
        place: Size = code >> self.shift
        column: Size
        while slots[place]:
            if slots[place] >> 32 == code:
                cells: Keys = self.cells.data + (cython.cast(Key, slots[place]) - 1) * self.stride
                for column in range(self.key_width):
                    if cells[column] != cython.cast(Key, key[column]):
                        break
                else:
                    break
            place = (place + 1) & self.mask
        return slots + place

    def anticipate(self, key: Words, is_soon: cython.bint) -> None:
        """Start fetching a key's slot or, once that has had time to arrive, its row."""
        slot: Words = cython.cast(Words, self.slots.data) + (self.hash(key) >> self.shift)
        if not is_soon:
            prefetch(slot)
        elif slot[0]:
            prefetch(self.cells.data + (cython.cast(Key, slot[0]) - 1) * self.stride)

    def locate(self, key: Words) -> Size:
        """The latest row with this key, or -1."""
        return cython.cast(Size, cython.cast(Key, self.slot(key, self.hash(key))[0])) - 1

    def claim(self, slot: Words, words: Words, code: Key) -> Size:
        """Append a row and point its slot to it. `make_room` must come before `slot`."""
        row: Size = self.append(words)
        self.filled += slot[0] == 0
        slot[0] = cython.cast(Word, code) << 32 | (row + 1)
        return row

    def number(self, key: Words) -> Size:
        """The row with this key, which is appended if there is none."""
        self.make_room(1)
        code: Key = self.hash(key)
        slot: Words = self.slot(key, code)
        return cython.cast(Key, slot[0]) - 1 if slot[0] else self.claim(slot, key, code)

    def point(self, key: Words, row: Size) -> None:
        """Make a stored row the latest of its key. There must be room."""
        code: Key = self.hash(key)
        slot: Words = self.slot(key, code)
        self.filled += slot[0] == 0
        slot[0] = cython.cast(Word, code) << 32 | (row + 1)

    def make_room(self, more: Size) -> Status:
        if (self.filled + more) * 4 > (self.mask + 1) * 3:
            self._rehash(self.filled + more)
        return 0

    def _rehash(self, rows: Size) -> Status:
        """Grow in place: the old slots move behind the new ones, and are cut off at the end."""
        old_count: Size = self.slots.size // 2
        shift: cython.int = 30
        count: Size = 4
        while rows * 4 > count * 3:
            shift -= 1
            count *= 2
        slots: Words = self.slots.words(count + self.filled)
        old: Words = slots + count
        kept: Size = 0
        place: Size
        for place in range(old_count):
            if slots[place]:
                old[kept] = slots[place]
                kept += 1
        self.slots.size = 0
        self.slots.pad(2 * count, 0)
        self.mask = count - 1
        self.shift = shift
        index: Size
        for index in range(kept):
            place = old[index] >> 32 >> shift
            while slots[place]:
                place = (place + 1) & self.mask
            slots[place] = old[index]
        self.slots.shrink()
        return 0

    def forget(self, expected: Size) -> Status:
        """Empty the slots, leaving room for `expected` keys. The rows stay."""
        self.filled = 0
        self.slots.size = 0
        return self._rehash(expected)

    def nbytes(self) -> Size:
        return Rows.nbytes(self) + 4 * self.slots.capacity
