"""Aggregates, `exists`, `absent` and joins over ranges, against loops in Python."""

import functools
import math
import operator
import os
import random
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal
from fractions import Fraction

import pytest
from support import A, Edge, Pair, found

from rete import Engine, V, absent, agg, exists, forall

# For each kind of value, the nth of them and a distance. Some are chosen to round badly.
KINDS = {
    "integers": (lambda n: n, 7),
    "floats": (lambda n: n * 0.1, 0.7),
    "large": (lambda n: 2**53 - 40 + n if n % 2 else 2.0**53 - 40 + n, 7),
    "decimals": (lambda n: Decimal(n) / 8, Decimal("0.875")),
    "fractions": (lambda n: Fraction(n, 3), 2),
    "datetimes": (lambda n: datetime(2026, 1, 1, tzinfo=UTC) + timedelta(0, n), timedelta(0, 7)),
    "dates": (lambda n: date(2026, 1, 1) + timedelta(n), timedelta(6, 3600)),
}
# These take variables as well as values.
TESTS = {
    "before": [lambda u, t, d: u < t],
    "window": [lambda u, t, d: u <= t, lambda u, t, d: t - u < d],
    "shifted": [lambda u, t, d: u + d >= t],
    "around": [lambda u, t, d: abs(u - t) <= d],
    "other": [lambda u, t, d: u != t],
}
AMOUNTS = [int, lambda n: n / 4, lambda n: Decimal(n) / 4, timedelta, lambda n: Fraction(n, 7)]


def holds(tests, u, t, distance):
    if tests is TESTS["other"]:
        return u != t
    return None not in (u, t) and all(test(u, t, distance) for test in tests)


@pytest.mark.filterwarnings("ignore:V.w is used only once")
@pytest.mark.parametrize("seed", range(int(os.environ.get("RETE_RANGES", "35"))))
def test_results_follow_changes_on_both_sides(seed):
    chance = random.Random(seed)
    make, distance = list(KINDS.values())[seed % len(KINDS)]
    tests, amount = list(TESTS.values())[seed % len(TESTS)], chance.choice(AMOUNTS)
    inner, outer = Pair.of(V.u, V.w), A.of(V.t)
    written = [test(V.u, V.t, distance) for test in tests]
    shapes = [
        (V.r == agg.count(inner, *written), lambda t, inside, rows: [(t, len(inside))]),
        (agg.count(inner, *written) >= 3, lambda t, inside, rows: [t] * (len(inside) >= 3)),
        (exists(inner, *written), lambda t, inside, rows: [t] * bool(inside)),
        (absent(inner, *written), lambda t, inside, rows: [t] * (not inside)),
        (forall(inner, *written), lambda t, inside, rows: [t] * (len(inside) == len(rows))),
        (V.r == agg.max(V.w, inner, *written), lambda t, i, rows: [(t, max(i))] if i else []),
        (V.r == agg.min(V.w, inner, *written), lambda t, i, rows: [(t, min(i))] if i else []),
        (
            V.r == agg.sum(V.w, inner, *written),
            lambda t, inside, rows: [(t, functools.reduce(operator.add, inside) if inside else 0)],
        ),
    ]
    engine = Engine()
    queries = [engine.query(outer, condition) for condition, _ in shapes]
    join = engine.query(outer, inner, *written)

    def value():
        return None if chance.random() < 0.01 else make(chance.randrange(200))

    facts = set()
    for step in range(16):
        gone = chance.sample(sorted(facts, key=repr), min(len(facts), chance.choice([0, 1, 1, 9])))
        new = [
            A(value()) if chance.random() < 0.6 else Pair(value(), amount(chance.randrange(40)))
            for _ in range(chance.choice([0, 1, 1, 5]) if step else 200)
        ]
        engine.retract(*gone)
        engine.insert(*new)
        facts = set(engine.facts(A) + engine.facts(Pair))
        rows = engine.facts(Pair)
        inside = {
            a.x: [row.y for row in rows if holds(tests, row.x, a.x, distance)]
            for a in engine.facts(A)
        }
        for query, (condition, expect) in zip(queries, shapes, strict=True):
            got = [(m.t, m.r) if "r" in vars(m) else m.t for m in query()]
            expected = [each for t, own in inside.items() for each in expect(t, own, rows)]
            assert len(got) == len(expected) and set(got) == set(expected), (step, condition)
        assert len(join()) == sum(map(len, inside.values()))


def test_a_sum_of_decimals_has_the_places_of_its_own_values(engine):
    engine.load(Pair, [(n, Decimal("1.5") if n < 90 else Decimal("0.125")) for n in range(100)])
    engine.insert(A(80), A(100))
    totals = found(engine, A.of(V.t), V.s == agg.sum(V.w, Pair.of(V.u, V.w), V.u < V.t))
    assert [(t, str(total)) for t, total in totals] == [(100, "136.250"), (80, "120.0")]


def test_a_row_that_raises_blocks_the_seeds_that_reach_it_until_it_goes():
    errors = []
    engine = Engine(on_error=errors.append)
    engine.load(Pair, [(n, 1) for n in range(100)])
    engine.load(A, [10, 60])
    share = engine.query(A.of(V.t), V.s == agg.sum(6 // V.w, Pair.of(V.u, V.w), V.u < V.t))
    engine.insert(Pair(50, 0))
    assert [(m.t, m.s) for m in share()] == [(10, 60)]
    assert [(type(e.__cause__), e.bindings) for e in errors] == [
        (ZeroDivisionError, {"t": 60, "u": 50, "w": 0})
    ]
    engine.retract(Pair(50, 0))
    assert sorted((m.t, m.s) for m in share()) == [(10, 60), (60, 360)] and len(errors) == 1


@pytest.mark.parametrize("odd", [None, math.nan, "text", datetime.max])
def test_an_odd_time_leaves_nothing_behind_whichever_side_goes_first(odd):
    errors = []
    engine = Engine(on_error=errors.append)
    times = [datetime(2026, 1, 1) + timedelta(n) for n in range(100)]
    engine.load(A, times)
    engine.load(Edge, [(each, 0) for each in times])
    late = absent(Edge.of(V.u), V.u + timedelta(1) < V.t, lambda u: True)
    query = engine.query(A.of(V.t), late)
    for first, second in [(A(odd), Edge(odd, 0)), (Edge(odd, 0), A(odd))]:
        for change in (engine.insert, engine.retract):
            for fact in (first, second):
                change(fact)
                query()
        assert sorted(match.t for match in query()) == times[:2]


def test_each_row_that_raises_is_reported_once():
    errors = []
    engine = Engine(on_error=errors.append)
    engine.load(Pair, [(n, 0) for n in [*range(50), "a", "b"]])
    engine.insert(A(99))
    query = engine.query(A.of(V.t), absent(Pair.of(V.u), V.u > V.t))
    for change, fact in [
        (engine.insert, A(99)),
        (engine.insert, Pair("c", 0)),
        (engine.retract, Pair("a", 0)),
    ]:
        change(fact)
        assert not query()
    assert sorted(error.bindings["u"] for error in errors) == ["a", "b", "c"]
