"""Where the command starts. The plainest `rete run` goes ahead without loading Typer.

Typer takes a fifth as long to load as a small program takes to run. It gets every other command
line, including all that have a mistake, so the help and the error messages are its own.
"""

from __future__ import annotations

import gc
import getopt
import os
import sys
from pathlib import Path

from rete.cli.running import is_thread_count, run_program
from rete.datalog.sources import SourceOptions

_SHORT = {"--fact-dir": "-F", "--output-dir": "-D", "--jobs": "-j", "--no-warn": "-w"}


def plain_run(arguments: list[str]) -> tuple[str, dict[str, str]] | None:
    """The program and the flags, if the command is `run` with no other flags than these four."""
    # `getopt` would also take abbreviations.
    long_flags = {each.partition("=")[0] for each in arguments if each.startswith("--")}
    if arguments[:1] != ["run"] or not long_flags <= _SHORT.keys():
        return None
    try:
        names = ["fact-dir=", "output-dir=", "jobs=", "no-warn"]
        given, programs = getopt.gnu_getopt(arguments[1:], "F:D:j:w", names)
    except getopt.GetoptError:
        return None
    flags = {"-F": ".", "-D": ".", "-j": "auto"} | {_SHORT.get(n, n): value for n, value in given}
    return (programs[0], flags) if len(programs) == 1 and is_thread_count(flags["-j"]) else None


def main() -> None:
    # A run makes many objects that last and few cycles, so collecting would only cost time.
    gc.disable()
    if plain := plain_run(sys.argv[1:]):
        program, flags = plain
        facts, is_quiet = Path(flags["-F"]), "-w" in flags
        out, jobs = flags["-D"], flags["-j"]
        _kept = run_program(Path(program), facts, out, jobs, None, SourceOptions(), is_quiet)
        sys.stderr.flush()
        os._exit(0)  # All is written. Python would go on to free the objects one by one.
    from rete.cli.commands import app

    try:
        app(prog_name="rete")
    finally:
        gc.freeze()  # This spares the collection that Python makes as it exits.
