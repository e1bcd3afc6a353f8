"""Running under asyncio. The engine is never held across an await."""

from __future__ import annotations

import asyncio
import math
from collections.abc import Awaitable, Generator
from contextlib import suppress
from types import coroutine
from typing import Any

from rete.errors import RuleError
from rete.runtime.core import Core

_SLICE = 64  # firings, after which other tasks get a turn
_LONGEST_SLEEP = 1  # seconds, while a timer is set: the engine's clock need not be the loop's


async def run_async(engine: Core, limit: int) -> int:
    """`limit` is -1 for none. The caller has cleared any halt."""
    fired = 0
    with engine._lock:
        engine._begin_run()
    try:
        while True:
            pause = fired + _SLICE if limit < 0 else min(limit, fired + _SLICE)
            total: int | None = engine._run_slice(fired, pause)
            if total is not None:
                fired, awaited, engine._awaited = total, engine._awaited, None
                if awaited is not None:
                    await _in_steps(engine, *awaited)
                elif fired == limit or engine._is_halted or engine._is_idle():
                    return fired
            await asyncio.sleep(0)
    finally:
        engine._is_running = False
        engine._awaited = None


@coroutine
def _in_steps(engine: Core, awaitable: Awaitable[object], firing: str) -> Generator[Any, Any, None]:
    """Run a callback, with a transaction for each stretch between two of its suspensions."""
    steps, store = awaitable.__await__(), engine._store
    resume: Any = steps.send
    value: Any = None
    while True:
        try:
            with engine._atomic():
                depth = store.depth
                try:
                    request = resume(value)
                    while store.depth > depth and _is_still_open(engine, depth):
                        message = "a callback cannot await inside a transaction. End it first."
                        request = steps.throw(RuleError(message))
                except StopIteration:
                    return
        except BaseException as error:
            if engine._hand_over(error, firing):
                return
            raise
        try:
            resume, value = steps.send, (yield request)
        except BaseException as error:
            resume, value = steps.throw, error


def _is_still_open(engine: Core, depth: int) -> bool:
    """Whether a block is the callback's. One of a task that it has started is set aside here."""
    with engine._lock:
        return engine._store.depth > depth


async def serve(engine: Core) -> int:
    loop, fired = asyncio.get_running_loop(), 0
    woken, timers = asyncio.Event(), engine._network.timers

    def wake() -> None:
        with suppress(RuntimeError):  # the loop has closed
            loop.call_soon_threadsafe(woken.set)

    try:
        fired = await run_async(engine, -1)
        while not engine._is_halted:
            with engine._lock:
                delay = timers.next_due() - timers.now()
                version = len(timers.by_key), engine._network.version
            woken.clear()
            # From here any change wakes it. One that came just before is seen by these tests.
            engine._lock.waker = wake
            is_same = version == (len(timers.by_key), engine._network.version)
            if (is_same and engine._is_idle() and not engine._is_halted) or engine._store.depth:
                with suppress(TimeoutError):
                    async with asyncio.timeout(
                        None if delay == math.inf else min(delay, _LONGEST_SLEEP)
                    ):
                        await woken.wait()
            else:
                await asyncio.sleep(0)
            with engine._lock:
                is_free = not (engine._is_halted or engine._store.depth or engine._is_running)
            if is_free:
                fired += await run_async(engine, -1)
        return fired
    finally:
        engine._lock.waker = None
