"""Defines `Chunk`, the form in which readers yield rows, and matches headers to fields."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping, Sequence
from enum import Enum
from functools import lru_cache
from typing import Any, NamedTuple

from rete.errors import InputError, Place, suggestion
from rete.language.schema import Schema

CHUNK = 8192  # rows
_PUNCTUATION = re.compile(r"[\W_]+")


class _Missing(Enum):
    """The type of `MISSING`. An enum member keeps its identity when a `Backlog` pickles it."""

    CELL = "missing"


# Stands for a cell that its row lacks altogether, as opposed to an empty cell.
MISSING: Any = _Missing.CELL


class Chunk(NamedTuple):
    """Consecutive rows of a source, held as columns.

    Attributes:
        columns: For each field, a list of cells, `Texts`, or a memoryview of int64 or doubles.
        first_row: How many rows of the source come before this chunk.
        size: The number of rows.
        locate: Finds a cell in its file, given its row in the source and its field.
        characters: The length of the text that the rows came from, or 0 if they are not from text.
            If it is not 0, `locate` must be picklable, as a `Backlog` may write the chunk to disk.
        is_uniform: In each column, all cells are known to be of one type.
    """

    columns: Mapping[str, Any]  # by field
    first_row: int
    size: int
    locate: Callable[[int, str | None], Place | None] = lambda row, field: None
    characters: int = 0
    is_uniform: bool = False

    def error(self, index: int, field: str | None, message: str) -> InputError:
        """Make an error that points at the row `index` of this chunk, and at a field's cell."""
        row = self.first_row + index
        place = self.locate(row, field)
        where = "" if place and place.line else f"row {row}: "
        return InputError(where + message, row=row, column=field, place=place)


def argument_names(schema: Schema) -> list[str]:
    """The fields that the constructor takes, which are those that a source can supply."""
    return [name for name, field in schema.fields.items() if field.argument]


def squeezed(name: object) -> str:
    """Drop case, spaces and punctuation, so that "Unit Price" compares equal to `unit_price`."""
    return _PUNCTUATION.sub("", str(name)).casefold()


@lru_cache(maxsize=1)  # The search for a header asks about hundreds of rows in turn.
def _squeezed_names(schema: Schema) -> dict[str, str]:
    return {name: squeezed(name) for name in argument_names(schema)}


def named_fields(schema: Schema, headers: Sequence[object]) -> dict[str, list[int]]:
    """Map each field that some header names to the positions of those headers.

    An exact match wins. Without one, case, spaces and punctuation are ignored.
    """
    names, loose = _squeezed_names(schema), [squeezed(header) for header in headers]
    found = {
        name: [n for n, header in enumerate(headers) if header == name]
        or [n for n, text in enumerate(loose) if text == own and headers[n] not in [*names]]
        for name, own in names.items()
        if own in loose
    }
    return {name: places for name, places in found.items() if places}


def field_places(
    schema: Schema, headers: Sequence[object], place: Place | None, may_lack: Sequence[str] = ()
) -> dict[str, int]:
    """Map each field to the position of its one column.

    Raises InputError if a field has two columns, if no field has any, or if a required field that
    is not in `may_lack` has none.
    """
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
