"""Rules and derivations as users hold them. Neither has any state, so engines can share them."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping, Sequence
from datetime import timedelta
from numbers import Real
from typing import Any, NamedTuple, TypeVar

from rete.errors import RuleError, show, suggestion
from rete.language.clauses import Clause
from rete.language.conditions import parameters_of
from rete.language.items import Analysis

C = TypeVar("C", bound=Callable[..., object])


def seconds(duration: Any, name: str) -> float:
    value = duration.total_seconds() if isinstance(duration, timedelta) else duration
    if not isinstance(value, Real) or isinstance(value, bool) or not float(value) >= 0:
        raise RuleError(f"{name} must be seconds from 0 up, or a timedelta, not {show(duration)}.")
    return float(value)


class Callback(NamedTuple):
    """A function, and the variables to pass to it. The last of them go by keyword."""

    function: Callable[..., object]
    parameters: tuple[str, ...]
    keywords: tuple[str, ...]
    is_async: bool

    def call(self, values: Mapping[str, object]) -> object:
        positional = self.parameters[: len(self.parameters) - len(self.keywords)]
        return self.function(
            *[values[n] for n in positional], **{n: values[n] for n in self.keywords}
        )


class Codec(NamedTuple):
    """How a snapshot holds the values of one class."""

    cls: type
    name: str
    encode: Callable[[Any], object]
    decode: Callable[[Any], object]


class Rule:
    """What `@engine.rule(...)` returns. Calling it calls the function."""

    def __init__(
        self,
        name: str,
        callback: Callable[..., object],
        analysis: Analysis,
        salience: float,
        after: float | None = None,
    ) -> None:
        self.name = name
        self.callback = callback
        self.salience = salience
        self.__doc__ = callback.__doc__
        self._analysis = analysis
        self.after = after
        self._on_match = _callback(callback, [*analysis.scope.variables])
        self._on_unmatch: Callback | None = None

    def on_unmatch(self, callback: C, /) -> C:
        """Decorate a function to be called with the values of a fired match when that ends."""
        try:
            self._on_unmatch = _callback(callback, [*self._analysis.scope.variables])
        except RuleError as error:
            error.rule = self.name
            raise
        return callback

    def _analyses(self) -> list[Analysis]:
        return [self._analysis]

    def __call__(self, /, *arguments: Any, **named: Any) -> Any:
        return self.callback(*arguments, **named)

    def __repr__(self) -> str:
        return f"<Rule {self.name!r}>"


class Derivation:
    """What `derive`, `transitive` and `equivalence` return."""

    def __init__(self, name: str, clauses: Sequence[Clause]) -> None:
        self.name = name
        self._clauses = tuple(clauses)

    def _analyses(self) -> list[Analysis]:
        return [clause.analysis for clause in self._clauses]

    def __repr__(self) -> str:
        return f"<Derivation {self.name!r}>"


class Program(Derivation):
    """What `add_program` returns."""

    def __init__(self, name: str, clauses: Sequence[Clause], facts: Sequence[object] = ()) -> None:
        super().__init__(name, clauses)
        self._facts = facts

    def __repr__(self) -> str:
        return f"<Program {self.name!r}>"


def _callback(callback: Callable[..., object], variables: Sequence[str]) -> Callback:
    if not callable(callback):
        raise RuleError(f"a rule decorates a function, not {show(callback)}.")
    forms = (callback, type(callback).__call__)
    if any(inspect.isgeneratorfunction(f) or inspect.isasyncgenfunction(f) for f in forms):
        raise RuleError("run() would never execute a generator. Use a def without yield.")
    known = [*variables, "engine"]
    positional: list[str] = []
    keywords: list[str] = []
    has_gap = False
    # A decorator's wrapper shows the parameters of what it wraps, but may take only **keywords.
    wrapper = getattr(callback, "__code__", None) if hasattr(callback, "__wrapped__") else None
    wants_keywords = wrapper is not None and not wrapper.co_flags & inspect.CO_VARARGS
    for parameter in parameters_of(callback):
        name = parameter.name
        if parameter.kind is parameter.VAR_KEYWORD:
            keywords += [other for other in variables if other not in positional + keywords]
        elif parameter.kind is parameter.VAR_POSITIONAL:
            continue
        elif name in known:
            by_keyword = has_gap or wants_keywords or parameter.kind is parameter.KEYWORD_ONLY
            by_position = parameter.kind is parameter.POSITIONAL_ONLY or not by_keyword
            if has_gap and by_position:
                raise RuleError(
                    f"the positional-only {name!r} follows one that is no variable.", name=name
                )
            (positional if by_position else keywords).append(name)
        elif parameter.default is parameter.empty:
            raise RuleError(
                f"the callback's parameter {name!r} is not a variable that every match has. "
                f"{suggestion(name, known)}",
                name=name,
            )
        else:
            has_gap = True
    is_async = any(map(inspect.iscoroutinefunction, forms))
    return Callback(callback, (*positional, *keywords), tuple(keywords), is_async)
