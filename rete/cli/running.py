"""What `rete run` does once its flags are known, and how every command reports its errors."""

from __future__ import annotations

import logging
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from rete.cli.batch import BatchRun
from rete.cli.progress import progress
from rete.datalog.sources import SourceOptions
from rete.errors import ReteError


def is_thread_count(text: str) -> bool:
    return text == "auto" or (text.isascii() and text.isdigit())


def run_program(
    program: Path,
    facts: Path,
    out: str,
    jobs: str,
    max_memory: int | None,
    options: SourceOptions,
    is_quiet: bool,
) -> BatchRun:
    with reported(is_quiet):
        with progress() as report:
            threads = None if jobs == "auto" else int(jobs) or None
            batch = BatchRun(program, options, threads, report, max_memory)
            batch.expect_no_changes()
            batch.read(facts)
            batch.derive()
            batch.write_files(None if out == "-" else Path(out))
        batch.print_results(everything=out == "-")
    return batch


@contextmanager
def reported(quiet: bool = False) -> Iterator[None]:
    """Show warnings unless `quiet`, and turn expected errors into a message and an exit status."""
    logging.basicConfig(format="warning: %(message)s", level="ERROR" if quiet else "WARNING")
    try:
        yield
    except BrokenPipeError:
        # Python flushes standard output on exit, which would hit the broken pipe again.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        raise SystemExit(1) from None
    except (ReteError, OSError, MemoryError) as error:
        print(f"error: {str(error) or 'out of memory.'}", file=sys.stderr)
        raise SystemExit(1) from None
    except KeyboardInterrupt:
        print("interrupted.", file=sys.stderr)
        raise SystemExit(130) from None
