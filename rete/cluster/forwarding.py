"""The driver's side of derivation across shards. `outbox` has the shard's side.

A class is settled when every shard has exactly the derived facts of it that belong there. Classes
are settled on demand, stratum by stratum. A stratum is a group of classes that are derived from
each other, and it reads only itself and the strata before it.

Each stratum follows DRed (Hu, Motik and Horrocks) in two phases. First the shards exchange the rows
that they have overdeleted, until no shard loses more. Only then do they exchange the rows that they
have rederived or gained. Otherwise facts in a cycle across shards would keep each other alive.

Invariant: while `_agreed_at` equals the pool's count of rebuilds, each inbox holds exactly what the
outboxes have recorded as sent. A rebuilt shard has lost that record, so then every inbox is emptied
and everything is forwarded again. `_agreed_at` is None during an exchange, so that the same happens
after an error or Ctrl-C.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence

from rete.cluster.pool import ShardPool
from rete.cluster.specs import Route
from rete.language.dependencies import Dependencies


class Forwarding:
    """Relays derived facts between shards.

    Attributes:
        routes: The outbox and inbox of each class that is derived across shards.
        woken: The shards that have been sent something. The coordinator empties it.
    """

    def __init__(self, pool: ShardPool, dependencies: Dependencies) -> None:
        self._pool, self._dependencies, self._shards = pool, dependencies, pool.shards
        self.routes: dict[type, Route] = {}
        self.woken: set[int] = set()
        self._settled: set[type] = set()
        self._agreed_at: int | None = None

    def unsettle(self) -> None:
        """Note that facts have changed, so that any class may be out of date."""
        self._settled = set()

    def start_again(self) -> None:
        """Have the next `settle` empty every inbox, and forward everything again."""
        self._agreed_at = None
        self.unsettle()

    def settle(self, classes: Iterable[type]) -> None:
        """Bring up to date every derived class that patterns on `classes` depend on."""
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
        """Settle some independent strata. Return False if a shard was rebuilt meanwhile."""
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
        """Run one phase, starting from the shards in `first`, until no rows are on their way.

        `may_lose` is true in the first phase. Return the shards that have kept rows for the second.
        """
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
