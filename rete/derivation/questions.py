"""The module that keeps the goals of a query's earlier questions, and so what they have derived.

The next question then finds much of its work done. All of them are forgotten at once, by a restart
of the stratum, when they have derived too much or have too many changes to catch up with.
"""

from __future__ import annotations

from typing import Any

import cython

from rete.derivation.modules import Module
from rete.derivation.stratum import Stratum
from yieldindex.storage.table import Cursor, Reader, Table
from yieldindex.storage.vector import Vector

if not cython.compiled:
    from yieldindex.native import Long, Size, Words


class Questions(Module):
    """Adds each row that comes to `seeds` to `goals`, where it stays until the stratum restarts.

    Attributes:
        kept: How many goals it has added since then.
        asked: How many it has ever added.
    """

    def __init__(self, stratum: Stratum, seeds: Table, goals: Table) -> None:
        self.stratum, self.goals = stratum, goals
        self.seeds = Cursor(seeds, Reader())
        self.words = Vector()
        self.kept: Size = 0
        self.asked: Long = 0
        thresholds: Any = stratum.network.thresholds
        self.most_rows: Size = thresholds.kept_rows
        self.most_changes: Size = thresholds.growth_slack

    def restart(self) -> None:
        self.seeds.restart()
        self.kept = 0

    def detach(self) -> None:
        self.seeds.detach()

    def pending(self) -> cython.bint:
        return self.seeds.pending()

    def lost(self) -> cython.bint:
        """Is it time to forget the earlier questions?"""
        seeds: Table = self.seeds.table
        new: Size = seeds.live if self.seeds.lost else seeds.size - self.seeds.rows
        if self.kept + new < max(1, 2 * seeds.live):
            return False  # Most goals are still wanted.
        return self.stratum.rows() > self.most_rows or self.stratum.backlog() > self.most_changes

    def add(self) -> cython.bint:
        if self.seeds.lost:
            self.seeds.restart()
        seeds: Table = self.seeds.table
        words: Words = self.words.words(seeds.width)
        before: Size = self.kept
        row: Size
        for row in range(self.seeds.rows, seeds.size):
            if seeds.alive(row):
                seeds.read(row, words)
                known: Size = self.goals.find(words)
                if known < 0 or not self.goals.count(known, 0):
                    self.goals.add(words)
                    self.kept += 1
                    self.asked += 1
        self.seeds.skip()
        return self.kept > before
