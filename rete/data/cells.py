"""Converts one cell, text or not, to the type of its field.

`conversion` calls `convert` wherever it has no shortcut for a whole column, and `headers` calls it
to test whether a row could be data. A ValueError here has only the end of a sentence, such as "is
not a number", and the caller puts the column and the cell in front.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from datetime import date, datetime, time
from decimal import Decimal
from enum import Enum
from functools import partial
from numbers import Integral, Real
from typing import Any, NamedTuple

from rete.data.annotations import FieldType, Unsigned
from rete.data.chunks import MISSING, squeezed
from rete.data.spellings import parse_datetime, parse_time, plain_number
from rete.language.schema import Field

# The longest integer accepted. Conversion takes time quadratic in the number of digits.
MOST_DIGITS = 20_000
NUMBERS = frozenset({int, Unsigned, float, Decimal})
DATES = frozenset({date, datetime})

_TRUTHS = {
    **dict.fromkeys(["true", "t", "yes", "y", "on", "1", "1.0"], True),
    **dict.fromkeys(["false", "f", "no", "n", "off", "0", "0.0"], False),
}
# In an optional field these texts mean None, but only if no type of the field accepts them.
_NO_VALUE = frozenset({"na", "n/a", "#n/a", "nan", "nat", "null", "none", "\\n", "-"})


class Conventions(NamedTuple):
    """The decimal mark, and whether dates put the day first. None means not known."""

    decimal: str | None = None
    dayfirst: bool | None = None


class ExactFloat(float):
    """A number of a JSON text, which keeps its digits for a field that wants a Decimal."""

    def __init__(self, text: str) -> None:
        self.text = text


def convert(cell: Any, field: Field, wanted: FieldType, conventions: Conventions) -> object:
    """Return the cell as a value for `field`, or raise ValueError.

    The types of a union are tried in written order, but `str` goes last because it fits any text.
    """
    choices = wanted.choices
    if isinstance(cell, str) and (not choices or choices == (str,)):
        return None if choices and wanted.is_optional and not cell else str(cell)
    if cell is MISSING or _is_blank(cell, wanted):
        return _nothing(cell, field, wanted)
    if not choices or (type(cell) in choices and not isinstance(cell, str)):
        return _hashable(cell) if not field.is_payload else cell
    problem = None
    for choice in sorted(choices, key=lambda choice: choice is str):
        try:
            return _converter(choice, field)(
                cell.strip() if isinstance(cell, str) else cell, conventions
            )
        except ValueError as error:
            problem = problem or error
    if wanted.is_optional and isinstance(cell, str) and cell.strip().casefold() in _NO_VALUE:
        return None
    assert problem is not None
    raise problem


def _is_blank(cell: object, wanted: FieldType) -> bool:
    """Whether the cell has no value. NaN has none in a typed field without float or Decimal."""
    if isinstance(cell, float) and math.isnan(cell):
        return bool(wanted.choices) and not {float, Decimal} & set(wanted.choices)
    return cell is None or (isinstance(cell, str) and not cell.strip())


def _nothing(cell: object, field: Field, wanted: FieldType) -> object:
    """The value for a blank or missing cell. Raises ValueError if the field needs a real one.

    A missing cell prefers the field's default to None, and a blank cell prefers None.
    """
    has_default = not field.is_required and not getattr(field.default, "takes_self", False)
    if cell is MISSING and not field.is_required and not has_default:
        return MISSING  # The default depends on the other fields, so the constructor makes it.
    if wanted.is_optional and not (cell is MISSING and has_default):
        return None
    if has_default:
        return field.make_default(None)
    if isinstance(cell, str) and str in wanted.choices:
        return cell
    state = "missing" if cell is MISSING else "empty"
    raise ValueError(f"is {state}. Fill it in, or give the field a default or the type `X | None`")


def _hashable(cell: object) -> object:
    """Turn lists into tuples at any depth, as a field that rules match on must be hashable."""
    if isinstance(cell, dict):
        raise ValueError("is a mapping, which only a payload field (eq=False) can hold")
    if type(cell) is ExactFloat:
        return float(cell)
    return tuple(map(_hashable, cell)) if isinstance(cell, list) or type(cell) is tuple else cell


def _converter(choice: Any, field: Field) -> Callable[[Any, Conventions], object]:
    if isinstance(choice, type) and issubclass(choice, Enum):
        return partial(_member, choice)
    return _CONVERTERS.get(choice) or partial(_other, choice, field)


def _number(cell: Any, conventions: Conventions) -> Any:
    if isinstance(cell, str):
        return Decimal(plain_number(cell, conventions.decimal or "."))
    if not isinstance(cell, Real | Decimal) or isinstance(cell, bool):
        raise ValueError("is not a number")
    return cell


def _integer(cell: Any, conventions: Conventions) -> int:
    number = _number(cell, conventions)
    if not isinstance(number, Integral):
        is_finite = number.is_finite() if isinstance(number, Decimal) else math.isfinite(number)
        if isinstance(number, Decimal) and number and number.adjusted() >= MOST_DIGITS:
            raise ValueError(f"has more than {MOST_DIGITS:,} digits")
        if not is_finite or number != int(number):
            raise ValueError("is not a whole number")
        if abs(number) > 1 << 53 if isinstance(cell, float) else _is_rounded(cell, number):
            raise ValueError("may have lost digits, as a float. Write the whole number out")
    return int(number)


def _is_rounded(cell: object, number: Any) -> bool:
    """Whether the text looks like a long identifier that a spreadsheet cut to 1.23457E+11."""
    return (
        isinstance(cell, str)
        and number.as_tuple().exponent > 0
        and len(number.as_tuple().digits) > 4
    )


def _unsigned(cell: Any, conventions: Conventions) -> int:
    if not 0 <= (number := _integer(cell, conventions)) < 1 << 32:
        raise ValueError("is not an unsigned, which goes from 0 to 4294967295")
    return number


def _float(cell: Any, conventions: Conventions) -> float:
    try:
        number = float(_number(cell, conventions))
    except OverflowError:
        raise ValueError("is too large for a float") from None
    if math.isinf(number) and isinstance(cell, str) and len(cell) > MOST_DIGITS:
        raise ValueError("is too large for a float")
    return number


def _decimal(cell: Any, conventions: Conventions) -> Decimal:
    return Decimal(getattr(cell, "text", None) or str(_number(cell, conventions)))


def _truth(cell: Any, conventions: Conventions) -> bool:
    if (text := str(cell).casefold()) not in _TRUTHS:
        raise ValueError("is not true or false, yes or no, or 1 or 0")
    return _TRUTHS[text]


def _text(cell: Any, conventions: Conventions) -> str:
    if isinstance(cell, float) and cell.is_integer() and abs(cell) <= 1 << 53:
        # pandas turns a column of integers into floats if it has missing values.
        cell = int(cell)
    if not isinstance(cell, str | Integral) or isinstance(cell, bool):
        raise ValueError("is not text")
    return str(cell)


def _datetime(cell: Any, conventions: Conventions) -> datetime:
    if isinstance(cell, str):
        return parse_datetime(cell, conventions.dayfirst)
    if not isinstance(cell, date):
        raise ValueError("is not a date")
    return cell if isinstance(cell, datetime) else datetime.combine(cell, time())


def _date(cell: Any, conventions: Conventions) -> date:
    if isinstance(cell, str) and len(cell) == len("2025-04-30+00:00"):
        # XML Schema may put a UTC offset on a date that has no time.
        cell = cell.removesuffix("+00:00")
    if (moment := _datetime(cell, conventions)).time() != time():
        raise ValueError("has a time of day, which a date would lose. Make the field a datetime")
    return moment.date()


def _time(cell: Any, conventions: Conventions) -> time:
    return parse_time(str(cell))


def _member(enum: type[Enum], cell: Any, conventions: Conventions) -> Enum:
    """Find an enum member by its value, by its name, or by a unique loose match of either."""
    text, members = str(cell), enum.__members__
    exact = [m for m in members.values() if m.value == cell or str(m.value) == text]
    loose = {
        member
        for name, member in members.items()
        if squeezed(text) in (squeezed(name), squeezed(f"{enum.__name__}.{name}"))
        or (isinstance(member.value, str) and squeezed(member.value) == squeezed(text) != "")
    }
    if exact or text in members or len(loose) == 1:
        return exact[0] if exact else members.get(text, next(iter(loose)))
    raise ValueError(f"is none of {', '.join(str(member.value) for member in enum)}")


def _other(choice: Any, field: Field, cell: Any, conventions: Conventions) -> object:
    """Handle a type that has no entry in `_CONVERTERS`. Text needs the field's own converter."""
    if choice in (tuple, frozenset) and isinstance(cell, list | tuple):
        return choice(map(_hashable, cell))
    if field.converter or not isinstance(cell, str):
        return cell if field.is_payload else _hashable(cell)
    if isinstance(choice, str):
        raise ValueError(f"is for the type {choice}, which its class's module does not define")
    name = getattr(choice, "__name__", choice)
    raise ValueError(f"is text, which does not convert to {name}. Give the field a converter")


_CONVERTERS: dict[Any, Callable[[Any, Conventions], object]] = {
    int: _integer,
    Unsigned: _unsigned,
    float: _float,
    Decimal: _decimal,
    bool: _truth,
    str: _text,
    date: _date,
    datetime: _datetime,
    time: _time,
}
