"""Reads JSON files into chunks, for `conversion`.

In JSON Lines, each line is an object, or an array of the fields in order. A file may instead be one
array of objects, which `jsonarrays` streams. The contents decide which form a file has.
"""

from __future__ import annotations

import difflib
import json
import re
from collections.abc import Iterator, Sequence
from decimal import Decimal
from functools import partial
from itertools import chain
from typing import Any

from rete.data import jsonarrays
from rete.data.annotations import field_types
from rete.data.cells import ExactFloat
from rete.data.chunks import MISSING, Chunk, argument_names, field_places, named_fields
from rete.data.decoding import line_blocks
from rete.data.jsonarrays import Window, array_items
from rete.errors import InputError, Place
from rete.language.schema import Schema

_CHUNK = 1 << 18  # characters
_MOST_LAYOUTS = 1 << 20  # characters of the records whose keys are remembered

Record = tuple[int, str, Any]  # its line, its text and its value


class JsonFile:
    """One JSON or JSON Lines file.

    With `is_document`, a file that holds only `[]` is an empty array, and not one empty record.
    """

    def __init__(self, schema: Schema, pieces: Iterator[str], file: str, is_document: bool) -> None:
        self._schema, self._file, self._is_document = schema, file, is_document
        self._window = Window(pieces, file)
        self._names, types = argument_names(schema), field_types(schema.cls)
        self._optional = [name for name, t in types.items() if t.choices and t.is_optional]
        is_exact = any(Decimal in wanted.choices for wanted in types.values())
        self._decoder = json.JSONDecoder(parse_float=ExactFloat if is_exact else None)
        # Maps the keys of a record to the key for each field, so names are matched once per shape.
        self._layouts: dict[tuple[str, ...], list[str | None]] = {}
        self._layouts_size = 0
        self._has_named_a_field = False
        self._misnamed: InputError | None = None

    def chunks(self) -> Iterator[Chunk]:
        is_array = self._is_one_array()
        records = array_items(self._window, self._decoder) if is_array else self._lines()
        done = 0
        while True:
            rows, lines, texts, size = [], [], [], 0
            for line, text, value in records:
                if type(value) is dict:
                    keys = self._layouts.get(tuple(value)) or self._layout(line, text, value)
                    rows.append([value.get(key, MISSING) for key in keys])
                else:
                    rows.append(self._by_position(line, text, None if is_array else value))
                lines.append(line)
                texts.append(text)
                if (size := size + len(text) + 16) > _CHUNK:
                    break
            if not rows:
                break
            columns = dict(zip(self._names, zip(*rows, strict=True), strict=True))
            locate = partial(_locate, self._file, lines, texts, done)
            yield Chunk(columns, done, len(rows), locate, size)
            done += len(rows)
        if self._misnamed and not self._has_named_a_field:
            raise self._misnamed

    def records(self) -> Iterator[tuple[Any, Place]]:
        """Each record as it is, with its place."""
        is_array = self._is_one_array()
        found = array_items(self._window, self._decoder) if is_array else self._lines()
        return ((value, _place(self._file, line, text)) for line, text, value in found)

    def _is_one_array(self) -> bool:
        """Whether the file is one array, given that a line of JSON Lines can begin with [ too."""
        window = self._window
        if window.peek() != "[":
            return False
        window.extend()
        text, start = window.text, window.position
        if re.compile(r"\[[ \t]*(\r|\n|$)").match(text, start):
            return True
        if re.compile(r"\[\s*\]\s*$").match(text, start):
            return self._is_document
        is_objects = re.compile(r"\[\s*\{").match(text, start)
        # A line of JSON Lines can begin with `[{` only if the first field is a payload field, as no
        # other field can hold an object.
        if is_objects and not (self._names and self._schema.fields[self._names[0]].is_payload):
            return True
        try:
            items, end = self._decoder.raw_decode(text, start)
        except (ValueError, RecursionError):
            return bool(is_objects)
        if re.search(r"[\r\n]", text[start:end]):
            return True
        return bool(is_objects) and not text[end:].strip() and {*map(type, items)} == {dict}

    def _lines(self) -> Iterator[Record]:
        window, decode = self._window, self._decoder.decode
        pieces = chain([window.text], window.pieces)
        longest = jsonarrays.LONGEST_RECORD
        for first, block in line_blocks(pieces, self._file, longest=longest, line=window.line):
            if block.isspace():
                continue
            if "\r" in block:
                block = block.replace("\r\n", "\n").replace("\r", "\n")
            for line, text in enumerate(block.split("\n"), first):
                try:
                    if text and not text.isspace():
                        yield line, text, decode(text)
                except (ValueError, RecursionError) as error:
                    reason = getattr(error, "msg", error)
                    place = Place(self._file, line, text, getattr(error, "pos", 0))
                    message = f"each line must be one whole JSON value: {reason}."
                    raise InputError(message, place=place) from None

    def _by_position(self, line: int, text: str, value: object) -> list[Any]:
        if not isinstance(value, list) or len(value) > len(self._names):
            message = f"this is not an object with {', '.join(self._names)}."
            raise InputError(message, place=_place(self._file, line, text))
        self._has_named_a_field = True
        return value + [MISSING] * (len(self._names) - len(value))

    def _layout(self, line: int, text: str, record: dict[str, Any]) -> list[str | None]:
        """Find and cache the record's key for each field, with None where it has no such key."""
        keys, places = tuple(record), {}
        try:
            place = _place(self._file, line, text)
            places = field_places(self._schema, keys, place, may_lack=self._optional)
            self._has_named_a_field = True
        except InputError as error:
            needed = {n for n in self._names if self._schema.fields[n].is_required}
            if named_fields(self._schema, keys) or not needed <= {*self._optional}:
                raise
            # A record may leave out every field. But if all records do, and one looks misnamed,
            # `chunks` raises this error at the end of the file.
            if not self._misnamed and self._looks_misnamed(record):
                self._misnamed = error
        if (size := self._layouts_size + len(text)) > _MOST_LAYOUTS:
            self._layouts, size = {}, 0
        self._layouts_size = size
        layout = self._layouts[keys] = [
            keys[places[n]] if n in places else None for n in self._names
        ]
        return layout

    def _looks_misnamed(self, record: dict[str, Any]) -> bool:
        """Whether a key is nearly a field's name, or the records lie one level further down."""
        inner = [each[0] if type(each) is list and each else each for each in record.values()]
        return any(
            type(each) is dict and named_fields(self._schema, list(each)) for each in inner
        ) or any(difflib.get_close_matches(name, record, 1) for name in self._names)


def _place(file: str, line: int, text: str) -> Place:
    """A record of several lines is shown as one."""
    return Place(file, line, text.replace("\r", " ").replace("\n", " "))


def _locate(
    file: str, lines: Sequence[int], texts: Sequence[str], first: int, row: int, field: str | None
) -> Place:
    text = texts[row - first]
    place = _place(file, lines[row - first], text)
    return place._replace(start=max(0, text.find(f'"{field}"')), width=len(field or "") + 2)
