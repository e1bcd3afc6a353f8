"""Runs the examples, the manual and the saved snapshot of each release on today's code.

A program that was written against a release must keep working, and what it saved must keep
opening. The files come from git's history, so nothing that is edited today can weaken the check.
"""

from __future__ import annotations

import io
import os
import re
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

RELEASES = ["09df21e"]
ROOT = Path(__file__).resolve().parent.parent

# The release's own program restores the release's own file.
_RESTORE = """
import format_1
engine, log = format_1.engine(now=20)
engine.restore("format_1.rete", classes=format_1.OTHER_CLASSES)
assert list(map(repr, engine.facts(format_1.Sample))) == list(map(repr, format_1.SAMPLES))
engine.run()
assert log == format_1.STILL_TO_FIRE, log
"""


def check(release: str, folder: Path) -> None:
    wanted = ["README.md", "docs", "examples", "tests/test_docs.py", "tests/format_1*"]
    archive = subprocess.check_output(["git", "archive", release, *wanted], cwd=ROOT)
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")

    def python(*arguments: str, cwd: Path = folder) -> str:
        environment = {**os.environ, "PYTHONPATH": str(ROOT)}
        command = [sys.executable, *arguments]
        done = subprocess.run(command, cwd=cwd, env=environment, stdout=subprocess.PIPE, text=True)
        if done.returncode:
            sys.exit(f"{done.stdout}\nA program of release {release} no longer works.")
        return done.stdout

    print(python("-m", "pytest", "--quiet", "tests/test_docs.py"), end="")
    python("-c", _RESTORE, cwd=folder / "tests")
    readme = (folder / "README.md").read_text("utf-8")
    for command, shown in re.findall(r"^\$ rete (.*)\n([^`]*)", readme, re.MULTILINE):
        if python("-m", "rete", *command.split()).split() != shown.split():
            sys.exit(f"`rete {command}` no longer prints what release {release} shows.")
    print(f"The examples, manual, command line and snapshot of {release} work.")


if __name__ == "__main__":
    for release in RELEASES:
        with tempfile.TemporaryDirectory() as folder:
            check(release, Path(folder))
