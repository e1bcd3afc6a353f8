"""The links that make elements equivalent, and the search for what they still connect.

When a class loses a link, we search from both of its ends at once, a step on each side in turn.
Either the searches meet, and the class stands, or one runs out. That one has found a piece that has
broken off, at a cost in proportion to the smaller piece.
"""

from __future__ import annotations

from collections.abc import Sequence

import cython

from yieldindex.indexes.data_index import DataIndex, data_index
from yieldindex.indexes.meter import Meter
from yieldindex.storage.rows import HashedRows
from yieldindex.storage.table import Cursor, Table
from yieldindex.storage.union_find import UnionFind
from yieldindex.storage.vector import Vector

if not cython.compiled:
    from yieldindex.native import Key, Keys, Size, Status, Word, Words, poll_signals


class Links:
    """A table whose rows make elements equivalent. Each row has an element in `column`.

    With a `partner_column`, a row links its element to the element in that column. Otherwise the
    rows that agree on `bundle_columns` form a *bundle*, all of whose elements are equivalent. An
    element that is alone in its bundle is equivalent to itself only if `reflexive` is set.
    """

    def __init__(
        self,
        cursor: Cursor,
        meter: Meter,
        column: Size,
        partner_column: Size = -1,
        bundle_columns: Sequence[int] = (),
        reflexive: cython.bint = True,
    ) -> None:
        table: Table = cursor.table
        self.cursor = cursor
        self.table = table
        self.column = column
        self.partner_column = partner_column
        self.reflexive = reflexive
        self.by_element: DataIndex = data_index(table, [column], meter)
        self.bundles: DataIndex = None  # type: ignore[assignment]
        if partner_column < 0:
            self.bundles = data_index(table, bundle_columns, meter)
        else:
            self.by_partner: DataIndex = data_index(table, [partner_column], meter)
        self.row = Vector()
        self.row.words(table.width)

    def unite(self, union_find: UnionFind, row: Size) -> Status:
        """Apply the link in one row to the union-find structure."""
        words: Words = cython.cast(Words, self.row.data)
        self.table.read(row, words)
        element: Word = words[self.column]
        if self.bundles is None:
            return union_find.unite(element, words[self.partner_column])
        # Linking each row of a bundle to the bundle's oldest row connects them all.
        older: Size = self.bundles.first_alike(row)
        if older == row:
            return union_find.unite(element, element) if self.reflexive else 0
        self.table.read(older, words)
        return union_find.unite(element, words[self.column])

    def _prefetch(self, union_find: UnionFind, row: Size, is_soon: cython.bint) -> None:
        words: Words = cython.cast(Words, self.row.data)
        self.table.read(row, words)
        union_find.densifier.prefetch(words + self.column, is_soon)
        if self.bundles is None:
            union_find.densifier.prefetch(words + self.partner_column, is_soon)
        else:
            self.bundles.prefetch(row, is_soon)

    def unite_new(self, union_find: UnionFind) -> Status:
        """Apply the live rows that the cursor has not seen. The caller then advances the cursor."""
        row: Size
        for row in range(self.cursor.rows, self.table.size):
            poll_signals(row, 19)
            if row + 16 < self.table.size:
                self._prefetch(union_find, row + 16, False)
                self._prefetch(union_find, row + 8, True)
            if self.table.alive(row):
                self.unite(union_find, row)
        return 0

    def sync(self) -> Status:
        """Get ready for `partner_of` and for a `Piece`."""
        self.by_element.sync()
        return (self.by_partner if self.bundles is None else self.bundles).sync()

    def partner_of(self, row: Size) -> Word:
        """The other end of a row's link. In a bundle that is the oldest row, or else itself."""
        if self.bundles is None:
            return self.table._word(row, self.partner_column)
        key: Words = cython.cast(Words, self.row.data)
        place: Size
        for place in range(self.bundles.columns.size):
            key[place] = self.table._word(row, self.bundles.columns.data[place])
        oldest: Size = self.bundles.first(key)
        return self.table._word(oldest if 0 <= oldest < self.cursor.rows else row, self.column)


class Piece:
    """A breadth-first search over the links that have been read and are still alive.

    Attributes:
        found: The keys of the elements that it has reached. It is expanding number `done`.
        way: Which links it is following from that element: twice their number, plus 1 if backward.
        rows, left: The rest of the group of rows that it is going through.
        bundled, bundled_left: The same for a bundle, which is gone through from its oldest row.
    """

    def __init__(self, links: list[Links], start: Word) -> None:
        self.links = links
        self.found = HashedRows(None, 1, 1, 0)
        self.found.number(cython.cast(Words, cython.address(start)))
        self.done: Size = 0
        self.way: Size = -1
        self.rows: Keys
        self.left: Size = 0
        self.bundled: Keys
        self.bundled_left: Size = 0
        self.is_met: cython.bint = False

    def step(self, other: Piece) -> cython.bint:
        """Follow one link. Return False if there is none left, or if `other` has been met."""
        if not (self.left or self.bundled_left):
            return self._next_way()
        links: Links = self.links[self.way >> 1]
        links.by_element.meter.tuple_accesses += 1
        is_in_bundle: cython.bint = self.bundled_left > 0
        row: Size = self.bundled[0] if is_in_bundle else self.rows[0]
        if is_in_bundle:
            self.bundled, self.bundled_left = self.bundled + 1, self.bundled_left - 1
        else:
            self.rows, self.left = self.rows + 1, self.left - 1
        if not links.table.alive(row):
            return True
        word: Word = links.table._word(row, links.column)
        if not (is_in_bundle or self.way & 1):
            word = links.partner_of(row)
            if links.bundles is not None:
                group: Size = links.bundles.group_of(cython.cast(Words, links.row.data))
                if links.bundles.members(group)[0] == row:
                    self.bundled = links.bundles.members(group)
                    self.bundled_left = links.bundles.length_below(group, links.cursor.rows)
        word = cython.cast(Key, word)
        self.is_met = other.found.locate(cython.cast(Words, cython.address(word))) >= 0
        self.found.number(cython.cast(Words, cython.address(word)))
        return not self.is_met

    def _next_way(self) -> cython.bint:
        self.way += 1
        if self.way == 2 * len(self.links):
            self.way, self.done = 0, self.done + 1
        if self.done == self.found.size:
            return False
        links: Links = self.links[self.way >> 1]
        if not self.way & 1 or links.bundles is None:
            index: DataIndex = links.by_partner if self.way & 1 else links.by_element
            word: Word = self.found._word(self.done, 0)
            group: Size = index.group_of(cython.cast(Words, cython.address(word)))
            if group >= 0:
                self.rows, self.left = (
                    index.members(group),
                    index.length_below(group, links.cursor.rows),
                )
        return True
