"""Works out which columns of a decision table are tests and which are results."""

from __future__ import annotations

import difflib
import re
from decimal import Decimal
from functools import lru_cache
from typing import NamedTuple

import attrs

from rete.data.annotations import FieldType, field_types
from rete.data.chunks import squeezed
from rete.data.grids import Grid
from rete.errors import InputError, Place, show, suggestion
from rete.language.schema import Schema, schema_of

_SIDE = re.compile(r"(when|then)[\W_]+(.+)", re.IGNORECASE | re.DOTALL)
# The headers of columns that are only for people.
_REMARK = re.compile(
    r"^#|^(id|name|no|nr|number|index|unnamed\d+|indexlevel\d+|(rule|row)(id|name|no|number)?)$"
    r"|annotation|author|comment|description|explanation|note|owner|reason|remark|rationale"
)
# A cell for a field without an annotation is a number if it looks like one.
_UNTYPED = FieldType((int, float, str), True)


class Column(NamedTuple):
    """The column at `place`, which tests a field of `when` or gives a field of `then`."""

    place: int
    is_test: bool
    cls: type
    name: str
    wanted: FieldType


@lru_cache(maxsize=16)
def header_schema(when: type, then: type) -> Schema:
    """The schema of a class with a field for each header that the table may have."""
    names = [
        prefix + name.lstrip("_")
        for side, cls in (("when_", when), ("then_", then))
        for name in schema_of(cls).columns
        for prefix in ("", side)
    ]
    # With a Decimal among the types, a JSON number keeps its digits.
    fields = {name: attrs.field(default=None, type=Decimal | str | None) for name in names}  # type: ignore[arg-type]
    return schema_of(attrs.make_class(f"{when.__name__}_and_{then.__name__}", fields, frozen=True))


def columns_of(grid: Grid, when: type, then: type) -> list[Column]:
    """The tests and the results. A column that might have been meant as one is an error."""
    sides = {"when": when, "then": then}
    types = {side: field_types(cls) for side, cls in sides.items()}
    columns: list[Column] = []
    for place, header in enumerate(grid.headers):
        if header is None or not (text := str(header).strip()) or text.startswith("#"):
            continue
        above = str(grid.above[place]).strip().casefold() if grid.above else ""
        meanings = _meanings(text, sides, above)
        if len(meanings) == 1:
            [(side, name)] = meanings
            wanted = types[side][name] if types[side][name].choices else _UNTYPED
            column = Column(place, side == "when", sides[side], name, wanted)
            twin = next((each for each in columns if each[1:] == column[1:]), None)
            if twin is None or column.is_test:
                columns.append(column)
            elif any(row[place] != row[twin.place] for row in grid.rows):
                raise _refusal(grid, place, f"is the second for {then.__name__}.{name}.", name)
        elif meanings:
            name = meanings[0][1]
            message = f"names a field of both classes. Call it 'when {name}' or 'then {name}'."
            raise _refusal(grid, place, message, name)
        else:
            _check_remark(grid, place, sides)
    if not columns:
        names = ", ".join(dict.fromkeys(schema_of(when).columns + schema_of(then).columns))
        raise InputError(f"no header names a field of the table: {names}.", place=_of_header(grid))
    return columns


def _meanings(header: str, sides: dict[str, type], above: str) -> list[tuple[str, str]]:
    """The (side, field) pairs that a header may stand for."""

    def fields(name: str, side: str) -> list[tuple[str, str]]:
        known = schema_of(sides[side]).columns
        alike = [name] if name in known else [n for n in known if squeezed(n) == squeezed(name)]
        return [(side, each) for each in alike[:1]]

    marked = _SIDE.fullmatch(header)
    prefixed = fields(marked[2], marked[1].lower()) if marked else []
    plain = fields(header, "when") + fields(header, "then")
    if prefixed and header not in [name for _, name in plain]:
        return prefixed
    return [each for each in plain if each[0] == above] or plain


def _check_remark(grid: Grid, place: int, sides: dict[str, type]) -> None:
    header = str(grid.headers[place]).strip()
    marked = _SIDE.fullmatch(header)
    classes = [sides[marked[1].lower()]] if marked else sides.values()
    known = list(dict.fromkeys(name for cls in classes for name in schema_of(cls).columns))
    name = marked[2].lower() if marked else header.lower()
    if (
        marked
        or not _REMARK.search(squeezed(name))
        or difflib.get_close_matches(name, known, 1, 0.85)
    ):
        owners = " or ".join(cls.__name__ for cls in classes)
        advice = "To have a column ignored, begin its name with #."
        message = f"names no field of {owners} that can be matched on. {suggestion(name, known)}"
        raise _refusal(grid, place, f"{message} {advice}", header)


def _of_header(grid: Grid, place: int = -1) -> Place | None:
    return grid.place._replace(start=place) if grid.place and grid.place.sheet else grid.place


def _refusal(grid: Grid, place: int, message: str, name: str) -> InputError:
    text = f"the column {show(grid.headers[place])} {message}"
    return InputError(text, column=name, place=_of_header(grid, place))


def copied_fields(grid: Grid, columns: list[Column], when: type, then: type) -> list[str]:
    """The fields of `then` that have no column, and take the value of `when`'s."""
    given = {column.name for column in columns if not column.is_test}
    copied = []
    for name, field in schema_of(then).fields.items():
        if name in given or not field.argument:
            continue
        if name in schema_of(when).columns and not field.is_payload:
            copied.append(name)
        elif field.is_required and not field.is_payload:
            raise InputError(
                f"there is no column for {then.__name__}.{name}, and {when.__name__} has no such "
                "field to copy. Add the column, or give the field a default.",
                column=name,
                place=_of_header(grid),
            )
    return copied
