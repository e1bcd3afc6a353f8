"""Routes in a sensor network, on three shards. Needs the extra `ray`.

This is the path-vector program of section 5.2.2 in Qin, Tao, Huang and Lü's paper on the Yield
index. A link is kept at the node where it starts, and so is a path. To extend a path backwards
over a link, the link is first forwarded to the node where it ends.
"""

from rete import Fact, RuleSet, V, agg, call
from rete.cluster import Cluster


class Link(Fact, address="source"):
    source: str
    target: str
    cost: int


class LinkTo(Fact, address="target"):
    source: str
    target: str
    cost: int


class Path(Fact, address="source"):
    source: str
    goal: str
    hops: tuple[str, ...]
    cost: int


class Route(Fact, address="source"):
    source: str
    goal: str
    hops: tuple[str, ...]
    cost: int


rules = RuleSet()
rules.derive(LinkTo.of(V.s, V.z, V.c), when=[Link.of(V.s, V.z, V.c)])
rules.derive(
    Path.of(V.s, V.d, call(lambda *ends: ends, V.s, V.d), V.c),
    when=[Link.of(V.s, V.d, V.c)],
)
rules.derive(
    Path.of(V.s, V.d, call(lambda s, rest: (s, *rest), V.s, V.rest), V.c1 + V.c2),
    when=[
        LinkTo.of(V.s, V.z, V.c1),
        Path.of(V.z, V.d, V.rest, V.c2),
        lambda s, rest: s not in rest,
    ],
)
rules.derive(
    Route.of(V.s, V.d, V.hops, V.c),
    when=[
        Path.of(V.s, V.d, V.hops, V.c),
        V.c == agg.min(V.other, Path.of(V.s, V.d, cost=V.other)),
    ],
)

RADIO = [("gate", "barn", 1), ("barn", "mill", 2), ("mill", "pond", 1), ("gate", "mill", 5)]

with Cluster(rules, shards=3) as cluster:
    cluster.load(Link, [*RADIO, *((b, a, cost) for a, b, cost in RADIO)])

    def best(source: str, goal: str) -> list[tuple[tuple[str, ...], int]]:
        found = [(m.hops, m.cost) for m in cluster.match(Route.of(source, goal, V.hops, V.cost))]
        print(f"{source} to {goal}: {found or 'no route'}")
        return found

    assert best("gate", "pond") == [(("gate", "barn", "mill", "pond"), 4)]
    cluster.retract(Link("barn", "mill", 2))
    assert best("gate", "pond") == [(("gate", "mill", "pond"), 6)]
    cluster.retract(Link("mill", "pond", 1))
    assert best("gate", "pond") == []
