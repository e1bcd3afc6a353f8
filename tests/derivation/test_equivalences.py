"""Equivalence relations, which are stored as classes and read as pairs."""

import random

import pytest
from support import A, Edge, Pair, Same, accesses, found, record

from rete import RuleError, V, agg


@pytest.fixture
def engine(engine):
    engine.equivalence(Same)
    return engine


def test_all_four_access_patterns(engine):
    engine.insert(Same(7, 8), Same(8, 9), Same(1, 1))
    assert len(engine.match(Same.of(V.a, V.b))) == engine.count(Same) == 10
    assert found(engine, Same.of(V.a, 9)) == found(engine, Same.of(9, V.b)) == [7, 8, 9]
    assert engine.match(Same.of(9, 7)) and not engine.match(Same.of(9, 1))
    assert Same(9, 7) in engine and Same(9, 1) not in engine and Same(2, 2) not in engine
    assert set(engine.classes(Same)) == {frozenset({7, 8, 9}), frozenset({1})}


def test_in_rules_negations_and_aggregates(engine):
    apart = record(engine, Pair.of(V.a, V.b), ~Same.of(V.a, V.b))
    sizes = record(engine, A.of(V.a), V.size == agg.count(Same.of(V.a)))
    engine.insert(Same(1, 2), Same(2, 3), Pair(1, 3), A(1))
    engine.run()
    engine.retract(Same(2, 3))
    engine.run()
    assert (apart, sizes) == ([(1, 3)], [(1, 3), (1, 2)])


def test_successors_of_equivalents_are_equivalent(engine):
    engine.derive(Same.of(V.c, V.d), when=[Same.of(V.a, V.b), Edge.of(V.a, V.c), Edge.of(V.b, V.d)])
    engine.insert(Same("a", "b"))
    engine.load(Edge, map(tuple, ["ac", "bd", "ce", "df"]))
    assert engine.count(Same) == 12
    engine.retract(Same("a", "b"))
    assert engine.count(Same) == 0


def test_no_pair_is_stored_and_a_retraction_splits_only_its_class(engine):
    engine.load(Same, [(n, n + 1) for n in range(100_000)] + [(-1, -2), (-2, -3), (-3, -4)])
    engine.insert(Pair(5, 99_999), Pair(5, -1))
    assert engine.count(Same) == 100_001**2 + 16
    assert found(engine, Pair.of(V.a, V.b), ~Same.of(V.a, V.b)) == [(5, -1)]
    engine.retract(Same(-2, -3))
    assert accesses(engine, lambda: engine.count(Same)) == 2
    assert sorted(map(len, engine.classes(Same))) == [2, 2, 100_001]
    assert engine.stats().bytes < 20_000_000


@pytest.mark.parametrize(
    ("extra", "lone"), [([], 1), ([V.a != V.b], 0), ([~A.of(V.t)], 1), ([V.t != -1], 1)]
)
def test_a_hundred_thousand_inputs_of_one_transaction(engine, extra, lone):
    engine.derive(Same.of(V.a, V.b), when=[Pair.of(V.t, V.a), Pair.of(V.t, V.b), *extra])
    engine.load(Pair, [(0, n) for n in range(100_000)] + [(1, "alone")])
    assert engine.count(Same) == 100_000**2 + lone
    engine.retract(Pair(0, 5))
    assert engine.count(Same) == 99_999**2 + lone


def test_a_rule_with_the_relation_in_its_head_and_body_joins_on_classes(engine):
    engine.derive(Same.of(V.y, V.p), when=[Pair.of(V.x, V.y), Edge.of(V.q, V.p), Same.of(V.x, V.q)])
    size = 20_000
    engine.load(Same, [(n, n + 1) for n in range(size - 1)])
    engine.load(Pair, [(n, size + n) for n in range(size)])
    engine.load(Edge, [(n, 2 * size + n) for n in range(size)])
    assert accesses(engine, lambda: engine.count(Same)) < 20 * size
    assert engine.count(Same) == size**2 + (2 * size) ** 2


def test_classes_follow_many_random_changes(engine):
    chance, links = random.Random(0), set()
    for step in range(150):
        for _ in range(30):
            link = (step * 20 + chance.randrange(200), step * 20 + chance.randrange(200))
            links.add(link)
            engine.insert(Same(*link))
        gone = sorted(links)[: max(0, len(links) - 120)]
        links.difference_update(gone)
        engine.retract(*(Same(*link) for link in gone))
        expected = {}
        for a, b in links:
            merged = expected.get(a, frozenset([a])) | expected.get(b, frozenset([b]))
            expected.update(dict.fromkeys(merged, merged))
        assert set(engine.classes(Same)) == set(expected.values())


def test_classes_needs_an_equivalence(engine):
    with pytest.raises(RuleError, match=r"equivalence\(Pair\)"):
        engine.classes(Pair)


def test_an_aggregate_may_name_the_known_end_through_an_equality(engine):
    engine.insert(Same(1, 2), Same(2, 3), Same(7, 7), A(1), A(7), A(9))
    matches = engine.match(A.of(V.x), V.n == agg.count(Same.of(V.own), V.own == V.x))
    assert sorted((match.x, match.n) for match in matches) == [(1, 3), (7, 1), (9, 0)]
