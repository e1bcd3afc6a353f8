"""JSON Lines: on each line an object, or an array of the fields. Also one array of objects."""

from __future__ import annotations

import io
import json
import re
from collections.abc import Iterator, Sequence
from decimal import Decimal
from functools import partial
from itertools import islice
from typing import Any

from rete.data.annotations import field_types
from rete.data.cells import MISSING, ExactFloat
from rete.data.chunks import CHUNK, Chunk, argument_names, field_places
from rete.errors import InputError, Place
from rete.language.schema import Schema

_OPENING = re.compile(r"\s*\[\s*(?=\{)")
_BETWEEN = re.compile(r"\s*,\s*(?=\{)")


def json_chunks(schema: Schema, text: str, file: str) -> Iterator[Chunk]:
    names = argument_names(schema)
    is_exact = any(Decimal in wanted.choices for wanted in field_types(schema.cls).values())
    decode = json.JSONDecoder(parse_float=ExactFloat if is_exact else None).decode
    layouts: dict[tuple[str, ...], list[str | None]] = {}  # the key of each field, by all the keys

    def cells(number: int, line: str) -> Sequence[Any]:
        place = Place(file, number, line)
        try:
            row = decode(line)
        except (ValueError, RecursionError) as error:
            message = f"each line must be one whole JSON value: {getattr(error, 'msg', error)}."
            raise InputError(
                message, place=place._replace(start=getattr(error, "pos", 0))
            ) from None
        if isinstance(row, list) and len(row) <= len(names):
            return row + [MISSING] * (len(names) - len(row))
        if not isinstance(row, dict):
            raise InputError(f"this is not an object with {', '.join(names)}.", place=place)
        if (keys := tuple(row)) not in layouts:
            places = field_places(schema, keys, place, may_lack=optional)
            layouts[keys] = [keys[places[name]] if name in places else None for name in names]
        return [row.get(key, MISSING) for key in layouts[keys]]

    optional = [name for name, t in field_types(schema.cls).items() if t.choices and t.is_optional]
    lines, done = _records(text), 0
    while batch := list(islice(lines, CHUNK)):
        columns = zip(*[cells(*line) for line in batch], strict=True)
        locate = partial(_locate, file, batch, done)
        yield Chunk(dict(zip(names, columns, strict=True)), done, len(batch), locate)
        done += len(batch)


def _records(text: str) -> Iterator[tuple[int, str]]:
    """The text of each record, on one line, and the number of the line where it begins."""
    start, line = 0, 1
    items: list[tuple[int, str]] = []
    try:
        while gap := (_BETWEEN if items else _OPENING).match(text, start):
            line += text.count("\n", start, gap.end())
            start = json.JSONDecoder().raw_decode(text, gap.end())[1]
            items.append((line, re.sub(r"[\r\n]", " ", text[gap.end() : start])))
            line += text.count("\n", gap.end(), start)
    except (ValueError, RecursionError):
        items = []
    if items and text[start:].strip() == "]":
        return iter(items)
    numbered = enumerate(io.StringIO(text, newline=None), 1)
    return ((number, each.rstrip("\n")) for number, each in numbered if each.strip())


def _locate(
    file: str, lines: Sequence[tuple[int, str]], first: int, row: int, field: str | None
) -> Place:
    number, text = lines[row - first]
    return Place(file, number, text, max(0, text.find(f'"{field}"')), len(field or "") + 2)
