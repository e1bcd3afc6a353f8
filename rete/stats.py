"""What `Engine.stats` reports."""

from __future__ import annotations

from collections.abc import Iterable, Mapping

import attrs

from rete.matching.terminal import Terminal
from rete.network.nodes import Node, upstream
from rete.network.relation import Relation


@attrs.frozen
class RuleStats:
    """Rows and bytes are those of all the memories that the rule reads, shared or not."""

    firings: int
    seconds: float  # spent matching for the rule, and in its callback
    rows: int
    bytes: int


@attrs.frozen
class Stats:
    nodes: int
    firings: int
    index_accesses: int  # searches of an index for a key
    tuple_accesses: int  # stored rows fetched through an index
    bytes: int  # of tables and their hash indexes, apart from Python objects
    rules: Mapping[str, RuleStats]


def bytes_of(nodes: Iterable[Node]) -> int:
    return sum(node.nbytes() for node in nodes)


def rule_stats(terminal: Terminal) -> RuleStats:
    assert terminal.mini_rete is not None
    nodes = [node for node in upstream(terminal.mini_rete.node) if not isinstance(node, Relation)]
    rows = sum(table.live for node in nodes for table in node.tables())
    return RuleStats(terminal.firings, terminal.nanoseconds / 1e9, rows, bytes_of(nodes))
