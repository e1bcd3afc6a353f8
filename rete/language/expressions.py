# cython: binding=True, always_allow_keywords=True, annotation_typing=False
"""Variables, and the expressions that Python's operators build from them.

`V.price * 2 > 10` computes nothing. Each operator returns an `Expr` that wraps a larger term (see
`terms`), which the engine evaluates later for each match. An operation that Python insists on
answering at once, such as `bool` or `len`, raises an error that says what to write instead.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from operator import getitem
from typing import Any, NoReturn

from rete.errors import RuleError, show
from rete.language.terms import Term, describe

WILDCARD = ("var", "_")


# Two docstrings here begin with a signature, in the form that CPython reads from compiled classes.
# Without those, inspect.signature fails on this class, its subclasses and `__invert__`.
class Condition:
    """Condition(term)\n--\n\nSomething that must hold for a rule, query or derivation to match.

    You do not call this class. Conditions come from `Cls.of`, from comparisons of variables, and
    from `absent`, `exists`, `forall` and `either`. List several to require them all, and write
    `~condition` to negate one.

    Raises:
        RuleError: The condition is used with Python's `and`, `or`, `not`, `if`, `&` or `|`.

    >>> class Hold(Fact):
    ...     item: str
    >>> ~Hold.of(V.item)
    absent(Hold.of(item=V.item))
    """

    def __init__(self, term: Term) -> None:
        self._term = term

    def __invert__(self) -> Condition:
        """__invert__($self, /)\n--\n\nReturn a condition that holds while this one has no match.

        >>> class Hold(Fact):
        ...     item: str
        >>> len(Engine().match(~Hold.of("bolt")))
        1
        """
        return Condition(("absent", (self._term,)))

    def __repr__(self) -> str:
        return describe(self._term)

    def __reduce__(self) -> tuple[type, tuple[Term]]:
        return type(self), (self._term,)

    def __bool__(self) -> NoReturn:
        raise RuleError(
            f"{self!r} has no truth value until a rule runs, so `and`, `or`, `not`, `in`, `if` "
            "and chained comparisons cannot use it. List conditions with commas for `and` "
            "(0 < V.x, V.x < 9), and write either(a, b) for `or`, ~a for `not`, "
            "one_of(V.x, values) for `in`, or a function such as `lambda x: 0 < x < 9`."
        )

    def __and__(self, other: object) -> NoReturn:
        raise RuleError(f"{self!r} & ...: list the conditions with commas instead.")

    def __or__(self, other: object) -> NoReturn:
        raise RuleError(f"{self!r} | ...: write either(a, b) instead.")


class Expr(Condition):
    """A value that the engine computes for each match, such as `V.price * V.quantity`.

    You do not call this class. Start from a variable such as `V.price`, and use `+ - * / // %`,
    unary `-`, `abs`, comparisons, attributes (`V.when.hour`) and subscripts (`V.pair[0]`). For
    anything else, use `call`.

    An expression that is listed as a condition must be true. If no pattern gives `V.x` a value,
    the condition `V.x == expression` does.

    Raises:
        RuleError: An operation needs the value at once, as `len`, `in`, an f-string or a chained
            comparison does. The message says what to write instead.

    >>> class Order(Fact):
    ...     id: int
    ...     amount: int
    >>> engine = Engine()
    >>> engine.insert(Order(1, 50), Order(2, 70))
    >>> engine.match(Order.of(V.id, V.amount), V.amount > 60, V.fee == V.amount // 10)
    Matches([Match(id=2, amount=70, fee=7)])
    """

    # This makes NumPy leave `np.int64(1) < V.x` to the reflected method of this class.
    __array_ufunc__ = None

    def __getattr__(self, name: str) -> Expr:
        if name.startswith("__") or name.startswith(("_ipython_", "_repr_")):
            raise AttributeError(name)
        return Expr(("attr", self._term, name))

    def __eq__(self, other: object) -> Expr:  # type: ignore[override]
        return Expr(("==", self._term, term_of(other)))

    def __ne__(self, other: object) -> Expr:  # type: ignore[override]
        return Expr(("!=", self._term, term_of(other)))

    def __lt__(self, other: object) -> Expr:
        return Expr(("<", self._term, term_of(other)))

    def __le__(self, other: object) -> Expr:
        return Expr(("<=", self._term, term_of(other)))

    def __gt__(self, other: object) -> Expr:
        return Expr((">", self._term, term_of(other)))

    def __ge__(self, other: object) -> Expr:
        return Expr((">=", self._term, term_of(other)))

    def __add__(self, other: object) -> Expr:
        return Expr(("+", self._term, term_of(other)))

    def __radd__(self, other: object) -> Expr:
        return Expr(("+", term_of(other), self._term))

    def __sub__(self, other: object) -> Expr:
        return Expr(("-", self._term, term_of(other)))

    def __rsub__(self, other: object) -> Expr:
        return Expr(("-", term_of(other), self._term))

    def __mul__(self, other: object) -> Expr:
        return Expr(("*", self._term, term_of(other)))

    def __rmul__(self, other: object) -> Expr:
        return Expr(("*", term_of(other), self._term))

    def __truediv__(self, other: object) -> Expr:
        return Expr(("/", self._term, term_of(other)))

    def __rtruediv__(self, other: object) -> Expr:
        return Expr(("/", term_of(other), self._term))

    def __floordiv__(self, other: object) -> Expr:
        return Expr(("//", self._term, term_of(other)))

    def __rfloordiv__(self, other: object) -> Expr:
        return Expr(("//", term_of(other), self._term))

    def __mod__(self, other: object) -> Expr:
        return Expr(("%", self._term, term_of(other)))

    def __rmod__(self, other: object) -> Expr:
        return Expr(("%", term_of(other), self._term))

    def __neg__(self) -> Expr:
        return Expr(("neg", self._term))

    def __abs__(self) -> Expr:
        return Expr(("abs", self._term))

    def __hash__(self) -> NoReturn:
        raise RuleError(
            f"{self!r} has no value to hash until a rule runs. Write one_of({self!r}, values) "
            f"for `in`, or call(table.get, {self!r}) to look it up."
        )

    def __str__(self) -> NoReturn:
        raise RuleError(
            f"{self!r} has no value to put in a string until a rule runs. "
            f'Write call("text {{}}".format, {self!r}), or format it in the callback.'
        )

    def __format__(self, specification: str) -> str:
        return str(self)

    def __contains__(self, item: object) -> NoReturn:
        raise RuleError(f"`in {self!r}` cannot be tested yet. Write one_of(item, {self!r}).")

    def __index__(self) -> NoReturn:
        raise _needs_call(self)

    def __float__(self) -> NoReturn:
        raise _needs_call(self)

    def __round__(self, digits: object = None) -> NoReturn:
        raise _needs_call(self)

    def __pow__(self, exponent: object) -> NoReturn:
        raise _needs_call(self)

    def __len__(self) -> NoReturn:
        raise _needs_call(self)

    def __trunc__(self) -> NoReturn:
        raise _needs_call(self)

    def __pos__(self) -> NoReturn:
        raise _needs_call(self)

    def __getitem__(self, key: object) -> Expr:
        if type(key) is slice:
            key = call(slice, key.start, key.stop, key.step)
        return Expr(("call", ("const", getitem), self._term, term_of(key)))

    def __iter__(self) -> NoReturn:
        # Without this, Python would go through the subscripts 0, 1, 2 and so on for ever.
        raise RuleError(
            f"{self!r} has no elements until a rule runs. Write each(V.element, {self!r}), or "
            f"call(function, {self!r})."
        )

    def __rpow__(self, other: object) -> NoReturn:
        raise _needs_call(self)

    def __divmod__(self, other: object) -> NoReturn:
        raise _needs_call(self)

    def __rdivmod__(self, other: object) -> NoReturn:
        raise _needs_call(self)

    def __matmul__(self, other: object) -> NoReturn:
        raise _needs_call(self)

    def __rmatmul__(self, other: object) -> NoReturn:
        raise _needs_call(self)

    def __lshift__(self, other: object) -> NoReturn:
        raise _needs_call(self)

    def __rlshift__(self, other: object) -> NoReturn:
        raise _needs_call(self)

    def __rshift__(self, other: object) -> NoReturn:
        raise _needs_call(self)

    def __rrshift__(self, other: object) -> NoReturn:
        raise _needs_call(self)

    def __xor__(self, other: object) -> NoReturn:
        raise _needs_call(self)

    def __rxor__(self, other: object) -> NoReturn:
        raise _needs_call(self)

    def __call__(self, *arguments: object) -> NoReturn:
        raise RuleError(f"{self!r} cannot be called yet. Write call({self!r}, ...).")


def _needs_call(expression: Expr) -> RuleError:
    return RuleError(
        f"{expression!r} has no value until a rule runs, and this operation cannot wait for it. "
        f"Put it in a function, and write call(function, {expression!r})."
    )


def term_of(value: object) -> Term:
    """Return the term of an expression, or a constant term for any other value."""
    if isinstance(value, Expr):
        return value._term
    if isinstance(value, Condition):
        raise RuleError(
            f"{value!r} is a condition, not a value. List it on its own, and name its fact with "
            ".bind(V.name)."
        )
    if type(value) is tuple and any([isinstance(item, Condition) for item in value]):
        return ("call", ("const", _tuple_of), *[term_of(item) for item in value])
    return ("const", value)


def _tuple_of(*items: object) -> tuple[object, ...]:
    return items


def is_tuple_display(function: object) -> bool:
    """Tell whether a call of this function stands for a tuple that has variables in it."""
    return function is _tuple_of


class Variables:
    """The source of variables: `V.item` and `V["item"]` are both the variable named "item".

    A variable in a pattern takes the value of that field. One name has one value throughout a
    match, so using a variable in two patterns pairs the facts that agree on it. `V._` matches
    anything and keeps no value. The name `engine` is reserved.

    >>> class Order(Fact):
    ...     id: int
    ...     amount: int
    >>> class Paid(Fact):
    ...     order: int
    >>> engine = Engine()
    >>> engine.insert(Order(1, 50), Order(2, 70), Paid(2))
    >>> engine.match(Order.of(V.id, V.amount), Paid.of(V.id))
    Matches([Match(id=2, amount=70)])
    """

    def __getattr__(self, name: str) -> Expr:
        if name.startswith("__") and name.endswith("__"):
            raise AttributeError(name)
        variable = self.__dict__[name] = self[name]
        return variable

    def __getitem__(self, name: str) -> Expr:
        """Return a variable whose name is computed, or is not a Python identifier.

        Args:
            name: The variable's name.

        Raises:
            RuleError: The name is not text, is empty, or starts with "?".

        >>> V["price"] > 10
        V.price > 10
        """
        if not isinstance(name, str) or not name or name.startswith("?"):
            raise RuleError(
                f"V[{show(name)}]: name a variable with text that does not start with ?."
            )
        return Expr(("var", name))

    def __repr__(self) -> str:
        return "V"

    def __reduce__(self) -> str:
        return "V"


V = Variables()


def call(function: Callable[..., object] | Expr, /, *arguments: object) -> Expr:
    """Make an expression whose value is the result of a Python function.

    The engine remembers results, so the function should depend only on its arguments, and must not
    call the engine. If it raises, the run or query that needed it reports a `ConditionError`.

    Args:
        function: Any callable, or an expression that gives one, such as `V.name.lower`.
        *arguments: The expressions or constants whose values the function receives.

    Raises:
        RuleError: `function` is not callable, or an argument is a pattern rather than a value.

    >>> class User(Fact):
    ...     name: str
    >>> engine = Engine()
    >>> engine.insert(User("Ann"), User("Bernard"))
    >>> engine.match(User.of(V.name), call(len, V.name) > 3)
    Matches([Match(name='Bernard')])
    """
    if not callable(function):
        raise RuleError(f"call() takes a function first, not {show(function)}.")
    return Expr(("call", term_of(function), *[term_of(argument) for argument in arguments]))


def one_of(expression: object, values: Iterable[Any] | Expr, /) -> Expr:
    """Make a test that a value is in a collection. Python's `in` does not work on variables.

    Args:
        expression: The variable or expression to test.
        values: Hashable values or expressions, or one expression that gives a collection.

    Raises:
        RuleError: `values` is a string, is not iterable, or has an unhashable member.

    >>> class Stock(Fact):
    ...     item: str
    ...     on_hand: int
    >>> engine = Engine()
    >>> engine.insert(Stock("bolt", 12), Stock("nut", 90))
    >>> engine.match(Stock.of(V.item), one_of(V.item, ["nut", "washer"]))
    Matches([Match(item='nut')])
    """
    if isinstance(values, Expr):
        return Expr(("in", term_of(expression), values._term))
    if isinstance(values, (str, bytes)):
        raise RuleError(f"one_of() takes a collection of values. Write [{show(values)}].")
    try:
        members = tuple(values)
        if any([isinstance(member, Condition) for member in members]):
            return Expr(("in", term_of(expression), term_of(members)))
        choices = frozenset(members)
    except TypeError as error:
        raise RuleError(f"one_of() takes a collection of hashable values: {error}.") from error
    return Expr(("in", term_of(expression), ("const", choices)))
