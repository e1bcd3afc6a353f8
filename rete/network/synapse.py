"""Synapses: the connections through which the network's nodes read each other.

The word is from Lee and Schor, "Dynamic Augmentation of Generalized Rete Networks" (sections 2.3
and 3.4). There a synapse records where a new rule's own nodes branch off from those that it
shares, and serves to fill the new nodes from the old ones.

Here every connection is a synapse, and it stays. Nothing is pushed through it. It is the reader's
place in the log of its source's table, and the reader takes what is new when it is pulled. A new
synapse starts at the beginning of that log, where every live row is news. So the code that keeps a
node up to date also fills it for the first time, and a rule that is added late sees the old facts.
"""

from __future__ import annotations

from rete.network.nodes import Memory, Node
from yieldindex.storage.table import Cursor, Reader


class Synapse(Cursor):
    """A cursor on one memory of the network. `reader` is the node or rule that reads through it."""

    def __init__(self, memory: Memory, reader: Reader) -> None:
        Cursor.__init__(self, memory.table, reader)
        self.source: Node = memory.node

    @property
    def kind(self) -> str:
        """An "alpha" synapse brings single facts, and a "beta" synapse brings partial matches."""
        return "alpha" if self.source.holds_facts() else "beta"

    def __repr__(self) -> str:
        return f"<{self.kind} synapse from {type(self.source).__name__} {self.source.serial}>"
