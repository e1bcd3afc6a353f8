"""The Yield paper's workloads: accesses beside those of a plain index on every attribute."""

import random
from collections.abc import Iterator
from pathlib import Path

from bench.harness import Result, check
from rete import Engine, Fact, V

Row = tuple[int, ...]
Body = list[tuple[type[Fact], tuple[object, ...]]]  # variables are strings
ROWS, TOM = 100_000, 0


def relation(name: str, width: int) -> type[Fact]:
    return type(name, (Fact,), {"__annotations__": dict.fromkeys("ab"[:width], int)})


Near, Use, Request, Friend, City, Ticket, Link = (
    relation(name, 2) for name in ("Near", "Use", "Request", "Friend", "City", "Ticket", "Link")
)
Located = relation("Located", 1)


class PlainIndexes:
    """Index nested loops, with a hash index on each attribute, counting as the engine does."""

    def __init__(self, body: Body) -> None:
        self.body = body
        self.indexes: dict[tuple[type, int, int], list[Row]] = {}
        self.index_accesses = self.tuple_accesses = self.matches = 0

    def insert(self, cls: type, rows: list[Row]) -> None:
        for row in rows:
            for column, value in enumerate(row):
                self.index_accesses += 1
                self.indexes.setdefault((cls, column, value), []).append(row)

    def activate(self, place: int, rows: list[Row]) -> None:
        for row in rows:
            self._extend(self.body[place][1], row, {}, self.body[:place] + self.body[place + 1 :])

    def _extend(
        self, terms: tuple[object, ...], row: Row, known: dict[object, int], rest: Body
    ) -> None:
        known = dict(known)
        for term, value in zip(terms, row, strict=True):
            if (known.setdefault(term, value) if isinstance(term, str) else term) != value:
                return
        if not rest:
            self.matches += 1
            return
        cls, terms = atom = next(atom for atom in rest if known.keys() & set(atom[1]))
        column = next(column for column, term in enumerate(terms) if term in known)
        self.index_accesses += 1
        for partner in self.indexes.get((cls, column, known[terms[column]]), ()):
            self.tuple_accesses += 1
            self._extend(terms, partner, known, [other for other in rest if other is not atom])


def workloads() -> Iterator[tuple[str, Body, dict[type[Fact], list[Row]]]]:
    rng = random.Random(1)

    def rows(*sizes: int, count: int = ROWS) -> list[Row]:
        return list(dict.fromkeys(tuple(map(rng.randrange, sizes)) for _ in range(count)))

    near = rows(500_000, 500_000)
    use = list(dict.fromkeys(rows(500_000, 500_000) + near[::100]))
    body: Body = [(Near, ("x", "z")), (Use, ("x", "z")), (Request, ("z", "y"))]
    yield "UC", body, {Near: near, Use: use, Request: rows(500_000, 500_000)}

    friends = [(TOM, person) for person in rng.sample(range(1, 100_000), 5000)]
    friends = list(dict.fromkeys(friends + rows(100_000, 100_000)))
    rng.shuffle(friends)
    homes = [(person, rng.randrange(1000)) for person in range(100_000)]
    body = [(Friend, (TOM, "x")), (City, ("x", "c")), (City, (TOM, "c")), (Ticket, ("x", "y"))]
    yield "CF", body, {Friend: friends, City: homes, Ticket: rows(100_000, 100)}

    body = [(Link, ("x", "y")), (Located, ("x",))]
    yield "RT", body, {Link: rows(20_000, 20_000), Located: rows(20_000, count=10_000)}


def yield_workloads(data: Path) -> Iterator[Result]:
    """Half of each rule's first relation is there at the start, and the rest comes row by row."""
    for name, body, facts in workloads():
        engine, plain, fired = Engine(), PlainIndexes(body), []
        patterns = [
            cls.of(*(V[t] if isinstance(t, str) else t for t in terms)) for cls, terms in body
        ]
        engine.rule(*patterns)(lambda fired=fired: fired.append(1))
        first = body[0][0]
        half = len(facts[first]) // 2
        facts[first], later = facts[first][:half], facts[first][half:]
        for cls, rows in facts.items():
            engine.load(cls, rows)
            plain.insert(cls, rows)
        engine.run()
        plain.activate(0, facts[first])
        for row in later:
            engine.insert(first(*row))
            engine.run()
            plain.insert(first, [row])
            plain.activate(0, [row])
        check(name, len(fired), plain.matches)
        stats = engine.stats()
        # Storing a fact searches its table's own hash, which the engine's counter leaves out.
        stored = sum(map(len, facts.values())) + len(later)
        for kind, theirs, ours in (
            ("index", plain.index_accesses, stats.index_accesses + stored),
            ("tuple", plain.tuple_accesses, stats.tuple_accesses),
        ):
            yield Result(
                f"{name}, {kind} accesses, plain / ours", theirs / ours, f"{theirs:,} / {ours:,}"
            )

        for cls in facts:
            width = len(facts[cls][0])
            lone = [(-1 - len(cls.__name__) * 10_000 - n, -1 - n)[:width] for n in range(1000)]
            engine.load(cls, lone)
            engine.run()
            engine.retract(*(cls(*row) for row in lone))
            engine.run()
        touched = engine.stats().tuple_accesses - stats.tuple_accesses
        yield Result(f"{name}, tuple accesses for rows with no partner", touched, at_most=0)
