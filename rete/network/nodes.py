"""The Rete network: nodes that rules share, that work only when pulled, and that go when unused.

A classic Rete pushes each change through all its nodes at once. Here a change only goes into the
log of its class's table, and marks that class as *touched*, which wakes the rules that read it.
Later a rule or query *pulls* its last node. That node first pulls its inputs, and then takes in
what is new in their logs. Many changes are thus matched as one batch, and a query costs nothing
between calls.

`rete.matching.minirete` tells how a rule's nodes get here. Invariants:

- No two nodes do the same thing to the same inputs. `Network.merge` sees to that.
- A node's tables are up to date once it has been pulled, until `Network.version` next rises.
- All but the inserted facts can be worked out again. So a node may drop its rows at any time, and
  after any failure in mid-change the whole network is reset, and not repaired.
- Unused nodes are freed only in `Network.clean_up`, when no change is in progress.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from operator import attrgetter
from typing import Any, NamedTuple, Protocol

import cython

from rete.network.thresholds import PlanThresholds
from rete.network.time_tags import FactDictionary
from rete.network.timers import Timers
from yieldindex.indexes.meter import Meter
from yieldindex.parallel.workers import WorkerPool
from yieldindex.storage.budget import Budget, OverBudget
from yieldindex.storage.table import Reader, Table

if not cython.compiled:
    from yieldindex.native import NEVER, Long, Size, Status, coarse_time, exact_time, push_item

# Nodes up to this height are pulled by recursion. Higher ones could overflow the C stack.
_SHALLOW = cython.declare(Size, 64)
_TIMED_EXACTLY = cython.declare(Long, 64)  # Pulls of each node.


class Consumer(Protocol):
    """A node, rule or query that reads a node, and so keeps it in the network."""

    def retire(self) -> None:
        """One of the consumer's nodes has been retired, so the consumer must be planned again."""

    def rewire(self) -> None:
        """A stratum under the consumer has other inputs, tables of faults or assumptions now."""


class NodeSpec(Protocol):
    """What a node does, apart from any engine. `rete.network.specs` has the usual kinds."""

    def key(self, network: Network) -> Hashable:
        """Two specs of one class with equal keys can share a node."""

    def build(self, network: Network, inputs: Sequence[Memory]) -> Node:
        """A new, empty node that reads these memories."""


class Node(Reader):
    """Something that keeps a table up to date from its `inputs`, which it reads through synapses.

    A plain `Node` has no inputs, and its table is filled from outside.
    """

    def __init__(self, network: Network, table: Table | None, inputs: Iterable[Node] = ()) -> None:
        self.network = network
        network.serials += 1
        self.serial: Long = network.serials  # Nodes are numbered in the order of their making.
        self.key: Hashable = None  # Its name in `Network.nodes`. A source has none.
        self.spec: Any = None  # If it was merged, the `NodeSpec` that it was built from,
        self.reads: tuple[Memory, ...] = ()  # and the memories that it was given.
        self.origin: Any = None  # What `plan()` needs to describe it in a rule's own words.
        self.table: Table
        if table is not None:
            self.table = table
        self.inputs = list(dict.fromkeys(inputs))
        self.faults: list[Table] = []  # These have the rows on which conditions raised.
        self.consumers: dict[Consumer, None] = {}
        self.watchers: dict[Any, None] = {}  # The agenda wakes these when the node is touched.
        # Set if there is exactly one watcher. With thousands of rules, it saves cache misses.
        self.only_watcher: Any = None
        self.retired: cython.bint = False
        self.is_valid: cython.bint = False  # False while its tables are empty or half changed.
        self.stratum: Node | None = None  # Set if it is inside a stratum, which then refreshes it.
        self.is_touched: cython.bint = False
        self.checked: Long = -1  # The network's version when it was last pulled.
        self.pulls: Long = 0
        self.nanoseconds: Long = 0  # The time that its refreshes have taken.
        self.height: Size = 0  # The length of the longest path to it from a source.
        self.multiplies: cython.bint = False  # It can have far more rows than its inputs.

    def pull(self) -> Status:
        """Bring this node up to date, after all that feeds it. A source always is."""
        if self.checked != self.network.version and self.key is not None:
            if self.height > _SHALLOW:
                self._pull_from_below()
            node: Node
            for node in self.inputs:
                node.pull()
            self.network.refreshing = self
            # The coarse clock is far quicker to read, and over many pulls it is right on average.
            self.pulls += 1
            if self.network.byte_ceiling != NEVER:
                self._refresh_below_ceiling()
            elif self.pulls > _TIMED_EXACTLY:
                start: Long = coarse_time()
                self.refresh()
                self.nanoseconds += coarse_time() - start
            else:
                start = exact_time()
                self.refresh()
                self.nanoseconds += exact_time() - start
            self.network.refreshing = None
            self.checked = self.network.version
        return 0

    def _refresh_below_ceiling(self) -> Status:
        """A node that would pass one of the network's ceilings is retired, and raises."""
        network: Network = self.network
        limit: Long = network.budget.account.limit
        deadline: Long = network.meter.deadline
        # Only joins can grow without bound. Other nodes are left to finish, as many rules share
        # them.
        is_bounded: cython.bint = self.multiplies
        lowered: Long = min(network.max_memory, network.byte_ceiling)
        network.budget.account.limit = lowered if is_bounded else network.max_memory
        network.meter.deadline = network.work_ceiling if is_bounded else NEVER
        start: Long = coarse_time()
        try:
            self.refresh()
        except OverBudget:
            network.budget.account.limit = network.max_memory
            network.needs_reset = network.needs_reset or not is_bounded
            if not network.needs_reset:
                network.abandon(self)
            raise
        finally:
            network.budget.account.limit, network.meter.deadline = limit, deadline
        self.nanoseconds += coarse_time() - start
        return 0

    def _pull_from_below(self) -> Status:
        """Pull the high nodes that feed this one, lowest first, so that no recursion is deep."""
        seen, waiting = set(), [self]
        node: Node
        input: Node
        while waiting:
            node = waiting.pop()
            for input in node.inputs:
                if input.height > _SHALLOW and input.checked != self.network.version:
                    if input not in seen:
                        seen.add(input)
                        waiting.append(input)
        for node in sorted(seen, key=attrgetter("height", "serial")):
            node.pull()
        return 0

    def refresh(self) -> None:
        """Take in the changes of the inputs, which are up to date."""

    def is_lost(self) -> bool:
        """Has a synapse lost its place, so that the tables must be rebuilt?"""
        return False

    def drop(self) -> None:
        """Free the memory. The next refresh rebuilds it."""

    def close(self) -> None:
        """The node has left the network."""
        self.drop()

    def tables(self) -> list[Table]:
        return [] if self.table is None else [self.table]

    def outputs(self) -> list[Memory]:
        """Each table that others can read: its results, and then its faults."""
        return [Memory(self, table) for table in self.tables() + self.faults]

    def holds_facts(self) -> bool:
        """True if each of its rows is one fact, and False if it is a partial match."""
        return False

    def nbytes(self) -> int:
        return sum([table.nbytes() for table in self.tables() + self.faults])

    def set_watching(self, watcher: object, is_watching: bool) -> None:
        if is_watching:
            self.watchers[watcher] = None
        else:
            del self.watchers[watcher]
        self.only_watcher = next(iter(self.watchers)) if len(self.watchers) == 1 else None

    def touch(self) -> None:
        """Note that the node's rows have changed, so that the agenda wakes its watchers."""
        if not self.is_touched and (self.only_watcher is not None or self.watchers):
            push_item(self.network.touched, self)
            self.is_touched = True

    def fault_changes(self) -> Size:
        """A number that rises whenever a fault comes or goes."""
        table: Table
        changes: Size = 0
        for table in self.faults:
            changes += table.size + table.deaths.size
        return changes

    def report_faults(self, before: Size) -> None:
        """Finish a change to the faults, if there was one since `fault_changes` gave `before`."""
        table: Table
        for table in self.faults:
            table.kill_unsupported()
        if self.fault_changes() != before:
            self.network.fault_reports += 1
            self.touch()
            for table in self.faults:
                table.reclaim()

    def tolerates(self, lag: Size) -> cython.bint:
        """True if catching up on `lag` dead rows costs less than reading the inputs afresh."""
        if self.stratum is not None:
            return self.stratum.tolerates(lag)
        return lag <= sum([table.live for node in self.inputs for table in node.tables()])

    def cursor_lost(self) -> None:
        self.network.lagging.append(self if self.stratum is None else self.stratum)

    def retire(self) -> None:
        self.network.retire([self])

    def rewire(self) -> None:
        """A node reads only tables, and those stay the same."""


class Memory(NamedTuple):
    """A table, and the node to pull before reading it."""

    node: Node
    table: Table


class Network:
    """All the nodes of one engine, and what they have in common.

    Attributes:
        nodes: Every node but the sources, by its key.
        timed: The timers that are set, by key. It is `timers.by_key`, kept here for a quick test.
        is_one_shot: The facts will not change once they are loaded. See `derivation.one_shot`.
        version: Rises with every change to a source, so that a node can tell if it is up to date.
        refreshing: The node that is at work, which a `LimitError` may have to name.
        needs_reset: Some work was cut short, so no node can be trusted.
        resets: How many times the network has been reset.
        rewirings: How many times a stratum has been given other inputs.
        fault_reports: How many times the faults of any node have changed.
        builds: How many times a stratum has been built from nothing, other than on demand.
        byte_ceiling, work_ceiling: The memory and the tuple accesses at which to give up work that
            is only being tried. See `derivation.choice`.
        catalog: Whatever plans derivations on demand.
        hypothesis: The innermost `assuming` block that is open. See `matching.hypotheses`.
        touched: The nodes whose watchers are to be woken.
        lagging: The nodes that have lost their place in a log, and should free their rows.
        unclaimed: The nodes that may have no consumer.
        deferred: Work that must wait until no change is in progress, such as a finalizer's.
    """

    def __init__(self, workers: WorkerPool, timers: Timers) -> None:
        self.timers = timers
        self.timed = timers.by_key
        self.dictionary = FactDictionary()
        self.workers = workers
        self.budget: Budget = workers.budget
        self.meter = Meter(workers)
        self.thresholds = PlanThresholds()
        self.nodes: dict[Hashable, Node] = {}
        self.is_one_shot: cython.bint = False
        self.version: Long = 0
        self.refreshing: Node | None = None
        self.needs_reset: cython.bint = False
        self.resets: Long = 0
        self.rewirings: Long = 0
        self.fault_reports: Long = 0
        self.builds: Long = 0
        self.max_memory: Long = self.budget.limit
        self.byte_ceiling: Long = NEVER
        self.work_ceiling: Long = NEVER
        self.is_abandoning: cython.bint = False
        self.abandonments: Long = 0
        self.catalog: Any = None
        self.hypothesis: Any = None
        self.touched: list[Node] = []
        self.lagging: list[Node] = []
        self.unclaimed: list[Node] = []
        self.deferred: list[Callable[[], object]] = []
        self.serials: Long = 0

    def merge(self, spec: NodeSpec, inputs: Sequence[Memory]) -> Node:
        """The node that does this to these inputs. It is built only if the network has none."""
        reads = tuple(inputs)
        key = (type(spec), spec.key(self), reads)
        node: Node | None = self.nodes.get(key)
        if node is None:
            node = spec.build(self, reads)
            node.spec, node.reads = spec, reads
            self.add(node, key)
        return node

    def find(self, spec: NodeSpec, inputs: Sequence[Memory]) -> Node | None:
        """The node that `merge` would share, if there is one."""
        return self.nodes.get((type(spec), spec.key(self), tuple(inputs)))

    def add(self, node: Node, key: Hashable) -> None:
        """Enter a new node. The next `clean_up` frees it, unless it has a consumer by then."""
        self.nodes[key] = node
        node.key = key
        input: Node
        for input in node.inputs:
            input.consumers[node] = None
            node.height = max(node.height, input.height + 1)
            # Giving up a trial can retire a node that the plan in hand has taken already.
            node.retired = node.retired or input.retired
        self.unclaimed.append(node)
        if node.retired:
            self._remove(node)

    def pull(self, node: Node) -> None:
        node.pull()

    def attempt(self, work: Callable[[], object], most_bytes: Long, most_work: Long) -> bool:
        """Do some work and return True, unless its joins need more bytes or accesses than this."""
        former = self.byte_ceiling, self.work_ceiling
        self.byte_ceiling = min(self.byte_ceiling, self.budget.account.used + most_bytes)
        self.work_ceiling = min(self.work_ceiling, self.meter.tuple_accesses + most_work)
        try:
            work()
            return True
        except OverBudget:
            if not self.has_abandoned():
                raise
            return False
        finally:
            self.byte_ceiling, self.work_ceiling = former

    def abandon(self, node: Node) -> None:
        """Throw away a node whose refresh has been cut short, with all that it may have damaged."""
        tables = [table for input in node.inputs for table in input.tables()]
        self.retire([node])
        for table in tables:
            table.drop_indexes()
        self.refreshing, self.is_abandoning = None, True
        self.abandonments += 1
        self.dictionary.allowance = -1

    def has_abandoned(self) -> cython.bint:
        """Tell the catcher of an `OverBudget` whether `abandon` has dealt with its damage."""
        was_abandoning, self.is_abandoning = self.is_abandoning, False
        return was_abandoning

    def release(self, node: Node, consumer: Consumer) -> None:
        """Let go of a node. The next `clean_up` frees it, unless it has a consumer by then."""
        node.consumers.pop(consumer, None)
        self.unclaimed.append(node)

    def retire(self, consumers: Iterable[Consumer]) -> None:
        """Take out these nodes and all that is built on them, and tell the rules and queries."""
        waiting = list(consumers)
        node: Node
        while waiting:
            consumer = waiting.pop()
            if not isinstance(consumer, Node):
                consumer.retire()
                continue
            node = consumer
            if not node.retired:
                self._remove(node)
                waiting.extend(node.consumers)

    def announce_edit(self, edited: Node, is_rewired: bool) -> None:
        """A stratum has gained or lost a clause. With `is_rewired`, tell all that reads it."""
        self.version += 1
        edited.touch()
        self.rewirings += is_rewired
        waiting: list[Any] = [edited] if is_rewired else []
        seen = set(waiting)
        node: Node
        input: Node
        while waiting:
            consumer = waiting.pop()
            consumer.rewire()
            if isinstance(consumer, Node):
                node = consumer
                height: Size = node.height
                for input in node.inputs:
                    node.height = max(node.height, input.height + 1)
                waiting += [c for c in node.consumers if c not in seen or node.height > height]
                seen.update(node.consumers)

    def _remove(self, node: Node) -> None:
        node.retired = True
        if self.nodes.get(node.key) is node:
            del self.nodes[node.key]
        node.close()

    def reset(self, sources: Iterable[Node]) -> None:
        """Take out every node. Rules and queries are not told: `resets` shows them."""
        self.resets += 1
        self.version += 1
        self.refreshing, self.is_abandoning = None, False
        node: Node
        for node in self.nodes.values():
            node.retired = True
            node.drop()
        self.nodes.clear()
        if self.timers.present is not None:
            self.timers.present.windows.clear()
        for node in sources:
            node.consumers.clear()
            node.watchers.clear()
            node.only_watcher = None
            node.is_touched = False
            node.table.dismiss_readers()
        self.touched, self.lagging, self.unclaimed = [], [], []
        self.dictionary.allowance = -1  # Sweep out the values that only the old nodes held.

    def free_unused(self) -> None:
        """Take out the nodes that have no consumer, and then those that only they read."""
        node: Node
        while self.unclaimed:
            node = self.unclaimed.pop()
            if node.key is not None and not node.consumers:
                if not node.retired:
                    self._remove(node)
                for input in node.inputs:
                    self.release(input, node)
                node.inputs = []

    def has_cleanup(self) -> cython.bint:
        waiting: Size = len(self.deferred) + len(self.unclaimed) + len(self.lagging)
        return waiting > 0 or self.dictionary.allowance < 0

    def clean_up(self) -> Status:
        """Free unused nodes, the rows of lagging nodes, and values that no table holds.

        No change may be in progress.
        """
        while self.deferred:
            self.deferred.pop()()
        self.free_unused()
        node: Node
        while self.lagging:
            node = self.lagging.pop()
            if not node.retired and node.is_lost():
                self.version += 1
                node.drop()
        if self.dictionary.allowance < 0:
            try:
                self.dictionary.sweep()
            except MemoryError:
                pass  # The sweep stays due, and is tried again after the next call.
        return 0


def upstream(start: Node, stop: Callable[[Node], bool] = lambda node: False) -> Iterator[Node]:
    """A node and all that feeds it, going no further than the nodes at which to `stop`."""
    seen = {start}
    waiting = [start]
    while waiting:
        node = waiting.pop()
        yield node
        for input in () if stop(node) else node.inputs:
            if input not in seen:
                seen.add(input)
                waiting.append(input)
