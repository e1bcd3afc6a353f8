"""Inequality joins, range queries and threshold rules are exact, and read only what they need."""

import operator
import random
from datetime import date, timedelta
from decimal import Decimal

import pytest
from support import A, B, Pair, accesses, found, record

from rete import ConditionError, Engine, V

KINDS = {
    "numbers": lambda n: n if n % 2 else float(n),
    "strings": lambda n: f"{n:05}",
    "dates": lambda n: date(2000, 1, 1) + timedelta(n),
    "tuples": lambda n: divmod(n, 10),
}


@pytest.mark.parametrize("kind", KINDS)
def test_an_inequality_join_reads_only_its_output(engine, kind):
    value = KINDS[kind]
    engine.load(A, [(value(n),) for n in range(1000)] + [(None,)])
    engine.load(B, [(value(n),) for n in range(990, 2000)])
    fired = record(engine, A.of(V.a), B.of(V.b), V.a > V.b)
    assert accesses(engine, engine.run) == len(fired) == 45
    engine.insert(B(value(989)), A(value(1000)))
    assert accesses(engine, engine.run) == len(fired) - 45 == 21


@pytest.mark.parametrize("kind", KINDS)
def test_a_range_query_reads_only_its_range(engine, kind):
    value = KINDS[kind]
    engine.load(Pair, [(n % 2, value(n)) for n in range(1000)])
    query = engine.query(Pair.of(V.key, V.x), V.low <= V.x, V.x < V.high)
    assert accesses(engine, lambda: query(low=value(10), high=value(20))) == 10
    assert accesses(engine, lambda: query(key=1, low=value(10), high=value(20))) == 5


@pytest.mark.parametrize("compare", [operator.lt, operator.le, operator.gt, operator.ge])
@pytest.mark.parametrize("partial_order", [False, True])
def test_inequality_joins_stay_exact_under_changes(engine, compare, partial_order):
    chance, held = random.Random(0), {A: set(), B: set()}

    def value():
        return (
            frozenset(chance.sample(range(7), chance.randrange(7)))
            if partial_order
            else chance.randrange(90)
        )

    query = engine.query(A.of(V.a), B.of(V.b), compare(V.a, V.b))
    for _ in range(25):
        for cls, values in held.items():
            gone, new = {value() for _ in range(20)}, {value() for _ in range(20)}
            engine.retract(*map(cls, gone))
            engine.insert(*map(cls, new))
            held[cls] = values - gone | new
        expected = {(a, b) for a in held[A] for b in held[B] if compare(a, b)}
        assert {(m.a, m.b) for m in query()} == expected


@pytest.mark.parametrize("count", [1, 100])
def test_values_that_cannot_be_ordered_are_both_named(engine, count):
    engine.load(A, range(count))
    engine.load(B, [*range(count), "text"])
    query = (A.of(V.a), B.of(V.b), V.a < V.b)
    with pytest.raises(ConditionError, match="0 and 'text' cannot be ordered"):
        engine.match(*query)
    assert len(found(engine, *query)) == count * (count - 1) // 2


@pytest.mark.parametrize("compare", [operator.lt, operator.le, operator.gt, operator.ge])
def test_threshold_rules_fire_exactly_and_report_what_they_cannot_compare(compare):
    errors = []
    engine = Engine(on_error=errors.append)
    engine.insert(Pair("hot", 20))
    logs = {n: record(engine, Pair.of("hot", V.x), compare(V.x, n), name=str(n)) for n in range(40)}
    engine.run()
    engine.remove("30")
    del logs[30]
    engine.insert(
        Pair("hot", 30.0), Pair("hot", None), Pair("cold", 5), Pair("hot", "text"), Pair("hot", 7)
    )
    engine.retract(Pair("hot", 7))
    engine.run()
    assert logs == {n: [x for x in (20, 30) if compare(x, n)] for n in logs}
    assert sorted(int(error.rule) for error in errors) == list(logs)


def test_an_event_wakes_only_the_threshold_rules_that_it_passes(engine):
    for number in range(1000):
        record(engine, A.of(V.x), V.x > number, name=str(number))
    engine.run()
    before = engine.stats().rules
    engine.insert(A(20))
    assert engine.run() == 20
    assert sum(before[name] != rule for name, rule in engine.stats().rules.items()) == 20


def test_a_routed_rule_tells_equal_values_of_different_types_apart():
    engine, logs = Engine(on_error=lambda error: None), []
    for n in range(14):
        logs.append(record(engine, Pair.of(V.i, V.x), V.i > -1 - n, A.of(V.y), V.y >= V.x / 10))
    engine.insert(Pair(1, 1), Pair(2, Decimal(1)), A(Decimal("0.1")))
    engine.run()
    assert logs == [[(2, 1, Decimal("0.1"))]] * 14
