"""Builds independent strata side by side."""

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
    from yieldindex.native import Size, Status


class _PullStrata(Job):
    def __init__(self, strata: Sequence[Stratum]) -> None:
        Job.__init__(self, len(strata))
        self.strata = list(strata)

    def perform(self, worker: Size, task: Size) -> Status:
        return self._pull(task)

    def _pull(self, task: Size) -> Status:
        stratum: Stratum = self.strata[task]
        return stratum.pull()


def build_in_parallel(network: Network, strata: Sequence[Stratum]) -> None:
    """Build those that can run at once. The rest are left until they are pulled.

    They must read no table in common, as reading one builds its indexes. And they must compute no
    values, as the order in which those are numbered could then differ from run to run.
    """
    read: set[Table] = set()
    chosen = []
    stratum: Stratum
    node: Node
    for stratum in strata if len(strata) > 1 else ():
        if stratum.is_valid or not _only_joins(stratum):
            continue
        for node in stratum.inputs:
            network.pull(node)
        tables = {table for node in stratum.inputs for table in node.tables()}
        if (
            read.isdisjoint(tables)
            and sum([table.live for table in tables]) > network.thresholds.parallel_stratum_rows
        ):
            read |= tables
            chosen.append(stratum)
    if len(chosen) > 1:
        network.workers.run(_PullStrata(chosen))


def _only_joins(stratum: Stratum) -> bool:
    module: Seminaive
    join: Join
    for module in [each for each in stratum.modules if isinstance(each, Seminaive)]:
        for join in module.joins:
            if join.spec.checks or not all([test.native for test in join.spec.filters]):
                return False
    return not stratum.inner_nodes
