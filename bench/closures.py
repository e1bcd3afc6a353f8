"""What it costs to build a transitive closure, to update it and to search it."""

import random
import statistics
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from bench.harness import (
    Edge,
    Reach,
    Result,
    Unavailable,
    check,
    count_paths,
    duration,
    medians,
    table_row,
    timed,
    versus,
)
from rete import Engine, V

WORDNET = Path("/usr/share/wordnet/data.noun")  # Debian's wordnet-base puts it here.
Edges = list[tuple[int, int]]


def closure_of(edges: Edges, seminaive: bool = False) -> Engine:
    engine = Engine()
    engine.derive(Reach.of(V.x, V.y), when=[Edge.of(V.x, V.y)])
    # The test always holds on these graphs, but it hides the rule from the closure algorithm.
    extra = [V.x != V.z] if seminaive else []
    engine.derive(Reach.of(V.x, V.z), when=[Reach.of(V.x, V.y), Reach.of(V.y, V.z), *extra])
    engine.load(Edge, edges)
    return engine


def build(engine: Engine) -> int:
    """Derive the closure and return its size. The lookup makes the engine build its hash too."""
    pairs = engine.count(Reach)  # This comes first, as a lookup alone is answered on demand.
    _ = Reach(0, 1) in engine
    return pairs


def hypernyms(data: Path) -> Edges:
    """WordNet's links from each noun to the more general nouns above it."""
    path = next((p for p in (data / "data.noun", WORDNET) if p.exists()), None)
    if path is None:
        raise Unavailable("install wordnet-base, or put WordNet 3.0's data.noun in the data folder")
    links = []
    for line in path.read_text().splitlines():
        words = line.partition("|")[0].split()
        if not line.startswith(" "):
            links += [
                (int(words[0]), int(words[n + 1])) for n, w in enumerate(words) if w in ("@", "@i")
            ]
    return links


def wordnet(data: Path) -> Iterator[Result | str]:
    links = hypernyms(data)
    afresh = statistics.median(timed(build, closure_of(links))[0] for _ in range(5))
    engine = closure_of(links)
    check("WordNet", build(engine), 743_241)
    updates = []
    for number, link in enumerate(random.Random(1).sample(links, 2000)):
        edge = Edge(*link)
        for change in (engine.retract, engine.insert):
            start = time.perf_counter()
            change(edge)
            pairs = engine.count(Reach)
            updates.append(time.perf_counter() - start)
            if number < 3 and change == engine.retract:
                check("WordNet less a link", pairs, count_paths(set(links) - {link}))
        check("WordNet restored", pairs, 743_241)
    median, slow = statistics.median(updates), statistics.quantiles(updates, n=100)[98]
    yield Result(
        "afresh / median update of one link", afresh / median, versus(afresh, median), 1000
    )
    for what, update in (
        ("WordNet's closure (743,241 pairs) afresh / the median update of one link", median),
        ("The same / the 99th percentile", slow),
    ):
        yield table_row(what, versus(afresh, update), afresh / update)


def random_dag(nodes: int) -> Edges:
    rng, edges = random.Random(1), {}
    while len(edges) < 10 * nodes:
        edges[tuple(sorted(rng.sample(range(nodes), 2)))] = None
    return list(edges)


def dag_r(data: Path) -> Iterator[Result]:
    # The time grows with about the cube of the size, which tells where it would pass a minute.
    nodes, plain = 1000, 0.0
    while plain < 40 and nodes < 10_000:
        nodes = min(int(nodes * min(1.5, (50 / (plain or 1)) ** (1 / 3))), 10_000)
        edges = random_dag(nodes)
        plain, pairs = timed(build, closure_of(edges, seminaive=True))
    module, same = timed(build, closure_of(edges))
    check("seminaive and module", (pairs, same), (count_paths(edges),) * 2)
    yield Result(f"seminaive / module, {nodes:,} nodes", plain / module, versus(plain, module), 100)

    edges = random_dag(10_000)
    for lost in (10, 1000, len(edges) // 4):
        kept, gone = edges[lost:], [Edge(*edge) for edge in edges[:lost]]
        ratios = []
        for _ in range(3):
            engine = closure_of(edges)
            whole = build(engine)
            update, pairs = timed(lambda e=engine, g=gone: (e.retract(*g), e.count(Reach))[1])
            del engine
            afresh, _ = timed(lambda k=kept: build(closure_of(k)))
            ratios.append((update / afresh, update, afresh))
        check(f"DAG-R less {lost} edges", (whole, pairs), (count_paths(edges), count_paths(kept)))
        ratio, update, afresh = sorted(ratios)[1]
        detail = f"{versus(update, afresh)}; {whole:,} pairs"
        yield Result(f"deleting {lost:,} edges / starting again", ratio, detail, at_most=1.5)


def search(data: Path) -> Iterator[Result | str]:
    """Ask what one node reaches, among a million edges that form rings of ten nodes."""
    edges = [(node, node - node % 10 + (node + 1) % 10) for node in range(1_000_000)]
    whole, pairs = timed(build, closure_of(edges))
    check("the rings' closure", pairs, 10_000_000)
    reaches = closure_of(edges).query(Reach.of(V.start, V.end))
    indexing, _ = timed(partial(reaches, start=0))
    starts = random.Random(1).sample(range(len(edges)), 1000)
    [(seconds, found)] = medians(lambda: [{m.end for m in reaches(start=s)} for s in starts])
    check("what nodes reach", found, [set(range(s - s % 10, s - s % 10 + 10)) for s in starts])
    one = seconds / len(starts)
    detail = f"{versus(whole, one)}; indexing took {duration(indexing)}"
    yield Result("whole closure / what one node reaches", whole / one, detail, at_least=100)
    what = "The closure of a million edges in rings of ten / what one node reaches, once indexed"
    yield table_row(what, versus(whole, one), whole / one)
