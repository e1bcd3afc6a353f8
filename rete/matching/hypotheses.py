"""What the rules and queries have noted inside one `assuming` block, so that it can be taken back.

The block's facts are undone by its transaction, and the network follows as it does after any
rollback. That leaves the records of what has fired and of which faults have been reported. A rule
puts a layer over its record when a run first comes to it in the block, so other rules cost nothing.

A task's block is closed whenever another task uses the engine, and opened again when its own task
goes on (see `rete.runtime.tasks`). So closing keeps the layers.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, Any

from rete.network.nodes import Network

if TYPE_CHECKING:
    from rete.matching.faults import FaultLog


class Hypothesis:
    """One block. Inside it, `network.hypothesis` is this object.

    Attributes:
        layers: The layer of each rule that a run has come to.
        reports: For each fault log, the changes that turn it into what it is on the other side of
            the block's edge.
        run: The state of the block's own run, which is apart from any run outside it.
    """

    __slots__ = ("is_open", "layers", "network", "outer", "reports", "run")

    def __init__(self, network: Network) -> None:
        self.network = network
        self.outer: Hypothesis | None = None
        self.is_open = False
        self.layers: dict[Any, Any] = {}
        self.reports: dict[FaultLog, dict[Hashable, object]] = {}
        self.run: Any = None

    def note_reports(self, log: FaultLog, former: Mapping[Hashable, object]) -> None:
        self.reports[log] = {**former, **self.reports.get(log, {})}

    def open(self) -> None:
        self.outer, self.network.hypothesis, self.is_open = self.network.hypothesis, self, True
        self._swap_reports()
        for production, layer in self.layers.items():
            production.cover(self, layer)

    def close(self) -> None:
        """This is safe to repeat after an interruption."""
        if self.is_open:
            for production, layer in self.layers.items():
                production.uncover(self, layer)
            self.network.hypothesis, self.is_open = self.outer, False
            self._swap_reports()

    def _swap_reports(self) -> None:
        for log, changes in self.reports.items():
            self.reports[log] = log.swap(changes)
            log.read_again()
