"""What equivalence relations cost in time and memory as they grow."""

import random
import statistics
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

from bench.harness import Result, check, duration, medians, timed, versus
from rete import Engine, Fact, V

Rows = list[tuple[int, ...]]
SIZES = (10_000, 100_000, 1_000_000)


class Same(Fact):
    a: int
    b: int


class Input(Fact):
    transaction: int
    address: int


class Assign(Fact):
    target: int
    source: int


class Load(Fact):
    target: int
    base: int
    field: int


class Store(Fact):
    base: int
    field: int
    source: int


class UnionFind:
    """A plain Python union-find to compare with, with union by size and path halving."""

    def __init__(self) -> None:
        self.parent: dict[int, int] = {}
        self.size: dict[int, int] = {}

    def find(self, item: int) -> int:
        parent = self.parent
        if item not in parent:
            parent[item], self.size[item] = item, 1
        while (above := parent[item]) != item:
            parent[item] = item = parent[above]
        return item

    def unite(self, a: int, b: int) -> None:
        a, b = self.find(a), self.find(b)
        if a != b:
            if self.size[a] < self.size[b]:
                a, b = b, a
            self.parent[b] = a
            self.size[a] += self.size.pop(b)

    def pairs(self) -> int:
        return sum(size * size for size in self.size.values())


def resident_bytes() -> int:
    status = Path("/proc/self/status")
    lines = status.read_text().splitlines() if status.exists() else []
    return next((int(line.split()[1]) * 1024 for line in lines if line.startswith("VmRSS")), 0)


def chain(data: Path) -> Iterator[Result]:
    links, before = 1_000_000, resident_bytes()
    engine = Engine()
    engine.equivalence(Same)
    engine.load(Same, ((number, number + 1) for number in range(links)))
    build, pairs = timed(engine.count, Same)
    check("the chain", pairs, (links + 1) ** 2)
    detail = f"{pairs:.3g} pairs; the process grew by {(resident_bytes() - before) / 1e6:.0f} MB"
    yield Result(
        "MB for a chain of a million links", engine.stats().bytes / 1e6, detail, at_most=150
    )
    engine.retract(Same(links // 2, links // 2 + 1))
    split, pairs = timed(engine.count, Same)
    check("the split chain", pairs, (links // 2 + 1) ** 2 + (links // 2) ** 2)
    yield Result("splitting it in two / building it", split / build, versus(split, build))


def scaling(make: Callable[[int], tuple[Callable[[], tuple[int, int]], int]]) -> Iterator[Result]:
    """Compare the time and the memory per fact across `SIZES`.

    `make(facts)` returns the work to time, which gives (pairs, bytes), and the pairs to expect.
    """
    times, sizes = [], []
    for facts in SIZES:
        work, expected = make(facts)
        runs = [timed(work) for _ in range(5)]
        check(f"{facts} facts", runs[0][1][0], expected)
        times.append(statistics.median(seconds for seconds, _ in runs) / facts)
        sizes.append(runs[0][1][1] / facts)
    detail = ", ".join(map(duration, times))
    yield Result(
        "time per fact, most / least, 10^4 to 10^6", max(times) / min(times), detail, at_most=2
    )
    detail = ", ".join(f"{size:.0f} B" for size in sizes)
    yield Result("memory per fact, most / least", max(sizes) / min(sizes), detail, at_most=2)


def spending(facts: int) -> Rows:
    """Rows of (transaction, input). One transaction has a tenth, and the others three each."""
    rng = random.Random(1)
    transactions = [0] * (facts // 10) + [1 + n // 3 for n in range(facts - facts // 10)]
    return [(transaction, rng.randrange(2 * facts)) for transaction in transactions]


def users_in_engine(inputs: Rows) -> tuple[int, int]:
    engine = Engine()
    engine.equivalence(Same)
    engine.derive(Same.of(V.a, V.b), when=[Input.of(V.t, V.a), Input.of(V.t, V.b)])
    engine.load(Input, inputs)
    return engine.count(Same), engine.stats().bytes


def users_by_hand(inputs: Rows) -> int:
    users, first = UnionFind(), {}
    for transaction, address in inputs:
        users.unite(first.setdefault(transaction, address), address)
    return users.pairs()


def wallets(data: Path) -> Iterator[Result]:
    def make(facts: int) -> tuple[Callable[[], tuple[int, int]], int]:
        inputs = spending(facts)
        return partial(users_in_engine, inputs), users_by_hand(inputs)

    yield from scaling(make)
    inputs = spending(SIZES[-1])
    (ours, _), (theirs, _) = medians(
        partial(users_in_engine, inputs), partial(users_by_hand, inputs)
    )
    yield Result("union-find written by hand / ours", theirs / ours, versus(theirs, ours), 1)


def program(facts: int) -> dict[type, Rows]:
    """Statements on variables that lie near each other, as those of one function do."""
    rng = random.Random(1)

    def near() -> tuple[int, int]:
        variable = rng.randrange(facts)
        return variable, variable + rng.randrange(1, 50)

    return {
        Assign: [near() for _ in range(facts // 2)],
        Load: [(*near(), rng.randrange(4)) for _ in range(facts // 4)],
        Store: [(a, rng.randrange(4), b) for a, b in (near() for _ in range(facts // 4))],
    }


def aliases_in_engine(statements: dict[type, Rows]) -> tuple[int, int]:
    engine = Engine()
    engine.equivalence(Same)
    engine.derive(Same.of(V.x, V.y), when=[Assign.of(V.x, V.y)])
    engine.derive(
        Same.of(V.y, V.p), when=[Store.of(V.x, V.f, V.y), Load.of(V.p, V.q, V.f), Same.of(V.x, V.q)]
    )
    for cls, rows in statements.items():
        engine.load(cls, rows)
    return engine.count(Same), engine.stats().bytes


def aliases_by_hand(statements: dict[type, Rows]) -> int:
    aliases, changed = UnionFind(), True
    for pair in statements[Assign]:
        aliases.unite(*pair)
    while changed:
        sides: dict[tuple[int, int], tuple[list[int], list[int]]] = {}
        accesses = [(0, base, field, value) for base, field, value in statements[Store]]
        accesses += [(1, base, field, value) for value, base, field in statements[Load]]
        for side, base, field, value in accesses:
            if base in aliases.parent:
                sides.setdefault((aliases.find(base), field), ([], []))[side].append(value)
        before = aliases.pairs()
        for stored, loaded in sides.values():
            for value in stored + loaded if stored and loaded else ():
                aliases.unite(stored[0], value)
        changed = aliases.pairs() != before
    return aliases.pairs()


def steensgaard(data: Path) -> Iterator[Result]:
    def make(facts: int) -> tuple[Callable[[], tuple[int, int]], int]:
        statements = program(facts)
        return partial(aliases_in_engine, statements), aliases_by_hand(statements)

    yield from scaling(make)
