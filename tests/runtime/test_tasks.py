"""Transactions that are open across an await, and forks made while one is open."""

import asyncio
import contextlib
import gc
import os
import sys
import threading
import warnings

import attrs
import pytest
import trio
from support import A, B, C, Clock, Order, Pair, found, record

from rete import Engine, Fact, FactError, LimitError, RuleError, V


class Reading(Fact, key="sensor"):
    sensor: str
    value: int


def run(work):
    return asyncio.run(asyncio.wait_for(work, 20))


async def in_another_task(function, *arguments, **named):
    async def call():
        return function(*arguments, **named)

    return await asyncio.create_task(call())


@pytest.mark.parametrize("is_kept", [True, False])
def test_each_task_sees_and_keeps_only_its_own_changes(engine, is_kept):
    def other():
        assert found(engine, A.of(V.x)) == [0]
        with engine.transaction():
            engine.insert(B(1))
        engine.insert(B(2))

    async def main():
        with contextlib.suppress(KeyError), engine.transaction():
            engine.retract(A(0))
            engine.insert(A(1))
            engine.load(A, [(2,)])
            await in_another_task(other)
            assert found(engine, A.of(V.x)) == [1, 2]
            await in_another_task(engine.insert, B(3))
            if not is_kept:
                raise KeyError

    engine.insert(A(0))
    run(main())
    assert found(engine, A.of(V.x)) == ([1, 2] if is_kept else [0])
    assert found(engine, B.of(V.x)) == [1, 2, 3]


@pytest.mark.parametrize("library", [asyncio, trio])
def test_concurrent_requests_are_each_judged_alone(engine, library):
    engine.derive(B.of(V.x), [A.of(V.x), C.of(V.x % 3)])
    engine.insert(C(0), C(1))
    answers = {}

    async def request(number):
        with contextlib.suppress(KeyError), engine.transaction():
            engine.insert(A(number))
            for _ in range(number % 4 + 1):
                await library.sleep(0)
            answers[number] = engine.facts(B)
            raise KeyError
        engine.insert(Pair(number, "done"))

    async def under_asyncio():
        await asyncio.gather(*map(request, range(40)))

    async def under_trio():
        async with trio.open_nursery() as nursery:
            for number in range(40):
                nursery.start_soon(request, number)

    run(under_asyncio()) if library is asyncio else trio.run(under_trio)
    assert answers == {n: [B(n)] if n % 3 < 2 else [] for n in range(40)}
    assert (engine.count(A), engine.count(Pair)) == (0, 40)


def test_only_the_owner_fails_when_its_modify_can_no_longer_be_made(engine):
    async def main():
        with pytest.raises(FactError, match="while it was awaiting"), engine.transaction():
            engine.insert(A(1))
            engine.modify(Order(1, 10), amount=11)
            await in_another_task(engine.modify, Order(1, 10), amount=20)
            with pytest.raises(FactError, match="while it was awaiting"):
                engine.insert(A(2))  # swallowing the error must not let half of it commit
        engine.insert(A(3))

    engine.insert(Order(1, 10))
    run(main())
    assert (engine.facts(Order), engine.facts(A)) == ([Order(1, 20)], [A(3)])


def test_a_conflict_in_an_inner_block_spares_the_outer(engine):
    async def main():
        with engine.transaction():
            engine.insert(A(1))
            with pytest.raises(FactError), engine.transaction():
                engine.modify(Reading("a", 1), sensor="b")
                await in_another_task(engine.insert, Reading("b", 2))
            engine.insert(A(2))

    engine.insert(Reading("a", 1))
    run(main())
    assert found(engine, A.of(V.x)) == [1, 2]
    assert found(engine, Reading.of(V.s, V.v)) == [("a", 1), ("b", 2)]


def test_a_replay_acts_as_if_the_changes_were_made_last():
    clock = Clock()
    engine = Engine(clock=clock)

    def other():
        engine.retract(A("there"), A("gone"))
        engine.insert(Reading("a", 2))
        engine.modify(Order(1), notes="theirs")
        clock.now = 4

    async def main():
        with engine.transaction():
            engine.insert(A("there"), Reading("a", 1))
            engine.insert(A("brief"), ttl=5)
            engine.retract(A("gone"))
            engine.modify(Order(1), amount=7)
            engine.add_program(".decl n(x: number) n(1).")
            await in_another_task(other)

    engine.insert(A("there"), A("gone"), Order(1))
    run(main())
    assert found(engine, A.of(V.x)) == ["brief", "there"]
    assert engine.facts(Reading) == [Reading("a", 1)] and engine.count(engine.relation("n")) == 1
    assert [(order.amount, order.notes) for order in engine.facts(Order)] == [(7, "theirs")]
    clock.now = 5
    assert engine.facts(A) == [A("there")]


def test_a_replay_keeps_the_copy_that_modify_returned(engine):
    stamps = iter(range(100))

    class Stamped(Fact):
        value: int
        stamp: int = attrs.field(init=False, factory=lambda: next(stamps))

    async def main():
        with engine.transaction():
            new = engine.modify(old, value=2)
            await in_another_task(engine.insert, A(1))
            return engine.modify(new, value=3)

    engine.insert(old := Stamped(1))
    assert [run(main())] == engine.facts(Stamped)


def test_rules_fire_and_saves_work_beside_an_open_transaction(engine, tmp_path):
    log = record(engine, A.of(V.x), name="log")

    async def main():
        server = asyncio.create_task(engine.serve())
        with engine.transaction():
            engine.insert(A("mine"))
            engine.retract(A("old"))
            with pytest.raises(RuleError, match="inside a transaction"):
                engine.run()
            await in_another_task(engine.insert, A("theirs"))
            while len(log) < 2:
                await asyncio.sleep(0)
            await in_another_task(engine.save, tmp_path / "state")
        while len(log) < 3:
            await asyncio.sleep(0)
        engine.halt()
        await server

    engine.insert(A("old"))
    engine.run()
    run(main())
    assert log == ["old", "theirs", "mine"]
    engine.restore(tmp_path / "state")
    assert found(engine, A.of(V.x)) == ["old", "theirs"] and engine.run() == 0


def test_a_loops_plain_callback_is_not_part_of_a_tasks_transaction(engine):
    async def main():
        with contextlib.suppress(KeyError), engine.transaction():
            engine.insert(A(1))
            asyncio.get_running_loop().call_soon(engine.insert, B(1))
            await asyncio.sleep(0)
            raise KeyError

    run(main())
    assert (engine.facts(A), engine.facts(B)) == ([], [B(1)])


def test_a_loop_that_runs_inside_a_transaction_is_part_of_it(engine):
    async def main():
        assert A(0) in engine
        with engine.transaction():
            engine.insert(A(1))
            await in_another_task(engine.insert, A(2))

    with pytest.raises(KeyError), engine.transaction():
        engine.insert(A(0))
        run(main())
        assert engine.count(A) == 3
        raise KeyError
    assert engine.count(A) == 0


def test_tasks_can_share_one_transaction_object(engine):
    transaction = engine.transaction()

    async def work(number):
        with contextlib.suppress(KeyError), transaction:
            engine.insert(A(number))
            await asyncio.sleep(0)
            if number % 2:
                raise KeyError

    async def main():
        await asyncio.gather(*map(work, range(5)))

    run(main())
    assert found(engine, A.of(V.x)) == [0, 2, 4]


@pytest.mark.parametrize("is_set_aside", [True, False])
@pytest.mark.parametrize("ending", ["cancelled", "collected"])
def test_a_task_that_never_returns_leaves_nothing(engine, ending, is_set_aside):
    async def stuck():
        with engine.transaction():
            engine.insert(A(1))
            await asyncio.Event().wait()

    async def main():
        asyncio.get_running_loop().set_exception_handler(lambda *_: None)
        task = asyncio.create_task(stuck())
        await asyncio.sleep(0)
        if is_set_aside:
            assert engine.count(A) == 0
        if ending == "cancelled":
            task.cancel()
            await asyncio.wait([task])
        del task
        gc.collect()
        return await asyncio.to_thread(engine.count, A)  # so the lock is free

    assert run(main()) == 0


def test_a_replay_that_does_not_fit_fails_its_owner():
    engine = Engine(max_memory=3e6)

    async def main():
        with pytest.raises(LimitError), engine.transaction():
            engine.load(A, [(f"{n}" + "a" * 1000,) for n in range(1600)])
            await in_another_task(engine.load, B, [(f"{n}" + "b" * 1000,) for n in range(1600)])

    run(main())
    assert (engine.count(A), engine.count(B)) == (0, 1600)


def test_a_replay_that_runs_out_of_memory_can_be_tried_again():
    async def main(engine, allocations):
        budget = engine._network.budget
        with engine.transaction():
            engine.load(Pair, [(n, f"{n}") for n in range(500)])
            with engine.transaction():
                engine.retract(Pair(0, "0"))
                await in_another_task(engine.insert, B(1))
                budget.fail_after(allocations)
                with contextlib.suppress(MemoryError):
                    engine.count(B)
                has_failed = budget.fail_after(0) <= 0
        assert (engine.count(Pair), engine.count(B)) == (499, 1)
        return has_failed

    failures = [run(main(Engine(), allocations)) for allocations in range(1, 40)]
    assert failures[0] and not failures[-1]


@pytest.mark.skipif(sys.version_info < (3, 12), reason="eager tasks came with Python 3.12")
@pytest.mark.parametrize("is_async", [True, False])
def test_a_task_that_a_callback_starts_eagerly_has_its_own_transaction(engine, is_async):
    tasks = []

    async def work():
        with contextlib.suppress(KeyError), engine.transaction():
            engine.insert(B(1))
            await asyncio.sleep(0)
            raise KeyError

    def start():
        engine.insert(C(1))
        tasks.append(asyncio.eager_task_factory(asyncio.get_running_loop(), work()))

    async def start_and_wait():
        start()
        await asyncio.sleep(0)

    async def main():
        await engine.run_async()
        await tasks[0]

    engine.rule(A.of())(start_and_wait if is_async else start)
    engine.insert(A(1))
    run(main())
    assert (engine.count(B), engine.count(C)) == (0, 1)


def in_child(work):
    """The repr of what `work` returns or raises in a forked process."""
    reader, writer = os.pipe()
    with warnings.catch_warnings(action="ignore"):  # that threads are running
        child = os.fork()
    if not child:
        try:
            threading.Timer(20, os._exit, [1]).start()
            os.write(writer, repr(work()).encode())
        except Exception as error:
            os.write(writer, repr(error).encode())
        finally:
            os._exit(0)
    os.close(writer)
    with open(reader) as pipe:
        told = pipe.read()
    os.waitpid(child, 0)
    return told


@pytest.mark.parametrize("place", ["transaction", "callback", "condition"])
def test_a_fork_while_another_thread_holds_the_engine(engine, place):
    is_inside, may_go = threading.Event(), threading.Event()

    def pause(x=None):
        if place != "condition":
            engine.insert(B(1))
            engine.retract(A(1))
        is_inside.set()
        return may_go.wait()

    def hold():
        if place == "transaction":
            with engine.transaction():
                pause()
        elif place == "callback":
            engine.rule(A.of())(pause)
            engine.run()
        else:
            engine.match(A.of(V.x), pause)

    def use():
        engine.insert(C(1))
        return engine.run(), engine.facts(Fact)

    engine.insert(A(1))
    threads = [threading.Thread(target=hold), threading.Thread(target=engine.count, args=[A])]
    threads[0].start()
    is_inside.wait()
    threads[1].start()  # one that is waiting is lost in the fork too
    try:
        told = in_child(use)
    finally:
        may_go.set()
    for thread in threads:
        thread.join()
    if place == "condition":
        assert told.startswith("RuleError") and "forked" in told
    else:
        assert told == "(0, [A(x=1), C(x=1)])" and engine.facts(Fact) == [B(1)]


def test_a_fork_inside_ones_own_transaction_goes_on_with_it(engine):
    async def main():
        with engine.transaction():
            engine.insert(A(1))
            return in_child(lambda: engine.facts(A))

    assert run(main()) == "[A(x=1)]"
