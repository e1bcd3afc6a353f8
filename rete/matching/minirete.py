"""From conditions to a working part of the network: the project's central idea, in order.

It follows Lee and Schor, "Dynamic Augmentation of Generalized Rete Networks". Take this rule:

    @engine.rule(Order.of(item=V.item, status="open"), Stock.of(item=V.item, on_hand=V.n))

1. **Conditions.** `rete.language.analysis` has checked them, and has turned the variables into
   numbered columns. The result is an `Analysis`, which is where this module starts.

2. **The mini-Rete.** `plan_mini_rete` turns the analysis into the small network that the rule
   would need if it were alone. Each node keeps its results in a table, which Rete calls a *memory*.
   Our rule gets a memory of just the open orders, and a join of that with `Stock` on the item. A
   `MiniRete` is an immutable value with no rows in it.

3. **The merge** (section 3 of the paper). `MergedRete` walks the mini-Rete from its sources down,
   and asks `Network.merge` for each node. If the network has a node that does the same thing to the
   same inputs, the rule shares it, rows and all. Otherwise the node is built. In the engine that
   made the plan, the planner has built it already on trial, and the merge only claims it.

4. **Synapses** (section 3.4). A node that is built reads each of its inputs through a `Synapse`,
   which is a place in that input's log of changes. A new synapse starts at the beginning.

5. **The update** (section 4). The merge moves no rows. When the rule's last node is first pulled,
   its new nodes read through their synapses everything that the shared nodes hold. Later pulls read
   only what has changed since.

A rule and a query differ only in who pulls. A change wakes the rule's `Production`, the object that
runs it, which pulls at the next run. Nothing wakes an `AttachedQuery`, which pulls when it is
called. These are the paper's permanent and temporary attachment (section 2.4).

Derivations use the same planner and share the same nodes. But a recursion has cycles, so its own
joins are built straight into a `Stratum` by `rete.derivation`, and have no mini-Rete.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Literal, NamedTuple, TypeAlias

from rete.derivation.catalog import Catalog
from rete.derivation.class_reader import ClassMemory, ClassReader
from rete.derivation.stratum import strata_under
from rete.derivation.supervision import assumptions_of
from rete.language.items import Analysis, Atom, Column
from rete.matching.control_gate import ControlGate
from rete.matching.gate_plan import plan_behind_gate
from rete.matching.lazy_plan import plan_lazily
from rete.matching.match_layout import MatchLayout
from rete.network.nodes import Consumer, Memory, Node, NodeSpec, upstream
from rete.network.time_tags import MentionedFields
from rete.planning.assumptions import Assumption
from rete.planning.builder import FaultSite, FaultWording
from rete.planning.join_builder import Partial
from rete.planning.planner import plan_matches

# A mini-Rete names each memory by a number. Its sources come first, and then the memories of each
# of its nodes in turn, as `Node.outputs` lists them.
Port: TypeAlias = int


class PlannedNode(NamedTuple):
    """One node of a mini-Rete. `origin` has what `plan()` needs to describe it."""

    spec: NodeSpec
    inputs: tuple[Port, ...]
    origin: object


class MiniRete(NamedTuple):
    """The plan of one rule or query. It holds no rows, and refers to no engine.

    It can be merged into any engine that has the same derivations and knows the same subclasses.
    The exception is a plan with a `gate`, which serves the one rule that it was made for.

    Attributes:
        sources: The memories that it reads but does not build. An entry of None stands for the
            values that a query is given.
        nodes: Each comes after those that it reads.
        matches: The memory with a row for each match.
        columns: What each cell of such a row holds.
        faults: The memories with the rows on which a condition has raised.
        assumed: The memories whose sizes decided the join order.
        chosen: The derived classes that it reads in full, though it could ask for less.
        gate: A memory of its `ControlGate` or `LazyGate`, if it has one.
    """

    analysis: Analysis
    sources: tuple[ClassMemory | None, ...]
    nodes: tuple[PlannedNode, ...]
    matches: Port
    columns: tuple[Column | None, ...]
    faults: tuple[tuple[Port, FaultWording], ...]
    assumed: tuple[Port, ...]
    chosen: tuple[type, ...]
    gate: Port | None


class PlanFeedback(NamedTuple):
    """What a rule or query has learnt from running its last plan.

    Attributes:
        outgrown: The old plan's nodes. The planner prefers joins that exist, but not these.
        allowance: The rows that a stored join may cost, if it then lasts while other facts change.
        firing_order: The fields that the rule mentions, and whether the newest match fires first.
            Without it, the rule gets no gate.
        is_wasteful: Most of the rule's matches have ended without firing.
        lazy_key: If its matches are best made lazily, the groups of the key at which they multiply.
        steady: The patterns to read through steady memories.
    """

    outgrown: set[Node]
    allowance: float = 0
    firing_order: tuple[MentionedFields, bool] | None = None
    is_wasteful: bool = False
    lazy_key: frozenset[int] | None = None
    steady: Sequence[tuple[Atom, NodeSpec]] = ()


# Step 2: the mini-Rete.


def plan_mini_rete(
    catalog: Catalog,
    analysis: Analysis,
    purpose: Literal["rule", "query"],
    evaluate: bool = True,
    given: Memory | None = None,
    feedback: PlanFeedback | None = None,
) -> MiniRete:
    """Plan some conditions for the facts that are in `catalog` now.

    With `evaluate`, derived classes are computed so that the planner can see their sizes. `given`
    is the one-row memory with a query's given values.

    A good plan depends on what the network has already, and on samples of its rows. So the planner
    tries each node out in the network as it goes, and we read the plan off those nodes afterwards.
    A trial node that no merge claims is freed when the engine's call ends.
    """
    catalog.declare(analysis)
    builder = ClassReader(catalog.chooser, purpose, evaluate)
    builder.choose(analysis)
    if feedback is not None and builder.unbuilt:
        feedback = feedback._replace(firing_order=None)  # Only its rule may pull what is gated.
    gated = None
    if feedback is not None:
        builder.allowance, builder.outgrown = feedback.allowance, feedback.outgrown
        builder.steady = dict(feedback.steady)
        if feedback.firing_order is not None and feedback.is_wasteful:
            gated = plan_behind_gate(builder, analysis, *feedback.firing_order)
        if feedback.firing_order is not None and feedback.lazy_key is not None and not gated:
            gated = plan_lazily(builder, analysis, feedback.lazy_key, *feedback.firing_order)
    start = [] if given is None else [Partial(given, analysis.given, is_raw=True, leads=True)]
    gate, last = gated or (None, plan_matches(builder, analysis, *start))

    assumed = [assumption.memory for assumption in builder.assumptions]
    ends = [last.memory, *assumed, *(site.memory for site in builder.sites)]
    known: dict[Memory, ClassMemory | None] = {**builder.sources}
    if given is not None:
        known[given] = None
    sources, nodes, ports = _read_off(ends, known)
    return MiniRete(
        analysis,
        sources,
        nodes,
        matches=ports[last.memory],
        columns=last.columns,
        faults=tuple((ports[site.memory], site.wording) for site in builder.sites),
        assumed=tuple(ports[memory] for memory in assumed),
        chosen=tuple(builder.chosen),
        gate=None if gate is None else ports[gate],
    )


def _read_off(
    ends: Iterable[Memory], known: Mapping[Memory, ClassMemory | None]
) -> tuple[tuple[ClassMemory | None, ...], tuple[PlannedNode, ...], dict[Memory, Port]]:
    """Describe all that lies between the `known` sources and the `ends`, and number the ports."""
    ports: dict[Memory, Port] = {}
    found: set[Node] = set()
    waiting = list(ends)
    while waiting:
        memory = waiting.pop()
        if memory in known:
            ports.setdefault(memory, len(ports))
        elif memory.node not in found:
            found.add(memory.node)
            waiting += memory.node.reads
    sources = tuple(known[memory] for memory in ports)
    nodes, count = [], len(ports)
    for node in sorted(found, key=lambda node: node.serial):  # A node is younger than its inputs.
        nodes.append(PlannedNode(node.spec, tuple(ports[each] for each in node.reads), node.origin))
        for memory in node.outputs():
            ports[memory], count = count, count + 1
    return sources, tuple(nodes), ports


# Steps 3 and 4: the merge, which connects each new node by synapses.


class MergedRete:
    """A mini-Rete as part of one engine's network. It keeps its nodes there until it is released.

    Attributes:
        matches: The memory with a row for each match. Step 5 is to pull its node.
        layout: Where such a row has each variable and each fact.
        strata: The derived relations that it reads, directly or not.
        sites: Where its conditions, and those of the strata, leave the rows on which they raise.
        assumptions: What must stay true of sizes for the plan to stay a good one.
    """

    def __init__(
        self,
        plan: MiniRete,
        catalog: Catalog,
        consumer: Consumer,
        evaluate: bool = True,
        given: Memory | None = None,
    ) -> None:
        """`consumer` is the rule or query. It is told if one of its nodes is retired."""
        memories = _merge(plan, catalog, evaluate, given)
        while any(memory.node.retired for memory in memories):  # An attempt has been given up.
            memories = _merge(plan, catalog, evaluate, given)
        self.plan, self.memories = plan, memories
        self.matches = memories[plan.matches]
        self.layout = MatchLayout(plan.analysis, plan.columns, catalog.network.dictionary)
        self.gate = None if plan.gate is None else memories[plan.gate].node
        if isinstance(self.gate, ControlGate):
            self.gate.cross_into(plan.columns)
        self._own_sites = [FaultSite(memories[port], wording) for port, wording in plan.faults]
        self._own_assumptions: list[Assumption] = [
            *(catalog.chooser.guard(cls, evaluate) for cls in plan.chosen),
            *(Assumption(memories[port]) for port in plan.assumed),
        ]
        self.survey()
        self._consumer = consumer
        self.matches.node.consumers[consumer] = None

    def survey(self) -> None:
        """Find out about the strata. This must be done again when the consumer is rewired."""
        self.strata = strata_under(self.matches.node)
        self.sites = self._own_sites + [site for each in self.strata for site in each.sites]
        self.assumptions = assumptions_of(self.strata, self._own_assumptions)

    def nodes(self, only_own: bool = False) -> set[Node]:
        """All that feeds the matches. With `only_own`, leave out what anything else reads too."""
        nodes = set(upstream(self.matches.node))
        users = {*nodes, self._consumer}
        return {node for node in nodes if not only_own or users.issuperset(node.consumers)}

    def release(self, successor: MergedRete | None = None) -> None:
        """Let go of the nodes, apart from those that the consumer's next plan has taken over."""
        if successor is None or successor.matches.node is not self.matches.node:
            self.matches.node.network.release(self.matches.node, self._consumer)


def _merge(plan: MiniRete, catalog: Catalog, evaluate: bool, given: Memory | None) -> list[Memory]:
    """Find or build each node of a plan, and return the memory at each of its ports."""
    catalog.declare(plan.analysis)
    memories: list[Memory] = []
    for source in plan.sources:
        memory = given if source is None else catalog.memory(source, evaluate)
        assert memory is not None
        memories.append(memory)
    for spec, inputs, origin in plan.nodes:
        node = catalog.network.merge(spec, [memories[port] for port in inputs])
        node.origin = node.origin or origin
        memories += node.outputs()
    return memories
