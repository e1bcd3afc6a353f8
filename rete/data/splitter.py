"""Splits the lines of a well-formed .facts file into columns: the fast path of `relations`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import cython

from yieldindex.storage.vector import Vector

if not cython.compiled:
    from yieldindex.native import NO_BYTES, Bytes, Long, Longs, PyUnicode_DecodeUTF8, Size


def split(data: bytes, delimiter: Size, integral: Sequence[bool]) -> list[Any] | None:
    """Split UTF-8 `data`, in which every line must end with a line feed.

    A column that is `integral` comes as a view of int64, and any other as a list of strings.
    Returns None if a line has the wrong number of cells, or an integer is not in the plainest form.
    """
    text: Bytes = cython.cast(Bytes, data)
    rows: Size = data.count(b"\n")
    width: Size = len(integral)
    is_integral = Vector(integral)
    numbers = Vector()
    integers: Longs = cython.cast(Longs, numbers.words(rows * width))
    columns: list[Any] = [[] for _ in integral]
    start: Size = 0
    row: Size
    column: Size
    for row in range(rows):
        for column in range(width):
            end: Size = start
            while text[end] != delimiter and text[end] != ord("\n"):
                end += 1
            if (text[end] == delimiter) == (column == width - 1):
                return None
            if not is_integral.data[column]:
                columns[column].append(PyUnicode_DecodeUTF8(text + start, end - start, NO_BYTES))
            elif not _read_integer(text, start, end, integers + column * rows + row):
                return None
            start = end + 1
    for column in range(width):
        if is_integral.data[column]:
            packed = cython.cast(Bytes, integers + column * rows)[: 8 * rows]
            columns[column] = memoryview(packed).cast("q")
    return columns


def _read_integer(text: Bytes, start: Size, end: Size, target: Longs) -> cython.bint:
    """Parse an optional minus and 1 to 18 digits, which always fit in int64, or return False."""
    is_negative: cython.bint = text[start] == ord("-")
    if not 0 < end - start - is_negative <= 18:
        return False
    number: Long = 0
    place: Size
    for place in range(start + is_negative, end):
        if not ord("0") <= text[place] <= ord("9"):
            return False
        number = 10 * number + text[place] - ord("0")
    target[0] = -number if is_negative else number
    return True
