"""Changes to the facts of the batch workloads, and of Doop, against starting again.

Starting again is loading the facts into a new engine and counting the result. A change is timed up
to the same count, and pays for whatever indexes it is the first to need.
"""

import random
import re
import statistics
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import attrs

from bench.analyses import program_file, unpack_doop
from bench.closures import random_dag
from bench.harness import Result, Settings, Unavailable, check, timed, versus
from bench.workloads import CLOSURE, WORKLOADS, Workload, program_of
from rete import Engine

Facts = list[tuple[str, tuple[object, ...]]]
SINGLES = 300  # How many facts are retracted one at a time.


def load(engine: Engine, facts: Facts) -> int:
    rows: dict[str, list[tuple[object, ...]]] = {}
    for name, row in facts:
        rows.setdefault(name, []).append(row)
    for name, own in rows.items():
        engine.load(engine.relation(name), own)
    return engine.count(engine.relation("answer"))


def afresh(program: str, facts: Facts) -> tuple[Engine, int]:
    engine = Engine()
    engine.add_program(program)
    return engine, load(engine, facts)


def of_workload(workload: Workload, data: Path) -> tuple[str, Facts]:
    relations = workload.facts(data).items()
    facts = dict.fromkeys((name, row) for name, rows in relations for row in rows)
    return program_of(workload, data), list(facts)


def dag_r(data: Path) -> tuple[str, Facts]:
    return CLOSURE, [("edge", edge) for edge in random_dag(10_000)]


def doop(data: Path) -> tuple[str, Facts]:
    """Doop's rules unchanged, with its main result named as in the other programs."""
    program = re.sub(r"\bVarPointsTo\b", "answer", program_file("doop", data).read_text())
    engine, facts = Engine(), []
    engine.add_program(program)
    with tempfile.TemporaryDirectory() as folder:
        files = unpack_doop(data, Path(folder))
        for name, file in re.findall(r'\.input (\w+)\(.*filename="([^"]+)"', program):
            types = [field.type for field in attrs.fields(engine.relation(name))]
            for line in (files / file).read_text().splitlines():
                cells = zip(types, line.split("\t"), strict=False)
                facts.append((name, tuple(kind(cell) for kind, cell in cells)))
    return program, list(dict.fromkeys(facts))


PROGRAMS: dict[str, Callable[[Path], tuple[str, Facts]]] = {
    **{name: partial(of_workload, workload) for name, workload in WORKLOADS.items()},
    "dag-r": dag_r,
    "doop": doop,
}


def one_at_a_time(name: str, program: str, facts: Facts) -> Iterator[Result]:
    """Retract random facts, and put each back before the next."""
    again = statistics.median(timed(afresh, program, facts)[0] for _ in range(3))
    engine, whole = afresh(program, facts)
    answer, times = engine.relation("answer"), []
    for number, (relation, row) in enumerate(random.Random(2).sample(facts, SINGLES)):
        fact = engine.relation(relation)(*row)
        start = time.perf_counter()
        engine.retract(fact)
        left = engine.count(answer)
        times.append(time.perf_counter() - start)
        if number == SINGLES - 1:
            check(name, left, afresh(program, [f for f in facts if f != (relation, row)])[1])
        engine.insert(fact)
        check(name, engine.count(answer), whole)
    for what, seconds, goal in (
        ("median", statistics.median(times), 300),
        ("mean", statistics.mean(times), 20),
        ("slowest", max(times), 1 / 1.3),
    ):
        detail = versus(again, seconds)
        yield Result(f"{name}: starting again / {what} of one", again / seconds, detail, goal)


def one_change(program: str, facts: Facts, count: int) -> tuple[list[tuple[float, float]], float]:
    """Time inserting and retracting some facts, and starting again with what each change leaves.

    Also returns the share of the results that depend on those facts.
    """
    changed, kept = facts[:count], facts[count:]
    rest, (grown, fewer) = timed(afresh, program, kept)
    inserting, more = timed(load, grown, changed)
    del grown
    whole, (shrunk, expected) = timed(afresh, program, facts)
    objects = [shrunk.relation(name)(*row) for name, row in changed]
    retracting, left = timed(lambda: (shrunk.retract(*objects), load(shrunk, []))[1])
    check("a change", (more, left), (expected, fewer))
    return [(inserting, whole), (retracting, rest)], abs(expected - fewer) / expected


def many_at_once(name: str, program: str, facts: Facts) -> Iterator[Result]:
    chosen = random.Random(1).sample(facts, len(facts) // 4)
    for size, count in (("30", 30), ("1,000", 1000), ("a quarter", len(chosen))):
        changed = set(chosen[:count])
        ordered = sorted(facts, key=lambda fact: fact not in changed)
        rounds = [one_change(program, ordered, count)]
        while len(rounds) < 3 and rounds[0][0][0][1] < 1.5:
            rounds.append(one_change(program, ordered, count))
        for place, kind in enumerate(["inserting", "retracting"]):
            change, again = (statistics.median(r[0][place][n] for r in rounds) for n in (0, 1))
            share = rounds[0][1]
            is_small = place and count == 1000 and (share < 0.01 or name == "dag-r")
            what = f"{name}: {kind} {size} / starting again"
            detail = f"{versus(change, again)}; {share:.2%} of the results"
            yield Result(what, change / again, detail, at_most=0.25 if is_small else 1.3)


def against_starting_again(settings: Settings) -> Iterator[Result]:
    for name, prepare in settings.chosen(PROGRAMS).items():
        try:
            program, facts = prepare(settings.data)
        except Unavailable as reason:
            print(f"  SKIPPED {name}: {reason}")
            continue
        yield from one_at_a_time(name, program, facts)
        yield from many_at_once(name, program, facts)
