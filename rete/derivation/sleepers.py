"""The module for a class with many clauses, such as the rows of a decision table.

A clause that reads only routed memories *sleeps* until a router changes one of them. A refresh
pulls the routers, and then runs just the clauses that those have woken. So a new fact costs the
same however many clauses there are.
"""

from __future__ import annotations

from typing import Any

import cython

from rete.derivation.modules import Seminaive
from rete.derivation.parts import Part
from rete.network.alpha import RoutedMemory, origins_of_change
from rete.network.nodes import Node
from yieldindex.joins.join import Join
from yieldindex.storage.table import Table


class Sleeper:
    """One clause, which listens to `memories`. When it wakes, it enters itself in `woken`."""

    def __init__(self, part: Part, memories: list[Any], woken: list[Sleeper]) -> None:
        self.joins, self.inputs, self.faults = part.nonrecursive, part.inputs, part.faults
        self.memories, self.woken = memories, woken
        self.is_awake: cython.bint = False
        self.is_new: cython.bint = True

    def wake(self) -> None:
        if not self.is_awake:
            self.woken.append(self)
            self.is_awake = True


class Sleepers(Seminaive):
    """`joins` has only those of the first `roused` clauses in `woken`, until the refresh ends."""

    def __init__(self) -> None:
        Seminaive.__init__(self)
        self.by_part: dict[Part, Sleeper] = {}
        self.woken: list[Sleeper] = []
        self.roused: cython.Py_ssize_t = 0

    def admit(self, part: Part) -> bool:
        """Take over a part's joins if it can sleep. The stratum then pulls only its routers."""
        if not part.is_routed or part.recursive or part.is_entangled or not part.nonrecursive:
            return False
        memories: list[Any] = [each for node in part.inputs for each in origins_of_change(node)]
        if not all([isinstance(memory, RoutedMemory) for memory in memories]):
            return False
        sleeper: Sleeper = Sleeper(part, memories, self.woken)
        self.by_part[part] = sleeper
        for memory in memories:
            memory.listeners[sleeper] = None
        part.pulled = [router for memory in memories for router in memory.routers]
        part.assumptions = []  # To check them would be to pull its inputs.
        sleeper.wake()
        return True

    def dismiss(self, part: Part) -> None:
        sleeper: Sleeper = self.by_part.pop(part)
        for memory in sleeper.memories:
            memory.listeners.pop(sleeper, None)
        sleeper.joins, sleeper.inputs = [], []
        if sleeper.is_awake:
            self.woken.remove(sleeper)
            self.joins, self.roused = [], 0

    def rouse(self) -> None:
        """Pull the inputs of the clauses that have been woken, and take on their joins."""
        node: Node
        join: Join
        while self.roused < len(self.woken):
            sleeper: Sleeper = self.woken[self.roused]
            for node in sleeper.inputs:
                node.pull()
            for join in sleeper.joins:
                if sleeper.is_new:
                    join.restart()
                self.joins.append(join)
            sleeper.is_new = False
            self.roused += 1

    def restart(self) -> None:
        sleeper: Sleeper
        for sleeper in self.by_part.values():
            sleeper.wake()
        self.rouse()
        join: Join
        for join in self.joins:
            join.restart()

    def detach(self) -> None:
        sleeper: Sleeper
        for sleeper in self.by_part.values():
            for join in sleeper.joins:
                join.detach()
            for table in sleeper.faults:
                table.clear()

    def settle_faults(self) -> cython.bint:
        """Finish the change to the woken clauses' faults. Return True if they may have changed."""
        sleeper: Sleeper
        table: Table
        has_any: cython.bint = False
        for sleeper in self.woken:
            for table in sleeper.faults:
                has_any = has_any or table.live > 0
                table.close_change()
        return has_any

    def finish(self) -> None:
        sleeper: Sleeper
        for sleeper in self.woken:
            sleeper.is_awake = False
        self.woken.clear()
        self.joins.clear()
        self.roused = self.effort = 0
