"""Plans a rule behind a `ControlGate`.

A *control pattern* shares no variable with the rest of its rule, and either tests a constant or
matches few facts. An example is `Phase.of(name="seating")`, which only switches the rule on. We
plan those patterns and the rest of the rule, its *core*, as two rules of their own, and cross them
through the gate. `control_gate` tells why, and `plan_mini_rete` is the caller.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import attrs

from rete.language.items import Analysis, Atom, Column, Item, columns_in
from rete.matching.control_gate import ControlGate
from rete.matching.match_layout import MatchLayout
from rete.network.nodes import Memory, Network, Node
from rete.network.time_tags import MentionedFields
from rete.planning.builder import Builder
from rete.planning.join_builder import Groups, Needs, Partial
from rete.planning.planner import plan_matches

_FEW = 4  # The most facts that a control pattern without constants may match.


class GateSpec(NamedTuple):
    """A control gate. Its inputs are the matches of the core, and those of the control patterns."""

    core: Analysis
    columns: tuple[Column | None, ...]
    mentions: MentionedFields
    newest_first: bool

    def key(self, network: Network) -> Hashable:
        # Each rule has its own `mentions`. So two rules never share a gate, but a rule's next plan
        # can reuse the rule's gate.
        return self.mentions, self.columns

    def build(self, network: Network, inputs: Sequence[Memory]) -> Node:
        layout = MatchLayout(self.core, self.columns, network.dictionary)
        return ControlGate(network, inputs[0], inputs[1], layout, self.mentions, self.newest_first)


def plan_behind_gate(
    builder: Builder, whole: Analysis, mentions: MentionedFields, newest_first: bool
) -> tuple[Memory, Partial] | None:
    """Plan a gated rule, and return the gate's memory and the rule's matches.

    Return None if the rule lacks either a core or control patterns.
    """
    parts = _split_controls(builder, whole)
    if parts is None:
        return None
    core, controls = [plan_matches(builder, part) for part in parts]
    spec = GateSpec(parts[0], core.columns, mentions, newest_first)
    gate = builder.network.merge(spec, [core.memory, controls.memory])
    released = Memory(gate, gate.table)
    crossed = builder.draft(Partial(released, core.columns), controls)
    return released, builder.close(crossed, Needs(frozenset(whole.scope.identity)))


def _split_controls(builder: Builder, analysis: Analysis) -> tuple[Analysis, Analysis] | None:
    """The core and the controls, each as a rule of its own. None unless there are both."""
    groups, items = Groups(analysis.groups), analysis.scope.items

    def is_control(item: Item) -> bool:
        if not isinstance(item, Atom):
            return False
        others = groups.of(
            c for other in items if other is not item for c in (*other.reads, *other.writes)
        )
        if not others.isdisjoint(groups.of(item.writes)):
            return False
        tables = [extent.memory.table for extent in builder.extents(item)]
        return bool(item.constants) or sum(table.live for table in tables) <= _FEW

    controls = [item for item in items if is_control(item)]
    core = [item for item in items if item not in controls]
    if not controls or not any(item.writes for item in core):
        return None
    return part_of(analysis, core), part_of(analysis, controls)


def part_of(analysis: Analysis, items: list[Item]) -> Analysis:
    """The analysis of a rule that has only these of its items."""
    own = {column for item in items for column in item.writes}
    scope = attrs.evolve(
        analysis.scope,
        items=items,
        variables={
            n: term for n, term in analysis.scope.variables.items() if columns_in(term) <= own
        },
        slots=[slot for slot in analysis.scope.slots if columns_in(slot) <= own],
    )
    return attrs.evolve(analysis, scope=scope)
