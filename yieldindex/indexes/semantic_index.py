"""The Yield index's semantic index, and its dummy tuples.

"Yield index" is the name that Qin, Tao, Huang and Lü give to their structure, in "An index
structure supporting rule activation". Its first half, in `data_index`, groups each table's rows by
a key. The semantic index is the second half. It links each such group to the group with the same
key on the other side of a join.

A *dummy tuple* stands for a partner that has not come yet. It has no class of its own: it is an
empty group in the other side's data index, made by `SemanticIndex.partner`. Say that orders join
customers, and an order of customer 7 comes first. We enter the key 7 in the customers' index, with
no rows and a link back to the orders. When customer 7 arrives, the one search that stores the row
lands on that group, and the link leads to the waiting orders with no second search.

`rete.network.routing` builds on this to let many rules wait in one index.

Invariant: a link is only a hint. It is checked against its key whenever it is followed, so either
data index may be rebuilt at any time without telling the other.
"""

from __future__ import annotations

import cython

from yieldindex.indexes.data_index import DataIndex
from yieldindex.storage.vector import Vector

if not cython.compiled:
    from yieldindex.native import Keys, Long, Size, Status, Words, memcmp, poll_signals


class SemanticIndex:
    """The links from the groups of `own` to those of `other`.

    `forward` has the partner of each group of `own`, and `backward` that of each group of `other`.
    The semantic index for the opposite direction shares both vectors, with their roles swapped.
    """

    def __init__(self, own: DataIndex, other: DataIndex) -> None:
        self.own = own
        self.other = other
        self.forward: Vector = own.partners.get(id(other)) or own.partners.put(id(other), Vector())
        self.backward: Vector = other.partners.get(id(own)) or other.partners.put(id(own), Vector())

    def is_useful(self) -> cython.bint:
        """True if `own` will know the group of each new row, which it does after small changes."""
        if self.own.table.is_shared or self.other.table.is_shared:
            return False  # Another thread may be reading the index that would get a dummy tuple.
        new_rows: Size = self.own.table.size - self.own.rows
        return self.own.built() and new_rows <= self.own.thresholds.bulk_index_rows

    def sync(self) -> Status:
        """Bring both data indexes up to date."""
        if self.other.groups.size > 4 * (self.own.table.size + self.other.table.size) + 1024:
            # Most of its groups are dummy tuples that no row waits for now, so have it rebuilt.
            self.other.generation = -1
            self.backward.truncate(0)
        self.own.sync()
        return self.other.sync()

    def count_waiting(self) -> Size:
        """Link every group of `own` that has rows, and count the links to dummy tuples."""
        searches: Long = self.other.meter.index_accesses  # To look on is not the engine's work.
        self.sync()
        waiting: Size = 0
        group: Size
        for group in range(self.own.groups.size):
            poll_signals(group, 18)
            if self.own.length(group):
                waiting += not self.other.length(self.partner(group))
        self.other.meter.index_accesses = searches
        return waiting

    def partner(self, group: Size) -> Size:
        """The group of `other` with this group's key. If there is none, make a dummy tuple."""
        width: Size = self.own.groups.width
        mine: Keys = self.own.groups.cells.data + group * self.own.groups.stride
        linked: Size
        if group < self.forward.size:
            linked = self.forward.data[group]
            if linked < self.other.groups.size:
                theirs: Keys = self.other.groups.cells.data + linked * self.other.groups.stride
                if memcmp(mine, theirs, 4 * width) == 0:
                    return linked
        key: Words = self.own.key.words(width)
        self.own.groups.read(group, key)
        self.other.meter.index_accesses += 1
        linked = self.other.enter(key)  # If the key is new, this empty group is the dummy tuple.
        self.forward.pad(group + 1, 0xFF)  # A cell of all ones means that there is no link yet.
        self.forward.data[group] = linked
        self.backward.pad(linked + 1, 0xFF)
        self.backward.data[linked] = group
        return linked
