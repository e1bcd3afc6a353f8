# cython: binding=True, nonecheck=True
"""The calls that a program makes for each event, compiled."""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from datetime import timedelta
from functools import partial
from typing import Any, SupportsIndex, TypeVar

import cython

from rete.derivation.catalog import Catalog
from rete.errors import LimitError, RuleError, show
from rete.language.conditions import ConditionLike, lower
from rete.language.rules import seconds
from rete.matching.agenda import Agenda
from rete.matching.matches import Matches
from rete.matching.production import Production
from rete.matching.queries import MatchCache
from rete.network.nodes import Network
from rete.network.timers import Timers
from rete.runtime.limits import no_room, over_limit
from rete.runtime.lock import EngineLock
from rete.runtime.run_loop import RunLoop
from rete.runtime.store import Store
from rete.runtime.transactions import Transaction
from yieldindex.parallel.workers import WorkerPool
from yieldindex.storage.budget import Budget, OverBudget

if not cython.compiled:
    from yieldindex.native import Long, Size, Status

F = TypeVar("F")
Duration = float | timedelta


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
        if getattr(self, "_lock", None):
            raise RuleError("this engine has been set up already. Make a new one.")
        if threads == 0:
            raise RuleError("threads must be None, for all cores, or a whole number from 1 up.")
        most: Long = whole_number(max_firings, "max_firings")
        workers = WorkerPool(whole_number(threads, "threads"), Budget(max_memory))
        self._network = Network(workers, Timers(clock))
        self._catalog = Catalog(self._network)
        self._store = Store(self._catalog)
        self._agenda = Agenda(self._network, newest_first)
        self._cache = MatchCache(self._catalog)
        self._productions: dict[str, Production] = {}
        self._lock = EngineLock(self._network, self._store, self)
        self._on_error = None if on_error is None else partial(self._lock.call_out, on_error)
        self._loop = RunLoop(self._lock, self._agenda, self._productions, most, self._on_error)

    def _recover(self) -> None:
        self._store.finish_undoing()
        self._catalog.reset()
        self._agenda.reset()
        for production in self._productions.values():
            production.forget_plan()

    def _abandon_run(self) -> None:
        self._loop.is_running = False

    def _over_limit(self, reader: object) -> LimitError:
        return over_limit(self._catalog, reader)

    def _refusal(self) -> LimitError:
        """For facts that do not fit. The store keeps itself whole, so the network can stay."""
        self._store.give_back_room()
        return no_room(self._network.budget.limit)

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
        self._loop.is_halted = True
        self._lock.wake()

    def run(self, limit: SupportsIndex | None = None) -> int:
        """Fire matches until none is ready or `limit` have fired, and return how many did."""
        most: Long = -1 if limit is None else whole_number(limit, "limit")
        return self._loop.run(most)
