"""Soufflé's compiled programs, which take minutes to build and so are kept between runs."""

import hashlib
import os
import shutil
import subprocess
import tempfile
from pathlib import Path

from bench.harness import THREADS
from bench.processes import run_quietly

DEFAULT_CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "rete-yield")
FLAGS = ("--no-warn", f"--jobs={THREADS}")


def is_installed() -> bool:
    return shutil.which("souffle") is not None


def compiled(text: str, cache: Path) -> Path:
    """The executable for a program. It is built unless this Soufflé has built it before."""
    version = subprocess.check_output(["souffle", "--version"], text=True)
    executable = cache / hashlib.sha256(repr((version, FLAGS, text)).encode()).hexdigest()[:20]
    if not executable.exists():
        cache.mkdir(parents=True, exist_ok=True)
        # It is built aside and then moved, so that an interrupted build is never taken as done.
        with tempfile.TemporaryDirectory(dir=cache) as folder:
            Path(folder, "program.dl").write_text(text)
            run_quietly(["souffle", *FLAGS, "-o", "program", "program.dl"], Path(folder))
            Path(folder, "program").replace(executable)
    return executable.resolve()
