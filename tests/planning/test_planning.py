"""Plans follow the data. Work is counted in rows fetched, and never timed."""

import itertools

import pytest
from support import A, B, Edge, Pair, Path, Same, accesses, derived, record

from rete import Engine, Fact, V


class Phase(Fact):
    step: object


def fill(engine, size=3000):
    """Pair joins Edge on a few hot keys, but hardly any of Edge's targets is in Same."""
    engine.load(Pair, [(n, n % 5) for n in range(size)])
    engine.load(Edge, [(n % 5, n) for n in range(size)])
    engine.load(Same, [(n, n) for n in (0, *range(size, 3 * size))])


CHAIN = [Pair.of(V.a, V.b), Edge.of(V.b, V.c), Same.of(V.c, V.d)]


def as_rule(engine, conditions):
    record(engine, *conditions)
    return engine.run


def as_query(engine, conditions):
    query = engine.query(*conditions)
    return lambda: len(query())


def as_derivation(engine, conditions):
    engine.derive(Path.of(V.a, V.d), when=conditions)
    return lambda: engine.count(Path)


@pytest.mark.parametrize("kind", [as_rule, as_query, as_derivation])
@pytest.mark.parametrize("is_planned_empty", [False, True])
def test_no_written_order_joins_the_hot_keys_first(kind, is_planned_empty):
    for conditions in itertools.permutations(CHAIN):
        engine, results = Engine(), []
        read = kind(engine, conditions)
        if is_planned_empty:
            assert read() == 0
        fill(engine)
        assert accesses(engine, lambda: results.append(read())) < 10_000  # noqa: B023
        assert results == [600]


def test_a_new_plan_fires_nothing_again(engine):
    fired = record(engine, *CHAIN)
    fill(engine, 10)
    engine.run()
    fill(engine)
    engine.run()
    assert len(fired) == len(set(fired)) == len(engine.match(*CHAIN))


def test_the_order_is_chosen_anew_inside_a_fixpoint(engine):
    """Path starts with one row and ends with many, all of which agree in the column searched."""
    engine.load(Edge, [(n, 2 * n + k) for n in range(1, 2048) for k in (0, 1)])
    engine.load(Pair, [(n, n + 1) for n in range(4096)])
    engine.insert(Path(0, 1))
    engine.derive(Path.of(V.r, V.y), when=[Path.of(V.r, V.x), Edge.of(V.x, V.y)])
    engine.derive(Path.of(V.r, V.y), when=[Path.of(V.r, V.x), Path.of(V.r, V.y), Pair.of(V.x, V.y)])
    assert accesses(engine, lambda: engine.count(Path)) < 100_000
    assert engine.count(Path) == 4095


@pytest.mark.parametrize(("parents", "stores"), [(1, False), (8, True)])
def test_a_join_is_stored_only_if_that_merges_its_results(engine, parents, stores):
    engine.load(Edge, [(n // 8 * 8 + k, n + 8) for n in range(80) for k in range(parents)])
    engine.insert(Same(0, 0))
    engine.derive(Same.of(V.x, V.y), when=[Edge.of(V.a, V.x), Same.of(V.a, V.b), Edge.of(V.b, V.y)])
    record(engine, Same.of(), name="reader")
    assert engine.run() == 641
    assert (engine.stats().rules["reader"].rows > 641) == stores


def test_a_pattern_that_only_has_to_exist_is_not_enumerated(engine):
    engine.load(A, range(3000))
    engine.derive(B.of(V.x), when=[A.of(V.x), A.of()])
    assert accesses(engine, lambda: engine.count(B)) < 10_000
    text = ".decl n, o(x: number) n(range(0, 50000)). o(x) :- n(x), n(y), y > 5, x < 2."
    assert derived(text, "o") == [(0,), (1,)]


@pytest.mark.parametrize("order", ["oldest", "newest"])
def test_a_control_fact_does_not_renew_a_large_join(order):
    engine = Engine(order=order)
    engine.load(Pair, [(n, n % 50) for n in range(1000)])
    engine.load(Edge, [(n % 50, n) for n in range(1000)])
    fired = record(engine, Phase.of(V.step), Pair.of(V.a, V.b), Edge.of(V.b, V.c))
    engine.insert(phase := Phase(0))

    def steps(count):
        nonlocal phase
        for _ in range(count):
            engine.run(2)
            phase = engine.modify(phase, step=phase.step + 1)

    steps(5)
    assert accesses(engine, lambda: steps(100)) < 10_000
    firsts = [(0, 0, 0), (50, 0, 0)] if order == "oldest" else [(999, 49, 999), (949, 49, 999)]
    assert fired == [(step, *first) for step in range(105) for first in firsts]
    assert engine.run() == 20_000 and engine.run() == 0


def test_a_restless_pattern_moves_to_the_end_of_its_rule(engine):
    engine.load(Pair, [(n % 2, n) for n in range(4000)])
    engine.load(Edge, [(n, n) for n in (0, 1, *range(4000, 8000))])
    fired = record(engine, Phase.of(V.step), Pair.of(V.step, V.b), Edge.of(V.b, V.c))
    engine.load(Same, [(0, 0)])
    engine.insert(phase := Phase(0))

    def steps():
        nonlocal phase
        for _ in range(100):
            engine.run()
            phase = engine.modify(phase, step=1 - phase.step)

    steps()
    assert accesses(engine, steps) < 2000
    assert fired == [(0, 0, 0), (1, 1, 1)] * 100


def test_a_join_that_a_recursion_hardly_uses_is_not_stored_in_full(engine):
    """Items of one kind are joined through a few shared tags, but only one item is ever reached."""
    engine.load(Edge, [(n, n % 2) for n in range(1500)])
    engine.load(Pair, [(kind, tag) for kind in range(2) for tag in range(8)])
    engine.load(Same, [(tag, n) for tag in range(8) for n in range(-200, 0)])
    step = [Edge.of(V.x, V.kind), Pair.of(V.kind, V.tag), Same.of(V.tag, V.y), A.of(V.x)]
    engine.derive(A.of(V.y), when=step)
    engine.insert(A(0))
    assert engine.count(A) == 201
    assert (
        max(table.live for node in engine._network.nodes.values() for table in node.tables()) < 2000
    )


def test_a_wildcard_in_a_recursive_pattern_does_not_repeat_the_work():
    text = """.decl s(step: number, x: number, y: number)
        s(0, 0, 0). s(0, 0, y + 1) :- s(0, x, _), s(0, _, y), x = 0, y < 3000."""
    engine = Engine()
    engine.add_program(text)
    assert accesses(engine, lambda: engine.count(engine.relation("s"))) < 30_000
    assert engine.count(engine.relation("s")) == 3001


def test_a_few_rows_that_match_constants_need_no_index_on_all(engine):
    engine.load(Pair, [(n * 7919, n) for n in range(50_000)])
    engine.load(Edge, [(n, n * 7919) for n in range(50_000)])
    engine.derive(Path.of(V.x, V.y), when=[Pair.of(7919, V.x), Edge.of(V.y, 2 * 7919)])
    before = engine.stats().index_accesses
    assert engine.facts(Path) == [Path(1, 2)]
    assert engine.stats().index_accesses - before < 100
