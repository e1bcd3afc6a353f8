"""A rule inside one engine: its matches that are pending, and those that have fired."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import cython

from rete.derivation.catalog import Catalog
from rete.errors import ConditionError
from rete.language.items import atoms_in
from rete.language.rules import Rule
from rete.matching.activations import Activations
from rete.matching.agenda import Agenda, Watcher
from rete.matching.control_gate import ControlGate
from rete.matching.faults import FaultLog
from rete.matching.match_layout import MatchLayout
from rete.matching.minirete import MiniRete, PlanFeedback
from rete.matching.refraction import Identity, continuing
from rete.matching.replanning import Review
from rete.matching.tracker import FIRED, TrackedMatch, Tracker
from rete.network.expressions import Literal, Value
from rete.network.nodes import Node
from rete.network.time_tags import MentionedFields
from rete.planning.assumptions import Assumption, all_hold
from rete.snapshots.matches import SavedMatches, of_records, of_table, recognise
from yieldindex.storage.rows import HashedRows
from yieldindex.storage.table import Cursor, Table
from yieldindex.storage.vector import Vector

if not cython.compiled:
    from yieldindex.native import Long, Longs, Size, Status, Words, poll_signals


class Production(Watcher):
    """Pending matches are rows of the mini-Rete's last memory; `fired` has copies of the others.

    When that memory is rebuilt or replaced, `fired` goes to `former` until the next look has
    found its matches again. The rule is planned at its first look, and again when sizes have moved
    far or its `review` calls for it. A rule with `after` or `on_unmatch` has a `tracker` instead
    of `fired`.
    """

    def __init__(
        self, name: Any, rule: Rule, agenda: Agenda, catalog: Catalog, engine: object
    ) -> None:
        Watcher.__init__(self, agenda, rule.salience)
        self.name = name
        self.rule = rule
        self.catalog = catalog
        self.engine = engine
        self.callback = rule.callback
        self.keywords = rule._on_match.keywords
        self.is_async: cython.bint = rule._on_match.is_async
        self.tracker: Tracker | None = None
        self.rule_state = vars(rule)  # on_unmatch may be set at any time
        self.arguments: tuple[Value, ...] = ()
        self.mentions = MentionedFields([atom for atom, _ in atoms_in(rule._analysis.scope.items)])
        self.faults = FaultLog(name)
        self.firings: Long = 0
        self.run: Long = 0  # the last run in which it fired
        self.run_firings: Long = 0

        self.mini_rete: MiniRete | None = None
        self.is_stale: cython.bint = True
        self.reads_derived: cython.bint = False  # or has, under an earlier plan
        self.can_fault: cython.bint = False
        self.assumptions: list[Assumption] | None = None
        self.review = Review(agenda.network.meter)
        self.frontier: ControlGate | None = None
        self.node: Node
        self.table: Table
        self.layout: MatchLayout
        self.cursor: Cursor
        self.generation: Size = -1
        self.fired: Table
        self.latest_fired: Long = 0
        self.former: list[tuple[Table, MatchLayout]] = []
        self.recalled: list[SavedMatches] = []  # like `former`, but from a snapshot
        agenda.wake(self)

    # Its place in the network.

    def retire(self) -> None:
        self.is_stale = True
        self.agenda.wake(self)

    def cursor_lost(self) -> None:
        self.agenda.wake(self)

    def plan(self, evaluate: bool) -> None:
        if not self.is_stale:
            return
        old = self.mini_rete
        order = (
            (self.mentions, self.agenda.newest_first)
            if self.review.is_wasteful and self.tracker is None
            else None
        )
        feedback = (
            None
            if old is None
            else PlanFeedback(
                old.outgrown(self.review.is_provisional), self.review.allowance(), order
            )
        )
        new = MiniRete(self.catalog, self.rule._analysis, "rule", self, evaluate, None, feedback)
        if old is None or old.table is not new.table or old.layout.columns != new.layout.columns:
            if old is not None:
                self.cursor.detach()
                self.former.append((self.fired, self.layout))
            self.cursor = Cursor(new.table, self)
            self.fired = Table(new.table.dictionary, new.table.width, new.table.width)
            self.pending = Activations(new.layout.depth, self.agenda.newest_first)
        if old is not None:
            old.release(new)
        self.mini_rete, self.frontier = new, new.frontier
        self.node, self.table, self.layout = new.node, new.table, new.layout
        self.assumptions = new.assumptions or None
        self.review.has_choices = new.has_choices
        self.review.is_provisional = new.has_choices and not evaluate
        self.reads_derived = self.reads_derived or bool(new.strata)
        variables = {**self.layout.variables, "engine": Literal(self.engine)}
        self.arguments = tuple([variables[name] for name in self.rule._on_match.parameters])
        self.faults.watch(new.sites)
        self.can_fault = bool(new.sites)
        self.watch(self.node, [site.memory.node for site in new.sites])
        self.is_stale = False

    def close(self) -> None:
        self.watch(None)
        self.faults.watch(())
        self.agenda.drop(self)
        self.is_dirty = True  # so that nothing wakes it again
        if self.tracker is not None:
            self.tracker.close()
        if self.mini_rete is not None:
            self.cursor.detach()
            self.mini_rete.release()

    def forget_plan(self) -> None:
        """The network and the agenda have been reset. What has fired is kept."""
        if self.mini_rete is not None:
            self.cursor.detach()
            if self.fired.live:
                self.former.append((self.fired, self.layout))
        self.mini_rete = self.frontier = self.assumptions = None
        self.is_stale = True
        self.review = Review(self.agenda.network.meter)
        self.pending = Activations(0, False)
        self.watched, self.place, self.is_dirty = [], -1, False
        self.agenda.wake(self)

    def firings_in(self, run: Long) -> int:
        return self.run_firings if self.run == run else 0

    # What it remembers.

    def records(self, with_bindings: bool = False) -> list[TrackedMatch]:
        """The matches that have fired and, if it has a tracker, the others that it has seen."""
        if self.tracker is not None:
            return self.tracker.records()
        analysis = self.rule._analysis
        parts = [seen.completed(analysis).records(analysis.value_names) for seen in self.recalled]
        return [record for part in parts for record in part] + [
            TrackedMatch(
                FIRED, layout.identity(t, row), layout.bindings(t, row) if with_bindings else {}
            )
            for t, layout in self._fired_tables()
            for row in t.live_rows()
        ]

    def seen(self) -> list[SavedMatches]:
        """The same matches, as columns."""
        if self.tracker is not None:
            return [seen for seen, _ in of_records(self.tracker.records(), self.mentions)]
        parts = [of_table(t, layout, self.mentions, True) for t, layout in self._fired_tables()]
        return self.recalled + [seen for part in parts for seen, _ in part]

    def _fired_tables(self) -> list[tuple[Table, MatchLayout]]:
        return self.former + ([] if self.mini_rete is None else [(self.fired, self.layout)])

    def recall(
        self,
        fired: Sequence[SavedMatches],
        tracked: Sequence[TrackedMatch],
        endings: Sequence[dict[str, Any]],
    ) -> None:
        """Remember these in place of all that it has seen. It must have forgotten its plan.

        A rule that needs a tracker is given its matches as `tracked`, and any other as `fired`.
        """
        if self.tracker is not None:
            self.tracker.close()
        self.tracker, self.former, self.recalled = None, [], list(fired)
        self.has_endings = False
        if tracked or endings:
            self._take_tracker(tracked).endings.extend(endings)

    def _needs_tracker(self) -> cython.bint:
        return self.rule_state["_on_unmatch"] is not None or bool(self.rule_state["after"])

    def _take_tracker(self, records: Sequence[TrackedMatch]) -> Tracker:
        tracker = Tracker(
            self.rule.after, self.agenda.network.timers, self.mentions, self.cursor_lost
        )
        tracker.inherit(records)
        self.tracker, self.former, self.recalled = tracker, [], []
        return tracker

    def _start_tracking(self) -> None:
        self._take_tracker(self.records(True))
        if self.mini_rete is not None:
            self.fired = self._new_fired()
            self.cursor.detach()
            self.is_stale = self.is_stale or self.frontier is not None

    # Looking.

    def revise(self) -> None:
        """Make sure of a plan that fits the facts."""
        while self.is_stale or (self.assumptions is not None and not all_hold(self.assumptions)):
            self.is_stale = True
            self.plan(True)
            self.agenda.wake(self)

    def look(self) -> list[ConditionError] | None:
        if self.tracker is None and self._needs_tracker():
            self._start_tracking()
        if self.review.is_due(self.firings):
            self.is_stale = True
        if self.is_stale or self.assumptions is not None:
            self.revise()
        self.review.begin()
        self._catch_up()
        self.review.end()
        if self.frontier is not None:
            if not self.frontier.is_open():
                return None
            if not self.fired.live and self.frontier.is_bloated():
                self.frontier.drop()
                self.agenda.network.version += 1
                self._catch_up()
        return self.faults.news(None) if self.can_fault else None

    def _catch_up(self) -> Status:
        if self.frontier is not None:
            has_fired: cython.bint = self.fired.live + len(self.former) + len(self.recalled) > 0
            # A derived fact that is also inserted, or ceases to be, changes a match's times.
            self.frontier.fired_until = (
                -1 if not has_fired else 1 << 62 if self.reads_derived else self.latest_fired
            )
        self.agenda.network.pull(self.node)
        if self.tracker is not None:
            self._track()
        elif self.cursor.lost:
            self._match_afresh()
        else:
            self._take_changes()
        return self._skip_ended()

    def _track(self) -> Status:
        tracker: Any = self.tracker
        if self.cursor.lost:
            tracker.lose_all()
            self.cursor.restart()
            self.generation = -1
        row: Size
        ready = tracker.update(self.table, self.layout, *self.cursor.take_changes())
        if self.generation != self.table.generation:
            self.generation = self.table.generation
            self.pending.clear()
            ready = tracker.ready_rows(self.table)
        for row in ready:
            self.layout.times(
                self.layout.read(self.table, row), self.mentions, self.pending.next_times()
            )
            self.pending.push(row)
        if self.rule._on_unmatch is None:
            tracker.endings.clear()
        self.has_endings = len(tracker.endings) > 0
        return 0

    def _take_changes(self) -> Status:
        place: Size
        if self.fired.live:
            for place in range(self.cursor.collect_gone()):
                self.fired.subtract(self.layout.read(self.table, self.cursor.gone.data[place]))
            if self.fired.unsupported.size:
                self._end_fired()
        return self._queue_from(self.cursor.rows)

    def _end_fired(self) -> Status:
        """Forget the doomed rows of `fired`, but for those whose match goes on in a new row."""
        suspects = []
        row: Size
        for row in range(self.cursor.rows, self.table.size):
            if self.table.alive(row):
                words: Words = self.layout.read(self.table, row)
                if self.fired.find(words) >= 0:
                    self.fired.add(words)
                elif self._may_have_fired(words):
                    suspects.append(row)
        if suspects:
            unsupported = [
                self.fired.unsupported.data[row] for row in range(self.fired.unsupported.size)
            ]
            ended = [row for row in unsupported if self.fired.counter(row, 0)[0] == 0]
            self._carry_over_within_plan(ended, suspects)
        self.fired.close_change()
        return self.fired.recycle()

    def _carry_over_within_plan(self, ended: Sequence[int], suspects: Sequence[int]) -> None:
        """Rows with the same values and times are one match, which is quick to tell."""
        width: Size = self.layout.key_cells.size + 2 * self.layout.tag_cells.size
        names, buffer = HashedRows(None, width, width, 0), Vector()
        name: Words = buffer.words(width)
        all_timed: cython.bint = True
        for row in ended:
            if self.layout.timed_name(self.layout.read(self.fired, row), self.mentions, name):
                names.number(name)
            else:
                all_timed = False
        undecided = []
        for row in suspects:
            if not self.layout.timed_name(self.layout.read(self.table, row), self.mentions, name):
                undecided.append(row)
            elif names.locate(name) >= 0:
                self.fired.copy_row(self.table, row)
            elif not all_timed:
                undecided.append(row)
        if undecided:
            self._carry_over([self.layout.identity(self.fired, row) for row in ended], suspects)

    def _match_afresh(self) -> None:
        if self.fired.live:
            self.former.append((self.fired, self.layout))
            self.fired = self._new_fired()
        try:
            self._find_fired_again()
        except BaseException:
            self.fired = self._new_fired()  # or some matches would be in both
            raise
        self.former, self.recalled = [], []
        self.cursor.restart()
        self.generation = -1
        self._queue_from(0)

    def _new_fired(self) -> Table:
        return Table(self.table.dictionary, self.table.width, self.table.width)

    def _find_fired_again(self) -> None:
        old: Table
        layout: MatchLayout
        row: Size
        ended = []
        for old, layout in self.former:
            is_alike: cython.bint = layout.columns == self.layout.columns
            for row in old.live_rows():
                poll_signals(row, 14)
                twin: Size = self.table.find(layout.read(old, row)) if is_alike else -1
                if twin < 0 or old.find(self.layout.read(self.table, twin)) != row:
                    ended.append((old, layout, row))
                elif self.fired.find(self.layout.read(self.table, twin)) < 0:
                    self.fired.copy_row(self.table, twin)
        missed: list[TrackedMatch] = []
        if self.recalled:
            found, missed = recognise(self.recalled, self.table, self.layout, self.mentions)
            self._count_as_fired(found)
        suspects = []
        for row in self.table.live_rows() if ended or missed else ():
            words: Words = self.layout.read(self.table, row)
            if self.fired.find(words) < 0 and (missed or self._may_have_fired(words)):
                suspects.append(row)
        if suspects:
            identities = [layout.identity(old, row) for old, layout, row in ended]
            self._carry_over([record.identity for record in missed] + identities, suspects)

    def _may_have_fired(self, words: Words) -> cython.bint:
        """Not if it has a fact that is later than any which has fired."""
        times: Longs = self.pending.next_times()
        self.layout.times(words, self.mentions, times)
        return self.reads_derived or not self.layout.depth or times[0] <= self.latest_fired

    def _carry_over(self, ended: Sequence[Identity], rows: Sequence[int]) -> None:
        if ended:
            begun = [self.layout.identity(self.table, row) for row in rows]
            self._count_as_fired([rows[n] for n in continuing(ended, begun, self.mentions)])

    def _count_as_fired(self, rows: Sequence[int]) -> None:
        row: Size
        for row in rows:
            poll_signals(row, 18)
            words: Words = self.layout.read(self.table, row)
            if self.fired.find(words) < 0:
                self.fired.add(words)
            times: Longs = self.pending.next_times()
            self.layout.times(words, self.mentions, times)
            if self.layout.depth:
                self.latest_fired = max(self.latest_fired, times[0])

    def _queue_from(self, start: Size) -> Status:
        if self.generation != self.table.generation:  # its rows have new numbers
            self.generation = self.table.generation
            self.pending.clear()
            start = 0
        self.review.queued += self.table.size - self.cursor.rows
        row: Size
        for row in range(start, self.table.size):
            poll_signals(row, 18)
            if self.table.alive(row):
                words: Words = self.layout.read(self.table, row)
                if not self.fired.live or self.fired.find(words) < 0:
                    self.layout.times(words, self.mentions, self.pending.next_times())
                    self.pending.push(row)
        self.cursor.skip()
        return 0

    def _skip_ended(self) -> Status:
        if not self.table.live:
            return self.pending.clear()
        while self.pending.size and not self.table.alive(self.pending.first_row()):
            self.pending.pop()
        return 0

    # Firing.

    def take_first(self) -> Size:
        """Count the first pending match as fired, and return its row in `fired`."""
        row: Size = self.fired.add(self.layout.read(self.table, self.pending.first_row()))
        if self.layout.depth:
            time: Long = self.pending.record(0)[0] * self.pending.sign
            self.latest_fired = max(self.latest_fired, time)
        self.firings += 1
        self.pending.pop()
        self._skip_ended()
        self.agenda.settle(self)
        if self.frontier is not None and self.frontier.takes_sentinel(self.fired, row):
            self.agenda.network.version += 1
            self.agenda.wake(self)
        return row

    def take_tracked(self) -> dict[str, Any]:
        """The values of the first ending, or else of the first pending match, which has fired."""
        tracker: Any = self.tracker
        if self.has_endings:
            values: dict[str, Any] = tracker.endings.popleft()
            self.has_endings = len(tracker.endings) > 0
        else:
            values = tracker.fire(self.table, self.pending.first_row())
            self.firings += 1
            self.pending.pop()
            self._skip_ended()
        self.agenda.settle(self)
        return values

    def arguments_at(self, row: Size) -> tuple[Any, ...]:
        words: Words = self.layout.read(self.fired, row)
        argument: Value
        return tuple([argument.get(words) for argument in self.arguments])

    def call(self, arguments: tuple[Any, ...]) -> object:
        if not self.keywords:
            return self.callback(*arguments)
        split: Size = len(arguments) - len(self.keywords)
        named = dict(zip(self.keywords, arguments[split:], strict=True))
        return self.callback(*arguments[:split], **named)
