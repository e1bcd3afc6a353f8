"""Runs a command in a process of its own, and takes its time, peak memory and answer.

A contestant prints nothing until it has its answer, and then prints the answer's rows. Its time
ends with its first byte of output, so writing and digesting the rows are never timed. A contestant
in Python begins with a line from `bench.report`, whose figures leave out Python's imports.
A command that is measured as a `whole` process is timed until it exits instead.
"""

import json
import os
import select
import signal
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Mapping, Sequence
from io import BufferedReader
from pathlib import Path
from typing import NamedTuple

from bench.digests import Digest, digest_of_lines

ROOT = Path(__file__).parent.parent
PATIENCE = 300  # The seconds after which any process is stopped.
QUICK = 3  # A command that takes longer than this many seconds is not repeated.
# Linux counts a parent's peak memory as its child's too, so a small process starts the command.
_LAUNCHER = """
import os, signal, sys
signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGCHLD])
child = os.fork()
if not child:
    signal.pthread_sigmask(signal.SIG_SETMASK, [])
    os.execvp(sys.argv[2], sys.argv[2:])
if signal.sigwait([signal.SIGTERM, signal.SIGCHLD]) == signal.SIGTERM:
    os.kill(child, signal.SIGKILL)
_, status, usage = os.wait4(child, 0)
with open(sys.argv[1], "w") as file:
    print(os.waitstatus_to_exitcode(status), usage.ru_maxrss, file=file)
"""

Command = Sequence[object]


class Run(NamedTuple):
    seconds: float
    megabytes: float
    digest: Digest | None = None  # It is None if the rows were not read.
    size: int | None = None  # The size of the answer, if the contestant reported one.
    was_stopped: bool = False

    def __str__(self) -> str:
        return f"{'over ' * self.was_stopped}{self.seconds:.3g} / {self.megabytes:,.0f}"


def _launch(command: Command, usage: str) -> subprocess.Popen[bytes]:
    """Start a command, whose exit status and peak memory will be written to the file `usage`."""
    # An installed package has its bytecode, so a checkout may keep its own too.
    environment = {**os.environ, "PYTHONDONTWRITEBYTECODE": "", "PYTHONPATH": str(ROOT)}
    environment.pop("PYTHONUNBUFFERED", None)  # It would cost a system call for each row.
    launch = [sys.executable, "-S", "-c", _LAUNCHER, usage, *map(str, command)]
    # The launcher inherits the blocked signal, so a request to stop waits until it is ready.
    before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGTERM])
    try:
        return subprocess.Popen(launch, stdout=subprocess.PIPE, env=environment)
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def measure(
    command: Command, limit: float = PATIENCE, *, read_rows: bool = True, whole: bool = False
) -> Run:
    """Run a command, and stop it if it has printed nothing after `limit` seconds."""
    with tempfile.NamedTemporaryFile("r") as usage:
        start = time.perf_counter()
        with _launch(command, usage.name) as process:
            output = process.stdout
            assert isinstance(output, BufferedReader)
            was_stopped = not select.select([output], [], [], limit)[0]
            seconds = limit if was_stopped else time.perf_counter() - start
            first = b"" if was_stopped else output.peek(1)[:1]
            reported = json.loads(output.readline()) if first == b"{" else {}
            is_cut_short = was_stopped or (bool(first) and not read_rows and not whole)
            if is_cut_short:
                process.terminate()
            digest = None if is_cut_short else digest_of_lines(output)
            process.wait()
        if whole and not was_stopped:
            seconds = time.perf_counter() - start
        status, kilobytes = map(int, usage.read().split())
    if status and not is_cut_short:
        raise SystemExit(f"{' '.join(map(str, command))} failed with status {status}")
    return Run(seconds, kilobytes / 1024, digest, None, was_stopped)._replace(**reported)


def run_quietly(command: Command, folder: Path = ROOT) -> None:
    """Run a command that is not timed, and show what it has printed only if it fails."""
    words = list(map(str, command))
    done = subprocess.run(words, cwd=folder, capture_output=True, text=True)
    if done.returncode:
        raise SystemExit(f"{' '.join(words)} failed:\n{done.stdout}{done.stderr}")


def take_turns(
    commands: Mapping[str, Command],
    rounds: int,
    *,
    quick: float = QUICK,
    whole: bool = False,
    begun: Mapping[str, Run] | None = None,
) -> dict[str, list[Run]]:
    """Run the commands in turn, and fail unless the answers of their first runs are the same.

    `begun` has the first runs, if the caller has made them already.
    """
    first = begun or {name: measure(command, whole=whole) for name, command in commands.items()}
    if len({run.digest for run in first.values() if not run.was_stopped}) > 1:
        digests = {name: run.digest for name, run in first.items()}
        raise SystemExit(f"the answers differ: {digests}")
    runs = {name: [first[name]] for name in commands}
    repeated = [name for name in commands if first[name].seconds < quick]
    for _ in range(rounds - 1):
        # A process gets its memory sooner if the last has just given it back, so the order turns.
        repeated.reverse()
        for name in repeated:
            if not first[name].was_stopped:
                runs[name].append(measure(commands[name], read_rows=False, whole=whole))
    return runs


def median_runs(runs: Mapping[str, Sequence[Run]]) -> dict[str, Run]:
    return {
        name: own[0]._replace(
            seconds=statistics.median(run.seconds for run in own),
            megabytes=statistics.median(run.megabytes for run in own),
        )
        for name, own in runs.items()
    }
