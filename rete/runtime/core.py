# cython: binding=True, always_allow_keywords=True, nonecheck=True
"""The compiled base class of `Engine`, with the calls that a program makes for each event.

`Core` creates the engine's parts: the network, the store of facts, the agenda, the lock and the run
loop. `EngineBase` adds definitions to it, and `Engine` adds the calls that need not be as fast.

Invariant: a call changes facts only while it holds the engine's lock, and a change that fails
leaves the facts as they were.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from contextlib import AbstractContextManager
from datetime import timedelta
from functools import partial
from typing import Any, SupportsIndex, TypeVar

import cython

from rete.derivation.catalog import Catalog
from rete.errors import LimitError, RuleError, show
from rete.language.conditions import ConditionLike, lower
from rete.language.durations import seconds
from rete.language.rules import group_name
from rete.matching.agenda import Agenda
from rete.matching.matches import Matches
from rete.matching.production import Production
from rete.matching.queries import MatchCache
from rete.network.instants import Present
from rete.network.nodes import Network
from rete.network.timers import Timers
from rete.runtime.event_clock import EventClock
from rete.runtime.firings import Firing
from rete.runtime.lock import EngineLock
from rete.runtime.overruns import no_room, over_limit
from rete.runtime.run_loop import RunLoop
from rete.runtime.store import Store
from rete.runtime.timeline import Timeline
from rete.runtime.transactions import Assuming, Transaction
from yieldindex.parallel.workers import WorkerPool
from yieldindex.storage.budget import Budget, OverBudget

if not cython.compiled:
    from yieldindex.native import Long, Size, Status

F = TypeVar("F")
Duration = float | timedelta
Group = str | None  # Cython would take `str` itself for the exact type, and refuse an enum.


def whole_number(value: Any, name: str) -> int:
    """Check the limit that the option `name` gives, and return it as an int, or -1 for None."""
    if value is None:
        return -1
    if isinstance(value, bool) or not hasattr(value, "__index__") or value < 0:
        raise RuleError(f"{name} must be None or a whole number from 0 up, not {show(value)}.")
    return min(operator.index(value), 1 << 62)


class Core:
    """The parts of an engine, and the methods of `Engine` whose overhead matters most."""

    def __init__(
        self,
        newest_first: bool,
        threads: object,
        max_firings: object,
        max_memory: Long,
        on_error: Callable[[Exception], object] | None,
        clock: Any,
        on_fire: Callable[[Firing], object] | None,
    ) -> None:
        if getattr(self, "_lock", None):
            raise RuleError("this engine has been set up already. Make a new one.")
        if threads == 0:
            raise RuleError("threads must be None, for all cores, or a whole number from 1 up.")
        most: Long = whole_number(max_firings, "max_firings")
        workers = WorkerPool(whole_number(threads, "threads"), Budget(max_memory))
        has_event_time: cython.bint = isinstance(clock, EventClock)
        if has_event_time and clock._timeline is not None:
            raise RuleError("this EventClock has an engine already. Make one for each engine.")
        self._network = Network(workers, Timers(clock, Present() if has_event_time else None))
        self._catalog = Catalog(self._network)
        self._store = Store(self._catalog)
        self._agenda = Agenda(self._network, newest_first)
        self._cache = MatchCache(self._catalog)
        self._productions: dict[str, Production] = {}
        self._lock = EngineLock(self._network, self._store, self)
        self._on_error = None if on_error is None else partial(self._lock.call_out, on_error)
        self._loop = RunLoop(
            self._lock, self._agenda, self._productions, most, self._on_error, on_fire
        )
        self._timeline: Timeline | None = None
        if has_event_time:
            self._timeline = self._loop.timeline = Timeline(clock, self._lock)
            for time in clock._early:
                self._timeline.advance(time)
            clock._timeline = self._timeline

    def _recover(self) -> None:
        """Drop all that was computed from the facts, which an interruption may have damaged."""
        self._store.finish_undoing()
        self._catalog.reset()
        self._agenda.reset()
        for production in self._productions.values():
            production.forget_plan()

    def _abandon_run(self) -> None:
        self._loop.outermost.is_running = self._loop.is_calling = False

    def _over_limit(self, reader: object, cause: object) -> LimitError:
        return over_limit(self._catalog, reader, cause)

    def _refusal(self) -> LimitError:
        """Return the error for new facts that do not fit in memory, and release their room.

        The store undoes a failed change by itself, so the network does not need to be reset.
        """
        self._store.give_back_room()
        return no_room(self._network.budget.limit)

    def transaction(self) -> AbstractContextManager[None]:
        """Group changes to facts, so that all of them are kept, or none if the block raises.

        Transactions can be nested, and a query inside one sees its changes. Other threads wait
        until the block ends. Only facts are rolled back: a rule that the block added stays.
        `run`, `save` and `restore` cannot be called inside the block.

        Returns:
            A context manager, for use in a `with` statement.

        Raises:
            FactError: The block awaited, and meanwhile another task changed a fact that the block
                had modified. None of the block's changes are kept.

        >>> class Order(Fact):
        ...     id: int
        ...     amount: int
        >>> engine = Engine()
        >>> try:
        ...     with engine.transaction():
        ...         engine.insert(Order(1, 50))
        ...         raise ValueError("the card was declined")
        ... except ValueError:
        ...     engine.facts(Order)
        []
        """
        return Transaction(self._lock, self._store, True)

    def assuming(self, *facts: object) -> AbstractContextManager[None]:
        """Insert facts for the length of a block, such as those of one request.

        The block may change facts, query and `run`. At its end the facts, the timers and the record
        of what has fired are as they were before. Other threads and tasks never see its facts.
        Blocks can be nested. A rule that the block added stays.

        Args:
            *facts: The facts to insert when the block begins.

        Returns:
            A context manager, for use in a `with` statement.

        Raises:
            FactError: As for `insert` and `transaction`.

        >>> class Order(Fact):
        ...     id: int
        ...     amount: int
        >>> engine = Engine()
        >>> @engine.rule(Order.of(V.id, V.amount), V.amount > 1000)
        ... def review(id):
        ...     print("review order", id)
        >>> with engine.assuming(Order(1, 4000)):
        ...     fired = engine.run()
        review order 1
        >>> engine.facts(Order)
        []
        """
        return Assuming(self._lock, self.insert, facts)

    def _atomic(self) -> AbstractContextManager[None]:
        """Open a transaction for the engine's own use.

        The engine never awaits inside the block, so no other task can set it aside, and it needs no
        list of changes to redo.
        """
        return Transaction(self._lock, self._store, False)

    def insert(self, *facts: object, ttl: Duration | None = None) -> None:
        """Add facts to the engine: all of them, or none if one is refused.

        A fact that is already there is left as it is. If the class has a key, a fact replaces the
        one with the same key. No rule fires until you call `run`. An event, whose class has a
        `time`, is not even seen until `run` plays it.

        Args:
            *facts: Instances of `Fact` subclasses, frozen attrs classes, frozen dataclasses or
                NamedTuples.
            ttl: The "time to live", in seconds or as a timedelta, after which each fact is
                retracted. Inserting a fact again with `ttl` restarts its timer.

        Raises:
            FactError: An object is not a fact, or has an unhashable value in an ordinary field, or
                is an event that is late or has no valid time.
            RuleError: `ttl` is negative, or is not a duration.
            LimitError: The facts do not fit in `max_memory`.

        >>> class Order(Fact):
        ...     id: int
        ...     amount: int
        >>> engine = Engine()
        >>> engine.insert(Order(1, 50), Order(2, 70), Order(1, 50))
        >>> engine.count(Order)
        2
        """
        self._change(facts, True, None if ttl is None else seconds(ttl, "ttl"))

    def retract(self, *facts: object) -> None:
        """Remove inserted facts. Derived facts that no longer follow go with them.

        Args:
            *facts: Facts equal to those to remove. One that is absent, or only derived, is ignored.

        Raises:
            FactError: An object is not a valid fact. Nothing is removed.

        >>> class Order(Fact):
        ...     id: int
        ...     amount: int
        >>> engine = Engine()
        >>> engine.insert(Order(1, 50), Order(2, 70))
        >>> engine.retract(Order(1, 50))
        >>> engine.facts(Order)
        [Order(id=2, amount=70)]
        """
        self._change(facts, False, None)

    def _change(self, facts: Any, inserting: cython.bint, ttl: Any) -> Status:
        self._lock.enter()
        has_steps: cython.bint = len(facts) > 1 or ttl is not None or self._store.redo is not None
        mark: Size = self._store.begin() if has_steps or self._store.journal is not None else -1
        try:
            if self._timeline is None:
                due = None if ttl is None else self._network.timers.now() + ttl
                self._store.change(facts, inserting, due)
            else:
                is_quiet: cython.bint = not (self._loop.ungrouped or self._network.touched)
                self._timeline.change(facts, inserting, ttl, self._loop.is_calling, is_quiet)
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
        """Replace an inserted fact with a copy that has some fields changed.

        A rule that has fired for the fact fires again only if its conditions mention a changed
        field. If the copy is already in the engine, the original is just retracted.

        Args:
            fact: A fact equal to the one to replace.
            **changes: The new values, by the names of their fields.

        Returns:
            The changed copy. The original object is immutable, and stays as it was.

        Raises:
            FactError: The fact is not among the inserted ones, a field does not exist, a new value
                is unhashable, or the copy would take another fact's key.
            LimitError: The copy does not fit in `max_memory`.

        >>> class Order(Fact):
        ...     id: int
        ...     amount: int
        >>> engine = Engine()
        >>> engine.insert(Order(1, 50))
        >>> engine.modify(Order(1, 50), amount=65)
        Order(id=1, amount=65)
        """
        self._lock.enter()
        is_logged: cython.bint = self._store.redo is not None or self._store.journal is not None
        mark: Size = self._store.begin() if is_logged else -1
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
        """Find the combinations of facts that satisfy some conditions now. No rule fires.

        Args:
            *conditions: Patterns such as `Stock.of(V.item)`, tests such as `V.left < 20`, and
                functions whose parameters name variables. All of them must hold together.
            **given: Values for some of the variables, by name.

        Returns:
            The matches, in no specified order. Later changes to the engine do not affect them.

        Raises:
            RuleError: A condition is invalid, nothing gives a variable its value, or `given` names
                a variable that the conditions do not have.
            ConditionError: A condition raised an exception, and the engine has no `on_error`.
            LimitError: The work would take the engine past `max_memory`.

        >>> class Stock(Fact):
        ...     item: str
        ...     on_hand: int
        >>> engine = Engine()
        >>> engine.insert(Stock("bolt", 12), Stock("nut", 90))
        >>> engine.match(Stock.of(V.item, V.left), V.left < 20)
        Matches([Match(item='bolt', left=12)])
        >>> engine.match(Stock.of(V.item, V.left), item="nut")[0].left
        90
        """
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
        """Make `run`, `run_async` or `serve` return once the current callback has finished.

        Matches that have not fired stay pending for the next run. Any thread may call this at any
        time, and the call never waits.

        >>> class Ticket(Fact):
        ...     id: int
        >>> engine = Engine()
        >>> engine.insert(Ticket(1), Ticket(2))
        >>> @engine.rule(Ticket.of(V.id))
        ... def take_one(engine):
        ...     engine.halt()
        >>> engine.run()
        1
        """
        self._loop.halt()
        self._lock.wake()

    def run(self, limit: SupportsIndex | None = None, *, group: Group = None) -> int:
        """Fire the rules: call a rule's callback for each of its matches that has not fired yet.

        Matches that result from the callbacks' changes fire in the same run. The run ends when
        nothing is pending, or on `halt`. If a callback raises, its changes to facts are undone, and
        its exception goes to `on_error`, or else is raised from here. The next run carries on.

        Under an `EventClock`, the run plays the waiting events in the order of their times, and
        fires until nothing is pending after each.

        Args:
            limit: The most matches to fire, or None for no limit.
            group: Fire only the rules of this group. By default, only those that are in none.

        Returns:
            The number of matches that fired.

        Raises:
            RuleError: `limit` is not a whole number from 0 up, the call is inside a callback or a
                transaction, or a callback is async and so needs `run_async`.
            ConditionError: A condition raised an exception, and the engine has no `on_error`.
            LimitError: The run would go past `max_firings` or `max_memory`.

        >>> class Ticket(Fact):
        ...     id: int
        >>> engine = Engine()
        >>> engine.insert(Ticket(7))
        >>> @engine.rule(Ticket.of(V.id))
        ... def announce(id):
        ...     print("new ticket", id)
        >>> engine.run()
        new ticket 7
        1
        >>> engine.run()  # Each match fires only once.
        0
        """
        most: Long = -1 if limit is None else whole_number(limit, "limit")
        return self._loop.run(most, None if group is None else group_name(group))
