"""Reads Parquet files and folders, and Arrow tables, streams and data sets, a batch at a time.

Each source becomes a series of `TablePart`s. `_chunks` adds the columns that are stored outside the
batches, which are partition values and a pandas range index, and passes the result to `tables`.
"""

from __future__ import annotations

import gzip
import os
import re
import shutil
import zlib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, suppress
from itertools import chain, groupby
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import unquote

from rete.data.chunks import Chunk, field_places, named_fields
from rete.data.decoding import GZIP_MARK, PARQUET_MARK, opened
from rete.data.frames import library_of, optional_module
from rete.data.tables import TABLE_CHUNK, column_chunks
from rete.errors import InputError, Place, show
from rete.language.schema import Schema

_NAME = re.compile(r"\.(parquet|parq|pq)(\.(gz|gzip|snappy|zst|zstd|lz4|br|brotli))?$", re.I)
_NULL_PARTITION = "__HIVE_DEFAULT_PARTITION__"


class TablePart(NamedTuple):
    """The batches of one table or file, which share a schema.

    `constants` has the values that folders such as `year=2025` give to all of the rows.
    """

    layout: Any  # an Arrow schema
    batches: Iterable[Any]
    file: str = ""
    constants: Mapping[str, object] = {}


def is_parquet(path: str) -> bool:
    """Tell by the name, or else by a regular file's first bytes. Peeking would consume a pipe."""
    if _NAME.search(path):
        return True
    with suppress(OSError, ValueError):
        if os.path.isfile(path):
            with open(path, "rb") as file:
                return file.read(len(PARQUET_MARK)) == PARQUET_MARK
    return False


def is_arrow_table(source: object) -> bool:
    marks = ("schema", "projected_schema", "physical_schema")
    return library_of(source) == "pyarrow" and any(hasattr(type(source), m) for m in marks)


def arrow_chunks(schema: Schema, sources: Iterable[Any]) -> Iterator[Chunk]:
    """`sources` are the parts of one table, in any of Arrow's forms."""
    arrow = optional_module("pyarrow", "arrow")
    try:
        yield from _chunks(schema, _arrow_parts(schema, sources))
    except arrow.ArrowException as error:
        raise InputError(f"the table cannot be read: {error}") from error


def _arrow_parts(schema: Schema, sources: Iterable[Any]) -> Iterator[TablePart]:
    """Group consecutive tables and batches that share a schema, and open any other source."""
    for is_batch, group in groupby(sources, lambda source: hasattr(source, "column_names")):
        if is_batch:
            for (layout, _), alike in groupby(
                group, lambda table: (table.schema, table.schema.metadata)
            ):
                yield TablePart(layout, alike)
        else:
            for source in group:
                yield from _parts_of(schema, source)


def _parts_of(schema: Schema, source: Any) -> Iterator[TablePart]:
    if hasattr(source, "schema_arrow"):
        yield _file_part(schema, source)
    elif hasattr(source, "get_fragments"):
        columns = _wanted(schema, source.schema)
        tagged = source.scanner(columns=columns).scan_batches()
        yield TablePart(source.schema, ())  # An empty data set still needs the right columns.
        for path, group in groupby(tagged, lambda each: getattr(each.fragment, "path", "")):
            first = next(group)
            layout = source.schema.with_metadata(first.fragment.physical_schema.metadata or {})
            yield TablePart(layout, (each.record_batch for each in chain([first], group)), path)
    elif hasattr(source, "read_next_batch"):
        yield TablePart(source.schema, source)
    elif name := next((n for n in ("to_table", "read_all", "read") if hasattr(source, n)), None):
        table = getattr(source, name)()
        yield TablePart(table.schema, [table])
    else:
        raise InputError(f"{show(source)} is not an Arrow table or batch.")


def _wanted(schema: Schema, layout: Any) -> list[str]:
    """The columns to read: those that name fields, or else the first, so rows can be counted."""
    places = named_fields(schema, layout.names).values()
    return [*dict.fromkeys(layout.names[n] for each in places for n in each)] or layout.names[:1]


def _file_part(schema: Schema, reader: Any) -> TablePart:
    layout = reader.schema_arrow
    return TablePart(layout, reader.iter_batches(TABLE_CHUNK, columns=_wanted(schema, layout)))


def parquet_chunks(schema: Schema, path: str) -> Iterator[Chunk]:
    """`path` is a file, or a folder of files."""
    files = _folder_files(path) if os.path.isdir(path) else {path: {}}
    parquet = optional_module("pyarrow.parquet", "arrow")
    arrow, done = optional_module("pyarrow", "arrow"), 0
    for file, constants in files.items():
        with ExitStack() as stack:
            stream = stack.enter_context(opened(file))
            try:
                # Parquet is read from its end, so a gzipped file is first unpacked to disk.
                if stream.read(len(GZIP_MARK)) == GZIP_MARK:
                    stream.seek(0)
                    packed = gzip.GzipFile(fileobj=stream)
                    import tempfile  # It is slow to import, and few files need it.

                    stream = stack.enter_context(tempfile.TemporaryFile())
                    shutil.copyfileobj(packed, stream)
                part = _file_part(schema, parquet.ParquetFile(stream))
                for chunk in _chunks(schema, [part._replace(file=file, constants=constants)], done):
                    yield chunk
                    done += chunk.size
            except (arrow.ArrowException, OSError, EOFError, zlib.error) as error:
                message = f"cannot be read as Parquet: {error}"
                raise InputError(message, place=Place(file)) from error


def _folder_files(folder: str) -> dict[str, dict[str, object]]:
    """Each Parquet file, with the values that folders such as `year=2025` give its rows."""

    def refuse(error: OSError) -> None:
        raise InputError(f"cannot be opened: {error.strerror}.", place=Place(error.filename))

    files: dict[str, dict[str, Any]] = {}
    for parent, folders, names in os.walk(folder, onerror=refuse, followlinks=True):
        # Writers keep their metadata and unfinished files under names that begin with _ or a dot.
        folders[:] = sorted(n for n in folders if "=" in n or not n.startswith(("_", ".")))
        pairs = [name.partition("=") for name in Path(parent).relative_to(folder).parts]
        for name in sorted(names):
            if not name.startswith(("_", ".")) and is_parquet(file := os.path.join(parent, name)):
                files[file] = {
                    unquote(key): None if value == _NULL_PARTITION else unquote(value)
                    for key, mark, value in pairs
                    if mark
                }
    if not files:
        message = "cannot be opened: it is a folder, and has no Parquet files."
        raise InputError(message, place=Place(folder))
    for key in {key for constants in files.values() for key in constants}:
        having = [constants for constants in files.values() if constants.get(key) is not None]
        if all(re.fullmatch(r"0|-?[1-9][0-9]{0,17}", constants[key]) for constants in having):
            for constants in having:
                constants[key] = int(constants[key])
    return files


def _chunks(schema: Schema, parts: Iterable[TablePart], done: int = 0) -> Iterator[Chunk]:
    """Cut the parts into chunks, whose rows are numbered from `done`."""
    arrow = optional_module("pyarrow", "arrow")
    for layout, batches, file, constants in parts:
        place = Place(file) if file else None
        constants = {name: value for name, value in constants.items() if name not in layout.names}
        headers = [*layout.names, *constants]
        index = _RangeIndex.of(layout, schema, headers, place)
        headers += [index.name] if index else []
        wanted = {name: headers[n] for name, n in field_places(schema, headers, place).items()}
        sized = ((batch, batch.num_rows) for batch in batches)
        if index and not layout.names:  # Without a column, a file cannot count its rows.
            sized = ((None, size) for size in [index.size_alone(constants)])
        for batch, size in sized:
            added = {name: arrow.repeat(value, size) for name, value in constants.items()}
            if index:
                added[index.name] = arrow.array(index.take(size), arrow.int64())
            columns = {n: added[h] if h in added else batch[h] for n, h in wanted.items()}
            yield from column_chunks(columns, done, file)
            done += size
        if index:
            index.check_end()


class _RangeIndex:
    """Rebuilds a pandas RangeIndex, which is saved in the schema's metadata and has no column."""

    def __init__(self, name: str, labels: range, place: Place | None) -> None:
        self.name, self._labels, self._place = name, labels, place
        self._used = 0

    @classmethod
    def of(
        cls, layout: Any, schema: Schema, headers: list[str], place: Place | None
    ) -> _RangeIndex | None:
        """The table's range index, if it has one that names a field that no column supplies."""
        with suppress(ValueError, TypeError, LookupError):
            [index] = layout.pandas_metadata["index_columns"]
            fields = named_fields(schema, [index["name"]]).keys() - named_fields(schema, headers)
            if index["name"] and fields:
                labels = range(index["start"], index["stop"], index["step"])
                return cls(index["name"], labels, place)
        return None

    def size_alone(self, constants: Mapping[str, object]) -> int:
        """The number of rows of a table that has no columns besides this index.

        Raises for a partition, as the range describes the whole frame and not this share of it.
        """
        if constants:
            raise self._mismatch()
        return len(self._labels)

    def take(self, size: int) -> range:
        labels = self._labels[self._used : self._used + size]
        self._used += size
        if len(labels) < size:
            self.check_end()
        return labels

    def check_end(self) -> None:
        if self._used not in (0, len(self._labels)):
            raise self._mismatch()

    def _mismatch(self) -> InputError:
        return InputError(
            f"pandas saved the index {self.name!r} as a range of {len(self._labels)} labels, "
            "which no longer matches the rows. Call reset_index() before saving the frame.",
            place=self._place,
        )
