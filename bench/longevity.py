"""What snapshots cost, and whether memory stays level over a long run."""

import random
import tempfile
from collections.abc import Iterator
from pathlib import Path

import psutil

from bench.harness import Edge, Reach, Result, check, medians, versus
from rete import Engine, Fact, RuleSet, V, agg

FACTS = 1_000_000
EVENTS = 10_000_000


class Counted(Fact):
    id: int
    group: int
    amount: int


class Named(Fact):
    id: int
    name: str
    price: float


def snapshots(data: Path) -> Iterator[Result]:
    rng = random.Random(1)
    lines = {
        Counted: lambda n: f"{n},{rng.randrange(1000)},{rng.randrange(10**6)}\n",
        Named: lambda n: f"{n},item{rng.randrange(FACTS // 10)},{rng.randrange(10**6) / 100}\n",
    }
    on_each = RuleSet()
    on_each.rule(Counted.of(V.id, amount=V.amount), V.amount >= 0, name="each")(lambda: None)
    for kind, cls, rules in (
        ("integers", Counted, RuleSet()),
        ("text and floats", Named, RuleSet()),
        ("integers, all fired", Counted, on_each),
    ):
        with tempfile.TemporaryDirectory() as folder:
            table, snapshot = Path(folder, "facts.csv"), Path(folder, "state")
            table.write_text("".join(map(lines[cls], range(FACTS))))
            yield from _against_csv(kind, cls, rules, table, snapshot)


def _against_csv(
    kind: str, cls: type, rules: RuleSet, table: Path, snapshot: Path
) -> Iterator[Result]:
    def load() -> Engine:
        engine = Engine(rules)
        engine.load(cls, table, header=False)
        return engine

    def restore() -> Engine:
        engine = Engine(rules)
        engine.restore(snapshot, classes=[cls])
        check("firings after a restore", engine.run(), 0)
        return engine

    source = load()
    source.run()
    (loading, _), (saving, _), (restoring, restored) = medians(
        load, lambda: source.save(snapshot, classes=[cls]), restore
    )
    check("the facts restored", restored.facts(cls), source.facts(cls))
    for verb, seconds in (("save", saving), ("restore", restoring)):
        what = f"{verb} / load from CSV, a million facts of {kind}"
        yield Result(what, seconds / loading, versus(seconds, loading), at_most=3)


class Event(Fact):
    id: str
    sensor: int
    value: float


def soak(data: Path) -> Iterator[Result]:
    """Every event has a new string and a new float. One in ten leaves by its timer."""
    now, fired, sizes = 0, 0, []
    engine = Engine(clock=lambda: now)

    def count() -> None:
        nonlocal fired
        fired += 1

    engine.rule(Event.of(V.id, V.sensor), Counted.of(V.sensor))(count)
    engine.rule(Event.of(V.id, 0), after=300)(lambda: None).on_unmatch(lambda: None)
    engine.rule(Counted.of(V.sensor), agg.max(V.v, Event.of(V._, V.sensor, V.v)) < 0)(lambda: None)
    engine.derive(Edge.of(V.id, V.sensor), when=[Event.of(V.id, V.sensor)])
    engine.derive(Reach.of(V.a, V.b), when=[Edge.of(V.a, V.b)])
    engine.transitive(Reach)
    engine.load(Counted, [(sensor, 0, 0) for sensor in range(0, 100, 4)])
    for now in range(EVENTS):
        event = Event(f"event {now}", now % 100, now + 0.5)
        engine.insert(event, ttl=None if now % 10 else 1000)
        engine.run()
        if now % 10:
            engine.retract(event)
        if now % 1000 == 0:
            engine.rule(Event.of(f"event {now + 7}", value=V.v), V.v > now, name="new")(count)
            engine.derive(Edge.of(V.id, now), when=[Event.of(V.id)], name="unread")
        if now % 500_000 == 0:
            # `Reach` is derived once and then left unread, so that it lags behind the changes.
            engine.count(Reach)
        if (now + 1) % (EVENTS // 10) == 0:
            sizes.append(psutil.Process().memory_info().rss / 1e6)
    check("firings", fired, EVENTS // 4 + EVENTS // 1000)
    detail = f"MB after each million: {', '.join(f'{size:.1f}' for size in sizes)}"
    what = "memory after ten million events / after one million"
    yield Result(what, sizes[-1] / sizes[0], detail, at_most=1.05)
