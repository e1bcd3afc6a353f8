"""Turns terms into the operators of `expressions`.

In the terms that arrive here, ("column", n) means register n. `compile_value` turns a term into a
tree of `Value` objects, and `compile_operator` wraps such a tree as a step of a kernel. `body`
compiles the tests of joins in this way, and `MatchLayout` the readers of variables.
"""

from __future__ import annotations

from typing import Any

from rete.language.items import columns_in
from rete.language.terms import ARITHMETIC, EQUALITIES, ORDERINGS, Term
from rete.network.expressions import (
    BUILT_IN,
    Application,
    Arithmetic,
    Assignment,
    Attempt,
    Comparison,
    Concatenation,
    Each,
    Equality,
    ExpressionBound,
    Literal,
    Memoized,
    NaturalArithmetic,
    Negation,
    Predicate,
    Register,
    UnsignedArithmetic,
    Value,
    WholeFact,
)
from rete.network.time_tags import FactDictionary
from yieldindex.joins.ranges import Bound
from yieldindex.joins.steps import Operator


def compile_operator(term: Term, dictionary: FactDictionary) -> Operator:
    """The operator for a test, or for ("bind", register, expression)."""
    if term[0] == "bind" and term[2][0] == "each":
        return Each(term[1], compile_value(term[2][1], dictionary), sorted(columns_in(term[2])))
    if term[0] == "bind":
        value = compile_value(term[2], dictionary)
        return Assignment(dictionary, term[1], value, sorted(columns_in(term[2])))
    if term[0] in EQUALITIES and term[1][0] == term[2][0] == "column":
        return Equality(term[1][1], term[2][1], term[0] == "==")
    return Predicate(compile_value(term, dictionary), sorted(columns_in(term)))


def compile_value(term: Term, dictionary: FactDictionary) -> Value:
    kind = term[0]
    if kind == "column":
        return Register(dictionary, term[1])
    if kind == "const":
        return Literal(term[1].value, dictionary.unboxer)
    if kind in ("fact", "reference"):
        return WholeFact(dictionary, term)
    if kind == "attr":
        return Application(Literal(getattr), [compile_value(term[1], dictionary), Literal(term[2])])
    operands = [compile_value(part, dictionary) for part in term[1:]]
    if kind in ARITHMETIC:
        return Arithmetic(dictionary.unboxer, kind, operands[0], operands[1])
    if kind in ("neg", "abs"):
        return Negation(dictionary.unboxer, operands[0], kind == "abs")
    if kind in ORDERINGS or kind in EQUALITIES:
        return Comparison(kind, operands[0], operands[1])
    if kind == "attempt":
        return Attempt(operands[0])
    if kind == "functor":
        return _compile_functor(term[1][1].value, operands, dictionary)
    if kind == "call":
        return Application(operands[0], operands[1:])
    return Application(Literal(BUILT_IN[kind]), operands)


def _compile_functor(functor: Any, operands: list[Value], dictionary: FactDictionary) -> Value:
    """A Datalog functor, with a fast path if it has one. The first operand is the functor."""
    function, *arguments = operands
    if functor.agrees_with:
        cls = {"natural": NaturalArithmetic, "unsigned": UnsignedArithmetic}.get(
            functor.on, Arithmetic
        )
        return cls(dictionary.unboxer, functor.agrees_with, arguments[0], arguments[1], functor)
    if functor.__name__ == "cat":
        return Concatenation(function, arguments)
    if functor.__name__ in ("ord", "strlen") and isinstance(arguments[0], Register):
        return Memoized(function, arguments[0], functor.__name__ == "ord")
    return Application(function, arguments)


def compile_bounds(test: Term, dictionary: FactDictionary) -> list[Bound]:
    """The limits that an ordering puts on single registers. `a < b` limits both a and b."""
    bounds: list[Bound] = []
    if test[0] in ORDERINGS:
        for side, other, is_upper in ((1, 2, "<" in test[0]), (2, 1, ">" in test[0])):
            if test[side][0] == "column":
                limit = compile_value(test[other], dictionary)
                reads = sorted(columns_in(test[other]))
                bounds.append(
                    ExpressionBound(test[side][1], is_upper, "=" in test[0], reads, limit)
                )
    return bounds
