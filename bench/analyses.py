"""Public programs as their authors wrote them: `rete run` against compiled Soufflé and DuckDB.

All are timed as whole processes, so our time includes starting Python and parsing the program.
Where a program prints only the sizes of its results, each engine makes one more run, which is not
timed, with every `printsize` turned into an `output`, so that the rows can be compared too.
"""

import sys
import tarfile
import tempfile
import zipfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

from bench import souffle
from bench.digests import Digest, digest_of_lines
from bench.harness import THREADS, Result, Settings, Unavailable, check, data_file, table_row
from bench.processes import Command, Run, measure, median_runs, run_quietly, take_turns
from bench.souffle_suite import PLAIN_JOINS, SUITE
from bench.translations import Program
from bench.workloads import write_facts

_DUCKDB = """
import duckdb, sys
config = {"threads": sys.argv[1], "preserve_insertion_order": False}
duckdb.connect(config=config).execute(sys.argv[2])
"""


def unpack_doop(data: Path, folder: Path) -> Path:
    with tarfile.open(data_file(data, "doop-jdk.tar.xz")) as archive:
        archive.extractall(folder, filter="data")
    return folder / "doop-jdk"


def unpack_crdt(data: Path, folder: Path) -> Path:
    """The trace has spaces between its numbers, where the program expects commas."""
    with zipfile.ZipFile(data_file(data, "dynamic-datalog/problems/crdt/input.zip")) as archive:
        for name in ("insert", "remove"):
            rows = archive.read(f"input/{name}.txt").replace(b" ", b",")
            (folder / f"{name.title()}_input.csv").write_bytes(rows)
    return folder


def generate(name: str, data: Path, folder: Path) -> Path:
    write_facts(SUITE[name](), folder)
    return folder


# Each function puts a program's facts into a folder, and returns where they are.
ANALYSES: dict[str, Callable[[Path, Path], Path]] = {
    "doop": unpack_doop,
    "crdt": unpack_crdt,
    **{name: partial(generate, name) for name in SUITE},
}


def program_file(name: str, data: Path) -> Path:
    if name in SUITE:
        return data_file(data, f"benchmarks/benchmarks/{name}/{name}.dl")
    return data_file(data, f"flowlog-bench/programs/oracle/souffle/{name}.dl")


def rete_run(program: Path, facts: Path, threads: int = THREADS) -> Command:
    return [sys.executable, "-m", "rete", "run", "-w", f"-j{threads}", program, "-F", facts]


def against_peers(settings: Settings, speeds: dict[str, float]) -> Iterator[Result | str]:
    """Yield a row for each program, and note in `speeds` its fastest peer's time over ours."""
    for name, unpack in settings.chosen(ANALYSES).items():
        with tempfile.TemporaryDirectory() as folder:
            try:
                if not souffle.is_installed():
                    raise Unavailable("souffle is not on the PATH")
                program = program_file(name, settings.data)
                facts = unpack(settings.data, Path(folder))
            except Unavailable as reason:
                print(f"  SKIPPED {name}: {reason}")
                continue
            runs = _contest(name, program, facts, settings.cache)
        ours, compiled = runs.pop("ours"), runs["compiled"]
        speeds[name] = min(run.seconds for run in runs.values()) / ours.seconds
        memory = ours.megabytes / compiled.megabytes
        if name == "doop":
            yield Result("doop: compiled Soufflé's time / ours", speeds[name], at_least=1.5)
            yield Result("doop: our memory / compiled Soufflé's", memory, at_most=1.5)
        yield table_row(name, ours, compiled, runs.get("duckdb", ""), speeds[name], memory)


def _contest(name: str, program: Path, facts: Path, cache: Path) -> dict[str, Run]:
    text = program.read_text()
    outputs = {engine: facts / engine for engine in ("ours", "compiled", "duckdb")}
    for folder in outputs.values():
        folder.mkdir()
    compiled = [souffle.compiled(text, cache), "-F", facts, "-D", outputs["compiled"]]
    commands: dict[str, Command] = {
        "ours": [*rete_run(program, facts), "-D", outputs["ours"]],
        "compiled": [*compiled, f"-j{THREADS}"],
    }
    if name in PLAIN_JOINS:
        script = Program(text, facts).as_semijoins(outputs["duckdb"])
        commands["duckdb"] = [sys.executable, "-c", _DUCKDB, THREADS, script]
    first = {engine: measure(command, whole=True) for engine, command in commands.items()}
    written = {engine: _digests(outputs[engine]) for engine in commands}
    # With many short rounds, Soufflé is quicker on one thread.
    alone = measure([*compiled, "-j1"], first["compiled"].seconds, whole=True)
    if alone.seconds < first["compiled"].seconds:
        commands["compiled"], first["compiled"] = [*compiled, "-j1"], alone
    runs = median_runs(take_turns(commands, 3, quick=6, whole=True, begun=first))

    if "printsize" in text:
        writing = facts / "writing.dl"
        writing.write_text(text.replace("printsize", "output"))
        # The interpreter writes Soufflé's rows, which saves compiling the program a second time.
        interpreted = ["souffle", *souffle.FLAGS, writing, "-F", facts]
        written = {"ours": _outputs(rete_run(writing, facts)), "compiled": _outputs(interpreted)}
    for engine, digests in written.items():
        check(f"the outputs of {name} from {engine}", digests, written["compiled"])
    return runs


def _outputs(command: Command) -> dict[str, Digest]:
    with tempfile.TemporaryDirectory() as folder:
        run_quietly([*command, "-D", folder])
        return _digests(Path(folder))


def _digests(folder: Path) -> dict[str, Digest]:
    digests = {}
    for path in folder.iterdir():
        with path.open("rb") as file:
            digests[path.stem] = digest_of_lines(file)
    return digests
