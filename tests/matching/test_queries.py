"""The results of queries, and the work and memory that they cost."""

import gc
import sys

import pytest
from support import A, B, Edge, Pair, Path, accesses, found, record

from rete import RuleError, V, absent
from rete.matching.queries import CACHED_TEMPLATES


def test_matches_are_a_sized_snapshot(engine):
    engine.insert(Pair("a", 1), Pair("b", 2))
    matches = engine.match(Pair.of(V.x, V["the y"]))
    engine.retract(*engine.facts(Pair))
    for number in range(2000):  # so that the values' words are swept and used again
        engine.insert(A(str(number)))
        engine.retract(A(str(number)))
    assert [(match.x, match["the y"]) for match in matches] == [("a", 1), ("b", 2)]
    assert (len(matches), vars(matches[-1])) == (2, {"x": "b", "the y": 2})
    with pytest.raises(AttributeError, match="Did you mean 'x'"):
        _ = matches[0].xx


def test_a_query_fires_nothing_and_reuses_a_rule_s_partial_matches(engine):
    conditions = (Pair.of("kind", V.x), A.of(V.x), ~B.of(V.x))
    log = record(engine, *conditions)
    engine.load(Pair, [("kind", n) for n in range(100)])
    engine.load(A, range(100))
    engine.run(1)
    nodes = engine.stats().nodes
    assert accesses(engine, lambda: engine.match(*conditions)) == 0
    assert (len(engine.match(*conditions)), log, engine.stats().nodes) == (100, [0], nodes)


def test_a_given_value_reads_only_the_rows_that_join_with_it(engine):
    engine.load(Edge, [(n, (n * 7 + k) % 1000) for n in range(1000) for k in range(3)])
    query = engine.query(
        (Edge.of(V.b, V.c), Edge.of(V.c, V.d)),
        Edge.of(V.a, V.b),
        absent(Edge.of(V.d, V.e), A.of(V.e)),
    )
    engine.insert(A("unrelated"))
    for given in ({"a": 1}, {"a": 2}, {"d": 5}, {"d": 6}):
        assert accesses(engine, lambda given=given: query(**given)) < 200
        assert len(query(**given)) == 27


def test_a_query_takes_parameters_that_no_pattern_binds(engine):
    engine.load(A, range(5))
    below = engine.query(A.of(V.x), V.x < V.limit)
    assert [len(below(limit=limit)) for limit in (2, 4, 2)] == [2, 4, 2]
    with pytest.raises(RuleError, match="nothing binds the variable 'limit'"):
        below()
    with pytest.raises(RuleError, match="Did you mean 'limit'"):
        below(limt=2)
    with pytest.raises(RuleError, match="not hashable"):
        below(limit=[2])


def test_match_in_a_loop_over_constants_plans_no_more(engine):
    engine.load(Pair, [(n, n) for n in range(300)])

    def ask(n):
        return found(engine, Pair.of(n, V.y), V.y >= n, lambda y: y == n, V.z == V.y * float(n))

    assert [ask(0), ask(1)] == [[(0, 0.0)], [(1, 1.0)]]
    nodes = engine.stats().nodes
    assert all(ask(n) == [(n, n * n)] for n in range(300))
    assert engine.stats().nodes == nodes


def test_constants_that_are_equal_but_unlike_are_not_confused(engine):
    assert [repr(found(engine, V.x == value)) for value in (1, True, 1.0)] == [
        "[1]",
        "[True]",
        "[1.0]",
    ]


def test_the_cache_of_mini_retes_is_bounded(engine):
    engine.insert(A(1))
    for number in range(3 * CACHED_TEMPLATES):
        assert len(engine.match(A.of(V[f"x{number}"]), V[f"x{number}"] != -number)) == 1
    assert engine.stats().nodes <= CACHED_TEMPLATES + 1


def test_a_dropped_query_frees_its_nodes(engine):
    query = engine.query(A.of(V.x), B.of(V.x))
    query()
    assert engine.stats().nodes == 3
    del query
    assert engine.stats().nodes == 0


def test_inserting_does_no_join_work(engine):
    record(engine, Edge.of(V.x, V.y), Edge.of(V.y, V.z))
    engine.derive(Path.of(V.x, V.z), when=[Edge.of(V.x, V.y), Edge.of(V.y, V.z)])
    engine.run()
    engine.count(Path)
    engine.load(Edge, [(n, n + 1) for n in range(1000)])
    assert engine.stats().index_accesses == 0


def test_state_that_lags_is_dropped_and_rebuilt(engine):
    engine.derive(Path.of(V.x, V.z), when=[Edge.of(V.x, V.y), Edge.of(V.y, V.z)])
    query = engine.query(Path.of(V.x, V.y), Edge.of(V.y))
    engine.load(Edge, [(n, n + 1) for n in range(20_000)])
    assert len(query()) == 19_998
    full = engine.stats().bytes
    engine.retract(*(Edge(n, n + 1) for n in range(5, 20_000)))
    for _ in range(200):
        engine.insert(Edge(-1, -1))
        engine.retract(Edge(-1, -1))
    assert engine.stats().bytes < full / 20
    assert len(query()) == 3


def test_memory_levels_off_under_fresh_strings_with_idle_readers(engine):
    engine.rule(Pair.of(V.x, V.y), ~A.of(V.x), V.x < V.y)(lambda: None)
    engine.derive(B.of(V.x), when=[Pair.of(V.x)])
    idle = engine.query(B.of(V.x), Pair.of(V.x))
    idle()

    def stream(start, stop):
        for number in range(start, stop):
            fact = Pair(f"a{number}", f"b{number}")
            engine.insert(fact)
            assert engine.run() == 1
            engine.retract(fact)
        gc.collect()
        return engine.stats().bytes, sys.getallocatedblocks()

    (bytes_before, blocks_before), (bytes_after, blocks_after) = (
        stream(0, 5000),
        stream(5000, 55_000),
    )
    assert bytes_after < 2 * bytes_before
    assert blocks_after - blocks_before < 2000


def test_a_bound_fact_can_be_given(engine):
    engine.insert(Pair(1, 2), Pair(3, 4))
    assert found(engine, Pair.of(V.x).bind(V.pair), pair=Pair(3, 4)) == [(3, Pair(3, 4))]
