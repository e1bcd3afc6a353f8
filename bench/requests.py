"""Judging one request at a time by a decision table, against zen-engine."""

import csv
import json
import random
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from bench.harness import Result, Unavailable, check, medians, versus
from rete import Engine, Fact, V, decision_table

CUSTOMERS, REQUESTS = 50_000, 2000
TIERS = ["basic", "silver", "gold", "vip", "staff"]
REGIONS = [f"r{number}" for number in range(40)]


class Customer(Fact):
    id: int
    tier: str


class Order(Fact):
    id: int
    customer: int
    region: str
    amount: int


class Case(Fact):
    id: int
    tier: str
    region: str
    amount: int


class Discount(Fact):
    id: int
    percent: int


class Row(NamedTuple):
    tiers: list[str]
    regions: list[str]
    low: int
    high: int
    percent: int


def random_rows(count: int, rng: random.Random) -> list[Row]:
    """Whatever their number, the rows together fit about two requests in three."""
    lows = [rng.randrange(100_000) for _ in range(count)]
    width = 100_000 * 40 // count
    return [
        Row(rng.sample(TIERS, 2), rng.sample(REGIONS, 3), low, low + width, rng.randrange(1, 60))
        for low in lows
    ]


def write_table(rows: list[Row], path: Path) -> Path:
    with path.open("w", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(["tier", "region", "amount", "percent"])
        for tiers, regions, low, high, percent in rows:
            writer.writerow([", ".join(tiers), ", ".join(regions), f"[{low}..{high})", percent])
    return path


def zen_model(rows: list[Row]) -> str:
    """The same table in zen-engine's JSON."""
    rules = [
        {
            "_id": str(number),
            "tier": ", ".join(map(json.dumps, tiers)),
            "region": ", ".join(map(json.dumps, regions)),
            "amount": f"[{low}..{high})",
            "percent": str(percent),
        }
        for number, (tiers, regions, low, high, percent) in enumerate(rows)
    ]
    inputs, outputs = (
        [{"id": name, "name": name, "field": name} for name in names]
        for names in (["tier", "region", "amount"], ["percent"])
    )
    content = {"hitPolicy": "first", "inputs": inputs, "outputs": outputs, "rules": rules}
    nodes = [
        {"id": "in", "name": "in", "type": "inputNode"},
        {"id": "table", "name": "table", "type": "decisionTableNode", "content": content},
        {"id": "out", "name": "out", "type": "outputNode"},
    ]
    edges = [
        {"id": a, "sourceId": a, "targetId": b} for a, b in [("in", "table"), ("table", "out")]
    ]
    return json.dumps({"nodes": nodes, "edges": edges})


class Service:
    """Joins each order with its customer, and looks the pair up in the table."""

    def __init__(self, customers: int) -> None:
        self.engine = engine = Engine()
        engine.load(Customer, [(number, TIERS[number % 5]) for number in range(customers)])
        engine.derive(
            Case.of(V.id, V.tier, V.region, V.amount),
            when=[Order.of(V.id, V.customer, V.region, V.amount), Customer.of(V.customer, V.tier)],
        )
        self.discount = engine.query(Discount.of(percent=V.percent))

    def load(self, path: Path) -> "Service":
        self.engine.add_rules(decision_table(path, when=Case, then=Discount), name="discounts")
        return self

    def judge(self, request: tuple[int, int, str, int]) -> int | None:
        with self.engine.assuming(Order(*request)):
            found = self.discount()
        return found[0].percent if found else None


def zen_judge(decision: Any, request: tuple[int, int, str, int]) -> int | None:
    """zen-engine keeps no facts, so it is handed the customer's tier."""
    _, customer, region, amount = request
    context = {"tier": TIERS[customer % 5], "region": region, "amount": amount}
    return decision.evaluate(context)["result"].get("percent")


def against_zen(data: Path) -> Iterator[Result]:
    try:
        import zen
    except ImportError:
        raise Unavailable("zen-engine is not installed") from None

    def zen_load(model: str) -> Any:
        return zen.ZenEngine().create_decision(zen.ZenDecisionContent(model))

    rng = random.Random(1)
    requests = [
        (n, rng.randrange(CUSTOMERS), rng.choice(REGIONS), rng.randrange(100_000))
        for n in range(REQUESTS)
    ]

    def judging(judge: Callable[[Any], int | None]) -> Callable[[], list[int | None]]:
        return lambda: list(map(judge, requests))

    with tempfile.TemporaryDirectory() as folder:
        for count, goal in [(200, 5), (2000, 10)]:
            rows = random_rows(count, rng)
            service = Service(CUSTOMERS).load(write_table(rows, Path(folder, "table.csv")))
            peer = partial(zen_judge, zen_load(zen_model(rows)))
            (ours, got), (theirs, expected) = medians(judging(service.judge), judging(peer))
            check("the discounts", got, expected)
            what = f"a request on {count:,} rows: zen-engine / ours"
            yield Result(
                what, theirs / ours, versus(theirs / REQUESTS, ours / REQUESTS), at_least=goal
            )
        del service
        yield from loading(
            Path(folder), rng, lambda model, request: zen_judge(zen_load(model), request)
        )


def loading(folder: Path, rng: random.Random, peer: Callable[[str, Any], Any]) -> Iterator[Result]:
    """A table that is still in memory would help a load, so replacements are timed last."""
    rows, request, rounds = random_rows(2000, rng), (0, 3, "r7", 500), 9
    path, model = write_table(rows, folder / "table.csv"), zen_model(rows)
    (load, got), (theirs, expected) = medians(
        lambda: Service(5).load(path).judge(request), lambda: peer(model, request), rounds=rounds
    )
    check("the first answer", got, expected)
    what = "loading 2,000 rows and answering once: ours / zen-engine"
    yield Result(what, load / theirs, versus(load, theirs), at_most=20)

    service, edits = Service(CUSTOMERS).load(path), []
    service.judge(request)
    for number in range(rounds):
        place = rng.randrange(len(rows))
        rows[place] = rows[place]._replace(low=rows[place].low - 1, percent=99)
        edits.append(write_table(rows, folder / f"edit {number}.csv"))
    [(replace, got)] = medians(lambda: service.load(edits.pop(0)).judge(request), rounds=rounds)
    check("the answer after the edits", got, peer(zen_model(rows), request))
    what = "replacing the table with one row changed / loading it"
    yield Result(what, replace / load, versus(replace, load), at_most=0.2)
