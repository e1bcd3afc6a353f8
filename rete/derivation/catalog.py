"""The classes that an engine knows, and where the facts of each are stored.

The planner asks the catalog, through a `ClassReader`, which memories a pattern should read.
Inserted facts are in a `ClassNode`. The *whole* of a derived class is a table in a `Stratum`, which
`stratum_planner` plans when something first needs it. `choice` decides what does.

A clause that is added or removed is put into its stratum, or taken out, where that is possible. A
class's first clause, a new recursion or a new subclass changes where a pattern's facts are. The
catalog then retires everything that reads the class, so that it is planned again.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Any

from rete.derivation.choice import Chooser
from rete.derivation.class_reader import ClassMemory, DemandSpec
from rete.derivation.demand import plan_demand
from rete.derivation.parallel import build_in_parallel
from rete.derivation.stratum import Stratum
from rete.derivation.stratum_planner import Derived, StratumPlanner
from rete.derivation.supervision import assumptions_of
from rete.language.clauses import Clause
from rete.language.dependencies import Dependencies
from rete.language.inlining import Inlined, inline
from rete.language.items import Analysis, Atom, atoms_in
from rete.language.schema import AnyFact, is_any_fact, is_hidden, schema_of
from rete.network.class_node import ClassNode
from rete.network.nodes import Memory, Network, Node, upstream
from rete.planning.assumptions import all_hold
from rete.planning.builder import Extent


class Catalog:
    """An engine's fact classes, its derivations, and the strata that have been planned for them."""

    def __init__(self, network: Network) -> None:
        self.network = network
        self.relations: dict[type, ClassNode] = {}
        self.dependencies = Dependencies()
        # For each base class, its subclasses that are in `relations`.
        self._subclasses: dict[type, list[type]] = {}
        self._derived: dict[type, Derived] = {}
        self._planners: dict[type, StratumPlanner] = {}
        self._inlined: dict[Clause, tuple[object, Inlined]] = {}
        # What is to be called when a class or a subclass of it is new, or gets a clause.
        self.awaited: dict[type, dict[Callable[[], object], None]] = {}
        self.doubts: Any = None  # In a strict engine, its `rete.strictness.programs.Doubts`.
        self.chooser = Chooser(self)
        network.catalog = self

    def relation(self, cls: type) -> ClassNode:
        """The node with a class's inserted facts. A new class retires the readers of its bases."""
        if cls not in self.relations:
            self.relations[cls] = ClassNode(self.network, schema_of(cls))
            self._list_under_bases(cls)
            self._announce(cls)
            for other, relation in self._wider(cls):
                if other is not cls:
                    self.chooser.forget(other)
                    self.network.retire(relation.consumers)
        return self.relations[cls]

    def forget_class(self, cls: type) -> None:
        """Drop a hidden class, which has no facts and no clauses left."""
        if relation := self.relations.pop(cls, None):
            self.network.retire(relation.consumers)
            for base in cls.__mro__[1:]:
                self._subclasses[base].remove(cls)

    def _announce(self, cls: type) -> None:
        for base in cls.__mro__ if self.awaited else ():
            self.network.deferred.extend(self.awaited.get(base, ()))

    def _list_under_bases(self, cls: type) -> None:
        for base in cls.__mro__[1:]:
            self._subclasses.setdefault(base, []).append(cls)

    def reset(self) -> None:
        """Discard everything but the inserted facts. The caller must add the derivations again."""
        self.network.reset(self.relations.values())
        self.dependencies.clear()
        self._derived.clear()
        self._planners.clear()
        self._inlined.clear()
        self.chooser.reset()
        self._subclasses.clear()
        self.awaited.clear()
        for cls in self.relations:
            self._list_under_bases(cls)

    def _wider(self, cls: type) -> list[tuple[type, ClassNode]]:
        """The known classes whose patterns may match facts of this one."""
        bases = dict.fromkeys([*cls.__mro__, *AnyFact.__subclasses__()])
        return [(base, self.relations[base]) for base in bases if base in self.relations]

    def declare(self, analysis: Analysis) -> None:
        """Register every class that some conditions name. Call this before planning them."""
        for atom, _ in atoms_in(analysis.scope.items):
            self.relation(atom.cls)

    def under(self, cls: type) -> list[type]:
        """The known classes whose facts are instances of this one, itself first."""
        if is_any_fact(cls):
            return list(dict.fromkeys([cls, *(c for c in self.relations if not is_hidden(c))]))
        return [cls, *self._subclasses.get(cls, ())]

    def covered(self, atom: Atom) -> list[type]:
        """The known classes whose facts a pattern can match."""
        return [cls for cls in self.under(atom.cls) if cls is atom.cls or atom.covers(cls)]

    def add(self, clauses: Sequence[Clause], name: str) -> None:
        for clause in clauses:
            self.relation(clause.head)
            self.declare(clause.analysis)
            self._announce(clause.head)
        self.dependencies.add(clauses, name)
        depends_on = self.dependencies.depends_on
        for clause in clauses:
            self._forget(clause)
            if not (
                self._is_planned(clause.head)
                and self._planners[clause.head].can_take(clause, depends_on)
            ):
                self._retire(clause.head)
        # Planning one clause may plan another's class in full, so decide for all of them first.
        for clause, planner in [
            (c, self._planners[c.head]) for c in clauses if self._is_planned(c.head)
        ]:
            if not planner.stratum.retired and not planner.add(clause):
                self._retire(clause.head)

    def remove(self, clauses: Sequence[Clause]) -> None:
        self.dependencies.remove(clauses)
        for clause in clauses:
            self._forget(clause)
            is_kept = clause.head in self.dependencies.clauses and self._is_planned(clause.head)
            if not (is_kept and self._planners[clause.head].remove(clause)):
                self._retire(clause.head)

    def _forget(self, clause: Clause) -> None:
        """Retire what has its own copy of the clauses of a class, as one has come or gone."""
        self._inlined.clear()
        self.chooser.forget(clause.head)
        if clause.is_inline or self.dependencies.is_inline(clause.head):
            self._retire(clause.head)

    def inlined(self, clause: Clause) -> Inlined:
        """What to plan for a clause. It is the same value until the facts change."""
        if not any(self.dependencies.is_inline(atom.cls) for atom, _ in clause.atoms):
            return Inlined(clause.analysis)
        state = self.network.version, len(self.relations)
        if clause not in self._inlined or self._inlined[clause][0] != state:
            self._inlined[clause] = state, inline(clause, self._clauses_to_inline)
        return self._inlined[clause][1]

    def _clauses_to_inline(self, cls: type) -> list[Clause]:
        """The clauses of a class, if they are inline and give just the facts that it has."""
        if not self.dependencies.is_inline(cls) or self.dependencies.is_recursive(cls):
            return []
        clauses = list(self.dependencies.clauses[cls])
        has_more = self.relations[cls].table.live or len(self.under(cls)) > 1
        return clauses if all(clause.is_inline for clause in clauses) and not has_more else []

    def _retire(self, cls: type) -> None:
        """Have a class, and all that reads it, planned again."""
        self._derived.pop(cls, None)
        self._planners.pop(cls, None)
        self.network.retire(self.relations[cls].consumers)

    def inserted(self, cls: type) -> Extent:
        relation = self.relation(cls)
        memory = Memory(relation, relation.table)
        return Extent(relation.schema, memory, memory)

    def _is_planned(self, cls: type) -> bool:
        return cls in self._derived and not self._derived[cls].extent.memory.node.retired

    def planned(self, cls: type) -> Extent | None:
        """The whole of a derived class, if that has been planned."""
        return self._derived[cls].extent if self._is_planned(cls) else None

    def whole(self, cls: type, evaluate: bool = True) -> Extent:
        return self.derived(cls, evaluate).extent

    def derived(self, cls: type, evaluate: bool = True) -> Derived:
        """Where all the facts of a class are, planning its stratum if necessary.

        A class without derivations gets the extent of its inserted facts.
        """
        if cls not in self.dependencies.clauses:
            return Derived(self.inserted(cls))
        while not self._is_planned(cls):
            self.prepare([cls], evaluate)
        return self._derived[cls]

    def stratum_of(self, cls: type) -> Stratum:
        """The node that keeps a derived class."""
        stratum = self.derived(cls).extent.memory.node
        assert isinstance(stratum, Stratum)
        return stratum

    def memory(self, name: ClassMemory, evaluate: bool = True) -> Memory:
        return (
            self.whole(name.cls, evaluate) if name.part == "all" else self.inserted(name.cls)
        ).memory

    def prepare(
        self, classes: Iterable[type], evaluate: bool = True, optional: Iterable[type] = ()
    ) -> None:
        """Plan some classes in full, with the strata that they need, lowest first.

        What they could ask for on demand is left to them, as are the `optional` classes, but what
        is small below those is built. With `evaluate`, strata of one level that can be built in
        parallel are built now.
        """
        classes = list(classes)
        for cls in classes if evaluate else ():
            self._check_assumptions(cls)
        levels = self.dependencies.levels([*classes, *optional], self._is_planned)
        if not levels:
            return
        required = self.chooser.required(levels, classes)
        # A class that a reader names is left to that reader, who knows how much it asks for.
        unrequired = [
            cls for level in levels for each in level for cls in each if cls not in required
        ]
        lower = self.dependencies.read_from_above(unrequired)
        with self.chooser.pledging(required):
            for level in levels:
                strata = []
                for members in level:
                    if self._is_planned(members[0]):
                        continue
                    if members[0] in required:
                        strata.append(self._plan(members, evaluate))
                    elif not lower.isdisjoint(members):
                        self.chooser.build_if_small(members[0], evaluate)
                if evaluate:
                    build_in_parallel(self.network, strata)

    def _check_assumptions(self, cls: type) -> None:
        """Retire a class if its plan is out of date, before a planner pulls it to see its size."""

        def is_current(node: Node) -> bool:
            return node.checked == self.network.version

        if whole := self.planned(cls):
            nodes = upstream(whole.memory.node, is_current)
            all_hold(
                assumptions_of(n for n in nodes if isinstance(n, Stratum) and not is_current(n))
            )

    def _plan(self, classes: Sequence[type], evaluate: bool) -> Stratum:
        planner = StratumPlanner(self.chooser, classes, evaluate)
        try:
            self._derived.update(planner.plan())
        except BaseException:
            planner.stratum.close()  # An attempt may have been given up, and the network lives on.
            raise
        self._planners.update(dict.fromkeys(classes, planner))
        return planner.stratum

    def plan_demand(self, spec: DemandSpec, seeds: Memory) -> Stratum:
        return plan_demand(self.chooser, spec, seeds)
