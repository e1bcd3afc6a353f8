"""The `Builder` for derivations, which puts the joins of a recursion inside their stratum.

`stratum_planner` and `demand` plan with it. An intermediate result can end up in three places:

- If it reads none of the stratum's tables, it is an ordinary node, which rules can share.
- If it reads one of them, it is a further table of the stratum, kept by the seminaive module.
- If it reads one of them inside a negation or an aggregate, it is an inner node of the stratum.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

from rete.derivation.parts import Part
from rete.derivation.stratum import Stratum
from rete.language.clauses import Clause
from rete.language.items import Atom, Column
from rete.network.body import Body
from rete.network.nodes import Memory, Network, Node, NodeSpec
from rete.planning.builder import Builder, Extent
from rete.planning.join_builder import Draft, Partial
from yieldindex.joins.join import Join
from yieldindex.storage.table import Table


class StratumBuilder(Builder):
    """Builds one `Stratum`, part by part. `part` is the one that is being planned."""

    def __init__(
        self, network: Network, extents: Callable[[Atom], list[Extent]], evaluate: bool
    ) -> None:
        super().__init__(network, "derivation", extents, evaluate)
        self.stratum = Stratum(network)
        self.part = Part()
        self.may_sleep = False  # The clause may have its inputs routed.
        self._readers: Counter[Memory] = Counter()  # How many joins have been made on each.
        self._is_aside = False
        # The stratum's further tables, so that its clauses share them.
        self._stored: dict[tuple[Body, ...], tuple[Memory, Sequence[Memory | None]]] = {}

    def is_recursive(self, memory: Memory) -> bool:
        return memory.node is self.stratum

    def may_route(self, memory: Memory) -> bool:
        return self.may_sleep and not self.is_recursive(memory)

    def readers_of(self, memory: Memory) -> int:
        # A clause costs less to wake than a rule does, and large programs share their relations.
        return (super().readers_of(memory) + self._readers[memory]) // 4

    def is_crowded(self, memory: Memory) -> bool:
        is_crowded = super().is_crowded(memory)
        self.part.is_routed |= is_crowded
        return is_crowded

    def begin(self, clause: Clause | None, name: str | None = None) -> bool:
        """Attach the part so far to the stratum, and start one for a clause.

        Returns True if the stratum's readers have something new to know of.
        """
        part, self.part = self.part, Part(clause)
        part.sites, part.assumptions = self.sites, self.assumptions
        self.sites, self.assumptions = [], []
        for assumption in part.assumptions:
            assumption.owner = self.stratum
        self.derivation, self.origin = name, clause.origin if clause else None
        self.may_sleep = False
        if not (part.inputs or part.nonrecursive or part.sites or part.assumptions):
            return False
        return self.stratum.attach(part) or bool(part.sites or part.assumptions)

    @contextmanager
    def aside(self) -> Iterator[None]:
        was_aside, self._is_aside = self._is_aside, True
        yield
        self._is_aside = was_aside

    def new_memory(self, width: int, key_width: int, recursive: bool) -> Memory:
        """Add a table to the stratum. If `recursive`, the seminaive module rederives its rows."""
        table = Table(self.network.dictionary, width, key_width, recursive)
        self.stratum.own_tables.append(table)
        if recursive:
            self.stratum.recursive.tables.append(table)
        return Memory(self.stratum, table)

    def place(self, spec: NodeSpec, inputs: Sequence[Memory]) -> Node:
        if not any(map(self.is_recursive, inputs)):
            return super().place(spec, inputs)
        inner_node = spec.build(self.network, inputs)
        inner_node.stratum = self.stratum
        self.part.inputs += inner_node.inputs
        self.part.is_entangled = True
        self.stratum.inner_nodes.append(inner_node)
        self.part.faults += inner_node.faults
        return inner_node

    def store(self, bodies: tuple[Body, ...]) -> tuple[Memory, Sequence[Memory | None]]:
        if self._is_aside or not any(map(self._reads_own, bodies)):
            return super().store(bodies)
        self.part.is_entangled = True
        if bodies not in self._stored:
            spec = bodies[0].spec
            target = self.new_memory(len(spec.outputs), spec.key_width, recursive=True)
            self._stored[bodies] = target, [self._count_into(target, body) for body in bodies]
        return self._stored[bodies]

    def _reads_own(self, body: Body) -> bool:
        return any(map(self.is_recursive, body.inputs))

    def join(self, target: Memory, body: Body, faults: Table | None = None) -> Join:
        """Compile a body into a join that counts its results into `target`.

        The join uses the recursive counter if it reads a table of the stratum.
        """
        self.part.inputs += [memory.node for memory in body.memories]
        self._readers.update(body.memories)
        return body.join(self.network, target.table, faults, self.stratum, self._reads_own(body))

    def _count_into(self, target: Memory, body: Body) -> Memory | None:
        """Add a body's join to the part being planned. Returns its table of faults, if any."""
        faults = body.new_faults(self.network)
        joins = self.part.recursive if self._reads_own(body) else self.part.nonrecursive
        joins.append(self.join(target, body, faults))
        if faults is None:
            return None
        self.part.faults.append(faults)
        return Memory(self.stratum, faults)

    def derive(self, target: Memory, draft: Draft, columns: Sequence[Column]) -> None:
        """Count a draft's matches into one of the stratum's tables."""
        sketch = self.sketch(draft, columns)
        if faults := self._count_into(target, sketch.body):
            self.add_site(faults, sketch.fault_columns, sketch.written)

    def over(self, memory: Memory, cells: dict[int, Column]) -> Partial:
        """A partial for a memory, with the given column in each of `cells` and the rest ignored."""
        columns = tuple(cells.get(cell) for cell in range(memory.table.width))
        return Partial(memory, columns, leads=self.is_recursive(memory))

    def finish(self) -> Stratum:
        """The complete stratum, which the caller must enter into the network."""
        if self.network.is_one_shot and not self.stratum.special_modules:
            for table in self.stratum.own_tables:
                table.stop_counting()
            self.stratum.nonrecursive.is_one_shot = True
        self.begin(None)
        return self.stratum.complete()
