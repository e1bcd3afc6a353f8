"""The join node, which is Rete's beta memory together with the join that fills it.

`body` describes and compiles each join, and `yieldindex.joins` does the joining. A node with
several bodies holds their union, as an `either` needs.
"""

from __future__ import annotations

from collections.abc import Sequence

import cython

from rete.network.body import Body
from rete.network.nodes import Network, Node
from yieldindex.joins.join import Join
from yieldindex.storage.table import Table

if not cython.compiled:
    from yieldindex.native import Size


class JoinNode(Node):
    """The union of some joins. Each row counts the ways in which the bodies produce it.

    A refresh takes all the losses and then all the gains, and only then kills the rows whose count
    is zero. A row that is lost and gained again is therefore no change to the node's readers.
    """

    def __init__(self, network: Network, bodies: Sequence[Body]) -> None:
        table = Table(network.dictionary, len(bodies[0].spec.outputs), bodies[0].spec.key_width)
        Node.__init__(self, network, table, [m.node for body in bodies for m in body.memories])
        self.multiplies = True
        # Each body's table of faults, or None for a body whose checks cannot raise.
        self.body_faults = [body.new_faults(network) for body in bodies]
        self.faults.extend([faults for faults in self.body_faults if faults is not None])
        self.joins = [
            body.join(network, table, faults, self, 0)
            for body, faults in zip(bodies, self.body_faults, strict=True)
        ]

    def refresh(self) -> None:
        join: Join
        pending: cython.bint = not self.is_valid
        for join in self.joins:
            if join.pending():
                pending = True
                if join.lost():
                    self.is_valid = False
        if not pending:
            return
        # A node inside a stratum sees its inputs change even in a one-shot run.
        is_final: cython.bint = self.network.is_one_shot and self.stratum is None
        if not self.is_valid:
            self.drop()
            for join in self.joins:
                join.restart()
            if is_final:
                self.table.stop_counting()
        self.is_valid = False
        before: Size = self.fault_changes() if self.faults else 0
        for join in self.joins:
            join.lose()
        for join in self.joins:
            join.gain()
            if is_final:
                join.forget_kernels()
        self.table.close_change()
        if before or (self.faults and self.fault_changes()):
            self.report_faults(before)
        self.is_valid = True

    def is_lost(self) -> bool:
        return any([join.lost() for join in self.joins])

    def drop(self) -> None:
        self.is_valid = False
        join: Join
        for join in self.joins:
            join.detach()
        self.table.clear()
        for faults in self.faults:
            faults.clear()
