"""Same generation: a recursive join that no closure module takes."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import duckdb
import numpy

from bench.harness import Edge, Result, check, medians, read_edges, versus
from rete import Engine, Fact, V

GRAPHS = {"san-joaquin-roads": (608_090, 5), "ego-facebook": (15_018_986, 1)}  # pairs, rounds

# The DISTINCT between the joins spares DuckDB the same repeats that our plan does.
QUERY = """
    WITH RECURSIVE edge AS MATERIALIZED (SELECT DISTINCT source, target FROM edges),
    peers(x, y) AS (
        SELECT a.target, b.target FROM edge a JOIN edge b USING (source) WHERE a.target <> b.target
        UNION
        SELECT half.x, edge.target
        FROM (SELECT DISTINCT target AS x, y FROM peers JOIN edge ON source = peers.x) half
        JOIN edge ON edge.source = half.y
    )
    SELECT count(*) FROM peers
"""


class Peers(Fact):
    x: int
    y: int


def in_engine(edges: list[tuple[int, int]]) -> int:
    engine = Engine()
    engine.derive(Peers.of(V.x, V.y), when=[Edge.of(V.p, V.x), Edge.of(V.p, V.y), V.x != V.y])
    engine.derive(
        Peers.of(V.x, V.y), when=[Edge.of(V.a, V.x), Peers.of(V.a, V.b), Edge.of(V.b, V.y)]
    )
    engine.load(Edge, edges)
    return engine.count(Peers)


def against_duckdb(data: Path) -> Iterator[Result]:
    for graph, (expected, rounds) in GRAPHS.items():
        edges = read_edges(data / f"{graph}.tsv")
        columns = numpy.array(edges, dtype=numpy.int32).T.copy()
        peer = duckdb.connect(config={"threads": 1})
        peer.execute("SET enable_progress_bar = false")
        peer.register("arrays", {"source": columns[0], "target": columns[1]})
        peer.execute("CREATE TABLE edges AS SELECT * FROM arrays")
        (ours, pairs), (theirs, rows) = medians(
            partial(in_engine, edges), lambda peer=peer: peer.sql(QUERY).fetchall(), rounds=rounds
        )
        check(graph, pairs, expected)
        check(f"{graph} in DuckDB", rows, [(expected,)])
        yield Result(f"{graph}, DuckDB / ours", theirs / ours, versus(theirs, ours), at_least=1)
