"""Notices when the table sizes that a plan was chosen for have gone out of date.

`join_order` and `estimates` record an `Assumption` for the memories that decided a choice. Rules,
queries and readers of derived facts call `all_hold` before they pull a plan, so that a plan made
for small tables is replaced before it meets large ones.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import cython

from rete.network.nodes import Consumer, Memory, Node
from yieldindex.storage.table import Table

if not cython.compiled:
    from yieldindex.native import Long, Size, Status


class Assumption:
    """The assumption that a memory has not grown much more than fourfold.

    Attributes:
        limit: The number of rows up to which the assumption holds.
        recheck: If given, it is called when the limit is passed. A true answer means that the
            planner would still make the same choice, so the assumption holds up to a new limit.
        owner: The stratum whose plan made the assumption, or None for a rule's or query's plan.
    """

    def __init__(self, memory: Memory, recheck: Callable[[], bool] | None = None) -> None:
        self.memory = memory
        self.node: Node = memory.node
        self.table: Table = memory.table
        self.recheck = recheck
        self.owner: Consumer | None = None
        self.limit: Size
        self._renew()

    @staticmethod
    def of_nothing(memory: Memory, recheck: Callable[[], bool] | None = None) -> Assumption:
        """The assumption that a memory has no rows."""
        assumption: Assumption = Assumption(memory, recheck)
        assumption.limit = 0
        return assumption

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
    """Check the assumptions in order. The first that fails retires its owner, if it has one.

    A check may try to build a class, and give up a node that the reader has too. That also fails.
    """
    assumption: Assumption
    for assumption in assumptions:
        abandonments: Long = assumption.node.network.abandonments
        if not assumption.holds():
            if assumption.owner is not None:
                assumption.owner.retire()
            return False
        if abandonments != assumption.node.network.abandonments:
            return False
    return True
