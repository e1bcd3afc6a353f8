"""Rete's alpha network: the facts that pass a pattern's tests against constants.

Suppose that a thousand rules each have a pattern `Reading.of(sensor=...)` with another constant.
Each gets an `AlphaMemory` for its readings. One `AlphaRouter` reads the class and finds each
changed row's memory by a hash lookup. A new reading therefore costs one lookup and wakes one rule,
however many rules there are. `routing` does the same for all other tests, and for joins.

`rete.planning.sources` decides which patterns get an alpha memory. The agenda's `Relay` pulls a
router on behalf of the rules behind it.

Invariant: a valid alpha memory has exactly the rows that pass its tests, as of the router's last
refresh. The router skips an invalid memory, which is filled from scratch when it is next pulled.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import cython

from rete.network.nodes import Memory, Network, Node
from rete.network.synapse import Synapse
from yieldindex.indexes.data_index import DataIndex, data_index
from yieldindex.storage.rows import Rows
from yieldindex.storage.table import Table
from yieldindex.storage.vector import Vector

if not cython.compiled:
    from yieldindex.native import NO_KEYS, Bytes, Key, Keys, Size, Status, Words, poll_signals

# With up to this many memories, a scan to fill each costs less than building an index.
_FEW_MEMORIES = 4


class Router(Node):
    """Reads one memory, and changes those behind it. Those are woken only if they have changed."""


class RoutedMemory(Node):
    """A memory that routers fill.

    Attributes:
        listeners: The sleeping clauses of derivations that read it. See `rete.derivation.sleepers`.
    """

    def __init__(self, source: Table, routers: Sequence[Node], others: Sequence[Node] = ()) -> None:
        table = Table(source.dictionary, source.width, source.key_width)
        Node.__init__(self, routers[0].network, table, [*routers, *others])
        self.routers: tuple[Any, ...] = tuple(routers)
        self.is_changed: cython.bint = False
        self.listeners: dict[Any, None] = {}

    def take(self, words: Words, losing: cython.bint, changed: list[Any]) -> Status:
        """Add or subtract a row, and list the memory in `changed` unless it is there already."""
        if losing:
            self.table.subtract(words)
        else:
            self.table.recycle()
            self.table.add(words)
        if not self.is_changed:
            self.is_changed = True
            changed.append(self)
        return 0

    def announce(self) -> Status:
        """End a change, and wake whatever waits for one."""
        self.is_changed = False
        self.table.close_change()
        self.touch()
        if self.listeners:
            for listener in self.listeners:
                listener.wake()
        return 0


class AlphaRouter(Router):
    """Sends each changed row of its input to the alpha memory for the row's values in `columns`.

    A router has no table of its own.
    """

    def __init__(self, network: Network, source: Memory, columns: Sequence[int]) -> None:
        Node.__init__(self, network, None, [source.node])
        self.synapse = Synapse(source, self)
        self.columns = Vector(columns)
        self.key_cells = Vector(columns)  # Scratch space for `name`.
        self.row = Vector()
        self.memories: dict[object, AlphaMemory] = {}
        # Only `fill` uses this index, so it is not built unless that pays.
        self.index: DataIndex = data_index(source.table, columns, network.meter)
        self.changed: list[Any] = []  # The memories that the current refresh has changed.

    def name(self, words: Words, columns: Keys) -> bytes:
        """The key in `memories` for a row: the bytes of its dictionary keys in `columns`.

        With NO_KEYS for `columns`, `words` holds just those values, in order.
        """
        index: Size
        for index in range(self.columns.size):
            self.key_cells.data[index] = cython.cast(
                Key, words[columns[index] if columns else index]
            )
        return cython.cast(Bytes, self.key_cells.data)[: 4 * self.columns.size]

    def refresh(self) -> None:
        alpha: AlphaMemory
        if self.synapse.lost or not self.is_valid:
            self.drop()
            self.synapse.restart()
        elif self.synapse.pending():
            self.is_valid = False
            index: Size
            for index in range(self.synapse.collect_gone()):
                self._take(self.synapse.gone.data[index], True)
            for index in range(self.synapse.rows, self.synapse.table.size):
                if self.synapse.table.alive(index):
                    self._take(index, False)
            while self.changed:
                alpha = self.changed.pop()
                alpha.announce()
        self.synapse.skip()
        self.is_valid = True

    def _take(self, row: Size, losing: cython.bint) -> Status:
        poll_signals(row, 14)
        words: Words = self.row.words(self.synapse.table.width)
        self.synapse.table.read(row, words)
        self.network.meter.index_accesses += 1
        alpha: AlphaMemory | None = self.memories.get(self.name(words, self.columns.data))
        return (
            alpha.take(words, losing, self.changed) if alpha is not None and alpha.is_valid else 0
        )

    def register(self, alpha: AlphaMemory) -> Status:
        words: Words = self.row.words(alpha.constants.width)
        alpha.constants.read(0, words)
        alpha.name = self.name(words, NO_KEYS)
        self.memories[alpha.name] = alpha
        return 0

    def unregister(self, alpha: AlphaMemory) -> Status:
        del self.memories[alpha.name]
        return 0

    def fill(self, alpha: AlphaMemory) -> Status:
        """Copy into an empty alpha memory all the input's rows that belong there."""
        source: Table = self.synapse.table
        key: Words = self.row.words(source.width)
        alpha.constants.read(0, key)
        row: Size
        if self.index.built() or len(self.memories) > _FEW_MEMORIES:
            self.index.sync()
            rows: Vector = self.index.list_rows(key)
            self.network.meter.tuple_accesses += rows.size
            for row in range(rows.size):
                alpha.table.copy_row(source, rows.data[row])
            return 0
        index: Size
        self.network.meter.rows_read += source.size
        for row in range(source.size):
            poll_signals(row, 20)
            cells: Keys = source.cells.data + row * source.stride
            for index in range(self.columns.size):
                if cells[self.columns.data[index]] != cython.cast(Key, key[index]):
                    break
            else:
                if source.alive(row):
                    alpha.table.copy_row(source, row)
        return 0

    def is_lost(self) -> bool:
        return self.synapse.lost

    def tolerates(self, lag: Size) -> cython.bint:
        # Starting again would wake the rules of every alpha memory, so that cost counts too.
        return lag <= self.synapse.table.live + len(self.memories)

    def drop(self) -> None:
        self.is_valid = False
        self.synapse.detach()
        alpha: AlphaMemory
        for alpha in self.memories.values():
            alpha.drop()
            alpha.announce()


class AlphaMemory(RoutedMemory):
    """The rows of a router's input that have certain constants."""

    def __init__(self, router: AlphaRouter, constants: Sequence[object]) -> None:
        RoutedMemory.__init__(self, router.synapse.table, [router])
        self.router = router
        self.constants = Rows(router.network.dictionary, len(constants))
        self.constants.append_values(constants)
        self.name: object = None  # Its key in `router.memories`, which `register` sets.
        router.register(self)

    def holds_facts(self) -> bool:
        return True

    def pull(self) -> Status:
        self.router.pull()
        if not self.is_valid:
            self.table.clear()
            self.router.fill(self)
            self.is_valid = True
        return 0

    def drop(self) -> None:
        self.is_valid = False
        self.table.clear()

    def close(self) -> None:
        self.drop()
        self.router.unregister(self)


def origins_of_change(last: Node) -> list[Node]:
    """The nodes that are touched whenever `last` has something to take in.

    They are the classes, strata and routed memories that feed it, short of what is routed to it.
    """
    seen, waiting, origins = {last}, [last], []
    while waiting:
        node = waiting.pop()
        is_routed = isinstance(node, RoutedMemory)
        if is_routed or node.holds_facts():
            origins.append(node)
        for input in node.inputs:
            if input not in seen and not (is_routed and isinstance(input, Router)):
                seen.add(input)
                waiting.append(input)
    return origins
