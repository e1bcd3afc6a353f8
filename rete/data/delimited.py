"""CSV and TSV files as people save them."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import islice
from operator import itemgetter
from typing import NamedTuple

from rete.data.annotations import field_types
from rete.data.cells import MISSING
from rete.data.chunks import CHUNK, Chunk, argument_names, field_places, named_fields
from rete.data.decoding import LONGEST_LINE
from rete.errors import InputError, Place
from rete.language.schema import Schema

_DELIMITERS = ",;\t|"
_LEADING_LINES = 100  # among which the header is looked for


class _Line(NamedTuple):
    """One of the first lines, as one delimiter splits it."""

    number: int
    text: str
    delimiter: str
    cells: list[str]


def allow_long_cells() -> None:
    csv.field_size_limit(max(csv.field_size_limit(), LONGEST_LINE))


class DelimitedFile:
    """Finds the delimiter and the header together: they are the pair that names the most fields."""

    def __init__(
        self, schema: Schema, text: str, file: str, delimiter: str | None, header: bool | None
    ) -> None:
        allow_long_cells()
        self._schema, self._file = schema, file
        self._stream = io.StringIO(text, newline="")
        lines = list(self._leading_lines(delimiter))
        self.delimiter = delimiter or ","
        self._places: dict[str, int] = {}
        self._skipped = self._width = 0
        self._is_padded = False
        if not lines:
            return
        # Of equals, the widest is the header and the others are titles.
        best = max(lines, key=lambda line: (len(named_fields(schema, line.cells)), len(line.cells)))
        if header is not False and named_fields(schema, best.cells):
            self._places = field_places(schema, best.cells, Place(file, best.number))
            header = True
        else:
            best = self._first_row(lines, header)
            self._places = dict(zip(argument_names(schema), range(len(best.cells)), strict=False))
        self.delimiter, self._width = best.delimiter, len(best.cells)
        self._skipped = best.number - (not header)
        self._is_padded = bool(header and best.cells[1:]) and all(
            c[:1] == " " for c in best.cells[1:]
        )

    def _leading_lines(self, delimiter: str | None) -> Iterator[_Line]:
        preferred = "\t" if re.search(r"\.(tsv|tab)(\.gz)?$", self._file.lower()) else ","
        delimiters = delimiter or dict.fromkeys(preferred + _DELIMITERS)
        for number, text in enumerate(islice(self._stream, _LEADING_LINES), 1):
            if number == 1 and (announced := re.fullmatch(r'"?sep=(.)"?[,;\t]*\r?\n?', text)):
                delimiters = delimiter or announced[1]
                continue
            for each in delimiters:
                with suppress(csv.Error):
                    cells = next(csv.reader([text], delimiter=each), [])
                    if "".join(cells).strip():
                        yield _Line(number, text, each, cells)

    def _first_row(self, lines: Sequence[_Line], header: bool | None) -> _Line:
        """Where no line names a field, cells go by position."""
        schema, names = self._schema, argument_names(self._schema)
        least = sum(schema.fields[name].is_required for name in names)
        lines = [line for line in lines if not line.text.startswith("#")] or lines
        firsts = [line for line in lines if line.number == lines[0].number]
        fitting = [line for line in firsts if least <= len(line.cells) <= len(names)]
        first = max(fitting or firsts, key=lambda line: len(line.cells))
        types = field_types(schema.cls)
        # Only a field that refuses text tells a row of values from a header with other names.
        is_telling = any(
            types[name].choices not in ((), (str,)) for name in names[: len(first.cells)]
        )
        has_digits = any(character.isdigit() for character in first.text)
        if len(first.cells) >= least and (
            header is not None or (fitting and is_telling and has_digits)
        ):
            return first
        raise InputError(
            f"no header names the fields of {schema.name}: {', '.join(names)}. To take the cells "
            "by position, pass header=False, or header=True if this line has other names.",
            column=names[0] if names else None,
            place=Place(self._file, first.number, first.text.rstrip("\r\n"), 0, len(first.text)),
        )

    def _rows(self) -> Iterator[list[str]]:
        """The rows that have something in them. `_line` is where the latest began."""
        self._stream.seek(0)
        lines = islice(self._stream, self._skipped, None)
        padded = self._is_padded
        reader = csv.reader(
            lines, delimiter=self.delimiter, skipinitialspace=padded, strict=not padded
        )
        self._line = self._skipped + 1
        try:
            for row in reader:
                if row and (row[0].strip() or "".join(row).strip()):
                    if len(row) >= self._width or not row[0].startswith("#"):
                        yield row
                self._line = self._skipped + reader.line_num + 1
        except csv.Error as error:
            message = f"a quoted cell is not closed as it must be ({error})."
            raise InputError(message, place=self._place(self._line, (), 0)) from None

    def _locate(self, row: int, field: str | None) -> Place:
        position, line = self._stream.tell(), self._line
        cells = next(islice(self._rows(), row, None))
        place = self._place(self._line, cells, self._places[field] if field else 0)
        self._stream.seek(position)
        self._line = line
        return place

    def _place(self, line: int, cells: Sequence[str], index: int) -> Place:
        self._stream.seek(0)
        text = next(islice(self._stream, line - 1, None), "").rstrip("\r\n")
        cell = cells[index] if index < len(cells) else ""
        least = min(len(text), sum(len(before) + 1 for before in cells[:index]))
        return Place(self._file, line, text, max(least, text.find(cell, least)), len(cell))

    def chunks(self) -> Iterator[Chunk]:
        rows, done = self._rows(), 0
        while self._width and (batch := list(islice(rows, CHUNK))):
            chunk = Chunk({}, done, len(batch), self._locate)
            if set(map(len, batch)) != {self._width}:
                self._even_out(batch, chunk)
            columns = {name: list(map(itemgetter(n), batch)) for name, n in self._places.items()}
            if self._is_padded:
                columns = {
                    name: [cell if cell is MISSING else cell.strip() for cell in cells]
                    for name, cells in columns.items()
                }
            yield chunk._replace(columns=columns)
            done += len(batch)

    def _even_out(self, batch: Sequence[list[str]], chunk: Chunk) -> None:
        for index, row in enumerate(batch):
            if "".join(row[self._width :]).strip():
                raise chunk.error(
                    index,
                    None,
                    f"this row has {len(row)} cells, but the first has {self._width}. Put a cell "
                    f"that has a {self.delimiter!r} in it in double quotes.",
                )
            row += [MISSING] * (self._width - len(row))
