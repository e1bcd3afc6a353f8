"""A block of `assuming` leaves nothing behind, and costs what it touches."""

import asyncio
from concurrent.futures import ThreadPoolExecutor

import pytest
from support import A, B, C, Clock, Order, Pair, all_work, found, lower_thresholds, record

from rete import ConditionError, Engine, FactError, RuleError, V


def test_no_request_sees_anothers_facts(engine):
    engine.insert(Pair("ann", "gold"), Pair("bob", "basic"))
    log = record(engine, A.of(V.who), Pair.of(V.who, V.tier))
    for who in ("ann", "bob", "ann"):
        with engine.assuming(A(who)):
            assert engine.facts(A) == [A(who)] and engine.run() == 1
    assert log == [("ann", "gold"), ("bob", "basic"), ("ann", "gold")]
    assert engine.facts(A) == [] and engine.run() == 0


def test_what_callbacks_change_is_undone_and_what_they_fired_is_pending_again(engine):
    engine.insert(Order(1))
    engine.rule(Order.of(status="new").bind(V.o))(lambda o, engine: engine.modify(o, status="done"))
    for _ in range(2):
        with engine.assuming():
            assert engine.run() == 1 and engine.facts(Order) == [Order(1, status="done")]
        assert engine.facts(Order) == [Order(1)]
    assert (engine.run(), engine.run()) == (1, 0)


@pytest.mark.parametrize("tells_endings", [False, True])
def test_a_match_that_ends_only_in_the_block_stays_fired(engine, tells_endings):
    engine.insert(A(1))
    log = record(engine, A.of(V.x), ~B.of(V.x), name="free")
    if tells_endings:
        engine.rules["free"].on_unmatch(lambda x: log.append("ended"))
    engine.run()
    with engine.assuming(B(1), A(2)):
        engine.run()
    inside = log.copy()
    assert inside == [1, *["ended"] * tells_endings, 2]
    assert engine.run() == 0 and log == inside


def test_a_block_does_not_notice_an_ending_for_the_engine(engine):
    engine.insert(A(1))
    record(engine, A.of(V.x), ~B.of(V.x))
    engine.run()
    engine.insert(B(1))
    with engine.assuming():
        engine.run()
    engine.retract(B(1))
    assert engine.run() == 0


def test_timers_are_put_back():
    clock = Clock()
    engine = Engine(clock=clock)
    engine.insert(A(1), ttl=10)
    log = record(engine, A.of(V.x), after=5)
    engine.run()
    with engine.assuming():
        engine.insert(A(1), ttl=100)
        engine.insert(A(2), ttl=1)
        clock.now = 6
        assert engine.facts(A) == [A(1)] and engine.run() == 1
    clock.now = 4
    assert engine.run() == 0
    clock.now = 5
    assert engine.run() == 1 and log == [1, 1]
    clock.now = 10
    assert engine.facts(A) == []


def test_blocks_nest_in_each_other_and_in_transactions(engine):
    log = record(engine, A.of(V.x))
    with engine.transaction():
        engine.insert(A(0))
        with engine.assuming(A(1)):
            engine.run(1)
            with engine.assuming(A(2)):
                engine.run()
                with engine.transaction(), pytest.raises(RuleError, match="inside a transaction"):
                    engine.run()
            engine.run()
    engine.run()
    assert log == [0, 1, 2, 1, 0]


def test_an_exception_or_a_bad_fact_ends_the_block(engine, tmp_path):
    with pytest.raises(KeyError), engine.assuming(A(1)):
        raise KeyError
    with pytest.raises(FactError), engine.assuming(A(1), A([])):
        pytest.fail("the block has begun")
    with engine.assuming(), pytest.raises(RuleError, match="save"):
        engine.save(tmp_path / "snapshot")
    assert engine.count(A) == 0 and engine.run() == 0


def test_a_callback_may_assume_but_not_run(engine):
    engine.derive(C.of(V.x), when=[B.of(V.x)])
    seen = []

    @engine.rule(A.of(V.x))
    def look_ahead(x):
        with engine.assuming(B(x)):
            seen.extend(engine.facts(C))
            with pytest.raises(RuleError, match="callback"):
                engine.run()

    engine.insert(A(1))
    assert engine.run() == 1 and seen == [C(1)] and engine.count(C) == 0


@pytest.mark.parametrize("read", [Engine.run, lambda e: e.match(A.of(V.x), 1 / V.x > 0)])
def test_each_request_gets_its_own_error(engine, read):
    record(engine, A.of(V.x), 1 / V.x > 0)
    for _ in range(3):
        with engine.assuming(A(0)):
            with pytest.raises(ConditionError):
                read(engine)
            assert not read(engine)
    assert not read(engine)


def test_a_rule_that_consumes_its_facts_works_in_every_block(engine):
    lower_thresholds(engine, 64)
    engine.insert(*map(A, range(60)), *map(B, range(60)))
    log = []

    @engine.rule(A.of(V.x).bind(V.a), B.of(V.y).bind(V.b))
    def pair(a, b, x, y):
        log.append((x, y))
        engine.retract(a, b)

    for _ in range(3):
        with engine.assuming():
            engine.run()
    engine.run()
    assert log == [(n, n) for n in range(60)] * 4


def test_threads_judge_their_own_requests(engine):
    engine.rule(A.of(V.x))(lambda x: engine.insert(B(x)))

    def judge(number):
        with engine.assuming(A(number)):
            return engine.run(), found(engine, B.of(V.x))

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(judge, range(400))) == [(1, [n]) for n in range(400)]


@pytest.mark.parametrize("tells_endings", [False, True])
def test_tasks_run_their_own_requests_beside_a_served_engine(engine, tells_endings):
    calls = []

    @engine.rule(A.of(V.x), ~C.of(V.x))
    async def price(x):
        calls.append(x)
        await asyncio.sleep(0)
        engine.insert(B(x))
        if x:
            engine.halt()

    if tells_endings:
        price.on_unmatch(lambda x: calls.append(-x))

    async def judge(number):
        with engine.assuming(A(number), C(0)):
            await asyncio.sleep(0)
            fired = await engine.run_async()
            await asyncio.sleep(0)
            return fired, await engine.run_async(), set(found(engine, B.of(V.x))) - {0}

    async def main():
        engine.insert(A(0))
        serving = asyncio.create_task(engine.serve())
        answers = await asyncio.gather(*map(judge, range(1, 20)))
        assert not serving.done()
        engine.halt()
        return answers, await serving

    assert asyncio.run(main()) == ([(1, 0, {n}) for n in range(1, 20)], 1)
    # Each block tells once of the ending of the match that its C(0) blocks.
    assert sorted(calls) == [0] * (1 + 19 * tells_endings) + list(range(1, 20))
    assert engine.facts(B) == [B(0)] and engine.run() == 0


def test_a_failed_callback_is_not_replayed_for_a_task():
    engine = Engine(on_error=lambda error: None)
    engine.rule(A.of(V.x))(lambda x: (engine.insert(B(x)), 1 / 0))

    async def judge(number):
        with engine.assuming(A(number)):
            engine.run()
            await asyncio.sleep(0)
            return engine.facts(B), engine.run()

    async def main():
        return await asyncio.gather(judge(1), judge(2))

    assert asyncio.run(main()) == [([], 0)] * 2


@pytest.mark.parametrize("tells_endings", [False, True])
@pytest.mark.parametrize("is_restored", [False, True])
def test_a_request_costs_the_same_whatever_is_stored(tmp_path, tells_endings, is_restored):
    def work(size):
        engine = Engine()
        engine.load(A, range(size))
        record(engine, A.of(V.x), ~B.of(V.x), name="free")
        for number in range(size // 50):
            record(engine, Pair.of(number, V.y), name=f"other {number}")
        if tells_endings:
            engine.rules["free"].on_unmatch(lambda: None)
        engine.run()
        if is_restored:
            engine.save(tmp_path / "snapshot")
            engine.restore(tmp_path / "snapshot")

        def requests():
            for number in range(20):
                with engine.assuming(B(number), A(-1), Pair(number, 0)):
                    assert engine.run() == 2

        requests()
        return all_work(engine, requests)

    assert work(8000) <= 1.2 * work(1000)
