"""The work that `bench.released` times on two versions of the engine.

Everything here uses the public API only, so that it runs on any version. A trial is given a folder
with its input files, and prints its time and its answer as `bench.processes` expects.
"""

import random
import statistics
import warnings
from collections.abc import Callable
from functools import partial
from operator import attrgetter
from pathlib import Path

from bench import closures, events, manners
from bench.harness import THREADS, Edge, Reach, read_edges, timed
from bench.report import print_rows, report
from rete import Engine, Fact, RuleSet, V

ITEMS = 200_000


class Item(Fact):
    id: int
    name: str
    price: float


def item_rows() -> list[tuple[int, str, float]]:
    rng = random.Random(1)
    return [(n, f"item{rng.randrange(20_000)}", rng.randrange(10**6) / 100) for n in range(ITEMS)]


def _print_items(engine: Engine) -> None:
    print_rows(map(attrgetter("id", "name", "price"), engine.facts(Item)))


def one_at_a_time(folder: Path) -> None:
    alerts: list[object] = []
    engine = events.monitor(lambda sensor, value: alerts.append((sensor, value)))
    seconds, _ = timed(events.play(engine, alerts, events.readings(events.SENSORS, 1000)))
    report(seconds)
    print_rows(enumerate(alerts))


def program(folder: Path) -> None:
    engine = Engine(threads=THREADS)
    engine.add_program(folder / "program.dl")
    answer = engine.relation("answer")

    def derive() -> bool:
        for path in sorted(folder.glob("*.facts")):
            engine.load(engine.relation(path.stem), path)
        return engine.count(answer) > 0 and answer(0, 1) in engine

    report(timed(derive)[0])
    print_rows(map(attrgetter(*answer.__match_args__), engine.facts(answer)))


def update(folder: Path) -> None:
    links = read_edges(folder / "edge.facts")
    engine = closures.closure_of(links)
    closures.build(engine)
    edges = [Edge(*link) for link in random.Random(1).sample(links, 5000)]
    sizes = []

    def change() -> None:
        for edge in edges:
            for step in (engine.retract, engine.insert):
                step(edge)
                sizes.append(engine.count(Reach))

    report(timed(change)[0])
    print_rows(enumerate(sizes))


def load(folder: Path) -> None:
    engine = Engine()
    report(timed(partial(engine.load, Item, folder / "items.csv", header=False))[0])
    _print_items(engine)


def snapshot(folder: Path, *, time_saving: bool) -> None:
    source, restored = Engine(), Engine()
    source.load(Item, folder / "items.facts")
    warnings.simplefilter("ignore")  # `save` asks for classes=, which the first release lacks.
    saving, _ = timed(source.save, folder / "state")
    restoring, _ = timed(partial(restored.restore, folder / "state", classes=[Item]))
    report(saving if time_saving else restoring)
    _print_items(restored)


def fresh_engine(folder: Path, *, is_repeated: bool) -> None:
    """From `Engine(rules)` to the end of its first run, on 200 rules of a region and a floor."""
    rules, rng, offers = RuleSet(), random.Random(1), []
    for number in range(200):
        conditions = Item.of(V.id, f"region{number % 40}", V.price), V.price >= rng.randrange(900)
        rules.rule(*conditions, name=f"offer {number}")(lambda number=number: offers.append(number))

    def judge(number: int) -> None:
        engine = Engine(rules)
        engine.insert(Item(number, f"region{number % 40}", 500.0))
        engine.run()

    # Unless it is repeated, each request reaches other rules, which have no plans yet.
    report(statistics.median(timed(judge, 0 if is_repeated else n)[0] for n in range(11)))
    print_rows(enumerate(offers))


TRIALS: dict[str, Callable[[Path], None]] = {
    "events": one_at_a_time,
    "manners": lambda folder: manners.seat_guests("rete", 192),
    "fresh": partial(fresh_engine, is_repeated=False),
    "fresh-again": partial(fresh_engine, is_repeated=True),
    "program": program,
    "update": update,
    "load": load,
    "save": partial(snapshot, time_saving=True),
    "restore": partial(snapshot, time_saving=False),
}
