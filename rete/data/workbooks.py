"""Reads a sheet of an .xlsx workbook as it is shown, with python-calamine.

A merged cell has its value in each place that it covers. The header is found as in a CSV file.

calamine gives an error such as #N/A, and a formula that has never been calculated, as an empty
cell. That would silently become a default, or a test that anything passes. It also allocates the
whole rectangle between the outermost cells. So `_survey` looks through the sheet's XML first.
"""

from __future__ import annotations

import posixpath
import re
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from typing import IO, Any, NamedTuple
from xml.etree import ElementTree

from rete.data.annotations import field_types
from rete.data.chunks import CHUNK, Chunk
from rete.data.decoding import opened
from rete.data.frames import optional_module
from rete.data.headers import LEADING_ROWS, FileLayout, HeaderCandidate, HeaderSearch
from rete.errors import InputError, Place, suggestion
from rete.language.schema import Schema

_MOST_CELLS = 50_000_000
_CELL = re.compile(rb"<(?:\w+:)?c\s([^<>]*)(?<!/)>(.*?)</(?:\w+:)?c>", re.DOTALL)
_REFERENCE = re.compile(rb"""\br=["']([A-Z]{1,3})([0-9]+)""")
_TYPE = re.compile(rb"""\bt=["'](\w+)""")
_FORMULA = re.compile(rb"<(?:\w+:)?f[\s/>]")
_VALUE = re.compile(rb"<(?:\w+:)?v>([^<]+)")


class BadCell(NamedTuple):
    """A cell that has no value to give. `reason` is the end of a sentence."""

    reason: str


class Sheet(NamedTuple):
    """The rectangle of a sheet that has values, which begins at the row `top` and column `left`.

    Attributes:
        rows: The cells as they are shown.
        written: The same, but a merged cell has its value only once.
    """

    file: str
    name: str
    top: int
    left: int
    rows: list[list[Any]]
    written: list[list[Any]]

    def place(self, row: int, column: int | None = None) -> Place:
        start = -1 if column is None else self.left + column
        return Place(self.file, self.top + row + 1, start=start, sheet=self.name)

    def below(self, layout: FileLayout) -> list[int]:
        """The rows of values, without those that are blank or are comments."""
        start = layout.first.line - self.top - (not layout.is_header)
        return [
            row
            for row in range(start, len(self.rows))
            if (cells := [cell for cell in self.written[row] if cell != "" and str(cell).strip()])
            if not (len(cells) == 1 < len(layout.places) and _is_comment(self.written[row][0]))
        ]


def _is_comment(cell: object) -> bool:
    return isinstance(cell, str) and cell.startswith("#")


def find_table(
    schema: Schema, file: str, name: str | None, header: bool | None
) -> tuple[Sheet, FileLayout] | None:
    """The named sheet, or else the one visible sheet that has a table for the class.

    Return None if there is nothing but empty sheets.
    """
    found = []
    errors: list[tuple[bool, int, str, str | None, Place]] = []
    for sheet in _sheets(file, name):
        try:
            if rows := candidates(sheet):
                found.append((sheet, HeaderSearch(schema, rows, file, header).layout()))
        except InputError as error:
            text = str(error).partition(": ")[2].partition("\n")[0]
            place = Place(file, error.line, start=-1, sheet=sheet.name)
            errors.append((text.startswith("no header"), len(errors), text, error.column, place))
    found = [each for each in found if each[1].is_header] or found
    if len(found) > 1:
        names = " and ".join(repr(sheet.name) for sheet, _ in found)
        raise InputError(f"the sheets {names} all fit. Choose one with sheet=.", place=Place(file))
    if errors and not found:
        _, _, text, column, place = min(errors)
        raise InputError(text, column=column, place=place)
    return found[0] if found else None


def candidates(sheet: Sheet) -> list[HeaderCandidate]:
    """The first rows as text. A cell that is merged across columns stands only in the first."""
    found: list[HeaderCandidate] = []
    for number, (row, written) in enumerate(zip(sheet.rows, sheet.written, strict=True)):
        cells = [
            "" if place and own == "" and cell == row[place - 1] else str(cell)
            for place, (cell, own) in enumerate(zip(row, written, strict=True))
        ]
        while cells and not cells[-1].strip():
            cells.pop()
        if cells and any(cell != "" for cell in written):
            line = sheet.top + number + 1
            found.append(HeaderCandidate(line, line + 1, "\t".join(cells), "\t", cells, False))
        if len(found) == LEADING_ROWS:
            break
    return found


def sheet_chunks(
    schema: Schema, file: str, name: str | None, header: bool | None
) -> Iterator[Chunk]:
    if (table := find_table(schema, file, name, header)) is None:
        return
    (sheet, layout), types = table, field_types(schema.cls)
    rows = sheet.below(layout)

    def locate(row: int, field: str | None) -> Place:
        return sheet.place(rows[row], layout.places.get(field or ""))

    for start in range(0, len(rows), CHUNK):
        part, columns = rows[start : start + CHUNK], {}
        chunk = Chunk({}, start, len(part), locate)
        for field, place in layout.places.items():
            cells = [sheet.rows[row][place] for row in part]
            for index, cell in enumerate(cells):
                if type(cell) is BadCell:
                    raise chunk.error(index, field, f"column {field}: the cell {cell.reason}.")
                if type(cell) is float and types[field].choices == (str,):
                    cells[index] = repr(cell)
            columns[field] = cells
        yield chunk._replace(columns=columns)


def _sheets(file: str, wanted: str | None) -> Iterator[Sheet]:
    calamine = optional_module("python_calamine", "xlsx")
    with opened(file) as stream:
        try:
            archive = zipfile.ZipFile(stream)
            parts = _sheet_parts(archive)
            stream.seek(0)
            workbook = calamine.CalamineWorkbook.from_filelike(stream)
            sheets = {
                each.name: each.visible == calamine.SheetVisibleEnum.Visible
                for each in workbook.sheets_metadata
                if each.typ == calamine.SheetTypeEnum.WorkSheet
            }
            if wanted is not None and wanted not in sheets:
                message = f"there is no sheet {wanted!r}. {suggestion(wanted, sheets)}"
                raise InputError(message, place=Place(file))
            for name in filter(sheets.get, sheets) if wanted is None else [wanted]:
                with archive.open(parts[name]) as part:
                    bad = _survey(part, Place(file, sheet=name))
                yield _shown(file, workbook.get_sheet_by_name(name), bad)
        except (
            calamine.CalamineError,
            zipfile.BadZipFile,
            zlib.error,
            ElementTree.ParseError,
            EOFError,
            KeyError,
            OSError,
            RuntimeError,
            ValueError,
        ) as error:
            message = f"cannot be read as an .xlsx workbook ({error}). Save it again as one."
            raise InputError(message, place=Place(file)) from error


def _sheet_parts(archive: zipfile.ZipFile) -> dict[str, str]:
    """The path in the archive of each sheet's XML, by the sheet's name."""
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    targets = {link.attrib["Id"]: link.attrib["Target"] for link in links}
    parts = {}
    for sheet in ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind(".//{*}sheet"):
        target = targets["".join(v for key, v in sheet.attrib.items() if key.endswith("}id"))]
        parts[sheet.attrib["name"]] = posixpath.normpath(posixpath.join("/xl", target))[1:]
    return parts


def _survey(part: IO[bytes], place: Place) -> dict[tuple[int, int], BadCell]:
    """Find the cells that have no value to give, and refuse a sheet that is far too large."""
    bad, rows, columns, rest = {}, set[bytes](), set[bytes](), b""
    while piece := part.read(1 << 20):
        text, end = rest + piece, 0
        for cell in _CELL.finditer(text):
            end = cell.end()
            if at := _REFERENCE.search(cell[1]):
                columns.add(at[1])
                rows.add(at[2])
                if reason := _lack_of_value(cell[1], cell[2]):
                    bad[int(at[2]) - 1, _column_index(at[1])] = BadCell(reason)
        rest = text[max(end, len(text) - (1 << 18)) :]
    height, width = _span([*map(int, rows)]), _span([*map(_column_index, columns)])
    if height * width > _MOST_CELLS:
        message = f"its cells span {height:,} rows and {width:,} columns. Delete the stray ones."
        raise InputError(message, place=place)
    return bad


def _lack_of_value(attributes: bytes, contents: bytes) -> str:
    kind = found[1] if (found := _TYPE.search(attributes)) else b""
    if kind == b"e":
        shown = value[1].decode(errors="replace") if (value := _VALUE.search(contents)) else ""
        return f"has the error {shown[:20]}"
    if kind != b"str" and _FORMULA.search(contents) and not _VALUE.search(contents):
        return "has a formula with no result. Open the workbook in a spreadsheet, and save it"
    return ""


def _span(numbers: Sequence[int]) -> int:
    return max(numbers) - min(numbers) + 1 if numbers else 0


def _column_index(letters: bytes) -> int:
    return sum(26**power * (code - 64) for power, code in enumerate(reversed(letters))) - 1


def _shown(file: str, source: Any, bad: dict[tuple[int, int], BadCell]) -> Sheet:
    corners = [*filter(None, [source.start, source.end]), *bad] or [(0, 0)]
    top, left = (min(corner[side] for corner in corners) for side in (0, 1))
    height, width = (_span([corner[side] for corner in corners]) for side in (0, 1))
    written: list[list[Any]] = [[""] * width for _ in range(height)]
    for row, cells in enumerate(source.to_python(), source.start[0] - top if source.start else 0):
        # A workbook keeps every number as a float.
        written[row][source.start[1] - left : source.end[1] - left + 1] = [
            int(c) if type(c) is float and c.is_integer() and abs(c) < 1e15 else c for c in cells
        ]
    for (row, column), cell in bad.items():
        written[row - top][column - left] = cell
    merged = source.merged_cell_ranges or ()
    rows = [list(row) for row in written] if merged else written
    for (first, start), (last, stop) in merged:
        if 0 <= first - top < height and 0 <= start - left < width:
            value = written[first - top][start - left]
            for row in range(first - top, min(height, last - top + 1)):
                for column in range(start - left, min(width, stop - left + 1)):
                    rows[row][column] = value
                    if (row, column) != (first - top, start - left):
                        written[row][column] = ""
    return Sheet(file, source.name, top, left, rows, written)
