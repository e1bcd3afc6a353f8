"""Puts the conditions of one scope into the form and the order that `rewriting` needs.

The patterns come first, with only variables and constants in their fields. Every other condition
follows those that bind its variables. A doubt about a fact may give only some of its fields, so
`V.order.amount` becomes a variable of its own, which is named "order'amount".
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Sequence
from itertools import count
from typing import NamedTuple

from rete.language.bindings import bindable, groupings
from rete.language.checks import used_names
from rete.language.schema import schema_of
from rete.language.terms import NESTINGS, Term, aggregated, flattened, parts

_numbers = count()


class Step(NamedTuple):
    """A condition, as it was `written`, with the variables that it needs and that it binds."""

    condition: Term
    written: Term
    needs: frozenset[str]
    binds: frozenset[str]


def fresh() -> Term:
    return ("var", f"'{next(_numbers)}")


def rebuilt(term: Term, change: Callable[[Term], Term | None]) -> Term:
    """A copy of a term, in which `change` has replaced the outermost parts that it knows."""
    kind = term[0]
    if changed := change(term):
        return changed
    if kind in ("var", "const"):
        return term
    if kind == "pattern":
        return (kind, term[1], tuple((f, rebuilt(v, change)) for f, v in term[2]), *term[3:])
    if kind in NESTINGS:
        return (kind, tuple(rebuilt(part, change) for part in term[1]), *term[2:])
    if kind == "agg":
        inner = tuple(rebuilt(part, change) for part in term[3])
        return (kind, term[1], rebuilt(term[2], change), inner, *term[4:])
    if kind == "attr":
        return (kind, rebuilt(term[1], change), term[2])
    return (kind, *(rebuilt(part, change) for part in term[1:]))


def own_parts(term: Term) -> Iterator[Term]:
    """An expression and its parts, without those inside its aggregates."""
    yield term
    for part in () if term[0] == "agg" else parts(term):
        yield from own_parts(part)


def _without_by(term: Term) -> Term | None:
    if term[0] == "agg":
        return (*term[:3], aggregated(term), *term[4:])
    return term if term[0] in NESTINGS else None


def steps_of(
    conditions: Sequence[Term], results: Sequence[Term], outer: Collection[str]
) -> tuple[list[Step], list[Term]]:
    """The steps of a scope in which `outer` is bound, and its `results` in the same terms."""
    written = list(flattened(conditions))
    patterns, others, fields = [], [], dict[tuple[str, str], Term]()
    for condition in written:
        if condition[0] != "pattern":
            others.append((condition, condition))
            continue
        _, cls, given, name, *window = condition
        plain = {f: t if t[0] in ("var", "const") else fresh() for f, t in given}
        others += [(("==", plain[f], t), condition) for f, t in given if plain[f] is not t]
        for field in schema_of(cls).columns if name and name not in outer else ():
            if plain.setdefault(field, ("var", f"{name}'{field}")) != ("var", "_"):
                fields.setdefault((name, field), plain[field])
        patterns.append((("pattern", cls, tuple(plain.items()), name, *window), condition))

    def as_variable(term: Term) -> Term | None:
        return (
            fields.get((term[1][1], term[2])) if term[0] == "attr" and term[1][0] == "var" else None
        )

    others = [(rebuilt(condition, as_variable), source) for condition, source in others]
    results = [rebuilt(term, as_variable) for term in results]
    grouped = [
        (g, source)
        for c, source in [*others, *zip(results, results, strict=True)]
        for g in groupings(c)
    ]
    others = [(rebuilt(condition, _without_by), source) for condition, source in others]
    steps = _in_order([*patterns, *grouped, *others], outer)
    return steps, [rebuilt(term, _without_by) for term in results]


def _in_order(waiting: list[tuple[Term, Term]], outer: Collection[str]) -> list[Step]:
    bound = set(outer)
    names = bound.union(bindable([condition for condition, _ in waiting], by_equality=True))
    steps: list[Step] = []
    while waiting:
        offers = [_step(condition, source, bound, names) for condition, source in waiting]
        place = next((n for n, step in enumerate(offers) if step.needs <= bound), 0)
        del waiting[place]
        steps.append(offers[place])
        bound |= offers[place].binds
    return steps


def _step(condition: Term, written: Term, bound: set[str], names: set[str]) -> Step:
    used, binds = names.intersection(used_names([condition])), bindable([condition], True)
    if condition[0] == "pattern":
        return Step(condition, written, frozenset(), frozenset(binds))
    binds = [name for name in binds if name not in bound]
    if condition[0] == "==" and binds:
        if condition[1][0] != "var" or condition[1][1] != binds[0]:
            condition = ("==", condition[2], condition[1])
        binds = [] if binds[0] in used_names([condition[2]]) else binds[:1]
    return Step(condition, written, frozenset(used.difference(binds)), frozenset(binds))
