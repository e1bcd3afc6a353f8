"""Running under asyncio. The engine is never held across an await."""

from __future__ import annotations

import asyncio
import math
from collections.abc import Awaitable, Generator
from contextlib import suppress
from types import coroutine
from typing import Any

from rete.errors import RuleError
from rete.runtime.run_loop import RunLoop
from rete.runtime.transactions import Transaction

_SLICE = 64  # firings, after which other tasks get a turn
_LONGEST_SLEEP = 1  # seconds, while a timer is set: the engine's clock need not be the loop's


async def run_async(loop: RunLoop, limit: int) -> int:
    """`limit` is -1 for none. The caller has cleared any halt."""
    fired = 0
    with loop.lock:
        loop.begin()
    try:
        while True:
            pause = fired + _SLICE if limit < 0 else min(limit, fired + _SLICE)
            total: int | None = loop.run_slice(fired, pause)
            if total is not None:
                fired, awaited, loop.awaited = total, loop.awaited, None
                if awaited is not None:
                    await _in_steps(loop, *awaited)
                elif fired == limit or loop.is_halted or loop.is_idle():
                    return fired
            await asyncio.sleep(0)
    finally:
        loop.is_running = False
        loop.awaited = None


@coroutine
def _in_steps(
    loop: RunLoop, awaitable: Awaitable[object], firing: str
) -> Generator[Any, Any, None]:
    """Run a callback, with a transaction for each stretch between two of its suspensions."""
    steps, store = awaitable.__await__(), loop.store
    resume: Any = steps.send
    value: Any = None
    while True:
        try:
            with Transaction(loop.lock, store, False):
                depth = store.depth
                try:
                    request = resume(value)
                    while store.depth > depth and _is_still_open(loop, depth):
                        message = "a callback cannot await inside a transaction. End it first."
                        request = steps.throw(RuleError(message))
                except StopIteration:
                    return
        except BaseException as error:
            if loop.hand_over(error, firing):
                return
            raise
        try:
            resume, value = steps.send, (yield request)
        except BaseException as error:
            resume, value = steps.throw, error


def _is_still_open(loop: RunLoop, depth: int) -> bool:
    """Whether a block is the callback's. One of a task that it has started is set aside here."""
    with loop.lock:
        return loop.store.depth > depth


async def serve(loop: RunLoop) -> int:
    event_loop = asyncio.get_running_loop()
    woken, timers = asyncio.Event(), loop.network.timers

    def wake() -> None:
        with suppress(RuntimeError):  # the loop has closed
            event_loop.call_soon_threadsafe(woken.set)

    try:
        fired = await run_async(loop, -1)
        while not loop.is_halted:
            with loop.lock:
                delay = timers.next_due() - timers.now()
                version = len(timers.by_key), loop.network.version
            woken.clear()
            # From here any change wakes it. One that came just before is seen by these tests.
            loop.lock.waker = wake
            is_same = version == (len(timers.by_key), loop.network.version)
            if (is_same and loop.is_idle() and not loop.is_halted) or loop.store.depth:
                with suppress(TimeoutError):
                    async with asyncio.timeout(
                        None if delay == math.inf else min(delay, _LONGEST_SLEEP)
                    ):
                        await woken.wait()
            else:
                await asyncio.sleep(0)
            with loop.lock:
                is_free = not (loop.is_halted or loop.store.depth or loop.is_running)
            if is_free:
                fired += await run_async(loop, -1)
        return fired
    finally:
        loop.lock.waker = None
