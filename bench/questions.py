"""Questions about one node of a recursion, against building it in full or searching by hand."""

import heapq
import random
import statistics
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

from bench.harness import Result, Unavailable, check, timed, versus
from bench.workloads import WORKLOADS, Facts, program_of
from rete import Engine, Fact, V, pattern

Roads = list[tuple[int, int, float]]


class Road(Fact):
    start: int
    end: int
    length: float


class Distance(Fact):
    start: int
    end: int
    length: float


def loaded(program: str, facts: Facts) -> Engine:
    engine = Engine()
    engine.add_program(program)
    for name, rows in facts.items():
        engine.load(engine.relation(name), rows)
    return engine


def ask(engine: Engine, node: int) -> Any:
    return engine.match(pattern(engine.relation("answer"), node, V.other))


def work_of(engine: Engine, work: Callable[[], Any]) -> tuple[float, int, Any]:
    before = engine.stats().tuple_accesses
    seconds, answer = timed(work)
    return seconds, engine.stats().tuple_accesses - before, answer


def from_one_node(data: Path) -> Iterator[Result | str]:
    """Each question is the first of a new engine, so it pays for its plans and its indexes."""
    for name in [name for name in WORKLOADS if name.startswith(("generation", "andersen"))]:
        try:
            program, facts = program_of(WORKLOADS[name], data), WORKLOADS[name].facts(data)
        except Unavailable as reason:
            yield f"  SKIPPED {name}: {reason}"
            continue
        nodes = sorted({row[name != "andersen"] for rows in facts.values() for row in rows})
        wholes = []
        for _ in range(3):
            whole = loaded(program, facts)
            wholes.append(work_of(whole, partial(whole.count, whole.relation("answer"))))
        full, accesses, _ = sorted(wholes)[1]
        sample = random.Random(1).sample(nodes, 200)
        sample.sort(key=lambda node: len(ask(whole, node)))
        for what, node in (("median", sample[100]), ("largest", sample[-1])):
            runs = []
            for _ in range(3):
                engine = loaded(program, facts)
                runs.append(work_of(engine, partial(ask, engine, node)))
            seconds, own, found = sorted(runs, key=lambda run: run[0])[1]
            check(name, {m.other for m in found}, {m.other for m in ask(whole, node)})
            share = f"{own / accesses:.2%} of the accesses"
            detail = f"{versus(seconds, full)}; {len(found):,} facts, {share}"
            yield Result(f"{name}: the {what} answer / in full", seconds / full, detail, at_most=2)


def random_roads(length: Callable[[random.Random], float]) -> Roads:
    rng, nodes = random.Random(1), 200_000
    return [(a, rng.randrange(nodes), length(rng)) for a in range(nodes) for _ in range(5)]


def grid_roads(length: Callable[[random.Random], float]) -> Roads:
    rng, side = random.Random(1), 501
    nodes = range(side * side)
    pairs = [(n, n + 1) for n in nodes if (n + 1) % side] + [(n, n + side) for n in nodes[:-side]]
    return [(*ends, length(rng)) for pair in pairs for ends in (pair, pair[::-1])]


def dijkstra(leaving: list[list[tuple[int, float]]], start: int) -> dict[int, float]:
    """The distances over at least one road, as the rules define them."""
    best = [float("inf")] * len(leaving)
    heap = [(0.0, start)]
    while heap:
        distance, node = heapq.heappop(heap)
        if distance <= best[node]:
            for end, length in leaving[node]:
                if (further := distance + length) < best[end]:
                    best[end] = further
                    heapq.heappush(heap, (further, end))
    return {node: distance for node, distance in enumerate(best) if distance < float("inf")}


def adjacency(roads: Roads) -> list[list[tuple[int, float]]]:
    leaving: list[list[tuple[int, float]]] = [[] for _ in range(1 + max(r[0] for r in roads))]
    for start, end, length in roads:
        leaving[start].append((end, length))
    return leaving


def router(roads: Roads) -> Engine:
    engine = Engine()
    engine.derive(Distance.of(V.a, V.b, V.d), [Road.of(V.a, V.b, V.d)])
    engine.derive(
        Distance.of(V.a, V.c, V.d + V.e), [Distance.of(V.a, V.b, V.d), Road.of(V.b, V.c, V.e)]
    )
    engine.least(Distance, "length")
    engine.load(Road, roads)
    return engine


def shortest_paths(data: Path) -> Iterator[Result]:
    """The rules are for all pairs. Both sides start with the graph loaded, we without an index."""
    for name, roads in {
        "random, whole lengths": partial(random_roads, lambda rng: rng.randint(1, 100)),
        "random, floats": partial(random_roads, lambda rng: 1 + 99 * rng.random()),
        "grid, whole lengths": partial(grid_roads, lambda rng: rng.randint(1, 100)),
        "grid, floats": partial(grid_roads, lambda rng: 1 + 99 * rng.random()),
    }.items():
        yield from _on_one_graph(name, list(dict.fromkeys(roads())))


def _on_one_graph(name: str, roads: Roads) -> Iterator[Result]:
    leaving, rounds = adjacency(roads), []
    for _ in range(3):
        engine = router(roads)
        query = engine.query(Distance.of(V.start, V.end, V.length))
        (ours, found), (theirs, expected) = (
            timed(partial(query, start=0)),
            timed(dijkstra, leaving, 0),
        )
        check(name, {m.end: m.length for m in found}, expected)
        rounds.append((ours, theirs))
    ours, theirs = map(statistics.median, zip(*rounds, strict=True))
    yield Result(f"{name}: heapq / ours", theirs / ours, versus(theirs, ours), at_least=1)

    # A rule follows the distances, as copying them all for each answer would hide the change.
    engine, goal, times = router(roads), max(expected), []
    latest: list[float] = []
    engine.rule(Distance.of(0, V.end, V.length), V.end >= goal)(
        lambda length: latest.append(length)
    )
    engine.run()
    rng, changed = random.Random(2), dict.fromkeys(roads)
    for road in rng.sample(roads, 500):
        other = (*road[:2], rng.choice(roads)[2])
        start = time.perf_counter()
        engine.modify(Road(*road), length=other[2])
        engine.run()
        times.append(time.perf_counter() - start)
        del changed[road]
        changed[other] = None
    expected = dijkstra(adjacency(list(changed)), 0)
    check(name, latest[-1], expected[goal])
    check(name, {m.end: m.length for m in engine.match(Distance.of(0, V.end, V.length))}, expected)
    median, fresh = statistics.median(times), min(ours, theirs)
    detail = f"{versus(fresh, median)}; the mean is {versus(statistics.mean(times))}"
    yield Result(f"{name}: afresh / median change", fresh / median, detail, at_least=300)
