"""Keeps a rule's plan fit for its facts.

A rule is first planned when a run looks at it, and again in any of these cases:

- One of its nodes has been retired, because a derivation or a subclass has come or gone.
- An input has outgrown what the plan assumed of its size.
- The rule has done twice the work that it had done when it was last planned, and its patterns can
  be joined in another order. The doubling keeps planning a small share of the whole cost.
- Most of its matches end before they fire. It is then planned behind a `ControlGate` or a
  `LazyGate`, if it can be.
- Its classes have grown fourfold, and `FanOuts` now calls for other measures.
- It is lazy, but leaves its matches standing once they have fired.

Work is counted in rows and never in time, so the same calls always give the same plans.
"""

from __future__ import annotations

import cython

from rete.derivation.catalog import Catalog
from rete.language.items import Analysis
from rete.matching.fan_out import FanOuts, Measures
from rete.matching.kept_plans import has_few_facts, keep_plan, merge_kept_plan
from rete.matching.lazy_gate import LazyGate
from rete.matching.minirete import MergedRete, PlanFeedback, plan_mini_rete
from rete.network.nodes import Consumer
from rete.network.time_tags import MentionedFields
from rete.planning.assumptions import Assumption, all_hold
from yieldindex.indexes.meter import Meter
from yieldindex.storage.table import Table

if not cython.compiled:
    from yieldindex.native import Long, Status


class Replanner:
    """Measures what one rule's plan costs, and makes the next plan."""

    def __init__(self, catalog: Catalog, analysis: Analysis, mentions: MentionedFields) -> None:
        self.catalog = catalog
        self.analysis = analysis
        self.meter: Meter = catalog.network.meter
        self.assumptions: list[Assumption] | None = None
        self.is_stale: cython.bint = True  # The rule has no plan, or must not use the one it has.
        self.has_choices: cython.bint = False  # Its patterns could be joined in another order.
        self.is_provisional: cython.bint = False  # That order was chosen without seeing the data.
        self.is_wasteful: cython.bint = False  # Most of its matches have ended without firing.
        self.queued: Long = 0  # The matches that the rule has gained since its first look.
        # The rows that it has fetched, apart from those of its first look, which builds everything.
        self.work: Long = -1
        self.heaviest: Long = 0  # The most rows that one look has fetched.
        self.started: Long = 0  # The meter's reading at the start of the current look.
        self.work_limit: Long = catalog.network.thresholds.replan_work
        self.waste_limit: Long = catalog.network.thresholds.wasted_matches
        self.mentions = mentions
        self.fan_outs = FanOuts(catalog, analysis, mentions)
        self.measures = Measures()
        self.tables: list[Table] = []  # Those of `fan_outs`, and the size up to which it is right.
        self.size_limit: cython.double = 0
        self.is_tracked: cython.bint = False
        self.is_lazy: cython.bint = False
        self.keeps_matches: cython.bint = False  # It has been lazy, to no purpose.

    def begin_look(self) -> None:
        self.started = self.meter.tuple_accesses

    def end_look(self) -> None:
        if self.work < 0:
            self.work = self.queued = 0
        else:
            self.work += self.meter.tuple_accesses - self.started
            self.heaviest = max(self.heaviest, self.meter.tuple_accesses - self.started)

    def review(self, firings: Long) -> Status:
        """Mark the plan as stale if the rule's work so far calls for a new one."""
        if not self.is_wasteful and self.queued > 4 * firings + self.waste_limit:
            self.is_wasteful = self.is_stale = True
        elif self.has_choices and self.work > self.work_limit:
            self.work_limit = 2 * self.work
            self.is_stale = True
        elif self.is_provisional:
            self.is_stale = True
        elif self.tables and not self.is_stale and self._size() > self.size_limit:
            former = self.measures
            self._measure()
            is_sudden = self.measures.is_explosive and not (former.is_explosive or self.is_lazy)
            self.is_stale = is_sudden or len(self.measures.steady) > len(former.steady)
        return 0

    def _size(self) -> cython.double:
        """A size that grows when any of the rule's classes does, however small it is."""
        size: cython.double = 1
        table: Table
        for table in self.tables:
            size *= 1 + (table.live >> 4)
        return size

    def _measure(self) -> None:
        self.size_limit = 4 * self._size() * (self.catalog.network.thresholds.large_group > 0)
        self.measures = self.fan_outs.measures(self.is_wasteful, self.is_tracked)

    def give_up_laziness(self) -> None:
        self.keeps_matches = self.is_stale = True
        self.is_lazy = self.is_wasteful = False
        self.waste_limit = 2 * (self.waste_limit + self.queued)

    def needs_plan(self) -> cython.bint:
        if not self.is_stale and self.assumptions is not None and not all_hold(self.assumptions):
            self.is_stale = True
        return self.is_stale

    def next_plan(
        self,
        rule: Consumer,
        old: MergedRete | None,
        evaluate: bool,
        newest_first: bool,
    ) -> MergedRete:
        """Plan the rule and merge the plan. A rule that `is_tracked` is never given a gate."""
        is_first = old is None and evaluate and not self.is_wasteful
        is_small = is_first and has_few_facts(self.catalog, self.analysis)
        if is_small and (kept := merge_kept_plan(self.catalog, self.analysis, rule)):
            self.fan_outs.find_tables(evaluate)
            self.tables = list(self.fan_outs.tables.values())
            self._measure()
            self.has_choices = bool(kept.plan.assumed)
            return kept
        self.fan_outs.find_tables(evaluate)
        self.tables = list(self.fan_outs.tables.values())
        self._measure()
        is_explosive = self.measures.is_explosive and not self.keeps_matches
        feedback = PlanFeedback(
            set() if old is None else old.nodes(only_own=self.is_provisional),
            0 if old is None else min(2 * self.work, 64 * self.heaviest),
            None if self.is_tracked else (self.mentions, newest_first),
            self.is_wasteful and not self.is_lazy,
            self.measures.key if is_explosive or self.is_wasteful or self.is_lazy else None,
            self.measures.steady,
        )
        plan = plan_mini_rete(self.catalog, self.analysis, "rule", evaluate, None, feedback)
        merged = MergedRete(plan, self.catalog, rule, evaluate)
        if is_small and merged.gate is None and not self.measures.steady:
            keep_plan(self.catalog, merged)
        self.is_lazy = isinstance(merged.gate, LazyGate)
        self.has_choices = bool(plan.assumed)
        self.is_provisional = self.has_choices and not evaluate
        return merged
