"""A production: one rule inside one engine, which is Rete's terminal node.

A change to the facts only wakes the production. When the agenda comes to it, `look` pulls the
rule's nodes and queues the new matches in firing order. The run loop then takes them one at a time.

The rest of a rule's work is done by its parts:

- `Replanner` decides when the rule needs a new plan, and makes it.
- `Refraction` remembers which matches have fired, so that none fires twice.
- `Tracker` takes the place of `Refraction` for a rule with `after` or `on_unmatch`.
- `Action` calls the callback.

Invariant: after a look, `pending` has every match that is ready and has not fired. It may also have
rows that have died since they were queued, but its first row is alive.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

import cython

from rete.derivation.catalog import Catalog
from rete.errors import ConditionError
from rete.language.items import atoms_in
from rete.language.rules import Rule
from rete.matching.action import Action
from rete.matching.activations import Activations
from rete.matching.agenda import Agenda, Watcher
from rete.matching.control_gate import ControlGate
from rete.matching.doubters import Doubter
from rete.matching.faults import FaultLog
from rete.matching.hypotheses import Hypothesis
from rete.matching.lazy_gate import LazyGate
from rete.matching.match_layout import MatchLayout
from rete.matching.minirete import MergedRete
from rete.matching.queries import lenient_query
from rete.matching.refraction import Refraction
from rete.matching.replanning import Replanner
from rete.matching.tracker import FIRED, TrackedMatch, Tracker
from rete.matching.triggers import trigger_of
from rete.network.alpha import origins_of_change
from rete.network.nodes import Network, Node
from rete.network.synapse import Synapse
from rete.network.time_tags import MentionedFields
from rete.network.windows import Window
from yieldindex.storage.table import Table
from yieldindex.storage.vector import Vector

if not cython.compiled:
    from yieldindex.native import Long, Size, Status, Words, poll_signals


class Production(Watcher):
    """Queues the matches of one rule, which it reads through `synapse` from its last memory."""

    def __init__(
        self,
        name: Any,
        rule: Rule,
        seniority: Long,
        agenda: Agenda,
        catalog: Catalog,
        engine: object,
    ) -> None:
        Watcher.__init__(self, agenda, rule.salience, rule.group, seniority)
        self.name = name
        self.rule = rule
        self.rule_state = vars(rule)  # Users may set on_unmatch at any time, so each look reads it.
        self.mentions = MentionedFields([atom for atom, _ in atoms_in(rule._analysis.scope.items)])
        self.replanner = Replanner(catalog, rule._analysis, self.mentions)
        self.refraction = Refraction(self.mentions)
        self.tracker: Tracker | None = None
        self.action = Action(rule, engine)
        self.faults: FaultLog = FaultLog(name)
        self.can_fault: cython.bint = False
        self.is_rewired: cython.bint = False
        self.firings: Long = 0
        self.last_run: Long = 0  # The number of the last run in which it fired.
        self.last_run_firings: Long = 0

        # The current plan, and the parts of it that each look needs.
        self.merged: MergedRete | None = None
        self.synapse: Synapse
        self.layout: MatchLayout
        self.gate: ControlGate | None = None
        self.lazy: LazyGate | None = None
        self.trigger: Window | None = None
        self.queued_then: Long = 0  # The replanner's `queued` when the lazy gate last began anew.
        self.generation: Size = -1  # Of the last memory, when the rows in `pending` were numbered.

        # The `assuming` blocks in which it has a layer. `hypothesis` is the last of them.
        self.hypotheses: list[Hypothesis] = []
        self.hypothesis: Hypothesis | None = None
        # The firings that blocks have taken back since its last look.
        self.unfired: list[Table] = []
        self.is_rewound: cython.bint = False
        self.is_closed: cython.bint = False

        # In a strict engine: what finds the matches that are in doubt, and those kept from firing.
        self.doubter: Any = None
        self.has_doubts: cython.bint = False
        self.has_had_doubts: cython.bint = False
        self.doubt_nodes: list[Node] = []
        self.held: list[int] = []
        self._start_doubting(catalog)
        agenda.wake(self)

    def replace_rule(self, rule: Rule, is_identical: cython.bint, seniority: Long) -> None:
        """Go on with another rule of the same fingerprint, and keep what has fired or is waiting.

        Unless its conditions are identical, they may give other answers, and are planned afresh.
        """
        watched = self.watched
        self.watch(None)
        self.agenda.drop(self)
        self.salience, self.group, self.seniority = rule.salience, rule.group, seniority
        self.heap = self.agenda.heap_of(rule.group)
        self.watch(None, watched)
        if self.tracker is not None and rule._wait != self.rule._wait:
            self.tracker.set_wait(rule._wait)
        self.rule, self.rule_state = rule, vars(rule)
        self.action = Action(rule, self.action.engine)
        if self.merged is not None:
            self.action.read_from(self.layout)
        if not is_identical:
            self.replanner = Replanner(self.replanner.catalog, rule._analysis, self.mentions)
            self._start_doubting(self.replanner.catalog)
        self.is_dirty = False
        self.agenda.wake(self)

    # Its place in the network.

    def retire(self) -> None:
        self.replanner.is_stale = True
        self.agenda.wake(self)

    def rewire(self) -> None:
        self.is_rewired = True
        self.agenda.wake(self)

    def cursor_lost(self) -> None:
        self.agenda.wake(self)

    def plan(self, evaluate: bool = True) -> None:
        """Plan the rule if its plan is stale. With `evaluate`, derive what the planner must see."""
        if not self.replanner.is_stale:
            return
        old = self.merged
        self.replanner.is_tracked = (
            self.tracker is not None or self._needs_tracker() or self.has_had_doubts
        )
        new = self.replanner.next_plan(self, old, evaluate, self.agenda.newest_first)
        if old is None or (old.matches, old.plan.columns) != (new.matches, new.plan.columns):
            if old is not None:
                self.synapse.detach()
            self.refraction.follow(new.matches.table, new.layout)
            self.synapse, self.unfired, self.held = Synapse(new.matches, self), [], []
            self.pending = Activations(new.layout.depth, self.agenda.newest_first)
        if old is not None:
            old.release(new)
        self.merged, self.layout = new, new.layout
        self.gate = new.gate if isinstance(new.gate, ControlGate) else None
        self.lazy = new.gate if isinstance(new.gate, LazyGate) else None
        self.action.read_from(new.layout)
        self._connect(new)
        self.replanner.is_stale = False
        self.agenda.wake(self)  # Its new nodes wait for nothing until they have been pulled.

    def _connect(self, merged: MergedRete) -> None:
        if merged.strata:
            self.refraction.reads_derived = True
        self.faults.watch(merged.sites)
        self.can_fault = bool(merged.sites)
        doubted = [origin for node in self.doubt_nodes for origin in origins_of_change(node)]
        self.watch(merged.matches.node, [*[site.memory.node for site in merged.sites], *doubted])
        self.replanner.assumptions = merged.assumptions or None
        catalog, analysis = self.replanner.catalog, self.rule._analysis
        last = merged.matches.node
        self.trigger = None if merged.gate else trigger_of(catalog, analysis, last, self.watched)
        self.is_rewired = False

    def revise(self) -> None:
        """Make sure that the rule has a plan, and that it fits the facts."""
        if self.is_rewired and self.merged is not None and not self.replanner.is_stale:
            self.merged.survey()
            self._connect(self.merged)
        while self.replanner.needs_plan():
            self.plan()

    def close(self) -> None:
        """The rule is being removed."""
        self.watch(None)
        self.faults.watch(())
        self.agenda.drop(self)
        self.is_dirty = True  # The agenda does not wake a watcher that is dirty already.
        self.is_closed = True
        self.agenda.doubting.pop(self, None)
        if self.doubter is not None:
            self.doubter.forget()
        if self.tracker is not None:
            self.tracker.close()
        if self.merged is not None:
            self.synapse.detach()
            self.merged.release()

    def forget_plan(self) -> None:
        """The network and the agenda have been reset. What has fired is kept."""
        if self.merged is not None:
            self.synapse.detach()
        self.refraction.set_aside()
        self.merged = self.gate = self.lazy = self.trigger = None
        self.replanner = Replanner(self.replanner.catalog, self.rule._analysis, self.mentions)
        self.pending, self.held, self.doubt_nodes = Activations(0, False), [], []
        self.watched, self.place, self.is_dirty = [], -1, False
        self.agenda.wake(self)

    # What it remembers.

    def records(self, with_bindings: bool = False) -> list[TrackedMatch]:
        """The matches that have fired and, if it has a tracker, the others that it has seen."""
        if self.tracker is not None:
            return self.tracker.records()
        return self._fired_records(self.refraction, with_bindings)

    def _fired_records(self, refraction: Refraction, with_bindings: bool) -> list[TrackedMatch]:
        return [
            TrackedMatch(
                FIRED,
                layout.identity(table, row),
                layout.bindings(table, row) if with_bindings else {},
            )
            for table, layout in refraction.tables()
            for row in table.live_rows()
        ]

    def recall(
        self,
        fired: Sequence[tuple[Table, MatchLayout]],
        tracked: Sequence[TrackedMatch],
        endings: Sequence[dict[str, Any]],
    ) -> None:
        """Replace the record of past matches by a snapshot's. Call `forget_plan` first.

        A rule that needs a tracker is given its matches as `tracked`, and any other as `fired`.
        """
        if self.tracker is not None:
            self.tracker.close()
        self.tracker, self.has_endings = None, False
        self.refraction.recall(fired)
        if tracked or endings:
            self._hand_to_tracker(tracked).endings.extend(endings)

    def _needs_tracker(self) -> cython.bint:
        return self.rule_state["_on_unmatch"] is not None or self.rule_state["_wait"] is not None

    def _hand_to_tracker(self, records: Sequence[TrackedMatch]) -> Tracker:
        timers = self.agenda.network.timers
        tracker = Tracker(self.rule._wait, timers, self.mentions, self.cursor_lost)
        tracker.inherit(records)
        self.tracker = tracker
        self.refraction.forget()
        return tracker

    def _start_tracking(self) -> None:
        self._hand_to_tracker(self.records(True))
        if self.merged is not None:
            self.synapse.detach()
            # A gate hides matches and a steady memory hides changes, but a tracker must see all.
            if self.merged.gate is not None or self.replanner.measures.steady:
                self.replanner.is_stale = True

    # The blocks of `assuming`.

    def enter(self, hypothesis: Hypothesis) -> Status:
        """A run in this block has come to the rule for the first time."""
        if self.tracker is None and self.hypothesis is None and self._needs_tracker():
            self._start_tracking()
        self.cover(hypothesis, None)
        return 0

    def cover(self, hypothesis: Hypothesis, layer: Any) -> None:
        """Lay a new layer over the rule's record, or one that the block has had before."""
        if self.is_closed:
            return
        is_resumed: cython.bint = layer is not None
        if self.tracker is None:
            inner: Refraction = layer if type(layer) is Refraction else Refraction(self.mentions)
            inner.cover(self.refraction)
            layer = self.refraction = inner
        elif type(layer) is Refraction:
            records, layer = self._fired_records(layer, True), self.tracker.cover(None)
            self.tracker.inherit(records)
        else:
            layer = self.tracker.cover(layer)
        hypothesis.layers[self] = layer
        self.hypotheses.append(hypothesis)
        self.hypothesis = hypothesis
        if is_resumed:
            self._rewind()

    def uncover(self, hypothesis: Hypothesis, layer: Any) -> None:
        """Take a block's layer off. The next look brings `pending` into line with the record."""
        if self.hypothesis is not hypothesis or self.is_closed:
            return
        if self.tracker is None:
            inner: Refraction = layer
            has_changes = len(inner.borrowed) > 0 or len(inner.former) > 0
            if inner.fired is not None and inner.fired.live:
                self.unfired.append(inner.fired)
                has_changes = True
            outer = inner.outer
            inner.uncover()
            self.refraction = outer  # type: ignore[assignment]
        else:
            has_changes = layer.has_changes
            self.tracker.uncover(layer)
        self.hypotheses.pop()
        self.hypothesis = self.hypotheses[-1] if self.hypotheses else None
        if has_changes or self.faults in hypothesis.reports:
            self._rewind()

    def _rewind(self) -> Status:
        self.is_rewound = True
        self.agenda.network.version += 1  # A gate may have to release another row.
        return self.agenda.wake(self)

    def _requeue(self) -> Status:
        """Queue the matches whose firings have been taken back, and no longer those given back."""
        table: Table = self.synapse.table
        fired: Table
        rows = set(self.pending.rows())
        for fired in self.unfired:
            for row in fired.live_rows():
                rows.add(table.find(self.layout.read(fired, row)))
        live = sorted([row for row in rows if row >= 0 and table.alive(row)])
        if self.refraction.has_former():
            self.refraction.find_among(Vector(live))
        self.pending.clear()
        for row in live:
            self._queue(row)
        return 0

    # Doubt, in a strict engine.

    def _start_doubting(self, catalog: Catalog) -> None:
        if self.doubter is not None:
            self.doubter.forget()
        if catalog.doubts is not None:
            attach = partial(lenient_query, catalog, self._doubt_afresh)
            conditions = self.rule._analysis.conditions
            self.doubter = Doubter(catalog, conditions, attach, self.name, self._doubt_afresh)

    def _doubt_afresh(self) -> None:
        self.doubt_nodes = []
        self.agenda.wake(self)

    def _release_held(self) -> Status:
        held, self.held, self.has_doubts = self.held, [], False
        for row in held if held and self.generation == self.synapse.table.generation else ():
            if self.synapse.table.alive(row):
                self._queue(row)
        return 0

    def _hold_doubted(self) -> cython.bint:
        """Keep the matches that are in doubt from firing. Return False if it must look again."""
        self.doubter.ask(self.faults.sites, {})
        merged: Any = self.merged
        self.has_doubts = len(self.doubter.errors) > 0
        if self.has_doubts:
            self.has_had_doubts = True
            self.agenda.doubting[self] = None
            # A gate would wait for ever for a held match to fire.
            self.replanner.is_stale = self.replanner.is_stale or merged.gate is not None
        else:
            self.agenda.doubting.pop(self, None)
        if self.replanner.is_stale:
            return False
        if self.doubter.nodes != self.doubt_nodes:
            self.doubt_nodes = self.doubter.nodes
            self._connect(merged)
        self._skip_ended()
        self.has_endings = self.first_ending() >= 0
        return True

    def first_ending(self) -> Size:
        """The place of the next ending to tell of, or -1."""
        for place, values in enumerate(() if self.tracker is None else self.tracker.endings):
            if not (self.has_doubts and self.doubter.is_in_doubt(values)):
                return place
        return -1

    # Looking.

    def look(self) -> list[ConditionError] | None:
        """Bring `pending` up to date, and return the new errors of the rule's conditions."""
        if self.agenda.network.timers.is_stopped() and self.rule_state["_wait"] is not None:
            self._await_start()
            return None
        if self.trigger is not None and self._can_wait():
            self.pending.clear()
            return None
        if self.doubter is None:
            return self.faults.news(None) if self._update() and self.can_fault else None
        while True:
            self._release_held()
            self._update()
            if self._hold_doubted():
                return None

    def _can_wait(self) -> cython.bint:
        """See `triggers`."""
        if self.doubter is not None or self.tracker is not None or self.hypotheses:
            return False
        if self.replanner.is_stale or self.is_rewired or self.is_rewound or self.synapse.lost:
            return False
        trigger: Window = self.trigger  # type: ignore[assignment]
        return trigger.has_just_emptied() and not self._needs_tracker()

    def _await_start(self) -> None:
        """No wait can begin before event time does."""
        present: Any = self.agenda.network.timers.present
        present.on_start[self.cursor_lost] = None
        self.pending.clear()
        self.has_endings, self.generation = False, -1

    def _update(self) -> cython.bint:
        """Return False if a closed gate has left the rule's faults unknown."""
        if self.tracker is None and self.hypothesis is None and self._needs_tracker():
            self._start_tracking()
        if self.is_rewound and self.merged is not None and self.merged.gate is not None:
            if self.refraction.has_former():  # The gate may be holding back their rows.
                self.merged.gate.drop()
                self.agenda.network.version += 1
        self.replanner.review(self.firings)
        if self.replanner.is_stale or self.is_rewired or self.replanner.assumptions is not None:
            self.revise()
        self.replanner.begin_look()
        if self.lazy is None:
            self._catch_up()
        else:
            self._catch_up_lazily(self.lazy)
        self.replanner.end_look()
        if self.gate is not None:
            if not self.gate.is_open():
                return False
            if not self.refraction.standing() and self.gate.is_bloated():
                self.gate.drop()
                self.agenda.network.version += 1
                self._catch_up()
        return True

    def _catch_up(self) -> Status:
        if self.gate is not None:
            self.gate.fired_until = self.refraction.fired_until()
        self.agenda.network.pull(self.synapse.source)
        if self.tracker is not None:
            self._queue_tracked()
        else:
            if self.synapse.lost:
                self.refraction.find_again()
                self.synapse.restart()
                self.generation = -1
            else:
                self.refraction.take_changes(self.synapse)
            self._queue_new()
            if self.is_rewound:
                self._requeue()
        if self.is_rewound:
            self.is_rewound, self.unfired = False, []
        return self._skip_ended()

    def _catch_up_lazily(self, lazy: LazyGate) -> Status:
        """Have rows released until the first pending match is the rule's next."""
        network: Network = self.agenda.network
        slack: Size = 8 * network.thresholds.gate_slack
        network.version += lazy.was_skipped
        lazy.fired_until, lazy.is_armed, lazy.was_skipped = (
            self.refraction.fired_until(),
            True,
            False,
        )
        try:
            self._catch_up()
            # Rows that were released long ago may make more matches than it takes to hold them.
            is_due = (
                lazy.has_released_old or self.replanner.queued - self.queued_then > 4 * lazy.count
            )
            # A fault would go with its rows, and be reported again when they come back.
            is_free = not (self.refraction.standing() or self.faults.reported)
            if is_free and is_due and lazy.released_rows() > slack // 8:
                lazy.drop()
                lazy.fired_until, self.queued_then = -1, self.replanner.queued
                network.version += 1
                self._catch_up()
            rounds: Size = 0
            while lazy.may_precede(self.pending):
                lazy.release(1 << min(20, max(0, rounds - 3)))
                network.version += 1
                self._catch_up()
                rounds += 1
        finally:
            lazy.is_armed = False
        if self.refraction.standing() > slack + 1 and not self.replanner.keeps_matches:
            self.replanner.give_up_laziness()
        return 0

    def _is_renumbered(self) -> cython.bint:
        """If the last memory's rows have new numbers, empty `pending` and return True."""
        if self.generation == self.synapse.table.generation:
            return False
        self.generation = self.synapse.table.generation
        self.pending.clear()
        return True

    def _queue_new(self) -> Status:
        table: Table = self.synapse.table
        start: Size = 0 if self._is_renumbered() else self.synapse.rows
        self.replanner.queued += table.size - self.synapse.rows
        row: Size
        for row in range(start, table.size):
            poll_signals(row, 18)
            if table.alive(row):
                self._queue(row)
        self.synapse.skip()
        return 0

    def _queue(self, row: Size) -> Status:
        """Add a match to `pending`, unless it has fired."""
        words: Words = self.layout.read(self.synapse.table, row)
        if self.tracker is not None or not self.refraction.has_fired(words):
            self.layout.times(words, self.mentions, self.pending.next_times())
            self.pending.push(row)
        return 0

    def _queue_tracked(self) -> Status:
        tracker: Any = self.tracker
        table: Table = self.synapse.table
        if self.synapse.lost:
            tracker.lose_all()
            self.synapse.restart()
            self.generation = -1
        gone, new = self.synapse.take_changes()
        unseen = tracker.unseen_rows(table) if self.is_rewound else None
        ready = tracker.update(table, self.layout, gone, sorted({*new, *unseen}) if unseen else new)
        if self._is_renumbered():
            ready = tracker.ready_rows(table)
        elif unseen:
            ready += [row for row in self.pending.rows() if row not in unseen and table.alive(row)]
            self.pending.clear()
        for row in ready:
            self._queue(row)
        if self.rule._on_unmatch is None:
            tracker.endings.clear()
        self.has_endings = len(tracker.endings) > 0
        return 0

    def _skip_ended(self) -> Status:
        table: Table = self.synapse.table
        if not table.live:
            return self.pending.clear()
        while self.pending.size:
            row: Size = self.pending.first_row()
            if table.alive(row):
                if not (
                    self.has_doubts and self.doubter.is_in_doubt(self.layout.bindings(table, row))
                ):
                    break
                self.held.append(row)
            self.pending.pop()
        return 0

    # Firing.

    def first_match(self) -> tuple[dict[str, Any], list[Any]]:
        """The variables of the first pending match, and its facts as `MatchLayout.identity` has."""
        table, row = self.synapse.table, self.pending.first_row()
        return self.layout.bindings(table, row), self.layout.identity(table, row)[1]

    def take_first(self) -> Size:
        """Count the first pending match as fired, and return its row in `refraction.fired`."""
        time: Long = self.pending.record(0)[0] * self.pending.sign if self.layout.depth else 0
        row: Size = self.refraction.remember(self.pending.first_row(), time)
        self.firings += 1
        self.pending.pop()
        self._skip_ended()
        self.agenda.settle(self)
        if self.gate is not None and self.gate.takes_sentinel(self.refraction.fired, row):
            self.agenda.network.version += 1
            self.agenda.wake(self)
        elif self.lazy is not None and (
            not self.lazy.is_valid or self.lazy.may_precede(self.pending)
        ):
            self.agenda.wake(self)
        return row

    def take_tracked(self) -> Any:
        """The values of the first ending or, if there is none, the first pending `TrackedMatch`."""
        tracker: Any = self.tracker
        if self.has_endings:
            place: Size = self.first_ending()
            taken = tracker.endings[place]
            del tracker.endings[place]
            self.has_endings = self.first_ending() >= 0
        else:
            taken = tracker.fire(self.synapse.table, self.pending.first_row())
            self.firings += 1
            self.pending.pop()
            self._skip_ended()
        self.agenda.settle(self)
        return taken

    def firings_in(self, run: Long) -> int:
        return self.last_run_firings if self.last_run == run else 0
