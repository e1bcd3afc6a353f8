"""Turns the planner's drafts into nodes, merging each node into the network as it goes.

`planner` decides what to join, and defines the words used here. A `Builder` decides where the
result lives, and collects what a plan needs besides nodes: its fault tables and its assumptions.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Literal, NamedTuple

from rete.language.clauses import Origin
from rete.language.items import Aggregate, Atom, Column, Item
from rete.language.schema import Schema
from rete.language.terms import Term
from rete.network.body import Body
from rete.network.joins import JoinNode
from rete.network.nodes import Memory, Network, Node, NodeSpec
from rete.network.specs import AggregateSpec, join_node
from rete.planning.assumptions import Assumption
from rete.planning.join_builder import Draft, Groups, Needs, Partial, Sketch


class Extent(NamedTuple):
    """Where the facts of one class are stored. A row has a fact's columns and then its time tag.

    Attributes:
        memory: All the facts of the class, inserted and derived.
        inserted: The inserted facts alone.
        is_equivalence: The class is an equivalence relation. A row of `memory` is then an element
            and the label of its equivalence class, and the pairs are not stored.
        is_unbuilt: The class is to be derived on demand. `memory` has only its inserted facts, and
            `Builder.demand` gives the rest.
        is_demanded: `memory` has only the facts that were asked for, and no time tags.
    """

    schema: Schema
    memory: Memory
    inserted: Memory
    is_equivalence: bool = False
    is_unbuilt: bool = False
    is_demanded: bool = False


class FaultWording(NamedTuple):
    """How to tell a user about a row on which a condition raised."""

    columns: tuple[Column, ...]  # What the row's cells hold. The exception follows them.
    written: tuple[Term, ...]  # The condition behind each check.
    names: Mapping[Column, str]
    derivation: str | None
    origin: Origin | None


class FaultSite(NamedTuple):
    """A table of the rows on which conditions raised, with the words in which to report them."""

    memory: Memory
    wording: FaultWording


class JoinWording(NamedTuple):
    """How `plan()` describes one body of a join node, in the words of the rule that built it."""

    registers: Mapping[Column, int]
    names: Mapping[Column, str]
    written: tuple[Term, ...]


class Builder:
    """The planner's access to the network, and the state of the plan being made.

    `ClassReader` extends it for rules and queries, and `StratumBuilder` for derivations.

    Attributes:
        is_on_demand: The clauses that are planned answer goals. See `derivation.demand`.
        evaluate: Whether the planner may compute derived inputs to learn their sizes.
        may_stream: Whether a join may have more than two inputs. Only derivations stream. Rules and
            queries store each two-input join, so that others can share it.
        sites: The fault tables of the plan so far.
        unseeded_sites: Those of them whose faults concern every row of a seed.
        outgrown: The nodes of the plan being replaced. The join order must not favour them.
        steady: The patterns to read through a `SteadyMemory`.
        is_gated: What is planned now lies behind a gate, which only its own rule may pull.
        names: The variable behind each column, for `plan()` and for reports of faults.
        derivation: The name of the derivation being planned, if any.
        origin: The Datalog text that the clause being planned came from, if any.
    """

    def __init__(
        self,
        network: Network,
        purpose: Literal["rule", "query", "derivation"],
        evaluate: bool,
    ) -> None:
        self.network = network
        self.purpose = purpose
        self.is_on_demand = False
        self.evaluate = evaluate
        self.may_stream = False
        self.sites: list[FaultSite] = []
        self.unseeded_sites: list[FaultSite] = []
        self.assumptions: list[Assumption] = []
        self.allowance = 0.0  # See `PlanFeedback`.
        self.outgrown: set[Node] = set()
        self.steady: Mapping[Atom, NodeSpec] = {}
        self.is_gated = False
        self.groups = Groups()
        self.names: Mapping[Column, str] = {}
        self.derivation: str | None = None
        self.origin: Origin | None = None

    def is_recursive(self, memory: Memory) -> bool:
        """Is this memory inside the stratum that is being planned?"""
        return False

    def may_route(self, memory: Memory) -> bool:
        """Could the plan be left asleep while rows that it does not need come to this memory?"""
        return self.purpose == "rule" and not self.is_gated

    def readers_of(self, memory: Memory) -> int:
        """How many nodes, rules and clauses a change to a memory may set to work."""
        return len(memory.node.consumers)

    def is_crowded(self, memory: Memory) -> bool:
        """Should the plan wait for a memory's rows by dummy tuples, and not read it directly?"""
        return self.may_route(memory) and self.readers_of(memory) >= self.network.thresholds.crowd

    def aside(self) -> AbstractContextManager[object]:
        """A context for planning the inside of a negation or an aggregate.

        Such nodes must be complete whenever they are read, so a stratum keeps them out of its
        seminaive rounds. Outside a stratum the context does nothing.
        """
        return nullcontext()

    def extents(self, atom: Atom) -> list[Extent]:
        """An extent for each class that a pattern matches."""
        raise NotImplementedError

    def order_by_cost(self, items: Sequence[Item], available: Sequence[Column]) -> list[Atom]:
        """The order of some patterns in which the least has to be derived on demand."""
        raise NotImplementedError

    def demand(
        self, atom: Atom, extent: Extent, outer: Sequence[Partial], values: Mapping[str, Term]
    ) -> Extent:
        """An unbuilt class, with at least the facts whose fields have some values.

        Each value is a constant, or a column of the one partial in `outer`.
        """
        raise NotImplementedError

    def implies(self, rows: Partial, outer: Partial) -> bool:
        """Were these demanded rows derived for just the rows of `outer`, so as to need no join?"""
        return False

    def place(self, spec: NodeSpec, inputs: Sequence[Memory]) -> Node:
        """Find or build a node. A stratum's builder keeps some of them inside the stratum."""
        return self.network.merge(spec, inputs)

    def existing(self, draft: Draft, needs: Needs) -> Node | None:
        """The node that `close` would share for this draft, if the network has it."""
        return self.network.find(*join_node([self.sketch(draft, needs).body]))

    def store(self, bodies: tuple[Body, ...]) -> tuple[Memory, Sequence[Memory | None]]:
        """Build a memory with the union of some bodies. Also return each body's fault table."""
        node = self.place(*join_node(bodies))
        assert isinstance(node, JoinNode)
        owner = node.stratum or node
        return Memory(owner, node.table), [
            None if f is None else Memory(owner, f) for f in node.body_faults
        ]

    def aggregate(
        self,
        item: Aggregate,
        matches: Memory,
        keys: Mapping[Column, int],
        value_cell: int,
        groups: Partial | None,
    ) -> Partial:
        """A memory with the key's columns and the result, for each group that has a result.

        `keys` has the cell of `matches` for each column of the key. `groups` has the keys to give
        results for, in that order. Without it, results are given for the keys that have matches.
        """
        spec = AggregateSpec(item.kind, tuple(keys.values()), value_cell, item.options)
        node = self.place(spec, [matches] if groups is None else [matches, groups.memory])
        owner = node.stratum or node
        self.add_site(Memory(owner, node.faults[0]), tuple(keys), (item.written,))
        leads = groups is not None and groups.leads
        return Partial(Memory(owner, node.table), (*keys, item.writes[0]), leads=leads)

    def add_site(
        self, faults: Memory, columns: tuple[Column, ...], written: tuple[Term, ...]
    ) -> None:
        wording = FaultWording(columns, written, self.names, self.derivation, self.origin)
        self.sites.append(FaultSite(faults, wording))

    def draft(self, *inputs: Partial) -> Draft:
        return Draft(self.groups, list(inputs))

    def sketch(
        self, draft: Draft, wanted: Needs | Sequence[Column], hints: Sequence[Term] = ()
    ) -> Sketch:
        """Sketch a draft, first storing its join if that cannot output exactly the wanted columns.

        A join that retracts by key has to output its key as well, so a second join drops the key.
        """
        if draft.retracts_by_key and not isinstance(wanted, Needs):
            draft = self.draft(self.close(draft, Needs(frozenset(wanted)), hints))
            hints = ()
        return draft.sketch(wanted, hints, self.names)

    def union(self, sketches: Sequence[Sketch], leads: bool = False) -> Partial:
        """Store the rows of all the sketches in one memory. Their outputs must correspond."""
        memory, faults = self.store(tuple(sketch.body for sketch in sketches))
        # A shared node keeps the wording of the first rule that built it.
        if memory.node.table is memory.table and memory.node.origin is None:
            memory.node.origin = tuple(
                JoinWording(each.registers, self.names, each.written) for each in sketches
            )
        for sketch, table in zip(sketches, faults, strict=True):
            if table is not None:
                self.add_site(table, sketch.fault_columns, sketch.written)
        return Partial(memory, sketches[0].columns, leads=leads)

    def close(self, draft: Draft, needs: Needs, hints: Sequence[Term] = ()) -> Partial:
        """A memory with the matches of a draft, and at least the columns that are needed."""
        if not hints and (partial := draft.only_input):
            return partial
        return self.union([self.sketch(draft, needs, hints)], draft.leads)

    def project(self, draft: Draft, columns: Sequence[Column], in_order: bool = True) -> Partial:
        """A memory with one row for each distinct combination of exactly these columns.

        Without `in_order` the columns may come in any order, so an input can more often be used as
        it is.
        """
        if partial := draft.only_input:
            key = partial.columns[: partial.memory.table.key_width]
            if partial.columns == tuple(columns) and len(key) == len(columns):
                return partial
            if not in_order and len(key) == len(columns) and set(key) == set(columns):
                rest = (None,) * (len(partial.columns) - len(key))
                return Partial(partial.memory, key + rest, leads=partial.leads)
        return self.union([self.sketch(draft, columns)], draft.leads)
