"""Async callbacks, and serving an engine from an event loop."""

import asyncio
import threading

import pytest
from support import A, B, C, Clock, record

from rete import Engine, RuleError, V


def run(work):
    return asyncio.run(asyncio.wait_for(work, 20))


def test_an_async_callback_is_refused_by_run_and_awaited_by_run_async(engine):
    log = []

    @engine.rule(A.of(V.x))
    async def slow(x):
        log.append(x)
        await asyncio.sleep(0)
        log.append(-x)

    engine.insert(A(1), A(2))
    with pytest.raises(RuleError, match=r"slow: .*run_async"):
        engine.run()
    assert run(engine.run_async(1)) == 1 and run(engine.run_async()) == 1
    assert log == [1, -1, 2, -2]


def test_each_await_commits_and_others_are_neither_blocked_nor_undone(engine):
    async def main():
        waiting, resumed = asyncio.Event(), asyncio.Event()

        @engine.rule(A.of())
        async def fails():
            engine.insert(B("before"))
            waiting.set()
            await resumed.wait()
            engine.insert(B("after"))
            raise KeyError

        engine.insert(A(1))
        task = asyncio.create_task(engine.run_async())
        await waiting.wait()
        engine.insert(C("task"))
        await asyncio.to_thread(engine.insert, C("thread"))
        with pytest.raises(RuleError, match="another run"):
            engine.run()
        resumed.set()
        with pytest.raises(KeyError) as caught:
            await task
        assert "rule 'fails'" in caught.value.__notes__[0]

    run(main())
    assert engine.facts(B) == [B("before")] and engine.count(C) == 2 and engine.run() == 0


def test_a_callback_cannot_await_inside_a_transaction():
    errors = []
    engine = Engine(on_error=errors.append)

    @engine.rule(A.of())
    async def holds():
        with engine.transaction():
            engine.insert(B(1))
            await asyncio.sleep(0)

    engine.insert(A(1))
    run(engine.run_async())
    assert "inside a transaction" in str(errors[0]) and engine.count(B) == 0


def test_serve_wakes_for_tasks_threads_and_timers_until_halted():
    clock = Clock()
    engine = Engine(clock=clock)

    async def main():
        seen = asyncio.Queue()
        rule = engine.rule(A.of(V.x))(lambda x: seen.put(x))
        rule.on_unmatch(lambda x: seen.put(-x))
        task = asyncio.create_task(engine.serve())
        await asyncio.sleep(0)
        with pytest.raises(RuleError, match="served already"):
            await engine.serve()
        engine.insert(A(1))
        assert await seen.get() == 1
        threading.Thread(target=engine.insert, args=[A(2)], kwargs={"ttl": 1e-6}).start()
        assert await seen.get() == 2
        clock.now = 1
        assert await seen.get() == -2
        threading.Thread(target=engine.halt).start()
        return await task

    assert run(main()) == 2


def test_an_idle_server_does_nothing_and_cancels_cleanly():
    calls = []
    engine = Engine(clock=lambda: calls.append(0) or 0)

    async def main():
        started = asyncio.Event()

        @engine.rule(A.of())
        async def stuck():
            started.set()
            await asyncio.Event().wait()

        for facts in ([], [A(1)]):
            task = asyncio.create_task(engine.serve())
            for _ in range(200):
                await asyncio.sleep(0)
            assert len(calls) < 10
            engine.insert(*facts)
            if facts:
                await started.wait()
            task.cancel()
            with pytest.raises(asyncio.CancelledError):
                await task

    run(main())
    fired = record(engine, A.of(V.x))
    assert engine.run() == 1 and fired == [1]


def test_plain_callbacks_let_other_tasks_in(engine):
    engine.rule(A.of(V.x))(lambda x: engine.insert(A(x + 1)))
    engine.insert(A(0))

    async def main():
        asyncio.get_running_loop().call_soon(engine.halt)
        return await engine.run_async()

    assert 0 < run(main()) < 1000
