"""What one clause adds to its stratum, so that the clause can be taken out again on its own."""

from __future__ import annotations

import attrs

from rete.language.clauses import Clause
from rete.network.nodes import Node
from rete.planning.assumptions import Assumption
from rete.planning.builder import FaultSite
from yieldindex.joins.join import Join
from yieldindex.storage.table import Table


@attrs.define(eq=False)
class Part:
    """The joins of a clause, with all that they need. What a special module needs has no `clause`.

    Attributes:
        inputs: The nodes that it reads.
        pulled: The nodes that the stratum must pull for it: its inputs or, if it sleeps, routers.
        is_entangled: It has intermediate results inside the stratum, which other clauses may share.
        is_routed: Some of its inputs are routed memories, so it may be able to sleep.
    """

    clause: Clause | None = None
    nonrecursive: list[Join] = attrs.Factory(list)
    recursive: list[Join] = attrs.Factory(list)
    faults: list[Table] = attrs.Factory(list)
    sites: list[FaultSite] = attrs.Factory(list)
    assumptions: list[Assumption] = attrs.Factory(list)
    inputs: list[Node] = attrs.Factory(list)
    pulled: list[Node] = attrs.Factory(list)
    is_entangled: bool = False
    is_routed: bool = False
