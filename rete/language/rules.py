"""Rules and derivations as users hold them. Neither has any state, so engines can share them."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Sequence
from typing import Any

from rete.errors import RuleError, show, suggestion
from rete.language.clauses import Clause
from rete.language.conditions import parameters_of
from rete.language.items import Analysis


class Rule:
    """What `@engine.rule(...)` returns. Calling it calls the function."""

    def __init__(
        self, name: str, callback: Callable[..., object], analysis: Analysis, salience: float
    ) -> None:
        self.name = name
        self.callback = callback
        self.salience = salience
        self.__doc__ = callback.__doc__
        self._analysis = analysis
        self._parameters, self._keywords = _arguments(callback, [*analysis.scope.variables])

    def __call__(self, /, *arguments: Any, **named: Any) -> Any:
        return self.callback(*arguments, **named)

    def __repr__(self) -> str:
        return f"<Rule {self.name!r}>"


class Derivation:
    """What `derive`, `transitive` and `equivalence` return."""

    def __init__(self, name: str, clauses: Sequence[Clause]) -> None:
        self.name = name
        self._clauses = tuple(clauses)

    def __repr__(self) -> str:
        return f"<Derivation {self.name!r}>"


class Program(Derivation):
    """What `add_program` returns."""

    def __repr__(self) -> str:
        return f"<Program {self.name!r}>"


def _arguments(
    callback: Callable[..., object], variables: Sequence[str]
) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The variables to pass to a callback, and the last of them, which must go by keyword."""
    if not callable(callback):
        raise RuleError(f"a rule decorates a function, not {show(callback)}.")
    deferred = (
        inspect.iscoroutinefunction,
        inspect.isgeneratorfunction,
        inspect.isasyncgenfunction,
    )
    if any(test(function) for test in deferred for function in (callback, type(callback).__call__)):
        raise RuleError("run() would never execute an async def or a generator. Use a plain def.")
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
    return (*positional, *keywords), tuple(keywords)
