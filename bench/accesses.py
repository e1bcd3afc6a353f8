"""The Yield paper's three workloads, on which our accesses are compared with a plain index's.

These are counts rather than times, so they are the same on every machine.
"""

import random
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from bench.harness import check, table_row
from bench.plain_index import Atom, Cost, Row, cheapest_join
from rete import Engine, Fact, V

Facts = dict[str, list[Row]]
ROWS, TOM = 100_000, 0


def workloads() -> Iterator[tuple[str, list[Atom], Facts]]:
    rng = random.Random(1)

    def rows(*sizes: int, count: int = ROWS) -> list[Row]:
        return list(dict.fromkeys(tuple(map(rng.randrange, sizes)) for _ in range(count)))

    near = rows(500_000, 500_000)
    use = list(dict.fromkeys(rows(500_000, 500_000) + near[::100]))
    body = [Atom("Near", ("x", "z")), Atom("Use", ("x", "z")), Atom("Request", ("z", "y"))]
    yield "UC", body, {"Near": near, "Use": use, "Request": rows(500_000, 500_000)}

    friends: list[Row] = [(TOM, person) for person in rng.sample(range(1, 100_000), 5000)]
    friends = list(dict.fromkeys(friends + rows(100_000, 100_000)))
    rng.shuffle(friends)
    homes: list[Row] = [(person, rng.randrange(1000)) for person in range(100_000)]
    body = [
        Atom("Friend", (TOM, "x")),
        Atom("City", ("x", "c")),
        Atom("City", (TOM, "c")),
        Atom("Ticket", ("x", "y")),
    ]
    yield "CF", body, {"Friend": friends, "City": homes, "Ticket": rows(100_000, 100)}

    body = [Atom("Link", ("x", "y")), Atom("Located", ("x",))]
    yield "RT", body, {"Link": rows(20_000, 20_000), "Located": rows(20_000, count=10_000)}


def in_rete(body: list[Atom], facts: Facts, later: list[Row]) -> Cost:
    classes: dict[str, Any] = {
        name: type(name, (Fact,), {"__annotations__": dict.fromkeys("ab"[: len(terms)], int)})
        for name, terms in body
    }
    patterns = [
        classes[name].of(*(V[term] if isinstance(term, str) else term for term in terms))
        for name, terms in body
    ]
    engine = Engine()
    engine.rule(*patterns)(lambda: None)
    for name, rows in facts.items():
        engine.load(classes[name], rows)
    firings = engine.run()
    for row in later:
        engine.insert(classes[body[0].relation](*row))
        firings += engine.run()
    stats = engine.stats()
    # Storing a fact searches its table's own hash, which the engine's counter leaves out.
    stored = sum(map(len, facts.values())) + len(later)
    return Cost(stats.index_accesses + stored, stats.tuple_accesses, firings)


def yield_workloads(data: Path) -> Iterator[str]:
    """Half of each rule's first relation is there at the start, and the rest comes row by row."""
    for name, body, facts in workloads():
        first = body[0].relation
        half = len(facts[first]) // 2
        facts[first], later = facts[first][:half], facts[first][half:]
        plain, ours = cheapest_join(body, facts, later), in_rete(body, facts, later)
        check(name, ours.matches, plain.matches)
        yield table_row(
            name,
            f"{plain.index_accesses:,} / {ours.index_accesses:,}",
            f"{plain.tuple_accesses:,} / {ours.tuple_accesses:,}",
        )
