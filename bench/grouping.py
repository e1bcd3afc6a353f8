"""A sum for each key over a million rows, against DuckDB's GROUP BY."""

import random
import statistics
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import duckdb

from bench.digests import Digest, digest_of_rows
from bench.harness import THREADS, check, table_row, timed, versus
from rete import Engine, Fact, V, agg

ROWS, GROUPS, ROUNDS = 1_000_000, 10_000, 3
KINDS = {"Integers": (int, int), "Floats": (int, float), "Integers by text keys": (str, int)}
SQL_TYPES = {int: "BIGINT", float: "DOUBLE", str: "TEXT"}


class Total(Fact):
    key: object
    total: object


class Outcome(NamedTuple):
    from_file: float  # The seconds for reading the file and grouping its rows.
    from_memory: float  # The seconds for grouping rows that the engine already holds.
    digest: Digest


def write_sales(path: Path, key: type, amount: type) -> None:
    """Each row has its own id, so a set of facts and a table of SQL hold the same rows."""
    rng = random.Random(1)
    prefix = "customer" if key is str else ""
    with path.open("w") as file:
        for number in range(ROWS):
            cents = rng.randrange(100_000)
            value = cents if amount is int else cents / 100
            file.write(f"{number}\t{prefix}{rng.randrange(GROUPS)}\t{value}\n")


def _digest(totals: list[tuple[Any, Any]]) -> Digest:
    # DuckDB's sums of floats depend on the order of adding, so totals are compared to the cent.
    return digest_of_rows((key, round(total * 100)) for key, total in totals)


def in_rete(path: Path, key: type, amount: type) -> Outcome:
    sale: Any = type(
        "Sale", (Fact,), {"__annotations__": {"id": int, "key": key, "amount": amount}}
    )
    engine = Engine(threads=THREADS)

    def group() -> int:
        total = agg.sum(V.amount, sale.of(key=V.key, amount=V.amount))
        engine.derive(Total.of(V.key, V.total), when=[sale.of(key=V.key), V.total == total])
        return engine.count(Total)

    loading, _ = timed(engine.load, sale, path)
    grouping, _ = timed(group)
    totals = [(fact.key, fact.total) for fact in engine.facts(Total)]
    return Outcome(loading + grouping, grouping, _digest(totals))


def in_duckdb(path: Path, key: type, amount: type) -> Outcome:
    """From the file, DuckDB groups the rows as it reads them, and stores only the totals."""
    columns = {"id": "BIGINT", "key": SQL_TYPES[key], "amount": SQL_TYPES[amount]}
    file = f"read_csv($1, delim='\t', header=false, auto_detect=false, columns={columns})"
    group = "CREATE OR REPLACE TABLE total AS SELECT key, sum(amount) FROM {} GROUP BY key"
    with duckdb.connect(config={"threads": THREADS, "preserve_insertion_order": False}) as database:
        from_file, _ = timed(database.execute, group.format(file), [str(path)])
        digest = _digest(database.sql("FROM total").fetchall())
        database.execute(f"CREATE TABLE sale AS FROM {file}", [str(path)])
        from_memory, _ = timed(database.execute, group.format("sale"))
        check("DuckDB's totals", _digest(database.sql("FROM total").fetchall()), digest)
    return Outcome(from_file, from_memory, digest)


def against_duckdb(data: Path) -> Iterator[str]:
    for kind, types in KINDS.items():
        with tempfile.TemporaryDirectory() as folder:
            write_sales(path := Path(folder, "sale.facts"), *types)
            rounds = [(in_duckdb(path, *types), in_rete(path, *types)) for _ in range(ROUNDS)]
        for peer, own in rounds:
            check(f"the totals of {kind.lower()}", own.digest, peer.digest)
        cells: list[object] = []
        for start in ("from_file", "from_memory"):
            theirs, ours = (
                statistics.median(getattr(outcome, start) for outcome in side)
                for side in zip(*rounds, strict=True)
            )
            cells += [versus(theirs, ours), theirs / ours]
        yield table_row(kind, *cells)
