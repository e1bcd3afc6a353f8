"""Aggregates stay exact as facts come and go."""

import math
import random
from datetime import timedelta
from decimal import Decimal
from fractions import Fraction

import numpy
import pytest
from support import A, B, Edge, Order, Pair, Path, accesses, found, record

from rete import ConditionError, RuleError, V, agg


def over_pairs(engine, function):
    return found(engine, V.result == function(V.y, Pair.of(y=V.y)))


def test_aggregates_over_an_emptied_relation(engine):
    functions = (agg.sum, agg.collect, agg.min, agg.max, agg.mean)
    engine.insert(Pair(1, 2), Pair(2, 2), Pair(3, 5), Pair(4, None))
    assert [over_pairs(engine, f) for f in functions] == [[9], [{2, 5}], [2], [5], [3.0]]
    assert found(engine, V.n == agg.count(Pair.of())) == [4]
    engine.retract(*engine.facts(Pair))
    assert [over_pairs(engine, f) for f in functions] == [[0], [frozenset()], [], [], []]
    assert found(engine, V.n == agg.count(Pair.of())) == [0]


def test_a_collected_value_stays_while_any_fact_gives_it(engine):
    fired = record(engine, V.values == agg.collect(V.y, Pair.of(y=V.y)))
    engine.insert(Pair(1, "a"), Pair(2, "a"))
    engine.run()
    engine.retract(Pair(1, "a"))
    engine.run()
    assert fired == over_pairs(engine, agg.collect) == [{"a"}]


def test_totals_are_right_as_facts_swap_groups_and_go(engine):
    totals = engine.query(A.of(V.x), V.total == agg.sum(V.y, Pair.of(V.x, V.y)))
    engine.insert(A("a"), A("b"), Pair("a", 1), Pair("b", 10))
    seen = [{m.x: m.total for m in totals()}]
    with engine.transaction():
        moved = engine.modify(Pair("a", 1), x="b"), engine.modify(Pair("b", 10), x="a")
    seen.append({m.x: m.total for m in totals()})
    engine.retract(*moved)
    seen.append({m.x: m.total for m in totals()})
    assert seen == [{"a": 1, "b": 10}, {"a": 10, "b": 1}, {"a": 0, "b": 0}]


@pytest.mark.parametrize(
    ("values", "total"),
    [
        ([2_000_000_000, 1_500_000_000], 3_500_000_000),
        ([1e100, 1.0, -1e100], 1.0),
        ([1e308, 1.1e308], math.inf),
        ([math.inf, 1], math.inf),
        ([Decimal("0.10"), Decimal("0.2"), 1], Decimal("1.30")),
        ([numpy.uint8(200), numpy.uint8(100)], 300),
        ([numpy.float32(0.5), 1], 1.5),
        ([Fraction(1, 3), 1], Fraction(4, 3)),
        ([timedelta(1), timedelta(2)], timedelta(3)),
        ([timedelta(10**8)] * 11 + [timedelta(-999_999_999)], timedelta(100_000_001)),
    ],
)
def test_sums(engine, values, total):
    engine.load(Pair, enumerate(values))
    assert repr(over_pairs(engine, agg.sum)) == repr([total])


@pytest.mark.parametrize("passing", [1e17, math.inf, math.nan, 0.1])
def test_a_sum_keeps_no_trace_of_a_value_that_has_gone(engine, passing):
    engine.insert(Pair(0, 1), Pair(1, passing))
    over_pairs(engine, agg.sum)
    engine.retract(Pair(1, passing))
    assert repr(over_pairs(engine, agg.sum)) == "[1]"


def test_floats_and_extremes_under_many_changes(engine):
    chance, values = random.Random(0), {}
    for step in range(500):
        key = chance.randrange(40)
        if key in values:
            engine.retract(Pair(key, values.pop(key)))
        values[step % 40] = values.get(
            step % 40, chance.uniform(-1, 1) * 10 ** chance.randrange(20)
        )
        engine.insert(Pair(step % 40, values[step % 40]))
        expected = [[f(values.values())] for f in (math.fsum, min, max)]
        assert [over_pairs(engine, f) for f in (agg.sum, agg.min, agg.max)] == expected


def test_aggregates_nest_and_stand_in_tests(engine):
    engine.insert(A(1), A(2), Pair(1, 1), Pair(1, 2), Pair(2, 1))
    size = agg.count(Pair.of(V.x))
    assert found(engine, V.most == agg.max(size, A.of(V.x))) == [2]
    assert found(engine, A.of(V.x), size > 1) == [1]


def test_a_change_does_not_read_its_group_again(engine):
    record(engine, A.of(V.x), V.total == agg.sum(V.y, Pair.of(V.x, V.y)))
    engine.insert(A(1))
    engine.load(Pair, [(1, n) for n in range(1000)])
    engine.run()
    engine.retract(Pair(1, 5))
    assert accesses(engine, engine.run) < 10


def test_values_that_cannot_be_ordered_are_both_named(engine):
    engine.insert(Pair(1, 5), Pair(2, "five"))
    with pytest.raises(ConditionError, match="5 and 'five' cannot be ordered"):
        over_pairs(engine, agg.min)
    assert over_pairs(engine, agg.min) == []
    engine.retract(Pair(1, 5))
    assert over_pairs(engine, agg.min) == ["five"]


def test_an_aggregate_of_a_lower_stratum_inside_recursion(engine):
    engine.derive(B.of(V.y), when=[B.of(V.x), Edge.of(V.x, V.y), agg.count(Edge.of(V.x)) < 2])
    engine.insert(B(1), Edge(1, 2), Edge(2, 1), Edge(2, 3))
    assert found(engine, B.of(V.x)) == [1, 2]
    engine.retract(Edge(2, 1))
    assert found(engine, B.of(V.x)) == [1, 2, 3]


def test_recursion_through_an_aggregate_is_refused(engine):
    engine.derive(Edge.of(V.x, V.y), when=[Path.of(V.x, V.y)])
    with pytest.raises(RuleError, match="Path <- Edge <- Path"):
        engine.derive(Path.of(1, V.n), when=[V.n == agg.count(Edge.of())])
    assert engine.count(Path) == 0


def test_a_result_that_changes_and_still_passes_its_test_joins_nothing(engine):
    fired = record(engine, A.of(V.x), agg.count(B.of()) > 0)
    engine.load(A, range(1000))
    engine.insert(B(1))
    engine.run()
    engine.insert(B(2))
    assert accesses(engine, engine.run) < 10
    assert len(fired) == 1000


def exact_sum(values):
    if any(isinstance(value, timedelta) for value in values):
        return sum(values, timedelta(0))
    finite = [value for value in values if math.isfinite(value)]
    if len(finite) < len(values):
        return sum(value for value in values if not math.isfinite(value))
    has_floats = any(isinstance(value, float) for value in values)
    return float(sum(map(Fraction, values))) if has_floats else sum(values)


def reference(kind, values):
    values = [value for value in values if value is not None]
    if kind == "sum":
        return [exact_sum(values)]
    if kind == "mean":
        return [exact_sum(values) / len(values)] if values else []
    ordered = [value for value in values if value == value]
    return [{"min": min, "max": max}[kind](ordered)] if ordered else []


POOLS = {
    "integers": [None, True, 0, -5, 2**30, 2**53 + 1, 2**63 - 1, -(2**63), 2**63, 3**90],
    "floats": [
        None,
        3,
        0.1,
        -0.0,
        2.0**53,
        1.0,
        -1e25,
        1e26,
        2e-23,
        1e-300,
        2**63 - 1,
        -(2.0**-60),
    ],
    "infinities": [1, 0.5, 7.25, -3.0, 2, 9, math.inf, -math.inf, math.nan],
    "decimals": [None, 2, *map(Decimal, ["0.10", "-7.25", "1.5", "3.000", "1E+2", "12.99"])],
    "durations": [None, timedelta(1), timedelta(microseconds=-1), timedelta(200_000_000) / 64],
}


@pytest.mark.parametrize("kind", ["sum", "mean", "min", "max"])
@pytest.mark.parametrize("pool", POOLS)
@pytest.mark.parametrize("groups", [A.of(V.key), Order.of(status=V.key)], ids=["asked", "own"])
def test_mixed_values_at_the_boundaries_under_many_changes(engine, kind, pool, groups):
    result = getattr(agg, kind)(V.amount, Order.of(amount=V.amount, status=V.key))
    engine.derive(Pair.of(V.key, V.result), when=[groups, V.result == result])
    engine.insert(*map(A, "abc"))
    chance, orders = random.Random(0), []
    for number in range(150):
        for _ in range(min(len(orders), chance.choice([0, 0, 1, 1, 4]))):
            engine.retract(orders.pop(chance.randrange(len(orders))))
        for part in range(chance.choice([1, 2])):
            orders.append(Order((number, part), chance.choice(POOLS[pool]), chance.choice("abd")))
            engine.insert(orders[-1])
        keys = "abc" if "A.of" in repr(groups) else {order.status for order in orders}
        expected = {
            key: result
            for key in keys
            for result in reference(kind, [o.amount for o in orders if o.status == key])
        }
        got = {pair.x: pair.y for pair in engine.facts(Pair)}
        assert got.keys() == expected.keys()
        for key, value in got.items():
            assert value == expected[key] or (value != value and expected[key] != expected[key])
            if kind == "sum" and pool != "decimals":
                assert type(value) is type(expected[key])


def test_float_sums_are_rounded_once_and_correctly(engine):
    chance = random.Random(1)
    groups = [
        [chance.choice([-1, 1]) * chance.randrange(1, 2**53) * 2.0 ** chance.randrange(-128, 33)]
        * chance.choice([1, 1, 3])
        + [2.0 ** chance.randrange(-76, 84) for _ in range(chance.randrange(4))]
        for _ in range(3000)
    ]
    groups += [[2.0**53, 1.0], [2.0**53, 1.0, 2.0**-70], [-(2.0**53), -3.0], [2.0**64, -(2.0**-76)]]
    rows = [((n, k), value, n) for n, group in enumerate(groups) for k, value in enumerate(group)]
    engine.load(Order, [(*row, None) for row in rows])
    engine.load(A, range(len(groups)))
    total = agg.sum(V.amount, Order.of(amount=V.amount, status=V.n))
    totals = {match.n: match.total for match in engine.match(A.of(V.n), V.total == total)}
    assert totals == dict(enumerate(map(math.fsum, groups)))


@pytest.mark.parametrize("value", [int, lambda n: f"{n:05}", lambda n: Fraction(n, 7)])
def test_taking_the_best_again_and_again_does_not_scan_the_group_each_time(engine, value):
    least = engine.query(V.least == agg.min(V.x, A.of(V.x)))
    engine.load(A, map(value, range(2000)))

    def drain():
        for n in range(2000):
            assert [match.least for match in least()] == [value(n)]
            engine.retract(A(value(n)))

    assert accesses(engine, drain) < 40 * 2000 and not least()


def test_groups_of_a_pattern_take_one_pass_and_store_no_match(engine):
    total = agg.sum(V.y, Pair.of(V.x, V.y))
    engine.derive(Edge.of(V.x, V.total), when=[Pair.of(V.x), V.total == total])
    engine.load(Pair, [(n % 10, n + 0.5) for n in range(50_000)])
    before = engine.stats()
    assert engine.count(Edge) == 10
    after = engine.stats()
    assert 50_000 <= after.tuple_accesses - before.tuple_accesses < 50_100
    assert after.bytes - before.bytes < 20_000


def test_groups_that_have_gone_take_no_memory(engine):
    engine.derive(Edge.of(V.x, V.n), when=[Pair.of(V.x), V.n == agg.count(Pair.of(V.x))])
    engine.insert(Pair("stays", Fraction(1, 3)))
    for n in range(20_000):
        engine.insert(Pair(f"group {n}", 1))
        assert engine.count(Edge) == 2
        engine.retract(Pair(f"group {n}", 1))
    assert engine.facts(Edge) == [Edge("stays", 1)] and engine.stats().bytes < 100_000


def test_a_group_that_comes_back_has_the_type_of_its_new_key(engine):
    engine.derive(Edge.of(V.x, V.n), when=[Pair.of(V.x), V.n == agg.count(Pair.of(V.x))])
    for key in (1.0, 1, True):
        engine.insert(Pair(key, 0))
        assert repr(engine.facts(Edge)) == repr([Edge(key, 1)])
        engine.retract(Pair(key, 0))
