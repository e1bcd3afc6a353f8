"""Splits regular lines straight into typed columns: the fast path of `relations` and `delimited`.

It takes only what it can be sure of. For any other block it returns None, and the caller splits
that block in Python, which can also say what is wrong with it. The lines of a block are shared
among threads, and no cell becomes a Python object unless its column has to be converted.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import cython

from rete.data.texts import Texts
from yieldindex.parallel.workers import Job, WorkerPool
from yieldindex.storage.vector import Vector

if not cython.compiled:
    from yieldindex.native import (
        NO_BYTES,
        Bytes,
        Long,
        Longs,
        PyUnicode_DecodeUTF8,
        Size,
        Status,
        Word,
        address_of,
        count_feeds_in,
        memchr,
    )
    from yieldindex.scalars import NAN, decimal_to_double, of_float

    SKIPPED, STRINGS, PACKED, INTEGERS, FLOATS = range(5)

_KINDS: dict[type | None, int] = {
    None: SKIPPED,
    str: STRINGS,
    Texts: PACKED,
    int: INTEGERS,
    float: FLOATS,
}
_STRETCH = cython.declare(Size, 1 << 14)  # The bytes of one task.


def count_feeds(text: Any) -> int:
    """The same as `text.count("\\n")`, and several times as fast."""
    return count_feeds_in(address_of(text), len(text)) if text.isascii() else int(text.count("\n"))


def split(
    text: Any,
    delimiter: Size,
    types: Sequence[type | None],
    quoting: bool,
    allows_blanks: bool,
    threads: Size = 1,
) -> list[Any] | None:
    """Split a string, in which every line must end with a line feed.

    `types` has int, float, str or `Texts` for each column, or None if it is not wanted. Numbers
    come as a view of int64 or of doubles, but as a list of strings if any cell of their column is
    not in the plainest form.

    Returns None if a line has the wrong number of cells, if a quoted cell has a quote or a line
    break in it, or if a line may be blank and that is not allowed.
    """
    try:
        data = text if text.isascii() else memoryview(text.encode())
    except UnicodeEncodeError:  # A few encodings can give lone surrogates.
        return None
    job: _Split = _Split(data, delimiter, [_KINDS[each] for each in types], quoting, allows_blanks)
    if not text.endswith("\n") or job.rows * job.width > len(data):  # A cell ends in a byte.
        return None
    job.allocate()
    WorkerPool(threads).run(job)
    column: Size
    return None if job.is_refused else [job.column(column) for column in range(job.width)]


class _Split(Job):
    """The job that finds the cells of a block, and reads those that are numbers.

    Attributes:
        bounds: For each task, its first byte and its first row.
        cells: Three int64 arrays for each column: its cells' starts, their ends, and their numbers.
        is_odd: For each column, whether some cell is not a number in the plainest form.
    """

    def __init__(
        self, data: Any, delimiter: Size, kinds: list[int], quoting: bool, allows_blanks: bool
    ) -> None:
        Job.__init__(self, 0)
        self.data = data
        self.text: Bytes = address_of(data)
        self.delimiter = delimiter
        self.width: Size = len(kinds)
        self.kinds, self.bounds, self.is_odd = Vector(kinds), Vector(), Vector()
        self.is_odd.pad(self.width, 0)
        self.is_quoting: cython.bint = quoting
        self.may_be_blank: cython.bint = allows_blanks
        self.is_refused: cython.bint = False
        self.rows: Size = 0
        size: Size = len(data)
        start: Size = 0
        while start < size:
            end: Size = min(size, start + _STRETCH)
            while end < size and self.text[end - 1] != ord("\n"):
                end += 1
            self.bounds.push(start)
            self.bounds.push(self.rows)
            self.rows += count_feeds_in(self.text + start, end - start)
            self.tasks += 1
            start = end
        self.bounds.push(size)

    def allocate(self) -> Status:
        self.view = memoryview(bytearray(24 * self.rows * self.width))
        self.cells: Longs = cython.cast(Longs, address_of(self.view))
        return 0

    def is_small(self) -> cython.bint:
        return self.tasks <= 2

    def perform(self, worker: Size, task: Size) -> Status:
        text: Bytes = self.text
        stop: Size = self.bounds.data[2 * task + 2]
        end: Size = cython.cast(Size, self.bounds.data[2 * task]) - 1
        row: Size = self.bounds.data[2 * task + 1]
        column: Size
        while end + 1 < stop:
            feed: Size = self._find(ord("\n"), end + 1, stop)
            has_value: cython.bint = self.may_be_blank
            for column in range(self.width):
                start: Size = end + 1
                is_quoted: cython.bint = self.is_quoting and text[start] == ord('"')
                start += is_quoted
                end = self._find(ord('"') if is_quoted else self.delimiter, start, feed)
                place: Size = start
                while not has_value and place < end:
                    has_value = ord(" ") < text[place] < 127
                    place += 1
                self._store(column, row, start, end)
                if is_quoted and end == feed:
                    return self._refuse()
                end += is_quoted
                if text[end] != (ord("\n") if column == self.width - 1 else self.delimiter):
                    return self._refuse()
            if not has_value:
                return self._refuse()
            row += 1
        return 0

    def _refuse(self) -> Status:
        self.is_refused = self.is_stopped = True
        return 0

    def _find(self, byte: Size, start: Size, stop: Size) -> Size:
        """The first place of a byte, or `stop`. A short cell is not worth a call."""
        near: Size = min(stop, start + 8) if byte != ord("\n") else start
        while start < near:
            if self.text[start] == byte:
                return start
            start += 1
        found: Bytes = cython.cast(Bytes, memchr(self.text + start, byte, stop - start))
        return found - self.text if found else stop

    def _store(self, column: Size, row: Size, start: Size, end: Size) -> None:
        """Note where a cell is, and read its number: a minus, and up to 19 digits with a point."""
        cell: Longs = self.cells + (3 * column * self.rows + row)
        cell[0], cell[self.rows] = start, end
        kind: cython.int = self.kinds.data[column]
        if kind < INTEGERS:
            return
        text: Bytes = self.text
        is_negative: cython.bint = text[start] == ord("-")
        start += is_negative
        digits: Word = 0
        places: Size = 0
        is_plain: cython.bint = 0 < end - start <= 20
        place: Size
        for place in range(start, end if is_plain else start):
            if ord("0") <= text[place] <= ord("9"):
                digits = 10 * digits + (text[place] - ord("0"))
            elif text[place] == ord(".") and not places and start < place < end - 1:
                places = end - 1 - place
            else:
                is_plain = False
        is_plain = is_plain and end - start <= 19 + (places > 0)
        if kind == FLOATS:
            # NaN leaves the cell to `_read_other_floats`.
            number: cython.double = decimal_to_double(digits, places) if is_plain else NAN
            cell[2 * self.rows] = of_float(-number if is_negative else number).bits
        elif is_plain and not places and not digits >> 63:
            cell[2 * self.rows] = cython.cast(Long, digits) * (-1 if is_negative else 1)
        else:
            self.is_odd.data[column] = 1

    def column(self, column: Size) -> Any:
        kind: cython.int = self.kinds.data[column]
        size: Size = 8 * self.rows
        own = self.view[3 * column * size : 3 * (column + 1) * size]
        if kind == SKIPPED:
            return None
        if kind == PACKED:
            return Texts(self.data, own[:size].cast("q"), own[size : 2 * size].cast("q"))
        if kind == INTEGERS and not self.is_odd.data[column]:
            return own[2 * size :].cast("q")
        if kind == FLOATS and self._read_other_floats(column):
            return own[2 * size :].cast("d")
        row: Size
        return [self._string(column, row) for row in range(self.rows)]

    def _string(self, column: Size, row: Size) -> Any:
        cell: Longs = self.cells + (3 * column * self.rows + row)
        return PyUnicode_DecodeUTF8(self.text + cell[0], cell[self.rows] - cell[0], NO_BYTES)

    def _read_other_floats(self, column: Size) -> cython.bint:
        """Have Python read the cells that are left. They may have digits, points, signs and "e"."""
        numbers: Longs = self.cells + (3 * column + 2) * self.rows
        row: Size
        for row in range(self.rows):
            if numbers[row] >> 52 & 0x7FF == 0x7FF:
                cell = self._string(column, row)
                try:
                    if len(cell) > 40 or cell.lstrip("0123456789.e+-"):
                        return False
                    numbers[row] = of_float(float(cell)).bits
                except ValueError:
                    return False
        return True
