"""An inequality join, whose cost should follow its output."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

from bench.harness import Result, check, medians, versus
from rete import Engine, Fact, V


class Window(Fact):
    start: int
    end: int


class Moment(Fact):
    time: int


def inside(size: int) -> int:
    engine = Engine()
    engine.load(Window, [(start, start + 5) for start in range(size)])
    engine.load(Moment, [(time * 7919 % (size + 5),) for time in range(size + 5)])
    within = (Window.of(V.start, V.end), Moment.of(V.time), V.start <= V.time, V.time < V.end)
    return len(engine.match(*within))


def join(data: Path) -> Iterator[Result]:
    (small, few), (large, many) = medians(partial(inside, 10_000), partial(inside, 100_000))
    check("moments in windows", (few, many), (50_000, 500_000))
    what = "time per match, inputs of 100,000 / of 10,000 (product: 10)"
    yield Result(what, large / many / (small / few), versus(large / many, small / few), at_most=2)
