"""The last step of a join whose results have a computed number in them.

A float, or a large integer, has to be entered in the dictionary, and that misses the cache. So the
step keeps a batch of matches back, and asks for all their slots before it enters any.
"""

from __future__ import annotations

import cython

from yieldindex.indexes.meter import Meter
from yieldindex.joins.steps import Check, Computation, Sink
from yieldindex.storage.dictionary import Dictionary
from yieldindex.storage.vector import Vector

if not cython.compiled:
    from yieldindex.native import (
        BATCH,
        SMALL_LIMIT,
        Key,
        Keys,
        Size,
        Status,
        Words,
        memcpy,
        prefetch,
    )
    from yieldindex.scalars import FLOAT, INTEGER, Scalar, Scalars


class LateEncoding(Check):
    """Runs a `Computation` that only the sink depends on. The sink's `finish` empties it."""

    def __init__(
        self, operator: Computation, number: Size, sink: Sink, meter: Meter, width: Size
    ) -> None:
        """`width` is the number of registers."""
        Check.__init__(self, operator, number, sink, meter)
        self.computation, self.width = operator, width
        self.dictionary: Dictionary = sink.table.dictionary
        self.matches, self.values, self.codes = Vector(), Vector(), Vector()
        self.count: Size = 0

    def push(self, registers: Words) -> Status:
        value: Scalar = self.computation.scalar(registers)
        if value.kind == INTEGER and -SMALL_LIMIT <= value.bits < SMALL_LIMIT:
            self.release()
            registers[self.computation.place] = cython.cast(Key, value.bits * 2)
            return self.sink.push(registers)
        if value.kind not in (INTEGER, FLOAT):
            self.release()
            return Check.push(self, registers)
        self.meter.needs_python = True
        kept: Words = self.matches.words((self.count + 1) * self.width) + self.count * self.width
        memcpy(kept, registers, 8 * self.width)
        cython.cast(Scalars, self.values.words(2 * self.count + 2))[self.count] = value
        self.codes.reserve(self.count + 1)
        code: Key = self.dictionary.code_of(value)
        self.codes.data[self.count] = code
        prefetch(self.dictionary.slots.data + 2 * (code & self.dictionary.mask))
        self.count += 1
        return self.release() if self.count == BATCH else 0

    def release(self) -> Status:
        return self._enter_all() if self.count else 0

    def _enter_all(self) -> Status:
        count: Size = self.count
        self.count = 0
        codes: Keys = self.codes.data
        place: Size
        for place in range(count):
            registers: Words = cython.cast(Words, self.matches.data) + place * self.width
            value: Scalar = cython.cast(Scalars, self.values.data)[place]
            registers[self.computation.place] = self.dictionary.enter(value, codes[place])
            self.sink.push(registers)
        return 0
