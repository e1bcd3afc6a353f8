"""Plans a rule behind a `LazyGate`.

Given the join key at which the rule's matches multiply, each *side* is a set of patterns that are
connected by other variables than those. It is planned as a rule of its own, with the conditions
that need nothing else. The remaining conditions are applied to the join of the released rows.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import NamedTuple

from rete.language.items import Analysis, Atom, Column, Item, Test, calls_python, ungrouped
from rete.matching.gate_plan import part_of
from rete.matching.lazy_gate import LazyGate
from rete.network.nodes import Memory, Network, Node
from rete.network.time_tags import MentionedFields
from rete.planning.builder import Builder
from rete.planning.join_builder import Groups, Needs, Partial
from rete.planning.planner import Chain
from rete.planning.sources import JoinInput


class Side(NamedTuple):
    """One input of a lazy gate. `key_cells` is None if its rows lack some of the join key."""

    analysis: Analysis
    columns: tuple[Column | None, ...]
    key_cells: tuple[int, ...] | None


class LazySpec(NamedTuple):
    """A lazy gate. Its inputs are the matches of its sides."""

    sides: tuple[Side, ...]
    mentions: MentionedFields
    newest_first: bool

    def key(self, network: Network) -> Hashable:
        # Each rule has its own `mentions`, so only its own next plan can reuse the gate.
        return self.mentions, tuple([side[1:] for side in self.sides])

    def build(self, network: Network, inputs: Sequence[Memory]) -> Node:
        return LazyGate(network, self, inputs)


def top_patterns(items: Sequence[Item]) -> list[Atom]:
    """The patterns that are in no nested scope."""
    return [item for item in ungrouped(items) if isinstance(item, Atom)]


def connected(analysis: Analysis, apart_from: frozenset[int] = frozenset()) -> list[list[Atom]]:
    """Sort a rule's patterns into those that are joined, by other groups than some."""
    groups, found = Groups(analysis.groups), list[list[Atom]]()
    for atom in top_patterns(analysis.scope.items):
        own = groups.of(atom.writes) - apart_from
        joined = [each for each in found if any(own & groups.of(a.writes) for a in each)]
        found = [each for each in found if each not in joined]
        found.append([*(other for each in joined for other in each), atom])
    return found


def plan_lazily(
    builder: Builder,
    whole: Analysis,
    key: frozenset[int],
    mentions: MentionedFields,
    newest_first: bool,
) -> tuple[Memory, Partial]:
    """Plan a rule with a join `key` of groups. Return a memory of the gate, and the matches."""
    builder.groups, builder.names = Groups(whole.groups), whole.names
    written: list[Item] = [
        i for item in whole.scope.items for i in [*top_patterns([item])] or (item,)
    ]
    rest, sides, memories = list(written), [], []
    for atoms in connected(whole, key):
        own = {column for atom in atoms for column in atom.writes}
        items: list[Item] = []
        for place, item in enumerate(written):
            is_local = not item.writes and item.reads and item.reads <= own
            if item in atoms or (is_local and (not item.fallible or len(items) == place)):
                items.append(item)
        rest = [item for item in rest if item not in items]
        analysis = part_of(whole, items)
        needs = Needs(frozenset(analysis.scope.identity))
        tests = [item.term for item in rest if isinstance(item, Test) and item.reads <= own]
        draft = Chain(builder, items, builder.draft(), needs).finish()
        rows = builder.close(draft, needs, [test for test in tests if not calls_python(test)])
        cells = {builder.groups[c]: cell for cell, c in enumerate(rows.columns) if c is not None}
        key_cells = tuple(cells[group] for group in sorted(key)) if key <= cells.keys() else None
        sides.append(Side(analysis, rows.columns, key_cells))
        memories.append(rows.memory)
    gate = builder.network.merge(LazySpec(tuple(sides), mentions, newest_first), memories)
    inputs: list[Item] = []
    for side, memory in zip(sides, gate.outputs(), strict=True):
        rows = Partial(memory, side.columns)
        inputs.append(JoinInput(partial=rows, parts=[memory], writes=tuple(rows.named)))
    builder.is_gated = True
    needs = Needs(frozenset(whole.scope.identity))
    draft = Chain(builder, inputs + rest, builder.draft(), needs).finish()
    return gate.outputs()[0], builder.close(draft, needs)
