"""The classes that an engine knows, and where the facts of each are stored.

The planner asks the catalog, through a `CatalogBuilder`, which memories a pattern should read.
Inserted facts are in a `ClassNode`. A derived class also has a table in a `Stratum`, which
`stratum_planner` plans when the class is first read.

A clause that is added or removed is put into its stratum, or taken out, where that is possible. A
class's first clause, a new recursion or a new subclass changes where a pattern's facts are. The
catalog then retires everything that reads the class, so that it is planned again.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Literal, NamedTuple

from rete.derivation.demand import SearchSpec
from rete.derivation.parallel import build_in_parallel
from rete.derivation.stratum import Stratum
from rete.derivation.stratum_planner import Derived, StratumPlanner
from rete.derivation.transitive import Transitive
from rete.language.clauses import Clause
from rete.language.dependencies import Dependencies
from rete.language.items import Analysis, Atom, atoms_in
from rete.language.schema import AnyFact, is_any_fact, schema_of
from rete.network.class_node import ClassNode
from rete.network.nodes import Memory, Network
from rete.planning.builder import Builder, Extent
from rete.planning.join_builder import Partial


class ClassMemory(NamedTuple):
    """Names one of the memories that the catalog keeps for a class, in any engine.

    "all" has the inserted and the derived facts. Only a closure has a "base" and "steps".
    """

    cls: type
    part: Literal["all", "inserted", "base", "steps"]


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

    def relation(self, cls: type) -> ClassNode:
        """The node with a class's inserted facts. A new class retires the readers of its bases."""
        if cls not in self.relations:
            self.relations[cls] = ClassNode(self.network, schema_of(cls))
            self._list_under_bases(cls)
            for other, relation in self._wider(cls):
                if other is not cls:
                    self.network.retire(relation.consumers)
        return self.relations[cls]

    def _list_under_bases(self, cls: type) -> None:
        for base in cls.__mro__[1:]:
            self._subclasses.setdefault(base, []).append(cls)

    def reset(self) -> None:
        """Discard everything but the inserted facts. The caller must add the derivations again."""
        self.network.reset(self.relations.values())
        self.dependencies.clear()
        self._derived.clear()
        self._planners.clear()
        self._subclasses.clear()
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
            return list(dict.fromkeys([cls, *self.relations]))
        return [cls, *self._subclasses.get(cls, ())]

    def covered(self, atom: Atom) -> list[type]:
        """The known classes whose facts a pattern can match."""
        return [cls for cls in self.under(atom.cls) if cls is atom.cls or atom.covers(cls)]

    def add(self, clauses: Sequence[Clause], name: str) -> None:
        for clause in clauses:
            self.relation(clause.head)
            self.declare(clause.analysis)
        self.dependencies.add(clauses, name)
        depends_on = self.dependencies.depends_on
        for clause in clauses:
            if not (
                self._is_planned(clause.head)
                and self._planners[clause.head].can_take(clause, depends_on)
            ):
                self._retire(clause.head)
        # Planning one clause may plan another's class in full, so decide for all of them first.
        for clause, planner in [
            (c, self._planners[c.head]) for c in clauses if self._is_planned(c.head)
        ]:
            if not planner.stratum.retired and not planner.add(clause, name):
                self._retire(clause.head)

    def remove(self, clauses: Sequence[Clause]) -> None:
        self.dependencies.remove(clauses)
        for clause in clauses:
            is_kept = clause.head in self.dependencies.clauses and self._is_planned(clause.head)
            if not (is_kept and self._planners[clause.head].remove(clause)):
                self._retire(clause.head)

    def _retire(self, cls: type) -> None:
        """Have a class, and all that reads it, planned again."""
        self._derived.pop(cls, None)
        self._planners.pop(cls, None)
        self.network.retire(self.relations[cls].consumers)

    def _inserted(self, cls: type) -> Extent:
        relation = self.relation(cls)
        memory = Memory(relation, relation.table)
        return Extent(relation.schema, memory, memory)

    def _is_planned(self, cls: type) -> bool:
        return cls in self._derived and not self._derived[cls].extent.memory.node.retired

    def derived(self, cls: type, evaluate: bool = True) -> Derived:
        """Where all the facts of a class are, planning its stratum if necessary.

        A class without derivations gets the extent of its inserted facts.
        """
        if cls not in self.dependencies.clauses:
            return Derived(self._inserted(cls))
        if not self._is_planned(cls):
            self.prepare([cls], evaluate)
        return self._derived[cls]

    def stratum_of(self, cls: type) -> Stratum:
        """The node that keeps a derived class."""
        stratum = self.derived(cls).extent.memory.node
        assert isinstance(stratum, Stratum)
        return stratum

    def memory(self, name: ClassMemory, evaluate: bool = True) -> Memory:
        extent, module = self.derived(name.cls, evaluate)
        if name.part in ("all", "inserted"):
            return extent.memory if name.part == "all" else extent.inserted
        assert isinstance(module, Transitive)
        return module.closure.base if name.part == "base" else module.closure.steps

    def prepare(self, classes: Iterable[type], evaluate: bool = True) -> None:
        """Plan the strata that some classes need, lowest first.

        With `evaluate`, strata of one level that can be built in parallel are built now.
        """
        for level in self.dependencies.levels(classes, self._is_planned):
            strata = [self._plan(stratum, evaluate) for stratum in level]
            if evaluate:
                build_in_parallel(self.network, strata)

    def _plan(self, classes: Sequence[type], evaluate: bool) -> Stratum:
        planner = StratumPlanner(
            self.network,
            {member: self._inserted(member) for member in classes},
            self.dependencies.clauses,
            self.covered,
            lambda lower, may_evaluate: self.derived(lower, may_evaluate).extent,
            evaluate,
        )
        self._derived.update(planner.plan())
        self._planners.update(dict.fromkeys(classes, planner))
        stratum = self._derived[classes[0]].extent.memory.node
        assert isinstance(stratum, Stratum)
        return stratum


class CatalogBuilder(Builder):
    """The `Builder` for rules and queries. It records which of the catalog's memories they use."""

    def __init__(self, catalog: Catalog, purpose: Literal["rule", "query"], evaluate: bool) -> None:
        super().__init__(catalog.network, purpose, self._extents, evaluate)
        self._catalog = catalog
        self.sources: dict[Memory, ClassMemory] = {}  # The catalog's memories that it may read.
        self.searched: dict[type, None] = {}  # The closures that it searches without building them.

    def _extents(self, atom: Atom) -> list[Extent]:
        extents = []
        for cls in self._catalog.covered(atom):
            extent, module = self._catalog.derived(cls, self.evaluate)
            stratum = extent.memory.node
            # A query can search a closure that is not built, unless the closure's base depends on
            # the stratum itself.
            if self.purpose == "query" and isinstance(module, Transitive) and not stratum.is_valid:
                extent = extent._replace(is_unbuilt=module.closure.base.node is not stratum)
            self.sources.setdefault(extent.memory, ClassMemory(cls, "all"))
            self.sources.setdefault(extent.inserted, ClassMemory(cls, "inserted"))
            extents.append(extent)
        return extents

    def search(self, extent: Extent, end: int, starts: Partial) -> Memory:
        cls = extent.schema.cls
        module = self._catalog.derived(cls).module
        assert isinstance(module, Transitive)
        closure = module.closure
        self.searched[cls] = None
        self.sources.setdefault(closure.base, ClassMemory(cls, "base"))
        self.sources.setdefault(closure.steps, ClassMemory(cls, "steps"))
        spec = SearchSpec(closure.source, closure.destination, closure.near, end)
        return self.network.merge(spec, (closure.base, closure.steps, starts.memory)).outputs()[0]
