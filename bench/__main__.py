"""The benchmark's command line, which runs the cases that it is given."""

import argparse
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

from bench import (
    accesses,
    analyses,
    batch,
    changes,
    closures,
    commands,
    demand,
    equivalences,
    events,
    grouping,
    inequalities,
    longevity,
    orders,
    permissions,
    questions,
    released,
    requests,
    shards,
    souffle,
    streams,
    values,
)
from bench.harness import Result, Settings, Unavailable
from bench.processes import ROOT

Lines = Iterable[Result | str]


def on_data(case: Callable[[Path], Lines]) -> Callable[[Settings], Lines]:
    """Adapt a case that needs no setting but the data folder."""
    return lambda settings: case(settings.data)


CASES: dict[str, Callable[[Settings], Lines]] = {
    "compile": batch.compile_for_souffle,
    "batch": batch.against_peers,
    "group-by": on_data(grouping.against_duckdb),
    "aggregates": on_data(values.aggregates),
    "arithmetic": on_data(values.arithmetic),
    "csv": on_data(values.loading),
    "threads": batch.threads,
    "manners": on_data(batch.manners),
    "changes": changes.against_starting_again,
    "scale": batch.ten_times,
    "orders": on_data(orders.worst_against_best),
    "wordnet": on_data(closures.wordnet),
    "events": on_data(events.against_clips),
    "many-rules": on_data(events.many_rules),
    "timers": on_data(events.many_timers),
    "windows": on_data(streams.windows),
    "journal": on_data(streams.journal),
    "demand": on_data(demand.on_a_million_facts),
    "permissions": on_data(permissions.checks),
    "one-node": on_data(questions.from_one_node),
    "shortest-paths": on_data(questions.shortest_paths),
    "requests": on_data(requests.against_zen),
    "accesses": on_data(accesses.yield_workloads),
    "chain": on_data(equivalences.chain),
    "wallets": on_data(equivalences.wallets),
    "steensgaard": on_data(equivalences.steensgaard),
    "dag-r": on_data(closures.dag_r),
    "search": on_data(closures.search),
    "inequality": on_data(inequalities.join),
    "command": on_data(commands.start_and_read),
    "snapshots": on_data(longevity.snapshots),
    "soak": on_data(longevity.soak),
    "stream-soak": on_data(streams.soak),
    "cluster": on_data(shards.against_one_engine),
    "released": released.against_checkout,
}


def run_case(name: str, settings: Settings) -> None:
    print(name, flush=True)
    try:
        for line in CASES[name](settings):
            print(line, flush=True)
    except Unavailable as reason:
        print(f"  SKIPPED: {reason}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench")
    add = parser.add_argument
    add("cases", nargs="*", help=f"any of: {', '.join(CASES)}; by default all")
    add("--data", type=Path, required=True, help="the folder with the graphs and programs")
    add(
        "--program",
        action="append",
        default=[],
        dest="programs",
        choices=list({**changes.PROGRAMS, **analyses.ANALYSES}),
        metavar="NAME",
        help="run only this Datalog program, and may be repeated: %(choices)s",
    )
    add("--limit", type=float, default=15, help="seconds after which a losing peer is stopped")
    add("--cache", type=Path, default=souffle.DEFAULT_CACHE, help="for Soufflé's executables")
    add("--chart", type=Path, default=ROOT / "build/batch.svg", help="where `batch` draws")
    add("--released", type=Path, help="another built checkout, for the case `released`")
    options = vars(parser.parse_intermixed_args())
    cases = options.pop("cases")
    if unknown := set(cases) - CASES.keys():
        parser.error(f"there is no case {', '.join(sorted(unknown))}")
    settings = Settings(**{**options, "data": options["data"].resolve()})
    for name in cases or CASES:
        # Each case has its own process, so that none runs in the heap that another has left.
        with ProcessPoolExecutor(1, get_context("fork")) as process:
            process.submit(run_case, name, settings).result()


if __name__ == "__main__":
    main()
