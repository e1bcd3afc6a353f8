"""Times a process, and takes its peak memory."""

import os
import statistics
import subprocess
import sys
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

LIMIT = 60  # seconds, after which a process is stopped
# Linux counts a parent's peak as its child's too, so the process is started by a small one.
_LAUNCHER = """
import os, signal, sys
child = os.fork()
if not child:
    signal.alarm(int(sys.argv[1]))
    os.execvp(sys.argv[2], sys.argv[2:])
_, status, usage = os.wait4(child, 0)
print("peak", status, usage.ru_maxrss)
"""


class Run(NamedTuple):
    answer: int | None  # None if it was stopped
    seconds: float
    megabytes: float

    def __str__(self) -> str:
        return f"{'over ' * (self.answer is None)}{self.seconds:.3g} s, {self.megabytes:.0f} MB"


def measure(command: Sequence[object]) -> Run:
    """The process prints `answer N`, and after that its own time if it has one."""
    environment = {
        **os.environ,
        "PYTHONDONTWRITEBYTECODE": "",
        "PYTHONPATH": str(Path(__file__).parent.parent),
    }
    launch = [sys.executable, "-S", "-c", _LAUNCHER, str(LIMIT), *map(str, command)]
    start = time.perf_counter()
    *words, _, status, peak = subprocess.check_output(launch, text=True, env=environment).split()
    seconds, megabytes = time.perf_counter() - start, int(peak) / 1024
    if int(status) and seconds < LIMIT:
        raise SystemExit(f"{command} failed")
    if int(status) or not words:
        return Run(None, min(seconds, LIMIT), megabytes)
    return Run(int(words[1]), float(words[2]) if words[2:] else seconds, megabytes)


def contest(
    commands: Mapping[str, Sequence[object]], rounds: int = 3, quick: float = 5
) -> dict[str, Run]:
    """The medians of each command. They take turns, and one that is not `quick` runs only once."""
    runs: dict[str, list[Run]] = {name: [] for name in commands}
    for number in range(rounds):
        # A process finds its memory sooner if the last has just given it back, so the order turns.
        for name, command in list(commands.items())[:: -1 if number % 2 else 1]:
            if not runs[name] or runs[name][0].seconds < quick:
                runs[name].append(measure(command))
    answers = {run.answer for own in runs.values() for run in own} - {None}
    if len(answers) != 1:
        raise SystemExit(f"the answers differ: {runs}")
    return {
        name: Run(own[0].answer, *(statistics.median(run[n] for run in own) for n in (1, 2)))
        for name, own in runs.items()
    }
