"""What the cases share: their settings, and ways to time work, check answers and print results."""

import gc
import statistics
import time
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from rete import Fact

THREADS = 2  # Every engine that can use threads is given this many.
T = TypeVar("T")


class Settings(NamedTuple):
    """The options of the command line, which `python -m bench --help` describes."""

    data: Path
    programs: list[str]
    limit: float
    cache: Path
    chart: Path
    released: Path | None

    def chosen(self, programs: Mapping[str, T]) -> dict[str, T]:
        """The programs that the command line names, or all of them if it names none."""
        wanted = self.programs or programs
        return {name: program for name, program in programs.items() if name in wanted}


class Edge(Fact):
    source: object
    target: object


class Reach(Fact):
    source: object
    target: object


class Result(NamedTuple):
    """One ratio, with the goal that it should reach if it has one."""

    what: str
    value: float
    detail: str = ""
    at_least: float | None = None
    at_most: float | None = None

    def __str__(self) -> str:
        goal = ""
        if self.at_least is not None:
            goal = f">= {self.at_least:g} {'ok' if self.value >= self.at_least else 'MISSED'}"
        if self.at_most is not None:
            goal = f"<= {self.at_most:g} {'ok' if self.value <= self.at_most else 'MISSED'}"
        return f"  {self.what:<62}{self.value:>10.3g}  {goal:<16}{self.detail}"


class Unavailable(Exception):
    """A case cannot run, because its data or its peer is not on this machine."""


def timed(work: Callable[..., Any], *arguments: Any) -> tuple[float, Any]:
    gc.collect()
    start = time.perf_counter()
    answer = work(*arguments)
    return time.perf_counter() - start, answer


def medians(*works: Callable[[], Any], rounds: int = 5) -> list[tuple[float, Any]]:
    """Each function's median time and its answer. They take turns, so noise hits all alike."""
    runs = [[timed(work) for work in works] for _ in range(rounds)]
    return [
        (statistics.median(seconds for seconds, _ in own), own[-1][1])
        for own in zip(*runs, strict=True)
    ]


def check(what: str, got: object, expected: object) -> None:
    if got != expected:
        raise SystemExit(f"wrong answer for {what}: {got!r:.200}, not {expected!r:.200}")


def duration(seconds: float) -> str:
    for unit, size in (("s", 1), ("ms", 1e-3)):
        if seconds >= size:
            return f"{seconds / size:.3g} {unit}"
    return f"{seconds * 1e6:.3g} µs"


def versus(*seconds: float) -> str:
    return " / ".join(map(duration, seconds))


def table_row(*cells: object) -> str:
    """A row for a table in docs/benchmarks.md. A float is a ratio, and is shown to two digits."""
    texts = (f"{float(f'{cell:.2g}'):,g}" if isinstance(cell, float) else cell for cell in cells)
    return f"| {' | '.join(map(str, texts))} |"


def data_file(data: Path, name: str) -> Path:
    if not (path := data / name).exists():
        raise Unavailable(f"{path} is missing; docs/benchmarks.md says where to get it")
    return path


def read_edges(path: Path) -> list[tuple[int, int]]:
    return [(int(a), int(b)) for a, b in map(str.split, path.read_text().splitlines())]


def count_paths(edges: Iterable[tuple[Any, Any]]) -> int:
    """The size of an acyclic graph's closure, worked out without the engine."""
    from graphlib import TopologicalSorter

    targets: dict[Any, set[Any]] = {}
    for source, target in edges:
        targets.setdefault(source, set()).add(target)
    bits: dict[Any, int] = {}
    reach: dict[Any, int] = {}
    for node in TopologicalSorter(targets).static_order():
        reach[node] = 0
        for target in targets.get(node, ()):
            reach[node] |= reach[target] | bits.setdefault(target, 1 << len(bits))
    return sum(found.bit_count() for found in reach.values())
