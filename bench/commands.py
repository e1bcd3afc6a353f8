"""Times the command line, as whole processes."""

import os
import random
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

from bench.harness import Result, check, medians, versus

ROWS = 1_000_000
DUCKDB = """
import duckdb, sys
duckdb.sql("CREATE TABLE pair AS FROM read_csv($1, delim='\\t', header=false)", params=sys.argv[1:])
print("pair", *duckdb.sql("SELECT count(*) FROM pair").fetchall()[0])
"""


def python(*arguments: object) -> Callable[[], list[str]]:
    # An installed package has its bytecode, so a checkout may keep its own too.
    environment = {**os.environ, "PYTHONDONTWRITEBYTECODE": ""}
    command = [sys.executable, *map(str, arguments)]
    return lambda: subprocess.check_output(command, text=True, env=environment).split()


def start_and_read(data: Path) -> Iterator[Result]:
    flights = ["run", "examples/flights/flights.dl", "-F", "examples/flights/facts", "-D-"]
    (ours, lines), (numpy, _) = medians(
        python("-m", "rete", *flights), python("-c", "import numpy"), rounds=21
    )
    check("flights", lines[-2:], ["trip", "13"])
    yield Result(
        "rete run, a small program / import numpy", ours / numpy, versus(ours, numpy), at_most=1.3
    )

    rng = random.Random(1)
    with tempfile.TemporaryDirectory() as folder:
        program, facts = Path(folder, "read.dl"), Path(folder, "pair.facts")
        for kind, prefix in (("number", ""), ("symbol", "node")):
            firsts = rng.sample(range(ROWS), ROWS)
            facts.write_text(
                "".join(f"{prefix}{a}\t{prefix}{rng.randrange(ROWS // 10)}\n" for a in firsts)
            )
            program.write_text(f".decl pair(a: {kind}, b: {kind})\n.input pair\n.printsize pair\n")
            (ours, found), (theirs, expected) = medians(
                python("-m", "rete", "run", program, "-F", folder), python("-c", DUCKDB, facts)
            )
            check("the rows read", found, expected)
            what = f"reading a million rows of {kind}s, ours / DuckDB"
            yield Result(what, ours / theirs, versus(ours, theirs), at_most=3)
