"""Runs the cases in a checkout's tests/evaluation, semantic or syntactic through `rete run`.

    python -m conformance.souffle FOLDER [CASE ...]

A case passes if its output files and its standard output have the expected lines, in any order.
If Soufflé finds an error in it, it passes by giving an error with a place. It may also be refused,
if the error names a feature that is left out.
"""

from __future__ import annotations

import re
import subprocess
import sys
import tempfile
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path


def lines(data: bytes) -> list[bytes]:
    return sorted(data.splitlines())


def run_case(case: Path) -> tuple[str, str]:
    """The verdict, and the feature or the failure behind it."""
    with tempfile.TemporaryDirectory() as out:
        command = [sys.executable, "-m", "rete", "run", str(case / f"{case.name}.dl")]
        for folder in sorted(case.glob("*/")):
            command += ["-I", str(folder)]
        try:
            result = subprocess.run(
                [*command, "-F", str(case / "facts"), "-D", out],
                input=b"",
                capture_output=True,
                timeout=600,
            )
        except subprocess.TimeoutExpired:
            return "FAILED", "it timed out"
        error = result.stderr.decode()
        if feature := re.search(r":\d+:\d+: (?:.+, and )?(.+) (?:are|is) not supported\.", error):
            return "refused", feature[1]
        errors = case / f"{case.name}.err"
        if errors.exists() and b"Error" in errors.read_bytes():
            is_located = re.search(r"^error: .+:\d+", error, re.MULTILINE)
            return ("passed", "") if is_located else ("FAILED", error or "it has no error here")
        if result.returncode:
            return "FAILED", error
        for expected in case.glob("*.csv"):
            written = Path(out, expected.name)
            if not written.exists() or lines(written.read_bytes()) != lines(expected.read_bytes()):
                return "FAILED", f"{expected.name} differs"
    printed = case / f"{case.name}.out"
    if not printed.exists():
        return "unchecked", "it has no expected output"
    if lines(result.stdout) != lines(printed.read_bytes()):
        return "FAILED", "standard output differs"
    return "passed", ""


def main(folder: str, *names: str) -> int:
    cases = [case for case in sorted(Path(folder).iterdir()) if (case / f"{case.name}.dl").exists()]
    cases = [case for case in cases if case.name in names or not names]
    with ThreadPoolExecutor(2) as pool:
        results = list(pool.map(run_case, cases))
    for case, (verdict, reason) in zip(cases, results, strict=True):
        if verdict != "passed":
            print(f"{verdict:9} {case.name}: {reason}")
    totals = Counter(verdict for verdict, _ in results)
    print(", ".join(f"{count} {verdict}" for verdict, count in totals.most_common()))
    return 1 if totals["FAILED"] or not cases else 0


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]) if sys.argv[1:] else __doc__)
