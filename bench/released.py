"""This checkout against another built one, to show what a change has cost or gained.

Both run this checkout's `bench.trials`, each with its own engine, and their answers must agree.
"""

import statistics
import sys
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

from bench.closures import hypernyms
from bench.harness import Settings, Unavailable, table_row, versus
from bench.processes import PATIENCE, ROOT, median_runs, take_turns
from bench.trials import item_rows
from bench.workloads import WORKLOADS, program_of, write_facts

ROUNDS = 7
PROGRAMS = ("closure-facebook", "generation-grid", "andersen", "steensgaard")
# The other checkout has a package `bench` too, so it is on the path only while its engine loads.
_TRIAL = """
import pathlib, sys
checkout, trial, folder = sys.argv[1:]
sys.path.insert(0, checkout)
import rete, yieldindex
del sys.path[0]
assert pathlib.Path(rete.__file__).parent.parent == pathlib.Path(checkout), rete.__file__
from bench.trials import TRIALS
TRIALS[trial](pathlib.Path(folder))
"""


def _write_nothing(data: Path, folder: Path) -> None:
    """The trial makes its own facts."""


def _write_program(name: str, data: Path, folder: Path) -> None:
    write_facts(WORKLOADS[name].facts(data), folder)
    (folder / "program.dl").write_text(program_of(WORKLOADS[name], data))


def _write_links(data: Path, folder: Path) -> None:
    write_facts({"edge": hypernyms(data)}, folder)


def _write_items(data: Path, folder: Path) -> None:
    write_facts({"items": item_rows()}, folder)
    (folder / "items.csv").write_text((folder / "items.facts").read_text().replace("\t", ","))


# Each row of the result has a trial, and a function that writes the trial's input files.
MEASURES: dict[str, tuple[str, Callable[[Path, Path], None]]] = {
    "100,000 events": ("events", _write_nothing),
    "Miss Manners with 192 guests": ("manners", _write_nothing),
    "A fresh engine on 200 rules, to its first answer": ("fresh", _write_nothing),
    "The same, on rules that an earlier engine has used": ("fresh-again", _write_nothing),
    **{name: ("program", partial(_write_program, name)) for name in PROGRAMS},
    "10,000 updates of WordNet's closure": ("update", _write_links),
    "`load` of 200,000 facts from CSV": ("load", _write_items),
    "`save` of them": ("save", _write_items),
    "`restore` of them": ("restore", _write_items),
}


def against_checkout(settings: Settings) -> Iterator[str]:
    if settings.released is None:
        raise Unavailable("name another built checkout with --released")
    checkouts = {"ours": ROOT.resolve(), "theirs": settings.released.resolve()}
    if not any(checkouts["theirs"].glob("rete/**/*.so")):
        raise SystemExit(f"{settings.released} is not a built checkout; run `make build` in it")
    yield "| measure | times, ours / theirs | ratio | lowest and highest of a turn |"
    yield "|---|---|---|---|"
    ratios = []
    for what, (trial, write_inputs) in MEASURES.items():
        with tempfile.TemporaryDirectory() as folder:
            try:
                write_inputs(settings.data, Path(folder))
            except Unavailable as reason:
                print(f"  SKIPPED {what}: {reason}")
                continue
            commands = {
                side: [sys.executable, "-P", "-c", _TRIAL, checkout, trial, folder]
                for side, checkout in checkouts.items()
            }
            runs = take_turns(commands, ROUNDS, quick=PATIENCE)
        # Runs that are next to each other meet the same noise, so each turn gives its own ratio.
        turns = [ours.seconds / theirs.seconds for ours, theirs in zip(*runs.values(), strict=True)]
        ratios.append(statistics.median(turns))
        times = versus(*(run.seconds for run in median_runs(runs).values()))
        yield table_row(what, times, f"{ratios[-1]:.3g}", f"{min(turns):.2g} to {max(turns):.2g}")
    yield table_row("Geometric mean", "", f"{statistics.geometric_mean(ratios):.2f}", "")
