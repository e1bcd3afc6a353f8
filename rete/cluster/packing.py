"""The loops over a batch's values. They limit how fast the driver can feed its shards.

This module is compiled. Columns of small integers are the common case, and have a path that makes
no Python objects. Their key, as in `yieldindex`, is the integer shifted left by one bit.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Sequence
from typing import Any

import cython

from yieldindex.storage.vector import Vector

if not cython.compiled:
    from yieldindex.native import (
        GOLDEN,
        NOTHING,
        Bytes,
        Key,
        Long,
        Longs,
        SignedKey,
        Size,
        Word,
        integer_key,
    )

_MULTIPLIER = cython.declare(Word, 0xD6E8FEB86659FD93)


class Integers:
    """A column of small integers, stored as their keys. It unpickles as a view of int64."""

    def __init__(self) -> None:
        self.keys = Vector()

    def __len__(self) -> int:
        return self.keys.size

    def __contains__(self, value: object) -> bool:
        return value in list(self)

    def __iter__(self) -> Iterator[int]:
        place: Size
        return iter(
            [cython.cast(SignedKey, self.keys.data[place]) >> 1 for place in range(len(self))]
        )

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle each key in as few bytes as will do, since Ray is quicker with small messages."""
        bits: Key = 0
        place: Size
        for place in range(self.keys.size):
            bits |= self.keys.data[place]
        width: Size = 4 if bits >> 24 else 3 if bits >> 16 else 2
        buffer = Vector()
        packed: Bytes = cython.cast(Bytes, buffer.words(self.keys.size // 2 + 1))
        byte: Size
        for place in range(self.keys.size):
            for byte in range(width):
                packed[place * width + byte] = self.keys.data[place] >> 8 * byte & 0xFF
        return unpack_integers, (packed[: width * self.keys.size], width)


def unpack_integers(data: bytes, width: Size) -> memoryview:
    """The integers of a pickled `Integers`, whose keys have `width` bytes each."""
    packed: Bytes = cython.cast(Bytes, data)
    count: Size = len(data) // width
    buffer = Vector()
    numbers: Longs = cython.cast(Longs, buffer.words(count))
    place: Size
    byte: Size
    for place in range(count):
        key: Key = 0
        for byte in range(width):
            key |= cython.cast(Key, packed[place * width + byte] & 0xFF) << 8 * byte
        numbers[place] = cython.cast(SignedKey, key) >> 1
    return memoryview(cython.cast(Bytes, numbers)[: 8 * count]).cast("q")


def classes_of(facts: Sequence[object]) -> list[type]:
    """The classes of some facts, in the order in which they first occur."""
    classes = {}
    last = None
    for fact in facts:
        if type(fact) is not last:
            last = type(fact)
            classes[last] = True
    return list(classes)


def column_of(items: Collection[Any], field: Any = None) -> Collection[Any]:
    """The items, or one field of each: as `Integers` if they all fit, and else as a list."""
    column = Integers()
    for item in items:
        key: Key = integer_key(item if field is None else getattr(item, field))
        if key == NOTHING:
            return list(items) if field is None else [getattr(each, field) for each in items]
        column.keys.push(key)
    return column


def columns_of(facts: Sequence[object], fields: Sequence[str]) -> list[Collection[Any]]:
    """A column for each field. If all values are small integers, each fact is visited once."""
    names, columns = tuple(fields), [Integers() for _ in fields]
    place: Size
    for fact in facts:
        for place in range(len(names)):
            key: Key = integer_key(getattr(fact, names[place]))
            if key == NOTHING:
                return [column_of(facts, name) for name in names]
            cython.cast(Integers, columns[place]).keys.push(key)
    return list(columns)


def are_simple(values: Collection[Any]) -> bool:
    """True if every value has a built-in type that is hashable and survives pickling."""
    for value in () if isinstance(values, Integers) else values:
        kind = type(value)
        if not (kind is int or kind is str or kind is float or kind is bool or kind is bytes):
            if value is not None:
                return False
    return True


def mixed(code: Word) -> Word:
    """Scramble a hash code, so that regular addresses such as 0, 8, 16 spread evenly."""
    code *= GOLDEN
    return (code ^ code >> 32) * _MULTIPLIER


def shard_of_code(code: Word, shards: Word) -> Size:
    return (mixed(code) >> 32) * shards >> 32


def shards_of(values: Collection[Any], shards: Size, shard_of: Callable[..., int]) -> list[int]:
    """The shard of each value. `shard_of` is called once for each distinct value, if at all."""
    homes = []
    if isinstance(values, Integers):
        keys: Vector = cython.cast(Integers, values).keys
        place: Size
        for place in range(keys.size):
            number: Long = cython.cast(SignedKey, keys.data[place]) >> 1
            # This must agree with `hash`, which is the integer itself, except that -1 gives -2.
            homes.append(shard_of_code(-2 if number == -1 else number, shards))
        return homes
    known = {value: shard_of(value, shards) for value in set(values)}
    return [known[value] for value in values]


def scatter(values: Collection[Any], homes: list[int], shards: Size) -> list[Any]:
    """Divide the values among the shards that `homes` gives for them, keeping their order."""
    if len(homes) != len(values):
        raise ValueError("each value needs a home")
    place: Size = 0
    parts: list[Any]
    if isinstance(values, Integers):
        keys: Vector = cython.cast(Integers, values).keys
        parts = [Integers() for _ in range(shards)]
        for place in range(keys.size):
            cython.cast(Integers, parts[homes[place]]).keys.push(keys.data[place])
        return parts
    parts = [[] for _ in range(shards)]
    for value in values:
        cython.cast(list, parts[homes[place]]).append(value)
        place += 1
    return parts
