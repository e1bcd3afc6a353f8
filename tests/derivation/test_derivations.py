"""Derived facts under recursion, negation and retraction."""

import random

import pytest
from support import A, B, C, Edge, Order, Pair, Path, accesses, found, record

from rete import Engine, Fact, RuleError, RuleSet, V, absent, either, exists


def test_a_cycle_ends_and_goes_with_its_seed(engine):
    engine.derive(A.of(V.y), when=[A.of(V.x), Edge.of(V.x, V.y)])
    engine.insert(A(1), Edge(1, 2), Edge(2, 3), Edge(3, 1))
    assert found(engine, A.of(V.x)) == [1, 2, 3]
    engine.retract(A(1))
    assert engine.count(A) == 0


def test_derivations_are_settled_before_any_callback(engine):
    fired = record(engine, A.of(V.x), ~B.of(V.x), salience=10)
    engine.derive(B.of(V.x), when=[A.of(V.x)])
    engine.rule(C.of(V.x))(lambda x: engine.insert(A(x)))
    engine.insert(A(1), C(2))
    assert (engine.run(), fired) == (1, [])


@pytest.mark.parametrize("make", [Engine, RuleSet])
def test_recursion_through_negation_is_refused_with_its_cycle(make):
    rules = make()
    with pytest.raises(RuleError, match="A <- A"):
        rules.derive(A.of(1), when=[~A.of(1)])
    rules.derive(B.of(V.x), when=[C.of(V.x), ~A.of(V.x)])
    with pytest.raises(RuleError) as raised:
        rules.derive(A.of(V.x), when=[B.of(V.x)])
    assert raised.value.cycle == (A, B, A)


def test_a_refused_replacement_leaves_the_old_derivation(engine):
    engine.derive(B.of(V.x), when=[A.of(V.x)], name="copy")
    engine.insert(A(1))
    with pytest.raises(RuleError):
        engine.derive(B.of(V.x), when=[A.of(V.x), ~B.of(V.x)], name="copy")
    assert engine.facts(B) == [B(1)]
    engine.derive(A.of(V.x), when=[C.of(V.x), ~B.of(V.x)], name="copy")
    assert engine.facts(B) == []


def test_a_fact_can_be_both_inserted_and_derived(engine):
    engine.derive(B.of(V.x), when=[A.of(V.x)])
    for first, second in ((A(1), B(1)), (B(1), A(1))):
        engine.insert(A(1), B(1))
        assert engine.count(B) == 1
        engine.retract(first)
        assert B(1) in engine
        engine.retract(second)
        assert B(1) not in engine


@pytest.mark.parametrize("rest", [[], [C.of(V.x)], [~C.of(V.x + 1)]])
def test_the_only_derived_fact_loses_its_derivation_as_it_is_inserted(engine, rest):
    engine.derive(B.of(V.x), when=[A.of(V.x), *rest])
    engine.insert(A(1), C(1))
    assert engine.facts(B) == [B(1)]
    engine.insert(B(1))
    engine.retract(A(1))
    assert engine.facts(B) == [B(1)]
    engine.retract(B(1))
    assert engine.facts(B) == []


def test_removing_a_derivation_withdraws_what_it_alone_derived(engine):
    from_a = engine.derive(C.of(V.x), when=[A.of(V.x)])
    engine.derive(C.of(V.x), when=[B.of(V.x)])
    engine.insert(A(1), A(2), B(2), C(3))
    assert found(engine, C.of(V.x)) == [1, 2, 3]
    engine.remove(from_a)
    assert found(engine, C.of(V.x)) == [2, 3]


def test_a_head_takes_expressions_and_defaults(engine):
    engine.derive(Order.of(V.x, amount=V.x * 2), when=[A.of(V.x)])
    engine.insert(A(2))
    assert engine.facts(Order) == [Order(2, 4, "new")]


def test_recursion_through_exists_either_and_a_correlated_negation(engine):
    step = either(Edge.of(V.x, V.y), Edge.of(V.y, V.x))
    engine.derive(A.of(V.y), when=[step, exists(A.of(V.x)), absent(B.of(V.top), V.y > V.top)])
    engine.insert(A(2), Edge(1, 2), Edge(2, 3), Edge(3, 4), B(3))
    assert found(engine, A.of(V.x)) == [1, 2, 3]
    engine.retract(B(3))
    assert found(engine, A.of(V.x)) == [1, 2, 3, 4]
    engine.retract(A(2))
    assert engine.count(A) == 0


def test_a_hundred_thousand_steps_and_five_hundred_strata(engine):
    engine.derive(A.of(V.x + 1), when=[A.of(V.x), V.x < 100_000])
    engine.insert(A(0))
    last = A
    for number in range(500):
        layer = type(f"Layer{number}", (Fact,), {"__annotations__": {"x": int}})
        engine.derive(layer.of(V.x), when=[last.of(V.x), V.x > 99_990])
        last = layer
    assert engine.count(last) == 10
    engine.retract(A(0))
    assert engine.count(last) == 0


def same_generation(edges):
    engine = Engine()
    engine.derive(Pair.of(V.x, V.y), when=[Edge.of(V.p, V.x), Edge.of(V.p, V.y), V.x != V.y])
    engine.derive(Pair.of(V.x, V.y), when=[Edge.of(V.a, V.x), Pair.of(V.a, V.b), Edge.of(V.b, V.y)])
    engine.load(Edge, edges)
    return engine


def same_generation_by_sets(edges):
    children = {}
    for parent, child in edges:
        children.setdefault(parent, []).append(child)
    new = {(x, y) for brood in children.values() for x in brood for y in brood if x != y}
    pairs = set()
    while new:
        pairs |= new
        new = {(x, y) for a, b in new for x in children.get(a, ()) for y in children.get(b, ())}
        new -= pairs
    return pairs


def test_changes_small_and_large_equal_a_fresh_evaluation():
    chance = random.Random(0)
    edges = {(chance.randrange(300), chance.randrange(300)) for _ in range(420)}
    engine = same_generation(edges)
    for count in (0, 1, 1, 3, 60, 1, 200, 2):
        gone = chance.sample(sorted(edges), count)
        new = [(chance.randrange(300), chance.randrange(300)) for _ in range(count)]
        edges = edges.difference(gone).union(new)
        engine.retract(*(Edge(*edge) for edge in gone))
        engine.load(Edge, new)
        assert {(p.x, p.y) for p in engine.facts(Pair)} == same_generation_by_sets(edges)


def test_a_small_change_does_little_work():
    engine = same_generation([(n // 2, n) for n in range(2, 256)])
    whole = accesses(engine, lambda: engine.count(Pair))
    engine.retract(Edge(127, 255))
    assert accesses(engine, lambda: engine.count(Pair)) < whole / 20


def test_only_what_is_read_is_derived(engine):
    engine.derive(Path.of(V.x, V.z), when=[Edge.of(V.x, V.y), Edge.of(V.y, V.z)])
    engine.derive(B.of(V.x), when=[Edge.of(V.x)])
    record(engine, B.of(V.x))
    engine.insert(Edge(1, 2), Edge(2, 3))
    assert accesses(engine, engine.run) == 0


def test_an_inserted_fact_reaches_a_recursion_that_only_a_negation_reads(engine):
    engine.derive(Pair.of(V.x, V.x), [Pair.of(V.x, V.y), absent(Edge.of(V.x, V.z), V.z < V.y)])
    assert engine.count(Pair) == 0
    engine.insert(Pair(1, 2))
    assert set(engine.facts(Pair)) == {Pair(1, 2), Pair(1, 1)}
