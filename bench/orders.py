"""Times a rule with its conditions in every order, to compare the worst with the best."""

import itertools
import random
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path

from bench.harness import Result, check, medians, versus
from rete import Condition, Engine, Fact, V


class Customer(Fact):
    id: int
    city: int


class Sale(Fact):
    customer: int
    item: int


class Shop(Fact):
    city: int
    item: int


class Recalled(Fact):
    item: int


class Affected(Fact):
    customer: int


CONDITIONS = [Customer.of(V.c, V.city), Sale.of(V.c, V.i), Shop.of(V.city, V.i), Recalled.of(V.i)]


def as_rule(engine: Engine, conditions: Sequence[Condition]) -> Callable[[], int]:
    engine.rule(*conditions)(lambda: None)
    return engine.run


def as_derivation(engine: Engine, conditions: Sequence[Condition]) -> Callable[[], int]:
    engine.derive(Affected.of(V.c), when=conditions)
    return partial(engine.count, Affected)


def worst_against_best(data: Path) -> Iterator[Result]:
    """Customers and shops meet in a few large cities. Each rule first runs on no facts at all."""
    rng = random.Random(1)
    facts = {
        Customer: [(n, rng.randrange(20)) for n in range(100_000)],
        Sale: [(rng.randrange(100_000), rng.randrange(20_000)) for _ in range(300_000)],
        Shop: [(rng.randrange(20), rng.randrange(20_000)) for _ in range(50_000)],
        Recalled: [(item,) for item in rng.sample(range(20_000), 4000)],
    }
    columns = {
        cls: dict(zip(cls.__annotations__, zip(*rows, strict=True), strict=True))
        for cls, rows in facts.items()
    }

    def work(kind: Callable[..., Callable[[], int]], conditions: Sequence[Condition]) -> int:
        engine = Engine()
        read = kind(engine, conditions)
        read()
        for cls in facts:
            engine.load(cls, columns[cls])
        return read()

    for kind in (as_rule, as_derivation):
        runs = medians(
            *(partial(work, kind, order) for order in itertools.permutations(CONDITIONS))
        )
        check("the orders", len({answer for _, answer in runs}), 1)
        worst, best = max(runs)[0], min(runs)[0]
        what = f"the worst of 24 orders / the best, {kind.__name__.replace('_', ' a ')}"
        yield Result(what, worst / best, versus(worst, best), at_most=1.5)
