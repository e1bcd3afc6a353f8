"""Facts that expire, rules that wait, and matches that end. No test here sleeps."""

import math
from datetime import timedelta

import pytest
from support import A, B, Clock, Order, Pair, found, record

from rete import Engine, Fact, RuleError, RuleSet, V, agg


class Reading(Fact, key="sensor"):
    sensor: str
    value: int


@pytest.fixture
def clock():
    return Clock()


@pytest.fixture
def engine(clock):
    return Engine(clock=clock)


def watch(engine, *conditions, **options):
    """Add a rule, and return the list that gets ("+", values) and ("-", values)."""
    log = []
    rule = engine.rule(*conditions, **options)(lambda **values: log.append(("+", *values.values())))
    rule.on_unmatch(lambda **values: log.append(("-", *values.values())))
    return log


def test_a_fact_goes_when_its_time_is_up_unless_it_is_renewed(engine, clock):
    fired = record(engine, A.of(V.x))
    engine.insert(A(1), A(2), ttl=10)
    engine.insert(A(3), ttl=timedelta(minutes=1))
    engine.run()
    clock.now = 9
    engine.insert(A(2), ttl=10)
    engine.insert(A(1))
    clock.now = 10
    assert set(engine.facts(A)) == {A(2), A(3)}
    clock.now = 19
    assert A(2) not in engine and engine.run() == 0 and fired == [1, 2, 3]


def test_a_timer_follows_its_fact_and_ends_with_it(engine, clock):
    engine.insert(Order(1), Order(2), Order(3), Reading("a", 1), ttl=5)
    engine.insert(Order(4), Reading("a", 2))
    engine.modify(Order(1), amount=9)
    engine.modify(Order(3), id=4)
    engine.retract(Order(2))
    engine.insert(Order(2))
    clock.now = 5
    assert set(engine.facts(Order)) == {Order(2), Order(4)} and engine.count(Reading) == 0


def test_a_failed_transaction_leaves_the_timers_as_they_were(engine, clock):
    engine.insert(A(1), A(2), ttl=5)
    engine.insert(A(3))
    with pytest.raises(KeyError), engine.transaction():
        engine.insert(A(1), ttl=50)
        engine.retract(A(2))
        engine.insert(A(3), ttl=1)
        raise KeyError
    clock.now = 5
    assert engine.facts(A) == [A(3)]


def test_a_sliding_window(engine, clock):
    means = []
    for clock.now, value in enumerate([10, 20, 60, 10]):
        engine.insert(Pair(clock.now, value), ttl=2)
        means += found(engine, V.mean == agg.mean(V.y, Pair.of(y=V.y)))
    assert means == [10, 15, 40, 35]


def test_a_rule_waits_from_when_run_first_saw_the_match(engine, clock):
    fired = record(engine, Order.of(V.id, status="open"), after=10)
    engine.insert(Order(1, status="open"), Order(2, status="open"), Order(3, status="open"))
    clock.now = 100
    assert engine.run() == 0
    clock.now = 105
    engine.modify(Order(1, status="open"), amount=5)  # the same match
    engine.modify(engine.modify(Order(2, status="open"), status="shut"), status="open")
    engine.retract(Order(3, status="open"))
    engine.run()
    for clock.now, expected in [(109, []), (110, [1]), (114, [1]), (115, [1, 2]), (999, [1, 2])]:
        engine.run()
        assert fired == expected


def test_waiting_on_a_derived_fact_outlasts_changing_readings_and_new_plans(engine, clock):
    engine.derive(A.of(V.sensor), when=[Reading.of(V.sensor, V.value), V.value > 30])
    log = watch(engine, A.of(V.sensor), after=3)
    for clock.now, value in enumerate([31, 35, 33, 40, 39, 20]):
        engine.insert(Reading("s", value))
        engine.derive(A.of(V.x), when=[B.of(V.x)])
        engine.run()
        assert log == [("+", "s"), ("-", "s")][: (clock.now >= 3) + (clock.now == 5)]


def test_an_ending_is_told_with_the_old_values_before_a_new_match_fires(engine):
    log = watch(engine, Reading.of(V.sensor, V.value))
    engine.insert(Reading("a", 1), Reading("b", 1))
    engine.run(1)
    engine.insert(Reading("a", 2), Reading("b", 2))
    assert engine.run() == 2
    assert log == [("+", "a", 1), ("-", "a", 1), ("+", "a", 2), ("+", "b", 2)]


def test_removing_a_rule_tells_no_ending_and_frees_its_timers(engine):
    log = watch(engine, A.of(V.x), name="rule")
    watch(engine, A.of(V.x), name="slow", after=9)
    engine.insert(A(1), A(2))
    engine.run()
    engine.retract(A(1))
    engine.remove("rule")
    engine.remove("slow")
    engine.run()
    assert log == [("+", 1), ("+", 2)] and not engine._network.timers.by_key


def test_on_unmatch_can_come_after_the_rule_has_fired_and_serves_each_engine():
    rules, ended = RuleSet(), []
    rule = rules.rule(A.of(V.x))(lambda: None)
    engines = [Engine(rules), Engine(rules)]
    for engine in engines:
        engine.insert(A(1), A(2))
        engine.run()
    rule.on_unmatch(lambda x, engine: ended.append((x, engine)))
    for number, engine in enumerate(engines, 1):
        engine.retract(A(number))
        assert engine.run() == 0
    assert ended == list(enumerate(engines, 1))


def test_an_ending_that_raises_is_undone_and_counts_as_told(engine):
    @engine.rule(A.of(V.x))
    def alert(): ...

    @alert.on_unmatch
    def clear(x):
        engine.insert(B(x))
        raise KeyError

    engine.insert(A(1))
    engine.run()
    engine.retract(A(1))
    with pytest.raises(KeyError) as caught:
        engine.run()
    assert caught.value.__notes__ == ["in on_unmatch of rule 'alert', with x=1"]
    assert engine.run() == 0 and engine.count(B) == 0
    with pytest.raises(RuleError, match="alert: the callback's parameter 'y'"):
        alert.on_unmatch(lambda y: None)


@pytest.mark.parametrize("duration", [-1, math.nan, "5", True, timedelta(seconds=-1)])
def test_a_bad_duration_changes_nothing(engine, duration):
    with pytest.raises(RuleError, match="ttl must be seconds"):
        engine.insert(A(1), ttl=duration)
    with pytest.raises(RuleError, match="after must be seconds"):
        engine.rule(A.of(), after=duration)
    assert engine.count(A) == 0


def test_a_clock_that_fails_leaves_the_engine_usable(engine, clock):
    engine.insert(A(1), ttl=1)
    clock.now = None
    with pytest.raises(RuleError, match="clock"):
        engine.run()
    clock.now = 1
    assert engine.count(A) == 0


def test_renewed_timers_do_not_pile_up(engine):
    for number in range(1000):
        engine.insert(A(1), ttl=number + 1)
    assert len(engine._network.timers._heap) < 20


def test_a_fact_that_is_modified_into_a_derived_one_ends_that_match_alone(engine):
    ended = []
    engine.derive(Pair.of(V.x, 0), when=[A.of(V.x)])
    engine.rule(Pair.of(y=0).bind(V.pair))(lambda: None).on_unmatch(lambda pair: ended.append(pair))
    engine.insert(Pair(1, 0), A(2))
    assert engine.run() == 2
    engine.modify(Pair(1, 0), x=2)
    assert (engine.run(), ended) == (0, [Pair(2, 0)])
