"""Whole programs against DuckDB, Nemo, Soufflé and CLIPS, each in a process of its own."""

import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from statistics import geometric_mean

from bench import workloads
from bench.chart import draw_chart
from bench.harness import Result, Unavailable, versus
from bench.processes import LIMIT, Run, contest, measure
from bench.translations import Program
from bench.workloads import WORKLOADS, Workload, program_of, write_facts

HERE = Path(__file__).parent
THREADS = 2
OURS, COMPILED = "rete-yield", "Soufflé compiled"


def in_python(engine: str, program: Path, threads: int = THREADS) -> list[object]:
    return [sys.executable, HERE / "contestant.py", engine, program, threads]


def own_command(workload: Workload, data: Path, folder: Path) -> list[object]:
    write_facts(workload.facts(data), folder)
    (folder / "ours.dl").write_text(program_of(workload, data))
    return in_python("rete", folder / "ours.dl")


def commands(
    workload: Workload, data: Path, folder: Path, built: dict[str, Path]
) -> dict[str, list[object]]:
    """`built` keeps Soufflé's compiled programs, by their text."""
    found = {OURS: own_command(workload, data, folder)}
    text = workload.for_peers or program_of(workload, data)
    if "eqrel" not in text:  # the other two would have to store every pair
        translated = Program(text, folder)
        (folder / "peer.json").write_text(translated.for_duckdb())
        (folder / "peer.rls").write_text(translated.for_nemo())
        found["DuckDB"] = in_python("duckdb", folder / "peer.json")
        found["Nemo"] = in_python("nemo", folder / "peer.rls")
    if shutil.which("souffle"):
        (folder / "peer.dl").write_text(text)
        flags = [f"-j{THREADS}", "-F", folder]
        if text not in built:
            built[text] = folder / "compiled"
            subprocess.run(
                ["souffle", "-w", flags[0], "-o", built[text], folder / "peer.dl"], check=True
            )
        found[COMPILED] = [built[text], *flags]
        found["Soufflé interpreted"] = ["souffle", "-w", *flags, folder / "peer.dl"]
    return found


def against_peers(data: Path) -> Iterator[Result]:
    bare = measure([sys.executable, "-c", "pass"]).megabytes
    table: dict[str, dict[str, Run]] = {}
    built: dict[str, Path] = {}
    with tempfile.TemporaryDirectory() as place:
        for name, workload in WORKLOADS.items():
            (folder := Path(place, name)).mkdir()
            try:
                runs = contest(commands(workload, data, folder, built))
            except Unavailable as reason:
                print(f"  SKIPPED {name}: {reason}")
                continue
            table[name] = {
                engine: run if "Soufflé" in engine else run._replace(megabytes=run.megabytes - bare)
                for engine, run in runs.items()
            }
            yield from _one_workload(name, table[name])
    speeds = {name: _fastest_peer(runs) / runs[OURS].seconds for name, runs in table.items()}
    plain = [ratio for name, ratio in speeds.items() if not WORKLOADS[name].has_module]
    yield Result("fastest peer / ours, geometric mean", geometric_mean(speeds.values()), at_least=2)
    yield Result("the same without the cases that a module takes", geometric_mean(plain))
    if shutil.which("souffle"):
        sizes = [runs[OURS].megabytes / runs[COMPILED].megabytes for runs in table.values()]
        yield Result("memory, ours / Soufflé's, geometric mean", geometric_mean(sizes), at_most=3)
    draw_chart(table, HERE.parent / "build/batch.svg")


def _fastest_peer(runs: Mapping[str, Run]) -> float:
    peers = [run.seconds for engine, run in runs.items() if engine != OURS]
    return min(peers, default=runs[OURS].seconds)


def _one_workload(name: str, runs: Mapping[str, Run]) -> Iterator[Result]:
    ours = runs[OURS]
    detail = "; ".join(f"{engine} {run}" for engine, run in runs.items())
    yield Result(
        f"{name}: fastest peer / ours", _fastest_peer(runs) / ours.seconds, detail, at_least=1
    )
    if "DuckDB" in runs:
        yield Result(
            "    memory, ours / DuckDB's", ours.megabytes / runs["DuckDB"].megabytes, at_most=1
        )


def threads(data: Path) -> Iterator[Result]:
    for name, workload in WORKLOADS.items():
        with tempfile.TemporaryDirectory() as folder, suppress(Unavailable):
            *command, _ = own_command(workload, data, Path(folder))
            if measure([*command, 1]).seconds > 0.7:
                one, two = contest({n: [*command, n] for n in "12"}, 4, LIMIT).values()
                goal = 1.5 if one.seconds > 1 else None
                detail = versus(one.seconds, two.seconds)
                yield Result(f"{name}: one thread / two", one.seconds / two.seconds, detail, goal)


def manners(data: Path) -> Iterator[Result]:
    runs = contest({e: [sys.executable, HERE / "manners.py", e, 128] for e in ("clips", "rete")}, 5)
    theirs, ours = runs["clips"].seconds, runs["rete"].seconds
    detail = f"{versus(theirs, ours)}; {runs['rete'].answer} firings"
    yield Result("Miss Manners with 128 guests, CLIPS / ours", theirs / ours, detail, at_least=3)


def ten_times(data: Path) -> Iterator[Result]:
    """Each size gives about ten times the facts of the usual one."""
    larger = {
        "closure-grid": partial(workloads.grid, 178),
        "generation-grid": partial(workloads.grid, 216),
        "andersen": partial(workloads.pointers, 1_000_000),
        "steensgaard": partial(workloads.fields, 2_000_000),
    }
    bare = measure([sys.executable, "-c", "pass"]).megabytes
    for name, facts in larger.items():
        with tempfile.TemporaryDirectory() as folder:
            small, large = (
                contest({OURS: own_command(workload, data, Path(folder))})[OURS]
                for workload in (WORKLOADS[name], WORKLOADS[name]._replace(facts=facts))
            )
        growth = large.answer / small.answer
        detail = (
            f"{small.answer:,} and {large.answer:,} facts; {versus(small.seconds, large.seconds)}"
        )
        yield Result(
            f"{name}: time per fact, large / usual",
            large.seconds / small.seconds / growth,
            detail,
            at_most=2,
        )
        memory = (large.megabytes - bare) / (small.megabytes - bare) / growth
        yield Result("    memory per fact", memory, f"{large.megabytes - bare:.0f} MB", at_most=2)
