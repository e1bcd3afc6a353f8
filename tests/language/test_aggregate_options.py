"""`by=`, `start=`, and the aggregates `top`, `median` and `custom`."""

import math
import operator
import random
import statistics
from datetime import timedelta

import pytest
from support import A, Order, Pair, record

from rete import ConditionError, Engine, Fact, RuleError, V, agg, either, one_of

VALUES = Pair.of(y=V.y)


def result(engine, aggregate):
    return [match.result for match in engine.match(V.result == aggregate)]


def test_five_failures_by_one_user_give_one_alert(engine):
    fired = record(engine, agg.count(Pair.of(V.user), by=V.user) >= 3)
    for n in range(5):
        engine.insert(Pair("ann", n), Pair(n, n))
        engine.run()
    assert len(fired) == 1


def test_by_has_a_match_for_each_group_that_is_not_empty(engine):
    engine.derive(A.of((V.x, agg.sum(V.y, Pair.of(V.x, V.y), by=V.x))), [])
    engine.insert(Pair(1, 2), Pair(1, 3), Pair(2, 4), Order(7, 0), Order(1, 0))
    assert set(engine.facts(A)) == {A((1, 5)), A((2, 4))} and engine.why(A((1, 5)))
    count = agg.count(Pair.of(V.x, V.y), V.odd == V.y % 2, by=(V.x, V.odd))
    assert len(engine.match(count == 1)) == 3
    count = agg.count(Pair.of(V.x), by=V.x)
    assert [(m.x, m.n) for m in engine.match(Order.of(V.x), V.n == count)] == [(1, 2)]
    assert [len(engine.match(count >= 0, x=x)) for x in (1, 7)] == [1, 0]
    assert len(engine.match(either(count > 1, Order.of(V.x), V.x == 9), V.x < 8)) == 3
    assert result(engine, agg.max(V.n, V.n == count)) == [2]
    engine.derive(Order.of(V.x, V.n), [V.n == count])
    assert "Pair(x=1, y=3)" in str(engine.why(Order(1, 2)))
    assert "is 2" in str(engine.why_not(Order(1, 9)))
    engine.retract(Pair(2, 4))
    assert engine.facts(A) == [A((1, 5))]


def test_the_hours_of_a_worker_with_no_shifts_are_under_the_limit(engine):
    hours = agg.sum(V.y, Pair.of(V.x, V.y), start=timedelta(0))
    engine.insert(A("idle"), A("busy"), Pair("busy", timedelta(hours=9)))
    assert [m.x for m in engine.match(A.of(V.x), hours < timedelta(hours=8))] == ["idle"]


def test_options_tell_aggregates_apart(engine):
    engine.insert(Pair(0, 1), Pair(1, 2))
    assert [result(engine, agg.sum(V.y, VALUES, start=n)) for n in (1, 5)] == [[4], [8]]
    assert [result(engine, agg.top(k, V.y, VALUES)) for k in (0, 1, 3)] == [[()], [(2,)], [(2, 1)]]
    assert repr(agg.top(2, V.y, VALUES, by=V.y)) == "agg.top(2, V.y, Pair.of(y=V.y), by=V.y)"


def test_top_and_median_are_kept_up_under_change(engine):
    engine.insert(*(Pair(n, y) for n, y in enumerate([1, 1, 1, 5, 9])))
    assert result(engine, agg.median(V.y, VALUES)) == [1]
    chance = random.Random(1)
    for _ in range(300):
        fact = Pair(chance.randrange(3), chance.choice([1, 2.5, 5, 9, None, math.nan]))
        chance.choice([engine.insert, engine.retract])(fact)
        values = sorted(p.y for p in engine.facts(Pair) if p.y is not None and p.y == p.y)
        assert result(engine, agg.top(3, V.y, VALUES)) == [tuple(values[::-1][:3])]
        expected = [statistics.median(values)] if values else []
        assert result(engine, agg.median(V.y, VALUES)) == expected


@pytest.mark.parametrize("aggregate", [agg.median(V.y, VALUES), agg.top(3, V.y, VALUES)])
def test_a_change_compares_few_values(engine, aggregate):
    compared = []

    class Counted(int):
        def __lt__(self, other):
            compared.append(self)
            return int(self) < int(other)

    engine.insert(*(Pair(n, Counted(n)) for n in range(5001)))
    result(engine, aggregate)
    compared.clear()
    engine.retract(Pair(2500, 2500), Pair(5000, 5000))
    assert result(engine, aggregate) in ([2499], [(4999, 4998, 4997)]) and 0 < len(compared) < 100


@pytest.mark.parametrize(
    "aggregate",
    [
        agg.median(V.y, VALUES),
        agg.top(1, V.y, VALUES)[0],
        agg.custom(V.y, VALUES, start=0, add=operator.add, remove=operator.sub),
        agg.custom(V.y, VALUES, start=0, add=operator.add),
    ],
)
def test_a_value_that_does_not_fit_is_an_error_until_it_leaves(engine, aggregate):
    engine.insert(Pair(0, 3))
    assert result(engine, aggregate) == [3]
    engine.insert(Pair(1, "x"))
    with pytest.raises(ConditionError):
        result(engine, aggregate)
    engine.retract(Pair(1, "x"))
    assert result(engine, aggregate) == [3]


def test_a_custom_state_may_be_changed_in_place_and_is_updated_by_the_change(engine):
    calls = []

    def add(state, value):
        calls.append(value)
        state.append(value)
        return state

    def remove(state, value):
        state.remove(value)
        return state

    options = {"start": [], "add": add, "remove": remove, "result": sum}
    total = agg.custom(V.y, Pair.of(V.x, V.y), by=V.x, **options)
    engine.insert(Pair(1, 2), Pair(1, 3), Pair(2, 4))
    assert sorted(result(engine, total)) == [4, 5]
    calls.clear()
    engine.retract(Pair(1, 2))
    engine.insert(Pair(2, 6))
    assert sorted(result(engine, total)) == [3, 10] and calls == [6]


def test_a_rule_fires_anew_after_a_restore_only_if_an_option_has_changed(tmp_path):
    def start(k):
        engine = Engine()
        engine.rule(V.best == agg.top(k, V.y, Pair.of(V.x, V.y), by=V.x), name="r")(lambda: None)
        return engine

    first = start(2)
    first.insert(Pair(1, 1))
    first.run()
    first.save(tmp_path / "saved.rete")
    for k, firings in ((2, 0), (3, 1)):
        engine = start(k)
        engine.restore(tmp_path / "saved.rete")
        assert engine.run() == firings


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: agg.count(VALUES, by="y"), "takes variables"),
        (lambda: agg.count(VALUES, by=V.y % 2), "To group by an expression"),
        (lambda: Engine().match(agg.count(Pair.of(), by=V.z)), "nothing binds the variable 'z'"),
        (lambda: agg.top(V.y, VALUES), "the number of values first"),
        (lambda: agg.top(-1, V.y, VALUES), "the number of values first"),
        (lambda: agg.sum(V.y, VALUES, start=V.x), "takes a constant"),
        (lambda: agg.custom(V.y, VALUES, start=0, add=None), "a function for add="),
    ],
)
def test_mistakes_are_refused(make, message):
    with pytest.raises(RuleError, match=message):
        make()


def test_a_variable_that_is_used_once_inside_an_aggregate_warns(engine):
    with pytest.warns(UserWarning, match=r"To group by it, write by=V\.user"):
        engine.match(agg.count(Pair.of(V.user)) >= 3)
    assert engine.query(agg.count(Pair.of(V.user)) == 0)(user="ann")


class Typed(Fact):
    id: int
    code: str | None
    any: object


@pytest.mark.parametrize(
    "conditions",
    [
        [Typed.of("1")],
        [~Typed.of(code=1)],
        [Typed.of(V.id), V.id == "1"],
        [Typed.of(V.id), one_of(V.id, [1, "2"])],
    ],
)
def test_a_constant_of_the_wrong_type_warns(engine, conditions):
    with pytest.warns(UserWarning, match="so it never equals"):
        engine.match(*conditions)
    with pytest.warns(UserWarning, match="so it never equals"):
        engine.query(*conditions)


def test_a_constant_that_may_be_equal_does_not_warn(engine):
    engine.insert(Typed(1, None, "x"))
    assert engine.match(Typed.of(1.0, None, "x"))
