"""Reads CSV and TSV files into chunks of text cells, for `conversion`.

Files that people save have titles, comments, blank rows and short rows, all of which are accepted.
`headers` finds the header and the delimiter, `splitter` takes the regular blocks of lines, and
`quoting` splits all others.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from itertools import chain, dropwhile, islice
from operator import itemgetter
from typing import Any

from rete.data.chunks import MISSING, Chunk, named_fields
from rete.data.decoding import Block, BlockSize, line_blocks
from rete.data.headers import FileLayout, HeaderSearch, leading_rows
from rete.data.quoting import (
    ALWAYS_QUOTED,
    QUOTING_ADVICE,
    Dialect,
    Row,
    Unclosed,
    doubt_about,
    lines_of,
    may_be_unquoted_rows,
    rows_of,
    whole_rows,
    with_quoting,
)
from rete.data.splitter import split
from rete.errors import Place
from rete.language.schema import Schema

_HEAD = 1 << 18  # characters, at the least, in which the header is looked for


class DelimitedFile:
    """One CSV or TSV file. The constructor finds the header, and `chunks` reads the rest lazily."""

    def __init__(
        self,
        schema: Schema,
        pieces: Iterable[str],
        file: str,
        delimiter: str | None,
        header: bool | None,
        quoting: bool | None,
        trusts_first_row: bool = False,
    ) -> None:
        """With `trusts_first_row`, a first row that has only fields' names ends the search."""
        self._file, self._quoting = file, quoting
        self._block_size = BlockSize()
        blocks = line_blocks(pieces, file, self._block_size)
        self._blocks = dropwhile(lambda block: block.text.isspace(), blocks)
        head = self._head = _head(self._blocks)
        leading = partial(leading_rows, head, file, delimiter, quoting is not False)
        rows = leading(1) if trusts_first_row else []
        if not any(1 < len(row.cells) == len(named_fields(schema, row.cells)) for row in rows):
            rows = leading()
        self._layout = HeaderSearch(schema, rows, file, header).layout() if rows else None
        self.delimiter = self._layout.first.delimiter if self._layout else delimiter or ","

    def take_all_columns(self) -> list[str]:
        """Have `chunks` give every column, named by its position. Return the header's cells."""
        if self._layout is None:
            return []
        cells = self._layout.first.cells
        self._layout = self._layout._replace(places={str(n): n for n in range(len(cells))})
        return cells

    def chunks(
        self, plain_type: Callable[[str], type] = lambda name: str, threads: int = 1
    ) -> Iterator[Chunk]:
        """`plain_type` tells, block by block, whether a field's cells may be parsed or packed."""
        if self._layout is None:
            return
        done, width, places = 0, len(self._layout.first.cells), self._layout.places
        try:
            for blocks, dialect in self._runs(self._layout):
                rest = None
                while block := rest or next(blocks, None):
                    rest = None
                    if block.text.isspace():
                        continue
                    types = {place: plain_type(name) for name, place in places.items()}
                    cells = None
                    if len(types) == len(places):  # No two fields read one column.
                        cells = _regular_columns(block.text, dialect, width, types, threads)
                    self._block_size.adapt(block, cells)
                    if cells:
                        chunk = self._chunk(block, dialect, done, len(cells[min(types)]))
                        columns = {name: cells[place] for name, place in places.items()}
                        chunk = chunk._replace(columns=columns, is_uniform=True)
                    else:
                        block, rows, rest = whole_rows(block, blocks, dialect)
                        chunk = self._chunk_of_rows(block, dialect, done, rows)
                    if chunk.size:
                        yield chunk
                    done += chunk.size
        except Unclosed as error:
            raise error.located(self._file, QUOTING_ADVICE) from None

    def _chunk(self, block: Block, dialect: Dialect, done: int, size: int) -> Chunk:
        """A chunk that can locate its cells, but has none yet. `done` rows come before it."""
        assert self._layout
        width, places = len(self._layout.first.cells), self._layout.places
        locate = partial(_locate, self._file, block, dialect, width, places, done)
        return Chunk({}, done, size, locate, len(block.text))

    def _chunk_of_rows(
        self, block: Block, dialect: Dialect, done: int, rows: list[list[str]]
    ) -> Chunk:
        assert self._layout
        width = len(self._layout.first.cells)
        is_even = set(map(len, rows)) == {width}
        if not is_even or not all(map(str.strip, map(itemgetter(0), rows))):
            rows = [row for row in rows if _has_values(row, width)]
        chunk = self._chunk(block, dialect, done, len(rows))
        if not is_even:
            self._even_out(rows, width, chunk)
        return chunk._replace(columns=_columns(rows, self._layout.places, dialect.is_padded))

    def _runs(self, layout: FileLayout) -> Iterator[tuple[Iterator[Block], Dialect]]:
        """Yield the blocks below the header in runs, each with the dialect that splits it."""
        first, delimiter, quoting = layout.first, self.delimiter, self._quoting
        start = first.after if layout.is_header else first.line
        text = "".join(islice(lines_of(self._head.text), start - self._head.line, None))
        blocks = chain([Block(start, text)] if text else [], self._blocks)
        is_padded = layout.is_header and first.is_padded
        if quoting is None and (delimiter in ALWAYS_QUOTED or is_padded):
            quoting = True
        if quoting is None and layout.is_header:
            row = Row(first.line, first.text, first.cells)
            if may_be_unquoted_rows(row, delimiter, len(row.cells)):
                raise doubt_about(row, delimiter, self._file)
            if delimiter.join(row.cells) != row.text.rstrip("\r\n"):  # The header is quoted.
                quoting = True
        if quoting is not None:
            yield blocks, Dialect(delimiter, quoting, is_padded)
            return
        for run, is_quoted in with_quoting(blocks, delimiter, len(first.cells), self._file):
            yield run, Dialect(delimiter, is_quoted)

    def _even_out(self, rows: Sequence[list[str]], width: int, chunk: Chunk) -> None:
        """Pad short rows with MISSING, and refuse rows that have values beyond `width`."""
        for index, row in enumerate(rows):
            if len(row) < width:
                # Pad only up to the last column that a field uses, as a header may be very wide.
                assert self._layout
                row += [MISSING] * (max(self._layout.places.values(), default=0) + 1 - len(row))
            elif len(row) > width and "".join(row[width:]).strip():
                raise chunk.error(
                    index,
                    None,
                    f"this row has {len(row)} cells, but the first has {width}. Put a cell "
                    f"that has a {self.delimiter!r} in it in double quotes.",
                )


def _head(blocks: Iterator[Block]) -> Block:
    """Join the first blocks into one, in which to look for the header."""
    line, text = next(blocks, Block(1, ""))
    blank = len(text) - len(text.lstrip())
    while len(text) - blank < _HEAD and (block := next(blocks, None)):
        text += block.text
    return Block(line, text)


def _regular_columns(
    text: str, dialect: Dialect, width: int, types: Mapping[int, type], threads: int
) -> list[Any] | None:
    """Every column of a block, if the compiled splitter can take it. `types` is by position."""
    if "\r" in text:
        text = text.replace("\r\n", "\n")
    if dialect.is_padded or not dialect.delimiter.isascii() or "\r" in text:
        return None
    if not types or max(types) >= width or width > len(text):
        return None
    text = text if text.endswith("\n") else text + "\n"
    wanted = [types.get(place) for place in range(width)]
    return split(text, ord(dialect.delimiter), wanted, dialect.quoting, False, threads)


def _has_values(row: Sequence[str], width: int) -> bool:
    """False for a blank row, and for a comment: a short row that begins with #."""
    if not row or not (row[0].strip() or "".join(row).strip()):
        return False
    return len(row) >= width or not row[0].startswith("#")


def _columns(
    rows: Sequence[Sequence[str]], places: Mapping[str, int], is_padded: bool
) -> dict[str, list[str]]:
    columns = {name: list(map(itemgetter(n), rows)) for name, n in places.items()}
    if not is_padded:
        return columns
    return {
        name: [cell if cell is MISSING else cell.strip() for cell in cells]
        for name, cells in columns.items()
    }


def _locate(
    file: str,
    block: Block,
    dialect: Dialect,
    width: int,
    places: Mapping[str, int],
    first: int,
    row: int,
    field: str | None,
) -> Place:
    """Find a cell for an error by splitting its block again. The block starts at row `first`."""
    rows = (each for each in rows_of(block, dialect) if _has_values(each.cells, width))
    return next(islice(rows, row - first, None)).place(file, places[field] if field else 0)
