"""Splits regular lines straight into typed columns: the fast path of `relations` and `delimited`.

It takes only what it can be sure of. For any other block it returns None, and the caller splits
that block in Python, which can also say what is wrong with it.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import cython

from yieldindex.storage.vector import Vector

if not cython.compiled:
    from yieldindex.native import NO_BYTES, Bytes, Long, Longs, PyUnicode_DecodeUTF8, Size

    SKIPPED, TEXT, INTEGER, FLOAT = range(4)

_EXACT = cython.declare(Long, 1 << 53)  # Every integer up to here is a double.
_KINDS: dict[type | None, int] = {None: SKIPPED, str: TEXT, int: INTEGER, float: FLOAT}


def split(
    data: bytes, delimiter: Size, types: Sequence[type | None], quoting: bool, allows_blanks: bool
) -> list[Any] | None:
    """Split UTF-8 `data`, in which every line must end with a line feed.

    `types` has int, float or str for each column, or None if it is not wanted. Integers come as a
    view of int64, and the others as lists. A column of numbers comes as strings if any of its cells
    is not in the plainest form.

    Returns None if a line has the wrong number of cells, if a quoted cell has a quote or a line
    break in it, or if a line may be blank and that is not allowed.
    """
    width: Size = len(types)
    rows: Size = data.count(b"\n")
    if rows * width > len(data):  # Each cell takes at least the byte that ends it.
        return None
    text: Bytes = cython.cast(Bytes, data)
    bounds = Vector()
    spans: Longs = cython.cast(Longs, bounds.words(2 * rows * width))
    is_quoting: cython.bint = quoting
    may_be_blank: cython.bint = allows_blanks
    end: Size = -1
    row: Size
    column: Size
    for row in range(rows):
        has_value: cython.bint = may_be_blank
        for column in range(width):
            start: Size = end + 1
            is_quoted: cython.bint = is_quoting and text[start] == ord('"')
            start += is_quoted
            last: Size = ord('"') if is_quoted else delimiter
            end = start
            while text[end] != last and text[end] != ord("\n"):
                end += 1
            place: Size = start
            while not has_value and place < end:
                has_value = ord(" ") < text[place] < 127
                place += 1
            spans[2 * (column * rows + row)], spans[2 * (column * rows + row) + 1] = start, end
            if is_quoted and text[end] != last:
                return None
            end += is_quoted
            if text[end] != (ord("\n") if column == width - 1 else delimiter):
                return None
        if not has_value:
            return None
    columns = []
    for column in range(width):
        columns.append(_column(text, spans + 2 * column * rows, rows, _KINDS[types[column]]))
    return columns


def _column(text: Bytes, spans: Longs, rows: Size, kind: cython.int) -> Any:
    """The cells of one column. `spans` has where each starts and ends."""
    row: Size
    if kind == SKIPPED:
        return None
    if kind == INTEGER:
        numbers = Vector()
        integers: Longs = cython.cast(Longs, numbers.words(rows))
        for row in range(rows):
            if _read_digits(text, spans[2 * row], spans[2 * row + 1], integers + row) != 0:
                break
        else:
            return memoryview(cython.cast(Bytes, integers)[: 8 * rows]).cast("q")
    if kind == FLOAT:
        floats = []
        for row in range(rows):
            if (number := _read_float(text, spans[2 * row], spans[2 * row + 1])) is None:
                break
            floats.append(number)
        else:
            return floats
    return [_decoded(text, spans[2 * row], spans[2 * row + 1]) for row in range(rows)]


def _decoded(text: Bytes, start: Size, end: Size) -> Any:
    return PyUnicode_DecodeUTF8(text + start, end - start, NO_BYTES)


def _read_digits(text: Bytes, start: Size, end: Size, target: Longs) -> Size:
    """Read an optional minus and up to 18 digits, which may have a point between them.

    Write the digits as one integer, and return how many follow the point. Return -1 for other text.
    """
    is_negative: cython.bint = text[start] == ord("-")
    start += is_negative
    if not 0 < end - start <= 18:
        return -1
    number: Long = 0
    decimals: Size = 0
    place: Size
    for place in range(start, end):
        if ord("0") <= text[place] <= ord("9"):
            number = 10 * number + text[place] - ord("0")
        elif text[place] == ord(".") and not decimals and start < place < end - 1:
            decimals = end - 1 - place
        else:
            return -1
    target[0] = -number if is_negative else number
    return decimals


def _read_float(text: Bytes, start: Size, end: Size) -> Any:
    """The float that Python reads from a cell of digits, points, signs and "e", or else None."""
    digits = cython.declare(Long)
    decimals: Size = _read_digits(text, start, end, cython.cast(Longs, cython.address(digits)))
    place: Size
    if decimals >= 0 and digits and -_EXACT < digits < _EXACT:
        # Both sides are exact as doubles, so their quotient is rounded just once, as it must be.
        scale: cython.double = 1
        for _ in range(decimals):
            scale *= 10
        return digits / scale
    for place in range(start, end):
        if not ord("0") <= text[place] <= ord("9") and text[place] not in (
            ord("."),
            ord("e"),
            ord("+"),
            ord("-"),
        ):
            return None
    try:
        return float(_decoded(text, start, end)) if end - start <= 40 else None
    except ValueError:
        return None
