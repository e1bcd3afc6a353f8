"""A cluster beside the plain engine, on batches of events."""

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

from bench.harness import Result, check
from rete import Engine, Fact, RuleSet, V, call

BATCH = 10_000
BATCHES = 30
DEVICES = 1000
STORED = 2_000_000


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


def rules() -> RuleSet:
    made = RuleSet()
    made.rule(
        Reading.of(V.device, value=V.value),
        Limit.of(V.device, V.most),
        V.value > V.most,
        ~Muted.of(V.device),
    )(alert)
    return made


def start(engine: Any) -> Any:
    engine.insert(*(Limit(device, 728 + device % 100) for device in range(DEVICES)))
    engine.insert(*map(Muted, range(0, DEVICES, 10)))
    return engine


def rows(start: int, count: int) -> list[tuple[int, int, int]]:
    rng = random.Random(start)
    return [(rng.randrange(DEVICES), n, rng.randrange(1000)) for n in range(start, start + count)]


def play(engine: Any, batches: list[list[Reading]]) -> tuple[float, int]:
    """Facts per second, and firings. Each batch is inserted, run and retracted."""
    began, fired = time.perf_counter(), 0
    for batch in batches:
        engine.insert(*batch)
        fired += engine.run()
        engine.retract(*batch)
    return BATCH * len(batches) / (time.perf_counter() - began), fired


def memory(engine: Any) -> tuple[float, float]:
    """The mean MB of the processes that hold the facts: now, and what two million more add."""
    where = engine.match(Limit.of(V.device), V.process == call(os.getpid))
    processes = [psutil.Process(each) for each in {match.process for match in where}]

    def size() -> float:
        return statistics.mean(process.memory_info().rss / 1e6 for process in processes)

    before = size()
    for first in range(0, STORED, BATCH):
        engine.load(Reading, rows(first, BATCH))
        engine.run()
    check("stored readings", engine.count(Reading), STORED)
    return before, size() - before


def plain_memory() -> tuple[float, float]:
    return memory(start(Engine(rules(), threads=1)))


def against_one_engine(data: Path) -> Iterator[Result]:
    with ProcessPoolExecutor(1, get_context("spawn")) as process:
        plain = process.submit(plain_memory).result()
    from rete.cluster import Cluster

    with Cluster(rules(), shards=1) as one, Cluster(rules(), shards=2) as two:
        engines = [start(each) for each in (Engine(rules(), threads=1), one, two)]
        batches = [[Reading(*row) for row in rows(n * BATCH, BATCH)] for n in range(BATCHES)]
        runs = [[play(engine, batches) for engine in engines] for _ in range(7)]
        check("firings", len({fired for run in runs for _, fired in run}), 1)
        rates = [statistics.median(rate for rate, _ in own) for own in zip(*runs, strict=True)]
        for shards, rate in enumerate(rates[1:], 1):
            detail = f"{rate:,.0f} / {rates[0]:,.0f} a second; {rate / shards:,.0f} for each shard"
            what = f"events in batches of 10,000, {shards} shard{'s' * (shards - 1)} / one engine"
            yield Result(what, rate / rates[0], detail, at_least=0.7)
        began = time.perf_counter()
        for number in range(1000):
            one.insert(Reading(0, -number, 0))
        seconds = time.perf_counter() - began
        one.retract(*(Reading(0, -number, 0) for number in range(1000)))
        yield Result(
            "one fact to a shard / an event on one engine",
            seconds / 1000 * rates[0],
            f"{seconds:.3g} ms",
        )
        for shards, cluster in enumerate((one, two), 1):
            idle, added = memory(cluster)
            detail = f"{added:.0f} / {plain[1]:.0f} MB, beside {idle:.0f} / {plain[0]:.0f} MB idle"
            yield Result(
                f"memory for two million facts, each of {shards} / one engine",
                added / plain[1],
                detail,
            )
