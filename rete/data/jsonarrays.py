"""Reads the items of one JSON array, of any length, for `jsonlines`.

Python's decoder needs a whole value in memory. So this module reads the array's brackets and commas
itself, and hands the decoder one item at a time from a window that slides over the text. If an item
seems to be cut off by the window's end, the window grows and the item is decoded again.
"""

from __future__ import annotations

import json
import re
from collections.abc import Iterator
from typing import Any

from rete.data.decoding import count_breaks
from rete.errors import InputError, Place

LONGEST_RECORD = 1 << 26  # characters
_WINDOW = 1 << 18  # characters
_MARGIN = 100  # characters kept before the position, for an error to show
_LONGEST_TOKEN = 16  # A mistake this near the window's end may only be a token that is cut off.
_SPACE = re.compile(r"\s*")
_COMMA = re.compile(r"\s*,\s*(?=\{)")


class _FarPlace(Place):
    """A place in a long line, whose `text` lacks the first `dropped` characters."""

    dropped = 0

    def point(self, message: str) -> str:
        rest = super().point(message).removeprefix(f"{self}:{self.start + 1}")
        return f"{self}:{self.dropped + self.start + 1}{rest}"


class Window:
    """The part of a file that is in memory. `position` is the next character of `text` to read."""

    def __init__(self, pieces: Iterator[str], file: str) -> None:
        self.pieces, self.file = pieces, file
        self.text, self.position = "", 0
        self.line, self.column = 1, 0  # of the first character of `text`

    def extend(self, size: int = 0) -> bool:
        """Drop what has been read, and add more. False at the end of the file."""
        added, wanted = [], max(size, _WINDOW)
        while wanted > 0 and (piece := next(self.pieces, "")):
            added.append(piece)
            wanted -= len(piece)
        if not added:
            return False
        cut = max(0, self.position - _MARGIN)
        cut -= cut > 0 and self.text[cut - 1] == "\r"  # A line break of two characters stays whole.
        self.line, self.column = self.coordinates(cut)
        self.text, self.position = "".join([self.text[cut:], *added]), self.position - cut
        return True

    def peek(self) -> str:
        """Skip white space, and give the next character, or nothing at the end of the file."""
        while True:
            self.position = _SPACE.match(self.text, self.position).end()  # type: ignore[union-attr]
            if self.position < len(self.text) or not self.extend():
                return self.text[self.position : self.position + 1]

    def coordinates(self, index: int) -> tuple[int, int]:
        """The line of a character, and how many characters of that line come before it."""
        start = max(self.text.rfind("\n", 0, index), self.text.rfind("\r", 0, index)) + 1
        column = index - start + (0 if start else self.column)
        return self.line + count_breaks(self.text[:index]), column

    def error(self, index: int, message: str) -> InputError:
        line, column = self.coordinates(index)
        before = min(column, index, 2 * _MARGIN)
        text = re.split(r"[\r\n]", self.text[index - before : index + 2 * _MARGIN])[0]
        place = _FarPlace(self.file, line, text, before)
        place.dropped = column - before
        return InputError(message, place=place)


def array_items(window: Window, decoder: json.JSONDecoder) -> Iterator[tuple[int, str, Any]]:
    """The line, the text and the value of each item. The window is at the opening bracket."""
    window.position += 1
    if window.peek() != "]":
        while True:
            yield from _items_at_hand(window, decoder)
            if window.peek() != ",":
                break
            window.position += 1
    if window.peek() != "]":
        raise window.error(window.position, "this is not valid JSON: Expecting ',' or ']'.")
    window.position += 1
    if window.peek():
        raise window.error(window.position, "this is not valid JSON: the array has ended.")


def _items_at_hand(window: Window, decoder: json.JSONDecoder) -> Iterator[tuple[int, str, Any]]:
    """Yield the next item, and then the objects after it that lie wholly in the window.

    If a later object fails to decode, the caller comes back to it, and `_item` finds out why.
    """
    window.peek()
    value, end = _item(window, decoder)
    text, start = window.text, window.position
    line, has_returns = window.coordinates(start)[0], "\r" in text
    while True:
        yield line, text[start:end], value
        window.position = end
        if not (comma := _COMMA.match(text, end)):
            return
        after = comma.end()
        line += count_breaks(text[start:after]) if has_returns else text.count("\n", start, after)
        try:
            value, end = decoder.raw_decode(text, start := after)
        except (ValueError, RecursionError):
            return


def _item(window: Window, decoder: json.JSONDecoder) -> tuple[Any, int]:
    """Decode the item at the window's position, and return its value and where it ends."""
    while True:
        try:
            return decoder.raw_decode(window.text, window.position)
        except json.JSONDecodeError as error:
            index, reason = error.pos, error.msg.removesuffix(" at").removesuffix(" starting")
        except (ValueError, RecursionError) as error:
            raise window.error(window.position, f"this is not valid JSON: {error}.") from None
        size = len(window.text) - window.position
        is_cut = reason == "Unterminated string" or index >= len(window.text) - _LONGEST_TOKEN
        if is_cut and size > LONGEST_RECORD:
            message = f"a record may have at most {LONGEST_RECORD:,} characters."
            raise window.error(window.position, message)
        if not is_cut or not window.extend(min(3 * size, LONGEST_RECORD - size)):
            raise window.error(index, f"this is not valid JSON: {reason}.")
