"""A cluster beside the plain engine, on batches of events."""

import gc
import os
import random
import statistics
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import psutil

from bench.harness import Result, check, duration, timed
from rete import Engine, Fact, RuleSet, V, agg, call

BATCH = 10_000
BATCHES = 10
DEVICES = 1000
STORED = 1_000_000


class Limit(Fact, address="device"):
    device: int
    most: int


class Muted(Fact):
    device: int


class Reading(Fact, address="device"):
    device: int
    number: int
    value: int


def alert(device: int, value: int) -> None:
    pass


class Alarm(Fact, address="device", key="device"):
    device: int
    value: int


def one_rule() -> RuleSet:
    rules = RuleSet()
    rules.rule(
        Reading.of(V.device, value=V.value),
        Limit.of(V.device, V.most),
        V.value > V.most,
        ~Muted.of(V.device),
    )(alert)
    return rules


def monitor() -> RuleSet:
    """`one_rule`, a rule on each device's mean, and a rule whose callback inserts a fact."""
    rules = one_rule()
    mean = agg.mean(V.each, Reading.of(V.device, value=V.each))
    rules.rule(Limit.of(V.device, V.most), V.value == mean, V.value > V.most * 0.8, name="mean")(
        alert
    )

    @rules.rule(Reading.of(V.device, value=V.value), V.value > 990)
    def peak(device: int, value: int, engine: Engine) -> None:
        engine.insert(Alarm(device, value))

    return rules


def start(engine: Any) -> Any:
    engine.insert(*(Limit(device, 728 + device % 100) for device in range(DEVICES)))
    engine.insert(*map(Muted, range(0, DEVICES, 10)))
    return engine


def rows(start: int, count: int) -> list[tuple[int, int, int]]:
    rng = random.Random(start)
    return [(rng.randrange(DEVICES), n, rng.randrange(1000)) for n in range(start, start + count)]


def play(engine: Any, batches: list[list[tuple[int, int, int]]]) -> tuple[float, int]:
    """Events per second, and firings. Each batch is built, inserted, run and retracted."""
    began, fired = time.perf_counter(), 0
    for batch in batches:
        facts = [Reading(*row) for row in batch]
        engine.insert(*facts)
        fired += engine.run()
        engine.retract(*facts)
    return BATCH * len(batches) / (time.perf_counter() - began), fired


def memory(engine: Any) -> tuple[float, float]:
    """The mean private MB of the processes that hold facts, and what `STORED` more facts add."""
    where = engine.match(Limit.of(V.device), V.process == call(os.getpid))
    processes = [psutil.Process(each) for each in {match.process for match in where}]

    def size() -> float:
        return statistics.mean(process.memory_full_info().uss / 1e6 for process in processes)

    before = size()
    for first in range(0, STORED, BATCH):
        engine.load(Reading, rows(first, BATCH))
        engine.run()
    check("stored readings", engine.count(Reading), STORED)
    return before, size() - before


def plain_memory() -> tuple[float, float]:
    return memory(start(Engine(one_rule(), threads=1)))


def rates(name: str, engines: list[Any], goal: float) -> Iterator[Result]:
    batches = [rows(number * BATCH, BATCH) for number in range(BATCHES)]
    # Without this, each full collection would walk all of Ray, and slow the plain engine too.
    gc.freeze()
    runs = [[play(engine, batches) for engine in engines] for _ in range(31)]
    check("firings", {len({fired for _, fired in run}) for run in runs}, {1})
    plain, *others = (statistics.median(r for r, _ in own) for own in zip(*runs, strict=True))
    for shards, rate in enumerate(others, 1):
        detail = f"{rate:,.0f} / {plain:,.0f} a second; {rate / shards:,.0f} for each shard"
        # The host's speed drifts, so each run is compared with the plain engine's run just before
        # it.
        ratio = statistics.median(run[shards][0] / run[0][0] for run in runs)
        yield Result(f"events on {name}, {shards} shard(s) / one engine", ratio, detail, goal)


def against_one_engine(data: Path) -> Iterator[Result]:
    with ProcessPoolExecutor(1, get_context("spawn")) as process:
        plain_idle, plain_added = process.submit(plain_memory).result()
    from rete.cluster import Cluster

    for name, rules in (("three rules", monitor()), ("one light rule", one_rule())):
        with Cluster(rules, shards=1) as one, Cluster(rules, shards=2) as two:
            yield from rates(
                name, [start(each) for each in (Engine(rules, threads=1), one, two)], 0.7
            )
    for shards in (1, 2):
        with Cluster(one_rule(), shards=shards) as cluster:
            idle, added = memory(start(cluster))
            call_time, _ = timed(lambda: [Muted(0) in cluster for _ in range(500)])
        what = f"memory for a million facts, each of {shards} shard(s) / one engine"
        detail = f"{added:.0f} / {plain_added:.0f} MB, beside {idle:.0f} / {plain_idle:.0f} MB idle"
        yield Result(
            what, added / plain_added, f"{detail}; a call takes {duration(call_time / 500)}"
        )
