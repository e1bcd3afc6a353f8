"""The batch programs against DuckDB, Nemo and Soufflé, and on more threads and more facts.

Every run has a process of its own. Each case writes a program's facts into a temporary folder,
from which all the engines read the same files.
"""

import json
import sys
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from statistics import geometric_mean

from bench import analyses, souffle, workloads
from bench.chart import draw_chart
from bench.harness import THREADS, Result, Settings, Unavailable, table_row, versus
from bench.processes import PATIENCE, Command, Run, measure, median_runs, take_turns
from bench.translations import Program
from bench.workloads import WORKLOADS, Workload, program_of, write_facts

OURS, COMPILED, INTERPRETED = "rete-yield", "Soufflé compiled", "Soufflé interpreted"
COLUMNS = (OURS, "DuckDB", "Nemo", COMPILED, INTERPRETED)


def in_python(engine: str, program: Path, threads: int = THREADS) -> Command:
    return [sys.executable, "-m", "bench.contestant", engine, program, threads]


def printing_rows(text: str) -> str:
    return text.replace(".printsize answer", ".output answer(IO=stdout)")


def peers_text(workload: Workload, data: Path) -> str:
    return workload.for_peers or program_of(workload, data)


def own_command(workload: Workload, data: Path, folder: Path) -> Command:
    write_facts(workload.facts(data), folder)
    (folder / "probe.json").write_text(json.dumps(workload.probe))
    (folder / "ours.dl").write_text(printing_rows(program_of(workload, data)))
    return in_python("rete", folder / "ours.dl")


def commands_for(workload: Workload, settings: Settings, folder: Path) -> dict[str, Command]:
    """The command of each engine. The peers that tend to be faster come first."""
    found = {OURS: own_command(workload, settings.data, folder)}
    text = peers_text(workload, settings.data)
    if souffle.is_installed():
        (folder / "peer.dl").write_text(printing_rows(text))
        executable = souffle.compiled(printing_rows(text), settings.cache)
        found[COMPILED] = [executable, f"-j{THREADS}", "-F", folder]
        found[INTERPRETED] = ["souffle", *souffle.FLAGS, "-F", folder, folder / "peer.dl"]
    if "eqrel" not in text:  # DuckDB and Nemo would have to store every pair of each class.
        translated = Program(text, folder)
        (folder / "peer.json").write_text(translated.for_duckdb())
        (folder / "peer.rls").write_text(translated.for_nemo(workload.probe))
        found["DuckDB"] = in_python("duckdb", folder / "peer.json")
        found["Nemo"] = in_python("nemo", folder / "peer.rls")
    return found


def contest(commands: Mapping[str, Command], limit: float) -> dict[str, Run]:
    """Each engine's median run. A peer is stopped after `limit`, but only once it has lost.

    So the fastest peer always finishes, and the limit does not change our ratio to it.
    """
    first: dict[str, Run] = {}
    for engine, command in commands.items():
        first[engine] = measure(command, max(limit, _fastest_peer(first)))
    return median_runs(take_turns(commands, 3, begun=first))


def _fastest_peer(runs: Mapping[str, Run]) -> float:
    return min((run.seconds for engine, run in runs.items() if engine != OURS), default=PATIENCE)


def _bare_python() -> float:
    """The megabytes of a Python process that has no engine in it."""
    return measure([sys.executable, "-c", "pass"]).megabytes


def against_peers(settings: Settings) -> Iterator[Result | str]:
    bare = _bare_python()
    table: dict[str, dict[str, Run]] = {}
    speeds: dict[str, float] = {}
    for name, workload in settings.chosen(WORKLOADS).items():
        with tempfile.TemporaryDirectory() as folder:
            try:
                commands = commands_for(workload, settings, Path(folder))
                if len(commands) == 1:
                    raise Unavailable("only Soufflé can run it, and souffle is not on the PATH")
            except Unavailable as reason:
                print(f"  SKIPPED {name}: {reason}")
                continue
            runs = contest(commands, settings.limit)
        for engine in runs.keys() - {COMPILED, INTERPRETED}:
            runs[engine] = runs[engine]._replace(megabytes=runs[engine].megabytes - bare)
        table[name] = {engine: runs[engine] for engine in COLUMNS if engine in runs}
        speeds[name] = _fastest_peer(runs) / runs[OURS].seconds
        yield table_row(name, *(runs.get(engine, "") for engine in COLUMNS), speeds[name])
    if table:
        yield from _means(table, speeds)
        draw_chart(table, settings.chart)
    yield ""
    public: dict[str, float] = {}
    yield from analyses.against_peers(settings, public)
    plain = {
        name: speed for name, speed in speeds.items() if not WORKLOADS[name].has_module
    } | public
    if plain:
        worst = min(plain, key=plain.__getitem__)
        mean = geometric_mean(plain.values())
        what = f"fastest peer / ours on the {len(plain)} that are not closures"
        yield Result(f"{what}: geometric mean", mean, at_least=3)
        yield Result(f"{what}: the lowest", plain[worst], worst, at_least=1)


def _means(table: Mapping[str, Mapping[str, Run]], speeds: Mapping[str, float]) -> Iterator[str]:
    plain = [speed for name, speed in speeds.items() if not WORKLOADS[name].has_module]
    sizes = [
        runs[OURS].megabytes / runs[COMPILED].megabytes
        for runs in table.values()
        if COMPILED in runs
    ]
    yield ""
    for what, ratios in (
        ("Fastest peer / ours", list(speeds.values())),
        (
            "The same without the closures and Steensgaard, which have algorithms of their own",
            plain,
        ),
        ("Our memory / compiled Soufflé's", sizes),
    ):
        if ratios:
            yield table_row(what, geometric_mean(ratios))


def compile_for_souffle(settings: Settings) -> Iterator[str]:
    """Fill the cache, so that the cases which follow spend their time on measuring."""
    if not souffle.is_installed():
        raise Unavailable("souffle is not on the PATH")
    for name in settings.chosen({**WORKLOADS, **analyses.ANALYSES}):
        try:
            if name in WORKLOADS:
                text = printing_rows(peers_text(WORKLOADS[name], settings.data))
            else:
                text = analyses.program_file(name, settings.data).read_text()
            yield f"  {name}: {souffle.compiled(text, settings.cache)}"
        except Unavailable as reason:
            print(f"  SKIPPED {name}: {reason}")


def threads(settings: Settings) -> Iterator[Result]:
    for name, workload in settings.chosen(WORKLOADS).items():
        with tempfile.TemporaryDirectory() as folder, suppress(Unavailable):
            *command, _ = own_command(workload, settings.data, Path(folder))
            if name == "andersen" or measure([*command, 1], read_rows=False).seconds > 0.7:
                yield _one_against_two(name, {count: [*command, count] for count in "12"})
    if "doop" in settings.chosen(analyses.ANALYSES):
        with tempfile.TemporaryDirectory() as folder, suppress(Unavailable):
            program = analyses.program_file("doop", settings.data)
            facts = analyses.unpack_doop(settings.data, Path(folder))
            commands = {count: analyses.rete_run(program, facts, int(count)) for count in "12"}
            yield _one_against_two("doop", commands, whole=True)


def _one_against_two(name: str, commands: Mapping[str, Command], whole: bool = False) -> Result:
    one, two = median_runs(take_turns(commands, 5, quick=PATIENCE, whole=whole)).values()
    detail = versus(one.seconds, two.seconds)
    return Result(f"{name}: one thread / two", one.seconds / two.seconds, detail, at_least=1.5)


def manners(data: Path) -> Iterator[Result]:
    commands = {e: [sys.executable, "-m", "bench.manners", e, 128] for e in ("clips", "rete")}
    theirs, ours = median_runs(take_turns(commands, 5)).values()
    detail = f"{versus(theirs.seconds, ours.seconds)}; {ours.size} firings"
    what = "Miss Manners with 128 guests, CLIPS / ours"
    yield Result(what, theirs.seconds / ours.seconds, detail, at_least=3)


def ten_times(settings: Settings) -> Iterator[Result | str]:
    """Compare the cost of a fact at the usual size, and at one with about ten times the facts."""
    larger = {
        "closure-grid": partial(workloads.grid, 178),
        "generation-grid": partial(workloads.grid, 216),
        "andersen": partial(workloads.pointers, 1_000_000),
        "steensgaard": partial(workloads.fields, 2_000_000),
    }
    bare = _bare_python()
    for name, facts in settings.chosen(larger).items():
        small = _alone(WORKLOADS[name], settings.data)
        large = _alone(WORKLOADS[name]._replace(facts=facts), settings.data)
        assert small.size and large.size
        growth = large.size / small.size
        time = large.seconds / small.seconds / growth
        memory = (large.megabytes - bare) / (small.megabytes - bare) / growth
        detail = f"{small.size:,} and {large.size:,} facts; {versus(small.seconds, large.seconds)}"
        yield Result(f"{name}: time per fact, large / usual", time, detail, at_most=2)
        yield Result("    memory per fact", memory, f"{large.megabytes - bare:.0f} MB", at_most=2)
        yield table_row(name, time, memory)


def _alone(workload: Workload, data: Path) -> Run:
    """Our median run. The rows are not read, as there is no other answer to compare them with."""
    with tempfile.TemporaryDirectory() as folder:
        command = own_command(workload, data, Path(folder))
        first = {OURS: measure(command, read_rows=False)}
        return median_runs(take_turns({OURS: command}, 3, begun=first))[OURS]
