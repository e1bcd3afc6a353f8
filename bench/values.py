"""Aggregates, arithmetic and loading on the values that real facts hold, against DuckDB."""

import random
import statistics
import tempfile
import time
from collections.abc import Callable, Iterator
from datetime import datetime, timedelta
from decimal import Decimal
from pathlib import Path
from typing import Any

import duckdb

from bench.digests import digest_of_rows
from bench.harness import THREADS, Result, check, duration, medians, timed, versus
from rete import Engine, Fact, V, agg

ROWS, GROUPS, ROUNDS = 2_000_000, 50_000, 5
_START = datetime(2025, 1, 1)


class Sale(Fact):
    id: int
    key: int
    amount: object


class Limit(Fact):
    key: int
    amount: object


class Outcome(Fact):
    key: int
    value: object


class Item(Fact):
    id: int
    name: str
    price: float


def _database(**tables: tuple[str, list[tuple[Any, ...]]]) -> duckdb.DuckDBPyConnection:
    """DuckDB on one thread, with tables that are each given as their columns and their rows."""
    database = duckdb.connect(config={"threads": 1, "preserve_insertion_order": False})
    with tempfile.TemporaryDirectory() as folder:
        for name, (columns, rows) in tables.items():
            path = Path(folder, name)
            path.write_text("".join(",".join(map(str, row)) + "\n" for row in rows))
            database.execute(f"CREATE TABLE {name} ({columns})")
            database.execute(f"COPY {name} FROM '{path}' (HEADER false)")
    return database


def _race(
    engine: Engine, conditions: list[Any], database: duckdb.DuckDBPyConnection, query: str
) -> tuple[float, float]:
    """Median seconds, ours and DuckDB's, to store the outcomes. Ours are left in the engine."""

    def derive() -> int:
        engine.derive(Outcome.of(V.key, V.value), when=conditions, name="outcome")
        return engine.count(Outcome)

    ours, theirs = [], []
    for turn in range(ROUNDS):
        if turn:  # Otherwise the next round would share this one's nodes.
            engine.remove("outcome")
        ours.append(timed(derive)[0])
        theirs.append(timed(database.execute, f"CREATE OR REPLACE TABLE outcome AS {query}")[0])
    # DuckDB's sums of floats depend on the order of adding. The factor keeps exact cents, and means
    # of few values, away from the points at which they would be rounded the other way.
    own = [(fact.key, fact.value) for fact in engine.facts(Outcome)]
    digests = [
        digest_of_rows((key, round(value * 3.14159265)) for key, value in rows)
        for rows in (own, database.sql("FROM outcome").fetchall())
    ]
    check(query, *digests)
    return statistics.median(ours), statistics.median(theirs)


def _one_change(engine: Engine, sales: list[tuple[int, int, Any]]) -> float:
    """The median time to retract a sale and read the result."""

    def change(sale: Sale) -> None:
        engine.retract(sale)
        engine.count(Outcome)

    seconds = []
    for row in random.Random(2).sample(sales, 200):
        started = time.perf_counter()
        change(Sale(*row))
        seconds.append(time.perf_counter() - started)
        engine.insert(Sale(*row))
        engine.count(Outcome)
    return statistics.median(seconds)


def aggregates(data: Path) -> Iterator[Result]:
    kinds: dict[str, tuple[str, Callable[[int], object]]] = {
        "integers": ("BIGINT", int),
        "floats": ("DOUBLE", lambda cents: cents / 100),
    }
    for kind, (column, value) in kinds.items():
        rng = random.Random(1)
        sales = [(n, rng.randrange(GROUPS), value(rng.randrange(10**6))) for n in range(ROWS)]
        engine = Engine(threads=1)
        engine.load(Sale, sales)
        with _database(sale=(f"id BIGINT, key BIGINT, amount {column}", sales)) as database:
            for name in ("sum", "max", "mean"):
                result = getattr(agg, name)(V.amount, Sale.of(key=V.key, amount=V.amount))
                query = f"SELECT key, {name}(amount) FROM sale GROUP BY key"
                ours, theirs = _race(
                    engine, [Sale.of(key=V.key), V.value == result], database, query
                )
                detail = (
                    f"{versus(ours, theirs)}; one change {duration(_one_change(engine, sales))}"
                )
                yield Result(f"{name} of {kind}, ours / DuckDB", ours / theirs, detail, at_most=3)


def arithmetic(data: Path) -> Iterator[Result]:
    """Each sale is joined with the limit of its key, and a hundredth of them exceed it enough."""
    kinds: dict[str, tuple[str, Callable[[int], object], object, str]] = {
        "small integers": ("INTEGER", int, 860_000, "860000"),
        "64-bit integers": ("BIGINT", lambda n: n + 2**40, 860_000, "860000"),
        "floats": ("DOUBLE", lambda n: n / 100, 8600.005, "8600.005::DOUBLE"),
        "datetimes": (
            "TIMESTAMP",
            lambda n: _START + timedelta(seconds=n),
            timedelta(seconds=860_000),
            "INTERVAL 860000 SECOND",
        ),
        "decimals": ("DECIMAL(12, 2)", lambda n: Decimal(n).scaleb(-2), Decimal(8600), "8600"),
    }
    on_integers = 0.0
    for kind, (column, value, margin, spelled) in kinds.items():
        rng = random.Random(1)
        limits = [(key, value(rng.randrange(10**6))) for key in range(GROUPS)]
        sales = [(n, rng.randrange(GROUPS), value(rng.randrange(10**6))) for n in range(ROWS)]
        engine = Engine(threads=1)
        engine.load(Limit, limits)
        engine.load(Sale, sales)
        conditions = [Sale.of(V.value, V.key, V.a), Limit.of(V.key, V.b), V.a - V.b > margin]
        query = (
            "SELECT key, id FROM sale JOIN limits USING (key) "
            f"WHERE sale.amount - limits.amount > {spelled}"
        )
        with _database(
            sale=(f"id BIGINT, key BIGINT, amount {column}", sales),
            limits=(f"key BIGINT, amount {column}", limits),
        ) as database:
            ours, theirs = _race(engine, conditions, database, query)
        on_integers = on_integers or ours
        if kind in ("datetimes", "decimals"):
            what, theirs, goal = f"a join on {kind} / on integers", on_integers, 3
        else:
            what, goal = f"a join with a test on {kind}, ours / DuckDB", 2
        yield Result(what, ours / theirs, versus(ours, theirs), at_most=goal)


def loading(data: Path) -> Iterator[Result]:
    rng = random.Random(1)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "items.csv")
        lines = (
            f"{n},item{rng.randrange(100_000)},{rng.randrange(10**6) / 100}\n" for n in range(10**6)
        )
        path.write_text("id,name,price\n" + "".join(lines))

        def in_rete() -> Engine:
            engine = Engine(threads=THREADS)
            engine.load(Item, path)
            return engine

        def in_duckdb() -> duckdb.DuckDBPyConnection:
            database = duckdb.connect(config={"threads": THREADS})
            return database.execute("CREATE TABLE item AS FROM read_csv($1)", [str(path)])

        (ours, engine), (theirs, database) = medians(in_rete, in_duckdb)
    rows = [(item.id, item.name, item.price) for item in engine.facts(Item)]
    check("the rows", rows == database.sql("FROM item ORDER BY id").fetchall(), True)
    what = "a million-row CSV of an integer, text and a float, ours / DuckDB"
    yield Result(what, ours / theirs, versus(ours, theirs), at_most=3)
