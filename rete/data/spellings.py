"""Parses numbers, dates and times as people write them, such as "1.234,5" or "30 Apr 2025".

`decimal_mark` and `day_first` tell `conventions` what one cell reveals about its source. The other
functions parse a cell for `cells`, once the conventions are known.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, date, datetime, time
from typing import Final

AMBIGUOUS: Final = "ambiguous"
# The commonest forms of ISO 8601, which no convention affects.
ISO_DATE = r"[0-9]{4}-[0-9]{2}-[0-9]{2}"
ISO_DATETIME = (
    ISO_DATE + r"[T ](?:[01][0-9]|2[0-3]):[0-9]{2}:[0-9]{2}"
    r"(?:\.[0-9]{1,6})?(?:Z|[+-][0-9]{2}:[0-9]{2})?"
)

# Spaces and apostrophes, which can separate thousands whatever the decimal mark.
_SPACES = " \u00a0\u202f\u2009'\u2019"
_WHOLE = r"(?:[0-9]++|[1-9][0-9]{{0,2}}(?:[{}][0-9]{{3}})+)"
_NUMBER = r"[+-]?(?:" + _WHOLE + r"(?:[{}][0-9]*)?|[{}][0-9]+)(?:e[+-]?[0-9]{{1,4}})?"
_NUMBERS = {
    mark: re.compile(_NUMBER.format(other + _SPACES, mark, mark), re.IGNORECASE)
    for mark, other in (".,", ",.")
}
_TO_PLAIN = {mark: str.maketrans(mark, ".", other + _SPACES) for mark, other in (".,", ",.")}
_SPECIAL = re.compile(r"[+-]?(nan|inf|infinity)", re.IGNORECASE)

_MONTHS = "january february march april may june july august september october november december"
_MONTH_NUMBERS = {
    name[:length]: number
    for number, name in enumerate(_MONTHS.split(), 1)
    for length in (3, 4, len(name))
}
_WEEKDAY = re.compile(r"(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+", re.IGNORECASE)
_YEAR_FIRST = re.compile(r"([0-9]{4})([-/.])([0-9]{1,2})\2([0-9]{1,2})(?![0-9])")
_YEAR_LAST = re.compile(r"([0-9]{1,2})([-/.]) ?([0-9]{1,2})\2 ?([0-9]{4}|(?<!-)[0-9]{2})(?![0-9])")
_DAY, _MONTH, _YEAR = (
    r"(?P<d>[0-9]{1,2})(?:st|nd|rd|th)?",
    r"(?P<m>[a-z]+)",
    r"(?P<y>[0-9]{4}|[0-9]{2})",
)
_NAMED = [
    re.compile(r"[-/., ]+".join(parts) + "(?![0-9:])", re.IGNORECASE)
    for parts in ((_DAY, _MONTH, _YEAR), (_MONTH, _DAY, _YEAR), ("(?P<y>[0-9]{4})", _MONTH, _DAY))
]
_TIME = re.compile(
    r"([0-9]{1,2})(:[0-9]{2}(?::[0-9]{2}(?:[.,][0-9]{1,6}0*)?)?)?\s*+(?:([ap])\.?m\.?)?"
    r"\s*(z|utc|gmt|[+-][0-9]{2}(?::?[0-9]{2})?)?",
    re.IGNORECASE,
)
# `fromisoformat` takes any character for the T of ISO 8601, even a digit or the sign of an offset.
# So it only gets the texts that match this pattern.
_ISO = re.compile(
    r"[0-9]{4}-?(?:[0-9]{2}-?[0-9]{2}|W[0-9]{2}(?:-?[0-9])?)"
    r"(?:$|[Tt_\s]|[,;:/@|][0-9]{2}:|[-,;:/@|][0-9]{2}(:?)[0-9]{2}\1[0-9]{2}|\.[0-9]{2}:)"
)
_PART_OF_HOUR = re.compile(r"[T ][0-9]{2}(:?[0-9]{2})?[.,][0-9]")
_TOO_FINE = re.compile(r"[.,][0-9]{6}0*[1-9]")


def plain_number(text: str, decimal: str) -> str:
    """The number as Python writes it, given the mark that is its decimal point."""
    text = text.replace("\u2212", "-")
    if _SPECIAL.fullmatch(text):
        return text
    if _NUMBERS[decimal].fullmatch(text):
        return text.translate(_TO_PLAIN[decimal])
    if decimal_mark(text):
        raise ValueError(f"is not a number with {decimal!r} as its decimal mark (option decimal)")
    raise ValueError("is not a number")


def decimal_mark(text: str) -> str | None:
    """The decimal mark that a number shows, AMBIGUOUS if it could be either, or None."""
    if "." not in text and "," not in text:
        return None
    marks = [mark for mark in ".," if _NUMBERS[mark].fullmatch(text.replace("\u2212", "-"))]
    return AMBIGUOUS if len(marks) == 2 else marks[0] if marks else None


def day_first(text: str) -> bool | str | None:
    """Whether a date shows that days come first, AMBIGUOUS if it could be either, or None."""
    found = _YEAR_LAST.match(text, _after_weekday(text))
    if not found or found[2] == ".":
        return None
    first, second = int(found[1]), int(found[3])
    if first == second or min(first, second) > 12 or max(first, second) > 31:
        return None
    return AMBIGUOUS if max(first, second) <= 12 else first > 12


def _after_weekday(text: str) -> int:
    found = _WEEKDAY.match(text)
    return found.end() if found else 0


def parse_datetime(text: str, dayfirst: bool | None) -> datetime:
    if _TOO_FINE.search(text):
        raise ValueError("is finer than Python's microseconds")
    # `fromisoformat` would read the fraction in "T14.5" as half a second, and not half an hour.
    if _ISO.match(text) and not _PART_OF_HOUR.search(text):
        with suppress(ValueError):
            return datetime.fromisoformat(text)
    day, end = _parse_date(text, dayfirst)
    rest = re.sub(r"^(?:[,Tt\s]|at )++", "", text[end:])
    return datetime.combine(day, parse_time(rest) if rest else time())


def _parse_date(text: str, dayfirst: bool | None) -> tuple[date, int]:
    """Parse the date that the text begins with, and return it with the index where it ends.

    A date with dots and the year last, such as 03.04.2025, always has its day first.
    """
    start, hint = _after_weekday(text), ""
    month: str | int
    if found := _YEAR_FIRST.match(text, start):
        year, month, day = found[1], found[3], found[4]
    elif found := _YEAR_LAST.match(text, start):
        dayfirst = found[2] == "." or dayfirst is not False
        day, month = (found[1], found[3]) if dayfirst else (found[3], found[1])
        year, hint = found[4], f" with the {'day' if dayfirst else 'month'} first (option dayfirst)"
    elif found := next(filter(None, (named.match(text, start) for named in _NAMED)), None):
        year, month, day = found["y"], _MONTH_NUMBERS.get(found["m"].lower(), 0), found["d"]
    else:
        raise ValueError("is not a date such as 2025-04-30, 30/04/2025 or 30 Apr 2025")
    century = 0 if len(year) == 4 else 2000 if int(year) < 69 else 1900
    try:
        return date(century + int(year), int(month), int(day)), found.end()
    except ValueError:
        raise ValueError(f"is not a date of the calendar{hint}") from None


def parse_time(text: str) -> time:
    found = _TIME.fullmatch(text)
    if found and (found[2] or found[3]) and not (found[3] and not 1 <= int(found[1]) <= 12):
        hour = int(found[1]) % 12 + 12 * (found[3] in "pP") if found[3] else int(found[1])
        zone = found[4] or ""
        try:
            parsed = time.fromisoformat(
                f"{hour:02}{found[2] or ''}{'' if zone.isalpha() else zone}"
            )
            return parsed.replace(tzinfo=UTC) if zone.isalpha() else parsed
        except ValueError:
            pass
    raise ValueError("has a time that is not like 14:30, 2:30:15 PM, 14:30 UTC or 14:30+02:00")


def all_match(form: str, cells: Sequence[str]) -> bool:
    """Whether every cell has the form of a regular expression. One search tests a whole column."""
    lines = "\n".join(cells) + "\n"
    return lines.count("\n") == len(cells) and bool(re.fullmatch(f"(?:{form}\n)*+", lines))
