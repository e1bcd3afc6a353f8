"""The errors that a user's mistakes raise."""

from __future__ import annotations

import difflib
from collections.abc import Iterable, Mapping, Sequence


class ReteError(Exception):
    """The base of every error that the engine raises."""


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
    ) -> None:
        super().__init__(message)
        self.rule = rule
        self.name = name
        self.cycle = tuple(cycle)

    def __str__(self) -> str:
        return f"{self.rule}: {self.args[0]}" if self.rule else str(self.args[0])


class ConditionError(ReteError):
    """A condition raised; the exception is this one's `__cause__`."""

    def __init__(
        self,
        message: str,
        *,
        rule: str | None = None,
        condition: str = "",
        bindings: Mapping[str, object] | None = None,
    ) -> None:
        super().__init__(message)
        self.rule = rule
        self.condition = condition
        self.bindings = dict(bindings or {})
        self.others: tuple[ConditionError, ...] = ()


class InputError(ReteError):
    """Data given to `load` that does not fit its class."""

    def __init__(self, message: str, *, row: int | None = None, column: str | None = None) -> None:
        super().__init__(message)
        self.row = row
        self.column = column


class LimitError(ReteError):
    """The engine stopped at one of its limits."""

    def __init__(self, message: str, *, rule: str | None = None, limit: int | None = None) -> None:
        super().__init__(message)
        self.rule = rule
        self.limit = limit


def suggestion(name: str, known: Iterable[str]) -> str:
    """The sentence that follows "there is no such name"."""
    names = list(known)
    nearest = difflib.get_close_matches(name, names, n=1, cutoff=0.5)
    if nearest:
        return f"Did you mean {nearest[0]!r}?"
    return f"The choices are {', '.join(names)}." if names else "There are none."


def show(value: object) -> str:
    """A value's repr for a message: short, and never raising."""
    try:
        text = repr(value)
    except Exception:
        return object.__repr__(value)
    return text if len(text) <= 200 else text[:197] + "..."


def show_bindings(bindings: Mapping[str, object]) -> str:
    return ", ".join(f"{name}={show(value)}" for name, value in bindings.items())
