"""`Vector`, which owns the raw memory of tables and indexes, and charges it to a budget."""

from __future__ import annotations

from collections.abc import Callable, Iterable

import cython

if not cython.compiled:
    from yieldindex.native import (
        NO_KEYS,
        Account,
        Key,
        Keys,
        Size,
        Status,
        Words,
        free_block,
        memcpy,
        memset,
        refund,
        resize_block,
    )
    from yieldindex.storage.budget import pay


class Vector:
    """A growable array of 32-bit items. Growing or shrinking it invalidates pointers into `data`.

    A vector keeps up to eight items `inside` the object itself, which spares small tables many
    cache misses.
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
        self.account: Account

    def __init__(self, items: Iterable[int] = ()) -> None:
        self.size: Size = 0
        for item in items:
            self.push(item)

    def __dealloc__(self) -> None:
        if self.data != cython.cast(Keys, self.inside):
            free_block(self.data, self.capacity * 4)
            refund(self.account, self.capacity * 4)

    def _grow(self, capacity: Size) -> Status:
        """Enlarge the block to `capacity` items. If this fails, the vector is unchanged."""
        had: Size = 0 if self.data == cython.cast(Keys, self.inside) else self.capacity * 4
        account: Account = self.account
        if account or not had:  # A block that was allocated outside any budget is never charged.
            account = pay(account, capacity * 4 - had)
        block: Keys = cython.cast(
            Keys, resize_block(self.data if had else NO_KEYS, had, capacity * 4)
        )
        if not block:
            refund(account, capacity * 4 - had)
            raise MemoryError
        if not had:
            memcpy(block, self.data, self.capacity * 4)
        self.data, self.capacity, self.account = block, capacity, account
        return 0

    def _cut(self, capacity: Size) -> None:
        """Shrink the block to `capacity` items, or leave it as it is if the allocator refuses."""
        block: Keys = cython.cast(Keys, resize_block(self.data, self.capacity * 4, capacity * 4))
        if block:
            refund(self.account, (self.capacity - capacity) * 4)
            self.data, self.capacity = block, capacity

    def pad(self, size: Size, byte: cython.int) -> Status:
        """Grow to at least `size` items, filling the new ones with `byte`."""
        if size > self.size:
            self.reserve(size)
            memset(self.data + self.size, byte, (size - self.size) * 4)
            self.size = size
        return 0
