"""Builds independent strata at the same time, on the engine's worker pool.

`Catalog.prepare` calls this for each level of strata that it has planned. The strata of one level
do not read each other.
"""

from __future__ import annotations

from collections.abc import Sequence

import cython

from rete.derivation.modules import Seminaive
from rete.derivation.stratum import Stratum
from rete.network.nodes import Network, Node
from yieldindex.joins.join import Join
from yieldindex.parallel.workers import Job
from yieldindex.storage.table import Table

if not cython.compiled:
    from yieldindex.native import NEVER, Size, Status


class _PullStrata(Job):
    """A job with one task for each stratum."""

    def __init__(self, strata: Sequence[Stratum]) -> None:
        Job.__init__(self, len(strata))
        self.strata = list(strata)

    def perform(self, worker: Size, task: Size) -> Status:
        return self._pull(task)

    def _pull(self, task: Size) -> Status:
        """Pull one stratum. Workers run without the GIL, so the .pxd declares this `with gil`."""
        stratum: Stratum = self.strata[task]
        return stratum.pull()


def build_in_parallel(network: Network, strata: Sequence[Stratum]) -> None:
    """Build the large strata that can safely run at once. The rest are built when they are pulled.

    They must compute no values, or the dictionary could number those in a different order in each
    run. Their inputs are marked as shared, so that they take turns to build indexes on them.
    """
    chosen = []
    read: set[Table] = set()
    stratum: Stratum
    node: Node
    table: Table
    for stratum in strata if len(strata) > 1 and network.byte_ceiling == NEVER else ():
        if stratum.is_valid or stratum.retired or not _only_joins(stratum):
            continue
        for node in stratum.inputs:
            network.pull(node)
        tables = {table for node in stratum.inputs for table in node.tables()}
        if sum([table.live for table in tables]) > network.thresholds.parallel_stratum_rows:
            read |= tables
            chosen.append(stratum)
    if len(chosen) > 1:
        try:
            for table in read:
                table.is_shared = True
            network.workers.run(_PullStrata(chosen))
        finally:
            for table in read:
                table.is_shared = False


def _only_joins(stratum: Stratum) -> bool:
    """Is the stratum free of checks, filters that are not native, inner nodes and sleepers?"""
    module: Seminaive
    join: Join
    for module in [each for each in stratum.modules if isinstance(each, Seminaive)]:
        for join in module.joins + module.joining:
            if join.spec.checks or not all([test.native for test in join.spec.filters]):
                return False
            if _joins_on_a_time_tag(join):
                return False
    return not (stratum.inner_nodes or stratum.sleepers.by_part)


def _joins_on_a_time_tag(join: Join) -> bool:
    """An index on a column beyond the key may have to widen the rows, which others are reading."""
    joined = {register for group in join.spec.equal for register in group}
    return any(
        [
            input.base + column in joined
            for input in join.inputs
            for column in range(input.table.key_width, input.table.width)
            if column >= input.table.stored
        ]
    )
