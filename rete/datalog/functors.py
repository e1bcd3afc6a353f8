"""Soufflé's operators and functors, as the functions that `lowering` puts into clauses.

Many differ from Python's: integer division rounds toward zero, dividing a float by zero gives
infinity or NaN, and unsigned results wrap at 32 bits.

Snapshots store no name from this module, because text compiles to derivations and only rules with
callbacks have fingerprints. If a functor did reach such a rule, `rete.language.fingerprints` would
spell it by its class and its `__name__`, as in `Functor[cat]`, and those names would become part of
the snapshot format.
"""

from __future__ import annotations

import math
import operator
import re
from collections.abc import Callable, Iterable, Iterator
from functools import cache
from itertools import accumulate, repeat, takewhile
from numbers import Integral, Real
from typing import Any

from rete.datalog.regexes import compiled
from rete.errors import show

UNSIGNED_LIMIT = 1 << 32
_MAX_BITS = 10_000  # of the result of ^ or bshl, which could otherwise fill the memory at once

_INTEGER = re.compile(r"\s*([+-]?)(0x[0-9a-fA-F]+|0b[01]+|[0-9]+)")
_FLOAT = re.compile(r"\s*[+-]?(([0-9]+\.?[0-9]*|\.[0-9]+)(e[+-]?[0-9]+)?|inf|nan)", re.IGNORECASE)


class Functor:
    """A named function that, like the engine's arithmetic, returns None if an argument is None.

    `agrees_with` is a Python operator that gives the same result unless it raises, or "". If `on`
    is "natural", that holds only while operands and result are natural numbers below 2**32. If it
    is "unsigned", it holds modulo 2**32. The network uses that operator to avoid calling into
    Python.
    """

    def __init__(
        self,
        name: str,
        function: Callable[..., object],
        agrees_with: str = "",
        on: str = "",
    ) -> None:
        self.__name__ = name
        self.function = function
        self.agrees_with = agrees_with
        self.on = on

    def __call__(self, *arguments: object) -> object:
        return None if None in arguments else self.function(*arguments)


def _divide(left: Any, right: Any) -> Any:
    if not (isinstance(left, int) and isinstance(right, int)):
        return left / right
    if not right:
        raise ZeroDivisionError("division by zero")
    return left // right if (left < 0) == (right < 0) else -(-left // right)


def _remainder(left: Any, right: Any) -> Any:
    return left - right * math.trunc(_divide(left, right))


def _divide_floats(left: float, right: float) -> float:
    return left / right if right else left * math.copysign(math.inf, right)


def _power(base: Any, exponent: Any) -> Any:
    if not (isinstance(base, int) and isinstance(exponent, int)):
        return base**exponent
    if exponent < 0:
        return _divide(1, base) ** -exponent
    _check_bits((abs(base).bit_length() - 1) * exponent)
    return base**exponent


def _power_of_floats(base: float, exponent: float) -> float:
    try:
        return math.pow(base, exponent)
    except OverflowError:
        return -math.inf if base < 0 and exponent % 2 == 1 else math.inf
    except ValueError:
        return math.nan if base else math.inf


def _check_bits(bits: int) -> None:
    if bits > _MAX_BITS:
        raise OverflowError(f"the result would have more than {_MAX_BITS:,} bits")


def _shift_left(number: int, places: int) -> int:
    _check_bits(number.bit_length() + places)
    return number << places


def _shift_unsigned(number: int, places: int) -> int:
    """`bshru` on a signed number, which takes a negative one as 32 bits in two's complement."""
    if number < -UNSIGNED_LIMIT // 2:
        raise OverflowError("bshru takes a negative number as 32 bits, and this one has more")
    return (number % UNSIGNED_LIMIT if number < 0 and places else number) >> places


def _substring(text: str, start: int, length: int) -> str:
    return "" if start < 0 else text[start:] if length < 0 else text[start : start + length]


def _to_number(value: Any) -> int:
    if not isinstance(value, str):
        return int(value)
    if not (found := _INTEGER.match(value)):
        raise ValueError(f"{value!r} does not begin with a number")
    return int(found[1] + found[2], {"0x": 16, "0b": 2}.get(found[2][:2], 10))


def _to_float(value: Any) -> float:
    if isinstance(value, str):
        if not (found := _FLOAT.match(value)):
            raise ValueError(f"{value!r} does not begin with a number")
        value = found[0]
    return float(value)


def _to_string(value: object) -> str:
    return f"{value:f}" if isinstance(value, float) else str(value)


def _range(start: Any, stop: Any, step: Any = None) -> Iterable[object]:
    if step is None:
        step = 1 if start <= stop else -1
    if not step:
        return [start] if start != stop else []
    if all(isinstance(number, int) for number in (start, stop, step)):
        return range(start, stop, step)
    if start + step == start or stop + step == stop:
        raise OverflowError("the step is too small to reach the end of this range")
    numbers: Iterator[Any] = accumulate(repeat(step), initial=start)
    return takewhile(lambda number: number < stop if step > 0 else number > stop, numbers)


def _matching(wanted: bool) -> Callable[[str, str], bool]:
    """Make the test for `match` or `!match`. Neither holds if the pattern is invalid."""

    def test(pattern: str, text: str) -> bool:
        regex = compiled(pattern)
        return regex is not None and (regex.fullmatch(text) is not None) == wanted

    return test


_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": _divide,
    "%": _remainder,
    "^": _power,
    "band": operator.and_,
    "bor": operator.or_,
    "bxor": operator.xor,
    "bnot": operator.invert,
    "bshl": _shift_left,
    "bshr": operator.rshift,
    "bshru": _shift_unsigned,
    "land": lambda left, right: int(bool(left and right)),
    "lor": lambda left, right: int(bool(left or right)),
    "lxor": lambda left, right: int(bool(left) != bool(right)),
    "lnot": lambda number: int(not number),
    "min": min,
    "max": max,
    "cat": lambda *parts: "".join(parts),
    "strlen": len,
    "substr": _substring,
    "to_number": _to_number,
    "to_unsigned": _to_number,
    "to_float": _to_float,
    "to_string": _to_string,
    "range": _range,
    "match": _matching(True),
    "!match": _matching(False),
    "contains": lambda part, text: part in text,
    "!contains": lambda part, text: part not in text,
}
# Replacements for entries of `_FUNCTIONS`, by the functor's name and the kind of its result.
_FOR_KIND: dict[tuple[str, str], Callable[..., Any]] = {
    ("/", "float"): _divide_floats,
    ("^", "float"): _power_of_floats,
    ("^", "unsigned"): lambda base, exponent: pow(base, exponent, UNSIGNED_LIMIT),
    ("bshl", "unsigned"): lambda number, places: number << places % 32,
    ("bshr", "unsigned"): lambda number, places: number >> places % 32,
    ("bshru", "unsigned"): lambda number, places: number >> places % 32,
}
_AGREES_WITH = {
    "+": "+",
    "-": "-",
    "*": "*",
    "/": "//",
    "%": "%",
    "band": "&",
    "bor": "|",
    "bxor": "^",
}


@cache
def functor(name: str, kind: str) -> Functor:
    """The functor of this name whose result is of this kind."""
    function = _FOR_KIND.get((name, kind), _FUNCTIONS[name])
    agrees_with = _AGREES_WITH.get(name, "")
    if (name, kind) == ("/", "float"):
        return Functor(name, function, "/")
    on = "natural" if name in ("/", "%") else "unsigned" if kind == "unsigned" else ""
    if kind == "unsigned" and name != "range":
        return Functor(name, lambda *values: function(*values) % UNSIGNED_LIMIT, agrees_with, on)
    return Functor(name, function, agrees_with, on)


def user_functor(name: str, function: Callable[..., object], kind: str) -> Functor:
    """A Python function as a functor. A result of another kind would corrupt its relation."""

    def checked(*arguments: object) -> object:
        result: Any = function(*arguments)
        if kind == "symbol" and isinstance(result, str):
            return str.__str__(result)
        if kind == "float" and isinstance(result, Real):
            return float(result)
        if kind in ("number", "unsigned") and isinstance(result, Integral):
            return int(result) % UNSIGNED_LIMIT if kind == "unsigned" else int(result)
        raise TypeError(f"@{name} is declared to give a {kind}, but returned {show(result)}")

    return Functor(f"@{name}", checked)


class Ordinals:
    """Gives each symbol a lasting number, for `ord`.

    The symbols in a program's text are numbered when it is compiled. The symbols of stored facts,
    which `stored` returns, follow when `ord` first meets a symbol. Any other is numbered on demand.
    """

    def __init__(self, stored: Callable[[], Iterable[object]]) -> None:
        self._stored: Callable[[], Iterable[object]] | None = stored
        self._numbers: dict[object, int] = {}
        self.functor = Functor("ord", self._number)

    def learn(self, values: Iterable[object]) -> None:
        for value in values:
            if isinstance(value, str):
                self._numbers.setdefault(value, len(self._numbers))

    def _number(self, value: object) -> object:
        if isinstance(value, int):
            return value
        if self._stored is not None:
            self.learn(self._stored())
            self._stored = None
        return self._numbers.setdefault(value, len(self._numbers))
