"""Builds the nodes of one mini-Rete, merging each into the network as it goes."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Literal, NamedTuple

from rete.language.clauses import Origin
from rete.language.items import Atom, Column
from rete.language.schema import Schema
from rete.language.terms import Term
from rete.network.body import Body
from rete.network.joins import JoinNode
from rete.network.nodes import Memory, Network, Node, NodeSpec
from rete.network.specs import AggregateSpec, join_node
from rete.planning.assumptions import Assumption
from rete.planning.join_builder import Draft, Groups, Needs, Partial, Sketch


class Extent(NamedTuple):
    """Where the facts of one class are, as rows of their columns and a token."""

    schema: Schema
    memory: Memory
    inserted: Memory
    is_equivalence: bool = False  # the rows are (element, class) instead, and stand for all pairs
    is_unbuilt: bool = False  # a closure that is better searched than built


class FaultWording(NamedTuple):
    """How to tell a user about a row on which a condition raised."""

    columns: tuple[Column, ...]  # What the row's cells hold. The exception follows them.
    written: tuple[Term, ...]  # The condition behind each check.
    names: Mapping[Column, str]
    derivation: str | None
    origin: Origin | None


class FaultSite(NamedTuple):
    """A table of the rows on which conditions raised."""

    memory: Memory
    wording: FaultWording


class JoinWording(NamedTuple):
    """How `plan()` describes one body of a join node, in the words of the rule that built it."""

    registers: Mapping[Column, int]
    names: Mapping[Column, str]
    written: tuple[Term, ...]


class Builder:
    """What a planner builds with. Subclasses build inside a stratum, and for queries."""

    def __init__(
        self,
        network: Network,
        purpose: Literal["rule", "query", "derivation"],
        extents: Callable[[Atom], list[Extent]],
        evaluate: bool,
    ) -> None:
        self.network = network
        self.purpose = purpose
        self.extents = extents
        self.evaluate = evaluate  # derived inputs may be computed, to learn their sizes
        self.may_stream = False  # sharing matters more than saving a stored join
        self.sites: list[FaultSite] = []
        self.assumptions: list[Assumption] = []
        self.allowance = 0.0  # See `PlanFeedback`.
        # The nodes of the plan that this replaces, which are not to be favoured.
        self.outgrown: set[Node] = set()
        self.groups = Groups()
        self.names: Mapping[Column, str] = {}
        self.derivation: str | None = None
        self.origin: Origin | None = None

    def is_recursive(self, memory: Memory) -> bool:
        return False

    def aside(self) -> AbstractContextManager[object]:
        """Within this, nodes feed a negation or an aggregate, and must be complete when read."""
        return nullcontext()

    def search(self, extent: Extent, end: int, starts: Partial) -> Memory:
        """The rows of an unbuilt closure that have one of `starts` in column `end`."""
        raise NotImplementedError

    def place(self, spec: NodeSpec, inputs: Sequence[Memory]) -> Node:
        """Find or build a node. A stratum's builder keeps some of them inside the stratum."""
        return self.network.merge(spec, inputs)

    def existing(self, draft: Draft, needs: Needs) -> Node | None:
        """The node that `close` would share for this draft, if the network has it."""
        return self.network.find(*join_node([self.sketch(draft, needs).body]))

    def store(self, bodies: tuple[Body, ...]) -> tuple[Memory, Sequence[Memory | None]]:
        """A memory with the union of some bodies, and one with the faults of each."""
        node = self.place(*join_node(bodies))
        assert isinstance(node, JoinNode)
        owner = node.stratum or node
        return Memory(owner, node.table), [
            None if f is None else Memory(owner, f) for f in node.body_faults
        ]

    def aggregate(
        self, kind: str, groups: Partial, matches: Partial, result: Column, written: Term
    ) -> Partial:
        """`matches` has the columns of `groups`, and then the value."""
        node = self.place(AggregateSpec(kind), (groups.memory, matches.memory))
        owner = node.stratum or node
        self.add_site(Memory(owner, node.faults[0]), tuple(groups.named), (written,))
        return Partial(Memory(owner, node.table), (*groups.columns, result), leads=groups.leads)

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
        if draft.retracts_by_key and not isinstance(wanted, Needs):
            draft = self.draft(self.close(draft, Needs(frozenset(wanted)), hints))
            hints = ()
        return draft.sketch(wanted, hints, self.names)

    def union(self, sketches: Sequence[Sketch], leads: bool = False) -> Partial:
        memory, faults = self.store(tuple(sketch.body for sketch in sketches))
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
        """A memory whose key is exactly these columns."""
        if partial := draft.only_input:
            key = partial.columns[: partial.memory.table.key_width]
            if partial.columns == tuple(columns) and len(key) == len(columns):
                return partial
            if not in_order and len(key) == len(columns) and set(key) == set(columns):
                rest = (None,) * (len(partial.columns) - len(key))
                return Partial(partial.memory, key + rest, leads=partial.leads)
        return self.union([self.sketch(draft, columns)], draft.leads)
