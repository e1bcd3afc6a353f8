"""One engine on one program, in a process of its own: contestant.py ENGINE PROGRAM THREADS.

Prints the answer, and the seconds from before the program is read until it is known.
"""

import sys
import time


def in_rete(program: str, threads: int) -> tuple[int, float]:
    import gc
    from pathlib import Path

    from rete.cli.batch import BatchRun
    from rete.datalog.parser import parse
    from rete.datalog.syntax import Source

    gc.disable()  # as the command does
    parse(Source("", ""))  # loads the grammar, as the peers' imports load theirs
    start = time.perf_counter()
    run = BatchRun(Path(program), None, threads, lambda activity: None)
    run.read(Path(program).parent)
    return run.engine.count(run.engine.relation("answer")), start


def in_duckdb(program: str, threads: int) -> tuple[int, float]:
    import json

    import duckdb

    database = duckdb.connect(config={"threads": threads, "preserve_insertion_order": False})
    database.execute("SET enable_progress_bar = false")
    start = time.perf_counter()
    with open(program) as file:
        first, each_round, test, last = json.load(file)
    for statement in first:
        database.execute(statement)
    while database.sql(test).fetchall()[0][0]:
        for statement in each_round:
            database.execute(statement)
    return database.sql(last).fetchall()[0][0], start


def in_nemo(program: str, threads: int) -> tuple[int, float]:
    import nmo_python

    start = time.perf_counter()
    engine = nmo_python.NemoEngine(nmo_python.load_file(program))
    engine.reason()
    return next(iter(engine.result("size")))[0], start


if __name__ == "__main__":
    answer, start = globals()[f"in_{sys.argv[1]}"](sys.argv[2], int(sys.argv[3]))
    print("answer", answer, time.perf_counter() - start)
