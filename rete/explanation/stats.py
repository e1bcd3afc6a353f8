"""What `Engine.stats` reports."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping

import attrs

from rete.explanation.reports import Report
from rete.matching.production import Production
from rete.network.class_node import ClassNode
from rete.network.nodes import Node, upstream


@attrs.frozen
class RuleStats:
    """Rows and bytes are those of all the memories that the rule reads, shared or not."""

    firings: int
    seconds: float  # spent matching for the rule, and in its callback
    rows: int
    bytes: int


@attrs.frozen(repr=False)
class Stats(Report):
    nodes: int
    firings: int
    index_accesses: int  # searches of an index for a key
    tuple_accesses: int  # stored rows fetched through an index
    bytes: int  # of tables and their hash indexes, apart from Python objects
    rules: Mapping[str, RuleStats]

    @property
    def by_time(self) -> list[str]:
        """The names of the rules, the slowest first."""
        return sorted(self.rules, key=lambda name: -self.rules[name].seconds)

    @property
    def by_memory(self) -> list[str]:
        return sorted(self.rules, key=lambda name: -self.rules[name].bytes)

    def _lines(self) -> Iterator[str]:
        yield f"{self.nodes:,} nodes, {self.bytes:,} bytes, {self.firings:,} firings"
        yield f"{self.index_accesses:,} index accesses, {self.tuple_accesses:,} tuple accesses"
        yield f"{'seconds':>9} {'bytes':>14} {'rows':>12} {'firings':>12}  rule"
        heaviest = {*self.by_time[:15], *self.by_memory[:5]}
        for name, rule in ((name, self.rules[name]) for name in self.by_time if name in heaviest):
            yield f"{rule.seconds:9.4f} {rule.bytes:14,} {rule.rows:12,} {rule.firings:12,}  {name}"
        if len(self.rules) > len(heaviest):
            yield f"and {len(self.rules) - len(heaviest):,} more rules"


def bytes_of(nodes: Iterable[Node]) -> int:
    return sum(node.nbytes() for node in nodes)


def rule_stats(production: Production) -> RuleStats:
    assert production.merged is not None
    nodes = [
        node for node in upstream(production.merged.matches.node) if not isinstance(node, ClassNode)
    ]
    rows = sum(table.live for node in nodes for table in node.tables())
    return RuleStats(production.firings, production.nanoseconds / 1e9, rows, bytes_of(nodes))
