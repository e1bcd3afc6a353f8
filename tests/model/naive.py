"""The naive evaluator, which gives the answers that the engine must agree with.

It runs nested loops over the conditions in written order, from scratch every time. It has no
indexes, plans or incremental state, so it is unlikely to share a bug with the engine. `programs`
describes the tuples that it takes as conditions.
"""

import math
import statistics
from fractions import Fraction

import attrs

from model.programs import OPERATORS, PAIRS, cycled, ends_in_one, is_odd, same, spreading
from rete import Fact


class TooLarge(Exception):
    """Nested loops would take too long."""


def evaluate(term, bindings):
    """The value of a term. As in the engine, None fails orderings and makes arithmetic None."""
    match term:
        case ("var", name):
            return bindings[name]
        case ("const", value):
            return value
        case ("cycled", inside):
            return cycled(evaluate(inside, bindings))
        case ("in", inside, values):
            return evaluate(inside, bindings) in values
        case ("among", inside, members):
            return evaluate(inside, bindings) in [evaluate(each, bindings) for each in members]
        case ("subscript", members, place):
            return evaluate(members[place], bindings)
        case ("abs", inside):
            return None if (value := evaluate(inside, bindings)) is None else _one_nan(abs(value))
    symbol, left, right = term[0], evaluate(term[1], bindings), evaluate(term[2], bindings)
    if symbol not in ("==", "!=") and (left is None or right is None):
        return False if symbol in ("<", "<=", ">", ">=") else None
    if symbol in ("==", "!="):
        return same(left, right) == (symbol == "==")
    return _one_nan(OPERATORS[symbol](left, right))


def _one_nan(value):
    return math.nan if value != value else value


def covers(pattern, cls):
    """Whether a pattern applies to a class. One on `Fact` covers any class that has its fields."""
    if pattern[1] is Fact:
        return all(field in attrs.fields_dict(cls) for field in pattern[2])
    return issubclass(cls, pattern[1])


def patterns_in(conditions, negated=False):
    """Yield each pattern at any depth, and whether it is under a negation or an aggregate."""
    for condition in conditions:
        match condition:
            case ("pattern", *_):
                yield condition, negated
            case ("group" | "exists", inside):
                yield from patterns_in(inside, negated)
            case ("absent", inside) | ("aggregate", _, _, inside, _):
                yield from patterns_in(inside, True)
            case ("by", _, aggregate):
                yield from patterns_in([aggregate])
            case ("forall", domain, inside):
                yield from patterns_in(domain + inside, True)
            case ("either", alternatives):
                for inside in alternatives:
                    yield from patterns_in(inside, negated)


def names_bound(conditions):
    """The variables that have a value in every match of the conditions."""
    names = set()
    for condition in conditions:
        match condition:
            case ("pattern", _, terms, use, name):
                names |= {term[1] for term in terms.values() if term[0] == "var"}
                names |= {name} if use else set()
            case ("let", _, name) | ("aggregate", _, _, _, str() as name):
                names.add(name)
            case ("each", _, name, index):
                names |= {name, index}
            case ("by", key, aggregate):
                names |= {key} | names_bound([aggregate])
            case ("group", inside):
                names |= names_bound(inside)
            case ("either", alternatives):
                names |= set.intersection(*map(names_bound, alternatives))
    return names


class Evaluator:
    """Finds the matches of conditions among a fixed set of facts.

    A match is (bindings, slots). Each positive pattern adds its fact as a slot, and each `either`
    adds the frozenset of the facts that its alternative used. `faults` counts the tests that
    raised.

    A test that raises or orders a missing value is *in doubt*. If `guess` is set, it is called with
    the test and the bindings, and its answer stands for the test's.
    """

    guess = None

    def __init__(self, facts):
        self.by_class = {}
        for fact in facts:
            self.by_class.setdefault(type(fact), []).append(fact)
        self.faults = self.steps = 0

    def matches(self, conditions, bindings=None):
        found = [(bindings or {}, ())]
        for condition in conditions:
            self.steps += len(found)
            if self.steps > 20_000:
                raise TooLarge
            found = [
                (extended, slots + more)
                for bindings, slots in found
                for extended, more in self._extend(condition, bindings)
            ]
        return found

    def _inside(self, conditions, bindings):
        """The matches of a negation or an aggregate, or None if a condition in it raised."""
        before = self.faults
        found = self.matches(conditions, bindings)
        return found if self.faults == before else None

    def _groups(self, key, conditions, bindings):
        return dict.fromkeys(each[key] for each, _ in self.matches(conditions, bindings))

    def _extend(self, condition, bindings):
        """The ways in which one condition extends a match, each as (bindings, added slots)."""
        holds = False
        match condition:
            case ("pattern", *_):
                return list(self._facts(condition, bindings))
            case ("group", inside):
                return self.matches(inside, bindings)
            case ("test", term):
                try:
                    holds = (
                        evaluate(term, bindings)
                        if not self.guess
                        else self._guessed(term, bindings)
                    )
                except ZeroDivisionError:
                    self.faults += 1
            case ("let", term, name):
                return _bind(bindings, name, evaluate(term, bindings))
            case ("each", members, name, index):
                return [
                    found
                    for place, member in enumerate(members)
                    for placed, _ in _bind(bindings, index, place)
                    for found in _bind(placed, name, evaluate(member, bindings))
                ]
            case ("by", key, aggregate):
                keys = self._groups(key, aggregate[3], bindings)
                return [
                    found for k in keys for found in self._extend(aggregate, {**bindings, key: k})
                ]
            case ("python", name):
                holds = is_odd(bindings[name])
            case ("absent", inside):
                holds = self._inside(inside, bindings) == []
            case ("exists", inside):
                holds = self.matches(inside, bindings)
            case ("forall", domain, inside):
                holds = self._inside([*domain, ("absent", inside)], bindings) == []
            case ("either", _):
                return self._either(condition, bindings)
            case ("aggregate", function, term, inside, name):
                found = self._inside(inside, bindings)
                values = [1 if function == "count" else evaluate(term, b) for b, _ in found or ()]
                values = [value for value in values if value is not None]
                if function in ("min", "max", "median", "top"):
                    values = [value for value in values if value == value]
                if found is not None and (
                    values or function not in ("min", "max", "mean", "median")
                ):
                    result = _one_nan(_AGGREGATES[function](values))
                    if name:
                        return _bind(bindings, name, result)
                    holds = result > 1
        return [(bindings, ())] if holds else []

    def _guessed(self, test, bindings):
        try:
            is_ordering = test[0] in ("<", "<=", ">", ">=")
            operands = [evaluate(t, bindings) for t in test[1:] if is_ordering and t[0] != "const"]
            if not any(value is None or value != value for value in operands):
                return evaluate(test, bindings)
        except ZeroDivisionError:
            pass
        return self.guess(test, bindings)

    def _facts(self, pattern, bindings):
        _, _, terms, use, name = pattern
        for cls, facts in self.by_class.items():
            for fact in facts if covers(pattern, cls) else ():
                extended = dict(bindings)
                for field, term in terms.items():
                    if term[0] == "var" and term[1] not in extended:
                        extended[term[1]] = getattr(fact, field)
                    elif not same(evaluate(term, extended), getattr(fact, field)):
                        break
                else:
                    if (use != "attribute" or fact.x != 0) and (
                        use != "whole" or ends_in_one(fact)
                    ):
                        yield ({**extended, name: fact} if use else extended), (fact,)

    def _either(self, condition, bindings):
        """Alternatives that agree on the shared variables and on their facts give one match."""
        names = sorted(names_bound([condition]) | bindings.keys())
        distinct = {}
        for inside in condition[1]:
            for extended, slots in self.matches(inside, bindings):
                facts = frozenset(flatten(slots))
                kept = {name: extended[name] for name in names}
                distinct.setdefault((tuple(kept.values()), facts), (kept, (facts,)))
        return list(distinct.values())


def as_written(conditions, bindings, slots):
    """The bindings with the exact types that the engine reports, as 1, 1.0 and True are equal.

    A variable takes its value from the first pattern that has it, even if an equality comes
    earlier.
    """
    flat = [part for c in conditions for part in (c[1] if c[0] == "group" else [c])]
    values = {}
    for pattern, fact in zip((c for c in flat if c[0] == "pattern"), slots, strict=True):
        for field, term in pattern[2].items():
            if term[0] == "var":
                values.setdefault(term[1], getattr(fact, field))
    for condition in flat:
        match condition:
            case ("let", term, name):
                values.setdefault(name, evaluate(term, values))
            case ("each", members, name, index):
                values.setdefault(index, bindings[index])
                values.setdefault(name, evaluate(members[bindings[index]], values))
    return bindings | values


def flatten(slots):
    return [fact for slot in slots for fact in (slot if isinstance(slot, frozenset) else [slot])]


def _bind(bindings, name, value):
    """Bind a name to a value, or compare the two if the name is bound already."""
    return [({name: value, **bindings}, ())] if same(bindings.get(name, value), value) else []


def _exact_sum(values):
    if odd := [value for value in values if not math.isfinite(value)]:
        return sum(odd)
    has_floats = any(isinstance(value, float) for value in values)
    return float(sum(map(Fraction, values))) if has_floats else sum(values)


_AGGREGATES = {
    "count": len,
    "sum": _exact_sum,
    "one_plus_sum": lambda values: 1 + _exact_sum(values),
    "min": min,
    "max": max,
    "mean": lambda values: _exact_sum(values) / len(values),
    "collect": frozenset,
    "median": statistics.median,
    "top": lambda values: tuple(sorted(values, reverse=True)[:2]),
    "odd": lambda values: sum(map(is_odd, values)),
    "any_odd": lambda values: int(any(map(is_odd, values))),
}


def levels(derivations, rankings=()):
    """The stratum of each head, or None if there is recursion through negation.

    A ranking is (class, field, verb). A recursion through it has one meaning only if better facts
    give better facts. So it counts as a negation too, except in the clauses of `spreading`.
    """
    level = {head[1]: 0 for head, _ in derivations} | {cls: 0 for cls, _, _ in rankings}
    ranked = {cls: (field, verb) for cls, field, verb in rankings}
    changed = True
    while changed:
        changed = False
        for head, conditions in derivations:
            for pattern, negated in patterns_in(conditions):
                for cls in level:
                    is_strict = negated or cls in ranked
                    if cls in ranked and ranked[cls][0] == "y" and pattern is conditions[0]:
                        shapes = [s for o in PAIRS for s in spreading(cls, o, ranked[cls][1])]
                        is_strict = (head, conditions) not in shapes
                    if covers(pattern, cls) and level[head[1]] < level[cls] + is_strict:
                        level[head[1]] = level[cls] + is_strict
                        changed = True
        if max(level.values(), default=0) > len(level):
            return None
    return level


def all_facts(inserted, derivations, rankings=()):
    """The inserted and derived facts, and whether any condition raised on the way."""
    facts, level, raised = dict.fromkeys(inserted), levels(derivations, rankings), False
    for current in sorted(set(level.values())):
        size = None
        while size != len(facts):
            size = len(facts)
            evaluator = Evaluator(_unbeaten(facts, rankings))
            for (_, cls, terms, _, _), conditions in derivations:
                for bindings, _ in evaluator.matches(conditions) if level[cls] == current else ():
                    facts.setdefault(cls(**{f: evaluate(t, bindings) for f, t in terms.items()}))
            raised = raised or evaluator.faults > 0
    return _unbeaten(facts, rankings), raised


def _unbeaten(facts, rankings):
    beaten = set()
    for cls, field, verb in rankings:
        groups = {}
        for fact in (fact for fact in facts if type(fact) is cls):
            groups.setdefault(tuple(v for f, v in vars(fact).items() if f != field), []).append(
                fact
            )
        for group in groups.values():
            costs = [getattr(fact, field) for fact in group]
            real = [cost for cost in costs if cost is not None and cost == cost]
            missing = math.nan if any(cost is not None for cost in costs) else None
            best = (min if verb == "least" else max)(real, default=missing)
            beaten.update(fact for fact in group if not same(getattr(fact, field), best))
    return [fact for fact in facts if fact not in beaten]
