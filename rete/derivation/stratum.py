"""A stratum: classes that are derived from each other, kept up to date as one node of the network.

The algorithm is DRed (delete and rederive) with counters, from Hu, Motik and Horrocks, "Modular
Materialisation of Datalog Programs", section 4.2. Counting derivations is not enough in a
recursion, because rows on a cycle can support each other after their real support has gone. So a
row has two counters: counter 0 for nonrecursive derivations, and counter 1 for recursive ones. A
refresh has three phases, each of which calls the stratum's `modules`:

1. **Overdelete.** Kill each row that loses a derivation and has no nonrecursive derivation left.
   Repeat for the derivations that used the killed rows.
2. **Rederive.** Bring back each killed row that still has a derivation from surviving rows.
3. **Insert.** Derive the consequences of new and rederived rows, until nothing more follows.

For example, take the paths over the edges a-b, b-c, a-d and d-c, and retract a-b. Path(a, c) loses
a derivation and is overdeleted. Its recursive counter still counts the way through d, so it is
rederived.

If a module finds that overdeletion is spreading too far, the stratum is rebuilt from its inputs
instead.

Invariants:

- Nodes outside a stratum read its tables only between refreshes, so they see only fixpoints.
- `is_valid` is False during a refresh. If the refresh raises, the next one starts from nothing.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable
from operator import attrgetter

import cython

from rete.derivation.modules import Module, Seminaive
from rete.language.clauses import Clause
from rete.network.nodes import Network, Node, upstream
from rete.planning.assumptions import Assumption
from rete.planning.builder import FaultSite
from yieldindex.joins.join import Join
from yieldindex.storage.table import Table

if not cython.compiled:
    from yieldindex.native import Long, Size, Status


class Stratum(Node):
    """The node that keeps the tables of one stratum. `StratumBuilder` fills in its parts.

    Attributes:
        own_tables: The tables of its classes, and of the intermediate joins that it stores.
        inner_nodes: Ordinary nodes that compute a negation or an aggregate for the stratum's own
            rows. They are refreshed before each round, so the modules see only their complete
            results.
        nonrecursive: The joins that read none of the stratum's tables.
        recursive: The joins that do.
        special_modules: The transitive and equivalence modules.
        sites: The tables of the rows on which its conditions raised.
        clauses_by_join: The clause behind each join, so that the error for an exceeded limit can
            name the busiest clause. Every clause is also listed with None, in case it has no join
            here.
        rank: A number above the rank of every stratum that this stratum reads.
    """

    def __init__(self, network: Network) -> None:
        Node.__init__(self, network, None)
        self.own_tables: list[Table] = []
        self.inner_nodes: list[Node] = []
        self.inserted_facts: list[Module] = []
        self.nonrecursive = Seminaive()
        self.recursive = Seminaive()
        self.special_modules: list[Module] = []
        self.sites: list[FaultSite] = []
        self.assumptions: list[Assumption] = []
        self.clauses_by_join: list[tuple[Join | None, Clause]] = []
        self.modules: list[Module] = []
        self.is_refreshing: cython.bint = False
        self.rank: Long = 0

    def complete(self, inputs: Iterable[Node]) -> Stratum:
        """Fix the inputs and the order of the modules, once all the parts have been added."""
        self.inputs = [node for node in dict.fromkeys(inputs) if node is not self]
        self.network.serials += 1
        self.rank = self.network.serials
        # Inserted facts come first, since the first module to add a row sets its time tag.
        self.modules = [
            *self.inserted_facts,
            self.nonrecursive,
            self.recursive,
            *self.special_modules,
        ]
        return self

    def refresh(self) -> None:
        if self.is_valid and not self._pending():
            return
        module: Module
        table: Table
        was_valid: cython.bint = self.is_valid and not self.is_lost()
        self.is_valid = False
        self.is_refreshing = True
        try:
            before: Size = self.fault_changes()
            if was_valid and self._overdelete():
                for module in self.modules:
                    module.rederive()
            else:
                self._restart()
                before = 0
            self._insert()
            for table in self.own_tables:
                table.reclaim()
            for module in self.modules:
                module.finish()
            self.report_faults(before)
        finally:
            self.is_refreshing = False
        self.is_valid = True

    def _pending(self) -> cython.bint:
        """Might a refresh have work to do? A stratum with inner nodes always assumes so."""
        module: Module
        for module in self.modules:
            if module.pending():
                return True
        return len(self.inner_nodes) > 0

    def _refresh_inner_nodes(self) -> Status:
        inner_node: Node
        for inner_node in self.inner_nodes:
            inner_node.refresh()
        return 0

    def _overdelete(self) -> cython.bint:
        """Overdelete until a round kills no row. Returns False if a rebuild would cost less."""
        module: Module
        table: Table
        is_first: cython.bint = True
        while not self._is_cheaper_afresh():
            before: Size = 0
            for table in self.own_tables:
                before += table.deaths.size
            self._refresh_inner_nodes()
            for module in self.modules:
                if is_first:
                    module.diff()
                else:
                    module.delete()
            is_first = False
            for table in self.own_tables:
                table.kill_unsupported()
                before -= table.deaths.size
            if before == 0:
                return not self._is_cheaper_afresh()
            self.network.workers.check()
        return False

    def _is_cheaper_afresh(self) -> cython.bint:
        module: Module
        for module in self.modules:
            if module.is_cheaper_afresh():
                return True
        return False

    def _restart(self) -> Status:
        self.drop()
        self._refresh_inner_nodes()
        module: Module
        for module in self.modules:
            module.restart()
        return 0

    def _insert(self) -> Status:
        module: Module
        progress: cython.bint = True
        while progress:
            progress = False
            self._refresh_inner_nodes()
            for module in self.modules:
                if module.add():
                    progress = True
            self.network.workers.check()
        return 0

    def seal(self, kept: Collection[Table]) -> None:
        """Free all but the `kept` tables, and let go of the inputs, which will never change."""
        for module in self.modules:
            module.detach()
        for inner_node in self.inner_nodes:
            inner_node.drop()
        for table in self.own_tables:
            if table not in kept:
                table.clear()
        for node in self.inputs:
            self.network.release(node, self)
        for part in (self.nonrecursive.joins, self.recursive.joins, self.clauses_by_join):
            part.clear()
        self.modules, self.inner_nodes, self.inputs, self.assumptions = [], [], [], []

    def is_lost(self) -> bool:
        module: Module
        for module in self.modules:
            if module.lost():
                return True
        return any([inner_node.is_lost() for inner_node in self.inner_nodes])

    def tolerates(self, lag: Size) -> cython.bint:
        """A cursor must keep its place during a refresh, however far it lags behind."""
        return self.is_refreshing or Node.tolerates(self, lag)

    def holds_facts(self) -> bool:
        return True

    def tables(self) -> list[Table]:
        return self.own_tables + [inner_node.table for inner_node in self.inner_nodes]

    def nbytes(self) -> int:
        return Node.nbytes(self) + sum([module.nbytes() for module in self.modules])

    def drop(self) -> None:
        self.is_valid = False
        for module in self.modules:
            module.detach()
        for inner_node in self.inner_nodes:
            inner_node.drop()
        for table in self.own_tables + self.faults:
            table.clear()


def strata_under(node: Node) -> list[Stratum]:
    """The strata that a node depends on, at any depth."""
    return [each for each in upstream(node) if isinstance(each, Stratum)]


def assumptions_of(strata: Iterable[Stratum]) -> list[Assumption]:
    """The assumptions of some strata, lowest stratum first.

    Checking an assumption pulls its memory. In this order, a lower stratum's outdated plan is found
    before that plan is run.
    """
    ordered = sorted(strata, key=attrgetter("rank"))
    return [assumption for stratum in ordered for assumption in stratum.assumptions]
