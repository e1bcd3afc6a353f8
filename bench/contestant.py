"""Runs one engine on one batch program: python -m bench.contestant ENGINE PROGRAM THREADS.

The time runs from before the program is read until the relation `answer` is stored and one row has
been looked up in it. The lookup makes an engine pay for any index that it has put off building.
The answer's rows are printed afterwards. Each engine is imported only in its own function, so that
a process holds one engine.
"""

import json
import sys
import time
from pathlib import Path

from bench.report import print_rows, report


def in_rete(program: Path, threads: int) -> None:
    import gc

    from rete.cli.batch import BatchRun
    from rete.datalog.parser import parse
    from rete.datalog.sources import SourceOptions
    from rete.datalog.syntax import SourceText

    gc.disable()  # `rete run` does the same.
    parse(SourceText("", ""))  # This loads the grammar, as the peers' imports load theirs.
    probe = json.loads(program.with_name("probe.json").read_text())
    start = time.perf_counter()
    run = BatchRun(program, SourceOptions(), threads, lambda activity: None)
    run.read(program.parent)
    answer = run.engine.relation("answer")
    size = run.engine.count(answer)
    _ = answer(*probe) in run.engine
    report(time.perf_counter() - start, size)
    run.print_results(everything=False)


def in_duckdb(program: Path, threads: int) -> None:
    import duckdb

    database = duckdb.connect(config={"threads": threads, "preserve_insertion_order": False})
    database.execute("SET enable_progress_bar = false")
    probe = json.loads(program.with_name("probe.json").read_text())
    start = time.perf_counter()
    first, each_round, test, last = json.loads(program.read_text())
    for statement in first:
        database.execute(statement)
    while database.sql(test).fetchall()[0][0]:
        for statement in each_round:
            database.execute(statement)
    for statement in last:
        database.execute(statement)
    # For one lookup, a scan costs DuckDB less than building an index.
    database.execute("FROM answer WHERE c0 = ? AND c1 = ?", probe).fetchall()
    report(time.perf_counter() - start)
    database.execute("COPY answer TO '/dev/stdout' (DELIMITER '\t', HEADER false, QUOTE '')")


def in_nemo(program: Path, threads: int) -> None:
    """Nemo has no setting for threads, and reasons on one. Its lookup is the rule for `found`."""
    import nmo_python

    start = time.perf_counter()
    engine = nmo_python.NemoEngine(nmo_python.load_file(str(program)))
    engine.reason()
    list(engine.result("found"))
    report(time.perf_counter() - start)
    # Nemo gives a string with quotation marks around it.
    print_rows((str(cell).strip('"') for cell in row) for row in engine.result("answer"))


if __name__ == "__main__":
    contestants = {"rete": in_rete, "duckdb": in_duckdb, "nemo": in_nemo}
    contestants[sys.argv[1]](Path(sys.argv[2]), int(sys.argv[3]))
