"""What a plan took for granted about sizes."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import cython

from rete.network.nodes import Consumer, Memory, Node
from yieldindex.storage.table import Table

if not cython.compiled:
    from yieldindex.native import Size, Status


class Assumption:
    """That a memory has not grown far or, if it has, that `recheck` is still true.

    `owner` is the stratum whose plan it is about, or None if it is the reader's own.
    """

    def __init__(self, memory: Memory, recheck: Callable[[], bool] | None = None) -> None:
        self.memory = memory
        self.node: Node = memory.node
        self.table: Table = memory.table
        self.recheck = recheck
        self.owner: Consumer | None = None
        self.limit: Size
        self._renew()

    def _renew(self) -> Status:
        self.limit = 4 * self.table.live + self.node.network.thresholds.growth_slack
        return 0

    def holds(self) -> cython.bint:
        self.node.pull()
        if self.table.live <= self.limit:
            return True
        self._renew()
        return self.recheck is not None and self.recheck()


def all_hold(assumptions: Sequence[Assumption]) -> cython.bint:
    """Asked before a plan is pulled. At the first that fails, its owner is retired."""
    assumption: Assumption
    for assumption in assumptions:
        if not assumption.holds():
            if assumption.owner is not None:
                assumption.owner.retire()
            return False
    return True
