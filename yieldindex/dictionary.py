"""Values as words.

A word has two halves. The low half is the key, which equal values share: an even key is a small
integer shifted left, and an odd one numbers an object in the dictionary. The high half is the
variant: zero, or the number of the exact object when the key alone would lose its type, as with
`True`, `1.0` and `Decimal("1.00")`. Joins and hashes look at keys only.
"""

from __future__ import annotations

import math
from datetime import date
from typing import Any
from weakref import WeakSet

import cython

from yieldindex.vector import Vector

if not cython.compiled:
    from yieldindex.native import NOTHING, SMALL_LIMIT, Key, Keys, Long, SignedKey, Size, Word

# Objects that are always there. Number 0 is left unused, as variant 0 means "none".
_PERMANENT = (None, False, True, math.nan)
_FALSE = cython.declare(Word, 1)
_TRUE = cython.declare(Word, 2)
_NAN = cython.declare(Key, 3 * 2 + 1)

# Two equal values of one of these types cannot be told apart.
_INTERCHANGEABLE = frozenset({str, bytes, int, float, date})
_LEAST_ALLOWANCE = 256


class Holder:
    """Something that stores words, and so keeps their values alive."""

    def mark(self, marks: Keys) -> Size:
        """Set `marks[n]` for each object number held; return how many cells were read."""
        raise NotImplementedError


class Dictionary:
    """Turns values into words and back.

    Rows carry no reference counts. Instead `sweep` frees what no holder has, and `allowance`
    counts down to when a sweep has been paid for by the objects added since the last one.
    """

    def __init__(self) -> None:
        self.objects: list[Any] = list(_PERMANENT)
        self.keys: dict[object, int] = {}
        self.unused = Vector()
        self.holders: WeakSet[Holder] = WeakSet()
        self.allowance: Size = _LEAST_ALLOWANCE

    def __len__(self) -> int:
        return len(self.objects) - len(_PERMANENT) - self.unused.size

    def _allocate(self, value: object) -> Key:
        number: Key
        self.allowance -= 1
        if self.unused.size:
            self.unused.size -= 1
            number = self.unused.data[self.unused.size]
            self.objects[number] = value
            return number
        if len(self.objects) >= 2 * SMALL_LIMIT - 1:
            raise MemoryError("more distinct values than a word can number")
        self.objects.append(value)
        return len(self.objects) - 1

    def _number_key(self, value: object) -> Key:
        """The key of a value that is NaN or equals a small integer, else NOTHING."""
        if type(value) is str:
            return NOTHING
        # Equal numbers have equal hashes, and a small integer is its own, except for -1.
        guess: Long = hash(value)
        if -SMALL_LIMIT <= guess < SMALL_LIMIT and value is not None:
            if value == guess:
                return cython.cast(Key, guess * 2)
            if guess == -2 and value == -1:
                return cython.cast(Key, (guess + 1) * 2)
        return _NAN if value != value else NOTHING

    def encode(self, value: object) -> Word:
        """The word for a hashable value, which is added if it is new."""
        if type(value) is int and -SMALL_LIMIT <= value < SMALL_LIMIT:
            return cython.cast(Key, cython.cast(Long, value) * 2)
        if value is True:
            return _TRUE << 32 | 2
        if value is False:
            return _FALSE << 32
        key: Key
        known = self.keys.get(value)
        if known is not None:
            key = known
            first = self.objects[key >> 1]
            if first is value or (type(first) is type(value) and type(value) in _INTERCHANGEABLE):
                return key
        else:
            key = self._number_key(value)
            if key == NOTHING:
                key = self._allocate(value) << 1 | 1
                self.keys[value] = key
                return key
        return cython.cast(Word, self._allocate(value)) << 32 | key

    def encode_integer(self, number: Long) -> Word:
        if -SMALL_LIMIT <= number < SMALL_LIMIT:
            return cython.cast(Key, number * 2)
        return self.encode(number)

    def find(self, value: object) -> Word:
        """The key of a value without adding it: NOTHING if no row can hold it."""
        if type(value) is int and -SMALL_LIMIT <= value < SMALL_LIMIT:
            return cython.cast(Key, cython.cast(Long, value) * 2)
        known = self.keys.get(value)
        if known is None:
            return self._number_key(value)
        return known

    def hold(self, thing: object) -> Word:
        """A new word for any object, equal to no other word."""
        return self._allocate(thing) << 1 | 1

    def decode(self, word: Word) -> Any:
        if word >> 32:
            return self.objects[word >> 32]
        if word & 1:
            return self.objects[word >> 1]
        return cython.cast(SignedKey, word) >> 1

    def is_due(self) -> cython.bint:
        return self.allowance < 0

    def sweep(self) -> None:
        """Free every object that no holder has. No word may be held elsewhere at this moment."""
        count: Size = len(self.objects)
        seen = Vector()
        seen.pad(count, 0)
        marks: Keys = seen.data
        cells: Size = 0
        holder: Holder
        for holder in self.holders:
            cells += holder.mark(marks) + 128
        number: Size
        for number in range(self.unused.size):
            marks[self.unused.data[number]] = 1
        key: Key
        stale = []
        for value, key in self.keys.items():
            if not marks[key >> 1]:
                stale.append(value)
        for value in stale:
            self.keys.pop(value, None)
        # Finalizers run when `freed` goes, after the dictionary is whole again.
        freed = []
        self.unused.reserve(count)
        for number in range(count - 1, len(_PERMANENT) - 1, -1):
            if not marks[number]:
                freed.append(self.objects[number])
                self.objects[number] = None
                self.unused.push(number)
        self.allowance = max(_LEAST_ALLOWANCE, len(self) + count // 8 + cells // 32)
