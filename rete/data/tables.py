"""Finds the columns of a data frame or a structured array, and cuts them into chunks.

`loading` and `parquet` call this module, and `frames` converts each slice of a column.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

from rete.data.chunks import Chunk
from rete.data.frames import cells_of, library_of
from rete.errors import InputError, Place

TABLE_CHUNK = 1 << 16  # rows


def named_columns(source: Any) -> tuple[Sequence[object], Sequence[Any]] | None:
    """The headers and the columns of a frame or a structured array. None for anything else."""
    library = library_of(source)
    if library == "numpy" and (names := getattr(getattr(source, "dtype", None), "names", None)):
        rows = source.reshape(-1)
        return names, [rows[name] for name in names]
    if (
        library == "pandas"
        and hasattr(source, "to_frame")
        and any(getattr(source, "index", source).names)
    ):
        source = source.to_frame()
    if library == "pandas" and hasattr(source, "columns"):
        levels = [name for name in source.index.names if name and name not in source.columns]
        frame = source.reset_index(levels) if levels else source
        return list(frame.columns), [frame.iloc[:, n] for n in range(frame.shape[1])]
    if library == "polars" and hasattr(source, "lazy"):
        frame = source.lazy().collect()
        return frame.columns, frame.get_columns()
    return None


def with_maps_as_pairs(column: Any) -> Any:
    """Convert a Polars column that has maps to Arrow, which gives each map as a list of pairs.

    Polars would give a dict, which only a payload field can hold.
    """
    has_maps = library_of(column) == "polars" and "Map(" in str(column.dtype)
    return column.to_arrow() if has_maps else column


def column_chunks(columns: dict[str, Any], done: int = 0, file: str = "") -> Iterator[Chunk]:
    """Cut columns of equal length, keyed by field, into chunks with rows numbered from `done`."""
    size, place = len(next(iter(columns.values()), ())), Place(file) if file else None
    for start in range(0, size, TABLE_CHUNK):
        cells = {}
        for name, column in columns.items():
            try:
                cells[name] = cells_of(getattr(column, "iloc", column)[start : start + TABLE_CHUNK])
            except (ValueError, OverflowError, RecursionError) as error:
                raise InputError(f"column {name}: {error}", column=name, place=place) from None
        yield Chunk(cells, done + start, min(TABLE_CHUNK, size - start), lambda row, field: place)
