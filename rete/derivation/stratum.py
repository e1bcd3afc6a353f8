"""A stratum: classes that are derived from each other, kept up to date as one node of the network.

The algorithm is DRed (delete and rederive) with counters, from Hu, Motik and Horrocks, "Modular
Materialisation of Datalog Programs", section 4.2. Counting derivations is not enough in a
recursion, because rows on a cycle can support each other after their real support has gone. So a
row has two counters: counter 0 for nonrecursive derivations, and counter 1 for recursive ones. A
refresh has three phases, each of which calls the stratum's `modules`:

1. **Overdelete.** Kill each row that loses a derivation, unless it has a nonrecursive one left, or
   can be proved from rows that are older than itself. Repeat for the derivations that used the
   killed rows.
2. **Rederive.** Bring back each killed row that still has a derivation from surviving rows.
3. **Insert.** Derive the consequences of new and rederived rows, until nothing more follows.

For example, take the paths over the edges a-b, b-c, a-d and d-c, and retract a-b. Path(a, c) loses
a derivation. If Path(d, c) is older, that proves it. If not, it is overdeleted. Its recursive
counter still counts the way through d, so it is rederived.

If a module finds that overdeletion is spreading too far, the stratum is rebuilt from its inputs
instead. A clause that is added or removed is just another gain or loss of derivations.

Invariants:

- Nodes outside a stratum read its tables only between refreshes, so they see only fixpoints.
- `is_valid` is False during a refresh. If the refresh raises, the next one starts from nothing.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection
from operator import itemgetter
from typing import Any

import cython

from rete.derivation.modules import Module, Seminaive
from rete.derivation.parts import Part
from rete.derivation.sleepers import Sleepers
from rete.language.clauses import Clause
from rete.network.nodes import Memory, Network, Node, upstream
from rete.planning.assumptions import Assumption
from rete.planning.builder import FaultSite
from yieldindex.joins.join import Join
from yieldindex.storage.table import Table

if not cython.compiled:
    from yieldindex.native import NEVER, Long, Size, Status


class Stratum(Node):
    """The node that keeps the tables of one stratum. `StratumBuilder` fills in its parts.

    Attributes:
        own_tables: The tables of its classes, and of the intermediate joins that it stores.
        inner_nodes: Ordinary nodes that compute a negation or an aggregate for the stratum's own
            rows. They are refreshed before each round, so the modules see only their complete
            results.
        nonrecursive: The joins that read none of the stratum's tables.
        recursive: The joins that do.
        special_modules: The modules for closures, equivalences and best facts.
        sleepers: The nonrecursive joins that wait for routers to wake them.
        parts: What each clause has added, as an ordered set.
        clauses: All its clauses, the recursive ones first, as an ordered set.
        pulled, holds: How many parts need each node to be pulled, and to be kept in the network.
        is_edited: A clause has come or gone since the last refresh.
        rank: A number above the rank of every stratum that this stratum reads.
        work: The rows that its refreshes have read.
        pause_at: The `work` at which a refresh stops early, and sets `is_paused`. Whoever has set
            this must pull it again or retire it, before anything else reads it.
        table: Set only if it derives on demand. It then has the answers.
    """

    def __init__(self, network: Network) -> None:
        Node.__init__(self, network, None)
        self.own_tables: list[Table] = []
        self.inner_nodes: list[Node] = []
        self.inserted_facts: list[Module] = []
        self.nonrecursive = Seminaive()
        self.recursive = Seminaive()
        self.special_modules: list[Module] = []
        self.sleepers = Sleepers()
        self.parts: dict[Part, None] = {}
        self.clauses: dict[Clause, None] = {}
        self.pulled: Counter[Node] = Counter()
        self.holds: Counter[Node] = Counter()
        self.is_edited: cython.bint = False
        self.modules: list[Module] = []
        self.is_refreshing: cython.bint = False
        self.rank: Long = 0
        self.multiplies = True
        self.work: Long = 0
        self.pause_at: Long = NEVER
        self.is_paused: cython.bint = False
        self.faults_before: Size = 0

    def complete(self) -> Stratum:
        """Fix the order of the modules, once all of them have been added."""
        module: Seminaive
        for module in [
            self.recursive,
            *[m for m in self.special_modules if isinstance(m, Seminaive)],
        ]:
            module.own = self.tables()
        self.network.serials += 1
        self.rank = self.network.serials
        # Inserted facts come first, since the first module to add a row sets its time tag.
        self.modules = [
            *self.inserted_facts,
            self.nonrecursive,
            *([self.sleepers] if self.sleepers.by_part else []),
            self.recursive,
            *self.special_modules,
        ]
        return self

    def attach(self, part: Part) -> bool:
        """Add a part. Return True if the stratum has a new input to pull."""
        self.parts[part] = None
        part.inputs = part.pulled = [
            node for node in dict.fromkeys(part.inputs) if node is not self
        ]
        if not self.sleepers.admit(part):
            self.faults.extend(part.faults)
            self.nonrecursive.joining.extend(part.nonrecursive)
            self.recursive.joining.extend(part.recursive)
        new = [node for node in dict.fromkeys(part.pulled) if node not in self.pulled]
        self.inputs += new
        self.pulled.update(part.pulled)
        self.holds.update(part.inputs + part.pulled)
        for node in part.inputs + part.pulled:
            node.consumers[self] = None
        self.is_edited = True
        return bool(new)

    def detach(self, part: Part) -> bool:
        """Remove a part, and its derivations. Return True if the stratum has lost an input."""
        join: Join
        module: Seminaive
        for module, joins in (
            (self.nonrecursive, part.nonrecursive),
            (self.recursive, part.recursive),
        ):
            for join in joins:
                if self.is_valid and join.started and join.lost():
                    self.drop()
                elif self.is_valid:
                    join.withdraw()
                if part not in self.sleepers.by_part:
                    (module.joining if join in module.joining else module.joins).remove(join)
        for table in part.faults:
            table.clear()
            if part not in self.sleepers.by_part:
                self.faults.remove(table)
        if part in self.sleepers.by_part:
            self.sleepers.dismiss(part)
        del self.parts[part]
        self.is_edited = True
        for node in _count_down(self.holds, part.inputs + part.pulled):
            self.network.release(node, self)
        unread = _count_down(self.pulled, part.pulled)
        for node in unread:
            self.inputs.remove(node)
        return bool(unread)

    @property
    def sites(self) -> list[FaultSite]:
        """The tables of the rows on which its conditions raised."""
        return [site for part in self.parts for site in part.sites]

    @property
    def assumptions(self) -> list[Assumption]:
        return [assumption for part in self.parts for assumption in part.assumptions]

    def busiest_clause(self) -> Clause | None:
        """The clause with the join that has had the most results, for an error to name."""
        joins = [
            (join.sink.results, part.clause)
            for part in self.parts
            for join in part.nonrecursive + part.recursive
            if part.clause is not None
        ]
        return max(
            [*[(0, clause) for clause in self.clauses], *joins],
            key=itemgetter(0),
            default=(0, None),
        )[1]

    def refresh(self) -> None:
        if self.is_edited:
            self.nonrecursive.start_joining()
            self.recursive.start_joining()
        if self.sleepers.woken:
            self.sleepers.rouse()
            self.network.refreshing = self
        if self.is_valid and not self._pending():
            return
        start: Long = self.network.meter.work()
        self.is_refreshing = True
        try:
            if not self.is_paused:
                self._take_losses()
            self.is_paused = not self._reach_fixpoint(start + self.pause_at - self.work)
            if not self.is_paused:
                self._finish()
        finally:
            self.is_refreshing = self.is_paused
            self.work += self.network.meter.work() - start

    def _take_losses(self) -> Status:
        was_valid: cython.bint = self.is_valid and not self.is_lost()
        self.network.builds += not self.is_valid and self.table is None
        self.is_valid = self.is_edited = False
        self.faults_before = self.fault_changes()
        # An inner stratum cannot start again, as the outer one is partway through its tables.
        if not (was_valid and self._delete_and_rederive(self.stratum is not None)):
            self._restart()
            self.faults_before = 0
        return 0

    def _delete_and_rederive(self, is_patient: cython.bint) -> cython.bint:
        self.recursive.is_patient = is_patient
        if not self._overdelete():
            return False
        module: Module
        for module in self.modules:
            module.rederive()
        return True

    def _reach_fixpoint(self, pause_at: Long) -> cython.bint:
        """Insert, and take back what has been beaten, until done. Returns False if it pauses."""
        module: Module
        while self._insert(pause_at):
            is_done: cython.bint = True
            for module in self.special_modules:
                is_done = not module.has_withdrawals() and is_done
            if is_done:
                return True
            self.recursive.finish()
            self._delete_and_rederive(True)
        return False

    def _finish(self) -> Status:
        table: Table
        module: Module
        for table in self.own_tables:
            table.reclaim()
        if self.sleepers.settle_faults():
            self.faults_before = -1  # This makes it report a change.
        for module in self.modules:
            module.finish()
        self.report_faults(self.faults_before)
        self.is_valid = True
        return 0

    def rows(self) -> Size:
        """The live rows of its tables, and of its inner nodes."""
        count: Size = 0
        table: Table
        node: Node
        for table in self.own_tables:
            count += table.live
        for node in self.inner_nodes:
            count += node.rows() if isinstance(node, Stratum) else node.table.live
        return count

    def backlog(self) -> Size:
        """The most changes that one of its joins has yet to read from an input."""
        most: Size = 0
        join: Join
        for join in self.nonrecursive.joins:
            most = max(most, join.backlog())
        for join in self.recursive.joins:
            most = max(most, join.backlog())
        return most

    def _pending(self) -> cython.bint:
        """Might a refresh have work to do? A stratum with inner nodes always assumes so."""
        module: Module
        for module in self.modules:
            if module.pending():
                return True
        return self.is_edited or len(self.inner_nodes) + len(self.sleepers.woken) > 0

    def _refresh_inner_nodes(self) -> Status:
        # Rows that pass through other tables than the joins' own must be ranked too.
        table: Table
        if self.inner_nodes or (self.special_modules and len(self.own_tables) > 1):
            for table in self.own_tables:
                table.stamp()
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
            for module in self.modules:
                module.prove()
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

    def _insert(self, pause_at: Long) -> cython.bint:
        module: Module
        progress: cython.bint = True
        self.recursive.pause_at = pause_at
        while progress:
            progress = False
            self._refresh_inner_nodes()
            for module in self.modules:
                if module.add():
                    progress = True
            self.network.workers.check()
            if progress and self.network.meter.work() > pause_at:
                return False
        return True

    def seal(self, kept: Collection[Table]) -> None:
        """Free all but the `kept` tables, and let go of the inputs, which will never change."""
        for module in self.modules:
            module.detach()
        for inner_node in self.inner_nodes:
            inner_node.drop()
        for table in self.own_tables:
            if table not in kept:
                table.clear()
        self._let_go()
        for part in (self.nonrecursive.joins, self.recursive.joins, self.clauses):
            part.clear()
        self.parts = {Part(sites=self.sites): None}
        self.modules, self.inner_nodes, self.inputs = [], [], []
        for consumer in self.consumers:
            consumer.rewire()

    def _let_go(self) -> None:
        for part in list(self.sleepers.by_part):
            self.sleepers.dismiss(part)
        for node in self.holds:
            self.network.release(node, self)
        for node in self.inner_nodes:
            if isinstance(node, Stratum):
                node.consumers.clear()
                node.retire()

    def close(self) -> None:
        self.drop()
        self._let_go()

    def is_lost(self) -> bool:
        module: Module
        for module in self.modules:
            if module.lost():
                return True
        for inner_node in self.inner_nodes:
            if inner_node.is_lost():
                return True
        return False

    def tolerates(self, lag: Size) -> cython.bint:
        """A cursor must keep its place during a refresh, however far it lags behind."""
        return self.is_refreshing or Node.tolerates(self, lag)

    def holds_facts(self) -> bool:
        return True

    def tables(self) -> list[Table]:
        return self.own_tables + [inner_node.table for inner_node in self.inner_nodes]

    def outputs(self) -> list[Memory]:
        return [Memory(self, self.table)]

    def nbytes(self) -> int:
        return Node.nbytes(self) + sum([module.nbytes() for module in self.modules])

    def drop(self) -> None:
        self.is_valid = self.is_paused = False
        module: Module
        for module in self.modules:
            module.detach()
        for inner_node in self.inner_nodes:
            inner_node.drop()
        table: Table
        for table in self.own_tables + self.faults:
            table.clear()


def _count_down(counts: Any, nodes: list[Node]) -> list[Node]:
    """Take one from the count of each node, and list those that have none left."""
    counts.subtract(nodes)
    ended = [node for node in dict.fromkeys(nodes) if not counts[node]]
    for node in ended:
        del counts[node]
    return ended


def strata_under(node: Node) -> list[Stratum]:
    """The strata that a node depends on, at any depth."""
    return [each for each in upstream(node) if isinstance(each, Stratum)]
