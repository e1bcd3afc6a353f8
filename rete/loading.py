"""Reads the sources that `load` takes."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence, Sized
from itertools import groupby, islice
from typing import Any

from rete.errors import InputError, show, suggestion
from rete.language.schema import Schema

_CHUNK = 4096


def batches(schema: Schema, source: Any) -> Iterator[tuple[bool, Sequence[Any]]]:
    """Batches of (True, rows of the class's columns), or of (False, facts).

    Rows stay rows wherever the constructor would only store them.
    """
    names = [name for name, field in schema.fields.items() if field.argument]
    if getattr(getattr(source, "dtype", None), "names", None):
        source = {name: source[name] for name in source.dtype.names}
    if isinstance(source, Mapping):
        names = _check_names(schema, source)
        chunks = _zipped(source, names)
    elif isinstance(source, str | bytes | os.PathLike) or hasattr(source, "columns"):
        raise _unusable(source)
    else:
        chunks = _chunks(source)
    is_direct = schema.is_plain and not schema.key and tuple(names) == schema.columns

    def fits(row: object) -> bool:
        return is_direct and (type(row) is tuple or type(row) is list) and len(row) == len(names)

    number = 0
    for chunk in chunks:
        if (
            is_direct
            and set(map(type, chunk)) <= {tuple, list}
            and {*map(len, chunk)} == {len(names)}
        ):
            yield True, chunk
        else:
            for direct, rows in groupby(enumerate(chunk, number), lambda pair: fits(pair[1])):
                yield direct, [row if direct else _fact(schema, names, row, n) for n, row in rows]
        number += len(chunk)


def _unusable(source: object) -> InputError:
    return InputError(
        f"cannot load from {show(source)}. Give rows, a 2-D array or a dict of columns."
    )


def _chunks(source: Any) -> Iterator[list[Any]]:
    if hasattr(source, "dtype") and source.ndim:
        for start in range(0, len(source), _CHUNK):
            yield _python_values(source[start : start + _CHUNK])
        return
    try:
        items = iter(source)
    except TypeError:
        raise _unusable(source) from None
    while chunk := list(islice(items, _CHUNK)):
        yield chunk


def _python_values(array: Any) -> list[Any]:
    # Finer than microseconds, NumPy gives times as bare integers.
    if getattr(array.dtype, "kind", "") in "mM" and array.dtype.name.endswith(("ns]", "ps]")):
        coarse = array.astype(array.dtype.name[:-3] + "us]")
        if ((coarse != array) & (array == array)).any():
            raise InputError(
                "Python's times stop at microseconds, and these are finer. Round them with "
                "astype(), or load them as integers."
            )
        array = coarse
    return list(array.tolist())


def _zipped(columns: Mapping[str, Any], names: Sequence[str]) -> Iterator[list[Any]]:
    values = {}
    for name in names:
        column = columns[name]
        if isinstance(column, str | bytes) or not isinstance(column, Iterable):
            raise InputError(
                f"column {name!r} is {show(column)}, not a list of values.", column=name
            )
        values[name] = column if isinstance(column, Sized) else list(column)
        if len(values[name]) != len(values[names[0]]):
            raise InputError(
                f"column {name!r} has {len(values[name])} values, but {names[0]!r} has "
                f"{len(values[names[0]])}.",
                column=name,
            )
    for chunks in zip(*map(_chunks, values.values()), strict=True):
        yield list(zip(*chunks, strict=True))


def _check_names(schema: Schema, given: Mapping[Any, Any], row: int | None = None) -> list[str]:
    """The given names, in the order of the fields."""
    place = "" if row is None else f"row {row}: "
    known = [name for name, field in schema.fields.items() if field.argument]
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
    if hasattr(row, "dtype") and row.ndim:
        row = _python_values(row)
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
    try:
        return schema.construct(row)
    except Exception as error:
        message = f"row {number}: {schema.name} refused {show(row)}: {error!r}"
        raise InputError(message, row=number) from error
