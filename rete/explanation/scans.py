"""Finds the steps of a plan whose work can be far more than their results, and says why.

docs/guide/conditions.md lists these shapes for users.
"""

from __future__ import annotations

from bisect import bisect_right
from itertools import accumulate

from rete.derivation.stratum import Stratum
from rete.network.aggregates import AggregateNode
from rete.network.correlation import ranged_column
from rete.network.expressions import Assignment, Equality
from rete.network.joins import JoinNode
from rete.network.nodes import Node
from rete.network.range_aggregates import RangeAggregateNode
from yieldindex.joins.spec import JoinSpec
from yieldindex.joins.steps import Generator, Operator

_UNSEARCHABLE = "a test on both sides is no equality or range, so it is tried on every pair"


def why_it_scans(node: Node) -> str:
    """The reason, or "" if the node does not scan."""
    if isinstance(node, JoinNode) and any(_scans(join.spec) for join in node.joins):
        return _UNSEARCHABLE
    if isinstance(node, Stratum):
        joins = [join for part in node.parts for join in part.nonrecursive + part.recursive]
        return _UNSEARCHABLE if any(_scans(join.spec) for join in joins) else ""
    if isinstance(node, RangeAggregateNode) and node.spec.unequal_cell < 0:
        seeds, rows = (memory.table.width for memory in node.reads)
        if ranged_column(node.spec.limits, range(seeds, seeds + rows)) is None:
            return "its tests are no range on one field, so it tries rows one by one"
    if isinstance(node, AggregateNode) and isinstance(matches := node.reads[0].node, JoinNode):
        if len(node.reads) > 1 and any(_ties(join.spec) for join in matches.joins):
            return "it cannot be read from an ordered index, so it visits every match"
    return ""


def _ties(spec: JoinSpec) -> list[Operator]:
    """The tests that read more than one input, unless a whole key finds the one row to test."""
    ends = list(accumulate(table.width for table in spec.tables))
    joined = {register for group in spec.equal for register in group}
    keys = [
        range(end - t.width, end)[: t.key_width] for end, t in zip(ends, spec.tables, strict=True)
    ]
    if any(joined.issuperset(key) for key in keys):
        return []
    return [
        test
        for test in (*spec.filters, *spec.checks)
        if not isinstance(test, Assignment | Generator | Equality)
        if len({bisect_right(ends, register) for register in test.reads} - {len(ends)}) > 1
    ]


def _scans(spec: JoinSpec) -> bool:
    """True if tests tie the inputs together, and none of them can be searched by."""
    return bool(_ties(spec)) and not any(b.register >= 0 and b.reads for b in spec.bounds)
