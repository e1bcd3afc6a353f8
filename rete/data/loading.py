"""The entry point of loading: turns any source that `Engine.load` takes into batches of facts.

`_read` chooses a reader by the source's type or the file's name. Cells from files and data
libraries are converted to the types of their fields, while Python's own rows and lists are taken as
they are. `packed` then makes the batches. docs/reference/loading.md describes the formats.
"""

from __future__ import annotations

import os
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from itertools import chain
from typing import Any, NamedTuple

from rete.data.cells import Conventions
from rete.data.chunks import Chunk, argument_names, field_places
from rete.data.conversion import Converter
from rete.data.decoding import opened, text_pieces, within_memory
from rete.data.frames import is_typed_column
from rete.data.packing import Batch, packed
from rete.data.parquet import arrow_chunks, is_arrow_table, is_parquet, parquet_chunks
from rete.data.relations import Format, RelationFile
from rete.data.rows import cursor_names, row_batches, sized_columns
from rete.data.tables import column_chunks, named_columns, with_maps_as_pairs
from rete.errors import FactError, InputError, show
from rete.language.schema import Schema, is_any_fact, schema_of

JSON_SUFFIXES = (".jsonl", ".ndjson", ".json")


class Options(NamedTuple):
    """The reading options of `Engine.load`. None leaves the choice to the reader."""

    encoding: str | None = None
    delimiter: str | None = None
    header: bool | None = None
    decimal: str | None = None
    dayfirst: bool | None = None
    quoting: bool | None = None
    threads: int = 1
    sheet: str | None = None

    def check(self) -> None:
        is_delimiter = isinstance(self.delimiter, str) and len(self.delimiter) == 1
        for name, is_valid, expected in [
            ("encoding", isinstance(self.encoding, str), "the name of one"),
            (
                "delimiter",
                is_delimiter and self.delimiter not in ('"', "\r", "\n"),
                "one character",
            ),
            ("header", isinstance(self.header, bool), "True or False"),
            ("decimal", self.decimal in (".", ","), '"." or ","'),
            ("dayfirst", isinstance(self.dayfirst, bool), "True or False"),
            ("quoting", isinstance(self.quoting, bool), "True or False"),
            ("sheet", isinstance(self.sheet, str), "the name of one"),
        ]:
            if getattr(self, name) is not None and not is_valid:
                raise InputError(f"{name} must be {expected}, not {show(getattr(self, name))}.")


def batches(cls: type, source: Any, options: Options) -> Iterator[Batch]:
    schema = schema_of(cls)
    if is_any_fact(cls):
        raise FactError("Fact is only a base class. Load into one of its subclasses.")
    options.check()
    check_sheet(source, options)
    return packed(schema, _read(schema, source, options))


def is_workbook(source: object) -> bool:
    """Tell by a path's name, or else by a regular file's contents. Peeking would consume a pipe."""
    if not isinstance(source, str | bytes | os.PathLike):
        return False
    if (path := os.fsdecode(source)).lower().endswith((".xlsx", ".xlsm")):
        return True
    with suppress(OSError, ValueError):
        if os.path.isfile(path):
            with open(path, "rb") as file:
                start = file.read(1 << 12)
            return start.startswith(b"PK\3\4") and (b"xl/" in start or b"docProps/" in start)
    return False


def check_sheet(source: object, options: Options) -> None:
    if options.sheet is not None and not is_workbook(source):
        raise InputError(f"sheet= is for an .xlsx workbook, and {show(source)} is not one.")


def _read(schema: Schema, source: Any, options: Options) -> Iterable[Chunk | list[object]]:
    conventions = Conventions(options.decimal, options.dayfirst)
    if isinstance(source, str | bytes | os.PathLike):
        path = os.fsdecode(source)
        if is_workbook(path):
            from rete.data.workbooks import sheet_chunks

            chunks = sheet_chunks(schema, path, options.sheet, options.header)
            return within_memory(Converter(schema, conventions, True).convert(chunks), path)
        if os.path.isdir(path) or is_parquet(path):
            return Converter(schema, conventions, True).convert(parquet_chunks(schema, path))
        return within_memory(_read_text(schema, path, options), path)
    if is_arrow_table(source):
        return Converter(schema, conventions, True).convert(arrow_chunks(schema, [source]))
    columns = _columns_of(schema, source)
    if columns is None:
        return _read_items(schema, source, conventions)
    is_table = not isinstance(source, Mapping)
    typed = {n: column for n, column in columns.items() if is_table or is_typed_column(column)}
    typed |= {n: with_maps_as_pairs(c) for n, c in typed.items() if not schema.fields[n].is_payload}
    plain = {name: list(column) for name, column in columns.items() if name not in typed}
    if not typed:
        return [Chunk(plain, 0, len(next(iter(plain.values()), ())))]
    return (
        chunk._replace(columns={**chunk.columns, **_part(plain, chunk)})
        for chunk in Converter(schema, conventions, True).convert(column_chunks(typed))
    )


def _read_items(
    schema: Schema, source: Any, conventions: Conventions
) -> Iterator[Chunk | list[object]]:
    """Read an iterable, whose first item shows whether it has rows or Arrow batches."""
    if hasattr(source, "readline"):
        raise InputError("cannot load from an open file. Give its path.")
    try:
        items = iter(source)
    except TypeError:
        raise InputError(
            f"cannot load from {show(source)}. Give a path, a data frame, an array, rows, or a "
            "dict of columns."
        ) from None
    for first in items:
        items, names = chain([first], items), argument_names(schema)
        holds_tables = len(names) == 1 and schema.fields[names[0]].is_payload
        if is_arrow_table(first) and not holds_tables:
            yield from Converter(schema, conventions, True).convert(arrow_chunks(schema, items))
        else:
            yield from row_batches(schema, items, cursor_names(source))
        return


def _part(columns: Mapping[str, list[object]], chunk: Chunk) -> dict[str, list[object]]:
    """Slice whole columns down to the rows of a chunk."""
    return {
        n: cells[chunk.first_row : chunk.first_row + chunk.size] for n, cells in columns.items()
    }


def _columns_of(schema: Schema, source: Any) -> dict[str, Any] | None:
    """The column of each field, or None if the source is not made of columns."""
    names = argument_names(schema)
    if isinstance(source, Mapping):
        return sized_columns(schema, source)
    if table := named_columns(source):
        headers, columns = table
        if list(headers) != list(range(len(headers))):
            return {name: columns[n] for name, n in field_places(schema, headers, None).items()}
    elif is_typed_column(source) and len(names) == 1:
        columns = [source]
    elif getattr(source, "ndim", 0) == 2 and hasattr(source, "__array__"):
        columns = list(source.__array__().T if not hasattr(source, "mask") else source.T)
    else:
        return None
    if len(columns) > len(names):
        message = f"row 0 has {len(columns)} values, but {schema.name} has {', '.join(names)}."
        raise InputError(message, row=0)
    return sized_columns(schema, dict(zip(names, columns, strict=False)))


def suffix_of(file: str) -> str:
    return os.path.splitext(re.sub(r"\.gz(ip)?$", "", file.lower()))[1]


def _read_text(schema: Schema, file: str, options: Options) -> Iterator[Chunk]:
    """Each reader is imported when it is first needed, which shortens the start of a program."""
    suffix = suffix_of(file)
    with opened(file) as stream:
        pieces = text_pieces(stream, file, options.encoding)
        conventions = Conventions(options.decimal, options.dayfirst)
        converter = Converter(schema, conventions, True)
        if suffix in JSON_SUFFIXES:
            from rete.data.jsonlines import JsonFile

            chunks = JsonFile(schema, pieces, file, suffix == ".json").chunks()
        elif suffix == ".facts":
            format = Format(options.delimiter or "\t", bool(options.header), bool(options.quoting))
            chunks = RelationFile(schema, pieces, file, format, options.threads).chunks()
        else:
            from rete.data.delimited import DelimitedFile

            table = DelimitedFile(
                schema, pieces, file, options.delimiter, options.header, options.quoting
            )
            # Semicolons suggest a locale with decimal commas, where 1.234 may well mean 1234.
            if table.delimiter == ";":
                converter = Converter(schema, conventions, False)
            chunks = table.chunks(converter.plain_type, options.threads)
        yield from converter.convert(chunks)
