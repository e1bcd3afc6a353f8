"""Brings the classes that are derived across shards up to date, stratum by stratum."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence

from rete.cluster.pool import ShardPool
from rete.cluster.specs import Route
from rete.language.dependencies import Dependencies


class Forwarding:
    """`woken` collects the shards that have been sent something."""

    def __init__(self, pool: ShardPool, dependencies: Dependencies) -> None:
        self._pool, self._dependencies, self._shards = pool, dependencies, pool.shards
        self.routes: dict[type, Route] = {}
        self.woken: set[int] = set()
        self._settled: set[type] = set()
        # The pool's rebuilds, while each inbox has just what the outboxes think that they sent.
        self._agreed_at: int | None = None

    def unsettle(self) -> None:
        self._settled = set()

    def start_again(self) -> None:
        self._agreed_at = None
        self.unsettle()

    def settle(self, classes: Iterable[type]) -> None:
        """`classes` are those of some patterns."""
        if not self.routes:
            return
        heads = self._dependencies.heads_under(classes)
        while self._agreed_at != self._pool.rebuilds or not self._settled.issuperset(heads):
            agreed_at, self._agreed_at = self._agreed_at, None
            rebuilds = self._pool.rebuilds
            if agreed_at != rebuilds:
                self.unsettle()
                self._pool.execute("forget_forwarded", dict.fromkeys(self._shards, ()))
                self.woken.update(self._shards)
                rebuilds = self._pool.rebuilds
            settled, self._settled = self._settled, set()
            for level in self._dependencies.levels(heads, settled.__contains__):
                if not self._settle_level(level, rebuilds):
                    break
                settled.update(cls for stratum in level for cls in stratum)
            else:
                self._settled, self._agreed_at = settled, rebuilds

    def _settle_level(self, strata: Sequence[Sequence[type]], rebuilds: int) -> bool:
        """False if a shard has died, and with it the record of what it has sent."""
        heads = {
            cls: self._is_recursive(stratum)
            for stratum in strata
            for cls in stratum
            if cls in self.routes
        }
        waiting: Iterable[int] = self._shards if heads else ()
        for may_lose in (True, False):
            waiting = self._exchange(waiting, heads, may_lose, rebuilds)
        return self._pool.rebuilds == rebuilds

    def _is_recursive(self, stratum: Sequence[type]) -> bool:
        reads = self._dependencies.reads(self._dependencies.clauses[stratum[0]])
        return any(cls in stratum for cls, _ in reads)

    def _exchange(
        self, first: Iterable[int], heads: Mapping[type, bool], may_lose: bool, rebuilds: int
    ) -> set[int]:
        """Until nothing is on its way. Returns the shards that have rows waiting."""
        deliveries: dict[int, list[bytes]] = {shard: [] for shard in first}
        waiting: set[int] = set()
        while deliveries and self._pool.rebuilds == rebuilds:
            arguments = {shard: (own, heads, may_lose) for shard, own in deliveries.items()}
            replies, deliveries = self._pool.execute("exchange", arguments), {}
            for shard, reply in replies.items():
                news, is_waiting = reply.result
                (waiting.add if is_waiting else waiting.discard)(shard)
                for home, delivery in news.items():
                    deliveries.setdefault(home, []).append(delivery)
            self.woken.update(deliveries)
        return waiting
