"""The one type that owns raw memory."""

from __future__ import annotations

from collections.abc import Callable, Iterable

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

    if not cython.compiled:  # vector.pxd has these, so that other modules can inline them
        reserve: Callable[[Size], Status]
        push: Callable[[Key], Status]
        words: Callable[[Size], Words]
        shrink: Callable[[], Status]
        truncate: Callable[[Size], Status]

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

    def pad(self, size: Size, byte: cython.int) -> Status:
        """Grow to at least `size` items, filling the new ones with `byte`."""
        if size > self.size:
            self.reserve(size)
            memset(self.data + self.size, byte, (size - self.size) * 4)
            self.size = size
        return 0
