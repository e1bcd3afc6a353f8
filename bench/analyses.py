"""Public programs as their authors wrote them: `rete run` against compiled Soufflé.

Both are timed as whole processes, so our time includes starting Python and parsing the program.
The programs print only the sizes of their results. To compare the rows too, each engine makes one
more run, which is not timed, with every `.printsize` turned into an `.output`.
"""

import sys
import tarfile
import tempfile
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path

from bench import souffle
from bench.digests import Digest, digest_of_lines
from bench.harness import THREADS, Result, Settings, Unavailable, check, data_file, table_row
from bench.processes import Command, median_runs, run_quietly, take_turns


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


# Each function unpacks a program's facts into a folder, and returns where they are.
ANALYSES: dict[str, Callable[[Path, Path], Path]] = {"doop": unpack_doop, "crdt": unpack_crdt}


def program_file(name: str, data: Path) -> Path:
    return data_file(data, f"flowlog-bench/programs/oracle/souffle/{name}.dl")


def against_souffle(settings: Settings) -> Iterator[Result | str]:
    if not souffle.is_installed():
        raise Unavailable("souffle is not on the PATH")
    for name, unpack in settings.chosen(ANALYSES).items():
        with tempfile.TemporaryDirectory() as folder:
            try:
                program = program_file(name, settings.data)
                facts = unpack(settings.data, Path(folder))
            except Unavailable as reason:
                print(f"  SKIPPED {name}: {reason}")
                continue
            yield from _compare(name, program, facts, settings.cache)


def _compare(name: str, program: Path, facts: Path, cache: Path) -> Iterator[Result | str]:
    text = program.read_text()
    rete_run = [sys.executable, "-m", "rete", "run", *souffle.FLAGS]
    commands: dict[str, Command] = {
        "ours": [*rete_run, program, "-F", facts],
        "theirs": [souffle.compiled(text, cache), f"-j{THREADS}", "-F", facts],
    }
    ours, theirs = median_runs(take_turns(commands, 3, quick=20, whole=True)).values()

    writing = facts / "writing.dl"
    writing.write_text(text.replace(".printsize", ".output"))
    found = _outputs([*rete_run, writing, "-F", facts])
    # The interpreter writes Soufflé's rows, which saves compiling the program a second time.
    expected = _outputs(["souffle", *souffle.FLAGS, writing, "-F", facts])
    check(f"the outputs of {name}", sorted(found), sorted(expected))
    for relation, digest in expected.items():
        check(f"{relation} of {name}", found[relation], digest)

    speed, memory = theirs.seconds / ours.seconds, ours.megabytes / theirs.megabytes
    rows = sum(digest.rows for digest in expected.values())
    detail = f"{rows:,} rows agree, in {len(expected)} relations"
    yield Result(f"{name}: compiled Soufflé's time / ours", speed, detail, at_least=1)
    yield table_row(name, ours, theirs, speed, memory)


def _outputs(command: Command) -> dict[str, Digest]:
    digests = {}
    with tempfile.TemporaryDirectory() as folder:
        run_quietly([*command, "-D", folder])
        for path in Path(folder).iterdir():
            with path.open("rb") as file:
                digests[path.stem] = digest_of_lines(file)
    return digests
