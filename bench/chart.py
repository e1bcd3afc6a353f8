"""Draws the batch times."""

from collections.abc import Mapping
from pathlib import Path

from bench.processes import LIMIT, Run


def draw_chart(table: Mapping[str, Mapping[str, Run]], path: Path) -> None:
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 4.6), layout="constrained")
    axes = figure.subplots()
    engines = dict.fromkeys(engine for runs in table.values() for engine in runs)
    for engine, marker in zip(engines, "os^Dv", strict=False):
        points = [
            (runs[engine].seconds, n) for n, runs in enumerate(table.values()) if engine in runs
        ]
        axes.plot(*zip(*points, strict=True), marker, label=engine, alpha=0.85)
    axes.set_yticks(range(len(table)), list(table))
    axes.set_xscale("log")
    axes.xaxis.set_major_formatter("{x:g}")
    axes.set_xlabel(f"seconds on two threads; at {LIMIT} a run is stopped")
    axes.invert_yaxis()
    axes.grid(alpha=0.3)
    figure.legend(loc="outside upper center", ncols=len(engines), frameon=False)
    path.parent.mkdir(exist_ok=True)
    with rc_context({"svg.fonttype": "none"}):
        figure.savefig(path, metadata={"Date": None})
