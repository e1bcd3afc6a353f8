# cython: binding=True, always_allow_keywords=True, annotation_typing=False
"""Patterns, `each`, and the conditions that are made of other conditions.

These functions build terms (see `terms`), and refuse the mistakes that show in one condition alone.
`lower` turns a user's list of conditions into the terms that `analysis` then checks as a whole.
The module is compiled because `engine.match` builds its conditions again on every call.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterable, Mapping, Sequence
from datetime import timedelta
from types import FunctionType
from typing import Any, TypeAlias

import cython

from rete.errors import RuleError, show, suggestion
from rete.language.durations import microseconds
from rete.language.expressions import WILDCARD, Condition, Expr
from rete.language.schema import is_any_fact, schema_of
from rete.language.terms import Term, in_seconds

if not cython.compiled:
    from rete.language.expressions import term_of

ConditionLike: TypeAlias = Condition | Callable[..., object] | tuple["ConditionLike", ...]


class Pattern(Condition):
    """A condition that matches each fact of a class, or of its subclasses, whose fields fit.

    You do not call this class. Get a pattern from `Cls.of(...)` or from `pattern(Cls, ...)`.

    >>> class Stock(Fact):
    ...     item: str
    ...     on_hand: int
    >>> Stock.of(V.item, 0)
    Stock.of(item=V.item, on_hand=0)
    """

    def bind(self, variable: Expr, /) -> Pattern:
        """Return the same pattern, with the whole matching fact as the value of a variable.

        Use this when a callback needs the fact itself, for example to modify or retract it.

        Args:
            variable: A variable such as `V.order`. `V.order.amount` then reads a field of the fact.

        Raises:
            RuleError: The argument is not a variable, or the pattern is bound already.

        >>> class Order(Fact):
        ...     id: int
        ...     amount: int
        >>> engine = Engine()
        >>> engine.insert(Order(1, 50))
        >>> engine.match(Order.of(id=1).bind(V.order))[0].order
        Order(id=1, amount=50)
        """
        if not isinstance(variable, Expr) or variable._term[0] != "var":
            raise RuleError(f"bind() takes a variable such as V.order, not {show(variable)}.")
        if self._term[3] is not None:
            raise RuleError(f"{self!r} is bound already.")
        name = None if variable._term == WILDCARD else variable._term[1]
        return Pattern((*self._term[:3], name, *self._term[4:]))

    def within(self, duration: float | timedelta, /) -> Pattern:
        """Return the same pattern, limited to the events of a window that ends now.

        Both ends of the window are included, so `within(0)` is the present instant.

        Args:
            duration: The window's length, in seconds or as a timedelta.

        Raises:
            RuleError: The class has no `time`, or keeps its events for less than `duration`, or the
                pattern has a window already.

        >>> class Login(Fact, time="at"):
        ...     at: int
        ...     user: str
        >>> engine = Engine(clock=EventClock())
        >>> engine.insert(Login(10, "ann"), Login(100, "bob"))
        >>> fired = engine.run()
        >>> engine.match(Login.of(user=V.user).within(60))
        Matches([Match(user='bob')])
        """
        schema, span = schema_of(self._term[1]), microseconds(duration, "a window")
        if schema.time is None:
            raise RuleError(
                f"within() needs events, and {schema.name} has no time. Name its field in the "
                f'class statement, as in `class {schema.name}(Fact, time="at")`.'
            )
        if schema.keep is not None and span > schema.keep:
            raise RuleError(
                f"a window of {in_seconds(span)} seconds is longer than the "
                f"{in_seconds(schema.keep)} for which {schema.name} is kept. Raise its keep=."
            )
        if len(self._term) > 4:
            raise RuleError(f"{self!r} has a window already.")
        return Pattern((*self._term, span))


def pattern(cls: type, /, *positional: object, **named: object) -> Pattern:
    """Make a pattern, as `Cls.of` does, on a class that does not inherit from `Fact`.

    Each field is given a constant, a variable or an expression. One left out matches anything.

    Args:
        cls: A frozen attrs class, a frozen dataclass, a frozen pydantic model or a NamedTuple.
        *positional: Fields in the order of the constructor's arguments.
        **named: Fields by name.

    Raises:
        FactError: `cls` is not a fact class, for example because it is mutable.
        RuleError: A field does not exist, is given twice, is payload, or is given an unhashable
            constant.

    >>> from typing import NamedTuple
    >>> class Stock(NamedTuple):
    ...     item: str
    ...     on_hand: int
    >>> engine = Engine()
    >>> engine.insert(Stock("bolt", 0), Stock("nut", 90))
    >>> engine.match(pattern(Stock, V.item, on_hand=0))
    Matches([Match(item='bolt')])
    """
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
    """Turn the conditions that a user lists, with their tuples and functions, into terms."""
    if depth > 200:  # Compiled recursion would overflow the C stack, not raise RecursionError.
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
    """Return a term that calls the function with the variables that its parameters name."""
    if inspect.iscoroutinefunction(function):
        raise RuleError(f"{show(function)} is async, and a test must answer at once.")
    if type(function) is FunctionType and not (function.__defaults__ or function.__dict__):
        code = function.__code__
        if not code.co_kwonlyargcount:  # The common case avoids the slow inspect.signature.
            names = code.co_varnames[: code.co_argcount]
            return ("call", ("const", function), *[("var", name) for name in names])
    return ("call", ("const", ByName(function)))


class ByName:
    """A Python test whose arguments cannot be chosen until the scope's variables are known.

    A parameter with a default receives a variable only if the scope has one of that name. The
    analysis decides, and passes the chosen names as the first argument of each call.
    """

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


def nested(kind: str, conditions: Sequence[object]) -> tuple[Term, ...]:
    if not conditions:
        raise RuleError(f"{kind}() needs at least one condition.")
    return lower(conditions)


def absent(*conditions: ConditionLike) -> Condition:
    """Make a condition that holds while some conditions have no match.

    `~condition` is short for `absent(condition)`. A variable that is bound only inside is not
    visible outside.

    Args:
        *conditions: The conditions that must not hold together.

    Raises:
        RuleError: There is no condition, or an argument is not a condition.

    >>> class Order(Fact):
    ...     id: int
    ...     amount: int
    >>> class Paid(Fact):
    ...     order: int
    >>> engine = Engine()
    >>> engine.insert(Order(1, 50), Order(2, 70), Paid(1))
    >>> engine.match(Order.of(V.id), absent(Paid.of(V.id)))
    Matches([Match(id=2)])
    """
    return Condition(("absent", nested("absent", conditions)))


def exists(*conditions: ConditionLike) -> Condition:
    """Make a condition that holds while some conditions have at least one match.

    A pattern gives a match for each fact, whereas this gives one however many facts there are. A
    variable that is bound only inside is not visible outside.

    Args:
        *conditions: The conditions that must hold together.

    Raises:
        RuleError: There is no condition, or an argument is not a condition.

    >>> class Order(Fact):
    ...     id: int
    ...     amount: int
    >>> engine = Engine()
    >>> engine.insert(Order(1, 50), Order(2, 70))
    >>> len(engine.match(exists(Order.of(amount=V.amount), V.amount > 10)))
    1
    """
    return Condition(("exists", nested("exists", conditions)))


def forall(domain: ConditionLike, /, *conditions: ConditionLike) -> Condition:
    """Make a condition that holds while every match of `domain` also satisfies the conditions.

    It holds too if `domain` has no match. A variable bound only inside is not visible outside.

    Args:
        domain: A condition, or a tuple of them, that says which facts to check.
        *conditions: What must hold for each match of `domain`.

    Raises:
        RuleError: No condition follows `domain`, or an argument is not a condition.

    >>> class Order(Fact):
    ...     id: int
    ...     amount: int
    >>> engine = Engine()
    >>> engine.insert(Order(1, 50), Order(2, 70))
    >>> bool(engine.match(forall(Order.of(amount=V.amount), V.amount < 100)))
    True
    """
    return Condition(("absent", (*lower([domain]), ("absent", nested("forall", conditions)))))


def either(*alternatives: ConditionLike) -> Condition:
    """Make a condition that holds when any alternative does. Use it in place of Python's `or`.

    Two alternatives that give the same facts and values make one match. A variable that is bound
    inside is visible outside only if every alternative binds it.

    Args:
        *alternatives: Each is a condition, or a tuple of conditions that must hold together.

    Raises:
        RuleError: There is no alternative, or an argument is not a condition.

    >>> class Stock(Fact):
    ...     item: str
    ...     on_hand: int
    >>> engine = Engine()
    >>> engine.insert(Stock("bolt", 2), Stock("nut", 90))
    >>> engine.match(Stock.of(V.item, V.left), either(V.left < 10, V.left > 500))
    Matches([Match(item='bolt', left=2)])
    """
    terms = nested("either", alternatives)
    return Condition(("either", tuple([t if t[0] == "group" else ("group", (t,)) for t in terms])))


def each(element: object, collection: object, /, index: object = None) -> Condition:
    """Make a condition that has one match for each position in a collection.

    Equal elements thus count twice. `None` has no elements, and a string is a `ConditionError`.
    A set is taken in sorted order.

    Args:
        element: The variable for the element. If it has a value already, the two must be equal.
        collection: An expression that gives the collection, or a collection of hashable values.
        index: A variable for the position, which starts at 0.

    Raises:
        RuleError: `collection` is a constant, and is a string or no collection.

    >>> class Order(Fact):
    ...     id: int
    ...     items: tuple[str, ...]
    >>> engine = Engine()
    >>> engine.insert(Order(1, ("bolt", "nut", "bolt")))
    >>> found = engine.match(Order.of(1, V.items), each(V.item, V.items, index=V.place))
    >>> sorted((match.place, match.item) for match in found)
    [(0, 'bolt'), (1, 'nut'), (2, 'bolt')]
    """
    if not isinstance(collection, Condition):
        try:
            collection = listed(collection)
        except TypeError as error:
            raise RuleError(f"{error}.") from None
    position = WILDCARD if index is None else term_of(index)
    return Condition(("each_in", term_of(element), term_of(collection), position))


def listed(collection: Any) -> tuple[Any, ...]:
    """The elements that `each` goes through, in an order that is the same in every process."""
    if type(collection) is tuple or collection is None:
        return collection or ()
    if isinstance(collection, (str, bytes)) or not isinstance(collection, Iterable):
        raise TypeError(f"each() takes a collection such as a tuple, not {show(collection)}")
    if not isinstance(collection, (set, frozenset)):
        return tuple(collection)
    elements = sorted(collection, key=repr)
    try:
        return tuple(sorted(elements))
    except TypeError:
        return tuple(elements)
