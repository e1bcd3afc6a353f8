"""The `Builder` that reads classes through the catalog, each in full or on demand.

Rules and queries are planned with it as it is, and `StratumBuilder` extends it for derivations.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import Literal, NamedTuple

from rete.derivation.choice import Chooser, Read
from rete.derivation.costs import Context
from rete.derivation.shapes import Cells
from rete.derivation.stratum import strata_under
from rete.derivation.supervision import assumptions_of
from rete.errors import RuleError
from rete.language.items import Analysis, Atom, Column, Item, columns_in
from rete.language.terms import Term
from rete.network.nodes import Memory, Network, Node
from rete.network.windows import WindowSpec
from rete.planning.assumptions import Assumption, all_hold
from rete.planning.builder import Builder, Extent
from rete.planning.join_builder import Draft, Groups, Needs, Partial
from yieldindex.joins.samples import distinct_keys


class ClassMemory(NamedTuple):
    """Names one of the memories that the catalog keeps for a class, in any engine."""

    cls: type
    part: Literal["all", "inserted"]


class DemandSpec(NamedTuple):
    """A stratum that derives the facts of `cls` whose `cells` have a row of its one input.

    With `keeps`, it also keeps those for earlier rows. `evaluate` is as for a `Builder`.
    """

    cls: type
    cells: Cells
    keeps: bool
    evaluate: bool

    def key(self, network: Network) -> Hashable:
        return self[:3]

    def build(self, network: Network, inputs: Sequence[Memory]) -> Node:
        node: Node = network.catalog.plan_demand(self, inputs[0])
        return node


class ClassReader(Builder):
    """Call `choose` before planning each rule, query or clause.

    Attributes:
        own: Where the classes that are being derived are, if any are.
        unbuilt: The patterns, each with a class, whose facts are derived on demand.
        sources: The catalog's memories that the plan may read.
        chosen: The classes that it reads in full only by choice, as an ordered set.
    """

    def __init__(
        self, chooser: Chooser, purpose: Literal["rule", "query", "derivation"], evaluate: bool
    ) -> None:
        super().__init__(chooser.catalog.network, purpose, evaluate)
        self.chooser, self.catalog = chooser, chooser.catalog
        self.own: dict[type, Extent] = {}
        self.sources: dict[Memory, ClassMemory] = {}
        self.chosen: dict[type, None] = {}
        self.unbuilt: frozenset[Read] = frozenset()
        self._context = Context(Groups())

    def choose(
        self,
        analysis: Analysis,
        context: Context | None = None,
        known: frozenset[int] = frozenset(),
    ) -> None:
        self._context = context or Context(Groups(analysis.groups), self.own)
        self.unbuilt, chosen = self.chooser.choose(analysis, self._context, known, self.evaluate)
        for cls in chosen:
            self.read_by_choice(cls)

    def read_by_choice(self, cls: type) -> None:
        self.chosen[cls] = None

    def extents(self, atom: Atom) -> list[Extent]:
        if atom.window is not None:
            return [self._window(cls, atom.window) for cls in self.catalog.covered(atom)]
        return [
            self._unbuilt_extent(cls) if (atom, cls) in self.unbuilt else self._extent(cls)
            for cls in self.catalog.covered(atom)
        ]

    def _window(self, cls: type, span: int) -> Extent:
        """The events of a class that are in a window. They are never derived on demand."""
        whole = self._extent(cls)
        if whole.is_equivalence:
            raise RuleError(f"{cls.__name__} is an equivalence, so it can have no window.")
        cell = whole.schema.columns.index(whole.schema.time or "")
        node = self.network.merge(WindowSpec(cell, span), [whole.memory])
        return whole._replace(memory=Memory(node, node.table))

    def _unbuilt_extent(self, cls: type) -> Extent:
        return self._named(self.catalog.inserted(cls))._replace(is_unbuilt=True)

    def _extent(self, cls: type) -> Extent:
        return self.own.get(cls) or self._named(self.catalog.whole(cls, self.evaluate))

    def _named(self, extent: Extent) -> Extent:
        self.sources.setdefault(extent.inserted, ClassMemory(extent.schema.cls, "inserted"))
        self.sources.setdefault(extent.memory, ClassMemory(extent.schema.cls, "all"))
        return extent

    def order_by_cost(self, items: Sequence[Item], available: Sequence[Column]) -> list[Atom]:
        context = self._context._replace(groups=self.groups)
        return [step.atom for step in self.chooser.costs.steps(items, context, available)]

    def demand(
        self, atom: Atom, extent: Extent, outer: Sequence[Partial], values: Mapping[str, Term]
    ) -> Extent:
        cls = extent.schema.cls
        cells = self.chooser.costs.usable(cls, self._worth_giving(cls, outer, values))
        if not cells:
            return self._named(self.catalog.whole(cls, self.evaluate))
        terms = [values[extent.schema.columns[cell]] for cell in cells]
        goals = self.draft(*outer if any(map(columns_in, terms)) else ())
        columns = [self.groups.new() for _ in cells]
        for place, term in enumerate(terms):
            if term[0] == "column":
                columns[place] = term[1]
            else:
                goals.bind(columns[place], term)
            if term[0] == "each":  # It has a join to itself, as in `Chain._apply`.
                goals = self.draft(self.close(goals, Needs(frozenset(goals.available))))
        answers = self.answers(atom, cls, cells, goals, columns)
        if answers is not None:
            return extent._replace(memory=answers, is_unbuilt=False, is_demanded=True)
        self.read_by_choice(cls)
        return self._extent(cls)

    def _worth_giving(
        self, cls: type, outer: Sequence[Partial], values: Mapping[str, Term]
    ) -> list[str]:
        """The fields to ask by. One goal for a user may beat one for each of her documents."""
        fields = list(values)
        if not outer or len(fields) < 2:
            return fields
        [rows] = outer
        if self.is_recursive(rows.memory) and self.is_on_demand:
            return fields
        if not self.is_recursive(rows.memory) and self.evaluate:
            self.network.pull(rows.memory.node)
            self.assumptions.append(Assumption(rows.memory))

        def keys(some: Sequence[str]) -> float:
            cells = [rows.columns.index(values[f][1]) for f in some if values[f][0] == "column"]
            if cells and self.is_recursive(rows.memory):
                return 1e9
            return max(1, distinct_keys(rows.memory.table, cells)) if cells else 1

        for field in values:
            fewer = [each for each in fields if each != field]
            if self.chooser.costs.is_cheaper(cls, (fewer, keys(fewer)), (fields, keys(fields))):
                fields = fewer
        return fields

    def answers(
        self, atom: Atom, cls: type, cells: Cells, goals: Draft, columns: Sequence[Column]
    ) -> Memory | None:
        """The facts for the `columns` of some goals, or None if the class has been built after all.

        They are derived at once, since only `all_hold` keeps a watch on how that goes.
        """
        seed = self.project(goals, columns).memory
        spec = DemandSpec(cls, cells, self.keeps_answers, self.evaluate)
        while True:
            node = self.place(spec, [seed])
            is_settled = not self.evaluate or seed.node.retired
            if is_settled or all_hold(assumptions_of(strata_under(node))):
                return Memory(node, node.table)
            if self.chooser.reads_whole(cls, True):
                return None

    @property
    def keeps_answers(self) -> bool:
        return self.purpose == "query"
