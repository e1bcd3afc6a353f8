"""The calls that a program makes for each event, compiled."""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from typing import Any, SupportsIndex, TypeVar

import cython

from rete.derivation.catalog import Catalog
from rete.errors import LimitError, RuleError, show, show_bindings
from rete.language.conditions import ConditionLike, lower
from rete.matching.agenda import Agenda, Watcher
from rete.matching.faults import report
from rete.matching.matches import Matches
from rete.matching.queries import MatchCache
from rete.matching.terminal import Terminal
from rete.network.nodes import Network
from rete.store import Store
from rete.turns import Turns
from yieldindex.crew import Crew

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
        on_error: Callable[[Exception], object] | None,
    ) -> None:
        if threads == 0:
            raise RuleError("threads must be None, for all cores, or a whole number from 1 up.")
        self._network = Network(Crew(whole_number(threads, "threads")))
        self._catalog = Catalog(self._network)
        self._store = Store(self._catalog)
        self._agenda = Agenda(self._network, newest_first)
        self._cache = MatchCache(self._catalog)
        self._terminals: dict[str, Terminal] = {}
        self._on_error = on_error
        self._max_firings: Long = whole_number(max_firings, "max_firings")
        self._firings: Long = 0
        self._runs: Long = 0
        self._is_halted: cython.bint = False
        self._is_running: cython.bint = False
        self._turns = Turns(self._network)

    def insert(self, *facts: object) -> None:
        """Add facts: all of them, or none if one is refused. An equal fact is left as it is."""
        self._change(facts, True)

    def retract(self, *facts: object) -> None:
        """Remove inserted facts. One that is absent, or merely derived, is passed over."""
        self._change(facts, False)

    def _change(self, facts: Sequence[object], inserting: cython.bint) -> Status:
        self._turns.enter()
        mark: Size = self._store.begin() if len(facts) > 1 else -1
        try:
            self._network.busy = True
            for fact in facts:
                if inserting:
                    self._store.insert(fact)
                else:
                    self._store.retract(fact)
        except BaseException:
            if mark >= 0:
                self._store.roll_back(mark)
            raise
        else:
            if mark >= 0:
                self._store.commit()
        finally:
            self._turns.leave()
        return 0

    def modify(self, fact: F, /, **changes: object) -> F:
        """Replace an inserted fact by a copy with some fields changed, and return the copy."""
        self._turns.enter()
        try:
            self._network.busy = True
            modified: F = self._store.modify(fact, changes)
            return modified
        finally:
            self._turns.leave()

    def match(self, /, *conditions: ConditionLike, **given: object) -> Matches:
        """The matches that a rule with these conditions has now, for the `given` variables."""
        terms = lower(conditions)
        self._turns.enter()
        try:
            matches: Matches = self._cache.answer(terms, given, self._on_error)
            return matches
        finally:
            self._turns.leave()

    def halt(self) -> None:
        """Make `run` return once the callback in hand has. Any thread may call this at any time."""
        self._is_halted = True

    def run(self, limit: SupportsIndex | None = None) -> int:
        """Fire matches until none is ready or `limit` have fired, and return how many did."""
        most: Long = -1 if limit is None else whole_number(limit, "limit")
        self._turns.enter()
        try:
            if self._store.depth or self._is_running:
                raise RuleError(
                    "run() cannot be called inside a transaction or a callback, as firings cannot "
                    "be taken back. Call it afterwards; a run in progress goes on by itself."
                )
            self._is_running = True
            try:
                return self._run(most)
            finally:
                self._is_running = False
        finally:
            self._turns.leave()

    def _run(self, limit: Long) -> Long:
        self._is_halted = False
        self._runs += 1
        fired: Long = 0
        while fired != limit and not self._is_halted:
            watcher: Watcher | None = self._agenda.first()
            if watcher is None:
                break
            # The exact clock is a twentieth of an event. Over many turns a coarse one evens out.
            watcher.turns += 1
            coarse: Long = coarse_time() if watcher.turns > _EXACT_TURNS else 0
            started: Long = coarse or PyTime_PerfCounterRaw()
            if watcher.is_dirty:
                errors = watcher.look()
                self._agenda.wake_touched()
                self._agenda.settle(watcher)
                if errors:
                    report(errors, self._on_error)
            else:
                terminal: Terminal = cython.cast(Terminal, watcher)
                if fired == self._max_firings:
                    raise self._runaway(terminal)
                fired += 1
                self._fire(terminal)
                PyErr_CheckSignals()
            watcher.nanoseconds += (coarse_time() if coarse else PyTime_PerfCounterRaw()) - started
            self._network.rest()
        return fired

    def _fire(self, terminal: Terminal) -> Status:
        row: Size = terminal.take_first()
        self._firings += 1
        terminal.run_firings = terminal.run_firings + 1 if terminal.run == self._runs else 1
        terminal.run = self._runs
        fired, layout = terminal.fired, terminal.layout
        mark: Size = self._store.begin()
        try:
            terminal.call(row)
        except BaseException as error:
            self._store.roll_back(mark)
            values = show_bindings(layout.bindings(fired, row)) or "no variables"
            # Not add_note, which a frozen exception refuses.
            vars(error).setdefault("__notes__", []).append(
                f"in rule {terminal.name!r}, with {values}"
            )
            if self._on_error is None or not isinstance(error, Exception):
                raise
            self._on_error(error)
        else:
            self._store.commit()
        return 0

    def _runaway(self, waiting: Terminal) -> LimitError:
        counts = {t.name: t.firings_in(self._runs) for t in self._terminals.values()}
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
