"""Drives the run loop under asyncio, for `Engine.run_async` and `Engine.serve`.

The rules fire in slices, between which other tasks can run. An async callback is awaited before the
next match fires.

Invariant: a run holds neither the engine's lock nor a transaction across an await. So an async
callback is not one transaction. Each stretch between two of its suspensions is, and an exception
undoes only the last stretch.
"""

from __future__ import annotations

import asyncio
import math
from collections.abc import Awaitable, Generator
from contextlib import suppress
from types import coroutine
from typing import Any

from rete.errors import RuleError
from rete.runtime.firings import Firing
from rete.runtime.run_loop import RunLoop
from rete.runtime.transactions import Transaction

# The most firings in a row before other tasks get to run.
_SLICE = 64
# The most seconds to sleep while a timer is set. The engine's clock need not keep pace with the
# event loop's, so it has to be read again now and then.
_LONGEST_SLEEP = 1


async def run_async(loop: RunLoop, limit: int, group: str | None, is_served: bool = False) -> int:
    """Fire until nothing is ready, the run is halted or `limit` have fired, and return how many.

    A `limit` of -1 means none. An earlier halt is forgotten, unless the engine `is_served`.
    """
    fired = 0
    with loop.lock:
        run = loop.begin(group)
        run.is_halted = run.is_halted and is_served
    try:
        while True:
            pause = fired + _SLICE if limit < 0 else min(limit, fired + _SLICE)
            total: int | None = loop.run_slice(run, fired, pause)
            if total is not None:
                fired, awaited, run.awaited = total, run.awaited, None
                if awaited is not None:
                    await _in_steps(loop, *awaited)
                else:
                    with loop.lock:
                        if fired == limit or run.is_halted or loop.is_idle(run):
                            loop.finish(run)
                            return fired
            await asyncio.sleep(0)
    finally:
        run.is_running = False
        run.awaited = None


@coroutine
def _in_steps(
    loop: RunLoop, awaitable: Awaitable[object], firing: str, record: Firing | None
) -> Generator[Any, Any, None]:
    """Await a callback, with a transaction around each stretch between two of its suspensions.

    This steps the awaitable by hand, as `await` would. `firing` describes the match, for errors.
    """
    steps, store = awaitable.__await__(), loop.store
    resume: Any = steps.send
    value: Any = None
    is_done = False
    journal = None if loop.current() is not loop.outermost else store.journal
    while True:
        try:
            with Transaction(loop.lock, store, False):
                depth, mark = store.depth, len(store.undo_log)
                was_calling, loop.is_calling = loop.is_calling, True
                try:
                    request = resume(value)
                    while store.depth > depth and _is_still_open(loop, depth):
                        message = "a callback cannot await inside a transaction. End it first."
                        request = steps.throw(RuleError(message))
                except StopIteration:
                    is_done = True
                    if journal is not None:
                        journal.end_firing(None)
                finally:
                    loop.is_calling = was_calling
                if record is not None:
                    with loop.lock:
                        record = record._with_changes(*store.changes_since(mark))
        except BaseException as error:
            if journal is not None:
                if is_done:  # It is the journal that has failed, and not the callback.
                    raise
                with loop.lock:
                    journal.end_firing(error)
            if record is not None and (record.inserted or record.retracted):
                loop.announce(record)  # The changes of its earlier stretches stay.
            if loop.hand_over(error, firing):
                return
            raise
        if is_done:
            return None if record is None else loop.announce(record)
        try:
            resume, value = steps.send, (yield request)
        except BaseException as error:
            resume, value = steps.throw, error


def _is_still_open(loop: RunLoop, depth: int) -> bool:
    """True if the callback itself has left a transaction open beyond `depth`.

    The open block may instead belong to a task that the callback has started. Taking the lock sets
    such a block aside.
    """
    with loop.lock:
        return loop.store.depth > depth


def _version(loop: RunLoop) -> tuple[object, ...]:
    """A value that changes with whatever might give a run something to do."""
    arrivals = loop.timeline and loop.timeline.arrivals
    events = arrivals and (arrivals.watermark, arrivals.waiting.count)
    return len(loop.network.timers.by_key), loop.network.version, events


async def serve(loop: RunLoop, group: str | None) -> int:
    """Run until halted, sleeping while idle until the engine is used or a timer is due.

    Return the number of firings.
    """
    event_loop = asyncio.get_running_loop()
    woken, timers, run = asyncio.Event(), loop.network.timers, loop.outermost

    def wake() -> None:
        with suppress(RuntimeError):  # The event loop may have closed.
            event_loop.call_soon_threadsafe(woken.set)

    with loop.lock:
        if loop.store.assumed_depth:
            raise RuleError("serve() cannot be called inside assuming(). Await run_async().")
    run.is_halted = False
    try:
        fired = await run_async(loop, -1, group, True)
        while not run.is_halted:
            with loop.lock:
                if loop.timeline is None:
                    delay = timers.next_due() - timers.now()
                else:
                    delay = loop.timeline.seconds_to_next()
                is_idle, version = loop.is_idle(run), _version(loop)
            woken.clear()
            # From here on, any call to the engine sets `woken`. The tests below catch a change that
            # another thread made just before.
            loop.lock.waker = wake
            is_same = version == _version(loop)
            if (
                is_same and is_idle and not (run.is_halted or loop.has_work(run))
            ) or loop.store.depth:
                with suppress(TimeoutError):
                    async with asyncio.timeout(
                        None if delay == math.inf else min(delay, _LONGEST_SLEEP)
                    ):
                        await woken.wait()
            else:
                await asyncio.sleep(0)
            with loop.lock:
                is_free = not (run.is_halted or loop.store.depth or run.is_running)
            if is_free:
                fired += await run_async(loop, -1, group, True)
        return fired
    finally:
        loop.lock.waker = None
