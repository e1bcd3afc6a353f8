"""Turns terms into the operators of `expressions`.

In the terms that arrive here, ("column", n) means register n. `compile_value` turns a term into a
tree of `Value` objects, and `compile_operator` wraps such a tree as a step of a kernel. `body`
compiles the tests of joins in this way, and `MatchLayout` the readers of variables.
"""

from __future__ import annotations

from typing import Any

from rete.language.items import columns_in
from rete.language.terms import ARITHMETIC, EQUALITIES, ORDERINGS, Term, walk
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
    Failure,
    Literal,
    Memoized,
    NaturalArithmetic,
    Negation,
    Predicate,
    Register,
    Soundness,
    UnsignedArithmetic,
    Value,
    WholeFact,
)
from rete.network.time_tags import FactDictionary
from yieldindex.joins.steps import Operator


def compile_operator(term: Term, dictionary: FactDictionary, is_between: bool = False) -> Operator:
    """The operator for a test, or for ("bind", register, expression).

    `is_between` says that it ties several inputs of a join, which may be searched by it.
    """
    if term[0] == "bind" and term[2][0] == "each":
        return Each(term[1], compile_value(term[2][1], dictionary), sorted(columns_in(term[2])))
    if term[0] == "bind":
        value = compile_value(term[2], dictionary)
        return Assignment(dictionary, term[1], value, sorted(columns_in(term[2])))
    if term[0] in EQUALITIES and term[1][0] == term[2][0] == "column":
        return Equality(term[1][1], term[2][1], term[0] == "==")
    operands = [
        compile_value(each, dictionary) for each in _operands_of_ordering(term) if is_between
    ]
    return Predicate(compile_value(term, dictionary), sorted(columns_in(term)), operands)


def _operands_of_ordering(test: Term) -> list[Term]:
    """The columns and constants of an ordering that has arithmetic, and no calls, inside it."""
    inside = list(walk(test))[1:]
    leaves = [part for part in inside if part[0] in ("column", "const")]
    is_arithmetic = all(part in leaves or part[0] in {*ARITHMETIC, "neg", "abs"} for part in inside)
    return leaves if test[0] in ORDERINGS and is_arithmetic and len(inside) > 2 else []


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
    if kind == "failure":
        return Failure(operands[0])
    if kind == "sound":
        return Soundness(operands)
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
