"""Tests and computed values, compiled to objects that a join kernel can call.

A kernel holds the rows that it is joining in an array of *registers*, one word to a column.
`compiler` builds these objects from terms.

An expression has two paths. The fast one (`integer`, `decide`, `quick`) works on the words of small
integers, without the GIL, and may give up. The general one (`get`, `apply`) works on Python
objects. Wherever the fast path gives an answer, the general path must give the same.

Missing values do not make an operator raise: arithmetic on None gives None, and an ordering with
None or NaN is false. NaN equals NaN, as it does in a join.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

import cython

from rete.language.schema import schema_of
from rete.language.terms import Term
from rete.network.time_tags import FactDictionary, FactRef
from yieldindex.joins.ranges import Bound
from yieldindex.joins.steps import Generator, Operator

if not cython.compiled:
    from yieldindex.native import FAIL, PASS, SMALL_LIMIT, UNSURE, Key, Long, SignedKey, Size, Words

    ADD, SUBTRACT, MULTIPLY, FLOOR_DIVIDE, MODULO, DIVIDE = range(6)
    LESS, AT_MOST, GREATER, AT_LEAST, EQUAL, UNEQUAL, AND, OR, XOR = range(6, 15)

# The value of an `Attempt` whose expression has raised.
FAULTY = object()
# What `Value.integer` returns when it gives up. No small integer is this large.
_NOT_SMALL = cython.declare(Long, 1 << 40)

# A binary operator's code is its place here. expressions.pxd names the codes in the same order.
_FUNCTIONS: dict[str, Callable[[Any, Any], Any]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "//": operator.floordiv,
    "%": operator.mod,
    "/": operator.truediv,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
    "&": operator.and_,
    "|": operator.or_,
    "^": operator.xor,
}


class Value:
    """An expression over the registers."""

    def integer(self, registers: Words) -> Long:
        """The value, if it is a small int that needs no Python to compute, or else _NOT_SMALL."""
        return _NOT_SMALL

    def get(self, registers: Words) -> Any:
        """The value as a Python object."""
        raise NotImplementedError


class Register(Value):
    def __init__(self, dictionary: FactDictionary, place: Size) -> None:
        self.dictionary = dictionary
        self.place = place

    def integer(self, registers: Words) -> Long:
        # A variant in the high half, or an odd key, means that the word stands for an object.
        if registers[self.place] >> 32 or registers[self.place] & 1:
            return _NOT_SMALL
        return cython.cast(SignedKey, registers[self.place]) >> 1

    def get(self, registers: Words) -> Any:
        return self.dictionary.decode(registers[self.place])


class Literal(Value):
    def __init__(self, value: object) -> None:
        self.value = value
        self.small: Long = _NOT_SMALL
        if type(value) is int and -SMALL_LIMIT <= value < SMALL_LIMIT:
            self.small = value

    def integer(self, registers: Words) -> Long:
        return self.small

    def get(self, registers: Words) -> Any:
        return self.value


class Binary(Value):
    def __init__(self, symbol: str, left: Value, right: Value) -> None:
        self.code: cython.int = list(_FUNCTIONS).index(symbol)
        self.function = _FUNCTIONS[symbol]
        self.left = left
        self.right = right


class Arithmetic(Binary):
    def integer(self, registers: Words) -> Long:
        left: Long = self.left.integer(registers)
        right: Long = self.right.integer(registers)
        if left == _NOT_SMALL or right == _NOT_SMALL:
            return _NOT_SMALL
        result: Long = _NOT_SMALL
        if self.code == ADD:
            result = left + right
        elif self.code == SUBTRACT:
            result = left - right
        elif self.code == MULTIPLY:
            result = left * right
        elif self.code == AND:
            result = left & right
        elif self.code == OR:
            result = left | right
        elif self.code == XOR:
            result = left ^ right
        elif left >= 0 and right > 0:  # Here C's division agrees with Python's.
            if self.code == FLOOR_DIVIDE:
                result = left // right
            elif self.code == MODULO:
                result = left % right
        return result if -SMALL_LIMIT <= result < SMALL_LIMIT else _NOT_SMALL

    def get(self, registers: Words) -> Any:
        left = self.left.get(registers)
        right = self.right.get(registers)
        return None if left is None or right is None else self.function(left, right)


class NaturalFunctor(Arithmetic):
    """A Datalog functor that agrees with a Python operator wherever the result is not negative.

    The functor can therefore use that operator's fast path.
    """

    def __init__(self, functor: Any, left: Value, right: Value) -> None:
        Arithmetic.__init__(self, functor.agrees_with, left, right)
        self.function = functor

    def integer(self, registers: Words) -> Long:
        result: Long = Arithmetic.integer(self, registers)
        return _NOT_SMALL if result < 0 else result


class Comparison(Binary):
    def decide(self, registers: Words) -> cython.int:
        """1 or 0 if both sides are small integers, or else UNSURE."""
        left: Long = self.left.integer(registers)
        right: Long = self.right.integer(registers)
        if left == _NOT_SMALL or right == _NOT_SMALL:
            return UNSURE
        if self.code == LESS:
            return left < right
        if self.code == AT_MOST:
            return left <= right
        if self.code == GREATER:
            return left > right
        if self.code == AT_LEAST:
            return left >= right
        return (left == right) == (self.code == EQUAL)

    def get(self, registers: Words) -> Any:
        left = self.left.get(registers)
        right = self.right.get(registers)
        if self.code == EQUAL or self.code == UNEQUAL:
            equal: cython.bint = True if left == right else left != left and right != right
            return equal == (self.code == EQUAL)
        if left is None or right is None or left != left or right != right:
            return False
        try:
            return self.function(left, right)
        except TypeError as error:
            raise unordered(left, right) from error


def unordered(left: object, right: object) -> TypeError:
    return TypeError(f"{left!r} and {right!r} cannot be ordered against each other")


class Application(Value):
    """A call of a Python function."""

    def __init__(self, function: Value, arguments: Sequence[Value]) -> None:
        self.function = function
        self.arguments = list(arguments)

    def get(self, registers: Words) -> Any:
        argument: Value
        values = [argument.get(registers) for argument in self.arguments]
        return self.function.get(registers)(*values)


class WholeFact(Value):
    """The fact that a pattern matched, as an object or as a `FactRef`.

    The term is ("fact" or "reference", register of the time tag, registers of the fields, class).
    """

    def __init__(self, dictionary: FactDictionary, term: Term) -> None:
        self.dictionary = dictionary
        self.as_reference: cython.bint = term[0] == "reference"
        self.tag: Size = term[1]
        self.fields = term[2]
        self.schema = schema_of(term[3])

    def get(self, registers: Words) -> Any:
        tag = self.dictionary.decode(registers[self.tag])
        place: Size
        if type(tag) is FactRef:
            if self.as_reference:
                return tag
            fact = self.dictionary.kept_fact(tag.tag)
            return tag.schema.build(tag.values) if fact is None else fact
        fact = None if self.as_reference else self.dictionary.kept_fact(tag)
        if fact is not None:
            return fact
        values = [self.dictionary.decode(registers[place]) for place in self.fields]
        return FactRef(self.schema, values, tag) if self.as_reference else self.schema.build(values)


class Attempt(Value):
    """An expression that is computed early, ahead of its guards, to serve as a join key.

    An error must not be reported yet, since a guard may still reject the row. So an expression that
    raises, or is not hashable, gives FAULTY. The planner crosses such rows with the whole other
    side of the join, and leaves the decision to the original test.
    """

    def __init__(self, value: Value) -> None:
        self.value = value

    def integer(self, registers: Words) -> Long:
        return self.value.integer(registers)

    def get(self, registers: Words) -> Any:
        try:
            value = self.value.get(registers)
            hash(value)
        except MemoryError:
            raise
        except Exception:
            return FAULTY
        return value


class ExpressionBound(Bound):
    """A limit on a register, computed by an expression, for a search of an ordered index."""

    def __init__(
        self, register: int, is_upper: bool, inclusive: bool, reads: Sequence[int], limit: Value
    ) -> None:
        Bound.__init__(self, register, is_upper, inclusive, reads)
        self.limit = limit

    def value(self, registers: Words) -> object:
        return self.limit.get(registers)


def _is_integral(value: Value) -> bool:
    """True if `value.integer` always succeeds when every register holds a small integer."""
    if isinstance(value, Literal):
        return cython.cast(Literal, value).small != _NOT_SMALL
    return isinstance(value, Register)


class Predicate(Operator):
    """A test that passes if its expression is true."""

    def __init__(self, value: Value, reads: Sequence[int]) -> None:
        Operator.__init__(self, reads)
        self.value = value
        self.comparison = value if isinstance(value, Comparison) else None
        if self.comparison is not None:
            left, right = self.comparison.left, self.comparison.right
            self.is_integral = _is_integral(left) and _is_integral(right)

    def quick(self, registers: Words) -> cython.int:
        return UNSURE if self.comparison is None else self.comparison.decide(registers)

    def apply(self, registers: Words) -> cython.bint:
        return bool(self.value.get(registers))


class Equality(Operator):
    """`==` (if `wanted`) or `!=` between two registers, which their dictionary keys decide."""

    def __init__(self, left: Size, right: Size, wanted: cython.bint) -> None:
        Operator.__init__(self, (left, right), native=True)
        self.left = left
        self.right = right
        self.wanted = wanted

    def quick(self, registers: Words) -> cython.int:
        difference: Key = cython.cast(Key, registers[self.left] ^ registers[self.right])
        return PASS if (difference == 0) == self.wanted else FAIL


class Assignment(Operator):
    """Computes a value into register `place`."""

    def __init__(
        self, dictionary: FactDictionary, place: Size, value: Value, reads: Sequence[int]
    ) -> None:
        Operator.__init__(self, reads)
        self.dictionary = dictionary
        self.place = place
        self.value = value

    def quick(self, registers: Words) -> cython.int:
        number: Long = self.value.integer(registers)
        if number == _NOT_SMALL:
            return UNSURE
        registers[self.place] = cython.cast(Key, number * 2)
        return PASS

    def apply(self, registers: Words) -> cython.bint:
        registers[self.place] = self.dictionary.encode(self.value.get(registers))
        return True


class Each(Generator):
    """Gives register `place` each item of an iterable in turn, as for Datalog's `range`."""

    def __init__(self, place: Size, value: Value, reads: Sequence[int]) -> None:
        Generator.__init__(self, reads, place)
        self.value = value

    def values(self, registers: Words) -> Iterable[object]:
        return iter(self.value.get(registers) or ())


def _unless_none(function: Callable[[Any], object], value: object) -> object:
    return None if value is None else function(value)


def _is_among(value: object, choices: Any) -> bool:
    return value in choices or (value != value and any([each != each for each in choices]))


def _union(*references: Any) -> frozenset[FactRef]:
    """All the facts of one alternative of an `either`. Each argument is a `FactRef` or a set."""
    sets = [each if type(each) is frozenset else (each,) for each in references]
    return frozenset().union(*sets)


BUILT_IN: dict[str, Callable[..., object]] = {
    "neg": partial(_unless_none, operator.neg),
    "abs": partial(_unless_none, abs),
    "in": _is_among,
    "union": _union,
}
