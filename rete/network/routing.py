"""Finds the rules that a changed row can affect, through the semantic index.

This is the purpose of the Yield index, in Qin, Tao, Huang and Lü, "An index structure supporting
rule activation". A rule that waits for a row leaves a *dummy tuple*, which says what it waits for.
All rules whose tests have one form share a `SemanticRouter`, and so one table of dummy tuples:

    the rules' tests                          the dummy tuples (waiter, ...)
    one_of(V.region, ["north", "east"])       (7, "north"), (7, "east")
    V.sum >= 100, V.sum < 200                 (8, 100, 200)
    Payment.of(V.id), after Order.of(V.id)    (9, id) for each order that the rule has
    ~Payment.of(V.id), likewise               the same

The second is the paper's inequality entry, and the last its negation entry (section 5.2.1). The
router joins its input with the dummy tuples. A new row therefore finds those that wait for it by a
hash lookup or a range search, and is copied to just their `Waiter`s. Each of those is a memory,
which its rule reads and watches in place of the router's input.

Tests serve only as hints here: a row on which one raises is passed on, for the rule to report.

Invariant: after a pull, a waiter has every row of the input that fits one of its dummy tuples.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import cython

from rete.network.alpha import RoutedMemory, Router
from rete.network.body import Body, BodySpec
from rete.network.nodes import Memory, Network, Node
from rete.network.synapse import Synapse
from yieldindex.indexes.data_index import DataIndex, data_index
from yieldindex.joins.join import Join
from yieldindex.storage.rows import Rows
from yieldindex.storage.table import Cursor, Table
from yieldindex.storage.vector import Vector

if not cython.compiled:
    from yieldindex.native import Key, Size, Status, Words, poll_signals


class SemanticRouter(Router):
    """Joins dummy tuples of `width` cells, after the waiter's number, with the rows of `source`.

    As many cells again have the variants of those values. Without them 1 and Decimal(1) would be
    one dummy tuple, though a test's arithmetic can tell them apart.

    Attributes:
        woken: The results of that join: a waiter's number, and a row that it is to have.
        waiters: Each waiter by its number, which is its `serial`.
    """

    def __init__(self, network: Network, source: Memory, width: Size, body: BodySpec) -> None:
        Node.__init__(self, network, None, [source.node])
        self.source: Table = source.table
        self.dummies = Table(network.dictionary, 1 + 2 * width, 1 + 2 * width)
        self.by_waiter: DataIndex = data_index(self.dummies, [0], network.meter)
        self.woken = Table(network.dictionary, len(body.outputs), len(body.outputs))
        self.cursor = Cursor(self.woken, self)
        self.cursor.restart()
        both = Body(body, (Memory(self, self.dummies), source))
        self.join: Join = both.join(network, self.woken, None, self, 0)
        self.waiters: dict[int, Waiter] = {}
        self.changed: list[Any] = []
        self.words = Vector()

    def refresh(self) -> None:
        self.catch_up(None)

    def catch_up(self, asking: Waiter | None) -> Status:
        """Take in new rows and dummy tuples. The waiter that is `asking` needs no waking."""
        row: Size
        if not self.is_valid or self.join.lost():
            # Rows that are found again are then no change to their waiters.
            for row in range(self.woken.size):
                if self.woken.alive(row):
                    self.woken.counter(row, 0)[0] = 0
                    self.woken.unsupported.push(row)
            self.join.restart()
        elif not self.join.pending():
            return 0
        self.is_valid = False
        self.join.lose()
        self.join.gain()
        self.woken.kill_unsupported()
        for row in range(self.cursor.collect_gone()):
            self._send(self.cursor.gone.data[row], True)
        for row in range(self.cursor.rows, self.woken.size):
            if self.woken.alive(row):
                self._send(row, False)
        self.cursor.skip()
        self.woken.recycle()
        self.woken.reclaim()
        self.dummies.reclaim()
        while self.changed:
            waiter: Waiter = self.changed.pop()
            if waiter is asking:
                waiter.is_changed = False
                waiter.table.close_change()
            else:
                waiter.announce()
        self.is_valid = True
        return 0

    def _send(self, row: Size, losing: cython.bint) -> Status:
        poll_signals(row, 14)
        self.network.meter.rows_read += 1
        words: Words = self.words.words(self.woken.width)
        self.woken.read(row, words)
        waiter: Waiter | None = self.waiters.get(self.network.dictionary.decode(words[0]))
        return 0 if waiter is None else waiter.take(words + 1, losing, self.changed)

    def dummy(self, waiter: Waiter, rows: Rows, row: Size, cells: Vector) -> Words:
        """The dummy tuple for some cells of a row, in a buffer that the next call overwrites."""
        poll_signals(row, 14)
        self.network.meter.rows_read += 1
        words: Words = self.words.words(self.dummies.width)
        words[0] = self.network.dictionary.encode_integer(waiter.serial)
        place: Size
        for place in range(cells.size):
            words[1 + place] = rows._word(row, cells.data[place])
            words[1 + cells.size + place] = cython.cast(Key, 2 * (words[1 + place] >> 32))
        return words

    def dummies_of(self, waiter: Waiter) -> Vector:
        key: Words = self.words.words(1)
        key[0] = self.network.dictionary.encode_integer(waiter.serial)
        self.by_waiter.sync()
        return self.by_waiter.list_rows(key)

    def dismiss(self, waiter: Waiter) -> Status:
        """Remove all of a waiter's dummy tuples."""
        rows: Vector = self.dummies_of(waiter)
        place: Size
        for place in range(rows.size):
            self.dummies.kill(rows.data[place])
        return 0

    def is_lost(self) -> bool:
        return self.join.lost()

    def tolerates(self, lag: Size) -> cython.bint:
        return lag <= self.source.live + self.dummies.live

    def nbytes(self) -> int:
        return self.dummies.nbytes() + self.woken.nbytes()

    def drop(self) -> None:
        self.is_valid = False
        self.join.detach()


class Waiter(RoutedMemory):
    """The rows of one memory that fit some dummy tuples, which may lie in several routers."""

    def __init__(self, routers: Sequence[SemanticRouter], others: Sequence[Node] = ()) -> None:
        router: SemanticRouter = routers[0]
        RoutedMemory.__init__(self, router.source, routers, others)
        for router in routers:
            router.waiters[self.serial] = self

    def waiting(self) -> int:
        """How many dummy tuples it has in the routers."""
        router: SemanticRouter
        return sum([router.dummies_of(self).size for router in self.routers])

    def holds_facts(self) -> bool:
        return self.reads[0].node.holds_facts()

    def drop(self) -> None:
        self.is_valid = False

    def close(self) -> None:
        self.drop()
        self.table.clear()
        router: SemanticRouter
        for router in self.routers:
            del router.waiters[self.serial]
            router.dismiss(self)


class FilterMemory(Waiter):
    """The rows that may pass a rule's tests. `entries` has the constants for each router."""

    def __init__(self, routers: Sequence[SemanticRouter], entries: Sequence[Any]) -> None:
        Waiter.__init__(self, routers)
        self.entries = list(entries)

    def refresh(self) -> None:
        router: SemanticRouter
        if not self.is_valid:
            for router, rows in zip(self.routers, self.entries, strict=True):
                constants = Rows(self.network.dictionary, len(rows[0]))
                cells = Vector(range(constants.width))
                for values in rows:
                    constants.append_values(values)
                    router.dummies.add(router.dummy(self, constants, constants.size - 1, cells))
                router.catch_up(self)
            self.is_valid = True


class PartnerMemory(Waiter):
    """The rows that may have a partner in `asking`, whose `cells` make up the dummy tuples."""

    def __init__(self, router: SemanticRouter, asking: Memory, cells: Sequence[int]) -> None:
        Waiter.__init__(self, [router], [asking.node])
        self.router = router
        self.asking = Synapse(asking, self)
        self.cells = Vector(cells)

    def refresh(self) -> None:
        if not self.is_valid or self.asking.lost:
            self.router.dismiss(self)
            self.asking.restart()
        elif not self.asking.pending():
            return
        self.is_valid = False
        row: Size
        for row in range(self.asking.collect_gone()):
            self.router.dummies.subtract(self._dummy(self.asking.gone.data[row]))
        for row in range(self.asking.rows, self.asking.table.size):
            if self.asking.table.alive(row):
                self.router.dummies.add(self._dummy(row))
        self.asking.skip()
        self.router.dummies.kill_unsupported()
        self.router.catch_up(self)
        self.is_valid = True

    def _dummy(self, row: Size) -> Words:
        return self.router.dummy(self, self.asking.table, row, self.cells)

    def is_lost(self) -> bool:
        return self.asking.lost

    def drop(self) -> None:
        self.is_valid = False
        self.asking.detach()
