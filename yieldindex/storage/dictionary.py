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

A value that comes as a scalar gets a number but no object: `objects` has None for it, and `decode`
makes the object when it is first wanted.

Invariant: a word that refers to an object stays valid across a `sweep` only if a registered
`WordHolder`, such as a table, stores it.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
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
    from yieldindex.scalars import (
        FLOAT,
        INTEGER,
        NONE,
        OTHER,
        TEXT,
        Scalar,
        Scalars,
        as_float,
        characters,
        hash_of,
        is_nan,
        is_same,
        make_scalar,
        needs_no_object,
        no_scalar,
        of_float,
    )

# Objects that are never freed. Number 0 is a placeholder, because variant 0 means "no variant".
_PERMANENT = (None, False, True, math.nan)
_FALSE = cython.declare(Word, 1)  # The variants of False and True are their places in _PERMANENT.
_TRUE = cython.declare(Word, 2)
_NAN = cython.declare(Key, 3 * 2 + 1)  # The key that all NaNs share.

# Two equal values of one of these types cannot be told apart, so neither needs a variant.
_INTERCHANGEABLE = frozenset({str, bytes, int, float, date})
_LEAST_ALLOWANCE = 256
_WHOLE_FLOATS = cython.declare(Size, 1024)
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
        # The variants that floats such as 2.0 had lately, by key, so that equal ones share them.
        self.whole_floats = Vector()
        self.sweeps: Long = 0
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

    def values(self) -> Iterator[Any]:
        """The stored values by number, with None for each number that is free.

        Until a sweep has freed something, this is the order in which the values were added.
        """
        number: Size
        for number in range(len(_PERMANENT), len(self.objects)):
            value = self.objects[number]
            yield self.unboxer.box(self.scalar(2 * number + 1)) if value is None else value

    def _code(self, value: object) -> Key:
        return cython.cast(Word, cython.cast(Long, hash(value))) * GOLDEN >> 32

    def _slot(self, value: object, code: Key) -> Words:
        """The slot of an equal value, or the empty one where it belongs."""
        slots: Words = cython.cast(Words, self.slots.data)
        place: Size = code & self.mask
        while slots[place]:
            if slots[place] >> 32 == code:
                known = self.decode(cython.cast(Key, slots[place]))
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
        weight: Long = _weight(value, 2)
        self.pay_for(weight)
        self.unboxer.note(self._next_number(), value)
        self.weight += weight
        self.allowance -= 1 + weight // 256
        return self._take_number(value)

    def _allocate_scalar(self, value: Scalar) -> Key:
        self.unboxer.keep(self._next_number(), value)
        self.allowance -= 1 + value.unit // 256
        return self._take_number(None)

    def _next_number(self) -> Size:
        return self.unused.data[self.unused.size - 1] if self.unused.size else len(self.objects)

    def _take_number(self, value: object) -> Key:
        number: Size = self._next_number()
        if self.unused.size:
            self.unused.size -= 1
            self.objects[number] = value
        elif number >= 2 * SMALL_LIMIT - 1:
            raise MemoryError("more distinct values than a word can number")
        else:
            self.objects.append(value)
        return number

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
        if type(value) is float and needs_no_object(of_float(value)):
            return self.encode_scalar(of_float(value))
        return self._encode_object(value)

    def _encode_object(self, value: object) -> Word:
        if 4 * self.filled > 3 * self.mask:
            self._lay_out(Vector())
        code: Key = self._code(value)
        slot: Words = self._slot(value, code)
        key: Key = cython.cast(Key, slot[0])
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
        return self.encode_scalar(make_scalar(INTEGER, number, 0))

    def encode_scalar(self, value: Scalar) -> Word:
        """The word for an INTEGER, a FLOAT or a TEXT, without making an object if it is new."""
        if value.kind == INTEGER and -SMALL_LIMIT <= value.bits < SMALL_LIMIT:
            return cython.cast(Key, value.bits * 2)
        return self.enter(value, self.code_of(value))

    def code_of(self, value: Scalar) -> Key:
        return cython.cast(Word, hash_of(value)) * GOLDEN >> 32

    def enter(self, value: Scalar, code: Key) -> Word:
        """Like `encode_scalar`, for a value that is no small integer and has this hash code."""
        if not needs_no_object(value):
            return self._encode_object(self.unboxer.box(value))
        if is_nan(value):
            return _NAN
        if value.kind == FLOAT and -SMALL_LIMIT <= as_float(value) < SMALL_LIMIT:
            if as_float(value) == cython.cast(Long, as_float(value)):
                return self._whole_float(value)
        if 4 * self.filled > 3 * self.mask:
            self._lay_out(Vector())
        slots: Words = cython.cast(Words, self.slots.data)
        place: Size = code & self.mask
        while slots[place]:
            if slots[place] >> 32 == code:
                known: Scalar = self.scalar(cython.cast(Key, slots[place]))
                if is_same(known, value):
                    return cython.cast(Key, slots[place])
                if known.kind != value.kind:  # It may be equal all the same, as Decimal("2.5") is.
                    return self._encode_object(self.unboxer.box(value))
            place = (place + 1) & self.mask
        key: Key = self._allocate_scalar(value) << 1 | 1
        slots[place] = cython.cast(Word, code) << 32 | key
        self.filled += 1
        return key

    def _whole_float(self, value: Scalar) -> Word:
        key: Key = cython.cast(Key, cython.cast(Long, as_float(value)) * 2)
        self.whole_floats.pad(_WHOLE_FLOATS, 0)
        recent: Keys = self.whole_floats.data + key // 2 % _WHOLE_FLOATS
        if not recent[0] or not is_same(self.scalar(cython.cast(Word, recent[0]) << 32), value):
            recent[0] = self._allocate_scalar(value)
        return cython.cast(Word, recent[0]) << 32 | key

    def look_up(self, values: Scalars, count: Size, codes: Keys, keys: Keys) -> None:
        """Find up to BATCH scalars that need no object, and overlap their cache misses.

        Each gets its hash code, and its key or NOTHING. Several threads may do this at once.
        """
        slots: Words = cython.cast(Words, self.slots.data)
        index: Size
        for index in range(count):
            codes[index] = self.code_of(values[index]) if needs_no_object(values[index]) else 0
            prefetch(slots + (codes[index] & self.mask))
        for index in range(count):
            place: Size = codes[index] & self.mask
            while slots[place] and slots[place] >> 32 != codes[index]:
                place = (place + 1) & self.mask
            keys[index] = cython.cast(Key, slots[place])
            self.prefetch_scalar(keys[index])
        for index in range(count):
            if values[index].kind == TEXT and keys[index]:
                prefetch(characters(self.scalar(keys[index])))
        for index in range(count):
            is_found: cython.bint = keys[index] != 0 and needs_no_object(values[index])
            if not is_found or not is_same(self.scalar(keys[index]), values[index]):
                keys[index] = NOTHING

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
        if not word >> 32 and not word & 1:
            return cython.cast(SignedKey, word) >> 1
        number: Size = word >> 32 if word >> 32 else word >> 1
        value = self.objects[number]
        if value is None:
            value = self.objects[number] = self.unboxer.box(self.scalar(word))
            self.weight += 0 if value is None else _weight(value, 0)
        return value

    def note_losses(self, rows: Size) -> None:
        """Bring the next sweep nearer, because removed rows may have left unused objects behind.

        If the budget is almost spent, the sweep is due at once.
        """
        self.allowance -= rows
        if rows and self.charge.account:
            if self.charge.account.used > self.charge.account.limit // 32 * 31:
                self.allowance = -1

    def stop_sweeping(self) -> None:
        self.allowance = 1 << 60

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
        if count > _CACHED and self._is_mostly_marked(marks):
            self.allowance = len(self) + count // 8 + cells // 32
            return
        self.unused.reserve(count)
        self._lay_out(seen)
        self.sweeps += 1
        # `freed` delays the objects' finalizers until the dictionary is valid again.
        freed = []
        for number in range(count - 1, len(_PERMANENT) - 1, -1):
            value = self.objects[number]
            kind: cython.int = OTHER
            if 4 * number < self.unboxer.cells.size:
                kind = self.unboxer.stored()[number].kind
                # A string that has got its object needs its place on a page no more.
                if not marks[number] or (kind == TEXT and value is not None):
                    self.unboxer.stored()[number] = no_scalar()
            if not marks[number]:
                if value is not None or kind == NONE:
                    self.weight -= _weight(value, 2)
                self.objects[number] = None
                self.unused.push(number)
                freed.append(value)
        self.unboxer.pack_texts()
        self.pay_for(0)
        self.allowance = len(self) + count // 8 + cells // 32
        if self.charge.account:  # Sweep sooner near the limit, so garbage cannot fill the budget.
            room: Long = self.charge.account.limit - self.charge.account.used
            self.allowance = min(self.allowance, max(self.allowance // 32, room // 512))
        self.allowance = max(_LEAST_ALLOWANCE, self.allowance)

    def _is_mostly_marked(self, marks: Keys) -> cython.bint:
        """Would a sweep free too little to pay for new slots? Near the limit, any amount does."""
        if self.charge.account and self.charge.account.used > self.charge.account.limit // 4:
            return False
        unmarked: Size = 0
        number: Size
        for number in range(len(self.objects)):
            # An object may be large, or have a finalizer. A bare number is neither.
            unmarked += 0 if marks[number] else 1 if self.objects[number] is None else 64
        return 16 * unmarked < len(self.objects)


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
