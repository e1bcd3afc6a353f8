"""A stratum: relations that depend on each other, kept by DRed with counters."""

from __future__ import annotations

from collections.abc import Iterable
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
    """Overdeletes all that may have rested on a lost row, rederives, and then inserts.

    `inner_nodes` are ordinary nodes that work out a negation or an aggregate for its own rows.
    They are brought up to date between rounds, so the modules only ever see them complete.
    """

    def __init__(self, network: Network) -> None:
        Node.__init__(self, network, None)
        self.own_tables: list[Table] = []
        self.inner_nodes: list[Node] = []
        self.inserted_facts: list[Module] = []
        self.nonrecursive = Seminaive()
        self.recursive = Seminaive()
        self.closures: list[Module] = []
        self.sites: list[FaultSite] = []
        self.assumptions: list[Assumption] = []
        self.clauses_by_join: list[tuple[Join | None, Clause]] = []  # whom to name if it runs away
        self.modules: list[Module] = []
        self.is_refreshing: cython.bint = False
        self.rank: Long = 0  # above that of each stratum that it reads

    def complete(self, inputs: Iterable[Node]) -> Stratum:
        """All parts are in. Feeds come first, as the first to add a row sets its token."""
        self.inputs = [node for node in dict.fromkeys(inputs) if node is not self]
        self.network.serials += 1
        self.rank = self.network.serials
        self.modules = [*self.inserted_facts, self.nonrecursive, self.recursive, *self.closures]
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
        """False if it has given up, because starting again costs less."""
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

    def is_lost(self) -> bool:
        module: Module
        for module in self.modules:
            if module.lost():
                return True
        return any([inner_node.is_lost() for inner_node in self.inner_nodes])

    def tolerates(self, lag: Size) -> cython.bint:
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
    return [each for each in upstream(node) if isinstance(each, Stratum)]


def assumptions_of(strata: Iterable[Stratum]) -> list[Assumption]:
    """Those of lower strata first, as checking one pulls the memory that it is about."""
    ordered = sorted(strata, key=attrgetter("rank"))
    return [assumption for stratum in ordered for assumption in stratum.assumptions]
