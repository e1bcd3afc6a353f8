"""Alpha memories for constant tests, fed through one hash however many there are."""

from __future__ import annotations

import operator
from collections.abc import Sequence
from typing import Any

import cython

from rete.network.nodes import Memory, Network, Node
from yieldindex.index import DataIndex, data_index
from yieldindex.ordered import OrderedIndex, ordered_index
from yieldindex.rows import Rows
from yieldindex.table import Cursor, Table
from yieldindex.vector import Vector

if not cython.compiled:
    from yieldindex.native import NO_KEYS, Bytes, Key, Keys, Size, Status, Words, pace

_COMPARISONS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_FEW_BRANCHES = 4  # up to here, a scan for each costs less than building an index


class Switch(Node):
    """Sends each changed row of its input to the branch for its values in some columns."""

    def __init__(self, network: Network, source: Memory, columns: Sequence[int]) -> None:
        Node.__init__(self, network, None, [source.node])
        self.cursor = Cursor(source.table, self)
        self.columns = Vector(columns)
        self.key_cells = Vector(columns)
        self.row = Vector()
        self.branches: dict[object, Branch] = {}
        self.index: DataIndex = data_index(source.table, columns, network.meter)
        self.changed: list[Branch] = []

    def name(self, words: Words, columns: Keys) -> bytes:
        """The keys in these columns or, without them, in the first ones."""
        index: Size
        for index in range(self.columns.size):
            self.key_cells.data[index] = cython.cast(
                Key, words[columns[index] if columns else index]
            )
        return cython.cast(Bytes, self.key_cells.data)[: 4 * self.columns.size]

    def refresh(self) -> None:
        branch: Branch
        if self.cursor.lost or not self.whole:
            self.drop()
            self.cursor.restart()
        elif self.cursor.pending():
            self.whole = False
            index: Size
            for index in range(self.cursor.collect_gone()):
                self._take(self.cursor.gone.data[index], True)
            for index in range(self.cursor.rows, self.cursor.table.size):
                if self.cursor.table.alive(index):
                    self._take(index, False)
            while self.changed:
                branch = self.changed.pop()
                branch.is_changed = False
                branch.table.close_change()
                branch.touch()
        self.cursor.skip()
        self.whole = True

    def _take(self, row: Size, losing: cython.bint) -> Status:
        pace(row, 14)
        words: Words = self.row.words(self.cursor.table.width)
        self.cursor.table.read(row, words)
        return self.route(words, losing)

    def route(self, words: Words, losing: cython.bint) -> Status:
        self.network.meter.index_accesses += 1
        branch: Branch | None = self.branches.get(self.name(words, self.columns.data))
        return 0 if branch is None else self.send(branch, words, losing)

    def send(self, branch: Branch, words: Words, losing: cython.bint) -> Status:
        if not branch.whole:
            return 0
        if losing:
            branch.table.subtract(words)
        else:
            branch.table.recycle()
            branch.table.add(words)
        if not branch.is_changed:
            branch.is_changed = True
            self.changed.append(branch)
        return 0

    def enlist(self, branch: Branch) -> Status:
        words: Words = self.row.words(branch.constants.width)
        branch.constants.read(0, words)
        branch.name = self.name(words, NO_KEYS)
        self.branches[branch.name] = branch
        return 0

    def dismiss(self, branch: Branch) -> Status:
        del self.branches[branch.name]
        return 0

    def fill(self, branch: Branch) -> Status:
        source: Table = self.cursor.table
        key: Words = self.row.words(source.width)
        branch.constants.read(0, key)
        row: Size
        if self.index.built() or len(self.branches) > _FEW_BRANCHES:
            self.index.sync()
            rows: Vector = self.index.list_rows(key)
            self.network.meter.tuple_accesses += rows.size
            for row in range(rows.size):
                branch.table.copy_row(source, rows.data[row])
            return 0
        index: Size
        for row in range(source.size):
            pace(row, 20)
            cells: Keys = source.cells.data + row * source.stride
            for index in range(self.columns.size):
                if cells[self.columns.data[index]] != cython.cast(Key, key[index]):
                    break
            else:
                if source.alive(row):
                    branch.table.copy_row(source, row)
        return 0

    def is_lost(self) -> bool:
        return self.cursor.lost

    def tolerates(self, lag: Size) -> cython.bint:
        # Starting again would wake the rules of every branch.
        return lag <= self.cursor.table.live + len(self.branches)

    def drop(self) -> None:
        self.whole = False
        self.cursor.detach()
        for branch in self.branches.values():
            branch.drop()
            branch.touch()


class ThresholdSwitch(Switch):
    """A switch whose branches also have a threshold, their last constant, for one more column.

    A row that cannot be compared with a threshold goes to its branch, for the rule to report.
    """

    def __init__(
        self, network: Network, source: Memory, columns: Sequence[int], column: Size, symbol: str
    ) -> None:
        Switch.__init__(self, network, source, columns)
        self.column = column
        self.is_upper: cython.bint = "<" in symbol
        self.inclusive: cython.bint = "=" in symbol
        self.compare = _COMPARISONS[symbol]
        width = len(columns)
        self.thresholds = Table(network.dictionary, width + 2, width + 2)  # then a branch's name
        self.by_threshold = ordered_index(self.thresholds, range(width), width, network.meter)
        self.by_value: OrderedIndex = ordered_index(source.table, columns, column, network.meter)

    def _admits(self, branch: Branch, value: Any) -> cython.bint:
        try:
            return bool(self.compare(value, branch.constants.value(0, self.columns.size)))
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
        for row in self.by_threshold.search(key, low, high):
            branch: Branch = self.branches[self.thresholds.value(row, self.columns.size + 1)]
            if self._admits(branch, value):
                self.send(branch, words, losing)
        return 0

    def enlist(self, branch: Branch) -> Status:
        branch.name = branch.serial
        self.branches[branch.name] = branch
        self.thresholds.put([(*branch.constants.values(0), branch.name)])
        return 0

    def dismiss(self, branch: Branch) -> Status:
        self.thresholds.take([(*branch.constants.values(0), branch.name)])
        return Switch.dismiss(self, branch)

    def fill(self, branch: Branch) -> Status:
        index: Size
        key = tuple(
            [
                cython.cast(Key, branch.constants.word(0, index))
                for index in range(self.columns.size)
            ]
        )
        limit = (branch.constants.value(0, self.columns.size), self.inclusive)
        low, high = (None, limit) if self.is_upper else (limit, None)
        self.by_value.sync()
        for row in sorted(self.by_value.search(key, low, high)):
            self.network.meter.tuple_accesses += 1
            if self._admits(branch, self.cursor.table.value(row, self.column)):
                branch.table.copy_row(self.cursor.table, row)
        return 0


class Branch(Node):
    """The rows of a switch's input that have certain constants."""

    def __init__(self, switch: Switch, constants: Sequence[object]) -> None:
        source: Table = switch.cursor.table
        dictionary = switch.network.dictionary
        Node.__init__(
            self, switch.network, Table(dictionary, source.width, source.key_width), [switch]
        )
        self.switch = switch
        self.is_changed: cython.bint = False
        self.constants = Rows(dictionary, len(constants))
        self.constants.append_values(constants)
        self.name: object = None
        switch.enlist(self)

    def pull(self) -> Status:
        self.switch.pull()
        if not self.whole:
            self.table.clear()
            self.switch.fill(self)
            self.whole = True
        return 0

    def drop(self) -> None:
        self.whole = False
        self.table.clear()

    def close(self) -> None:
        self.drop()
        self.switch.dismiss(self)
