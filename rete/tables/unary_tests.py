"""Parses a cell of a decision table as one of DMN's simple unary tests. Nothing is evaluated.

    -            gold, vip          >= 100          [50..100)          not(new)

`parse` finds a cell's form, and leaves its values as text. `resolve` converts them, once the
table's decimal mark and date order are known. A ValueError has only the end of a sentence.

A comma separates the members of a list, but may also be part of a number. With a space after it,
it always separates. Between two digits it never does in a comparison or an interval. That leaves
cells such as `1,5`, which `_numbers_in` decides where it can.
"""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from decimal import Decimal
from typing import Any

import attrs

from rete.data.cells import DATES, NUMBERS, Conventions, convert
from rete.data.column_index import ANYTHING, OPEN_END, Interval, Test
from rete.data.spellings import decimal_mark
from rete.language.schema import Field
from rete.tables.columns import Column

_QUOTED = r'"(?:[^"\\]|\\.)*+"|[\u201c\u201e][^\u201c\u201d]*+[\u201c\u201d]'
_STRING = re.compile(_QUOTED)
_TEMPORAL = re.compile(rf"(?:date and time|date|time)\s*\(\s*({_QUOTED})\s*\)|@({_QUOTED})")
_END = rf"(?:{_QUOTED}|[^\[\]()\"]|\(\s*(?:{_QUOTED})\s*\))+?"
_INTERVAL = re.compile(rf"([\[(\]])({_END})(?:\.\.|\u2026)({_END})([\])\[])\s*+")
_COMPARISON = re.compile(r"(<=|>=|<>|!=|==|[<>=\u2264\u2265\u2260])\s*")
_SIGNS = {"\u2264": "<=", "\u2265": ">=", "\u2260": "!=", "<>": "!=", "==": "="}
_NOT = re.compile(r"not\s*\((.*)", re.IGNORECASE | re.DOTALL)
# One member of a list, for each kind of field. In a date, a comma may come before the year.
_MEMBERS = {
    "text": re.compile(rf"(?:{_QUOTED}|[^,\n])*+"),
    "number": re.compile(rf"(?:{_QUOTED}|(?<=\d),(?=\d)|[^,;\n])*+"),
    "date": re.compile(rf"(?:{_QUOTED}|,(?= ?\d{{4}}(?![-/.\d]))|[^,;\n])*+"),
}
_SEPARATOR = re.compile(r"[,;\n]\s*")
_WILDCARDS = frozenset(["", "-", "\u2013", "\u2014"])
_NO_DEFAULT = Field("", "", False, attrs.NOTHING)


def parse(cell: Any, column: Column) -> Test:
    if cell is None or (isinstance(cell, float) and math.isnan(cell)):
        return ANYTHING
    if not isinstance(cell, str):
        return Test(False, tuple(cell) if isinstance(cell, list | set | frozenset) else (cell,))
    if (text := cell.strip()) in _WILDCARDS:
        return ANYTHING
    if negation := _NOT.fullmatch(text):
        if not text.endswith(")"):
            raise ValueError("lacks the parenthesis that closes not(")
        text = negation[1][:-1].strip()
    is_negated, points, intervals, at = bool(negation), [], [], 0
    member = _MEMBERS[_kind(column)]
    while True:
        # A long cell is no interval, and the search for one would take long.
        if found := _INTERVAL.match(text, at, at + 200):
            low, high = found[2].strip(), found[3].strip()
            intervals.append(Interval(low, found[1] == "[", high, found[4] == "]"))
        else:
            found = member.match(text, at)
            assert found
            compared = _COMPARISON.match(found[0])
            sign = _SIGNS.get(compared[1], compared[1]) if compared else "="
            value = found[0][compared.end() if compared else 0 :].strip()
            _check_value(value)
            if sign == "!=" and (negation or len(found[0]) < len(text)):
                raise ValueError("has != among other tests. Write not(a, b)")
            is_negated = is_negated or sign == "!="
            if sign in ("=", "!="):
                points.append(value)
            elif sign[0] == "<":
                intervals.append(Interval(OPEN_END, False, value, sign == "<="))
            else:
                intervals.append(Interval(value, sign == ">=", OPEN_END, False))
        if found.end() == len(text):
            return Test(is_negated, tuple(points), tuple(intervals))
        if not (separator := _SEPARATOR.match(text, found.end())):
            raise ValueError("has something other than a comma after an interval")
        at = separator.end()


def _kind(column: Column) -> str:
    choices = column.wanted.choices
    return (
        "number" if NUMBERS.issuperset(choices) else "date" if DATES.issuperset(choices) else "text"
    )


def _check_value(text: str) -> None:
    if not text:
        raise ValueError("lacks a value")
    if text[0] in "[(]" and (".." in text or "\u2026" in text):
        raise ValueError("is not an interval such as [50..100)")
    if _NOT.match(text) or _COMPARISON.match(text):
        raise ValueError("is not a test such as >= 100 or not(a, b). Put such text in quotes")
    if text[0] == '"' and not _STRING.fullmatch(text):
        raise ValueError("has a quote that does not enclose a whole value")


def evidence(test: Test, column: Column, trusts_points: bool) -> Iterator[Any]:
    """The values from which the table's conventions can be inferred, as `1,5` may be a list."""
    for interval in test.intervals:
        yield from (interval.low, interval.high)
    is_number = not trusts_points and _has_fractions(column)
    yield from (p for p in test.points if is_number or not (isinstance(p, str) and "," in p))


def _has_fractions(column: Column) -> bool:
    return float in column.wanted.choices or Decimal in column.wanted.choices


def resolve(test: Test, column: Column, conventions: Conventions) -> Test:
    """Convert the values of a test to the type of its field."""
    points = test.points
    if points and _kind(column) == "number":
        points = tuple(n for point in points for n in _numbers_in(point, column, conventions))
    points = tuple([_value(point, column, conventions) for point in points])
    intervals = []
    for low, has_low, high, has_high in test.intervals:
        low, high = _value(low, column, conventions), _value(high, column, conventions)
        try:
            first, last = high if low is OPEN_END else low, low if high is OPEN_END else high
            is_ordered = first <= last
        except (TypeError, ArithmeticError):
            raise ValueError("compares values that have no order") from None
        if not is_ordered or (low == high and not (has_low and has_high)):
            raise ValueError("is an interval with nothing in it. Its lower end comes first")
        intervals.append(Interval(low, has_low, high, has_high))
    return Test(test.is_negated, points, tuple(intervals))


def _numbers_in(text: Any, column: Column, conventions: Conventions) -> list[Any]:
    """Decide whether the commas between some digits make a list, or belong to one number."""
    if not isinstance(text, str) or "," not in text:
        return [text]
    mark, parts = decimal_mark(text), text.split(",")
    if mark is None:
        return parts
    if conventions.decimal == ",":
        return [text] if _has_fractions(column) or "." in text else parts
    if mark == "," and (conventions.decimal == "." or not _has_fractions(column)):
        return parts
    if mark != "," and any(re.match(r"0\d", part) for part in parts[1:]):
        return [text]  # No list has a member such as 000.
    raise ValueError(
        "may be a list or one number. Put a space after the comma of a list. For a number, leave "
        'out the thousands mark, or pass decimal=","'
    )


def _value(text: Any, column: Column, conventions: Conventions) -> Any:
    if text is OPEN_END:
        return text
    if isinstance(text, str) and text.casefold() == "null" and column.wanted.is_optional:
        return None
    value = literal(text, column, _NO_DEFAULT, conventions)
    if value != value:
        raise ValueError("is not a number")
    try:
        hash(value)
    except TypeError:
        raise ValueError("is not hashable") from None
    return value


def literal(cell: Any, column: Column, field: Field, conventions: Conventions) -> object:
    """Convert one value, which may be in DMN's quotes or be written as date("2025-04-30")."""
    if isinstance(cell, str):
        cell = cell.strip()
        if cell.endswith(('"', ")", "\u201c", "\u201d")):
            temporal = None if str in column.wanted.choices else _TEMPORAL.fullmatch(cell)
            quoted = temporal[1] or temporal[2] if temporal else cell
            if _STRING.fullmatch(quoted):
                cell = re.sub(r'\\(["\\])', r"\1", quoted[1:-1])
                if str in column.wanted.choices:
                    return cell
    elif isinstance(cell, bool) and column.wanted.choices == (int, float, str):
        return cell
    elif isinstance(cell, float) and column.wanted.choices == (str,) and cell % 1 > 0:
        return repr(cell)
    return convert(cell, field, column.wanted, conventions)
