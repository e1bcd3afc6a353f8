"""Reads CSV and TSV files into chunks of text cells, for `conversion`.

Files that people save have titles, comments, blank rows and short rows, all of which are accepted.
`headers` finds the header and the delimiter, and `quoting` splits the text into rows.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import partial
from itertools import chain, dropwhile, islice
from operator import itemgetter

from rete.data.cells import MISSING
from rete.data.chunks import Chunk
from rete.data.decoding import Block, line_blocks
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
    split_rows,
    with_quoting,
)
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
    ) -> None:
        self._file, self._quoting = file, quoting
        self._blocks = dropwhile(lambda block: block.text.isspace(), line_blocks(pieces, file))
        head = self._head = _head(self._blocks)
        rows = leading_rows(head, file, delimiter, quoting is not False)
        self._layout = HeaderSearch(schema, rows, file, header).layout() if rows else None
        self.delimiter = self._layout.first.delimiter if self._layout else delimiter or ","

    def chunks(self) -> Iterator[Chunk]:
        if self._layout is None:
            return
        done, width = 0, len(self._layout.first.cells)
        try:
            for blocks, dialect in self._runs(self._layout):
                for block, rows in split_rows(blocks, dialect):
                    is_even = set(map(len, rows)) == {width}
                    if not is_even or not all(map(str.strip, map(itemgetter(0), rows))):
                        rows = [row for row in rows if _has_values(row, width)]
                    places = self._layout.places
                    locate = partial(_locate, self._file, block, dialect, width, places, done)
                    chunk = Chunk({}, done, len(rows), locate, len(block.text))
                    if not is_even:
                        self._even_out(rows, width, chunk)
                    if rows:
                        yield chunk._replace(columns=_columns(rows, places, dialect.is_padded))
                    done += len(rows)
        except Unclosed as error:
            raise error.located(self._file, QUOTING_ADVICE) from None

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
