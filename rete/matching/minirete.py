"""A mini-Rete: the nodes of one rule or query, merged into the network."""

from __future__ import annotations

from typing import Literal

from rete.derivation.catalog import Catalog, CatalogBuilder
from rete.derivation.stratum import Stratum
from rete.language.items import Analysis
from rete.matching.layout import Layout
from rete.network.nodes import Consumer, Memory, upstream
from rete.planning.drafts import Needs, Partial
from rete.planning.planner import plan


class MiniRete:
    """Pins its nodes for `consumer` until released. `seed` has the given values of a query."""

    def __init__(
        self,
        catalog: Catalog,
        analysis: Analysis,
        purpose: Literal["rule", "query"],
        consumer: Consumer,
        evaluate: bool = True,
        seed: Memory | None = None,
    ) -> None:
        catalog.declare(analysis)
        builder = CatalogBuilder(catalog, purpose, evaluate)
        start = [] if seed is None else [Partial(seed, analysis.given, is_raw=True, leads=True)]
        identity = analysis.scope.identity
        last = builder.close(plan(builder, analysis, identity, *start), Needs(frozenset(identity)))
        self.node, self.table = last.memory
        self.layout = Layout(analysis, last.columns, catalog.network.dictionary)
        self.strata = [node for node in upstream(self.node) if isinstance(node, Stratum)]
        self.sites = builder.sites + [site for stratum in self.strata for site in stratum.sites]
        self._consumer = consumer
        self._pinned = [self.node, *builder.searched]
        for node in self._pinned:
            node.consumers[consumer] = None

    def release(self, successor: MiniRete | None = None) -> None:
        for node in self._pinned:
            if successor is None or node not in successor._pinned:
                node.network.release(node, self._consumer)
