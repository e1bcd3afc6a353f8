"""Reads rows and columns of Python's own values, which `loading` takes without conversion.

A row may be a sequence, a dict, a fact, a bare value for a class of one field, or a record with
names of its own, such as a named tuple or a database row. A record goes by name if its names fit
the fields, and otherwise by position.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence, Sized
from functools import cache, partial
from itertools import groupby, islice
from typing import Any

from rete.data.chunks import CHUNK, Chunk, argument_names, named_fields
from rete.data.frames import cells_of, is_typed_column, library_of, optional_module
from rete.data.packing import construct
from rete.errors import InputError, show, suggestion
from rete.language.schema import Schema

Headers = tuple[object, ...]


def cursor_names(source: object) -> Headers:
    """The names of the columns of a database's cursor, and none for anything else."""
    description = getattr(source, "description", None) if hasattr(source, "fetchone") else None
    return tuple(column[0] for column in description or ())


def row_batches(
    schema: Schema, rows: Iterator[Any], headers: Headers
) -> Iterator[Chunk | list[object]]:
    """Yield chunks of the rows that are sequences of every field, and lists of facts for the rest.

    `headers` name the values of the rows that have no names of their own.
    """
    names, done = argument_names(schema), 0
    places_of = cache(partial(_places, schema))

    def is_complete(row: object) -> bool:
        return (type(row) is tuple or type(row) is list) and len(row) == len(names)

    while batch := list(islice(rows, CHUNK)):
        kinds = set(map(type, batch))
        if headers or not kinds <= {tuple, list, dict, schema.cls} or _is_labelled(batch[0]):
            batch = [_arranged(schema, row, headers, places_of) for row in batch]
            kinds = set(map(type, batch))
        is_even = kinds <= {tuple, list} and {*map(len, batch)} == {len(names)}
        for complete, group in [(True, batch)] if is_even else groupby(batch, is_complete):
            alike = list(group)
            if complete:
                columns = dict(zip(names, zip(*alike, strict=True), strict=True))
                yield Chunk(columns, done, len(alike))
            else:
                yield [_fact(schema, names, row, n) for n, row in enumerate(alike, done)]
            done += len(alike)


def _is_series(value: object) -> bool:
    return hasattr(value, "iloc") and library_of(value) == "pandas" and is_typed_column(value)


def _is_labelled(row: Any) -> bool:
    """Whether the row is a pair of a label and a series, as pandas' `iterrows` gives."""
    return type(row) is tuple and len(row) == 2 and _is_series(row[1])


def _arranged(
    schema: Schema, row: Any, headers: Headers, places_of: Callable[[Headers], dict[str, int]]
) -> Any:
    """Put a record's values in the order of the fields, if its names fit them.

    The result is a tuple, or a dict if some fields are left out. Other rows are returned unchanged.
    """
    if isinstance(row, str | bytes | Mapping | schema.cls):
        return row
    values = row[1] if _is_labelled(row) else row
    headers = headers_of(values) or (headers if isinstance(row, Sequence) else ())
    if not headers or not (places := places_of(headers)) or len(values) != len(headers):
        return row
    if not isinstance(values, Sequence) and library_of(values):
        values = _row_cells(values)
    if len(places) == len(argument_names(schema)):
        return tuple([values[place] for place in places.values()])
    return {name: values[place] for name, place in places.items()}


def headers_of(row: Any) -> Headers:
    """The names that a row of a database, a named tuple, a series or a record gives its values."""
    if type(row) in (tuple, list) or not hasattr(row, "__len__"):
        return ()
    if hasattr(type(row), "_fields"):
        return tuple(row._fields)
    if library_of(row) == "numpy":
        return () if row.ndim else row.dtype.names or ()
    is_row = _is_series(row) or not library_of(row)
    return tuple(row.keys()) if is_row and hasattr(row, "keys") else ()


def _places(schema: Schema, headers: Headers) -> dict[str, int]:
    """The position of each field's value, or an empty dict if the headers do not fit the fields."""
    names, found = argument_names(schema), named_fields(schema, headers)
    # pandas' `itertuples` begins each row with its label.
    others = len(headers) - len(found) - (headers[0] == "Index" and [0] not in found.values())
    lacking = [name for name in names if name not in found]
    if lacking and (others or any(schema.fields[name].is_required for name in lacking)):
        return {}
    if any(len(places) > 1 for places in found.values()):
        return {}
    return {name: places[0] for name, places in found.items()}


def _row_cells(row: Any) -> list[Any]:
    try:
        return list(cells_of(row) if getattr(row, "ndim", 1) else cells_of(row.reshape(1))[0])
    except (ValueError, OverflowError) as error:
        raise InputError(f"a row cannot be read: {error}") from None


def _aligned(columns: dict[str, Any]) -> dict[str, Any]:
    """Line up the columns that are series or dicts by their labels, as a pandas frame would."""
    series = {name: column for name, column in columns.items() if _is_series(column)}
    dicts = {name: column for name, column in columns.items() if isinstance(column, Mapping)}
    labels: Any = {label: None for column in dicts.values() for label in column}
    if series:
        pandas = optional_module("pandas", "pandas")
        indexes = [column.index for column in series.values()]
        indexes += [pandas.Index(list(labels))] if dicts else []
        labels = indexes[0]
        if not all(map(labels.equals, indexes)):
            try:
                marks = {n: pandas.Series(0, index) for n, index in enumerate(indexes)}
                labels = pandas.DataFrame(marks).index
                series = {name: _reindexed(column, labels) for name, column in series.items()}
            except (ValueError, TypeError) as error:
                raise InputError(f"the columns cannot be paired by label: {error}.") from None
    for name, column in dicts.items():
        for label in labels:
            if label not in column:
                message = f"column {name!r} has no value for the label {show(label)}."
                raise InputError(message, column=name)
    return columns | series | {n: [each[label] for label in labels] for n, each in dicts.items()}


def _reindexed(series: Any, labels: Any) -> Any:
    """Reindex a series, without letting missing values turn its integers into inexact floats."""
    has_gaps = len(series) < len(labels) and series.dtype.kind in "iub"
    return (series.astype(object) if has_gaps else series).reindex(labels)


def sized_columns(schema: Schema, source: Mapping[Any, Any]) -> dict[str, Any]:
    """The columns of a dict, checked, in the order of the fields."""
    columns: dict[str, Any] = {}
    given = {name: source[name] for name in _check_names(schema, source)}
    for name, column in _aligned(given).items():
        if isinstance(column, str | bytes) or not isinstance(column, Iterable):
            message = f"column {name!r} is {show(column)}, not a list of values."
            raise InputError(message, column=name)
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
    """Refuse unknown names and missing required ones, and return the names in field order."""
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
    if is_typed_column(row) or (library_of(row) == "numpy" and headers_of(row)):
        row = _row_cells(row)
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
