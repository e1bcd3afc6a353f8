"""Reads a small table whole, from any source, with all of its columns and its cells unconverted.

Loading ignores a column that names no field. A decision table cannot afford that, as a test that is
ignored lets everything through. So it reads a `Grid`, and judges the headers itself.
"""

from __future__ import annotations

import gzip
import os
import zlib
from bisect import bisect_right
from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import chain
from typing import Any, NamedTuple

from rete.data.chunks import MISSING, named_fields
from rete.data.decoding import GZIP_MARK, opened, text_pieces
from rete.data.delimited import DelimitedFile
from rete.data.frames import cells_of, is_typed_column, optional_module
from rete.data.jsonlines import JsonFile
from rete.data.loading import JSON_SUFFIXES, Options, check_sheet, is_workbook, suffix_of
from rete.data.parquet import is_arrow_table, is_parquet
from rete.data.rows import cursor_names, headers_of
from rete.data.tables import named_columns
from rete.errors import InputError, Place, show
from rete.language.schema import Schema


class Grid(NamedTuple):
    """A header, and rows that are as long as it is.

    Attributes:
        place: The file and the sheet, if the table is in one.
        locate: Finds a cell in its file, given its row and its column.
        above: What a sheet shows in the row above the header.
        is_text: All the cells are strings.
        trusts_points: As for `conventions.Survey`.
    """

    headers: Sequence[object]
    rows: list[tuple[Any, ...]]
    place: Place | None = None
    locate: Callable[[int, int], Place | None] = lambda row, column: None
    above: Sequence[object] = ()
    is_text: bool = False
    trusts_points: bool = True


def read_grid(schema: Schema, source: Any, options: Options) -> Grid:
    """`schema` has a field for each header that is expected, by which the header row is found."""
    options.check()
    check_sheet(source, options)
    if isinstance(source, str | bytes | os.PathLike):
        path = os.fsdecode(source)
        if is_workbook(path):
            return _of_sheet(schema, path, options.sheet)
        if os.path.isdir(path) or is_parquet(path):
            return _of_arrow(path)._replace(place=Place(path))
        return _of_text(schema, path, options)
    if is_arrow_table(source):
        return _of_arrow(source)
    if table := (([*source], [*source.values()]) if isinstance(source, Mapping) else None):
        return _of_columns(*table)
    if frame := named_columns(source):
        return _of_columns(*frame)
    if hasattr(source, "readline") or not isinstance(source, Iterable):
        raise InputError(f"{show(source)} is not a table. Give a path, a data frame or rows.")
    headers, rows = cursor_names(source), list(source)
    if rows and is_arrow_table(rows[0]):
        return _of_arrow(rows)
    return _of_rows(schema, [headers, *rows] if headers else rows, [])


def _of_text(schema: Schema, file: str, options: Options) -> Grid:
    with opened(file) as stream:
        pieces = text_pieces(stream, file, options.encoding)
        if suffix_of(file) in JSON_SUFFIXES:
            records = list(JsonFile(schema, pieces, file, True).records())
            grid = _of_rows(schema, [row for row, _ in records], [place for _, place in records])
            return grid._replace(place=Place(file))
        table = DelimitedFile(schema, pieces, file, options.delimiter, True, options.quoting, True)
        headers = table.take_all_columns()
        chunks = list(table.chunks())
    rows = [row for chunk in chunks for row in zip(*chunk.columns.values(), strict=True)]
    if not all(chunk.is_uniform for chunk in chunks):
        rows = [tuple("" if c is MISSING else c for c in r) if MISSING in r else r for r in rows]
    starts, locators = [chunk.first_row for chunk in chunks], [chunk.locate for chunk in chunks]

    def locate(row: int, column: int) -> Place | None:
        return locators[bisect_right(starts, row) - 1](row, str(column))

    return Grid(headers, rows, Place(file), locate, (), True, table.delimiter != ";")


def _of_sheet(schema: Schema, file: str, name: str | None) -> Grid:
    from rete.data.workbooks import find_table

    if (table := find_table(schema, file, name, None)) is None:
        return Grid((), [], Place(file))
    sheet, layout = table
    head, used = layout.first.line - sheet.top - 1, sorted(layout.places.values())

    def is_heading(row: int) -> bool:
        """Is the row one cell that is merged across the whole table?"""
        span = range(used[0], used[-1] + 1)
        is_alike = len(span) > 1 and all(
            sheet.rows[row][n] == sheet.rows[row][used[0]] for n in span
        )
        return is_alike and all(sheet.written[row][n] == "" for n in span[1:])

    rows = [row for row in sheet.below(layout) if not is_heading(row)]
    return Grid(
        sheet.rows[head],
        [tuple(sheet.rows[row]) for row in rows],
        sheet.place(head),
        lambda row, column: sheet.place(rows[row], column),
        sheet.rows[head - 1] if head else (),
    )


def _of_arrow(source: Any) -> Grid:
    arrow, place = optional_module("pyarrow", "arrow"), None
    try:
        if isinstance(source, str):
            place, parquet = Place(source), optional_module("pyarrow.parquet", "arrow")
            if not os.path.isdir(source):
                with opened(source) as stream:
                    data = stream.read()
                is_packed = data.startswith(GZIP_MARK)
                source = arrow.BufferReader(gzip.decompress(data) if is_packed else data)
            source = parquet.read_table(source)
        if isinstance(source, list):
            source = arrow.concat_tables(map(arrow.table, source))
        reader = next((n for n in ("to_table", "read_all", "read") if hasattr(source, n)), None)
        table = getattr(source, reader)() if reader else source
    except (arrow.ArrowException, OSError, EOFError, zlib.error) as error:
        raise InputError(f"the table cannot be read: {error}", place=place) from error
    return _of_columns(table.column_names, table.columns)


def _of_columns(headers: Sequence[object], columns: Sequence[Any]) -> Grid:
    cells = []
    for header, column in zip(headers, columns, strict=True):
        try:
            if isinstance(column, str | bytes) or not isinstance(column, Iterable):
                raise ValueError(f"{show(column)} is not a list of values.")
            cells.append(list(cells_of(column) if is_typed_column(column) else column))
            if len(cells[-1]) != len(cells[0]):
                raise ValueError(f"it has {len(cells[-1])} values, and the first {len(cells[0])}.")
        except (ValueError, OverflowError) as error:
            raise InputError(f"column {header}: {error}", column=str(header)) from None
    return Grid(headers, list(zip(*cells, strict=True)))


def _of_rows(schema: Schema, rows: Sequence[Any], places: Sequence[Place]) -> Grid:
    """Rows that have names of their own, or else sequences of which one is the header."""
    named = [
        row if isinstance(row, Mapping) else dict(zip(headers_of(row), row, strict=True))
        for row in rows
        if isinstance(row, Mapping) or headers_of(row)
    ]
    start = 0
    if len(named) == len(rows):
        headers: Sequence[object] = list(dict.fromkeys(chain.from_iterable(named)))
        cells = [tuple(row.get(header) for header in headers) for row in named]
    else:
        for number, row in enumerate(rows):
            if isinstance(row, str | bytes | Mapping) or not isinstance(row, Iterable):
                raise InputError(f"row {number} is {show(row)}, and not cells.", row=number)
        rows = [tuple(cells_of(row) if is_typed_column(row) else row) for row in rows]
        start = 1 + max(
            range(min(100, len(rows))), key=lambda n: len(named_fields(schema, rows[n]))
        )
        headers, cells = rows[start - 1], []
        for number, row in enumerate(rows[start:]):
            if len(row) > len(headers):
                message = f"row {number} has {len(row)} cells, but the header has {len(headers)}."
                raise InputError(message, row=number)
            cells.append((*row, *[None] * (len(headers) - len(row))))
    return Grid(headers, cells, None, lambda row, _: places[start + row] if places else None)
