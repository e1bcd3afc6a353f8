"""The batch workloads. Each is a program in Soufflé's dialect, with a way to get its facts."""

import gzip
import random
import re
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from pathlib import Path
from typing import NamedTuple

from bench.harness import data_file, read_edges

Facts = Mapping[str, Iterable[tuple[object, ...]]]

EDGES = ".decl edge, answer(x: number, y: number)\n.input edge\n.printsize answer\n"
CLOSURE = f"""{EDGES}
answer(x, y) :- edge(x, y).
answer(x, z) :- answer(x, y), edge(y, z).
"""
SIBLINGS = f"{EDGES}answer(x, y) :- edge(p, x), edge(p, y), x != y.\n"
GENERATION = f"{SIBLINGS}answer(x, y) :- answer(a, b), edge(a, x), edge(b, y).\n"
# On dense graphs the peers do far better if the first join is stored, so they get this version.
# Our engine gets the one above, and must find the saving by itself.
GENERATION_IN_HALVES = f"""{SIBLINGS}
.decl half(x: number, b: number)
half(x, b) :- answer(a, b), edge(a, x).
answer(x, y) :- half(x, b), edge(b, y).
"""
ANDERSEN = """
.decl address, assign, load, store, answer(y: number, x: number)
.input address, assign, load, store
.printsize answer
answer(y, x) :- address(y, x).
answer(y, x) :- answer(z, x), assign(y, z).
answer(y, w) :- load(y, x), answer(x, z), answer(z, w).
answer(z, w) :- store(y, x), answer(y, z), answer(x, w).
"""
STEENSGAARD = """
.decl assign(x: number, y: number)
.decl load, store(x: number, y: number, field: number)
.decl answer(x: number, y: number) eqrel
.input assign, load, store
.printsize answer
answer(x, y) :- assign(x, y).
answer(y, p) :- store(x, y, f), answer(x, q), load(p, q, f).
"""


class Workload(NamedTuple):
    """A program whose result is the relation `answer`. Its functions take the data folder."""

    program: str | Callable[[Path], str]
    facts: Callable[[Path], Facts]
    for_peers: str | None = None
    has_module: bool = False  # True if our engine has a special algorithm for the program.
    probe: tuple[object, object] = (0, 1)  # The row that is looked up in the answer.


def graph(name: str, data: Path) -> Facts:
    return {"edge": read_edges(data_file(data, f"{name}.tsv"))}


def grid(side: int, data: Path) -> Facts:
    nodes = range(side * side)
    right = [(n, n + 1) for n in nodes if (n + 1) % side]
    return {"edge": right + [(n, n + side) for n in nodes if n + side in nodes]}


def statements(
    variables: int, counts: Mapping[str, float], reach: int
) -> dict[str, list[tuple[int, int]]]:
    """Make up the statements of a program to analyse, as pairs of its variables.

    Nine pairs in ten lie within a function of 25 variables, and the rest within `reach` variables.
    """
    rng = random.Random(1)

    def pair() -> tuple[int, int]:
        first, scope = rng.randrange(variables), 25 if rng.random() < 0.9 else reach
        return first, first - first % scope + rng.randrange(scope)

    return {name: [pair() for _ in range(int(share * variables))] for name, share in counts.items()}


def pointers(variables: int, data: Path) -> Facts:
    return statements(variables, {"address": 0.3, "assign": 0.7, "load": 0.15, "store": 0.12}, 1000)


def fields(variables: int, data: Path) -> Facts:
    facts, rng = (
        statements(variables, {"assign": 0.5, "load": 0.25, "store": 0.25}, 100),
        random.Random(2),
    )
    return {
        name: rows if name == "assign" else [(*row, rng.randrange(4)) for row in rows]
        for name, rows in facts.items()
    }


def _galen_file(data: Path, name: str) -> Path:
    return data_file(data, f"nemo-examples/{name}")


def _galen_text(data: Path) -> str:
    return _galen_file(data, "evaluations/kr2024/programs/el/souffle/run.dl").read_text()


def galen_program(data: Path) -> str:
    """Galen's rules unchanged, with inputs and a result named as in the other programs."""
    text = re.sub(r"(\.input \w+)\(.*", r"\1", _galen_text(data))
    return re.sub(r"\.printsize inf.*", "", text).replace("mainSubClassOf", "answer")


def galen_facts(data: Path) -> Facts:
    facts = {}
    for relation, file in re.findall(r'\.input (\w+)\(.*/([^/]+)", ', _galen_text(data)):
        packed = _galen_file(
            data, f"examples/owl-el/from-preprocessed-csv/data/{file}"
        ).read_bytes()
        facts[relation] = [
            tuple(line.split(",")) for line in gzip.decompress(packed).decode().splitlines()
        ]
    return facts


NOTHING = "<http://www.w3.org/2002/07/owl#Nothing>"  # Galen's rules name this class.
GRAPHS = {
    "roads": partial(graph, "san-joaquin-roads"),
    "facebook": partial(graph, "ego-facebook"),
    "wiki-vote": partial(graph, "wiki-vote"),
    "grid": partial(grid, 100),
}
WORKLOADS = {
    **{
        f"closure-{name}": Workload(CLOSURE, facts, has_module=True)
        for name, facts in GRAPHS.items()
    },
    **{
        f"generation-{name}": Workload(
            GENERATION, facts, GENERATION_IN_HALVES if name in ("facebook", "wiki-vote") else None
        )
        for name, facts in GRAPHS.items()
    },
    "andersen": Workload(ANDERSEN, partial(pointers, 100_000)),
    "galen": Workload(galen_program, galen_facts, probe=(NOTHING, NOTHING)),
    "steensgaard": Workload(STEENSGAARD, partial(fields, 200_000), has_module=True),
}


def program_of(workload: Workload, data: Path) -> str:
    return workload.program if isinstance(workload.program, str) else workload.program(data)


def write_facts(facts: Facts, folder: Path) -> None:
    for name, rows in facts.items():
        lines = ("\t".join(map(str, row)) + "\n" for row in rows)
        (folder / f"{name}.facts").write_text("".join(lines))
