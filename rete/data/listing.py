"""Writes the rows of a table as lines, sorted by value, for `relations.write_relation`.

Python compares and formats only the distinct values of each column. Every cell is replaced by the
rank of its value in its column, and the rows of ranks are radix sorted: one stable counting sort
for each column, from the last to the first.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import cython

from yieldindex.storage.rows import HashedRows
from yieldindex.storage.table import Table
from yieldindex.storage.vector import Vector

if not cython.compiled:
    from yieldindex.native import Bytes, Key, Keys, PyErr_CheckSignals, Size, Status, Words, memcpy

_BLOCK = cython.declare(Size, 1 << 18)  # bytes


class Listing:
    """The live rows of a table, cut to their first `width` columns and sorted.

    Attributes:
        ranks: The rows one after another, each as `width` ranks.
        values: For each column, its distinct values in order, so that a rank is an index.
    """

    def __init__(self, table: Table, width: Size) -> None:
        self.width = width
        self.size: Size = table.live
        self.ranks = Vector()
        self.ranks.pad(self.size * self.width, 0)
        self.values = [self._rank(table, column) for column in range(self.width)]
        spare = Vector()
        spare.pad(self.ranks.size, 0)
        for column in reversed(range(self.width)):
            self._sort_by(column, spare)

    def _rank(self, table: Table, column: Size) -> list[Any]:
        """Fill one column with ranks, and return the values that they stand for."""
        distinct, buffer = HashedRows(None, 2, 2, 0), Vector()
        words: Words = buffer.words(table.width + 1)
        cells: Keys = self.ranks.data + column
        values: list[Any] = []
        done: Size = 0
        row: Size
        for row in range(table.size):
            if table.alive(row):
                table.read(row, words)
                # Compare the word's variant as well as its key, to keep 0.0 and -0.0 apart.
                words[column + 1] = words[column] >> 32
                cells[done * self.width] = distinct.number(words + column)
                if distinct.size > len(values):
                    values.append(table.dictionary.decode(words[column]))
                done += 1
        order = sorted(range(len(values)), key=values.__getitem__)
        ranks = Vector()
        ranks.pad(len(order), 0)
        for row in range(len(order)):
            ranks.data[order[row]] = row
        for row in range(self.size):
            cells[row * self.width] = ranks.data[cells[row * self.width]]
        return [values[number] for number in order]

    def _sort_by(self, column: Size, spare: Vector) -> Status:
        """Sort the rows stably by one column, with `spare` as scratch space."""
        starts = Vector()
        starts.pad(len(self.values[column]) + 1, 0)
        cells: Keys = self.ranks.data
        row: Size
        for row in range(self.size):
            starts.data[cells[row * self.width + column] + 1] += 1
        for row in range(1, starts.size):
            starts.data[row] += starts.data[row - 1]
        for row in range(self.size):
            rank: Key = cells[row * self.width + column]
            memcpy(
                spare.data + starts.data[rank] * self.width,
                cells + row * self.width,
                4 * self.width,
            )
            starts.data[rank] += 1
        memcpy(cells, spare.data, 4 * spare.size)
        return 0

    def write(self, spell: Callable[[Any, int], bytes], write: Callable[[bytes], object]) -> None:
        """Pass the lines to `write`, in blocks.

        `spell(value, column)` returns a cell's bytes, with the delimiter or line feed after them.
        """
        spellings = [[spell(v, column) for v in each] for column, each in enumerate(self.values)]
        buffer = Vector()
        used: Size = 0
        row: Size
        index: Size
        for row in range(self.size):
            for index in range(self.width):
                piece: bytes = spellings[index][self.ranks.data[row * self.width + index]]
                buffer.reserve((used + len(piece)) // 4 + 1)
                memcpy(
                    cython.cast(Bytes, buffer.data) + used, cython.cast(Bytes, piece), len(piece)
                )
                used += len(piece)
            if used >= _BLOCK or row == self.size - 1:
                write(cython.cast(Bytes, buffer.data)[:used])
                used = 0
                PyErr_CheckSignals()
