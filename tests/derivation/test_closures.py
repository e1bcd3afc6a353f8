"""Transitive closures stay exact as facts and rules change."""

import random

import pytest
from support import A, Edge, Order, Path, accesses, found, record

from rete import Engine, RuleError, V, agg

FORMS = {
    "declared": None,
    "non-linear": [Path.of(V.y, V.z), Path.of(V.x, V.y)],
    "right-linear": [Edge.of(V.x, V.y), Path.of(V.y, V.z)],
    "left-linear": [Path.of(V.x, V.y), Edge.of(V.y, V.z)],
}


def closed(form, edges):
    engine = Engine()
    engine.derive(Path.of(V.x, V.y), when=[Edge.of(V.x, V.y)])
    if FORMS[form] is None:
        engine.transitive(Path)
    else:
        engine.derive(Path.of(V.x, V.z), when=FORMS[form])
    engine.load(Edge, edges)
    return engine


def paths(edges):
    targets = {}
    for source, target in edges:
        targets.setdefault(source, []).append(target)
    pairs, waiting = set(), list(edges)
    while waiting:
        pair = waiting.pop()
        if pair not in pairs:
            pairs.add(pair)
            waiting += [(pair[0], further) for further in targets.get(pair[1], ())]
    return pairs


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("label", [int, str, float])
def test_a_closure_with_cycles_stays_exact_under_changes(form, label):
    chance = random.Random(0)

    def edge():
        return label(chance.randrange(250)), label(chance.randrange(250))

    edges = {edge() for _ in range(400)}
    engine = closed(form, edges)
    for count in (0, 1, 1, 1, 1, 2, 5, 80, 1, 1):
        gone, new = chance.sample(sorted(edges), count), [edge() for _ in range(count)]
        edges = edges.difference(gone).union(new)
        engine.retract(*(Edge(*pair) for pair in gone))
        engine.load(Edge, new)
        assert {(path.source, path.target) for path in engine.facts(Path)} == paths(edges)


@pytest.mark.parametrize("form", FORMS)
def test_a_closure_is_built_without_joining(form):
    engine = closed(form, [(n, n + 1) for n in range(300)])
    assert accesses(engine, lambda: engine.count(Path)) == 0
    assert engine.count(Path) == 300 * 301 // 2


@pytest.mark.parametrize("form", FORMS)
def test_a_query_with_one_end_bound_searches(form):
    engine = closed(form, [(n, n + 1) for n in range(3000)])
    query = engine.query(Path.of(V.x, V.y))
    assert {m.y for m in query(x=2997)} == {2998, 2999, 3000}
    assert found(engine, Path.of(V.x, 2)) == [0, 1]
    assert found(engine, Edge.of(5, V.x), ~Path.of(V.x, 3)) == [6]
    engine.retract(Edge(2998, 2999))
    assert [m.y for m in query(x=2997)] == [2998]
    assert engine.stats().bytes < 2_000_000  # the whole closure has 4.5 million pairs


def test_other_rules_of_the_stratum_feed_and_read_the_closure(engine):
    engine.transitive(Path)
    engine.derive(Path.of(V.y, V.y + 1), when=[Path.of(0, V.y), A.of(V.y)])
    engine.insert(Path(0, 1), A(1), A(2), A(3))
    assert engine.count(Path) == 10
    engine.retract(A(2))
    assert found(engine, Path.of(V.x, V.y)) == [(0, 1), (0, 2), (1, 2)]


def test_the_module_changes_as_rules_come_and_go_and_nothing_fires_again(engine):
    fired = record(engine, Path.of(V.x, V.y))
    engine.insert(Path(1, 2), Path(2, 3))
    counts = [(engine.run(), engine.count(Path))]
    transitive = engine.derive(Path.of(V.x, V.z), when=FORMS["non-linear"])
    counts.append((engine.run(), engine.count(Path)))
    symmetric = engine.derive(Path.of(V.y, V.x), when=[Path.of(V.x, V.y)])
    counts.append((engine.run(), engine.count(Path)))
    assert engine.classes(Path) == [{1, 2, 3}]
    for derivation in (transitive, symmetric):
        engine.remove(derivation)
        counts.append((engine.run(), engine.count(Path)))
    assert counts == [(2, 2), (1, 3), (6, 9), (0, 4), (0, 2)]
    assert len(set(fired)) == 9


@pytest.mark.parametrize("verb", ["transitive", "equivalence"])
@pytest.mark.parametrize("cls", [A, Order])
def test_a_closure_needs_exactly_two_fields(engine, verb, cls):
    with pytest.raises(RuleError, match="exactly two fields"):
        getattr(engine, verb)(cls)
    assert engine.stats().nodes == 0


def test_an_aggregate_searches_a_closure_whose_base_can_raise(engine):
    engine.derive(Path.of(V.x, V.y), when=[Edge.of(V.x, V.z), Edge.of(V.z, V.w), V.y == V.w + 1])
    engine.transitive(Path)
    engine.insert(Edge(0, 1), Edge(1, 2), A(0))
    assert found(engine, V.n == agg.count(A.of(V.x), Path.of(V.x), V.x < 1)) == [1]


def test_a_closure_whose_inserted_pair_is_also_derived_with_another_type(engine):
    engine.derive(Path.of(V.x, V.y), when=[Edge.of(V.x, V.y)])
    engine.transitive(Path)
    engine.load(Edge, [(n, n + 1) for n in range(300)])
    engine.insert(Path(0.0, 1))
    pairs = {(path.source, path.target) for path in engine.facts(Path)}
    assert pairs == {(a, b) for b in range(301) for a in range(b)}
