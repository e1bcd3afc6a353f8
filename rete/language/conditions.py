# cython: binding=True, annotation_typing=False
"""Patterns, the conditions made of other conditions, and aggregates."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterable, Mapping, Sequence
from types import FunctionType
from typing import Any, TypeAlias

import cython

from rete.errors import RuleError, show, suggestion
from rete.language.expressions import WILDCARD, Condition, Expr
from rete.language.schema import is_any_fact, schema_of
from rete.language.terms import Term

if not cython.compiled:
    from rete.language.expressions import term_of

ConditionLike: TypeAlias = Condition | Callable[..., object] | tuple["ConditionLike", ...]


class Pattern(Condition):
    """Matches the facts of a class whose fields fit."""

    def bind(self, variable: Expr, /) -> Pattern:
        """The same pattern, with the matching fact as the value of `variable`."""
        if not isinstance(variable, Expr) or variable._term[0] != "var":
            raise RuleError(f"bind() takes a variable such as V.order, not {show(variable)}.")
        if self._term[3] is not None:
            raise RuleError(f"{self!r} is bound already.")
        return Pattern((*self._term[:3], None if variable._term == WILDCARD else variable._term[1]))


def pattern(cls: type, /, *positional: object, **named: object) -> Pattern:
    """A pattern on a frozen attrs class, a frozen dataclass or a NamedTuple."""
    return make_pattern(cls, positional, named)


def make_pattern(cls: Any, positional: Sequence[object], named: Mapping[str, object]) -> Pattern:
    schema = schema_of(cls)
    known, columns = schema.fields, schema.columns
    if len(positional) > len(known):
        raise RuleError(
            f"a pattern on {schema.name} has {len(positional)} fields by position, but the "
            f"class has {len(known)}: {', '.join(known) or 'name them'}."
        )
    given = list(zip(known, positional, strict=False)) if positional else []
    for name, _ in given if named else ():
        if name in named:
            raise RuleError(f"a pattern gives {schema.name}.{name} twice.", name=name)
    given.extend(named.items())
    fields = []
    for name, value in given:
        term = term_of(value)
        ignored = term[0] == "var" and term[1] == "_"
        if name not in columns and not is_any_fact(cls):
            if name not in known:
                hint = suggestion(name, known)
                raise RuleError(f"{schema.name} has no field {name!r}. {hint}", name=name)
            if not ignored:
                raise payload_error(schema.name, name)
        if term[0] == "const" and type(value) is not str and type(value) is not int:
            _check_constant(schema.name, name, value)
        if not ignored or is_any_fact(cls):
            fields.append((name, term))
    return Pattern(("pattern", cls, tuple(fields), None))


def payload_error(owner: str, field: str) -> RuleError:
    return RuleError(
        f"{owner}.{field} is payload (eq=False), so conditions cannot use it. Bind the fact, and "
        "read the field in the callback or in a Python test.",
        name=field,
    )


def _check_constant(owner: str, field: str, value: object) -> None:
    if value is ... or (type(value) is FunctionType and value.__name__ == "<lambda>"):
        raise RuleError(
            f"a pattern gives {owner}.{field} the constant {show(value)}. Write V._ to match "
            "anything; to test the field, give it a variable and list the test as a condition.",
            name=field,
        )
    try:
        hash(value)
    except TypeError as error:
        raise RuleError(
            f"a pattern gives {owner}.{field} the unhashable {show(value)}, which no fact can "
            "hold. To match any of several values, write one_of(V.name, values).",
            name=field,
        ) from error


def lower(conditions: Iterable[object], depth: int = 0) -> tuple[Term, ...]:
    """The terms of conditions as a user lists them."""
    if depth > 200:  # C's stack has no limit that would raise
        raise RuleError("the conditions are nested too deeply.")
    terms = []
    for condition in conditions:
        if isinstance(condition, Condition):
            terms.append(condition._term)
        elif type(condition) is tuple and condition:
            terms.append(("group", lower(condition, depth + 1)))
        elif callable(condition) and not isinstance(condition, type):
            terms.append(_python_test(condition))
        else:
            raise RuleError(f"{show(condition)} is not a condition. {_hint(condition)}")
    return tuple(terms)


def _hint(mistake: object) -> str:
    if isinstance(mistake, bool):
        return (
            "Python has worked it out already, as it does with `is` and `is not`. "
            "Write V.x == None or V.x != None."
        )
    if isinstance(mistake, type):
        return f"Write {mistake.__name__}.of(...) or pattern({mistake.__name__}, ...)."
    if isinstance(mistake, list):
        return "Pass conditions one by one, or group them in a tuple."
    return "Write a pattern such as Cls.of(field=V.x), a comparison, or a function."


def _python_test(function: Any) -> Term:
    """A call whose arguments are the variables that the function's parameters name."""
    if inspect.iscoroutinefunction(function):
        raise RuleError(f"{show(function)} is async, and a test must answer at once.")
    if type(function) is FunctionType and not (function.__defaults__ or function.__dict__):
        code = function.__code__
        if not code.co_kwonlyargcount:  # the common case, without the cost of a signature
            names = code.co_varnames[: code.co_argcount]
            return ("call", ("const", function), *[("var", name) for name in names])
    return ("call", ("const", ByName(function)))


class ByName:
    """A Python test whose parameters with defaults name variables only where there are such."""

    def __init__(self, function: Callable[..., object]) -> None:
        self.function = function
        self.parameters = parameters_of(function)
        self.__name__ = getattr(function, "__name__", type(function).__name__)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ByName) and self.function == other.function

    def __hash__(self) -> int:
        return hash(self.__name__)

    def __call__(self, names: Sequence[str], *values: object) -> object:
        given = dict(zip(names, values, strict=True))
        first = [
            given.pop(p.name, p.default) for p in self.parameters if p.kind is p.POSITIONAL_ONLY
        ]
        return self.function(*first, **given)


def parameters_of(function: Callable[..., object]) -> list[inspect.Parameter]:
    try:
        return list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError) as error:
        raise RuleError(
            f"cannot read the parameters of {show(function)}. Wrap it in a function whose "
            "parameters name variables."
        ) from error


def _nested(kind: str, conditions: Sequence[object]) -> tuple[Term, ...]:
    if not conditions:
        raise RuleError(f"{kind}() needs at least one condition.")
    return lower(conditions)


def absent(*conditions: ConditionLike) -> Condition:
    """Holds while the conditions have no match. Their own variables stay inside."""
    return Condition(("absent", _nested("absent", conditions)))


def exists(*conditions: ConditionLike) -> Condition:
    """Holds, once, while the conditions have any match. Their own variables stay inside."""
    return Condition(("exists", _nested("exists", conditions)))


def forall(domain: ConditionLike, /, *conditions: ConditionLike) -> Condition:
    """Holds while every match of `domain` also satisfies the conditions."""
    return Condition(("absent", (*lower([domain]), ("absent", _nested("forall", conditions)))))


def either(*alternatives: ConditionLike) -> Condition:
    """Holds for the matches of each alternative. One of several conditions is a tuple."""
    terms = _nested("either", alternatives)
    return Condition(("either", tuple([t if t[0] == "group" else ("group", (t,)) for t in terms])))


def _aggregate(kind: str, expression: object, conditions: Sequence[object]) -> Expr:
    return Expr(("agg", kind, term_of(expression), _nested(f"agg.{kind}", conditions)))


class Aggregates:
    """Values over the matches of some conditions, grouped by the variables bound outside them.

    All but `count` skip None.
    """

    def count(self, *conditions: ConditionLike) -> Expr:
        return _aggregate("count", 1, conditions)

    def sum(self, expression: object, /, *conditions: ConditionLike) -> Expr:
        """0 over nothing. Floats are summed exactly and rounded once."""
        return _aggregate("sum", expression, conditions)

    def min(self, expression: object, /, *conditions: ConditionLike) -> Expr:
        """Does not match over nothing."""
        return _aggregate("min", expression, conditions)

    def max(self, expression: object, /, *conditions: ConditionLike) -> Expr:
        """Does not match over nothing."""
        return _aggregate("max", expression, conditions)

    def mean(self, expression: object, /, *conditions: ConditionLike) -> Expr:
        """Does not match over nothing."""
        return _aggregate("mean", expression, conditions)

    def collect(self, expression: object, /, *conditions: ConditionLike) -> Expr:
        """The distinct values, as a frozenset."""
        return _aggregate("collect", expression, conditions)

    def __repr__(self) -> str:
        return "agg"


agg = Aggregates()
