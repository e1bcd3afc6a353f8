"""Large changes to the facts of the batch workloads, against starting again."""

import random
import statistics
from collections.abc import Iterator
from pathlib import Path

from bench.harness import Result, Unavailable, check, timed, versus
from bench.workloads import WORKLOADS, program_of
from rete import Engine

Facts = list[tuple[str, tuple[object, ...]]]


def load(engine: Engine, facts: Facts) -> int:
    for name in dict.fromkeys(name for name, _ in facts):
        engine.load(engine.relation(name), [row for own, row in facts if own == name])
    return engine.count(engine.relation("answer"))


def afresh(program: str, facts: Facts) -> tuple[Engine, int]:
    engine = Engine()
    engine.add_program(program)
    return engine, load(engine, facts)


def one_change(program: str, facts: Facts, count: int) -> dict[str, tuple[float, float]]:
    """The times of each change and of starting again with the facts that it leaves."""
    changed, kept = facts[:count], facts[count:]
    rest, (grown, fewer) = timed(afresh, program, kept)
    inserting, more = timed(load, grown, changed)
    del grown
    whole, (shrunk, expected) = timed(afresh, program, facts)
    objects = [shrunk.relation(name)(*row) for name, row in changed]
    retracting, left = timed(lambda: (shrunk.retract(*objects), load(shrunk, []))[1])
    check("a change", (more, left), (expected, fewer))
    return {"inserting": (inserting, whole), "retracting": (retracting, rest)}


def against_starting_again(data: Path) -> Iterator[Result]:
    for name, workload in WORKLOADS.items():
        try:
            program, relations = program_of(workload, data), workload.facts(data)
        except Unavailable as reason:
            print(f"  SKIPPED {name}: {reason}")
            continue
        facts = list(dict.fromkeys((own, row) for own, rows in relations.items() for row in rows))
        chosen = random.Random(1).sample(facts, len(facts) // 4)
        for size, count in (("1,000", 1000), ("a quarter", len(chosen))):
            changed = set(chosen[:count])
            ordered = sorted(facts, key=lambda fact: fact not in changed)
            rounds = [one_change(program, ordered, count)]
            while len(rounds) < 3 and rounds[0]["inserting"][1] < 1.5:
                rounds.append(one_change(program, ordered, count))
            for kind in rounds[0]:
                change, again = (statistics.median(r[kind][n] for r in rounds) for n in (0, 1))
                what = f"{name}: {kind} {size} / starting again"
                yield Result(what, change / again, versus(change, again), at_most=1.5)
