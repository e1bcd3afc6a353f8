"""A mini-Rete: the nodes of one rule or query, merged into the network."""

from __future__ import annotations

from typing import Literal, NamedTuple

from rete.derivation.catalog import Catalog, CatalogBuilder
from rete.derivation.stratum import assumptions_of, strata_under
from rete.language.items import Analysis, atoms_in
from rete.matching.control_gate import ControlGate
from rete.matching.match_layout import MatchLayout
from rete.network.nodes import Consumer, Memory, Node, upstream
from rete.network.time_tags import MentionedFields
from rete.planning.controls import split_controls
from rete.planning.join_builder import Needs, Partial
from rete.planning.planner import plan


class PlanFeedback(NamedTuple):
    """What a rule or query has learnt from its last plan."""

    outgrown: set[Node]  # of its nodes, those that the next plan is not to favour
    allowance: float  # the rows that a join may cost, if it then stands while facts come and go
    firing_order: tuple[MentionedFields, bool] | None  # if most of its matches have ended unfired


class MiniRete:
    """Pins its nodes for `consumer` until released. `seed` has the given values of a query."""

    def __init__(
        self,
        catalog: Catalog,
        analysis: Analysis,
        purpose: Literal["rule", "query"],
        consumer: Consumer,
        evaluate: bool = True,
        seed: Memory | None = None,
        feedback: PlanFeedback | None = None,
    ) -> None:
        catalog.declare(analysis)
        if purpose == "rule":  # a query may search a closure, and so leave it unbuilt
            atoms = [atom for atom, _ in atoms_in(analysis.scope.items)]
            catalog.prepare([cls for atom in atoms for cls in catalog.covered(atom)], evaluate)
        builder = CatalogBuilder(catalog, purpose, evaluate)
        if feedback is not None:
            builder.allowance, builder.outgrown = feedback.allowance, feedback.outgrown
        self.frontier: ControlGate | None = None
        if feedback and feedback.firing_order and (parts := split_controls(builder, analysis)):
            last = self._behind_gate(builder, analysis, *parts, *feedback.firing_order)
        else:
            start = [] if seed is None else [Partial(seed, analysis.given, is_raw=True, leads=True)]
            last = _matches(builder, analysis, *start)
        self.node, self.table = last.memory
        self.layout = MatchLayout(analysis, last.columns, catalog.network.dictionary)
        self.strata = strata_under(self.node)
        self.sites = builder.sites + [site for stratum in self.strata for site in stratum.sites]
        self.has_choices = bool(builder.assumptions)
        self.assumptions = assumptions_of(self.strata) + builder.assumptions
        self._consumer = consumer
        self._pinned = [self.node, *builder.searched]
        for node in self._pinned:
            node.consumers[consumer] = None

    def _behind_gate(
        self,
        builder: CatalogBuilder,
        whole: Analysis,
        core: Analysis,
        controls: Analysis,
        mentions: MentionedFields,
        newest_first: bool,
    ) -> Partial:
        network = builder.network
        rows, gate = _matches(builder, core), _matches(builder, controls)
        layout = MatchLayout(core, rows.columns, network.dictionary)
        frontier = network.merge(
            (mentions, rows.memory, rows.columns, gate.memory),
            lambda: ControlGate(network, rows.memory, gate.memory, layout, mentions, newest_first),
        )
        assert isinstance(frontier, ControlGate)
        self.frontier = frontier
        crossed = builder.draft(Partial(Memory(frontier, frontier.table), rows.columns), gate)
        matches = builder.close(crossed, Needs(frozenset(whole.scope.identity)))
        frontier.cross_into(matches.columns)
        return matches

    def outgrown(self, only_own: bool = False) -> set[Node]:
        nodes = set(upstream(self.node))
        users = {*nodes, self._consumer}
        return {node for node in nodes if not only_own or users.issuperset(node.consumers)}

    def release(self, successor: MiniRete | None = None) -> None:
        for node in self._pinned:
            if successor is None or node not in successor._pinned:
                node.network.release(node, self._consumer)


def _matches(builder: CatalogBuilder, analysis: Analysis, *start: Partial) -> Partial:
    identity = analysis.scope.identity
    return builder.close(plan(builder, analysis, identity, *start), Needs(frozenset(identity)))
