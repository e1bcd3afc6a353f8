"""Encodes Python values as 64-bit words, so that tables and joins need not touch objects.

A word has two halves. The low half is the *key*, which equal values share. An even key is a small
integer shifted left, and an odd key has the number of an object in the dictionary. The high half is
the *variant*. It is zero, or the number of the exact object when the key alone would decode to an
equal but different value. Joins and hashes look only at keys, so `1` joins `1.0`, and yet each
comes back with its own type. Here n is the number of the object:

    value    variant   key
    1        0         2
    1.0      n         2
    "tea"    0         2n + 1

Invariant: a word that refers to an object stays valid across a `sweep` only if a registered
`WordHolder`, such as a table, stores it.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from datetime import date
from typing import Any
from weakref import ref

import cython

from yieldindex.storage.budget import Charge
from yieldindex.storage.unboxing import Unboxer
from yieldindex.storage.vector import Vector

if not cython.compiled:
    from yieldindex.native import (
        GOLDEN,
        NOTHING,
        SMALL_LIMIT,
        Key,
        Keys,
        Long,
        SignedKey,
        Size,
        Status,
        Word,
        Words,
        integer_key,
        prefetch,
        prefetch_item,
        prefetch_object,
    )
    from yieldindex.scalars import Scalar

# Objects that are never freed. Number 0 is a placeholder, because variant 0 means "no variant".
_PERMANENT = (None, False, True, math.nan)
_FALSE = cython.declare(Word, 1)  # The variants of False and True are their places in _PERMANENT.
_TRUE = cython.declare(Word, 2)
_NAN = cython.declare(Key, 3 * 2 + 1)  # The key that all NaNs share.

# Two equal values of one of these types cannot be told apart, so neither needs a variant.
_INTERCHANGEABLE = frozenset({str, bytes, int, float, date})
_LEAST_ALLOWANCE = 256
_CREDIT = cython.declare(Long, 1 << 12)  # Bytes charged in advance, so that charges are rare.
_CACHED = cython.declare(Size, 1 << 12)  # With fewer values than this, prefetching does not pay.


class WordHolder:
    """Something that stores words, and so keeps their values alive."""

    def mark(self, marks: Keys) -> Size:
        """Set `marks[n]` for each object number n that is held. Return how many cells were read."""
        raise NotImplementedError


class Dictionary:
    """Turns values into words and back.

    Rows carry no reference counts. Instead, `sweep` frees by mark and sweep the objects that no
    holder stores. New objects and lost rows count `allowance` down, and a sweep is due when it is
    negative. Each sweep sets the allowance in proportion to its own cost, which amortizes that
    cost.

    Values are found through a hash table with open addressing. A slot is 64 bits, with a value's
    hash code above its key. Unlike the slots of a `dict`, these can be prefetched.
    """

    if not cython.compiled:  # dictionary.pxd has these, so that other modules can inline them.
        scalar: Callable[[Word], Scalar]
        prefetch_scalar: Callable[[Word], None]

    def __init__(self) -> None:
        self.objects: list[Any] = list(_PERMANENT)
        self.unboxer = Unboxer()
        self.slots = Vector()
        self.filled: Size = 0
        self.mask: Size
        self.batch: Keys
        self._lay_out(Vector())
        self.unused = Vector()  # Object numbers that have been freed, and can be given out again.
        self.holders: set[ref[WordHolder]] = set()
        self.weight: Long = 0  # The estimated size of the objects, in bytes.
        self.charge = Charge()
        self.allowance: Size = _LEAST_ALLOWANCE

    def __len__(self) -> int:
        return len(self.objects) - len(_PERMANENT) - self.unused.size

    def register(self, holder: WordHolder) -> Status:
        """Have every sweep keep the objects that `holder` stores, for as long as `holder` lives."""
        self.holders.add(ref(holder, self.holders.discard))
        return 0

    def pay_for(self, size: Long) -> Status:
        """Make sure that the budget has been charged for the objects, and `size` bytes more."""
        if self.weight + size > self.charge.size or self.weight + 4 * _CREDIT < self.charge.size:
            self.charge.set(self.weight + size + _CREDIT)
        return 0

    def values(self) -> list[Any]:
        """The stored objects by number, with None for each number that is free.

        Until a sweep has freed something, this is the order in which the objects were added.
        """
        return self.objects[len(_PERMANENT) :]

    def _code(self, value: object) -> Key:
        return cython.cast(Word, cython.cast(Long, hash(value))) * GOLDEN >> 32

    def _slot(self, value: object, code: Key) -> Words:
        """The slot of an equal value, or the empty one where it belongs."""
        slots: Words = cython.cast(Words, self.slots.data)
        place: Size = code & self.mask
        while slots[place]:
            if slots[place] >> 32 == code:
                known = self.objects[cython.cast(Key, slots[place]) >> 1]
                if known is value or known == value:
                    break
            place = (place + 1) & self.mask
        return slots + place

    def _lay_out(self, marks: Vector) -> Status:
        """Rebuild the slots, at most half full. If `marks` is not empty, drop unmarked values."""
        old: Words = cython.cast(Words, self.slots.data)
        kept: Size = 0
        index: Size
        for index in range(self.slots.size // 2):
            if old[index] and (not marks.size or marks.data[cython.cast(Key, old[index]) >> 1]):
                kept += 1
        count: Size = 16
        while count < 2 * kept:
            count *= 2
        fresh = Vector()
        fresh.pad(2 * count, 0)
        slots: Words = cython.cast(Words, fresh.data)
        for index in range(self.slots.size // 2):
            if old[index] and (not marks.size or marks.data[cython.cast(Key, old[index]) >> 1]):
                place: Size = old[index] >> 32 & (count - 1)
                while slots[place]:
                    place = (place + 1) & (count - 1)
                slots[place] = old[index]
        self.slots, self.mask, self.filled = fresh, count - 1, kept
        return 0

    def prefetch(self, values: Any, start: Size, stop: Size) -> Status:
        """Overlap the cache misses of encoding up to BATCH strings or floats of a list."""
        if self.filled < _CACHED:
            return 0
        slots: Words = cython.cast(Words, self.slots.data)
        # First the strings' hash codes, and then the numbers of the objects that probably equal
        # them.
        batch: Keys = self.batch
        index: Size
        for index in range(stop - start):
            value = values[start + index]
            if type(value) is not str and type(value) is not float:
                return 0
            batch[index] = self._code(value)
            prefetch(slots + (batch[index] & self.mask))
        for index in range(stop - start):
            place: Size = batch[index] & self.mask
            while slots[place] and slots[place] >> 32 != batch[index]:
                place = (place + 1) & self.mask
            batch[index] = cython.cast(Key, slots[place]) >> 1
            prefetch_item(self.objects, batch[index])
        for index in range(stop - start):
            prefetch_object(self.objects, batch[index])
        return 0

    def _allocate(self, value: object) -> Key:
        """Store an object under a free number, and return the number. No slot is made for it."""
        number: Key
        weight: Long = _weight(value, 2)
        self.pay_for(weight)
        number = self.unused.data[self.unused.size - 1] if self.unused.size else len(self.objects)
        self.unboxer.note(number, value)
        self.weight += weight
        self.allowance -= 1 + weight // 256
        if self.unused.size:
            self.unused.size -= 1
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
        # Equal numbers have equal hashes, and a small integer is its own hash, except that the hash
        # of -1 is -2. So the hash tells which integer the value could equal.
        guess: Long = hash(value)
        if -SMALL_LIMIT <= guess < SMALL_LIMIT and value is not None:
            if value == guess:
                return cython.cast(Key, guess * 2)
            if guess == -2 and value == -1:
                return cython.cast(Key, (guess + 1) * 2)
        return _NAN if value != value else NOTHING

    def encode(self, value: object) -> Word:
        """The word for a hashable value, which is added if it is new."""
        key: Key = integer_key(value)
        if key != NOTHING:
            return key
        if value is True:
            return _TRUE << 32 | 2
        if value is False:
            return _FALSE << 32
        if 4 * self.filled > 3 * self.mask:
            self._lay_out(Vector())
        code: Key = self._code(value)
        slot: Words = self._slot(value, code)
        key = cython.cast(Key, slot[0])
        if key:
            first = self.objects[key >> 1]
            if first is value or (type(first) is type(value) and type(value) in _INTERCHANGEABLE):
                return key
        else:
            key = self._number_key(value)
            if key == NOTHING:
                key = self._allocate(value) << 1 | 1
                slot[0] = cython.cast(Word, code) << 32 | key
                self.filled += 1
                return key
        # The key belongs to an equal value that may differ from this one, so add a variant.
        return cython.cast(Word, self._allocate(value)) << 32 | key

    def encode_integer(self, number: Long) -> Word:
        if -SMALL_LIMIT <= number < SMALL_LIMIT:
            return cython.cast(Key, number * 2)
        return self.encode(number)

    def find(self, value: object) -> Word:
        """The key of a value without adding it: NOTHING if no row can hold it."""
        key: Key = integer_key(value)
        if key != NOTHING:
            return key
        key = cython.cast(Key, self._slot(value, self._code(value))[0])
        return key if key else self._number_key(value)

    def hold(self, thing: object) -> Word:
        """Store any object, even an unhashable one, under a new word that equals no other word."""
        return self._allocate(thing) << 1 | 1

    def decode(self, word: Word) -> Any:
        if word >> 32:
            return self.objects[word >> 32]
        if word & 1:
            return self.objects[word >> 1]
        return cython.cast(SignedKey, word) >> 1

    def note_losses(self, rows: Size) -> None:
        """Bring the next sweep nearer, because removed rows may have left unused objects behind.

        If the budget is almost spent, the sweep is due at once.
        """
        self.allowance -= rows
        if rows and self.charge.account:
            if self.charge.account.used > self.charge.account.limit // 32 * 31:
                self.allowance = -1

    def is_due(self) -> cython.bint:
        return self.allowance < 0

    def sweep(self) -> None:
        """Free every object that no holder stores. No word may be held elsewhere at this moment."""
        count: Size = len(self.objects)
        seen = Vector()
        seen.pad(count, 0)
        marks: Keys = seen.data
        cells: Size = 0
        holder: WordHolder | None
        for holder in [reference() for reference in list(self.holders)]:
            if holder is not None:
                cells += holder.mark(marks) + 128
        number: Size
        for number in range(self.unused.size):
            marks[self.unused.data[number]] = 1
        self.unused.reserve(count)
        self._lay_out(seen)
        # `freed` delays the objects' finalizers until the dictionary is valid again.
        freed = []
        for number in range(count - 1, len(_PERMANENT) - 1, -1):
            if not marks[number]:
                freed.append(self.objects[number])
                self.weight -= _weight(self.objects[number], 2)
                self.objects[number] = None
                self.unused.push(number)
        self.pay_for(0)
        self.allowance = len(self) + count // 8 + cells // 32
        if self.charge.account:  # Sweep sooner near the limit, so garbage cannot fill the budget.
            room: Long = self.charge.account.limit - self.charge.account.used
            self.allowance = min(self.allowance, max(self.allowance // 32, room // 512))
        self.allowance = max(_LEAST_ALLOWANCE, self.allowance)


def _weight(value: Any, depth: Size) -> Long:
    """Estimate an object's size in bytes, without calling any method of a user's class."""
    kind = type(value)
    if kind is str or kind is bytes:
        return 72 + len(value)
    if kind is float:
        return 40
    if kind is int:
        return 48 + cython.cast(Long, value.bit_length()) // 7
    if kind is tuple and len(value) == 2 and issubclass(type(value[1]), BaseException):
        return 1024  # A fault, whose exception keeps a traceback alive.
    if kind is not tuple and kind is not frozenset:
        return 192
    total: Long = 64
    for item in value if depth else ():  # Deeper items are mostly shared with other values.
        total += 8 + _weight(item, depth - 1)
    return total
