"""What every reader gives: some rows as columns, and a way to find a cell in its file."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from rete.data.cells import squeezed
from rete.errors import InputError, Place, suggestion
from rete.language.schema import Schema

CHUNK = 8192  # rows


class Chunk(NamedTuple):
    """A column is a sequence of cells, or a memoryview of int64."""

    columns: Mapping[str, Any]  # by field
    first_row: int
    size: int
    locate: Callable[[int, str | None], Place | None] = lambda row, field: None
    characters: int = 0  # of the text that it came from. A chunk of text can be pickled.

    def error(self, index: int, field: str | None, message: str) -> InputError:
        row = self.first_row + index
        place = self.locate(row, field)
        where = "" if place and place.line else f"row {row}: "
        return InputError(where + message, row=row, column=field, place=place)


def argument_names(schema: Schema) -> list[str]:
    return [name for name, field in schema.fields.items() if field.argument]


def named_fields(schema: Schema, headers: Sequence[object]) -> dict[str, list[int]]:
    """For each field that headers name, their places. Case, spaces and punctuation are ignored."""
    names, loose = argument_names(schema), [squeezed(header) for header in headers]
    found = {
        name: [n for n, header in enumerate(headers) if header == name]
        or [n for n, text in enumerate(loose) if text == squeezed(name) and headers[n] not in names]
        for name in names
    }
    return {name: places for name, places in found.items() if places}


def field_places(
    schema: Schema, headers: Sequence[object], place: Place | None, may_lack: Sequence[str] = ()
) -> dict[str, int]:
    """The same, where each field that needs a column must have exactly one."""
    found = named_fields(schema, headers)
    for name in argument_names(schema):
        if len(found.get(name, ())) > 1:
            twins = " and ".join(repr(headers[n]) for n in found[name])
            message = f"the columns {twins} both name {schema.name}.{name}. Rename one."
            raise InputError(message, column=name, place=place)
        is_needed = schema.fields[name].is_required and name not in may_lack
        if name not in found and (is_needed or not found):
            hint = suggestion(name, [str(header) for header in headers[:50]])
            message = f"there is no column for {schema.name}.{name}. {hint}"
            raise InputError(message, column=name, place=place)
    return {name: places[0] for name, places in found.items()}
