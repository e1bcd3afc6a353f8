"""The one type that owns raw memory."""

from __future__ import annotations

from collections.abc import Iterable

import cython

if not cython.compiled:
    from yieldindex.native import (
        NO_KEYS,
        Key,
        Keys,
        Size,
        Status,
        Words,
        free_block,
        memcpy,
        memset,
        resize_block,
    )


class Vector:
    """A growable array of 32-bit items. Growing it moves `data`.

    The first few lie `inside` the object, which spares small tables many cache misses.
    """

    def __cinit__(self) -> None:
        self.inside: Words
        self.data: Keys = cython.cast(Keys, self.inside)
        self.capacity: Size = 8

    def __init__(self, items: Iterable[int] = ()) -> None:
        self.size: Size = 0
        for item in items:
            self.push(item)

    def __dealloc__(self) -> None:
        if self.data != cython.cast(Keys, self.inside):
            free_block(self.data, self.capacity * 4)

    def _reallocate(self, capacity: Size) -> Status:
        is_inside: cython.bint = self.data == cython.cast(Keys, self.inside)
        old: Keys = NO_KEYS if is_inside else self.data
        block: Keys = cython.cast(
            Keys, resize_block(old, 0 if is_inside else self.capacity * 4, capacity * 4)
        )
        if not block:
            raise MemoryError
        if is_inside:
            memcpy(block, self.data, self.capacity * 4)
        self.data = block
        self.capacity = capacity
        return 0

    def reserve(self, capacity: Size) -> Status:
        if capacity > self.capacity:
            self._reallocate(max(capacity, self.capacity + (self.capacity >> 1)))
        return 0

    def push(self, item: Key) -> Status:
        if self.size == self.capacity:
            self.reserve(self.size + 1)
        self.data[self.size] = item
        self.size += 1
        return 0

    def pad(self, size: Size, byte: cython.int) -> Status:
        """Grow to at least `size` items, filling the new ones with `byte`."""
        if size > self.size:
            self.reserve(size)
            memset(self.data + self.size, byte, (size - self.size) * 4)
            self.size = size
        return 0

    def words(self, count: Size) -> Words:
        """The same memory as room for `count` words."""
        self.reserve(2 * count)
        return cython.cast(Words, self.data)

    def shrink(self) -> Status:
        """Give back the memory beyond `size`, unless it is little."""
        if self.capacity > self.size + 4096:
            self._reallocate(self.size + 8)
        return 0

    def truncate(self, size: Size) -> Status:
        self.size = size
        return self.shrink()
