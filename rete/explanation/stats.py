"""The objects that `Engine.stats` returns, and the measuring of one rule's part of the network."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping

import attrs

from rete.explanation.reports import Report
from rete.matching.production import Production
from rete.network.alpha import Router
from rete.network.class_node import ClassNode
from rete.network.nodes import Node, upstream


@attrs.frozen
class RuleStats:
    """The work and the size of one rule, as found in `Stats.rules`.

    A node that several rules share counts in full for each of them.

    Attributes:
        firings: How many times the rule has fired.
        seconds: The time spent finding the rule's matches and running its callback.
        rows: The number of rows in the nodes that the rule reads.
        bytes: The memory of those nodes.

    >>> class Ticket(Fact):
    ...     id: int
    >>> engine = Engine()
    >>> engine.insert(Ticket(7))
    >>> @engine.rule(Ticket.of(V.id))
    ... def announce(id): ...
    >>> fired = engine.run()
    >>> engine.stats().rules["announce"].firings
    1
    """

    firings: int
    seconds: float
    rows: int
    bytes: int


@attrs.frozen(repr=False)
class Stats(Report):
    """An engine's size and the work that it has done. It prints as a table of the costliest rules.

    Attributes:
        nodes: The number of nodes in the network, with one for each rule and each class read.
        firings: The number of matches that have fired.
        index_accesses: The number of searches of an index for a key.
        tuple_accesses: The number of stored rows that were read: through an index, from a log of
            changes, or by a scan.
        bytes: The memory of tables and hash indexes. Python objects are not counted.
        rules: A `RuleStats` for each rule, by name.

    >>> stats = Engine().stats()
    >>> stats.firings, stats.by_time
    (0, [])
    """

    nodes: int
    firings: int
    index_accesses: int
    tuple_accesses: int
    bytes: int
    rules: Mapping[str, RuleStats]

    @property
    def by_time(self) -> list[str]:
        """The names of the rules, the slowest first."""
        return sorted(self.rules, key=lambda name: -self.rules[name].seconds)

    @property
    def by_memory(self) -> list[str]:
        """The names of the rules, the one with the most bytes first."""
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
        node
        for node in upstream(production.merged.matches.node)
        if not isinstance(node, ClassNode | Router)
    ]
    rows = sum(table.live for node in nodes for table in node.tables())
    return RuleStats(production.firings, production.nanoseconds / 1e9, rows, bytes_of(nodes))
