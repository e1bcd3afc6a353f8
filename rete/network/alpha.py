"""Rete's alpha network: the facts that pass a pattern's tests against constants.

Suppose that a thousand rules each have a pattern `Reading.of(sensor=...)` with another constant.
Each gets an `AlphaMemory` for its readings. One `AlphaRouter` reads the class and finds each
changed row's memory by a hash lookup. A new reading therefore costs one lookup and wakes one rule,
however many rules there are. A `ThresholdRouter` does the same for tests such as `V.value > 30`,
through an ordered index.

`rete.planning.sources` decides which patterns get an alpha memory. The agenda's `Relay` pulls a
router on behalf of the rules behind it.

Invariant: a valid alpha memory has exactly the rows that pass its tests, as of the router's last
refresh. The router skips an invalid memory, which is filled from scratch when it is next pulled.
"""

from __future__ import annotations

import operator
from collections.abc import Sequence
from typing import Any

import cython

from rete.network.nodes import Memory, Network, Node
from rete.network.synapse import Synapse
from yieldindex.indexes.data_index import DataIndex, data_index
from yieldindex.indexes.ordered import OrderedIndex, ordered_index
from yieldindex.storage.rows import Rows
from yieldindex.storage.table import Table
from yieldindex.storage.vector import Vector

if not cython.compiled:
    from yieldindex.native import NO_KEYS, Bytes, Key, Keys, Size, Status, Words, poll_signals

_COMPARISONS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
# With up to this many memories, a scan to fill each costs less than building an index.
_FEW_MEMORIES = 4


class AlphaRouter(Node):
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
        self.changed: list[AlphaMemory] = []  # The memories that the current refresh has changed.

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
                alpha.is_changed = False
                alpha.table.close_change()
                alpha.touch()
        self.synapse.skip()
        self.is_valid = True

    def _take(self, row: Size, losing: cython.bint) -> Status:
        poll_signals(row, 14)
        words: Words = self.row.words(self.synapse.table.width)
        self.synapse.table.read(row, words)
        return self.route(words, losing)

    def route(self, words: Words, losing: cython.bint) -> Status:
        """Pass a row that has come, or has gone if `losing`, to each memory that it belongs in."""
        self.network.meter.index_accesses += 1
        alpha: AlphaMemory | None = self.memories.get(self.name(words, self.columns.data))
        return 0 if alpha is None else self.send(alpha, words, losing)

    def send(self, alpha: AlphaMemory, words: Words, losing: cython.bint) -> Status:
        if not alpha.is_valid:
            return 0
        if losing:
            alpha.table.subtract(words)
        else:
            alpha.table.recycle()
            alpha.table.add(words)
        if not alpha.is_changed:
            alpha.is_changed = True
            self.changed.append(alpha)
        return 0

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
        for alpha in self.memories.values():
            alpha.drop()
            alpha.touch()


class ThresholdRouter(AlphaRouter):
    """An alpha router that also compares one more column with each memory's threshold.

    The threshold is the memory's last constant, and `symbol` is the comparison, as in `value <
    threshold`. A row can belong in many memories. A row whose comparison raises is let in, so that
    the rule's own test raises too and the fault is reported.
    """

    def __init__(
        self, network: Network, source: Memory, columns: Sequence[int], column: Size, symbol: str
    ) -> None:
        AlphaRouter.__init__(self, network, source, columns)
        self.column = column
        self.is_upper: cython.bint = "<" in symbol
        self.inclusive: cython.bint = "=" in symbol
        self.compare = _COMPARISONS[symbol]
        width = len(columns)
        # A row for each alpha memory: its constants, its threshold and its name.
        self.thresholds = Table(network.dictionary, width + 2, width + 2)
        # `route` finds the memories for a row by threshold, and `fill` the rows for a memory by
        # value.
        self.by_threshold = ordered_index(self.thresholds, range(width), width)
        self.by_value: OrderedIndex = ordered_index(source.table, columns, column)

    def _admits(self, alpha: AlphaMemory, value: Any) -> cython.bint:
        try:
            return bool(self.compare(value, alpha.constants.value(0, self.columns.size)))
        except Exception:
            return True

    def route(self, words: Words, losing: cython.bint) -> Status:
        index: Size
        key = tuple(
            [
                cython.cast(Key, words[self.columns.data[index]])
                for index in range(self.columns.size)
            ]
        )
        value = self.network.dictionary.decode(words[self.column])
        limit = (value, self.inclusive)
        low, high = (limit, None) if self.is_upper else (None, limit)
        self.by_threshold.sync()
        self.network.meter.index_accesses += 1
        for row in self.by_threshold.search(key, low, high):
            alpha: AlphaMemory = self.memories[self.thresholds.value(row, self.columns.size + 1)]
            if self._admits(alpha, value):
                self.send(alpha, words, losing)
        return 0

    def register(self, alpha: AlphaMemory) -> Status:
        alpha.name = alpha.serial
        self.memories[alpha.name] = alpha
        self.thresholds.put([(*alpha.constants.values(0), alpha.name)])
        return 0

    def unregister(self, alpha: AlphaMemory) -> Status:
        self.thresholds.take([(*alpha.constants.values(0), alpha.name)])
        return AlphaRouter.unregister(self, alpha)

    def fill(self, alpha: AlphaMemory) -> Status:
        index: Size
        key = tuple(
            [cython.cast(Key, alpha.constants.word(0, index)) for index in range(self.columns.size)]
        )
        limit = (alpha.constants.value(0, self.columns.size), self.inclusive)
        low, high = (None, limit) if self.is_upper else (limit, None)
        self.by_value.sync()
        self.network.meter.index_accesses += 1
        for row in sorted(self.by_value.search(key, low, high)):
            self.network.meter.tuple_accesses += 1
            if self._admits(alpha, self.synapse.table.value(row, self.column)):
                alpha.table.copy_row(self.synapse.table, row)
        return 0


class AlphaMemory(Node):
    """The rows of a router's input that have certain constants, and pass any threshold."""

    def __init__(self, router: AlphaRouter, constants: Sequence[object]) -> None:
        source: Table = router.synapse.table
        dictionary = router.network.dictionary
        Node.__init__(
            self, router.network, Table(dictionary, source.width, source.key_width), [router]
        )
        self.router = router
        self.is_changed: cython.bint = False
        self.constants = Rows(dictionary, len(constants))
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
