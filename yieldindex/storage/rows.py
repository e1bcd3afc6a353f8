"""Packed rows of words, with and without a hash table on their leading columns.

`Rows` lays rows end to end in one array of 32-bit cells. `HashedRows` adds a search by key, and is
the base of `Table`, of a data index's groups and of several scratch sets. Neither class can remove
a single row.

A row takes only as much room as the values need. Say that rows have three columns and one spare
cell, and that the third column has been zero in every row. Then `width` is 3, `stored` is 2 and
`stride` is 3:

    cells:  key key spare | key key spare | ...

The first row with a nonzero third column widens every row. Likewise, the array of variants (see
`dictionary`) stays empty until some word has a variant.

Invariant: `bits` includes every bit of every stored word. So if `bits >> 32` is zero, no row has a
variant, and if `bits & 1` is zero, every key is a small integer.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import cython

from yieldindex.storage.dictionary import Dictionary, WordHolder
from yieldindex.storage.vector import Vector

if not cython.compiled:
    from yieldindex.native import (
        BATCH,
        DEAD,
        Batch,
        Key,
        Keys,
        Size,
        Status,
        Word,
        Words,
        check_signals,
        load_shared,
        memmove,
        memset,
        prefetch,
        swap_if,
    )

_STRETCH = cython.declare(Size, 1 << 20)  # The rows to hash between two checks for Ctrl-C.


class Rows(WordHolder):
    """Rows in the order of their arrival, numbered from zero.

    A row is `stride` cells: the keys of its first `stored` columns, and then spare cells for the
    owner's use, such as counters. The other columns, up to `width`, are zero in every row.
    """

    if not cython.compiled:  # rows.pxd has these, so that other modules can inline them
        read: Callable[[Size, Words], None]
        _word: Callable[[Size, Size], Word]

    def __init__(self, dictionary: Dictionary | None, width: Size, spare: Size = 0) -> None:
        """Without a dictionary the rows are bare keys, and keep no value alive."""
        self.width = width
        self.stored = width
        self.stride: Size = width + spare
        self.size: Size = 0
        self.cells = Vector()
        self.variants = Vector()
        self.bits: Word = 0  # The bitwise OR of every word that has been stored.
        if dictionary is not None:
            self.dictionary = dictionary
            dictionary.register(self)

    def reshape(self, stored: Size, spare: Size) -> Status:
        """Widen every row in place. The new cells are zero."""
        stride: Size = stored + spare
        old_spare: Size = self.stride - self.stored
        self.cells.reserve(self.size * stride)
        row: Size
        cell: Size
        for row in range(self.size - 1, -1, -1):
            old: Keys = self.cells.data + row * self.stride
            new: Keys = self.cells.data + row * stride
            memmove(new + stored, old + self.stored, 4 * old_spare)
            memmove(new, old, 4 * self.stored)
            for cell in range(self.stored, stored):
                new[cell] = 0
            for cell in range(stored + old_spare, stride):
                new[cell] = 0
        self.stored = stored
        self.stride = stride
        return 0

    def store_all(self) -> Status:
        """Give every column a cell, including the columns that have been zero so far."""
        if self.stored < self.width:
            self.reshape(self.width, self.stride - self.stored)
        return 0

    def reserve(self, rows: Size) -> Status:
        if rows >= DEAD:
            raise MemoryError
        return self.cells.reserve(rows * self.stride)

    def append(self, words: Words) -> Size:
        """Add a row whose spare cells are zero, and return its number."""
        row: Size = self.size
        column: Size
        for column in range(self.stored, self.width):
            if words[column]:
                self.store_all()
        if (row + 1) * self.stride > self.cells.capacity:
            self.reserve(row + 1)
        cells: Keys = self.cells.data + row * self.stride
        bits: Word = 0
        for column in range(self.stored):
            cells[column] = cython.cast(Key, words[column])
            bits |= words[column]
        for column in range(self.stored, self.stride):
            cells[column] = 0
        if (bits | self.bits) >> 32:
            self.variants.pad((row + 1) * self.width, 0)
            for column in range(self.width):
                self.variants.data[row * self.width + column] = words[column] >> 32
        self.bits |= bits
        self.size = row + 1
        return row

    def is_exactly(self, row: Size, words: Words) -> cython.bint:
        """True if the row has these very words in every column, variants included."""
        column: Size
        for column in range(self.width):
            if self._word(row, column) != words[column]:
                return False
        return True

    def set_variants(self, row: Size, words: Words) -> Status:
        """Give a row the variants of `words`, which must have the same keys."""
        bits: Word = 0
        column: Size
        for column in range(self.width):
            bits |= words[column]
        if (bits | self.bits) >> 32:
            self.variants.pad(self.size * self.width, 0)
            for column in range(self.width):
                self.variants.data[row * self.width + column] = words[column] >> 32
            self.bits |= bits
        return 0

    def word(self, row: Size, column: Size) -> Word:
        if not (0 <= row < self.size and 0 <= column < self.width):
            raise IndexError((row, column))
        return self._word(row, column)

    def value(self, row: Size, column: Size) -> Any:
        return self.dictionary.decode(self.word(row, column))

    def values(self, row: Size) -> tuple[Any, ...]:
        column: Size
        return tuple([self.value(row, column) for column in range(self.width)])

    def secure(self, arrivals: Size, bits: Word) -> Status:
        """Allocate ahead, so that appending `arrivals` rows cannot fail.

        `bits` must include every bit of the words in those rows.
        """
        self.store_all()
        self.reserve(self.size + arrivals)
        if (bits | self.bits) >> 32:
            self.variants.reserve((self.size + arrivals) * self.width)
        return 0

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
                for column in range(self.stored):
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
    """Rows that can be found by their first `key_width` columns, through linear probing.

    A slot is 32 bits, and zero if it is empty. Its low `row_bits` have a row's number plus one. The
    bits above are a *tag*, as much of the key's hash code as fits, so that a search seldom reads a
    row with another key.

    Several rows may have the same key, and the key's slot then points to the latest. Slots are
    never emptied one by one, so probing needs no tombstones.
    """

    if not cython.compiled:  # rows.pxd has these, so that other modules can inline them
        hash: Callable[[Words], Key]
        hash_cells: Callable[[Keys], Key]
        has_cells: Callable[[Size, Keys], cython.bint]
        tag: Callable[[Key], Key]
        row_in: Callable[[Key], Size]
        candidate: Callable[[Key, Size], Size]
        slot: Callable[[Words, Key], Keys]
        likely_row: Callable[[Key], Size]
        locate: Callable[[Words], Size]
        is_crowded: Callable[[Size, Size], cython.bint]
        make_room: Callable[[Size], Status]

    def __init__(
        self, dictionary: Dictionary | None, width: Size, key_width: Size, spare: Size
    ) -> None:
        Rows.__init__(self, dictionary, width, spare)
        self.key_width = key_width
        self.slots = Vector()
        self.filled: Size  # The number of slots in use.
        self.mask: Size  # The number of slots, minus one.
        self.shift: cython.int  # The search for a hash code starts at slot `code >> shift`.
        self.row_bits: cython.int
        self.row_mask: Key
        self.is_unhashed: cython.bint  # True if the slots must be rebuilt before the next search.
        self.forget(0)

    def prefetch(self, key: Words, is_soon: cython.bint) -> None:
        """Prefetch a key's slot or, if `is_soon`, the row that the slot points to.

        A scan calls this twice for each key: first well ahead, and again with `is_soon` once the
        slot has had time to arrive.
        """
        if is_soon and not self.is_unhashed:
            self.likely_row(self.hash(key))
        else:
            prefetch(self.slots.data + (self.hash(key) >> self.shift))

    def claim(self, slot: Keys, words: Words, code: Key) -> Size:
        """Append a row, point `slot` to it, and return the row's number.

        Call `make_room` before finding the slot, because making room may move the slots.
        """
        row: Size = self.append(words)
        self.filled += slot[0] == 0
        slot[0] = self.tag(code) | (row + 1)
        return row

    def number(self, key: Words) -> Size:
        """The row with this key, which is appended if there is none."""
        self.make_room(1)
        code: Key = self.hash(key)
        slot: Keys = self.slot(key, code)
        return self.row_in(slot[0]) if slot[0] else self.claim(slot, key, code)

    def supersedes(self, row: Size, other: Size) -> cython.bint:
        """True if the slot should point to `row` rather than to `other`, which has the same key."""
        return row > other

    def point(self, start: Size, stop: Size, is_shared: cython.bint) -> Size:
        """Enter the rows from `start` to `stop` in the slots, which must have room for them.

        Returns how many empty slots were used. `is_shared` says that other threads are entering
        rows too, so slots must be written atomically.
        """
        # A ring buffer of the hash codes whose slots are being prefetched.
        codes = cython.declare(Batch)
        filled: Size = 0
        row: Size
        for row in range(start - 31, stop):
            if row + 31 < stop:
                code: Key = self.hash_cells(self.cells.data + (row + 31) * self.stride)
                codes[(row + 31) & 31] = code
                prefetch(self.slots.data + (code >> self.shift))
            if row >= start:
                filled += self._point(row, codes[row & 31], is_shared)
        return filled

    def _point(self, row: Size, code: Key, is_shared: cython.bint) -> cython.bint:
        """Enter one row in the slots. Return True if that used an empty slot."""
        entry: Key = self.tag(code) | (row + 1)
        place: Size = code >> self.shift
        while True:
            slot: Keys = self.slots.data + place
            seen: Key = load_shared(slot)
            if seen:
                other: Size = self.row_in(seen)
                if seen ^ entry > self.row_mask or not self.has_cells(
                    other, self.cells.data + row * self.stride
                ):
                    place = (place + 1) & self.mask
                    continue
                if not self.supersedes(row, other):
                    return False
            if not is_shared:
                slot[0] = entry
            elif not swap_if(slot, seen, entry):
                continue
            return seen == 0

    def grow(self, more: Size) -> Status:
        return self.rehash((self.size if self.is_unhashed else self.filled) + more)

    def rehash(self, expected: Size) -> Status:
        """Rebuild the slots, with room for `expected` keys.

        If Ctrl-C interrupts the work, `is_unhashed` stays set and the next search starts it again.
        """
        self.lay_out(expected)
        done: Size = 0
        while done < self.slots.size + self.size:
            if done < self.slots.size:
                stop: Size = min(self.slots.size, done + 16 * _STRETCH)
                memset(self.slots.data + done, 0, 4 * (stop - done))
            else:
                stop = min(self.slots.size + self.size, done + _STRETCH)
                self.filled += self.point(done - self.slots.size, stop - self.slots.size, False)
            done = stop
            if self.size > _STRETCH:
                self.is_unhashed = True
                check_signals()
                self.is_unhashed = False
        return 0

    def forget(self, expected: Size) -> Status:
        """Empty the slots, leaving room for `expected` keys. The rows stay."""
        self.lay_out(expected)
        memset(self.slots.data, 0, 4 * self.slots.size)
        return 0

    def slots_for(self, keys: Size) -> Size:
        return cython.cast(Size, 1) << _slot_bits(keys)

    def lay_out(self, expected: Size) -> Status:
        """Size the slots for `expected` keys, as `forget` does, but let the caller zero them."""
        self.slots.reserve(self.slots_for(expected))
        self._use_slots(_slot_bits(expected), expected)
        return self.slots.shrink()

    def _use_slots(self, bits: Size, expected: Size) -> None:
        """Switch to 2**bits slots, and choose how a slot is split between row number and tag."""
        self.slots.size = cython.cast(Size, 1) << bits
        self.is_unhashed = False
        self.filled = 0
        self.mask = self.slots.size - 1
        self.shift = 32 - bits
        bits = max(bits, 16)
        while bits < 32 and (self.size + expected) >> bits - 1:
            bits += 1
        self.row_bits = bits
        self.row_mask = (cython.cast(Word, 1) << bits) - 1

    def hash_later(self) -> Status:
        """Note that rows were stored without slots, and put off hashing until the first search.

        The memory is reserved here, because a search has no way to report a failure.
        """
        self.slots.reserve(self.slots_for(self.size + BATCH))
        self.is_unhashed = True
        return 0

    def hash_now(self) -> None:
        """Hash every row into the slots that are already allocated. This cannot fail."""
        bits: Size = _slot_bits(self.size + BATCH)
        while cython.cast(Size, 1) << bits > self.slots.capacity:
            bits -= 1
        self._use_slots(bits, self.size + BATCH)
        memset(self.slots.data, 0, 4 * self.slots.size)
        self.filled = self.point(0, self.size, False)

    def nbytes(self) -> Size:
        return Rows.nbytes(self) + 4 * self.slots.capacity


def _slot_bits(keys: Size) -> Size:
    """The log2 of the number of slots that `keys` keys fill to three quarters at most."""
    bits: Size = 3
    while keys * 4 > cython.cast(Size, 3) << bits:
        bits += 1
    return bits
