"""The sizes at which the planner changes its mind.

No threshold changes a result, only the plan that reaches it. Tests use `scaled` to make the planner
act on a handful of rows. The kernels' thresholds are apart, in `yieldindex.thresholds`.
"""

from __future__ import annotations

from typing import NamedTuple


class PlanThresholds(NamedTuple):
    """Each is a number of rows. Below them, planning would cost more than it could save."""

    # The rows that a rule may fetch before it is first planned again, from fresh samples.
    replan_work: int = 16_384
    # The unfired matches that a rule may produce, beyond four for each firing, before it is
    # planned again behind a control gate.
    wasted_matches: int = 1024
    # The rows that a conjunction's inputs need in all for samples to choose its join order.
    sampled_rows: int = 256
    # The rows that a relation needs for a derivation to store those that match its constants.
    selected_rows: int = 16_384
    # The rows with one join key from which it pays not to visit their pairs.
    large_group: int = 32
    # Not rows, but the readers that a memory may have before further rules wait for its rows by
    # dummy tuples.
    crowd: int = 8
    # A plan stands until an input has grown fourfold plus this much.
    growth_slack: int = 256
    # The rows that a control gate may let through, beyond a sixteenth of all that it has, before
    # it takes them back.
    gate_slack: int = 32
    # The input rows that a stratum needs to be built on a thread of its own.
    parallel_stratum_rows: int = 4096

    # Demand. See `derivation.choice`.

    # A class with no more input rows than this is built in full, if that takes little memory.
    small_inputs: int = 256
    # A rule or a derivation asks on demand if there are this many times more keys than it asks for.
    narrow_demand: int = 8
    # Goals that cover this percentage of a class's keys have it built in full.
    covered_percent: int = 50
    # Up to this many goals never do so by their work alone.
    few_goals: int = 8
    # The work after which deriving on demand is first reviewed.
    first_review: int = 4096
    # The work that it is charged for being planned.
    planning_work: int = 16_384
    # The bytes that an attempt to build a class in full may always take.
    trial_bytes: int = 8 << 20
    # The rows that a query may keep from its earlier questions, for each of its patterns.
    kept_rows: int = 32_768

    def scaled(self, factor: float) -> PlanThresholds:
        return PlanThresholds(*(int(threshold * factor) for threshold in self))
