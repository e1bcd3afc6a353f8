"""The values and the functions in the conditions that `rewriting` makes."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import attrs

from rete.network.accumulators import ACCUMULATORS
from rete.network.expressions import BUILT_IN, FAULTY


@attrs.frozen
class Fault:
    """Why an answer is in doubt. A cause is made anew by each evaluation, so it is not compared."""

    derivation: str | None
    condition: str
    names: tuple[str, ...]
    values: tuple[object, ...]
    cause: BaseException = attrs.field(eq=False)


class FaultMaker(NamedTuple):
    derivation: str | None
    condition: str
    names: tuple[str, ...]

    def __call__(self, cause: object, *values: object) -> Fault:
        """`cause` is an exception, an aggregate's `Raised`, or the None or NaN that was met."""
        error = cause.error if isinstance(cause, Raised) else cause
        if not isinstance(error, BaseException):
            error = TypeError(f"{cause!r} has no place in an order")
        return Fault(*self, tuple(map(comparable, values)), error)


def comparable(value: object) -> object:
    """The value, with every NaN as the one object that equals itself inside a tuple."""
    return value if value == value else math.nan


def may_hold(verdict: object, *operands: object) -> bool:
    """Is a test true or in doubt? It is given the `Attempt`s of it and of its ordered operands."""
    return verdict is FAULTY or bool(verdict) or any(o is None or o != o for o in operands)


def is_unproved(*verdicts: object) -> bool:
    return any(verdict is FAULTY or not verdict for verdict in verdicts)


class Raised:
    """What an aggregate has raised for one group."""

    def __init__(self, error: Exception) -> None:
        self.error = error


class Probe:
    """The functions of a custom aggregate that gives another one's `Raised`, or None."""

    def __init__(self, kind: str, options: Sequence[object]) -> None:
        self._kind = kind
        self._starts = options if kind == "sum" else ()
        self._options = () if kind == "sum" else options

    def _or_new(self, state: Any) -> Any:
        return ACCUMULATORS[self._kind](*self._options) if state is None else state

    def add(self, state: Any, value: object) -> Any:
        (state := self._or_new(state)).change(value, 1)
        return state

    def remove(self, state: Any, value: object) -> Any:
        state.change(value, -1)
        return state

    def result(self, state: Any) -> Raised | None:
        try:
            result = self._or_new(state).result()
            hash(BUILT_IN["started"](self._starts[0], result) if self._starts else result)
        except MemoryError:
            raise
        except Exception as error:
            return Raised(error)
        return None
