import argparse
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

from bench import (
    accesses,
    batch,
    changes,
    closures,
    commands,
    demand,
    equivalences,
    events,
    inequalities,
    longevity,
    orders,
    shards,
)
from bench.harness import Unavailable

CASES = {
    "batch": batch.against_peers,
    "threads": batch.threads,
    "manners": batch.manners,
    "changes": changes.against_starting_again,
    "scale": batch.ten_times,
    "orders": orders.worst_against_best,
    "wordnet": closures.wordnet,
    "events": events.against_clips,
    "many-rules": events.many_rules,
    "timers": events.many_timers,
    "demand": demand.on_a_million_facts,
    "accesses": accesses.yield_workloads,
    "chain": equivalences.chain,
    "wallets": equivalences.wallets,
    "steensgaard": equivalences.steensgaard,
    "dag-r": closures.dag_r,
    "search": closures.search,
    "inequality": inequalities.join,
    "command": commands.start_and_read,
    "snapshots": longevity.snapshots,
    "soak": longevity.soak,
    "cluster": shards.against_one_engine,
}


def run_case(name: str, data: Path) -> None:
    print(name, flush=True)
    try:
        for result in CASES[name](data):
            print(result, flush=True)
    except Unavailable as reason:
        print(f"  SKIPPED: {reason}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench")
    parser.add_argument("--data", type=Path, required=True, help="the folder with the graphs")
    parser.add_argument("cases", nargs="*", help=f"any of: {', '.join(CASES)}; by default all")
    arguments = parser.parse_args()
    if unknown := set(arguments.cases) - CASES.keys():
        parser.error(f"there is no case {', '.join(sorted(unknown))}")
    for name in arguments.cases or CASES:
        # A process for each, so that none runs in the heap that another has left.
        with ProcessPoolExecutor(1, get_context("fork")) as process:
            process.submit(run_case, name, arguments.data).result()


if __name__ == "__main__":
    main()
