"""Sharing and laziness, on a million facts."""

import random
import statistics
from collections.abc import Callable, Iterator
from pathlib import Path

from bench.harness import Result, check, medians, timed, versus
from rete import Engine, Fact, V

CUSTOMERS, ORDERS, CHANGES = 100_000, 900_000, 10_000


class Customer(Fact):
    id: int
    region: int


class Order(Fact):
    id: int
    customer: int
    amount: int


class Large(Fact):
    region: int
    floor: int


PLACED = (Order.of(V.order, V.customer, V.amount), Customer.of(V.customer, V.region))
rng = random.Random(1)


def on_a_million_facts(data: Path) -> Iterator[Result]:
    customers = [(number, number % 1000) for number in range(CUSTOMERS)]
    orders = [(n, rng.randrange(CUSTOMERS), rng.randrange(100_000)) for n in range(ORDERS)]

    def loaded() -> Engine:
        engine = Engine()
        engine.load(Customer, customers)
        engine.load(Order, orders)
        return engine

    yield from selective_rule(loaded, orders)
    yield idle_readers(loaded)
    yield query_or_rule(loaded)


def selective_rule(
    loaded: Callable[[], Engine], orders: list[tuple[int, int, int]]
) -> Iterator[Result]:
    """A rule is built when its first match can fire, so each is timed up to that one firing."""
    tests = {
        "a comparison": (V.amount >= 99_990, sum(amount >= 99_990 for *_, amount in orders)),
        "a constant": (V.amount == 7, sum(amount == 7 for *_, amount in orders)),
    }
    for kind, (test, expected) in tests.items():
        runs = []
        for _ in range(5):
            engine, seen = loaded(), []

            def add(
                *conditions: object, salience: int, engine: Engine = engine, seen: list[int] = seen
            ) -> None:
                engine.rule(*conditions, salience=salience)(lambda: seen.append(salience))
                engine.run(1)

            first, _ = timed(lambda add=add: add(*PLACED, salience=0))
            second, _ = timed(lambda add=add, test=test: add(*PLACED, test, salience=1))
            engine.run(expected)
            check("the selective rule", seen, [0, *[1] * expected, 0])
            runs.append((second / first, second, first))
        ratio, second, first = statistics.median_low(runs)
        what = f"adding a rule that shares its join, with {kind} / the first"
        yield Result(what, ratio, versus(second, first), at_most=0.05)


def idle_readers(loaded: Callable[[], Engine]) -> Result:
    bare, crowded = loaded(), loaded()
    queries = [crowded.query(*PLACED, V.amount >= 99_900 + n) for n in range(100)]
    for number, query in enumerate(queries):
        crowded.derive(Large.of(V.region, number), when=[*PLACED, V.amount >= 99_900 + number])
        query()
    crowded.count(Large)
    fresh = [Order(ORDERS + n, n % CUSTOMERS, n % 100_000) for n in range(200_000)]

    def inserting(engine: Engine) -> Callable[[], int]:
        def work() -> int:
            for order in fresh:
                engine.insert(order)
            count = engine.count(Order)
            engine.retract(*fresh)
            return count

        return work

    (plain, first), (idle, second) = medians(inserting(bare), inserting(crowded), rounds=9)
    check("inserts", (first, second), (ORDERS + len(fresh),) * 2)
    what = "inserts with 100 idle queries and 100 unread derivations / none"
    return Result(what, idle / plain, versus(idle / len(fresh), plain / len(fresh)), at_most=1.05)


def query_or_rule(loaded: Callable[[], Engine]) -> Result:
    """A region is put under review, and then no longer. Each has some 900 orders."""
    conditions = (Large.of(V.region, V.floor), *PLACED, V.amount >= V.floor)
    as_query, as_rule, fired = loaded(), loaded(), []
    query = as_query.query(*conditions)
    as_rule.rule(*conditions)(lambda region, order: fired.append((region, order)))
    reviews = [Large(number % 1000, 99_000) for number in range(CHANGES // 2)]

    def changing(engine: Engine, after_each: Callable[[], object]) -> None:
        for before, review in zip([reviews[-1], *reviews], reviews, strict=False):
            engine.retract(before)
            after_each()
            fired.clear()
            engine.insert(review)
            after_each()

    def read_once() -> set[tuple[int, int]]:
        changing(as_query, lambda: None)
        return {(match.region, match.order) for match in query()}

    def run_each_time() -> set[tuple[int, int]]:
        changing(as_rule, as_rule.run)
        return set(fired)

    (lazy, read), (eager, last) = medians(read_once, run_each_time)
    check("query and rule", (read, bool(read)), (last, True))
    what = "a rule run after each of 10,000 changes / a query read once"
    return Result(what, eager / lazy, versus(eager, lazy), at_least=10)
