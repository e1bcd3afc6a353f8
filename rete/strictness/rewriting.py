"""Rewrites conditions into those that match where their answer is in doubt.

An answer is in doubt if one of its conditions is, and none is surely false. We go by the first such
condition, the *source*. Those before it are not in doubt, and so hold as the engine has found them.
Those after it need only be possible. A variable that the source leaves without a value is unknown,
and a condition on it is dropped. All of this errs only toward more doubt.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import NamedTuple

from rete.language.conditions import listed
from rete.language.terms import DISTINCT, EQUALITIES, NESTINGS, ORDERINGS, Term, describe, walk
from rete.strictness.faults import FaultMaker, Probe, is_unproved, may_hold
from rete.strictness.normal_form import Step, fresh, own_parts, steps_of

FAULT = "'fault"  # The variable for the `Fault`, and the field that has it in a hidden class.

_MOST_WAYS = 8  # For one source. Beyond that, a later condition that could be in doubt is dropped.


class Way(NamedTuple):
    """Some conditions, and the variables that have values when they hold."""

    conditions: tuple[Term, ...]
    known: frozenset[str]

    def then(self, conditions: Sequence[Term], binds: Collection[str] = ()) -> Way:
        return Way((*self.conditions, *conditions), self.known.union(binds))


class Rewriter:
    """Rewrites for one derivation, or for a reader if `derivation` is None.

    `hidden` gives the hidden classes for a pattern's class, each with its fields by their original
    names. `is_derived` tells whether it could ever have any. Unless `with_errors`, the only sources
    are orderings that meet a missing value, which cost far less to look for.
    """

    def __init__(
        self,
        hidden: Callable[[type], Sequence[tuple[type, dict[str, str]]]],
        is_derived: Callable[[type], bool],
        with_errors: bool,
        derivation: str | None,
    ) -> None:
        self._hidden, self._is_derived = hidden, is_derived
        self._with_errors, self._derivation = with_errors, derivation

    def doubts(self, steps: Sequence[Step], outer: Collection[str]) -> Iterator[Way]:
        """The ways in which a scope can be in doubt. Each binds `FAULT`."""
        before = Way((), frozenset(outer))
        for place, step in enumerate(steps):
            for source in self._sources(step, before.known):
                ways = [before.then(source.conditions, source.known)]
                for later in steps[place + 1 :]:
                    more = [each for way in ways for each in self._possible(later, way)]
                    ways = more if len(more) <= _MOST_WAYS else ways
                yield from ways
            before = before.then([step.condition], step.binds)

    # The condition that is in doubt.

    def _sources(self, step: Step, known: frozenset[str]) -> Iterator[Way]:
        condition, kind = step.condition, step.condition[0]
        if kind == "pattern":
            yield from self._regions(condition, ("var", FAULT))
        elif kind == "either":
            for group in condition[1]:
                others = [] if step.binds else [each for each in condition[1] if each is not group]
                unproved = [test for each in others for test in self._unproved(each, known)]
                yield from (w.then(unproved) for w in self._inside(group[1], (), known, step.binds))
        elif kind in NESTINGS:
            yield from self._inside(condition[1], (), known, ())
        else:
            yield from self._expression_sources(step, known)

    def _regions(self, pattern: Term, fault: Term) -> Iterator[Way]:
        """Patterns for the facts that are in doubt, as far as their fields are known."""
        for cls, names in self._hidden(pattern[1]):
            fields = [(names[field], term) for field, term in pattern[2] if field in names]
            known = frozenset(term[1] for _, term in fields if term[0] == "var") - {"_"}
            yield Way((("pattern", cls, (*fields, ("fault", fault)), None),), known)

    def _inside(
        self,
        conditions: Sequence[Term],
        results: Sequence[Term],
        known: frozenset[str],
        exported: Collection[str],
    ) -> Iterator[Way]:
        """Doubt in an inner scope. An `either` that names what it binds keeps the rest inside."""
        steps, values = steps_of(conditions, results, known)
        for way in self.doubts([*steps, *result_steps(values, steps, known)], known):
            names = way.known.intersection(exported)
            yield Way((("either", (("group", way.conditions),), (FAULT, *sorted(names))),), names)

    def _unproved(self, alternative: Term, known: frozenset[str]) -> list[Term]:
        """A condition that fails if another alternative surely holds, which leaves no doubt."""
        if self._is_sure(alternative):
            return [("absent", alternative[1])]
        tests = alternative[1]
        is_closed = all(p[1] in known for test in tests for p in walk(test) if p[0] == "var")
        if is_closed and not any(_is_nested(test) or test[0] == "each_in" for test in tests):
            return [("call", ("const", is_unproved), *(("attempt", _truth(t)) for t in tests))]
        return []

    def _expression_sources(self, step: Step, known: frozenset[str]) -> Iterator[Way]:
        names = tuple(sorted(name for name in known if "'" not in name and name[0] != "?"))
        maker = ("const", FaultMaker(self._derivation, describe(step.written), names))

        def source(conditions: Sequence[Term], cause: Term) -> Way:
            fault = ("call", maker, cause, *(("var", name) for name in names))
            return Way((*conditions, ("==", ("var", FAULT), fault)), frozenset())

        expression = _computed(step)
        for operand in _ordered_operands(expression):
            for missing in (("const", None), ("const", math.nan)):
                yield source([("==", operand, missing)], missing)
        for part in own_parts(expression):
            if part[0] == "agg":
                yield from self._inside(part[3], [part[2]], known, ())
                kind = part[1].removeprefix(DISTINCT)
                if self._with_errors and kind not in ("count", "collect"):
                    probe, raised = Probe(kind, part[4][1] if part[4:] else ()), fresh()
                    options = ("const", (None, probe.add, probe.remove, probe.result))
                    custom = ("agg", part[1].replace(kind, "custom"), *part[2:4], options)
                    yield source([("==", raised, custom), ("!=", raised, ("const", None))], raised)
            elif part[0] == "each" and self._with_errors:
                yield source([_raises(part[1])], ("failure", part[1]))
        if self._with_errors and _can_raise(expression):
            yield source([_raises(expression)], ("failure", expression))

    # The conditions after it.

    def _possible(self, step: Step, way: Way) -> list[Way]:
        """The ways to go on in which a condition holds, or may be in doubt too."""
        condition, held = step.condition, way.then([step.condition], step.binds)
        if condition[0] == "pattern":
            return [held, *(way.then(*region) for region in self._regions(condition, ("var", "_")))]
        if not step.needs <= way.known:
            return [way]
        if self._is_sure(condition):
            return [held]
        if _is_nested(condition):
            return [way]
        expression = _computed(step)
        if step.binds or condition[0] == "each_in":
            is_exact = not _ordered_operands(expression) and step.binds.isdisjoint(way.known)
            return [held, way.then([_raises(expression)])] if is_exact else [way]
        attempts = [("attempt", term) for term in (expression, *_ordered_operands(expression))]
        return [way.then([("call", ("const", may_hold), *attempts)])]

    def _is_sure(self, condition: Term) -> bool:
        """Is it beyond doubt whatever the facts? That takes inserted facts and plain equalities."""
        return all(
            part[0] in ("var", "const", *EQUALITIES, *NESTINGS)
            or (part[0] == "pattern" and not self._is_derived(part[1]))
            or (part[0] == "agg" and part[1] == "count")
            or (part[0] == "in" and not _can_raise(part))
            for part in walk(condition)
        )


def result_steps(
    results: Sequence[Term], steps: Sequence[Step], outer: Collection[str]
) -> list[Step]:
    """A step for each expression, which binds a new variable to its value."""
    names = set(outer).union(*(step.binds for step in steps))
    found = []
    for term in results:
        value = fresh()
        needs = frozenset(part[1] for part in walk(term) if part[0] == "var" and part[1] in names)
        found.append(Step(("==", value, term), term, needs, frozenset([value[1]])))
    return found


def _computed(step: Step) -> Term:
    """The expression that a test, a binding or an `each` works out."""
    if step.condition[0] == "each_in":
        return ("call", ("const", listed), step.condition[2])
    expression: Term = step.condition[2] if step.binds else _truth(step.condition)
    return expression


def _truth(test: Term) -> Term:
    """A test as True or False. Its own value may be unhashable, or refuse to be either."""
    return test if test[0] in (*ORDERINGS, *EQUALITIES, "in") else ("call", ("const", bool), test)


def _raises(expression: Term) -> Term:
    return ("==", ("sound", expression), ("const", 0))


def _can_raise(expression: Term) -> bool:
    if expression[0] == "in" and expression[2][0] == "const":
        return type(expression[2][1]) is not frozenset or _can_raise(expression[1])
    if expression[0] in EQUALITIES:
        return _can_raise(expression[1]) or _can_raise(expression[2])
    return expression[0] not in ("var", "const", "agg")


def _is_nested(condition: Term) -> bool:
    return any(part[0] in (*NESTINGS, "agg", "pattern", "each") for part in walk(condition))


def _ordered_operands(expression: Term) -> list[Term]:
    orderings = (part for part in own_parts(expression) if part[0] in ORDERINGS)
    return [each for part in orderings for each in part[1:] if each[0] not in ("const", "agg")]
