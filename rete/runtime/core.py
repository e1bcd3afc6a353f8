# cython: binding=True, nonecheck=True
"""The calls that a program makes for each event, compiled."""

from __future__ import annotations

import logging
import operator
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from datetime import timedelta
from functools import partial
from inspect import isawaitable
from types import CoroutineType
from typing import Any, SupportsIndex, TypeVar

import cython

from rete.derivation.catalog import Catalog
from rete.errors import LimitError, RuleError, show, show_bindings
from rete.language.conditions import ConditionLike, lower
from rete.language.rules import seconds
from rete.matching.agenda import Agenda, Watcher
from rete.matching.faults import report
from rete.matching.matches import Matches
from rete.matching.production import Production
from rete.matching.queries import MatchCache
from rete.network.nodes import Network
from rete.network.timers import Timers
from rete.runtime.limits import no_room, over_limit
from rete.runtime.lock import EngineLock
from rete.runtime.store import Store
from rete.runtime.transactions import Transaction
from yieldindex.parallel.workers import WorkerPool
from yieldindex.storage.budget import Budget, OverBudget

if not cython.compiled:
    from yieldindex.native import (
        Long,
        PyErr_CheckSignals,
        PyTime_PerfCounterRaw,
        Size,
        Status,
        coarse_time,
    )

F = TypeVar("F")
Duration = float | timedelta

_LOG = logging.getLogger("rete")
_EXACT_TURNS = cython.declare(Long, 1000)


def whole_number(value: Any, name: str) -> int:
    """A limit as a number, -1 for none."""
    if value is None:
        return -1
    if isinstance(value, bool) or not hasattr(value, "__index__") or value < 0:
        raise RuleError(f"{name} must be None or a whole number from 0 up, not {show(value)}.")
    return min(operator.index(value), 1 << 62)


class Core:
    def __init__(
        self,
        newest_first: bool,
        threads: object,
        max_firings: object,
        max_memory: Long,
        on_error: Callable[[Exception], object] | None,
        clock: Callable[[], float],
    ) -> None:
        if getattr(self, "_turns", None):
            raise RuleError("this engine has been set up already. Make a new one.")
        if threads == 0:
            raise RuleError("threads must be None, for all cores, or a whole number from 1 up.")
        workers = WorkerPool(whole_number(threads, "threads"), Budget(max_memory))
        self._network = Network(workers, Timers(clock))
        self._catalog = Catalog(self._network)
        self._store = Store(self._catalog)
        self._agenda = Agenda(self._network, newest_first)
        self._cache = MatchCache(self._catalog)
        self._productions: dict[str, Production] = {}
        self._max_firings: Long = whole_number(max_firings, "max_firings")
        self._firings: Long = 0
        self._runs: Long = 0
        self._is_halted: cython.bint = False
        self._is_running: cython.bint = False
        self._is_logging: cython.int = -1  # asked at the first firing of each run
        # What a callback has returned to be awaited, and the note for an error in it.
        self._awaited: tuple[Any, str] | None = None
        # What each rule is to remember from a snapshot, once the network has been reset.
        self._recalled: dict[str, tuple[Any, Any, Any]] | None = None
        self._lock = EngineLock(self._network, self._store, self)
        self._on_error = None if on_error is None else partial(self._lock.call_out, on_error)

    def _recover(self) -> None:
        self._store.finish_undoing()
        self._catalog.reset()
        self._agenda.reset()
        for production in self._productions.values():
            production.forget_plan()

    def _over_limit(self, reader: object) -> LimitError:
        return over_limit(self._catalog, reader)

    def _refusal(self) -> LimitError:
        """For facts that do not fit. The store keeps itself whole, so the network can stay."""
        self._store.give_back_room()
        return no_room(self._network.meter.workers.budget.limit)

    def transaction(self) -> AbstractContextManager[None]:
        """Keep all of the block's changes to facts, or none if it raises. Other threads wait."""
        return Transaction(self._lock, self._store, True)

    def _atomic(self) -> AbstractContextManager[None]:
        """A transaction for the engine's own use. It never awaits, so it keeps no redo list."""
        return Transaction(self._lock, self._store, False)

    def insert(self, *facts: object, ttl: Duration | None = None) -> None:
        """Add facts: all of them, or none if one is refused. An equal fact is left as it is.

        With `ttl`, each is retracted after that many seconds. Giving it again starts them anew.
        """
        self._change(facts, True, None if ttl is None else seconds(ttl, "ttl"))

    def retract(self, *facts: object) -> None:
        """Remove inserted facts. One that is absent, or merely derived, is passed over."""
        self._change(facts, False, None)

    def _change(self, facts: Sequence[object], inserting: cython.bint, ttl: Any) -> Status:
        self._lock.enter()
        has_steps: cython.bint = len(facts) > 1 or ttl is not None or self._store.redo is not None
        mark: Size = self._store.begin() if has_steps else -1
        try:
            due = None if ttl is None else self._network.timers.now() + ttl
            self._store.change(facts, inserting, due)
        except BaseException as error:
            if mark >= 0:
                self._store.roll_back(mark)
            if isinstance(error, OverBudget):
                raise self._refusal() from None
            raise
        else:
            if mark >= 0:
                self._store.commit()
        finally:
            self._lock.leave()
        return 0

    def modify(self, fact: F, /, **changes: object) -> F:
        """Replace an inserted fact by a copy with some fields changed, and return the copy."""
        self._lock.enter()
        mark: Size = -1 if self._store.redo is None else self._store.begin()
        try:
            modified: F = self._store.modify(fact, changes)
        except BaseException as error:
            if mark >= 0:
                self._store.roll_back(mark)
            if isinstance(error, OverBudget):
                raise self._refusal() from None
            raise
        else:
            if mark >= 0:
                self._store.commit()
            return modified
        finally:
            self._lock.leave()

    def match(self, /, *conditions: ConditionLike, **given: object) -> Matches:
        """The matches that a rule with these conditions has now, for the `given` variables."""
        terms = lower(conditions)
        self._lock.enter()
        try:
            matches: Matches = self._cache.answer(terms, given, self._on_error)
            return matches
        except BaseException as error:
            self._lock.fail(error, None)
            raise
        finally:
            self._lock.leave()

    def halt(self) -> None:
        """Make `run` return once the callback in hand has. Any thread may call this at any time."""
        self._is_halted = True
        self._lock.wake()

    def run(self, limit: SupportsIndex | None = None) -> int:
        """Fire matches until none is ready or `limit` have fired, and return how many did."""
        most: Long = -1 if limit is None else whole_number(limit, "limit")
        self._lock.enter()
        try:
            self._begin_run()
            try:
                self._is_halted = False
                return self._run(0, most, False)
            finally:
                self._is_running = False
        finally:
            self._lock.leave()

    def _begin_run(self) -> None:
        if self._store.depth or self._is_running:
            raise RuleError(
                "run() cannot be called inside a transaction or a callback or another run, as "
                "firings cannot be taken back. Call it afterwards; a run goes on by itself."
            )
        self._is_running = True
        self._is_logging = -1
        self._runs += 1

    def _run_slice(self, fired: Long, pause: Long) -> Any:
        """A turn of `run_async`. None if the loop runs inside a transaction of its thread."""
        self._lock.enter()
        try:
            return None if self._store.depth else self._run(fired, pause, True)
        finally:
            self._lock.leave()

    def _is_idle(self) -> bool:
        return not (self._agenda.heap or self._network.touched)

    def _run(self, fired: Long, limit: Long, can_await: cython.bint) -> Long:
        """Go on from `fired` firings. It also stops at a callback that must be awaited."""
        while fired != limit and not self._is_halted and self._awaited is None:
            watcher: Watcher | None = self._agenda.first()
            if watcher is None:
                break
            # The exact clock is a twentieth of an event. Over many turns a coarse one evens out.
            watcher.turns += 1
            coarse: Long = coarse_time() if watcher.turns > _EXACT_TURNS else 0
            started: Long = coarse or PyTime_PerfCounterRaw()
            if watcher.is_dirty:
                try:
                    errors = watcher.look()
                except BaseException as error:
                    self._network.needs_reset = True
                    self._lock.fail(error, watcher)
                    raise
                self._agenda.wake_touched()
                self._agenda.settle(watcher)
                if errors:
                    report(errors, self._on_error)
            else:
                production: Production = cython.cast(Production, watcher)
                if not production.has_endings:
                    if fired == self._max_firings:
                        raise self._runaway(production)
                    fired += 1
                self._fire(production, can_await)
                if self._network.timed:
                    self._lock.tidy_up()
                    self._network.timers.tick()
            watcher.nanoseconds += (coarse_time() if coarse else PyTime_PerfCounterRaw()) - started
            self._lock.tidy_up()
        return fired

    def _fire(self, production: Production, can_await: cython.bint) -> Status:
        """Call back for the rule's first match or, if it has one, for its first ending."""
        is_ending: cython.bint = production.has_endings
        on_unmatch: Any = production.rule._on_unmatch if is_ending else None
        if not can_await and (on_unmatch.is_async if is_ending else production.is_async):
            raise RuleError(
                "its callback is async. Await run_async() or serve().", rule=production.name
            )
        if self._is_logging < 0:
            self._is_logging = _LOG.isEnabledFor(logging.DEBUG)
        PyErr_CheckSignals()  # now, or it would strike a callback that has not begun
        try:
            row: Size = production.take_first() if production.tracker is None else -1
            values = production.take_tracked() if row < 0 else None
        except BaseException as error:
            self._lock.fail(error, production)
            raise
        if not is_ending:
            self._firings += 1
            production.run_firings = (
                production.run_firings + 1 if production.run == self._runs else 1
            )
            production.run = self._runs
        fired, layout = production.fired, production.layout
        if self._is_logging:
            _LOG.debug("%s", _told(production, is_ending, values, layout, fired, row))
        mark: Size = self._store.begin()
        try:
            arguments = production.arguments_at(row) if values is None else ()
            self._lock.step_out()
            try:
                if values is None:
                    result = production.call(arguments)
                else:
                    callback = on_unmatch or production.rule._on_match
                    result = callback.call({**values, "engine": self})
            finally:
                self._lock.step_in()
                self._lock.make_way()
            if result is not None and can_await and isawaitable(result):
                if not hasattr(result, "add_done_callback"):  # a task runs by itself
                    self._awaited = (
                        result,
                        _told(production, is_ending, values, layout, fired, row),
                    )
            elif type(result) is CoroutineType:
                result.close()
                message = "its callback returned a coroutine. Await run_async() or serve()."
                raise RuleError(message, rule=production.name)
        except BaseException as error:
            self._store.roll_back(mark)
            if not self._hand_over(error, _told(production, is_ending, values, layout, fired, row)):
                raise
        else:
            self._store.commit()
        return 0

    def _hand_over(self, error: BaseException, firing: str) -> bool:
        """Note where a callback's exception came from. False if it is still to be raised."""
        # Not add_note, which a frozen exception refuses.
        vars(error).setdefault("__notes__", []).append(f"in {firing}")
        if self._on_error is None or not isinstance(error, Exception):
            return False
        self._on_error(error)
        return True

    def _runaway(self, waiting: Production) -> LimitError:
        counts = {t.name: t.firings_in(self._runs) for t in self._productions.values()}
        busiest = sorted(
            [name for name in counts if counts[name]], key=counts.__getitem__, reverse=True
        )
        told = ", ".join([f"{name!r} fired {counts[name]} times" for name in busiest[:3]])
        return LimitError(
            f"run() stopped at max_firings={self._max_firings} with {waiting.name!r} still ready"
            f"{': ' if told else ''}{told}. If a rule keeps matching what it changes, add a "
            "condition that ends it; otherwise raise max_firings, or call run() again.",
            rule=busiest[0] if busiest else waiting.name,
            limit=self._max_firings,
        )


def _told(
    production: Production, is_ending: bool, values: Any, layout: Any, fired: Any, row: Size
) -> str:
    shown = show_bindings(layout.bindings(fired, row) if values is None else values)
    callback = "on_unmatch of rule" if is_ending else "rule"
    return f"{callback} {production.name!r}, with {shown or 'no variables'}"
