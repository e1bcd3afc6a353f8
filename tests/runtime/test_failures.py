"""What happens when a transaction, a callback or a condition raises."""

import contextlib
import dataclasses
import random
import threading

import pytest
from support import A, B, C, Edge, Pair, Path, found, record

from rete import ConditionError, Engine, RuleError, V, absent, agg, call


def test_a_failed_transaction_leaves_no_trace():
    def history(with_failure):
        engine = Engine()
        log = record(engine, A.of(V.x), A.of(V.y))
        engine.insert(A(1), A(2), A(3))
        engine.run(2)
        with contextlib.suppress(KeyError), engine.transaction():
            if with_failure:
                engine.retract(A(1))
                engine.modify(A(2), x=9)
                engine.insert(A(1), A(4))
                raise KeyError
        engine.insert(A(5))
        engine.run()
        return log, engine.facts(A)

    assert history(True) == history(False)


def test_transactions_nest_and_queries_see_into_them(engine):
    record(engine, A.of(V.x), ~B.of(V.x))
    engine.insert(A(1))
    engine.run()
    with engine.transaction():
        engine.insert(C(1))
        with contextlib.suppress(KeyError), engine.transaction():
            engine.retract(A(1))
            engine.insert(B(1))
            assert not engine.match(A.of(V.x), ~B.of(V.x))
            raise KeyError
        with pytest.raises(RuleError, match="inside a transaction"):
            engine.run()
    assert (engine.run(), engine.facts(A), engine.count(B), engine.count(C)) == (0, [A(1)], 0, 1)


def test_when_the_second_of_three_callbacks_raises(engine):
    log, error = [], OSError("no route")

    @engine.rule(A.of(V.x))
    def send(x):
        engine.insert(B(x))
        if x == 2:
            raise error
        log.append(x)

    engine.insert(A(1), A(2), A(3))
    with pytest.raises(OSError) as raised:
        engine.run()
    assert raised.value is error and error.__notes__ == ["in rule 'send', with x=2"]
    assert (engine.run(), log, found(engine, B.of(V.x))) == (1, [1, 3], [1, 3])


def test_on_error_takes_both_kinds_but_not_an_interrupt():
    errors = []
    engine = Engine(on_error=errors.append)
    engine.rule(A.of(V.x), 1 / V.x > 0)(lambda x: [][x])
    engine.insert(A(0), A(1))
    assert engine.run() == 1
    assert [type(error) for error in errors] == [ConditionError, IndexError]

    @engine.rule()
    def interrupted():
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        engine.run()


def test_each_rule_and_query_reports_a_condition_once(engine):
    conditions = (Pair.of(V.x, V.y), V.x / V.y > 0)
    logs = [record(engine, *conditions, name=name) for name in "ab"]
    engine.insert(Pair(1, 0), Pair(2, 0), Pair(1, 1))
    for name in "ab":
        with pytest.raises(
            ConditionError, match=r"V.x / V.y > 0 raised ZeroDivisionError"
        ) as raised:
            engine.run()
        error = raised.value
        assert (error.rule, error.bindings, len(error.others)) == (name, {"x": 1, "y": 0}, 1)
        assert isinstance(error.__cause__, ZeroDivisionError)
    with pytest.raises(ConditionError):
        engine.match(*conditions)
    engine.retract(Pair(1, 0))
    assert (engine.run(), logs, found(engine, *conditions)) == (2, [[(1, 1)]] * 2, [(1, 1)])
    engine.insert(Pair(1, 0))
    with pytest.raises(ConditionError):
        engine.run()


@pytest.mark.parametrize(
    "guard",
    [V.d != 0, V.d > 0, lambda d: d != 0, B.of(V.d), ~C.of(V.d), absent(C.of(V.c), V.c >= V.d)],
)
@pytest.mark.parametrize(
    "risky",
    [6 / V.d > 1, call(divmod, 6, V.d), Pair.of(6 / V.d), absent(Pair.of(V.n), V.n / V.d > 9)],
)
def test_a_guard_written_earlier_keeps_an_error_away(engine, guard, risky):
    engine.insert(A(0), A(2), C(0), Pair(3, 3))
    engine.load(B, range(1, 100))  # large, so that the planner would rather join it last
    assert found(engine, A.of(V.d), guard, risky) == [2]


def test_an_error_comes_once_its_guard_lets_it_through(engine):
    record(engine, A.of(V.x), B.of(V.y), V.y == 1 / V.x)
    engine.insert(A(0))
    engine.run()
    engine.insert(B(1))
    with pytest.raises(ConditionError):
        engine.run()


@pytest.mark.parametrize(
    "wrap",
    [
        lambda *inside: absent(*inside),
        lambda *inside: absent(C.of(), absent(*inside)),
        lambda *inside: agg.count(*inside) >= 0,
    ],
)
def test_a_fault_inside_a_negation_or_aggregate_stops_the_match(wrap):
    errors = []
    engine = Engine(on_error=errors.append)
    conditions = (A.of(V.x), wrap(Pair.of(V.x, V.y), 1 / V.y > 5))
    engine.insert(A(1), C(1), Pair(1, 0))
    assert (found(engine, *conditions), len(errors)) == ([], 1)
    engine.retract(Pair(1, 0), C(1))
    assert (found(engine, *conditions), len(errors)) == ([1], 1)


def test_a_fault_in_a_derivation_reaches_its_readers(engine):
    engine.derive(Pair.of("k", 6 // V.x), when=[A.of(V.x)], name="share")
    record(engine, Pair.of("other"), name="reader")
    engine.run()
    engine.insert(A(0), A(2))
    for read in (engine.run, lambda: engine.count(Pair)):
        with pytest.raises(ConditionError, match="derivation 'share'"):
            read()
        read()
    assert engine.facts(Pair) == [Pair("k", 3)]


def test_a_test_that_changes_its_mind_corrupts_nothing(engine):
    chance = random.Random(0)
    engine.derive(Path.of(V.x, V.y), when=[Edge.of(V.x, V.y), lambda: chance.random() < 0.7])
    engine.derive(
        Path.of(V.x, V.z),
        when=[Edge.of(V.x, V.y), Path.of(V.y, V.z), lambda z: chance.random() < 0.7],
    )
    query = engine.query(Path.of(V.x), V.r == call(chance.random))
    for _ in range(300):
        chance.choice([engine.insert, engine.retract])(
            Edge(chance.randrange(6), chance.randrange(6))
        )
        assert len(query()) == engine.count(Path)
    engine.retract(*engine.facts(Edge))
    assert (engine.count(Path), len(query())) == (0, 0)


def test_a_condition_that_calls_the_engine_is_refused(engine):
    record(engine, A.of(), lambda: engine.insert(B(1)))
    engine.insert(A(1))
    with pytest.raises(ConditionError, match="called the engine"):
        engine.run()
    assert engine.count(B) == 0


def test_an_interrupt_in_mid_derivation_leaves_the_engine_usable(engine):
    interrupts = [KeyboardInterrupt]

    def step(x):
        if x == 50 and interrupts:
            raise interrupts.pop()
        return x < 100

    engine.derive(A.of(V.x + 1), when=[A.of(V.x), step])
    log = record(engine, A.of(V.x))
    engine.insert(A(0))
    with pytest.raises(KeyboardInterrupt):
        engine.run()
    assert (engine.run(), sorted(log)) == (101, list(range(101)))


def test_threads_take_turns(engine):
    engine.derive(Path.of(V.x, V.z), when=[Edge.of(V.x, V.y), Edge.of(V.y, V.z)])
    log = record(engine, Path.of(V.x))

    def work(start):
        for block in range(start, start + 4000, 400):
            engine.load(Edge, [(n, n + 1) for n in range(block, block + 400)])
            engine.run()
            engine.match(Path.of(block, V.y))

    threads = [threading.Thread(target=work, args=(n * 4000,)) for n in range(8)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert sorted(log) == list(range(31_999))


def test_a_frozen_exception_leaves_as_it_is(engine):
    @dataclasses.dataclass(frozen=True)
    class Refused(Exception):
        code: int

    @engine.rule()
    def refuse():
        with engine.transaction():
            raise Refused(7)

    with pytest.raises(Refused) as raised:
        engine.run()
    assert raised.value.__notes__ == ["in rule 'refuse', with no variables"]


def test_a_query_reports_a_fault_once_whatever_it_is_asked_in_between(engine):
    engine.insert(Pair(1, 0), Pair(1, 2), Pair(2, 2))
    prepared = engine.query(Pair.of(V.x, V.y), V.x / V.y > 0)
    for ask in (lambda x: prepared(x=x), lambda x: engine.match(Pair.of(x, V.y), lambda y: 1 / y)):
        with pytest.raises(ConditionError):
            ask(1)
        assert [len(ask(x)) for x in (1, 2, 1)] == [1, 1, 1]
        engine.retract(Pair(1, 0))
        ask(1)
        engine.insert(Pair(1, 0))
        with pytest.raises(ConditionError):
            ask(1)


def test_a_coroutine_behind_a_decorator_is_not_dropped_in_silence(engine):
    async def send():
        pass

    engine.rule()(lambda: send())
    with pytest.raises(RuleError, match="coroutine"):
        engine.run()


def test_an_earlier_pattern_guards_a_test_on_an_aggregate(engine):
    conditions = (A.of(), 1 / agg.count(B.of()) > 0)
    assert not engine.match(*conditions)
    engine.insert(A(1))
    with pytest.raises(ConditionError):
        engine.match(*conditions)
