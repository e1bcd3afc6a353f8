"""Permission checks through a derived class, against a search that is written by hand.

Users are in groups, groups in groups, documents in folders and folders in folders. The rules are
those of any tutorial, so the class `Can` has hundreds of millions of facts, and is never built.
"""

import random
import statistics
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from pathlib import Path

import psutil

from bench.harness import Result, check, timed, versus
from rete import Engine, Fact, V

Pairs = list[tuple[str, str]]
CHECKS = 4000  # In each turn.


class Member(Fact):
    member: str
    group: str


class Inside(Fact):
    item: str
    folder: str


class Grant(Fact):
    who: str
    item: str


class InGroup(Fact):
    member: str
    group: str


class Can(Fact):
    user: str
    item: str


class Company:
    """About `size` tuples. Groups and folders form trees, with ten and with six children each."""

    def __init__(self, size: int) -> None:
        self.random = rng = random.Random(1)
        self.users, self.documents = size // 8, size // 2
        self.groups, self.folders = size // 100, size // 20
        members = [(f"g{g}", f"g{(g - 1) // 10}") for g in range(1, self.groups)]
        members += [(f"u{u}", self.group()) for u in range(self.users) for _ in range(2)]
        inside = [(f"f{f}", f"f{(f - 1) // 6}") for f in range(1, self.folders)]
        inside += [(f"d{d}", self.folder()) for d in range(self.documents)]
        grants = [(self.group(), self.folder()) for _ in range(size // 10)]
        grants += [self.pair() for _ in range(size // 11)]
        # Whole departments may read whole subtrees, so that a fair share of the checks succeed.
        grants += [(f"g{rng.randrange(1, 11)}", f"f{rng.randrange(7, 43)}") for _ in range(36)]
        self.tuples: dict[type, Pairs] = {Member: members, Inside: inside, Grant: grants}
        self.links: dict[type, dict[str, set[str]]] = {c: defaultdict(set) for c in self.tuples}
        for cls, pairs in self.tuples.items():
            for first, second in pairs:
                self.links[cls][first].add(second)

    def group(self) -> str:
        return f"g{self.random.randrange(1, self.groups)}"

    def folder(self) -> str:
        return f"f{self.random.randrange(1, self.folders)}"

    def pair(self) -> tuple[str, str]:
        return f"u{self.random.randrange(self.users)}", f"d{self.random.randrange(self.documents)}"

    def above(self, cls: type, start: str) -> set[str]:
        links, found, waiting = self.links[cls], {start}, [start]
        while waiting:
            for parent in links.get(waiting.pop(), ()):
                if parent not in found:
                    found.add(parent)
                    waiting.append(parent)
        return found

    def can(self, user: str, item: str) -> bool:
        places, grants = self.above(Inside, item), self.links[Grant]
        return any(not places.isdisjoint(grants.get(w, ())) for w in self.above(Member, user))

    def engine(self) -> Engine:
        engine = Engine()
        engine.derive(InGroup.of(V.u, V.g), [Member.of(V.u, V.g)])
        engine.derive(InGroup.of(V.u, V.h), [InGroup.of(V.u, V.g), Member.of(V.g, V.h)])
        engine.derive(Can.of(V.u, V.d), [Grant.of(V.u, V.d)])
        engine.derive(Can.of(V.u, V.d), [InGroup.of(V.u, V.g), Grant.of(V.g, V.d)])
        engine.derive(Can.of(V.u, V.d), [Can.of(V.u, V.f), Inside.of(V.d, V.f)])
        for cls, pairs in self.tuples.items():
            engine.load(cls, pairs)
        return engine


def fresh_checks(company: Company, ask: Callable[[str, str], bool]) -> Callable[[], float]:
    """A function that checks new pairs, and returns the seconds that one took."""

    def turn() -> float:
        pairs = [company.pair() for _ in range(CHECKS)]
        seconds, answers = timed(lambda: [ask(*pair) for pair in pairs])
        check("the checks", answers, [company.can(*pair) for pair in pairs])
        return seconds / CHECKS

    return turn


def changes(company: Company, engine: Engine) -> list[float]:
    """The mean seconds of a grant and of a revocation, each with a check that it decides."""
    spent = [0.0, 0.0]
    for _ in range(CHECKS):
        user, item = company.pair()
        who = max(company.links[Member][user])
        grant = Grant(who, company.random.choice(sorted(company.above(Inside, item))))
        if grant.item in company.links[Grant][who]:
            continue
        for place, change in enumerate((engine.insert, engine.retract)):
            start = time.perf_counter()
            change(grant)
            answer = Can(user, item) in engine
            spent[place] += (time.perf_counter() - start) / CHECKS
            check("a check after a change", answer, not place or company.can(user, item))
    return spent


def checks(data: Path) -> Iterator[Result]:
    large, small = Company(1_000_000), Company(100_000)
    loading, engine = timed(large.engine)
    pair = large.pair()
    first, answer = timed(lambda: Can(*pair) in engine)
    check("the first check", answer, large.can(*pair))
    yield Result("the first check / loading", first / loading, versus(first, loading), at_most=2)

    lesser = small.engine()
    turns = [
        fresh_checks(large, lambda user, item: Can(user, item) in engine),
        fresh_checks(large, large.can),
        fresh_checks(small, lambda user, item: Can(user, item) in lesser),
    ]
    rounds = [[turn() for turn in turns] for _ in range(7)]
    ours, by_hand, tenth = map(statistics.median, zip(*rounds, strict=True))
    yield Result("a later check / by hand", ours / by_hand, versus(ours, by_hand), at_most=10)
    yield Result("the same / on a tenth of the data", ours / tenth, versus(ours, tenth), at_most=2)
    for what, seconds in zip(("grant", "revocation"), changes(large, engine), strict=True):
        detail = versus(seconds, by_hand)
        yield Result(f"a {what} and a check / by hand", seconds / by_hand, detail, at_most=10)

    sizes = []
    for _ in range(100):
        for _ in range(10_000):
            pair = large.pair()
            check("a check", Can(*pair) in engine, large.can(*pair))
        sizes.append(psutil.Process().memory_info().rss / 1e6)
    detail = f"{max(sizes):.0f} / {sizes[0]:.0f} MB"
    yield Result(
        "peak memory over a million checks / after 10,000",
        max(sizes) / sizes[0],
        detail,
        at_most=1.1,
    )
