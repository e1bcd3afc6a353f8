"""What event time and the journal cost for each event, and whether memory stays level."""

import random
import sqlite3
import tempfile
from collections import Counter, deque
from collections.abc import Callable, Iterator
from contextlib import closing
from itertools import count
from pathlib import Path

import psutil

from bench import events
from bench.events import EVENTS, LIMITS, MUTED, SENSORS, Limit, Muted, Reading
from bench.harness import Result, check, medians, versus
from rete import Engine, EventClock, Fact, V, agg

KEEP, ROUNDS = 100_000, 9
MANY_EVENTS = 10_000_000


class Sample(Fact, time="at", keep=KEEP):
    at: int
    sensor: int
    value: int


class Stream:
    """The rule of the plain event, on the sum of a window in place of one value.

    One event comes in each second. `scale` is how many of a sensor's events a window has.
    """

    def __init__(self, window: int, scale: int) -> None:
        self.window, self.alerts = window, list[tuple[int, int]]()
        self.engine, self.seconds = Engine(clock=EventClock()), 0
        self.limits = {sensor: 500 * scale + most - 728 for sensor, most in LIMITS.items()}
        self.engine.rule(
            Sample.of(V.at, V.sensor).within(0),
            Limit.of(V.sensor, V.most),
            agg.sum(V.v, Sample.of(sensor=V.sensor, value=V.v).within(window)) > V.most,
            ~Muted.of(V.sensor),
        )(lambda at, sensor: self.alerts.append((at, sensor)))
        self.engine.insert(*(Limit(*pair) for pair in self.limits.items()), *map(Muted, MUTED))

    def play(self, readings: list[tuple[int, int]]) -> None:
        engine = self.engine
        for at, (sensor, value) in enumerate(readings, self.seconds):
            engine.insert(Sample(at, sensor, value))
            engine.run()
        self.seconds += len(readings)

    def check(self, readings: list[tuple[int, int]]) -> None:
        """Compare the alerts with a sliding sum by hand, over the readings played in a loop."""
        totals, inside, expected = Counter[int](), deque[tuple[int, int]](), []
        for at in range(self.seconds):
            sensor, value = readings[at % len(readings)]
            inside.append((sensor, value))
            totals[sensor] += value
            if totals[sensor] > self.limits[sensor] and sensor not in MUTED:
                expected.append((at, sensor))
            if len(inside) > self.window:
                sensor, value = inside.popleft()
                totals[sensor] -= value
        check("the alerts on a window", self.alerts, expected)


def windows(data: Path) -> Iterator[Result]:
    readings = events.readings(SENSORS, 1000)
    alerts: list[object] = []
    monitor = events.monitor(lambda sensor, value: alerts.append((sensor, value)))
    plain = events.play(monitor, alerts, readings)
    stream = Stream(10 * SENSORS, 13)
    stream.play(readings)
    (own, _), (other, _) = medians(lambda: stream.play(readings), plain, rounds=ROUNDS)
    share = len(stream.alerts) / stream.seconds
    stream.check(readings)
    detail = f"{versus(own / EVENTS, other / EVENTS)}; {share:.0%} fire"
    yield Result("an event with a windowed sum / the plain event", own / other, detail, at_most=3)

    # The limit is out of reach, so that both windows fire equally often.
    hot = [(1, value) for _, value in readings]
    long, short = Stream(100_000, 200_000), Stream(100, 200)
    for each in (long, short):
        each.play(hot)
    (own, _), (other, _) = medians(lambda: long.play(hot), lambda: short.play(hot), rounds=ROUNDS)
    for each in (long, short):
        each.check(hot)
    what = "an event on one key with 100,000 in its window / with 100"
    yield Result(what, own / other, versus(own / EVENTS, other / EVENTS), at_most=1.1)


class Payment(Fact, time="at", keep=600):
    at: float
    card: str
    amount: float


def soak(data: Path) -> Iterator[Result]:
    """Events come out of order, with floats, and on cards that are each used only for a while."""
    engine, rng, fired, sizes = Engine(clock=EventClock(lateness=5)), random.Random(1), count(), []
    recent = Payment.of(card=V.card, amount=V.amount).within(300)
    now = Payment.of(card=V.card).within(0)
    engine.rule(now, agg.sum(V.amount, recent) > 900, name="sum")(lambda: next(fired))
    engine.rule(agg.max(V.amount, recent, by=V.card) > 99, after=20)(lambda: next(fired))
    for number in range(MANY_EVENTS):
        card = f"card {number // 50 + rng.randrange(200)}"
        engine.insert(Payment(number / 20 - 5 * rng.random(), card, 100 * rng.random()))
        engine.run()
        if (number + 1) % (MANY_EVENTS // 10) == 0:
            sizes.append(psutil.Process().memory_info().rss / 1e6)
    detail = f"MB after each million: {', '.join(f'{size:.1f}' for size in sizes)}"
    what = f"memory after ten million events, with {next(fired):,} alerts / after one million"
    yield Result(what, sizes[-1] / sizes[0], detail, at_most=1.05)


def journal(data: Path) -> Iterator[Result]:
    for sync, many in ((True, 2000), (False, 20_000)):
        with tempfile.TemporaryDirectory() as folder:
            yield from _against_sqlite(Path(folder), sync, events.readings(SENSORS, 1000)[:many])


def _against_sqlite(folder: Path, sync: bool, readings: list[tuple[int, int]]) -> Iterator[Result]:
    """Each call that changes anything is a commit, so the two kinds of event differ in those."""
    numbers = count(1000)
    facts, alerting = events.monitor(lambda sensor, value: None), Stream(10 * SENSORS, 13)
    facts.persist(folder / "facts", sync=sync)
    alerting.engine.persist(folder / "stream", sync=sync)

    def insert_and_run() -> None:
        for sensor, _ in readings:
            facts.insert(Reading(sensor, -next(numbers)))
            facts.run()

    with closing(sqlite3.connect(folder / "bare", isolation_level=None)) as database:
        database.executescript(
            "PRAGMA locking_mode = EXCLUSIVE; PRAGMA journal_mode = WAL; PRAGMA fullfsync = ON;"
            f"PRAGMA synchronous = {'FULL' if sync else 'NORMAL'}; CREATE TABLE t (sensor, value)"
        )

        def bare() -> None:
            execute = database.cursor().execute
            for reading in readings:
                execute("INSERT INTO t VALUES (?, ?)", reading)

        works: dict[str, Callable[[], object]] = {
            "a journalled fact, inserted and run": insert_and_run,
            "a journalled event with a windowed sum": lambda: alerting.play(readings),
        }
        (other, _), *own = medians(bare, *works.values(), rounds=5)
    facts.close()
    alerting.engine.close()
    alerting.check(readings)
    reopened = events.monitor(lambda sensor, value: None)
    reopened.restore(folder / "facts")
    check("the journalled facts", reopened.facts(Reading), facts.facts(Reading))
    for what, (seconds, _) in zip(works, own, strict=True):
        detail = versus(seconds / len(readings), other / len(readings))
        yield Result(f"{what} / bare SQLite, sync={sync}", seconds / other, detail, at_most=2)
