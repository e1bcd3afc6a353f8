"""Conditions and expressions as nested tuples, which are cheap to build, compare and hash.

An expression is one of

    ("var", name)            ("const", value)          (operator, left, right)
    ("neg", a), ("abs", a)   ("attr", a, name)         ("call", function, *arguments)
    ("in", a, values)        ("agg", kind, a, conditions)
    ("functor", function, *arguments), a call that always gives the same answer
    ("each", values), which makes one match for each of the values

and a condition is an expression that must be true, or one of

    ("pattern", cls, ((field, expression), ...), name of the fact or None)
    ("absent", conditions)   ("exists", conditions)    ("group", conditions)
    ("either", groups)       ("each_in", element, collection, index)

A pattern with a window has a fifth element, the window's length in microseconds.
An aggregate's conditions may end in ("by", *variables). If its kind has options, such as the k of
`top`, a tuple of them follows as a constant.

`expressions`, `conditions` and the Datalog compiler build terms, and `analysis` reads them.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from operator import getitem
from typing import Any, TypeAlias

from rete.errors import show

Term: TypeAlias = tuple[Any, ...]

EQUALITIES = frozenset({"==", "!="})
ORDERINGS = frozenset({"<", "<=", ">", ">="})
ARITHMETIC = frozenset({"+", "-", "*", "/", "//", "%"})
NESTINGS = frozenset({"absent", "exists", "group", "either"})
# With this prefix on its kind, an aggregate counts matches that have the same values only once.
DISTINCT = "distinct_"
# The hidden variable that holds a match's wait, if its rule's `after` is an expression.
WAIT = "?wait"


class Constant:
    """Wraps a value so that it equals only values that are interchangeable with it.

    Python says that 1, True and 1.0 are equal, but rules that use them must not share a node,
    because they compute different results.
    """

    __slots__ = ("_hash", "hashable", "value")

    def __init__(self, value: object) -> None:
        self.value = value
        try:
            self._hash = hash(value)
            self.hashable = True
        except TypeError:
            self._hash = id(value)
            self.hashable = False

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Constant) or self.hashable != other.hashable:
            return False
        return self.value is other.value or (self.hashable and identical(self.value, other.value))


def identical(left: object, right: object) -> bool:
    """Tell whether two values are equal, and also have the same type and the same repr."""
    if left is right:
        return True
    if type(left) is not type(right) or not left == right:
        return False
    return type(left) is str or type(left) is int or repr(left) == repr(right)


def same_terms(left: Any, right: Any) -> bool:
    """Tell whether two terms, or tuples of them, are written alike and have identical constants."""
    if type(left) is not tuple or type(right) is not tuple:
        return bool(left == right)
    if left[:1] == right[:1] == ("const",) and len(left) == len(right) == 2:
        return Constant(left[1]) == Constant(right[1])
    return len(left) == len(right) and all(map(same_terms, left, right))


def parts(term: Term) -> Sequence[Term]:
    """Return the expressions and conditions that are directly inside a term."""
    kind = term[0]
    if kind in ("var", "const", "column", "fact", "reference"):
        return ()
    if kind == "pattern":
        bound = [("var", term[3])] if term[3] else []
        return [value for _, value in term[2]] + bound
    if kind in NESTINGS:
        return list(term[1])
    if kind == "agg":
        return [term[2], *term[3]]
    if kind == "bind":
        return term[2:]
    return term[1:2] if kind == "attr" else term[1:]


def walk(term: Term) -> Iterator[Term]:
    """Yield a term and everything inside it, in written order."""
    stack = [term]
    while stack:
        term = stack.pop()
        yield term
        stack.extend(reversed(parts(term)))


def flattened(conditions: Iterable[Term]) -> Iterator[Term]:
    for condition in conditions:
        yield from flattened(condition[1]) if condition[0] == "group" else [condition]


def aggregated(aggregate: Term) -> tuple[Term, ...]:
    """An aggregate's conditions, without its `by`."""
    return tuple(condition for condition in aggregate[3] if condition[0] != "by")


def names_in(term: Term) -> list[str]:
    """List the name of each use of a variable in a term, including repeats."""
    return [part[1] for part in walk(term) if part[0] == "var"]


def in_seconds(span: int) -> str:
    """Microseconds as a number of seconds, with no more digits than it needs."""
    return f"{span // 10**6}.{span % 10**6:06}".rstrip("0").rstrip(".")


def describe(term: Term, constants: Mapping[str, object] | None = None) -> str:
    """Return a term as text, much as its author wrote it.

    A variable that is in `constants` is shown as its value.
    """

    def listed(terms: Sequence[Term]) -> str:
        return ", ".join([text(term) for term in terms])

    def operand(term: Term) -> str:
        return f"({text(term)})" if term[0] in EQUALITIES | ORDERINGS | ARITHMETIC else text(term)

    def text(term: Term) -> str:
        kind = term[0]
        if kind == "var" and constants and term[1] in constants:
            return text(("const", constants[term[1]]))
        if kind == "var":
            # The Datalog compiler makes names unique with a suffix after "'", which is not shown.
            name = term[1].partition("'")[0] or "_"
            return f"V.{name}" if name.isidentifier() else f"V[{name!r}]"
        if kind == "const":
            has_name = callable(term[1]) and hasattr(term[1], "__name__")
            return str(term[1].__name__) if has_name else show(term[1])
        if kind == "text":  # Something that the engine has put into words itself.
            return str(term[1])
        if kind == "pattern":
            fields = ", ".join([f"{name}={text(value)}" for name, value in term[2]])
            bound = f".bind({text(('var', term[3]))})" if term[3] else ""
            window = f".within({in_seconds(term[4])})" if len(term) > 4 else ""
            return f"{term[1].__name__}.of({fields}){window}{bound}"
        if kind in NESTINGS:
            return f"{'' if kind == 'group' else kind}({listed(term[1])})"
        if kind == "agg":
            options: Sequence[object] = term[4][1] if len(term) > 4 else ()
            shown = [*parts(term)[term[1] == "count" :]]
            if term[1] == "top":
                shown.insert(0, ("const", options[0]))
            else:
                named = zip(("start", "add", "remove", "result"), options, strict=False)
                shown += [("text", f"{n}={text(('const', v))}") for n, v in named if v is not None]
            return f"agg.{term[1]}({listed(shown)})"
        if kind == "==" and term[1] == ("var", WAIT):
            return f"after={text(term[2][2])}"
        if kind == "by":
            return f"by={text(term[1])}" if len(term) == 2 else f"by=({listed(term[1:])})"
        if kind == "each_in":
            index = "" if term[3] == ("var", "_") else f", index={text(term[3])}"
            return f"each({listed(term[1:3])}{index})"
        if kind == "call" and term[1][0] == "const" and term[1][1] is getitem and len(term) == 4:
            return f"{operand(term[2])}[{text(term[3])}]"
        if kind == "attr":
            return f"{operand(term[1])}.{term[2]}"
        if kind == "neg":
            return f"-{operand(term[1])}"
        if kind == "functor":
            return f"{text(term[1])}({listed(term[2:])})"
        if kind in ("abs", "call", "in", "each", "attempt", "failure", "sound"):
            return f"{'one_of' if kind == 'in' else kind}({listed(term[1:])})"
        inner = operand if kind in ARITHMETIC else text
        return f"{inner(term[1])} {kind} {inner(term[2])}"

    return text(term)
