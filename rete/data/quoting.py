"""Splits blocks of delimited text into rows, where a quoted cell may run over several lines.

`delimited` and `relations` both split their text here. In a file with commas or semicolons, a quote
at the start of a cell opens a quoted cell by default. Files with other delimiters are as often
written with no quoting at all, so `with_quoting` infers from the text which kind a file is. A wrong
guess could silently merge the rows between two stray quotes, so real doubt is an error.
"""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Iterable, Iterator
from itertools import chain, dropwhile
from typing import Any, NamedTuple

from rete.data.backlog import Backlog, BacklogFull
from rete.data.decoding import LONGEST_LINE, Block, count_breaks
from rete.errors import InputError, Place

ALWAYS_QUOTED = ",;"  # delimiters
QUOTING_ADVICE = " If quotes are ordinary characters in this file, pass quoting=False."
LONGEST_ROW = 2 * LONGEST_LINE


class Dialect(NamedTuple):
    """`is_padded` means that spaces follow each delimiter."""

    delimiter: str
    quoting: bool = True
    is_padded: bool = False

    def reader(self, lines: Iterable[str], strict: bool | None = None) -> Any:
        """Make a `csv.reader` for this dialect.

        A strict reader refuses text after a closing quote. Padding puts spaces there, so by default
        a padded dialect is not strict.
        """
        csv.field_size_limit(max(csv.field_size_limit(), LONGEST_LINE))
        return csv.reader(
            lines,
            delimiter=self.delimiter,
            quoting=csv.QUOTE_MINIMAL if self.quoting else csv.QUOTE_NONE,
            skipinitialspace=self.is_padded,
            strict=not self.is_padded if strict is None else strict,
        )


class Row(NamedTuple):
    """`text` has all the lines of the row, and `line` is the number of the first."""

    line: int
    text: str
    cells: list[str]

    def place(self, file: str, index: int) -> Place:
        """The place in the file of the cell at `index`, for an error message."""
        text = lines_of(self.text).readline().rstrip("\r\n")
        cell = self.cells[index] if index < len(self.cells) else ""
        least = min(len(text), sum(len(before) + 1 for before in self.cells[:index]))
        return Place(file, self.line, text, max(least, text.find(cell, least)), len(cell))


class Unclosed(Exception):
    """A quoted cell that does not end as it must. `args` are its row, and what is wrong."""

    def located(self, file: str, advice: str = "") -> InputError:
        row, reason = self.args
        message = f"a quoted cell is not closed as it must be ({reason}).{advice}"
        return InputError(message, place=row.place(file, 0))


def lines_of(text: str) -> io.StringIO:
    """A stream of the text's lines, which keep their line endings unchanged."""
    return io.StringIO(text, newline="")


def rows_of(block: Block, dialect: Dialect) -> Iterator[Row]:
    """Split a block from `split_rows` again, more slowly, to get each row's line and text."""
    lines = lines_of(block.text)
    reader, line, start = dialect.reader(lines), block.line, 0
    for cells in reader:
        yield Row(line, block.text[start : lines.tell()], cells)
        line, start = block.line + reader.line_num, lines.tell()


def split_rows(
    blocks: Iterator[Block], dialect: Dialect, skips_blanks: bool = True
) -> Iterator[tuple[Block, list[list[str]]]]:
    """Blocks that end where a row does, each with the cells of its rows. Raises Unclosed."""
    rest = None
    while block := rest or next(blocks, None):
        rest = None
        if skips_blanks and block.text.isspace():
            continue
        block, rows, rest = whole_rows(block, blocks, dialect)
        yield block, rows


def whole_rows(
    block: Block, blocks: Iterator[Block], dialect: Dialect
) -> tuple[Block, list[list[str]], Block | None]:
    """Split a block into rows, reading on into `blocks` if its last row continues there.

    Returns the text that was used, its rows, and the unused rest of the last block that was read.
    """
    texts, streams = [block.text], [lines_of(block.text)]

    def later_lines() -> Iterator[str]:
        for _, text in blocks:
            texts.append(text)
            streams[:] = [lines_of(text)]
            yield from iter(streams[0].readline, "")
            if sum(map(len, texts)) > len(block.text) + LONGEST_ROW:
                raise csv.Error(f"a row may have at most {LONGEST_ROW:,} characters")
        raise csv.Error("unexpected end of data")

    reader = dialect.reader(chain(streams[0], later_lines()))
    count = count_breaks(block.text) + (block.text[-1] not in "\r\n")
    rows, done = [], 0
    try:
        for row in reader:
            rows.append(row)
            if (done := reader.line_num) >= count:
                break
    except csv.Error as error:
        text = lines_of(block.text).readlines()[done]
        raise Unclosed(Row(block.line + done, text, []), error) from None
    rest = streams[0].read()
    whole = Block(block.line, "".join(texts).removesuffix(rest))
    return whole, rows, Block(block.line + done, rest) if rest else None


def with_quoting(
    blocks: Iterator[Block], delimiter: str, width: int, file: str
) -> Iterator[tuple[Iterator[Block], bool]]:
    """The blocks in runs, each with whether to unquote its cells.

    From the first cell that begins with a quote, blocks wait until one shows how the file was
    written. If none does, cells such as "a" are taken to be quoted.
    """
    ends = f"\r\n{re.escape(delimiter)}"
    opening = re.compile(f'"(?<![^{ends}]")')
    telling = re.compile(f'{opening.pattern}(?![^"{ends}]*+"(?![^{ends}]))')  # any but "a"
    for block in blocks:
        if '"' in block.text and opening.search(block.text):
            break
        yield iter([block]), False
    else:
        return
    with Backlog[Block]() as backlog:

        def kept() -> Iterator[Block]:
            for each in chain([block], blocks):
                backlog.add(each, len(each.text))
                yield each

        try:
            later = dropwhile(lambda each: not telling.search(each.text), kept())
            quoting = _shown_quoting(later, delimiter, width, file)
        except BacklogFull:
            raise _doubt(Place(file, block.line)) from None
        yield chain(backlog.drain(), blocks), quoting


def _shown_quoting(blocks: Iterator[Block], delimiter: str, width: int, file: str) -> bool:
    """Whether the file uses quoting, judged by the first row that shows it either way.

    A malformed quoted cell means no, and a cell that needs its quotes means yes. If neither comes,
    the answer is yes, unless some row may be the work of stray quotes, which is an error.
    """
    dialect, doubt = Dialect(delimiter), None
    try:
        for block, _ in split_rows(blocks, dialect):
            for row in rows_of(block, dialect) if '"' in block.text else ():
                if '"' not in row.text:
                    continue
                if may_be_unquoted_rows(row, delimiter, width):
                    doubt = doubt or row
                elif _needs_quotes(row, delimiter):
                    return True
    except Unclosed:
        return False
    if doubt:
        raise doubt_about(doubt, delimiter, file)
    return True


def _needs_quotes(row: Row, delimiter: str) -> bool:
    """Whether a quoted cell of the row holds something that only quoting could carry."""
    return any(
        ('"' in cell or delimiter in cell or "\n" in cell or "\r" in cell)
        and '"{}"'.format(cell.replace('"', '""')) in row.text
        for cell in row.cells
    )


def may_be_unquoted_rows(row: Row, delimiter: str, width: int) -> bool:
    """Whether two stray quotes may have swallowed the cells or the rows between them."""
    widths = [line.count(delimiter) + 1 for line in lines_of(row.text)]
    if len(row.cells) < width and width in widths:
        return True
    return sum(each >= min(width, len(row.cells)) for each in widths) > 1


def doubt_about(row: Row, delimiter: str, file: str) -> InputError:
    """The error for a row whose quotes are ambiguous, pointing at its first opening quote."""
    place = row.place(file, 0)
    return _doubt(place._replace(start=max(0, f"{delimiter}{place.text}".find(f'{delimiter}"'))))


def _doubt(place: Place) -> InputError:
    return InputError(
        "a quote here is ambiguous: it may open a quoted cell, or be an ordinary character. "
        "Pass quoting=True or quoting=False.",
        place=place._replace(width=1),
    )
