"""Aggregates stay exact as facts come and go."""

import math
import random
from datetime import timedelta
from decimal import Decimal
from fractions import Fraction

import numpy
import pytest
from support import A, B, Edge, Pair, Path, accesses, found, record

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
