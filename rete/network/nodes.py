"""The network: nodes that are shared by structure, pulled on demand and freed when unused."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Iterator
from operator import attrgetter
from typing import Any, NamedTuple, Protocol

import cython

from rete.network.time_tags import FactDictionary
from rete.network.timers import Timers
from yieldindex.indexes.data_index import Meter
from yieldindex.parallel.workers import WorkerPool
from yieldindex.storage.table import Reader, Table

if not cython.compiled:
    from yieldindex.native import Long, Size, Status, push_item

_SHALLOW = cython.declare(Size, 64)


class Consumer(Protocol):
    def retire(self) -> None:
        """A node that this uses no longer means what it did, so this must be planned again."""


class Node(Reader):
    """Something that keeps a table up to date from its `inputs`.

    A node reads each input through a synapse: a cursor on the input's table. It is an alpha
    synapse if the input is a class or a branch, and a beta synapse if it is a join. The plain
    `Node` is a source, whose table is filled from outside.
    """

    def __init__(self, network: Network, table: Table | None, inputs: Iterable[Node] = ()) -> None:
        self.network = network
        network.serials += 1
        self.serial: Long = network.serials
        self.key: Hashable = None
        self.origin: Any = None  # what it was built for, for explanations
        self.table: Table
        if table is not None:
            self.table = table
        self.inputs = list(dict.fromkeys(inputs))
        self.faults: list[Table] = []  # the rows on which conditions raised
        self.consumers: dict[Consumer, None] = {}
        self.watchers: dict[Any, None] = {}  # what the agenda wakes when this is touched
        self.only_watcher: Any = None  # which saves reading the dict, among many cold nodes
        self.retired: cython.bint = False
        self.is_valid: cython.bint = False  # false while the tables cannot be trusted
        self.stratum: Node | None = None  # the stratum that refreshes this, if it is part of one
        self.is_touched: cython.bint = False
        self.checked: Long = -1
        self.height: Size = 0  # the longest path to it from a source

    def pull(self) -> Status:
        if self.checked != self.network.version:
            if self.height > _SHALLOW:
                self._pull_from_below()
            node: Node
            for node in self.inputs:
                node.pull()
            self.network.refreshing = self
            self.refresh()
            self.network.refreshing = None
            self.checked = self.network.version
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

    def nbytes(self) -> int:
        return sum([table.nbytes() for table in self.tables() + self.faults])

    def set_watching(self, watcher: object, is_watching: bool) -> None:
        if is_watching:
            self.watchers[watcher] = None
        else:
            del self.watchers[watcher]
        self.only_watcher = next(iter(self.watchers)) if len(self.watchers) == 1 else None

    def touch(self) -> None:
        if not self.is_touched and (self.only_watcher is not None or self.watchers):
            push_item(self.network.touched, self)
            self.is_touched = True

    def fault_changes(self) -> Size:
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
            self.touch()
            for table in self.faults:
                table.reclaim()

    def tolerates(self, lag: Size) -> cython.bint:
        if self.stratum is not None:
            return self.stratum.tolerates(lag)
        return lag <= sum([table.live for node in self.inputs for table in node.tables()])

    def cursor_lost(self) -> None:
        self.network.lagging.append(self if self.stratum is None else self.stratum)

    def retire(self) -> None:
        self.network.retire([self])


class Memory(NamedTuple):
    """A table, and the node to pull before reading it."""

    node: Node
    table: Table


class Network:
    """`version` rises with every change to a source, so a node knows when it is up to date."""

    def __init__(self, workers: WorkerPool, timers: Timers) -> None:
        self.timers = timers
        self.timed = timers.by_key
        self.dictionary = FactDictionary()
        self.meter = Meter(workers)
        self.nodes: dict[Hashable, Node] = {}
        self.version: Long = 0
        self.refreshing: Node | None = None  # being refreshed
        self.needs_reset: cython.bint = False  # some work was cut short, so it must be reset
        self.resets: Long = 0
        self.touched: list[Node] = []
        self.lagging: list[Node] = []
        self.unclaimed: list[Node] = []
        self.abandoned: list[Callable[[], object]] = []  # clean-ups left by finalizers
        self.serials: Long = 0

    def merge(self, key: Hashable, build: Callable[[], Node]) -> Node:
        """The node with this structure, which is built only if the network has none."""
        node: Node | None = self.nodes.get(key)
        if node is None:
            node = self.nodes[key] = build()
            node.key = key
            for input in node.inputs:
                input.consumers[node] = None
                node.height = max(node.height, input.height + 1)
            self.unclaimed.append(node)
        return node

    def pull(self, node: Node) -> None:
        node.pull()

    def release(self, node: Node, consumer: Consumer) -> None:
        """Let go of a node. It is freed at the next rest, unless it has a consumer by then."""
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

    def _remove(self, node: Node) -> None:
        node.retired = True
        if self.nodes.get(node.key) is node:
            del self.nodes[node.key]
        node.close()

    def reset(self, sources: Iterable[Node]) -> None:
        """Take out every node. Rules and queries are not told: `resets` shows them."""
        self.resets += 1
        self.version += 1
        self.refreshing = None
        node: Node
        for node in self.nodes.values():
            node.retired = True
            node.drop()
        self.nodes.clear()
        for node in sources:
            node.consumers.clear()
            node.watchers.clear()
            node.only_watcher = None
            node.is_touched = False
            node.table.dismiss_readers()
        self.touched, self.lagging, self.unclaimed = [], [], []
        self.dictionary.allowance = -1

    def has_cleanup(self) -> cython.bint:
        waiting: Size = len(self.abandoned) + len(self.unclaimed) + len(self.lagging)
        return waiting > 0 or self.dictionary.allowance < 0

    def clean_up(self) -> Status:
        """Free what is unused, lagging or no longer held. Nothing may be in mid-change."""
        while self.abandoned:
            self.abandoned.pop()()
        node: Node
        while self.unclaimed:
            node = self.unclaimed.pop()
            if node.key is not None and not node.consumers:
                if not node.retired:
                    self._remove(node)
                for input in node.inputs:
                    self.release(input, node)
                node.inputs = []
        while self.lagging:
            node = self.lagging.pop()
            if not node.retired and node.is_lost():
                self.version += 1
                node.drop()
        if self.dictionary.allowance < 0:
            try:
                self.dictionary.sweep()
            except MemoryError:
                pass  # it is still due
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
