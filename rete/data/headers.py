"""Finds the header and the delimiter of a CSV or TSV file among its first rows, for `delimited`.

Each leading row is split by each possible delimiter, and the split that names the most fields is
tried first. For a class with the fields `name` and `price`, that is the second line here, split at
semicolons:

    Prices, April 2025
    Name;Price
    tea;1,50

But a row of values can hold a field's name by chance, and taking it for the header would silently
lose every row above it. So a row is passed over if it reads as values, or if the rows above it look
like the same table and nothing marks it out. If no header is found, cells go to fields by position,
provided that the `header` option or the first row's values justify it.
"""

from __future__ import annotations

import csv
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import islice
from typing import Any, NamedTuple

from rete.data.annotations import field_types
from rete.data.cells import Conventions, convert
from rete.data.chunks import argument_names, field_places, named_fields
from rete.data.decoding import Block
from rete.data.quoting import ALWAYS_QUOTED, Dialect, lines_of
from rete.errors import InputError, Place
from rete.language.schema import Schema

_DELIMITERS = ",;\t|"
LEADING_ROWS = 100  # among which the header is looked for
# The file's conventions are not known yet, so a cell fits its field if either of these reads it.
_CONVENTIONS = (Conventions(".", True), Conventions(",", False))


class HeaderCandidate(NamedTuple):
    """One of the first rows, as one delimiter splits it.

    `line` is the number of its first line, and `after` that of the line that follows the row.
    `is_padded` means that a space follows each delimiter.
    """

    line: int
    after: int
    text: str
    delimiter: str
    cells: list[str]
    is_padded: bool

    @property
    def filled(self) -> int:
        """The number of cells that are not blank."""
        return sum(map(bool, map(str.strip, self.cells)))


class FileLayout(NamedTuple):
    """`first` is the header, or else the first row. `places` has the column of each field."""

    first: HeaderCandidate
    is_header: bool
    places: dict[str, int]


def leading_rows(
    head: Block, file: str, delimiter: str | None, quoting: bool, most: int = LEADING_ROWS
) -> list[HeaderCandidate]:
    """Split the first rows that are not blank, once for each delimiter that the file may have.

    Excel's first line `sep=;` sets the delimiter, unless the user has given one.
    """
    preferred = "\t" if re.search(r"\.(tsv|tab)(\.gz|\.gzip)?$", file.lower()) else ","
    delimiters = delimiter or "".join(dict.fromkeys(preferred + _DELIMITERS))
    lines = lines_of(head.text).readlines()
    found: list[HeaderCandidate] = []
    start = rows = 0
    while start < len(lines) and rows < most:
        line, splits = head.line + start, []
        if line == 1 and (announced := re.fullmatch(r'"?sep=(.)"?[,;\t]*\r?\n?', lines[0])):
            delimiters = delimiter or announced[1]
        elif not lines[start].isspace():
            for each in delimiters:
                cells, count, is_padded = _split(lines, start, Dialect(each, quoting))
                text = "".join(lines[start : start + count])
                splits.append(HeaderCandidate(line, line + count, text, each, cells, is_padded))
        splits = [row for row in splits if "".join(row.cells).strip()]
        found += splits
        rows += bool(splits)
        # A line inside a quoted cell begins no row.
        start += max((row.after - line for row in splits), default=1)
    return found


def _split(lines: Sequence[str], start: int, dialect: Dialect) -> tuple[list[str], int, bool]:
    """The cells of the row that begins at a line, how many lines it has, and if it is padded."""
    cells, count = lines[start].rstrip("\r\n").split(dialect.delimiter), 1
    if not dialect.quoting or '"' not in lines[start]:
        return cells, count, _is_padded(cells)
    padded = dialect._replace(is_padded=True)
    try:
        cells, count = _first_cells(dialect.reader(islice(lines, start, None)))
    except csv.Error:  # A title may have a stray quote.
        if dialect.delimiter in ALWAYS_QUOTED:
            cells = next(dialect.reader([lines[start]], strict=False))
    if not _is_padded(cells):
        return cells, count, False
    with suppress(csv.Error):
        cells, count = _first_cells(padded.reader(islice(lines, start, None), strict=True))
    return cells, count, True


def _first_cells(reader: Any) -> tuple[list[str], int]:
    return next(reader), reader.line_num


def _is_padded(cells: Sequence[str]) -> bool:
    return len(cells) > 1 and all(cell[:1] == " " for cell in islice(cells, 1, None))


class HeaderSearch:
    """Chooses the header among the candidates. `header` is the user's option, if given."""

    def __init__(
        self, schema: Schema, rows: Sequence[HeaderCandidate], file: str, header: bool | None
    ) -> None:
        self._schema, self._rows, self._file, self._header = schema, rows, file, header
        self._names, self._types = argument_names(schema), field_types(schema.cls)
        self._required = {name for name in self._names if schema.fields[name].is_required}
        self._named = {
            (row.line, row.delimiter): set(named_fields(schema, row.cells)) for row in rows
        }

    def layout(self) -> FileLayout:
        naming = [] if self._header is False else list(filter(self._fields_of, self._rows))
        # Among rows that name equally many fields, the narrower ones are likely to be titles.
        naming.sort(key=lambda row: (-len(self._fields_of(row)), -len(row.cells)))
        by_line: dict[int, HeaderCandidate] = {}
        for row in naming:  # A row that is passed over gets no second try with another delimiter.
            by_line.setdefault(row.line, row)
        if best := next(filter(self._is_header, by_line.values()), None):
            places = field_places(self._schema, best.cells, Place(self._file, best.line))
            return FileLayout(best, True, places)
        first = self._first_row()
        places = dict(zip(self._names, range(len(first.cells)), strict=False))
        return FileLayout(first, bool(self._header), places)

    def _fields_of(self, row: HeaderCandidate) -> set[str]:
        return self._named[row.line, row.delimiter]

    def _could_head(self, row: HeaderCandidate) -> bool:
        """Whether the row names at least one field, and every required field."""
        return bool(self._fields_of(row)) and self._required <= self._fields_of(row)

    def _is_header(self, row: HeaderCandidate) -> bool:
        """Whether a row that names some fields is the header, so the rows above can be skipped.

        The hard case is when rows above it (`alike`) have the table's shape, and so may be data.
        The row then needs more evidence, such as cells that cannot be values, a blank line above
        it, or only titles above it.
        """
        named = self._fields_of(row)
        above = [r for r in self._rows if r.line < row.line and not r.text.startswith("#")]
        if self._reads_as_values(row) and (above or not self._header):
            return False
        alike = list(self._same_table(row, above))
        if not alike:
            return True
        if not self._could_head(row):
            # Accept a header that lacks a required column, so that the error names that column.
            return len(named) > 1 and self._misfits(row) and not any(map(self._could_head, alike))
        is_clear = len(named) > 1 or len(named) == len(self._names)
        if is_clear and self._misfits(row):
            return True
        if any(map(self._could_head, alike)):
            return False
        if self._is_set_apart(row) and (is_clear or self._misfits(row)):
            return True
        if is_clear and all(self._reads_as_title(each, row) for each in alike):
            return True
        is_wider = len(row.cells) > len(self._names)
        if self._header and not is_wider:
            return False  # The option says that the first row is the header, and it fits as one.
        is_alone = len({each.line for each in alike}) == 1
        return len(named) > (1 if is_alone or is_wider else 2) or (is_clear and self._tops(row))

    def _reads_as_title(self, title: HeaderCandidate, row: HeaderCandidate) -> bool:
        """Whether `title`, which lies above `row`, looks like a title rather than data.

        A title begins with a phrase or a label such as "Date:". It may also be a lone capitalized
        cell in the first row, if `row` begins in lower case.
        """
        if re.search(r"\S \S|:$", title.cells[0].strip()):
            return True
        is_capital = title.text[0].isupper() and row.text[0].islower()
        is_alone = title.line == self._rows[0].line and title.filled == 1
        return is_capital and is_alone and not self._header

    def _same_table(
        self, row: HeaderCandidate, above: Sequence[HeaderCandidate]
    ) -> Iterator[HeaderCandidate]:
        """Those of the rows above that have the shape of this row, or of the rows below it."""
        below = Counter(len(each.cells) for each in self._below(row))
        usual = max(below, key=below.__getitem__, default=None)
        own = {each.delimiter: each for each in self._rows if each.line == row.line}
        is_complete = len(self._fields_of(row)) == len(self._names)
        for each in above:
            width, twin = len(each.cells), own.get(each.delimiter)
            if twin is not row:
                if twin and width == len(twin.cells) >= len(row.cells) and each.filled > 1:
                    yield each
            elif width in (len(row.cells), usual) or (width > len(row.cells) and not is_complete):
                if 2 * each.filled > min(row.filled, width):
                    yield each
            elif not below and self._fields_of(each) >= self._fields_of(row):
                yield each

    def _below(self, row: HeaderCandidate) -> list[HeaderCandidate]:
        return [r for r in self._rows if r.line > row.line and r.delimiter == row.delimiter]

    def _is_set_apart(self, row: HeaderCandidate) -> bool:
        """Whether a blank line precedes the row, in a file that is not double-spaced."""
        ends = {each.after for each in self._rows if each.delimiter == row.delimiter}
        below = self._below(row)
        return row.line not in ends and (not below or any(each.line in ends for each in below))

    def _tops(self, row: HeaderCandidate) -> bool:
        """Whether some cell of the row has no digit, while all the cells below it are numbers."""
        columns = zip(row.cells, *(each.cells for each in self._below(row)), strict=False)
        return any(
            cells and not _has_digit(top) and all(re.fullmatch(r"[\W\d]*\d\W*", c) for c in cells)
            for top, *cells in columns
            if max(map(len, cells), default=0) < 40
        )

    def _fits(self, name: str, cell: str) -> bool:
        for conventions in _CONVENTIONS:
            with suppress(ValueError):
                convert(cell, self._schema.fields[name], self._types[name], conventions)
                return True
        return False

    def _misfits(self, row: HeaderCandidate) -> bool:
        """Whether some cell fails to convert when the row is taken as values, by position."""
        pairs = zip(self._names, row.cells, strict=False)
        return not all(self._fits(name, cell) for name, cell in pairs if cell.strip())

    def _reads_as_values(self, row: HeaderCandidate) -> bool:
        """Whether the row converts by position, with digits in a field that refuses words."""
        pairs = list(zip(self._names, row.cells, strict=False))
        return (
            not "".join(row.cells[len(pairs) :]).strip()
            and len(self._fields_of(row)) < row.filled
            and any(_has_digit(cell) and not self._fits(name, "word") for name, cell in pairs)
            and not self._misfits(row)
        )

    def _first_row(self) -> HeaderCandidate:
        """Choose the first row of a file whose cells go to the fields by position.

        Raises InputError if the row is too short, or if it might be a header with other names and
        the `header` option does not say.
        """
        names, least = self._names, len(self._required)
        rows = [row for row in self._rows if not row.text.startswith("#")] or self._rows
        firsts = [row for row in rows if row.line == rows[0].line]
        fitting = [row for row in firsts if least <= len(row.cells) <= len(names)]
        if self._header:  # Extra columns are ignored, if the next row shows that they are columns.
            fitting += [
                row
                for row in firsts
                if not row.is_padded
                and [len(each.cells) for each in self._below(row)[:1]] == [len(row.cells)]
                and len(row.cells) > len(names)
            ]
        first = max(fitting or firsts, key=lambda row: (len(row.cells), row.after))
        # Only a field that refuses text tells a row of values from a header with other names.
        is_telling = any(
            self._types[name].choices not in ((), (str,)) for name in names[: len(first.cells)]
        )
        is_values = fitting and is_telling and _has_digit(first.text)
        if len(first.cells) >= least and (
            self._header is not None or (is_values and not self._could_head(first))
        ):
            return first
        message = (
            f"no header names the fields of {self._schema.name}: {', '.join(names)}. To take the "
            "cells by position, pass header=False, or header=True if this line has other names."
        )
        if doubtful := next(filter(self._could_head, self._rows), None):
            message += f" Line {doubtful.line} may be a row of values. If it is the header, "
            message += "pass header=True." if doubtful is first else "put a # before each title."
        text = lines_of(first.text).readline().rstrip("\r\n")
        place = Place(self._file, first.line, text, 0, len(text))
        raise InputError(message, column=names[0] if names else None, place=place)


def _has_digit(text: str) -> bool:
    return bool(re.search(r"\d", text))
