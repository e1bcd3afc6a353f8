"""Tests and computed values, compiled to objects that a join kernel can call.

A kernel holds the rows that it is joining in an array of *registers*, one word to a column.
`compiler` builds these objects from terms.

An expression has two paths. The fast one (`scalar`, `decide`, `quick`) works on unboxed values
without the GIL, and may give up on any row: see `yieldindex.scalars`. The general one (`get`,
`apply`) works on Python objects. Wherever the fast path gives an answer, the general path must give
the same.

Missing values do not make an operator raise: arithmetic on None gives None, and an ordering with
None or NaN is false. NaN equals NaN, as it does in a join.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import cython

from rete.language.conditions import listed
from rete.language.schema import schema_of
from rete.language.terms import Term
from rete.network.time_tags import FactDictionary, FactRef
from yieldindex.indexes.range_ends import Bound
from yieldindex.joins.steps import Computation, Generator, Operator
from yieldindex.storage.unboxing import Unboxer
from yieldindex.storage.vector import Vector

if not cython.compiled:
    from yieldindex.native import (
        FAIL,
        PASS,
        SMALL_LIMIT,
        UNSURE,
        Bytes,
        Key,
        Keys,
        Long,
        SignedKey,
        Size,
        Word,
        Words,
        memcpy,
    )
    from yieldindex.scalars import (
        ABOVE,
        BELOW,
        INTEGER,
        NONE,
        OTHER,
        SAME,
        TEXT,
        UNORDERED,
        Scalar,
        ScalarBatch,
        Scalars,
        calculate,
        characters,
        is_nan,
        make_scalar,
        needs_no_object,
        negate,
        no_scalar,
        of_bytes,
        of_text,
        order,
    )

# The value of an `Attempt` that has raised.
FAULTY = object()

# An operation's code is its place here, and scalars.h lists them in the same order.
_OPERATIONS: dict[str, Callable[[Any, Any], Any]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "//": operator.floordiv,
    "%": operator.mod,
    "/": operator.truediv,
    "&": operator.and_,
    "|": operator.or_,
    "^": operator.xor,
}
_ORDERINGS: dict[str, Callable[[Any, Any], Any]] = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}


class Value:
    """An expression over the registers."""

    def scalar(self, registers: Words) -> Scalar:
        """The value unboxed, or the kind OTHER if it takes Python to compute it."""
        return no_scalar()

    def scalars(self, registers: Words, width: Size, count: Size, results: Scalars) -> None:
        """The `scalar` for up to BATCH sets of registers that lie `width` apart."""
        place: Size
        for place in range(count):
            results[place] = self.scalar(registers + place * width)

    def get(self, registers: Words) -> Any:
        """The value as a Python object."""
        raise NotImplementedError

    def spell(self, registers: Words, buffer: Vector) -> cython.bint:
        """Append the value's characters, counting bytes in `buffer.size`, if it is ASCII text."""
        text: Scalar = self.scalar(registers)
        if text.kind != TEXT:
            return False
        buffer.reserve((buffer.size + text.unit) // 4 + 1)
        memcpy(cython.cast(Bytes, buffer.data) + buffer.size, characters(text), text.unit)
        buffer.size += text.unit
        return True


class Register(Value):
    def __init__(self, dictionary: FactDictionary, place: Size) -> None:
        self.dictionary = dictionary
        self.place = place

    def scalar(self, registers: Words) -> Scalar:
        return self.dictionary.scalar(registers[self.place])

    def scalars(self, registers: Words, width: Size, count: Size, results: Scalars) -> None:
        place: Size
        for place in range(count):
            self.dictionary.prefetch_scalar(registers[place * width + self.place])
        for place in range(count):
            results[place] = self.dictionary.scalar(registers[place * width + self.place])

    def get(self, registers: Words) -> Any:
        return self.dictionary.decode(registers[self.place])


class Literal(Value):
    """A constant. Without an `unboxer` it takes no part in the fast path."""

    def __init__(self, value: object, unboxer: Unboxer | None = None) -> None:
        self.value = value
        self.unboxed: Scalar = no_scalar() if unboxer is None else unboxer.unbox(value)
        if type(value) is str:
            self.unboxed = of_text(cython.cast(cython.p_void, value))

    def scalar(self, registers: Words) -> Scalar:
        return self.unboxed

    def scalars(self, registers: Words, width: Size, count: Size, results: Scalars) -> None:
        place: Size
        for place in range(count):
            results[place] = self.unboxed

    def get(self, registers: Words) -> Any:
        return self.value


class Arithmetic(Value):
    """A binary operator. A Datalog functor passes its own `function`, which must agree with it."""

    def __init__(
        self, unboxer: Unboxer, symbol: str, left: Value, right: Value, function: Any = None
    ) -> None:
        self.unboxer = unboxer
        self.code: cython.int = list(_OPERATIONS).index(symbol)
        self.function = function or _OPERATIONS[symbol]
        self.is_plain: cython.bint = type(self) is Arithmetic
        self.left = left
        self.right = right

    def scalar(self, registers: Words) -> Scalar:
        left: Scalar = self.left.scalar(registers)
        right: Scalar = self.right.scalar(registers)
        return calculate(self.code, left, right, self.unboxer.with_decimals)

    def scalars(self, registers: Words, width: Size, count: Size, results: Scalars) -> None:
        if not self.is_plain:
            Value.scalars(self, registers, width, count, results)
            return
        rights = cython.declare(ScalarBatch)
        self.left.scalars(registers, width, count, results)
        self.right.scalars(registers, width, count, rights)
        place: Size
        for place in range(count):
            results[place] = calculate(
                self.code, results[place], rights[place], self.unboxer.with_decimals
            )

    def get(self, registers: Words) -> Any:
        left = self.left.get(registers)
        right = self.right.get(registers)
        return None if left is None or right is None else self.function(left, right)

    def spell(self, registers: Words, buffer: Vector) -> cython.bint:
        is_sum: cython.bint = self.function is operator.add
        return is_sum and self.left.spell(registers, buffer) and self.right.spell(registers, buffer)


class UnsignedArithmetic(Arithmetic):
    """A Datalog functor on unsigned numbers, whose result is the operator's modulo 2**32."""

    def scalar(self, registers: Words) -> Scalar:
        left: Scalar = self.left.scalar(registers)
        right: Scalar = self.right.scalar(registers)
        if left.kind != INTEGER or right.kind != INTEGER:
            return no_scalar()
        # With a factor between -2**31 and 2**31, the product of two unsigned numbers fits.
        left.bits = cython.cast(SignedKey, left.bits)
        result: Scalar = calculate(self.code, left, right, False)
        result.bits = cython.cast(Key, result.bits)
        return result


class NaturalArithmetic(Arithmetic):
    """A Datalog functor that agrees with an operator only on natural numbers below 2**32.

    Its division rounds toward zero.
    """

    def scalar(self, registers: Words) -> Scalar:
        left: Scalar = self.left.scalar(registers)
        right: Scalar = self.right.scalar(registers)
        if left.kind != INTEGER or right.kind != INTEGER or left.bits < 0 or right.bits < 0:
            return no_scalar()
        result: Scalar = calculate(self.code, left, right, False)
        return no_scalar() if result.bits >> 32 else result


class Negation(Value):
    """`-value` or, if `is_absolute`, `abs(value)`."""

    def __init__(self, unboxer: Unboxer, value: Value, is_absolute: cython.bint) -> None:
        self.unboxer = unboxer
        self.value = value
        self.is_absolute = is_absolute

    def scalar(self, registers: Words) -> Scalar:
        return negate(self.value.scalar(registers), self.is_absolute, self.unboxer.with_decimals)

    def get(self, registers: Words) -> Any:
        value = self.value.get(registers)
        return None if value is None else abs(value) if self.is_absolute else -value


class Comparison(Value):
    def __init__(self, symbol: str, left: Value, right: Value) -> None:
        self.function = _ORDERINGS.get(symbol)  # None for == and !=.
        self.is_ordering: cython.bint = symbol in _ORDERINGS
        # Whether it holds if the left side is below, the same as or above the right.
        self.if_below: cython.bint = symbol in ("<", "<=", "!=")
        self.if_same: cython.bint = symbol in ("<=", ">=", "==")
        self.if_above: cython.bint = symbol in (">", ">=", "!=")
        self.left = left
        self.right = right

    def decide(self, registers: Words) -> cython.int:
        """PASS, FAIL, or UNSURE if it takes Python to tell."""
        return self._verdict(self.left.scalar(registers), self.right.scalar(registers))

    def decide_batch(self, registers: Words, width: Size, count: Size, verdicts: Keys) -> None:
        lefts = cython.declare(ScalarBatch)
        rights = cython.declare(ScalarBatch)
        self.left.scalars(registers, width, count, lefts)
        self.right.scalars(registers, width, count, rights)
        place: Size
        for place in range(count):
            if verdicts[place] == PASS:
                verdicts[place] = self._verdict(lefts[place], rights[place])

    def _verdict(self, left: Scalar, right: Scalar) -> cython.int:
        standing: cython.int = order(left, right)
        if standing != UNORDERED:
            return (
                (standing == BELOW) & self.if_below
                | (standing == SAME) & self.if_same
                | (standing == ABOVE) & self.if_above
            )
        is_missing: cython.bint = NONE in (left.kind, right.kind) or is_nan(left) or is_nan(right)
        if not is_missing or left.kind == OTHER or right.kind == OTHER:
            return UNSURE
        if self.is_ordering:
            return FAIL
        is_equal: cython.bint = left.kind == right.kind and is_nan(left) == is_nan(right)
        return is_equal == self.if_same

    def get(self, registers: Words) -> Any:
        left = self.left.get(registers)
        right = self.right.get(registers)
        if self.function is None:
            equal: cython.bint = True if left == right else left != left and right != right
            return equal == self.if_same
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


class Concatenation(Application):
    """Datalog's `cat`."""

    def spell(self, registers: Words, buffer: Vector) -> cython.bint:
        argument: Value
        for argument in self.arguments:
            if not argument.spell(registers, buffer):
                return False
        return True


class Memoized(Application):
    """A functor from one register to a natural number, such as `ord`, which is called once a value.

    `results` has each result plus one by the object's number, which only a sweep can change.
    """

    def __init__(self, function: Value, argument: Register, keeps_integers: cython.bint) -> None:
        Application.__init__(self, function, [argument])
        self.dictionary: FactDictionary = argument.dictionary
        self.place: Size = argument.place
        self.keeps_integers = keeps_integers
        self.results = Vector()
        self.sweeps: Long = 0

    def scalar(self, registers: Words) -> Scalar:
        word: Word = registers[self.place]
        if not word & 1 and not word >> 32:
            return self.dictionary.scalar(word) if self.keeps_integers else no_scalar()
        number: Word = word >> 1
        if self.sweeps != self.dictionary.sweeps or number >= cython.cast(Word, self.results.size):
            return no_scalar()
        result: Long = self.results.data[number]
        return make_scalar(INTEGER if result else OTHER, result - 1, 0)

    def get(self, registers: Words) -> Any:
        result = Application.get(self, registers)
        word: Word = registers[self.place]
        if word & 1 and not word >> 32 and type(result) is int and 0 <= result < SMALL_LIMIT:
            if self.sweeps != self.dictionary.sweeps:
                self.sweeps, self.results.size = self.dictionary.sweeps, 0
            self.results.pad((word >> 1) + 1, 0)
            self.results.data[word >> 1] = result + 1
        return result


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

    def scalar(self, registers: Words) -> Scalar:
        return self.value.scalar(registers)

    def spell(self, registers: Words, buffer: Vector) -> cython.bint:
        return self.value.spell(registers, buffer)

    def get(self, registers: Words) -> Any:
        try:
            value = self.value.get(registers)
            hash(value)
        except MemoryError:
            raise
        except Exception:
            return FAULTY
        return value


class Failure(Attempt):
    """The exception for which an `Attempt` gives FAULTY, or None."""

    def scalar(self, registers: Words) -> Scalar:
        return no_scalar()

    def get(self, registers: Words) -> Any:
        try:
            hash(self.value.get(registers))
        except MemoryError:
            raise
        except Exception as error:
            return error
        return None


class Soundness(Value):
    """1 if all of some expressions can be worked out, and 0 if one of them raises."""

    def __init__(self, values: Sequence[Value]) -> None:
        self.first = Attempt(values[0])
        self.comparison = values[0] if isinstance(values[0], Comparison) else None
        self.rest = Soundness(values[1:]) if len(values) > 1 else None

    def scalar(self, registers: Words) -> Scalar:
        if self.comparison is None or self.comparison.decide(registers) == UNSURE:
            if self.first.scalar(registers).kind == OTHER:
                return no_scalar()
        return make_scalar(INTEGER, 1, 0) if self.rest is None else self.rest.scalar(registers)

    def get(self, registers: Words) -> Any:
        if self.first.get(registers) is FAULTY:
            return 0
        return 1 if self.rest is None else self.rest.get(registers)


class ExpressionBound(Bound):
    """A limit that an expression computes. `rete.network.bounds` makes these from tests."""

    def __init__(
        self,
        subject: Value,
        measured: Sequence[int],
        is_upper: bool,
        inclusive: bool,
        limit: Value,
        reads: Sequence[int],
    ) -> None:
        register = measured[0] if isinstance(subject, Register) else -1
        Bound.__init__(self, register, is_upper, inclusive, reads)
        self.subject, self.measured, self.limit = subject, tuple(measured), limit
        self.size: Value

    def mark_as_solved(self, size: Value, is_rounded: cython.bint) -> None:
        self.is_solved, self.size, self.is_rounded = True, size, is_rounded

    def scalar(self, registers: Words) -> Scalar:
        return self.limit.scalar(registers)

    def value(self, registers: Words) -> Any:
        return self.limit.get(registers)

    def measure(self, registers: Words) -> Scalar:
        return self.subject.scalar(registers)

    def magnitude(self, registers: Words) -> Scalar:
        return self.size.scalar(registers)

    def magnitude_value(self, registers: Words) -> Any:
        return self.size.get(registers)


class Predicate(Operator):
    """A test that passes if its expression is true.

    An ordering is false if one of its `operands` is missing, even if another part of it raises. A
    range search skips such rows, and a join must treat them alike however it comes to them.
    """

    def __init__(self, value: Value, reads: Sequence[int], operands: Sequence[Value] = ()) -> None:
        Operator.__init__(self, reads)
        self.operands = list(operands)
        self.value = value
        self.comparison = value if isinstance(value, Comparison) else None

    def quick(self, registers: Words) -> cython.int:
        return UNSURE if self.comparison is None else self.comparison.decide(registers)

    def quick_batch(self, registers: Words, width: Size, count: Size, verdicts: Keys) -> None:
        if self.comparison is None:
            Operator.quick_batch(self, registers, width, count, verdicts)
        else:
            self.comparison.decide_batch(registers, width, count, verdicts)

    def apply(self, registers: Words) -> cython.bint:
        operand: Value
        for operand in self.operands:
            value = operand.get(registers)
            if value is None or value != value:
                return False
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


class Assignment(Computation):
    """Computes a value into register `place`."""

    def __init__(
        self, dictionary: FactDictionary, place: Size, value: Value, reads: Sequence[int]
    ) -> None:
        Computation.__init__(self, reads, place)
        self.dictionary = dictionary
        self.value = value
        self.buffer = Vector()

    def scalar(self, registers: Words) -> Scalar:
        return self.value.scalar(registers)

    def quick(self, registers: Words) -> cython.int:
        result: Scalar = self.value.scalar(registers)
        if result.kind != INTEGER or not -SMALL_LIMIT <= result.bits < SMALL_LIMIT:
            return UNSURE  # Any other value needs a number in the dictionary.
        registers[self.place] = cython.cast(Key, result.bits * 2)
        return PASS

    def apply(self, registers: Words) -> cython.bint:
        result: Scalar = self.value.scalar(registers)
        self.buffer.size = 0
        if result.kind == OTHER and self.value.spell(registers, self.buffer):
            result = of_bytes(cython.cast(Bytes, self.buffer.data), self.buffer.size)
        if needs_no_object(result):
            registers[self.place] = self.dictionary.encode_scalar(result)
        else:
            registers[self.place] = self.dictionary.encode(self.value.get(registers))
        return True


class Each(Generator):
    """Gives register `place` each item of an iterable in turn, as for Datalog's `range`."""

    def __init__(self, place: Size, value: Value, reads: Sequence[int]) -> None:
        Generator.__init__(self, reads, place)
        self.value = value

    def values(self, registers: Words) -> Iterable[object]:
        return iter(self.value.get(registers) or ())


def _is_among(value: object, choices: Any) -> bool:
    return value in choices or (value != value and any([each != each for each in choices]))


def _elements(collection: object) -> Iterable[object]:
    """The join keys that can be `in` a collection. Only a test can tell for an unusual one."""
    return collection if type(collection) in (tuple, frozenset) else (FAULTY,)  # type: ignore[return-value]


def _union(*references: Any) -> frozenset[FactRef]:
    """All the facts of one alternative of an `either`. Each argument is a `FactRef` or a set."""
    sets = [each if type(each) is frozenset else (each,) for each in references]
    return frozenset().union(*sets)


BUILT_IN: dict[str, Callable[..., object]] = {
    "in": _is_among,
    "elements": _elements,
    "listed": listed,
    "positions": lambda elements: range(len(elements)),
    "element": lambda elements, place: elements[place],
    "started": lambda start, total: start if type(total) is int and not total else start + total,
    "singleton": lambda value: frozenset([value]),
    "union": _union,
}
