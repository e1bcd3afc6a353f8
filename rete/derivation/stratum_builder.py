"""The `Builder` for derivations, which puts the joins of a recursion inside their stratum.

`stratum_planner` and `demand` plan with it. An intermediate result can end up in three places:

- If it reads none of the stratum's tables, it is an ordinary node, which rules can share.
- If it reads one of them, it is a further table of the stratum, kept by the seminaive module.
- If it reads one of them inside a negation or an aggregate, it is an inner node of the stratum.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from rete.derivation.best import Best
from rete.derivation.choice import Chooser
from rete.derivation.class_reader import ClassReader, DemandSpec
from rete.derivation.parts import Part
from rete.derivation.shapes import Cells
from rete.derivation.stratum import Stratum
from rete.language.clauses import Clause
from rete.language.items import Analysis, Atom, Column
from rete.language.schema import schema_of
from rete.network.body import Body
from rete.network.nodes import Memory, Node, NodeSpec
from rete.planning.assumptions import Assumption
from rete.planning.builder import FaultSite, FaultWording
from rete.planning.join_builder import Draft, Partial
from yieldindex.joins.join import Join
from yieldindex.storage.table import Table


class StratumBuilder(ClassReader):
    """Builds one `Stratum`, part by part. `part` is the one that is being planned."""

    def __init__(self, chooser: Chooser, evaluate: bool) -> None:
        super().__init__(chooser, "derivation", evaluate)
        self.stratum = Stratum(self.network)
        self.part = Part()
        self.may_sleep = False  # The clause may have its inputs routed.
        self._readers: Counter[Memory] = Counter()  # How many joins have been made on each.
        self.is_aside = False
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

    def begin_clause(self, clause: Clause) -> Analysis:
        """Start the part for a clause, and return what is to be planned for it."""
        self.begin(clause, self.catalog.dependencies.clauses[clause.head][clause])
        analysis, inlined = self.catalog.inlined(clause)
        for cls in inlined:
            inserted = self.catalog.inserted(cls).memory
            self.part.inputs.append(inserted.node)
            self.assumptions.append(Assumption.of_nothing(inserted))
        return analysis

    def read_by_choice(self, cls: type) -> None:
        if not self.network.is_one_shot:
            self.assumptions.append(self.chooser.guard(cls, self.evaluate))

    def best_of(self, cls: type, candidates: Memory, is_read: bool) -> tuple[Memory, Memory] | None:
        """If `least` or `greatest` applies to a class, add its module.

        Return what the stratum is to read of the class, if it `is_read`, and what others are to.
        """
        dependencies, table = self.catalog.dependencies, candidates.table
        if (best := dependencies.best_of(cls)) is None:
            return None
        holders, admitted = self.new_memory(table.width, table.key_width, recursive=False), None
        if is_read:  # Its rows have ranks, but only the module adds and removes them.
            admitted = self.new_memory(table.width, table.key_width, recursive=True).table
            self.stratum.recursive.tables.remove(admitted)
        faults = Table(self.network.dictionary, table.key_width, table.key_width - 1)
        names = dict(enumerate(schema_of(cls).columns))
        del names[best.cell]
        written = (("text", best.text(cls)),)
        wording = FaultWording(tuple(names), written, names, dependencies.best_name(cls), None)
        site = FaultSite(Memory(self.stratum, faults), wording)
        self.stratum.attach(Part(faults=[faults], sites=[site]))
        tables, is_greatest = (table, admitted, holders.table), best.verb == "greatest"
        module = Best(cls, best.cell, is_greatest, tables, faults, self.network.meter)
        self.stratum.special_modules.append(module)
        return Memory(self.stratum, holders.table if admitted is None else admitted), holders

    def answers(
        self, atom: Atom, cls: type, cells: Cells, goals: Draft, columns: Sequence[Column]
    ) -> Memory | None:
        if not any(self.is_recursive(partial.memory) for partial in goals.inputs):
            return super().answers(atom, cls, cells, goals, columns)
        # The goals come from this stratum, so an inner stratum answers them. That one may lose and
        # regain a row in any round. Read through an inner join, its answers only follow the goals.
        seed = self.project(goals, columns).memory
        inner = self.place(DemandSpec(cls, cells, False, self.evaluate), [seed])
        answers = Memory(self.stratum, inner.table)
        fields = [self.groups.new() for _ in range(answers.table.width)]
        asked = Partial(
            seed, tuple(self.groups.new(fields[cell]) for cell in cells), is_raw=True, leads=True
        )
        with self.aside():
            return self.project(self.draft(asked, Partial(answers, tuple(fields))), fields).memory

    @contextmanager
    def aside(self) -> Iterator[None]:
        was_aside, self.is_aside = self.is_aside, True
        yield
        self.is_aside = was_aside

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
        if isinstance(inner_node, Stratum):
            self.sites += inner_node.sites
            self.assumptions += inner_node.assumptions
            # The outer stratum is retired with the inner one, but is not kept by it.
            inner_node.consumers[self.stratum] = None
            del self.stratum.consumers[inner_node]
        return inner_node

    def store(self, bodies: tuple[Body, ...]) -> tuple[Memory, Sequence[Memory | None]]:
        if self.is_aside or not any(map(self._reads_own, bodies)):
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
