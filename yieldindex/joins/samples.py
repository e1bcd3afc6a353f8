"""Estimates the sizes of joins from samples of the live tables, for `join_order` and the planner.

Joining real rows shows skew and correlation, which formulas over table sizes miss. A `Sample` has a
limited number of a join's results, and each stands for an equal share of the whole. If 100 results
stand for 5,000 and find 30 partners in a tenth of a table, the next join is estimated at 30 * 50 *
10 rows. A table that has a hash or an index on the join's columns is searched instead of scanned,
so no partner is missed.

Invariant: rows are chosen by a fixed hash and never at random, so plans are repeatable.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import cython

from yieldindex.indexes.data_index import DataIndex, built_index
from yieldindex.storage.rows import HashedRows
from yieldindex.storage.table import Table
from yieldindex.storage.vector import Vector

if not cython.compiled:
    from yieldindex.native import (
        GOLDEN,
        NOTHING,
        Key,
        Long,
        Size,
        Status,
        Word,
        Words,
        memcpy,
        prefetch,
    )

_KEPT = cython.declare(Size, 1024)  # The most results that a sample keeps.
_SCANNED = cython.declare(Size, 4096)  # About how many rows of a table an estimate reads.
# It may read more, up to this share of the work that depends on it.
_SHARE_OF_STAKE = cython.declare(cython.double, 1 / 128)


def _some_rows(table: Table, start: Size, most: Size) -> Vector:
    """Pick one row from each of up to `most` equal stretches of a table. Return the live ones."""
    rows = Vector()
    stretch: Size = (table.size - start) // most + 1
    while start < table.size:
        row: Size = start + (cython.cast(Word, start + 1) * GOLDEN >> 40) % stretch
        if row < table.size and (table.live == table.size or table.alive(row)):
            rows.push(row)
        start += stretch
    return rows


def _prefetched(table: Table, rows: Vector, place: Size) -> Size:
    """The row at a place in a list, after asking the cache for a later one."""
    if place + 16 < rows.size:
        prefetch(table.cells.data + rows.data[place + 16] * table.stride)
    return rows.data[place]


def rows_alike(table: Table, columns: Sequence[int]) -> float:
    """Estimate how many rows agree in `columns` with a typical row, including that row itself."""
    return float(_estimates(table, tuple(columns))[0])


def distinct_keys(table: Table, columns: Sequence[int]) -> float:
    """Estimate how many different values `columns` have together."""
    return float(_estimates(table, tuple(columns))[1])


def _estimates(table: Table, columns: Any) -> Any:
    state = (table.generation, table.size, table.live)
    known = table.estimates.get(columns)
    if known is None or known[0] != state:
        known = table.estimates[columns] = (state, _count_keys(table, columns))
    return known[1]


def _count_keys(table: Table, columns: Any) -> Any:
    cells, buffer, rows = Vector(columns), Vector(), Vector()
    key: Words = buffer.words(cells.size)
    count: Size = min(table.size, max(_SCANNED, 16 * math.isqrt(table.size)))
    seen = HashedRows(None, cells.size, cells.size, 1)
    collisions: Long = 0
    taken: Long = 0
    draw: Size
    index: Size
    for draw in range(count):
        # Rows are drawn independently, and not one per stretch, because similar rows often lie
        # together. A row that is drawn twice collides with itself, which counts the row itself.
        mixed: Word = (draw + 1) * GOLDEN
        rows.push(
            draw if count == table.size else ((mixed ^ mixed >> 29) * GOLDEN >> 32) % table.size
        )
    seen.make_room(count)
    for draw in range(count):
        row: Size = _prefetched(table, rows, draw)
        if table.alive(row):
            for index in range(cells.size):
                key[index] = cython.cast(Key, table._word(row, cells.data[index]))
            index = (seen.number(key) + 1) * seen.stride - 1
            collisions += 2 * seen.cells.data[index]
            seen.cells.data[index] += 1
            taken += 1
    share: cython.double = collisions / max(1.0, 1.0 * taken * taken)
    # Chao's estimator tells the number of unseen keys from those that were seen once and twice.
    once: cython.double = 0
    twice: cython.double = 0
    for index in range(seen.size if count < table.size else 0):
        times: Key = seen.cells.data[(index + 1) * seen.stride - 1]
        once += times == 1
        twice += times == 2
    distinct: cython.double = seen.size + once * max(0.0, once - 1) / (2 * twice + 2)
    return max(1.0, (count == table.size) + share * table.live), min(distinct, 1.0 * table.live)


def _search(table: Table, columns: Any, keys: HashedRows, hits: Vector) -> cython.double:
    """List in `hits` some rows that have one of `keys` in `columns`, each with its key's number.

    Return how many rows each stands for, or 0 if the table cannot be searched by these columns.
    """
    buffer = Vector()
    key: Words = buffer.words(keys.width)
    number: Size
    if columns == list(range(table.key_width)) and not (table.is_shared or table.is_unhashed):
        for number in range(keys.size):
            keys.read(number, key)
            row: Size = table.find(key)
            if row >= 0:
                hits.push(row)
                hits.push(number)
        return 1
    index: DataIndex | None = built_index(table, columns)
    if index is None or 2 * index.rows < table.size:
        return 0
    groups = Vector()
    total: Long = 0
    for number in range(keys.size):
        keys.read(number, key)
        group: Size = index.group_of(key)
        groups.push(group)
        total += 0 if group < 0 else index.length(group)
    stretch: Size = total // _SCANNED + 1
    place: Size = 0
    for number in range(keys.size):
        if groups.data[number] != NOTHING:
            while place < index.length(groups.data[number]):
                hits.push(index.members(groups.data[number])[place])
                hits.push(number)
                place += stretch
            place -= index.length(groups.data[number])
    return stretch * table.size / max(1.0, 1.0 * index.rows)  # The index may be behind.


class Sample:
    """Some results of a join, and in `rows` an estimate of how many results there are in all.

    A *name* is a number that stands for a join variable, so columns with the same name are joined.
    A column named -1 joins nothing and is not kept. `cells` has `size` results, each with one key
    for each of `names`.
    """

    def __init__(self, names: Sequence[int], rows: float, most_scanned: Size) -> None:
        self.names = tuple(names)
        self.rows = rows
        self.most_scanned = most_scanned
        self.size: Size = 0
        self.cells = Vector()

    @staticmethod
    def of(names: Sequence[int], keys: Sequence[int], stake: float = 0) -> Sample:
        """A sample of exactly one result, which has these keys."""
        named = {name: key & 0xFFFFFFFF for name, key in zip(names, keys, strict=True) if name >= 0}
        sample: Sample = Sample(list(named), 1, max(_SCANNED, int(stake * _SHARE_OF_STAKE)))
        sample.cells = Vector(named.values())
        sample.size = 1
        return sample

    def joined(self, table: Table, names: Sequence[int], first_row: Size = 0) -> Sample:
        """A sample of the join of these results with `table`, whose columns have `names`.

        The rows from `first_row` on are taken as typical of the table.
        """
        shared = [column for column, name in enumerate(names) if name in self.names]
        fresh = {n: c for c, n in enumerate(names) if n >= 0 and n not in self.names}
        result: Sample = Sample([*self.names, *fresh], 0, self.most_scanned)
        if not self.size:  # The results were too rare to be sampled, so go by a typical key.
            partners = rows_alike(table, shared) if shared and table.live else table.live
            result.rows = self.rows * partners
            return result
        theirs = Vector(shared)
        mine = Vector([self.names.index(names[column]) for column in shared])
        keys, buffer, numbers = HashedRows(None, mine.size, mine.size, 0), Vector(), Vector()
        key: Words = buffer.words(mine.size)
        # A counting sort by join key: the results with key number n are `grouped[starts[n]:starts[n
        # + 1]]`.
        starts, grouped = Vector(), Vector()
        starts.pad(self.size + 2, 0)
        grouped.pad(self.size, 0)
        width: Size = len(self.names)
        row: Size
        index: Size
        for row in range(self.size):
            for index in range(mine.size):
                key[index] = self.cells.data[row * width + mine.data[index]]
            numbers.push(keys.number(key))
            starts.data[numbers.data[row] + 2] += 1
        for row in range(2, starts.size):
            starts.data[row] += starts.data[row - 1]
        for row in range(self.size):
            grouped.data[starts.data[numbers.data[row] + 1]] = row
            starts.data[numbers.data[row] + 1] += 1

        hits = Vector()  # Pairs of a matching row of the table and the number of its key.
        weight: cython.double = 0 if first_row else _search(table, shared, keys, hits)
        if not weight:
            scanned: Vector = _some_rows(table, first_row, self.most_scanned)
            weight = table.live / max(1.0, 1.0 * scanned.size)
            for row in range(scanned.size):
                _prefetched(table, scanned, row)
                for index in range(theirs.size):
                    key[index] = table._word(scanned.data[row], theirs.data[index])
                number: Size = keys.locate(key)
                if number >= 0:
                    hits.push(scanned.data[row])
                    hits.push(number)
        pairs: Long = 0
        for row in range(1, hits.size, 2):
            pairs += starts.data[hits.data[row] + 1] - starts.data[hits.data[row]]
        # A sample with no match does not prove that the join is empty.
        found: cython.double = pairs or 0.25
        result.rows = self.rows * found / self.size * weight
        result._fill(self, starts, grouped, table, hits, pairs, Vector(fresh.values()))
        return result

    def _fill(
        self,
        left: Sample,
        starts: Vector,
        grouped: Vector,
        table: Table,
        hits: Vector,
        pairs: Long,
        added: Vector,
    ) -> Status:
        """Keep at most `_KEPT` of the matching pairs, one from each equal stretch of them.

        A kept result is a result of `left`, followed by the columns `added` of a row of `table`.
        """
        width: Size = len(left.names)
        stretch: Long = pairs // _KEPT + 1
        wanted: Long = 0
        passed: Long = 0
        hit: Size
        index: Size
        self.cells.reserve(_KEPT * (width + added.size))
        for hit in range(hits.size // 2):
            first: Size = starts.data[hits.data[2 * hit + 1]]
            count: Size = starts.data[hits.data[2 * hit + 1] + 1] - first
            while wanted < passed + count and self.size < _KEPT:
                row: Size = grouped.data[first + wanted - passed]
                memcpy(self.cells.data + self.cells.size, left.cells.data + row * width, 4 * width)
                self.cells.size += width
                for index in range(added.size):
                    self.cells.push(table._word(hits.data[2 * hit], added.data[index]))
                self.size += 1
                wanted = (
                    self.size * stretch + (cython.cast(Word, self.size) * GOLDEN >> 40) % stretch
                )
            passed += count
        return 0
