"""The module for equivalence relations, after Nappa: classes on union-find, and never pairs."""

from __future__ import annotations

from collections.abc import Sequence

import cython

from rete.derivation.modules import Module
from yieldindex.index import DataIndex, Meter, data_index
from yieldindex.partition import Partition
from yieldindex.table import Cursor, Reader, Table
from yieldindex.vector import Vector

if not cython.compiled:
    from yieldindex.native import BATCH, Key, Keys, Size, Status, Word, Words, pace, prefetch


class Ties:
    """A table whose rows make elements equivalent.

    With a `partner_column` each row links two elements. Otherwise the rows that agree on
    `bundle_columns` are a bundle, all of whose elements are equivalent; an element alone in its
    bundle is equivalent to itself only if the bundles are `reflexive`.
    """

    def __init__(
        self,
        table: Table,
        reader: Reader,
        meter: Meter,
        column: Size,
        partner_column: Size = -1,
        bundle_columns: Sequence[int] = (),
        reflexive: cython.bint = True,
    ) -> None:
        self.cursor = Cursor(table, reader)
        self.table = table
        self.column = column
        self.partner_column = partner_column
        self.reflexive = reflexive
        self.by_element: DataIndex = data_index(table, [column], meter)
        self.bundles: DataIndex | None = None
        if partner_column < 0:
            self.bundles = data_index(table, bundle_columns, meter)
        self.row = Vector()
        self.row.words(table.width)

    def unite(self, partition: Partition, row: Size) -> Status:
        words: Words = cython.cast(Words, self.row.data)
        self.table.read(row, words)
        element: Word = words[self.column]
        if self.bundles is None:
            return partition.unite(element, words[self.partner_column])
        # Tying each row of a bundle to its oldest ties them all.
        older: Size = self.bundles.first_alike(row)
        if older == row:
            return partition.unite(element, element) if self.reflexive else 0
        self.table.read(older, words)
        return partition.unite(element, words[self.column])

    def _anticipate(self, partition: Partition, row: Size, is_soon: cython.bint) -> None:
        words: Words = cython.cast(Words, self.row.data)
        self.table.read(row, words)
        partition.densifier.anticipate(words + self.column, is_soon)
        if self.bundles is None:
            partition.densifier.anticipate(words + self.partner_column, is_soon)
        else:
            self.bundles.anticipate(row, is_soon)

    def unite_new(self, partition: Partition) -> Status:
        row: Size
        for row in range(self.cursor.rows, self.table.size):
            pace(row, 19)
            if row + 16 < self.table.size:
                self._anticipate(partition, row + 16, False)
                self._anticipate(partition, row + 8, True)
            if self.table.alive(row):
                self.unite(partition, row)
        return 0


class Equivalence(Module):
    """Keeps `members`: a row of (element, label of its class) for each element.

    A lost tie dissolves its class, which is then put together again from the ties that are left.
    Rules of the same stratum need a table that only grows while classes merge, so they read
    `history`, which also keeps an element's former labels. Two elements share a label in either
    table just when they are equivalent.
    """

    def __init__(self, members: Table, history: Table | None, meter: Meter) -> None:
        self.partition = Partition()
        self.members = members
        self.history = history
        if history is not None:
            self.history_by_element: DataIndex = data_index(history, [0], meter)
        self.ties: list[Ties] = []
        self.dissolved = Vector()
        self.roots = Vector()  # of the dissolved classes
        self.unpublished = Vector()  # changed in `history`, and not yet in `members`
        self.is_unpublished = Vector()
        self.words = Vector()
        self.words.words(2 * BATCH)

    def restart(self) -> None:
        self.detach()
        ties: Ties
        for ties in self.ties:
            ties.cursor.restart()

    def detach(self) -> None:
        self.partition = Partition()
        self.dissolved.truncate(0)
        self.roots.truncate(0)
        self.unpublished.truncate(0)
        self.is_unpublished.truncate(0)
        ties: Ties
        for ties in self.ties:
            ties.cursor.detach()

    def pending(self) -> cython.bint:
        ties: Ties
        for ties in self.ties:
            if ties.cursor.pending():
                return True
        return False

    def lost(self) -> cython.bint:
        ties: Ties
        for ties in self.ties:
            if ties.cursor.lost:
                return True
        return False

    def nbytes(self) -> int:
        return self.partition.densifier.nbytes()

    def is_cheaper_afresh(self) -> cython.bint:
        # The densifier never forgets an element, so it is renewed when most of them are gone.
        return self.partition.densifier.size > 4 * self.members.live + 1024

    def diff(self) -> None:
        self.delete()

    def delete(self) -> None:
        start: Size = self.dissolved.size
        ties: Ties
        place: Size
        for ties in self.ties:
            for place in range(ties.cursor.collect_gone()):
                word: Word = ties.table.word(ties.cursor.gone.data[place], ties.column)
                element: Size = self.partition.element(word)
                if element >= 0:
                    self.roots.push(self.partition.root(element))
                    self.partition.dissolve(self.partition.root(element), self.dissolved)
        if self.history is not None and self.dissolved.size > start:
            self._erase_history(start)

    def _erase_history(self, start: Size) -> Status:
        assert self.history is not None
        self.history_by_element.sync()
        words: Words = cython.cast(Words, self.words.data)
        place: Size
        index: Size
        for place in range(start, self.dissolved.size):
            words[0] = self.partition.word(self.dissolved.data[place])
            rows: Vector = self.history_by_element.list_rows(words)
            for index in range(rows.size):
                self.history.counter(rows.data[index], 0)[0] = 0
                self.history.doomed.push(rows.data[index])
        return 0

    def rederive(self) -> None:
        if not self.dissolved.size:
            return
        words: Words = cython.cast(Words, self.words.data)
        ties: Ties
        place: Size
        index: Size
        for ties in self.ties:
            ties.by_element.sync()
            if ties.bundles is not None:
                ties.bundles.sync()
            for place in range(self.dissolved.size):
                pace(place, 17)
                words[0] = self.partition.word(self.dissolved.data[place])
                rows: Vector = ties.by_element.list_rows(words)
                for index in range(rows.size):
                    if rows.data[index] < ties.cursor.rows:
                        ties.by_element.meter.tuple_accesses += 1
                        ties.unite(self.partition, rows.data[index])
        # The piece that has the old root keeps the old label, and so looks unchanged.
        for place in range(self.roots.size):
            if self.partition.has(self.roots.data[place]):
                self.partition.promote(self.roots.data[place])
        self.dissolved.truncate(0)
        self.roots.truncate(0)

    def add(self) -> cython.bint:
        ties: Ties
        for ties in self.ties:
            if ties.cursor.pending():
                if ties.bundles is not None:
                    ties.bundles.sync()
                if ties.table.size - ties.cursor.rows > 4096:
                    with cython.nogil:
                        ties.unite_new(self.partition)
                else:
                    ties.unite_new(self.partition)
                ties.cursor.skip()
        if self.history is None or not self.partition.changed.size:
            return False
        self._publish(self.partition.changed, self.history, False)
        self.is_unpublished.pad(self.partition.densifier.size, 0)
        place: Size
        for place in range(self.partition.changed.size):
            element: Key = self.partition.changed.data[place]
            if not self.is_unpublished.data[element]:
                self.is_unpublished.data[element] = True
                self.unpublished.push(element)
        self.partition.settle()
        return True

    def finish(self) -> None:
        elements: Vector = self.partition.changed if self.history is None else self.unpublished
        self._publish(elements, self.members, True)
        self.members.close_change()
        self.partition.settle()
        place: Size
        for place in range(self.unpublished.size):
            self.is_unpublished.data[self.unpublished.data[place]] = False
        self.unpublished.truncate(0)

    def _publish(self, elements: Vector, table: Table, replace: cython.bint) -> Status:
        """Write the present label of each element, in place of its row or beside its others."""
        words: Words = cython.cast(Words, self.words.data)
        done: Size = 0
        place: Size
        while done < elements.size:
            batch: Keys = elements.data + done
            size: Size = min(BATCH, elements.size - done)
            pace(done // BATCH, 13)
            done += size
            for place in range(size):
                prefetch(self.partition.cells(batch[place]))
            if replace and table.live:
                for place in range(size):
                    words[2 * place] = self.partition.word(batch[place])
                table.count_batch(words, size, True)
            count: Size = 0
            for place in range(size):
                if self.partition.has(batch[place]):
                    words[2 * count] = self.partition.word(batch[place])
                    words[2 * count + 1] = 2 * self.partition.root(batch[place])
                    count += 1
            table.count_batch(words, count, False)
        return 0
