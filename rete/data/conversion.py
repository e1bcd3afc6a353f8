"""Converts the chunks of a reader to the types of their fields, before `loading` packs them.

No chunk is converted while one of its cells depends on a convention that `conventions` has yet to
infer. That chunk and all later ones wait in a `Backlog`, so rows keep their order.
"""

from __future__ import annotations

import re
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from datetime import date, datetime
from decimal import Decimal
from typing import Any

from rete.data.annotations import field_types
from rete.data.backlog import Backlog, BacklogFull
from rete.data.cells import MOST_DIGITS, Conventions, convert
from rete.data.chunks import CHUNK, MISSING, Chunk
from rete.data.conventions import DAYFIRST, DECIMAL, Survey
from rete.data.spellings import ISO_DATE, ISO_DATETIME, all_match
from rete.data.texts import PACKED, Texts
from rete.errors import show
from rete.language.schema import Schema

# On text of only these characters, the built-in `int` and `float` can replace `cells.convert`.
_PLAIN = {int: re.compile(r"[0-9-]*"), float: re.compile(r"[0-9.e+-]*")}
# In these forms, the standard library's parsers can replace `cells.convert`.
_STANDARD: dict[type, tuple[str, Callable[[str], object]]] = {
    Decimal: (r"-?[0-9]{1,30}(?:\.[0-9]{1,30})?", Decimal),
    date: (ISO_DATE, date.fromisoformat),
    datetime: (ISO_DATETIME, datetime.fromisoformat),
}
# The values of cells of up to this many characters are cached, as cells often repeat.
_LONGEST_REMEMBERED = 64


class Converter:
    """Converts the chunks of one source. `conventions.Survey` explains `trusts_points`."""

    def __init__(self, schema: Schema, conventions: Conventions, trusts_points: bool) -> None:
        self._schema = schema
        self._types = field_types(schema.cls)
        self._decimal = Survey(DECIMAL, self._types, conventions.decimal, trusts_points)
        self._dayfirst = Survey(DAYFIRST, self._types, conventions.dayfirst, False)
        self._seen: dict[tuple[str, Conventions], dict[str, object]] = {}

    def convert(self, chunks: Iterable[Chunk]) -> Iterator[Chunk]:
        with Backlog[Chunk]() as backlog:
            for chunk in chunks:
                self._decimal.look_at(chunk)
                self._dayfirst.look_at(chunk)
                if self._decimal.is_waiting or self._dayfirst.is_waiting:
                    try:
                        backlog.add(_picklable(chunk), chunk.characters)
                        continue
                    except BacklogFull:
                        self._conclude()
                yield from map(self._chunk, backlog.drain())
                yield self._chunk(chunk)
            self._conclude()
            yield from map(self._chunk, backlog.drain())

    def plain_type(self, name: str) -> type:
        """The type as which `split` may parse a field's plainest cells.

        A float must come as text until the decimal mark is known, since its cells are the evidence.
        """
        choices = self._types[name].choices
        if choices == (float,) and self._decimal.answer(name) == ".":
            return float
        if not choices or self._types[name] == ((str,), False):
            return Texts
        return int if choices == (int,) else str

    def _conclude(self) -> None:
        self._decimal.conclude()
        self._dayfirst.conclude()

    def _chunk(self, chunk: Chunk) -> Chunk:
        return chunk._replace(columns={name: self._column(chunk, name) for name in chunk.columns})

    def _column(self, chunk: Chunk, name: str) -> Sequence[Any]:
        """Convert one column: as a whole if its cells are plain, and otherwise cell by cell."""
        cells, field, wanted = chunk.columns[name], self._schema.fields[name], self._types[name]
        conventions = Conventions(self._decimal.answer(name), self._dayfirst.answer(name))
        is_uniform = chunk.is_uniform or isinstance(cells, PACKED)
        found = set(map(type, cells[:1] if is_uniform else cells))
        if found <= (set(wanted.choices or (int, float)) - {str, tuple}):
            return cells  # type: ignore[no-any-return]
        if found == {str}:
            if not wanted.choices or wanted == ((str,), False):
                return cells  # type: ignore[no-any-return]
            [kind, *others] = wanted.choices
            if kind in _PLAIN and not others and conventions.decimal != ",":
                if _PLAIN[kind].fullmatch("".join(cells)) and _are_short(cells):
                    with suppress(ValueError):
                        return list(map(kind, cells))
            if (
                kind in _STANDARD
                and not others
                and (kind is not Decimal or conventions.decimal != ",")
            ):
                form, parse = _STANDARD[kind]
                if all_match(form, cells):
                    with suppress(ValueError):
                        return list(map(parse, cells))
        values: list[object] = []
        seen = self._seen.setdefault((name, conventions), {})
        if len(seen) > CHUNK:
            seen.clear()
        try:
            for cell in cells:
                if type(cell) is str and cell in seen:
                    values.append(seen[cell])
                    continue
                values.append(value := convert(cell, field, wanted, conventions))
                if type(cell) is str and len(cell) <= _LONGEST_REMEMBERED and cell.strip():
                    seen[cell] = value
        except (ValueError, RecursionError) as error:
            shown = "the cell" if cell is MISSING or cell is None else show(cell)
            reason = error if isinstance(error, ValueError) else "is nested too deeply"
            raise chunk.error(len(values), name, f"column {name}: {shown} {reason}.") from None
        return values


def _are_short(cells: Sequence[str]) -> bool:
    """Whether `int` is safe from overlong cells, by Python's own limit or by their lengths."""
    return 0 < sys.get_int_max_str_digits() <= MOST_DIGITS or max(map(len, cells)) <= MOST_DIGITS


def _picklable(chunk: Chunk) -> Chunk:
    """Replace the packed columns in a chunk of text with lists, so that a backlog can pickle it."""
    if not chunk.characters:
        return chunk
    columns = {n: c.tolist() if isinstance(c, PACKED) else c for n, c in chunk.columns.items()}
    return chunk._replace(columns=columns)
