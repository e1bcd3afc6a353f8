"""The module for a relation that is symmetric and transitive, which stores classes and not pairs.

An equivalence class of n elements has n * n pairs. Following Nappa, "Fast Equivalence Relations in
Datalog", sections 3.1 and 3.2, the classes are kept in a union-find structure. The rest of the
engine sees a table of (element, label), where the label is the number of the class's root. After
Same(a, b) and Same(b, c), the table has (a, L), (b, L) and (c, L). `rete.planning.sources` turns a
pattern on the relation into joins with that table.

The input is *links*: the inserted pairs, and the results of the relation's other clauses, as
planned by `equivalence_plan`. Union-find cannot undo a union. So when a link is lost, any piece
that breaks off is taken out of its class, and united again from the remaining links. In a recursion
the whole class is, since its links may rest on each other. Hu, Motik and Horrocks describe a module
for such relations in section 6 of their paper, which does store the pairs.

Invariant: between refreshes, two elements have the same label exactly if live links connect them.
"""

from __future__ import annotations

from typing import Any

import cython

from rete.derivation.links import Links, Piece
from rete.derivation.modules import Module
from yieldindex.indexes.data_index import DataIndex, data_index
from yieldindex.indexes.meter import Meter
from yieldindex.storage.table import Table
from yieldindex.storage.union_find import UnionFind
from yieldindex.storage.vector import Vector

if not cython.compiled:
    from yieldindex.native import (
        BATCH,
        Key,
        Keys,
        Size,
        Status,
        Word,
        Words,
        poll_signals,
        prefetch,
    )


class Equivalence(Module):
    """Keeps one equivalence relation up to date from its `links`.

    Attributes:
        members: A row of (element, label) for each element. It is written at the end of a refresh.
        history: What the clauses of a recursive stratum read instead, or None. The insertion phase
            needs a table that only grows, so this table keeps an element's former labels when
            classes merge. Two elements share a label here, too, only if they are equivalent.
        dissolved: The elements of the classes that overdeletion has taken apart.
        roots: The elements that are to be the roots of those classes again.
        searched: The steps that have been spent on searching for pieces in this refresh.
        unpublished: The elements whose new label is in `history` but not yet in `members`.
        is_unpublished: For each element, whether it is in `unpublished`.
    """

    def __init__(self, members: Table, history: Table | None, meter: Meter) -> None:
        self.union_find = UnionFind()
        self.members = members
        self.history = history
        if history is not None:
            self.history_by_element: DataIndex = data_index(history, [0], meter)
        self.links: list[Links] = []
        self.dissolved = Vector()
        self.roots = Vector()
        self.meter = meter
        self.searched: Size = 0
        self.unpublished = Vector()
        self.is_unpublished = Vector()
        self.words = Vector()
        self.words.words(2 * BATCH)

    def restart(self) -> None:
        self.detach()
        links: Links
        for links in self.links:
            links.cursor.restart()

    def detach(self) -> None:
        self.union_find = UnionFind()
        self.dissolved.truncate(0)
        self.roots.truncate(0)
        self.unpublished.truncate(0)
        self.is_unpublished.truncate(0)
        links: Links
        for links in self.links:
            links.cursor.detach()

    def pending(self) -> cython.bint:
        links: Links
        for links in self.links:
            if links.cursor.pending():
                return True
        return False

    def lost(self) -> cython.bint:
        links: Links
        for links in self.links:
            if links.cursor.lost:
                return True
        return False

    def nbytes(self) -> int:
        return self.union_find.densifier.nbytes()

    def is_cheaper_afresh(self) -> cython.bint:
        # The densifier, which numbers the elements, never forgets any. Starting again frees that
        # memory once most of the elements are gone.
        return self.union_find.densifier.size > 4 * self.members.live + 1024

    def diff(self) -> None:
        self.delete()

    def delete(self) -> None:
        """Take out the elements that the lost links may have held in their classes."""
        start: Size = self.dissolved.size
        anchors: dict[int, int] = {}
        self.searched = 0
        links: Links
        place: Size
        for links in self.links:
            for place in range(links.cursor.collect_gone()):
                poll_signals(place, 14)
                row: Size = links.cursor.gone.data[place]
                element: Size = self.union_find.element(links.table.word(row, links.column))
                if self.history is None:
                    self._split(element, anchors)
                    if links.bundles is not None:
                        links.bundles.sync()
                    self._split(self.union_find.element(links.partner_of(row)), anchors)
                elif element >= 0:
                    self._dissolve(self.union_find.root(element))
        if self.history is not None and self.dissolved.size > start:
            self._erase_history(start)

    def _dissolve(self, root: Size) -> Status:
        start: Size = self.dissolved.size
        self.union_find.dissolve(root, self.dissolved)
        # If the root ends up in a small piece, the large one needs another. One from its middle is
        # less likely to break off next than one that happened to be united first.
        self.roots.push(self.dissolved.data[(start + self.dissolved.size) // 2])
        return self.roots.push(root)

    def _split(self, element: Size, anchors: Any) -> Status:
        """Take out the smaller piece if an end of a lost link is cut off from its class's anchor.

        The anchor is an end that was looked at before. Every piece has at least one such end.
        """
        if element < 0:
            return 0
        root: Size = self.union_find.root(element)
        size: Size = self.union_find.size_of(root)
        small: Size = max(1, 2 * self.meter.workers.thresholds.short_group)
        if size <= small:
            return self._dissolve(root)
        anchor: Size = anchors.setdefault(root, element)
        if anchor == element:
            return 0
        links: Links
        for links in self.links:
            links.sync()
        ours: Piece = Piece(self.links, self.union_find.word(element))
        theirs: Piece = Piece(self.links, self.union_find.word(anchor))
        while ours.step(theirs):
            ours, theirs = theirs, ours
            self.searched += 1
            if self.searched > size + 32 * len(self.links):
                return self._dissolve(root)
        if ours.is_met:
            return 0
        word: Word = self.union_find.word(root)
        if (
            ours.found.locate(cython.cast(Words, cython.address(word))) >= 0
            or size - ours.found.size <= small
        ):
            return self._dissolve(root)
        place: Size
        for place in range(ours.found.size):
            member: Size = self.union_find.element(ours.found._word(place, 0))
            self.dissolved.push(member)
            self.union_find.remove(member)
        if not self.union_find.has(anchor):
            anchors[root] = element
        return 0

    def _erase_history(self, start: Size) -> Status:
        """Mark the `history` rows of the elements in `dissolved[start:]` as unsupported."""
        assert self.history is not None
        self.history_by_element.sync()
        words: Words = cython.cast(Words, self.words.data)
        place: Size
        index: Size
        for place in range(start, self.dissolved.size):
            words[0] = self.union_find.word(self.dissolved.data[place])
            rows: Vector = self.history_by_element.list_rows(words)
            for index in range(rows.size):
                self.history.counter(rows.data[index], 0)[0] = 0
                self.history.unsupported.push(rows.data[index])
        return 0

    def rederive(self) -> None:
        """Unite the dissolved elements again by the remaining links. `add` applies new links."""
        if not self.dissolved.size:
            return
        words: Words = cython.cast(Words, self.words.data)
        links: Links
        place: Size
        index: Size
        for links in self.links:
            links.by_element.sync()
            if links.bundles is not None:
                links.bundles.sync()
            for place in range(self.dissolved.size):
                poll_signals(place, 17)
                words[0] = self.union_find.word(self.dissolved.data[place])
                rows: Vector = links.by_element.list_rows(words)
                for index in range(rows.size):
                    if rows.data[index] < links.cursor.rows:
                        links.by_element.meter.tuple_accesses += 1
                        links.unite(self.union_find, rows.data[index])
        # If a class has split, the piece with the old root keeps the old label, so readers see no
        # change in its rows.
        for place in range(self.roots.size):
            if self.union_find.has(self.roots.data[place]):
                self.union_find.promote(self.roots.data[place])
        self.dissolved.truncate(0)
        self.roots.truncate(0)

    def add(self) -> cython.bint:
        """Apply the new links. Returns True if `history` has new labels for clauses to read."""
        links: Links
        for links in self.links:
            if links.cursor.pending():
                if links.bundles is not None:
                    links.bundles.sync()
                self.meter.rows_read += links.table.size - links.cursor.rows
                if links.table.size - links.cursor.rows > 4096:
                    with cython.nogil:
                        links.unite_new(self.union_find)
                else:
                    links.unite_new(self.union_find)
                links.cursor.skip()
        if self.history is None or not self.union_find.changed.size:
            return False
        self._publish(self.union_find.changed, self.history, False)
        self.is_unpublished.pad(self.union_find.densifier.size, 0)
        place: Size
        for place in range(self.union_find.changed.size):
            element: Key = self.union_find.changed.data[place]
            if not self.is_unpublished.data[element]:
                self.is_unpublished.data[element] = True
                self.unpublished.push(element)
        self.union_find.settle()
        return True

    def finish(self) -> None:
        """Write the final label of each changed element to `members`."""
        elements: Vector = self.union_find.changed if self.history is None else self.unpublished
        self.meter.rows_read += elements.size
        self._publish(elements, self.members, True)
        self.members.close_change()
        self.union_find.settle()
        place: Size
        for place in range(self.unpublished.size):
            self.is_unpublished.data[self.unpublished.data[place]] = False
        self.unpublished.truncate(0)

    def _publish(self, elements: Vector, table: Table, replace: cython.bint) -> Status:
        """Write each element's current label to a table, in batches.

        With `replace`, the element's old row is removed. An element that is in no class gets no new
        row.
        """
        words: Words = cython.cast(Words, self.words.data)
        done: Size = 0
        place: Size
        while done < elements.size:
            batch: Keys = elements.data + done
            size: Size = min(BATCH, elements.size - done)
            poll_signals(done // BATCH, 13)
            done += size
            for place in range(size):
                prefetch(self.union_find.cells(batch[place]))
            if replace and table.live:
                for place in range(size):
                    words[2 * place] = self.union_find.word(batch[place])
                table.count_batch(words, size, True)
            count: Size = 0
            for place in range(size):
                if self.union_find.has(batch[place]):
                    words[2 * count] = self.union_find.word(batch[place])
                    # Twice a small integer is the word for that integer.
                    words[2 * count + 1] = 2 * self.union_find.root(batch[place])
                    count += 1
            table.count_batch(words, count, False)
        return 0
