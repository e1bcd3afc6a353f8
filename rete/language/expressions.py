# cython: binding=True, annotation_typing=False
"""Variables, and the expressions that Python's operators build from them."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any, NoReturn

from rete.errors import RuleError, show
from rete.language.terms import Term, describe

WILDCARD = ("var", "_")


class Condition:
    """Something that a rule can ask for. `~condition` asks that it has no match."""

    def __init__(self, term: Term) -> None:
        self._term = term

    def __invert__(self) -> Condition:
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
    """A value that is known once a rule's variables are. As a condition, it must be true."""

    # NumPy scalars then leave `np.int64(1) < V.x` to the reflected method here.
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

    def __getitem__(self, key: object) -> NoReturn:
        raise _needs_call(self)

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
    """The term of an expression, or of a constant that stands for one."""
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


class Variables:
    """`V.x` and `V["x"]` are the variable x. `V._` matches anything and binds nothing."""

    def __getattr__(self, name: str) -> Expr:
        if name.startswith("__") and name.endswith("__"):
            raise AttributeError(name)
        variable = self.__dict__[name] = self[name]
        return variable

    def __getitem__(self, name: str) -> Expr:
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
    """The result of a Python function, as an expression."""
    if not callable(function):
        raise RuleError(f"call() takes a function first, not {show(function)}.")
    return Expr(("call", term_of(function), *[term_of(argument) for argument in arguments]))


def one_of(expression: object, values: Iterable[Any] | Expr, /) -> Expr:
    """A test that an expression equals one of some values."""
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
