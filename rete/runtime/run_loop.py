# cython: nonecheck=True
"""The recognise-act cycle: look at the rule that is first on the agenda, or fire it, and repeat.

`Engine.run` drives the loop to its end. `serving` drives it in slices, and awaits between them.

Invariants:

- Each callback runs in a transaction of its own, so one that raises leaves the facts as they were.
  An async callback has a transaction for each stretch between its awaits (see `serving`).
- A match counts as fired before its callback is called, and stays so even if the callback raises.
- The engine's lock is held throughout, but the loop steps out of it for each callback, which may
  therefore use the engine.
- A journal gets a firing in the same record as its changes. If it cannot, both are undone.
"""

from __future__ import annotations

import logging
from collections.abc import Callable, Mapping
from inspect import isawaitable
from types import CoroutineType
from typing import Any

import cython

from rete.errors import LimitError, RuleError, show_bindings
from rete.language.items import shown_names
from rete.matching.agenda import Agenda, Watcher
from rete.matching.fault_reports import copy_of, report
from rete.matching.match_layout import MatchLayout
from rete.matching.production import Production
from rete.network.nodes import Network
from rete.runtime.firings import Firing, matched_facts
from rete.runtime.lock import EngineLock
from rete.runtime.store import Store
from rete.runtime.tasks import TaskTransaction
from rete.runtime.timeline import Timeline
from yieldindex.storage.table import Table

if not cython.compiled:
    from rete.runtime.tasks import current_task
    from yieldindex.native import (
        Long,
        PyErr_CheckSignals,
        Size,
        Status,
        coarse_time,
        exact_time,
    )

_LOG = logging.getLogger("rete")
# Reading the exact clock costs a twentieth of a simple event. After this many looks and firings of
# a rule we time it by a coarse clock, whose errors even out.
_EXACTLY_TIMED = cython.declare(Long, 1000)


class Run:
    """The state of the run outside all `assuming` blocks, or of the run in one of them.

    Attributes:
        heap: The agenda's heap for the group that it fires.
        is_halted: The run is to end once the current callback has returned.
        awaited: What an async callback has returned, with a description of that firing and its
            `Firing`. The loop does not go on until `serving` has taken this.
    """

    def __init__(self) -> None:
        self.heap: list[Watcher] = []
        self.is_running: cython.bint = False
        self.is_halted: cython.bint = False
        self.awaited: tuple[Any, str, Firing | None] | None = None


class RunLoop:
    """Fires the rules of one engine.

    Attributes:
        firings: How many matches have fired in all runs.
        outermost: The run outside all `assuming` blocks.
        is_calling: A run is at work, so whatever calls the engine now is called by that run.
    """

    def __init__(
        self,
        lock: EngineLock,
        agenda: Agenda,
        productions: Mapping[str, Production],
        max_firings: Long,
        on_error: Callable[[Exception], object] | None,
        on_fire: Callable[[Firing], object] | None,
    ) -> None:
        self.lock = lock
        self.store: Store = lock.store
        self.network: Network = agenda.network
        self.agenda = agenda
        self.productions = productions
        self.max_firings = max_firings
        self.on_error = on_error
        self.firings: Long = 0
        self.runs: Long = 0
        self.on_fire = on_fire
        self.outermost = Run()
        self.ungrouped = self.outermost.heap = agenda.heap_of(None)
        self.is_calling: cython.bint = False
        self.is_logging: cython.int = -1  # Unknown until the first firing of each run.
        self.timeline: Timeline | None = None

    @property
    def is_running(self) -> bool:
        return self.outermost.is_running

    def current(self) -> Run:
        """The run of the innermost `assuming` block, if one is open, and else the outermost."""
        hypothesis = self.network.hypothesis
        if hypothesis is None:
            return self.outermost
        if hypothesis.run is None:
            hypothesis.run = Run()
        run: Run = hypothesis.run
        return run

    def halt(self) -> None:
        """Halt the run that is at work, or else that of the caller's block, or the outermost."""
        hypothesis = self.network.hypothesis
        run: Run | None = None if hypothesis is None else hypothesis.run
        applied: TaskTransaction | None = self.lock.applied
        is_ours = self.is_calling or applied is None or applied.task is current_task()
        while run is None or not run.is_running or not is_ours:
            hypothesis = hypothesis and hypothesis.outer
            if hypothesis is None:
                run = self.outermost
                break
            run = hypothesis.run
        run.is_halted = True

    def run(self, limit: Long, group: Any) -> Long:
        """A whole run, of at most `limit` firings. A limit of -1 means none."""
        self.lock.enter()
        try:
            run: Run = self.begin(group)
            try:
                run.is_halted = False
                fired: Long = self._cycle(run, 0, limit, False)
                if self.agenda.doubting or self.store.journal is not None:
                    self.finish(run)
                return fired
            finally:
                run.is_running = self.is_calling = False
        finally:
            self.lock.leave()

    def begin(self, group: Any) -> Run:
        """Start a run. The caller holds the lock, and must clear `is_running` at the end."""
        run: Run = self.current()
        if self.store.depth != self.store.assumed_depth or self.is_calling or run.is_running:
            raise RuleError(
                "run() cannot be called inside a transaction or a callback or another run, as "
                "firings cannot be taken back. Call it afterwards; a run goes on by itself. To "
                "try something out, use assuming() in place of the transaction."
            )
        run.heap = self.ungrouped if group is None else self.agenda.heaps.get(group, [])
        if self.timeline is not None:
            self.timeline.begin_run()
        run.is_running = True
        self.is_logging = -1
        self.runs += 1
        return run

    def run_slice(self, run: Run, fired: Long, pause: Long) -> Any:
        """Go on from `fired` firings to at most `pause`, and return the new total.

        Return None if the event loop is being run inside a transaction, where nothing may fire.
        """
        self.lock.enter()
        try:
            is_free = self.store.depth == self.store.assumed_depth and not self.is_calling
            if not is_free or run is not self.current():
                return None
            try:
                return self._cycle(run, fired, pause, True)
            finally:
                self.is_calling = False
        finally:
            self.lock.leave()

    def finish(self, run: Run) -> None:
        """Journal what the run has seen, and report what has kept strict rules from an answer."""
        if self.store.journal is not None and not self.store.depth:
            self.store.journal.flush(False)
        self.agenda.wake_touched()
        rule: Production
        rules = [
            rule for rule in self.agenda.doubting if rule.heap is run.heap and not rule.is_dirty
        ]
        report([copy_of(error) for rule in rules for error in rule.doubter.errors], self.on_error)

    def has_work(self, run: Run) -> bool:
        """True if a rule of a run has something to look at or to fire. This takes no lock."""
        return bool(run.heap or self.network.touched)

    def is_idle(self, run: Run) -> bool:
        """True if a run has no work, and event time has no step to take. Hold the lock."""
        return not self.has_work(run) and (self.timeline is None or not self.timeline.has_step())

    def _step(self) -> cython.bint:
        try:
            has_stepped: cython.bint = self.timeline.step()  # type: ignore[union-attr]
        except BaseException as error:
            self.lock.fail(error, None)
            raise
        self.lock.tidy_up()
        return has_stepped

    def _cycle(self, run: Run, fired: Long, limit: Long, can_await: cython.bint) -> Long:
        """The caller must clear `is_calling` afterwards."""
        self.is_calling = True
        hypothesis = self.network.hypothesis
        while fired != limit and not run.is_halted and run.awaited is None:
            watcher: Watcher | None = self.agenda.first(run.heap)
            if watcher is None:
                if self.timeline is not None and self._step():
                    continue
                break
            if self.store.journal is not None and type(watcher) is Production:
                self.store.journal.rules[watcher] = None
            if hypothesis is not None and type(watcher) is Production:
                if cython.cast(Production, watcher).hypothesis is not hypothesis:
                    cython.cast(Production, watcher).enter(hypothesis)
            watcher.visits += 1
            coarse: Long = coarse_time() if watcher.visits > _EXACTLY_TIMED else 0
            started: Long = coarse or exact_time()
            if watcher.is_dirty:
                try:
                    errors = watcher.look()
                except BaseException as error:
                    self.network.needs_reset = True
                    self.lock.fail(error, watcher)
                    raise
                self.agenda.wake_touched()
                self.agenda.settle(watcher)
                if errors:
                    report(errors, self.on_error)
            else:
                production: Production = cython.cast(Production, watcher)
                if not production.has_endings:
                    if fired == self.max_firings:
                        raise self._runaway(production)
                    fired += 1
                self._fire(run, production, can_await)
                if self.network.timed:
                    self.lock.tidy_up()
                    self.network.timers.tick()
            watcher.nanoseconds += (coarse_time() if coarse else exact_time()) - started
            self.lock.tidy_up()
        return fired

    def _fire(self, run: Run, production: Production, can_await: cython.bint) -> Status:
        """Call back for the rule's first match or, if it has one, for its first ending."""
        is_ending: cython.bint = production.has_endings
        on_unmatch: Any = production.rule._on_unmatch if is_ending else None
        if not can_await and (on_unmatch.is_async if is_ending else production.action.is_async):
            raise RuleError(
                "its callback is async. Await run_async() or serve().", rule=production.name
            )
        if self.is_logging < 0:
            self.is_logging = _LOG.isEnabledFor(logging.DEBUG)
        # A pending Ctrl-C must strike now, or it would cancel a callback that counts as called.
        PyErr_CheckSignals()
        try:
            record = None if self.on_fire is None else self._firing_of(production)
            row: Size = production.take_first() if production.tracker is None else -1
            taken: Any = production.take_tracked() if row < 0 else None
            values = taken.bindings if row < 0 and not is_ending else taken
        except BaseException as error:
            self.lock.fail(error, production)
            raise
        if not is_ending:
            self.firings += 1
            if production.last_run != self.runs:
                production.last_run, production.last_run_firings = self.runs, 0
            production.last_run_firings += 1
        # The callback may have the rule planned again, and we may still have to describe its match.
        fired: Table = production.refraction.fired
        layout: MatchLayout = production.layout
        if self.is_logging:
            _LOG.debug("%s", _describe(production, is_ending, values, layout, fired, row))
        journal = None if self.store.depth else self.store.journal
        if journal is not None:
            journal.in_hand = (production, fired, row, taken)
        redone: Size = 0 if self.store.redo is None else len(self.store.redo)
        mark: Size = self.store.begin()
        try:
            arguments = production.action.arguments(layout.read(fired, row)) if row >= 0 else ()
            self.lock.step_out()
            try:
                if values is None:
                    result = production.action.call(arguments)
                else:
                    callback = on_unmatch or production.rule._on_match
                    result = callback.call({**values, "engine": production.action.engine})
            finally:
                self.lock.step_in()
                self.lock.make_way()
            if result is not None and can_await and isawaitable(result):
                if not hasattr(result, "add_done_callback"):  # A task or future runs by itself.
                    firing = _describe(production, is_ending, values, layout, fired, row)
                    run.awaited = (result, firing, record)
            elif type(result) is CoroutineType:
                result.close()
                message = "its callback returned a coroutine. Await run_async() or serve()."
                raise RuleError(message, rule=production.name)
            if record is not None:
                record = record._with_changes(*self.store.changes_since(mark))
        except BaseException as error:
            self.store.roll_back(mark)
            if self.store.redo is not None:
                del self.store.redo[redone:]
            firing = _describe(production, is_ending, values, layout, fired, row)
            if journal is not None:
                journal.end_firing(error)
            if not self.hand_over(error, firing):
                raise
        else:
            if journal is not None and run.awaited is None:
                journal.end_firing(None)
            self.store.commit()
            if run.awaited is not None:
                run.awaited = (run.awaited[0], run.awaited[1], record)
            elif record is not None:
                self.announce(record)
        return 0

    def _firing_of(self, production: Production) -> Firing:
        """The record of what is about to fire, as yet without changes."""
        if production.has_endings:
            values = production.tracker.endings[production.first_ending()]  # type: ignore[union-attr]
            return Firing(production.name, _shown(values), (), ended=True)
        values, slots = production.first_match()
        facts = matched_facts(slots, self.network.dictionary, production.mentions)
        return Firing(production.name, _shown(values), facts)

    def announce(self, record: Firing) -> None:
        """Call `on_fire`. If it raises, the firing stands."""
        try:
            self.lock.call_out(self.on_fire, record)  # type: ignore[arg-type]
        except BaseException as error:
            if not self.hand_over(error, f"on_fire, after rule {record.rule!r}"):
                raise

    def hand_over(self, error: BaseException, firing: str) -> bool:
        """Note the firing on a callback's exception, and give that to `on_error` if it may have it.

        Return False if the caller must raise the exception.
        """
        # An exception that is a frozen dataclass refuses add_note.
        vars(error).setdefault("__notes__", []).append(f"in {firing}")
        if self.on_error is None or not isinstance(error, Exception):
            return False
        self.on_error(error)
        return True

    def _runaway(self, waiting: Production) -> LimitError:
        counts = {each.name: each.firings_in(self.runs) for each in self.productions.values()}
        busiest = sorted(
            [name for name in counts if counts[name]], key=counts.__getitem__, reverse=True
        )
        told = ", ".join([f"{name!r} fired {counts[name]} times" for name in busiest[:3]])
        return LimitError(
            f"run() stopped at max_firings={self.max_firings} with {waiting.name!r} still ready"
            f"{': ' if told else ''}{told}. If a rule keeps matching what it changes, add a "
            "condition that ends it; otherwise raise max_firings, or call run() again.",
            rule=busiest[0] if busiest else waiting.name,
            limit=self.max_firings,
        )


def _shown(values: dict[str, Any]) -> dict[str, Any]:
    return {name: values[name] for name in shown_names(values)}


def _describe(
    production: Production, is_ending: bool, values: Any, layout: Any, fired: Any, row: Size
) -> str:
    """A firing in words. Its variables are `values` or, without those, in a row of `fired`."""
    shown = show_bindings(layout.bindings(fired, row) if values is None else values)
    callback = "on_unmatch of rule" if is_ending else "rule"
    return f"{callback} {production.name!r}, with {shown or 'no variables'}"
