"""Draws the chart of each engine's time on each batch program."""

from collections.abc import Mapping
from pathlib import Path

from bench.processes import Run


def draw_chart(table: Mapping[str, Mapping[str, Run]], path: Path) -> None:
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 4.6), layout="constrained")
    axes = figure.subplots()
    engines = dict.fromkeys(engine for runs in table.values() for engine in runs)
    for engine, marker in zip(engines, "os^Dv", strict=False):
        own = {n: runs[engine] for n, runs in enumerate(table.values()) if engine in runs}
        finished = {n: run.seconds for n, run in own.items() if not run.was_stopped}
        stopped = {n: run.seconds for n, run in own.items() if run.was_stopped}
        [line] = axes.plot([*finished.values()], [*finished], marker, label=engine, alpha=0.85)
        axes.plot([*stopped.values()], [*stopped], marker, color=line.get_color(), fillstyle="none")
    axes.set_yticks(range(len(table)), list(table))
    axes.set_xscale("log")
    axes.xaxis.set_major_formatter("{x:g}")
    axes.xaxis.set_minor_formatter("")
    axes.set_xlabel("seconds; a hollow mark is a run that was stopped before it had finished")
    axes.invert_yaxis()
    axes.grid(alpha=0.3)
    figure.legend(loc="outside upper center", ncols=len(engines), frameon=False)
    path.parent.mkdir(parents=True, exist_ok=True)
    with rc_context({"svg.fonttype": "none"}):
        figure.savefig(path, metadata={"Date": None})
