"""Rows and columns of Python's own values, which are taken as they are."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence, Sized
from itertools import groupby, islice
from typing import Any

from rete.data.chunks import CHUNK, Chunk, argument_names
from rete.data.frames import cells_of, is_typed_column
from rete.errors import InputError, show, suggestion
from rete.language.schema import Schema


def row_batches(schema: Schema, source: Any) -> Iterator[Chunk | list[object]]:
    """Chunks of the rows that are complete, and lists of facts for the others."""
    if hasattr(source, "readline"):
        raise InputError("cannot load from an open file. Give its path.")
    try:
        rows = iter(source)
    except TypeError:
        raise InputError(
            f"cannot load from {show(source)}. Give a path, a data frame, an array, rows, or a "
            "dict of columns."
        ) from None
    names, done = argument_names(schema), 0

    def is_complete(row: object) -> bool:
        return (type(row) is tuple or type(row) is list) and len(row) == len(names)

    while batch := list(islice(rows, CHUNK)):
        is_even = set(map(type, batch)) <= {tuple, list} and {*map(len, batch)} == {len(names)}
        for complete, group in [(True, batch)] if is_even else groupby(batch, is_complete):
            alike = list(group)
            if complete:
                columns = dict(zip(names, zip(*alike, strict=True), strict=True))
                yield Chunk(columns, done, len(alike))
            else:
                yield [_fact(schema, names, row, n) for n, row in enumerate(alike, done)]
            done += len(alike)


def sized_columns(schema: Schema, source: Mapping[Any, Any]) -> dict[str, Any]:
    """The columns of a dict, checked, in the order of the fields."""
    columns: dict[str, Any] = {}
    for name in _check_names(schema, source):
        column = source[name]
        if isinstance(column, str | bytes) or not isinstance(column, Iterable):
            message = f"column {name!r} is {show(column)}, not a list of values."
            raise InputError(message, column=name)
        if isinstance(column, Mapping):  # by row label, as pandas' to_dict() gives it
            column = column.values()
        columns[name] = column if isinstance(column, Sized) else list(column)
        first = next(iter(columns))
        if len(columns[name]) != len(columns[first]):
            raise InputError(
                f"column {name!r} has {len(columns[name])} values, but {first!r} has "
                f"{len(columns[first])}.",
                column=name,
            )
    return columns


def _check_names(schema: Schema, given: Mapping[Any, Any], row: int | None = None) -> list[str]:
    """The given names, in the order of the fields."""
    place = "" if row is None else f"row {row}: "
    known = argument_names(schema)
    for name in given:
        if name not in known:
            message = f"{place}{schema.name} has no field {name!r}. {suggestion(str(name), known)}"
            raise InputError(message, row=row, column=str(name))
    for name in known:
        if name not in given and schema.fields[name].is_required:
            raise InputError(f"{place}no value for {schema.name}.{name}.", row=row, column=name)
    return [name for name in known if name in given]


def _fact(schema: Schema, names: Sequence[str], row: Any, number: int) -> object:
    if isinstance(row, schema.cls):
        return row
    if isinstance(row, tuple) and set(names) <= set(getattr(row, "_fields", ())):
        row = {name: getattr(row, name) for name in names}
    elif is_typed_column(row):
        row = list(cells_of(row))
    if not isinstance(row, Mapping):
        is_scalar = isinstance(row, str | bytes) or not isinstance(row, Sequence)
        values = [row] if is_scalar else row
        if len(values) > len(names) or (is_scalar and len(names) != 1):
            raise InputError(
                f"row {number} is {show(row)}, but {schema.name} has {', '.join(names)}.",
                row=number,
            )
        row = dict(zip(names, values, strict=False))
    _check_names(schema, row, number)
    return construct(schema, row, Chunk({}, number, 1), 0)


def construct(schema: Schema, values: Mapping[str, object], chunk: Chunk, index: int) -> object:
    try:
        return schema.construct(values)
    except Exception as error:
        message = f"{schema.name} refused {show(values)}: {error!r}"
        raise chunk.error(index, None, message) from error
