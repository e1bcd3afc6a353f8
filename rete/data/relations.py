"""Relations in Soufflé's files, where every line is a fact and every character counts."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

from rete.data.annotations import Unsigned, field_types
from rete.data.chunks import CHUNK, Chunk
from rete.data.delimited import allow_long_cells
from rete.data.listing import Listing
from rete.data.splitter import split
from rete.errors import InputError, Place, show
from rete.language.schema import Schema

_BLOCK = 1 << 15  # characters
_INTEGER = re.compile(r"\s*[+-]?[0-9]{1,4000}", re.ASCII)
_UNSIGNED = re.compile(r"0x[0-9a-fA-F]{1,16}|0b[01]{1,64}|\s*\+?[0-9]{1,20}", re.ASCII)
_FLOAT = re.compile(
    r"\s*[+-]?(([0-9]+\.?[0-9]*|\.[0-9]+)(e[+-]?[0-9]+)?|inf(inity)?|nan)", re.I | re.A
)


class Format(NamedTuple):
    delimiter: str = "\t"
    headers: bool = False
    rfc4180: bool = False
    columns: tuple[int, ...] | None = None  # where in a line each attribute is


def _number(cell: str) -> int:
    if not _INTEGER.fullmatch(cell):
        raise ValueError("a number")
    return int(cell)


def _unsigned(cell: str) -> int:
    if (
        not _UNSIGNED.fullmatch(cell)
        or (n := int(cell, {"0x": 16, "0b": 2}.get(cell[:2], 10))) >> 32
    ):
        raise ValueError("an unsigned, which goes from 0 to 4294967295")
    return n


def _float(cell: str) -> float:
    if not _FLOAT.fullmatch(cell):
        raise ValueError("a float")
    return float(cell)


_READERS: dict[tuple[Any, ...], Callable[[str], object]] = {
    (int,): _number,
    (Unsigned,): _unsigned,
    (float,): _float,
}


class RelationFile:
    """Gives the numbers of a file as numbers, and all else as text."""

    def __init__(self, schema: Schema, text: str, file: str, format: Format) -> None:
        if "\r" in text and not format.rfc4180:
            text = text.replace("\r\n" if "\n" in text else "\r", "\n").removesuffix("\r")
        self._text = text
        self._file, self._format, self._names = file, format, schema.columns
        types = field_types(schema.cls)
        self._readers = [
            None if types[name].is_optional else _READERS.get(types[name].choices)
            for name in self._names
        ]
        self._places = (format.columns or range(len(self._names)))[: len(self._names)]

    def chunks(self) -> Iterator[Chunk]:
        done = 0
        for size, lines, columns in self._quoted() if self._format.rfc4180 else self._plain():
            chunk = Chunk({}, done, size, partial(self._locate, lines, done))
            read = [self._read(chunk, index, cells) for index, cells in enumerate(columns)]
            yield chunk._replace(columns=dict(zip(self._names, read, strict=True)))
            done += size

    def _plain(self) -> Iterator[tuple[int, Sequence[int], Sequence[Any]]]:
        text, delimiter = self._text, self._format.delimiter
        is_simple = self._names and not self._format.columns and len(delimiter.encode()) == 1
        start, line = ((text.find("\n") + 1 or len(text)), 2) if self._format.headers else (0, 1)
        while start < len(text):
            end = text.find("\n", start + _BLOCK) + 1 or len(text)
            block = text[start:end].removesuffix("\n")
            lines = range(line, line + block.count("\n") + 1)
            columns = None
            if is_simple and not (delimiter == "," and "[" in block):
                integral = [reader is _number for reader in self._readers]
                columns = split(f"{block}\n".encode(), ord(delimiter), integral)
            rows = (self._cells(each) for each in block.split("\n"))
            yield len(lines), lines, columns or self._columns(list(rows), lines)
            start, line = end, lines.stop

    def _cells(self, line: str) -> list[str]:
        delimiter = self._format.delimiter
        if "," not in delimiter or "[" not in line:
            return line.split(delimiter)
        cells: list[str] = []
        for piece in line.split(delimiter):  # a comma inside square brackets is part of its cell
            is_inside = cells and cells[-1].count("[") > cells[-1].count("]")
            cells.append(cells.pop() + delimiter + piece if is_inside else piece)
        return cells

    def _quoted(self) -> Iterator[tuple[int, Sequence[int], Sequence[Any]]]:
        allow_long_cells()
        stream = io.StringIO(self._text, newline="")
        reader = csv.reader(stream, delimiter=self._format.delimiter, strict=True)

        def numbered() -> Iterator[tuple[int, list[str]]]:
            line = 1
            try:
                for row in reader:
                    yield line, row or [""]
                    line = reader.line_num + 1
            except csv.Error as error:
                message = f"a quoted cell is not closed as it must be ({error})."
                raise InputError(message, place=self._place(line, 0)) from None

        records = islice(numbered(), self._format.headers, None)
        while batch := list(islice(records, CHUNK)):
            lines, rows = zip(*batch, strict=True)
            yield len(lines), lines, self._columns(rows, lines)

    def _columns(self, rows: Sequence[Sequence[str]], lines: Sequence[int]) -> list[list[str]]:
        needed = max(self._places, default=-1) + 1
        for row, line in zip(rows, lines, strict=True):
            if len(row) < needed:
                name = next(
                    n for n, p in zip(self._names, self._places, strict=True) if p >= len(row)
                )
                raise InputError(
                    f"this line has {len(row)} of {needed} columns, so {name} has no value."
                    f"{self._hint(row[-1])}",
                    column=name,
                    place=self._place(line, len(row) - 1),
                )
        return [[row[place] for row in rows] for place in self._places]

    def _hint(self, cell: str) -> str:
        wanted = "tabs" if self._format.delimiter == "\t" else repr(self._format.delimiter)
        for mark, name in ("\t", "tabs"), (",", "commas"), (";", "semicolons"), (" ", "spaces"):
            if mark in cell.strip():
                return f" It has {name} where {wanted} belong."
        return ""

    def _read(self, chunk: Chunk, index: int, cells: Any) -> Any:
        reader = self._readers[index]
        if reader is None or isinstance(cells, memoryview):
            return cells
        values = []
        try:
            for cell in cells:
                values.append(reader(cell))
        except ValueError as error:
            name, number = self._names[index], self._places[index] + 1
            message = f"column {number} ({name}): {show(cell)} is not {error}.{self._hint(cell)}"
            raise chunk.error(len(values), name, message) from None
        return values

    def _locate(self, lines: Sequence[int], first: int, row: int, field: str | None) -> Place:
        return self._place(
            lines[row - first], self._places[self._names.index(field)] if field else 0
        )

    def _place(self, line: int, index: int) -> Place:
        stream = io.StringIO(self._text, newline="" if self._format.rfc4180 else "\n")
        text = next(islice(stream, line - 1, None), "").rstrip("\r\n")
        cells = [*self._cells(text), ""]
        start = min(len(text), sum(len(cell + self._format.delimiter) for cell in cells[:index]))
        return Place(self._file, line, text, start, len(cells[min(index, len(cells) - 1)]))


def write_relation(
    listing: Listing, attributes: Sequence[str], format: Format, write: Callable[[bytes], object]
) -> None:
    def spell(value: object, column: int) -> bytes:
        if isinstance(value, str):
            text = '"{}"'.format(value.replace('"', '""')) if format.rfc4180 else value
        else:
            text = repr(value).removesuffix(".0")
        return (text + ("\n" if column == len(attributes) - 1 else format.delimiter)).encode()

    listing.write(spell, write if attributes else lambda nothing: write(b"()\n"))
