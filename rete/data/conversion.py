"""Converts columns by the annotations of their fields, with the conventions that they show."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from typing import Any

from rete.data.annotations import field_types
from rete.data.cells import DATES, MISSING, NUMBERS, Conventions, convert
from rete.data.chunks import Chunk
from rete.data.spellings import AMBIGUOUS, day_first, decimal_mark
from rete.errors import InputError, show
from rete.language.schema import Schema

# Text in which Python's own int and float see nothing that we would not.
_PLAIN = {int: re.compile(r"[0-9-]*"), float: re.compile(r"[0-9.e+-]*")}
_ADVICE = {
    "decimal": 'may have a decimal mark or a thousands mark. Pass decimal="." or decimal=","',
    "dayfirst": "may have its day or its month first. Pass dayfirst=True or dayfirst=False",
}


class Converter:
    """The first cell that shows a convention settles it for all. Ambiguous chunks wait for that.

    With `trusts_points`, 1.234 is a little over one unless something near it says otherwise.
    """

    def __init__(self, schema: Schema, conventions: Conventions, trusts_points: bool) -> None:
        self._schema = schema
        self._types = field_types(schema.cls)
        self._conventions = conventions
        self._trusts_points = trusts_points
        self._doubts: dict[str, InputError] = {}

    def convert(self, chunks: Iterable[Chunk]) -> Iterator[Chunk]:
        waiting: list[Chunk] = []
        for chunk in chunks:
            self._survey(chunk, "decimal", NUMBERS, decimal_mark)
            self._survey(chunk, "dayfirst", DATES, day_first)
            waiting.append(chunk)
            if not self._doubts:
                for each in waiting:
                    yield each._replace(columns={n: self._column(each, n) for n in each.columns})
                waiting.clear()
        for doubt in self._doubts.values():
            raise doubt

    def _survey(
        self, chunk: Chunk, option: str, types: frozenset[Any], shown: Callable[[str], Any]
    ) -> None:
        unclear = []
        for name, cells in chunk.columns.items():
            if getattr(self._conventions, option) is not None:
                return
            if types.isdisjoint(self._types[name].choices) or isinstance(cells, memoryview):
                continue
            for cell in dict.fromkeys(_texts_with_marks(cells)):
                if (answer := shown(cell.strip())) == AMBIGUOUS:
                    unclear.append((name, cell))
                elif answer is not None:
                    return self._settle(option, answer)
        if not unclear or option in self._doubts:
            return
        if option == "decimal" and self._trusts_points:
            unclear = [(name, cell) for name, cell in unclear if "," in cell]
            if not unclear:
                return self._settle(option, ".")
        name, cell = unclear[0]
        message = f"column {name}: {show(cell)} is ambiguous: it {_ADVICE[option]}."
        self._doubts[option] = chunk.error(chunk.columns[name].index(cell), name, message)

    def _settle(self, option: str, answer: Any) -> None:
        self._conventions = self._conventions._replace(**{option: answer})
        self._doubts.pop(option, None)

    def _column(self, chunk: Chunk, name: str) -> Sequence[Any]:
        cells, field, wanted = chunk.columns[name], self._schema.fields[name], self._types[name]
        found = {int} if isinstance(cells, memoryview) else set(map(type, cells))
        if found <= (set(wanted.choices or (int, float)) - {str}):
            return cells  # type: ignore[no-any-return]
        if found == {str}:
            if not wanted.choices or wanted == ((str,), False):
                return cells  # type: ignore[no-any-return]
            [kind, *others] = wanted.choices
            if kind in _PLAIN and not others and self._conventions.decimal != ",":
                if _PLAIN[kind].fullmatch("".join(cells)):
                    with suppress(ValueError):
                        return list(map(kind, cells))
        values: list[object] = []
        seen: dict[str, object] = {}
        try:
            for cell in cells:
                if type(cell) is not str or not cell:
                    values.append(convert(cell, field, wanted, self._conventions))
                    continue
                if cell not in seen:
                    seen[cell] = convert(cell, field, wanted, self._conventions)
                values.append(seen[cell])
        except ValueError as error:
            shown = "the cell" if cell is MISSING or cell is None else show(cell)
            raise chunk.error(len(values), name, f"column {name}: {shown} {error}.") from None
        return values


def _texts_with_marks(cells: Sequence[Any]) -> Sequence[str]:
    texts = [cell for cell in cells if type(cell) is str]
    return () if "".join(texts).isdigit() else texts
