"""Lengths of time as users give them: seconds, a timedelta, or an expression of a match."""

from __future__ import annotations

from datetime import timedelta
from numbers import Real
from typing import Any

from rete.errors import RuleError, show
from rete.language.terms import WAIT, Term

_LONGEST = 1 << 61  # Microseconds. Any instant plus this still fits in 64 bits.


def seconds(duration: Any, name: str) -> float:
    """Check the duration that the option `name` gives, and return it in seconds."""
    value = duration.total_seconds() if isinstance(duration, timedelta) else duration
    if not isinstance(value, Real) or isinstance(value, bool) or not float(value) >= 0:
        raise RuleError(f"{name} must be seconds from 0 up, or a timedelta, not {show(duration)}.")
    return float(value)


def microseconds(duration: Any, name: str) -> int:
    """As `seconds`, but in whole microseconds."""
    rough = seconds(duration, name) * 1e6
    if rough >= _LONGEST:
        return _LONGEST
    return duration // timedelta.resolution if isinstance(duration, timedelta) else round(rough)


class _Wait:
    """Checks a computed wait. It is no function, as fingerprints would have its bytecode."""

    __name__ = "after"

    def __call__(self, duration: object) -> float:
        try:
            return seconds(duration, "after")
        except RuleError as error:
            raise ValueError(str(error)) from None


_CHECK = _Wait()


def computed_wait(expression: Term) -> Term:
    """The condition that gives `WAIT` its value, so that a bad one is a fault like any other."""
    return ("==", ("var", WAIT), ("call", ("const", _CHECK), expression))
