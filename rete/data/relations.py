"""Reads and writes relations in Soufflé's file format, for `.facts` files and the command line.

Unlike `delimited`, this reader infers no layout. Cells go to fields by position, spaces in a symbol
are kept, and there are no titles or comments. Only blank lines at the end of a file are dropped,
and only if they cannot be facts. Regular blocks take the fast path in `splitter`, and any block
that it refuses is split again in Python, which can say what is wrong.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from itertools import chain, islice
from typing import Any, NamedTuple

from rete.data.annotations import Unsigned, field_types
from rete.data.chunks import Chunk
from rete.data.decoding import LONGEST_LINE, Block, BlockSize, count_breaks, line_blocks
from rete.data.listing import Listing
from rete.data.quoting import LONGEST_ROW, Dialect, Unclosed, lines_of, rows_of, split_rows
from rete.data.splitter import split
from rete.data.texts import Texts
from rete.errors import InputError, Place, show
from rete.language.schema import Schema

_INTEGER = re.compile(r"\s*[+-]?[0-9]{1,4000}", re.ASCII)
_UNSIGNED = re.compile(r"0x[0-9a-fA-F]{1,16}|0b[01]{1,64}|\s*\+?[0-9]{1,20}", re.ASCII)
_FLOAT = re.compile(
    r"\s*[+-]?(([0-9]+(\.[0-9]*)?|\.[0-9]+)(e[+-]?[0-9]+)?|inf(inity)?|nan)", re.I | re.A
)


class Format(NamedTuple):
    """The layout of a file, in the terms of the parameters of `.input` and `.output`."""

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
    """Reads one file. Plain number fields are parsed here, and all other cells stay text."""

    def __init__(
        self, schema: Schema, pieces: Iterator[str], file: str, format: Format, threads: int = 1
    ) -> None:
        self._pieces, self._threads, self._block_size = pieces, threads, BlockSize()
        self._file, self._format, self._names = file, format, schema.columns
        types = field_types(schema.cls)
        self._readers = [
            None if types[name].is_optional else _READERS.get(types[name].choices)
            for name in self._names
        ]
        self._places = (format.columns or range(len(self._names)))[: len(self._names)]
        self._needed = max(self._places, default=-1) + 1  # cells in a line
        kinds = [types[name] for name in self._names]
        self._is_text = [not kind.choices or kind == ((str,), False) for kind in kinds]
        # True if a line of empty cells is a valid fact.
        self._takes_blanks = not any(self._readers) and all(
            types[name].is_optional
            or str in types[name].choices
            or not schema.fields[name].is_required
            for name in self._names
        )

    def chunks(self) -> Iterator[Chunk]:
        done, places = 0, dict(zip(self._names, self._places, strict=True))
        for block, size, columns in self._quoted() if self._format.rfc4180 else self._plain():
            locate = partial(_locate, self._file, self._format, block, places, done)
            chunk = Chunk({}, done, size, locate, len(block.text), is_uniform=True)
            read = [self._read(chunk, index, cells) for index, cells in enumerate(columns)]
            yield chunk._replace(columns=dict(zip(self._names, read, strict=True)))
            done += size

    def _plain(self) -> Iterator[tuple[Block, int, Sequence[Any]]]:
        """Yield each block of an unquoted file, with its number of rows and its columns."""
        delimiter = self._format.delimiter
        is_simple = self._names and not self._format.columns and len(delimiter.encode()) == 1
        types = [
            int if reader is _number else float if reader is _float else Texts if is_text else str
            for reader, is_text in zip(self._readers, self._is_text, strict=True)
        ]
        for block in self._without_blank_end(self._plain_blocks()):
            text, columns = block.text if block.text.endswith("\n") else block.text + "\n", None
            if is_simple and not (delimiter == "," and "[" in text):
                columns = split(text, ord(delimiter), types, False, True, self._threads)
            self._block_size.adapt(block, columns)
            if not columns:
                rows = [_cells(line, delimiter) for line in text[:-1].split("\n")]
                columns = self._columns(rows, block)
            yield block, len(columns[0]) if columns else text.count("\n"), columns

    def _plain_blocks(self) -> Iterator[Block]:
        """The lines below the header, with line feeds between them."""
        pieces = _with_line_feeds(self._pieces)
        for line, text in line_blocks(pieces, self._file, self._block_size, only_feeds=True):
            if "\r" in text:
                text = text.replace("\r\n", "\n").removesuffix("\r")
            if line == 1 and self._format.headers:
                line, text = 2, text.partition("\n")[2]
            if text:
                yield Block(line, text)

    def _quoted(self) -> Iterator[tuple[Block, int, Sequence[Any]]]:
        dialect = Dialect(self._format.delimiter)
        blocks = self._without_blank_end(line_blocks(self._pieces, self._file))
        try:
            for block, rows in split_rows(blocks, dialect, skips_blanks=False):
                if block.line == 1 and self._format.headers:
                    header = next(rows_of(block, dialect)).text
                    block = Block(1 + count_breaks(header), block.text.removeprefix(header))
                    del rows[0]
                if rows:
                    yield block, len(rows), self._columns([row or [""] for row in rows], block)
        except Unclosed as error:
            raise error.located(self._file) from None

    def _without_blank_end(self, blocks: Iterable[Block]) -> Iterator[Block]:
        """Drop the blank lines at the end of the file, unless they are facts.

        The blank lines that end a block are held back until a later block shows that more follows.
        """
        held: list[Block] = []
        size = 0
        for line, text in blocks:
            end = self._end_of_facts(text)
            if end:
                yield from held
                yield Block(line, text[:end])
                held, size = [], 0
            # Hold only enough blank lines to cause the error if more text follows: the first run,
            # or with quoting more than the longest row can contain.
            if end < len(text) and size <= (2 * LONGEST_ROW if self._format.rfc4180 else 0):
                kept = text[:end]
                breaks = count_breaks(kept) if self._format.rfc4180 else kept.count("\n")
                held.append(Block(line + breaks, text[end:]))
                size += len(text) - end

    def _end_of_facts(self, text: str) -> int:
        """The index in `text` from which all lines are blank and cannot be facts."""
        if self._takes_blanks and self._needed <= 1:
            return len(text)
        delimiter, end = self._format.delimiter, len(text.rstrip())
        if self._takes_blanks and delimiter in text[end:]:  # It may be a line of empty symbols.
            start = end
            for line in lines_of(text[end:]):
                if line.count(delimiter) + 1 >= self._needed:
                    end = start + 1
                start += len(line)
        if not end:
            return 0
        found = re.compile(r"\r\n?|\n" if self._format.rfc4180 else r"\n").search(text, end)
        return found.end() if found else len(text)

    def _columns(self, rows: Sequence[Sequence[str]], block: Block) -> list[list[str]]:
        for number, row in enumerate(rows):
            if len(row) < self._needed:
                name = next(
                    n for n, p in zip(self._names, self._places, strict=True) if p >= len(row)
                )
                raise InputError(
                    f"this line has {len(row)} of {self._needed} columns, so {name} has no value."
                    f"{self._hint(row[-1])}",
                    column=name,
                    place=_place(self._file, self._format, block, number, len(row) - 1),
                )
        return [[row[place] for row in rows] for place in self._places]

    def _hint(self, cell: str) -> str:
        """A sentence for an error, if the cell suggests that the file has another delimiter."""
        wanted = "tabs" if self._format.delimiter == "\t" else repr(self._format.delimiter)
        for mark, name in ("\t", "tabs"), (",", "commas"), (";", "semicolons"), (" ", "spaces"):
            if mark in cell.strip():
                return f" It has {name} where {wanted} belong."
        return ""

    def _read(self, chunk: Chunk, index: int, cells: Any) -> Any:
        reader = self._readers[index]
        if reader is None or not cells or not isinstance(cells[0], str):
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


def _with_line_feeds(pieces: Iterator[str]) -> Iterator[str]:
    """Turn carriage returns into line feeds, if no feed comes within `LONGEST_LINE`."""
    held, size = [], 0
    for piece in pieces:
        held.append(piece)
        if "\n" in piece:
            return chain(held, pieces)
        if (size := size + len(piece)) > LONGEST_LINE:
            break
    return (piece.replace("\r", "\n") for piece in chain(held, pieces))


def _cells(line: str, delimiter: str) -> list[str]:
    if "," not in delimiter or "[" not in line:
        return line.split(delimiter)
    cells: list[list[str]] = []
    depth = 0
    for piece in line.split(delimiter):  # a comma inside square brackets is part of its cell
        if depth <= 0:
            cells.append([])
        cells[-1].append(piece)
        depth = max(depth, 0) + piece.count("[") - piece.count("]")
    return list(map(delimiter.join, cells))


def _locate(
    file: str,
    format: Format,
    block: Block,
    places: dict[str, int],
    first: int,
    row: int,
    field: str | None,
) -> Place:
    return _place(file, format, block, row - first, places[field] if field else 0)


def _place(file: str, format: Format, block: Block, row: int, index: int) -> Place:
    """Where a cell is, given its row within the block."""
    if format.rfc4180:
        line, text, _ = next(islice(rows_of(block, Dialect(format.delimiter)), row, None))
        text = lines_of(text).readline().rstrip("\r\n")
    else:
        line, text = block.line + row, block.text.split("\n")[row].rstrip("\r")
    cells = [*_cells(text, format.delimiter), ""]
    start = min(len(text), sum(len(cell + format.delimiter) for cell in cells[:index]))
    return Place(file, line, text, start, len(cells[min(index, len(cells) - 1)]))


def write_relation(
    listing: Listing, attributes: Sequence[str], format: Format, write: Callable[[bytes], object]
) -> None:
    """Write the rows, without a header. The one fact of a relation without attributes is `()`."""

    def spell(value: object, column: int) -> bytes:
        if isinstance(value, str):
            text = '"{}"'.format(value.replace('"', '""')) if format.rfc4180 else value
        else:
            text = repr(value).removesuffix(".0")
        return (text + ("\n" if column == len(attributes) - 1 else format.delimiter)).encode()

    listing.write(spell, write if attributes else lambda nothing: write(b"()\n"))
