"""The errors that a user's mistakes raise."""

from __future__ import annotations

import difflib
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

_EXCERPT = 100  # characters of a line that an error shows


class Place(NamedTuple):
    """Somewhere in a text. Lines count from 1; `start` is an index into the line, `text`."""

    file: str
    line: int | None = None
    text: str | None = None
    start: int = 0
    width: int = 1

    def __str__(self) -> str:
        return self.file if self.line is None else f"{self.file}:{self.line}"

    def point(self, message: str) -> str:
        """The message, with the line and a caret under it."""
        if self.text is None:
            return f"{self}: {message}"
        cut = max(0, self.start - _EXCERPT * 2 // 3) if len(self.text) > _EXCERPT else 0
        kept = self.text[cut : cut + _EXCERPT].replace("\t", " ")
        shown = "".join(character if character.isprintable() else "?" for character in kept)
        carets = "^" * max(1, min(self.width, len(shown) - self.start + cut))
        margin = " " * (self.start - cut)
        return f"{self}:{self.start + 1}: {message}\n    {shown}\n    {margin}{carets}"


class ReteError(Exception):
    """The base of every error that the engine raises. One found in a text has a file and a line."""

    def __init__(self, message: str, *, place: Place | None = None) -> None:
        super().__init__(place.point(message) if place else message)
        self.file = place.file if place else None
        self.line = place.line if place else None


class FactError(ReteError):
    """A fact, or a change to one, that the engine cannot take."""

    def __init__(self, message: str, *, fact: object = None, field: str | None = None) -> None:
        super().__init__(message)
        self.fact = fact
        self.field = field


class RuleError(ReteError):
    """A mistake in a rule, derivation or query, or a call made where it cannot be."""

    def __init__(
        self,
        message: str,
        *,
        rule: str | None = None,
        name: str | None = None,
        cycle: Sequence[type] = (),
        place: Place | None = None,
    ) -> None:
        super().__init__(message, place=place)
        self.column = place.start + 1 if place and place.line else None
        self.rule = rule
        self.name = name
        self.cycle = tuple(cycle)

    def __str__(self) -> str:
        return f"{self.rule}: {self.args[0]}" if self.rule and not self.file else str(self.args[0])


class ConditionError(ReteError):
    """A condition raised; the exception is this one's `__cause__`."""

    def __init__(
        self,
        message: str,
        *,
        rule: str | None = None,
        condition: str = "",
        bindings: Mapping[str, object] | None = None,
        place: Place | None = None,
    ) -> None:
        super().__init__(message, place=place)
        self.rule = rule
        self.condition = condition
        self.bindings = dict(bindings or {})
        self.others: tuple[ConditionError, ...] = ()


class InputError(ReteError):
    """Data that cannot be read, or does not fit its class. `column` is the name of a field."""

    def __init__(
        self,
        message: str,
        *,
        row: int | None = None,
        column: str | None = None,
        place: Place | None = None,
    ) -> None:
        super().__init__(message, place=place)
        self.row = row
        self.column = column


class LimitError(ReteError):
    """The engine stopped at one of its limits."""

    def __init__(
        self,
        message: str,
        *,
        rule: str | None = None,
        limit: int | None = None,
        place: Place | None = None,
    ) -> None:
        super().__init__(message, place=place)
        self.rule = rule
        self.limit = limit


def suggestion(name: str, known: Iterable[str]) -> str:
    """The sentence that follows "there is no such name"."""
    names = list(known)
    nearest = difflib.get_close_matches(name, names, n=1, cutoff=0.5)
    if nearest:
        return f"Did you mean {nearest[0]!r}?"
    return f"The choices are {', '.join(names)}." if names else "There are none."


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def show(value: object) -> str:
    """A value's repr for a message: short, and never raising."""
    try:
        text = repr(value)
    except Exception:
        return object.__repr__(value)
    return text if len(text) <= 200 else text[:197] + "..."


def show_bindings(bindings: Mapping[str, object]) -> str:
    return ", ".join(f"{name}={show(value)}" for name, value in bindings.items())
