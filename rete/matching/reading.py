"""Lists, counts and looks up the facts of a class, inserted and derived alike.

Listing and counting need no conditions and no plan. They bring the whole class up to date and go
straight to its table. The exception is an equivalence, which is stored as rows of (element, label),
so its pairs have to be made. Looking up a derived fact is a query, which need not build the class.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

from rete.derivation.catalog import Catalog
from rete.derivation.equivalence import Equivalence
from rete.derivation.stratum import strata_under
from rete.derivation.stratum_planner import Derived
from rete.derivation.supervision import assumptions_of
from rete.errors import RuleError
from rete.language.schema import schema_of
from rete.matching.doubters import Doubter
from rete.matching.fault_reports import report
from rete.matching.faults import FaultLog
from rete.matching.queries import AttachedQuery, lenient_query
from rete.network.nodes import Memory, Node
from rete.planning.assumptions import Assumption, all_hold
from yieldindex.joins.join import Join
from yieldindex.joins.spec import JoinSpec
from yieldindex.storage.table import Table


class _Reading:
    """Keeps a derived class's nodes in the network between reads, so a read only catches up."""

    def __init__(self) -> None:
        self.derived: Derived | None = None
        self.faults = FaultLog(None)
        self.assumptions: list[Assumption] = []
        self.doubter: Doubter | None = None
        self.is_rewired = False
        self.lookups: dict[bool, AttachedQuery] = {}  # By whether the class has subclasses.
        # While the network has this version, a fact can be looked up straight in the whole class.
        self.whole: Memory | None = None
        self.version = -1

    def start(self, derived: Derived) -> None:
        node = derived.extent.memory.node
        strata = strata_under(node)
        self.assumptions = assumptions_of(strata)
        self.faults.watch([site for stratum in strata for site in stratum.sites])
        node.consumers[self] = None
        self.derived, self.is_rewired = derived, False

    def rewire(self) -> None:
        self.is_rewired = True

    def retire(self) -> None:
        if self.derived is not None:
            node: Node = self.derived.extent.memory.node
            node.network.release(node, self)
            self.faults.watch(())
            self.derived = None


class FactReader:
    """Reads the facts of one engine. The caller holds the engine's lock."""

    def __init__(self, catalog: Catalog, on_error: Callable[[Exception], object] | None) -> None:
        self._catalog = catalog
        self._on_error = on_error
        self._readings: dict[type, _Reading] = {}

    def reset(self) -> None:
        """Forget the nodes, which a reset of the network has discarded."""
        for reading in self._readings.values():
            reading.derived = None

    def _reading(self, cls: type) -> _Reading:
        return self._readings.get(cls) or self._readings.setdefault(cls, _Reading())

    def _read(self, cls: type) -> Derived:
        """Bring exactly this class up to date, and report any new faults of its derivations."""
        if cls not in self._catalog.dependencies.clauses:
            return self._catalog.derived(cls)
        reading = self._reading(cls)
        while reading.derived is None or reading.is_rewired or not all_hold(reading.assumptions):
            reading.start(self._catalog.derived(cls))
        derived = reading.derived
        self._catalog.network.pull(derived.extent.memory.node)
        if self._catalog.doubts is not None:
            self._refuse_doubt(cls, reading)
            # The questions may have had the class planned again.
            return derived if reading.derived is derived else self._read(cls)
        if errors := reading.faults.news(None):
            report(errors, self._on_error)
            return self._read(cls)  # `on_error` may have changed facts or derivations.
        return derived

    def _refuse_doubt(self, cls: type, reading: _Reading) -> None:
        if reading.doubter is None:
            attach = partial(lenient_query, self._catalog, None)
            reading.doubter = Doubter(self._catalog, [("pattern", cls, (), None)], attach)
        reading.doubter.ask(reading.faults.sites, {})
        report(reading.doubter.errors, None)

    def _classes_under(self, cls: type, is_wanted: Callable[[type], bool]) -> list[type]:
        """The class and its subclasses, as far as the engine knows them and they are wanted."""
        schema_of(cls)
        known = [each for each in self._catalog.under(cls) if each in self._catalog.relations]
        return list(filter(is_wanted, known))

    def count(self, cls: type, is_wanted: Callable[[type], bool] = lambda cls: True) -> int:
        total = 0
        for known in self._classes_under(cls, is_wanted):
            extent, module = self._read(known)
            is_equivalence = isinstance(module, Equivalence)
            total += module.union_find.pairs if is_equivalence else extent.memory.table.live  # type: ignore[union-attr]
        return total

    def facts(self, cls: type, is_wanted: Callable[[type], bool] = lambda cls: True) -> list[Any]:
        facts: list[Any] = []
        for known in self._classes_under(cls, is_wanted):
            extent, relation = self._read(known).extent, self._catalog.relations[known]
            table = extent.inserted.table if extent.is_equivalence else extent.memory.table
            stored = [relation.fact_at(table, row) for row in table.live_rows()]
            if extent.is_equivalence:
                members = self._members(self._read(known))
                pairs = (
                    extent.schema.build((a, b)) for each in members for a in each for b in each
                )
                stored += [pair for pair in pairs if relation.row_of(pair, table) < 0]
            facts += stored
        return facts

    def table_of(self, cls: type) -> Table:
        """A table with a row for each fact of exactly this class, beginning with its fields."""
        extent = self._read(cls).extent
        if not extent.is_equivalence:
            return extent.memory.table
        pairs = Table(extent.memory.table.dictionary, 2, 2)
        spec = JoinSpec([extent.memory.table] * 2, outputs=[0, 2], equal=[[1, 3]])
        join = Join(spec, pairs, self._catalog.network.meter)
        join.gain()
        return pairs

    def has(self, fact: object) -> bool:
        cls = type(fact)
        columns, relation = schema_of(cls).columns, self._catalog.relations.get(cls)
        if relation is None:
            return False
        is_inserted = relation.row_of(fact, relation.table) >= 0  # This refuses an invalid fact.
        if cls not in self._catalog.dependencies.clauses:
            return is_inserted
        reading, network = self._reading(cls), self._catalog.network
        whole = reading.whole
        if whole is not None and reading.version == network.version and not whole.node.retired:
            return relation.row_of(fact, whole.table) >= 0
        has_subclasses = len(self._catalog.under(cls)) > 1
        if has_subclasses not in reading.lookups:
            names = [f"'{name}" for name in columns]
            fields = tuple((name[1:], ("var", name)) for name in names)
            pattern = ("pattern", cls, fields, "fact" if has_subclasses else None)
            reading.lookups[has_subclasses] = AttachedQuery(
                self._catalog, [pattern], names, reading.faults
            )
        matches = reading.lookups[has_subclasses].answer(relation.values_of(fact), self._on_error)
        extent = self._catalog.planned(cls)
        reading.whole, reading.version = None, network.version
        if extent and extent.memory.node.checked == network.version and not extent.is_equivalence:
            reading.whole = extent.memory if self._catalog.doubts is None else None
        return any(type(m.fact) is cls for m in matches) if has_subclasses else len(matches) > 0

    def classes(self, cls: type) -> list[frozenset[Any]]:
        """The equivalence classes of a relation that is symmetric and transitive."""
        schema = schema_of(cls)
        clauses = self._catalog.dependencies.clauses.get(cls, ())
        if not any(c.is_symmetric for c in clauses) or not any(c.is_transitive for c in clauses):
            raise RuleError(
                f"{schema.name} is not an equivalence. Call equivalence({schema.name}) first."
            )
        derived = self._read(cls)
        classes = dict.fromkeys(map(frozenset, self._members(derived)))
        return list(classes)

    def _members(self, derived: Derived) -> list[list[Any]]:
        """The values of the first column, grouped by the second.

        For rows of (element, label), that gives each equivalence class once. For a relation that is
        stored as plain pairs, it gives each class once for each of its members.
        """
        table = derived.extent.memory.table
        members: dict[int, list[Any]] = {}
        for row in table.live_rows():
            members.setdefault(table.word(row, 1) & 0xFFFFFFFF, []).append(table.value(row, 0))
        return list(members.values())
