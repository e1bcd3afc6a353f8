"""What each kind of condition matches."""

import functools

from support import A, B, C, Order, Pair, accesses, found, record

from rete import Fact, V, absent, call, either, exists, forall, one_of


def test_fields_left_out_match_anything_whatever_their_default(engine):
    engine.insert(Order(1, 5, "paid"))
    assert found(engine, Order.of(V.id)) == found(engine, Order.of(V.id, V._, V._)) == [1]


def test_matches_that_differ_only_in_their_facts_are_both_there(engine):
    engine.insert(Pair(1, 2), Pair(1, 3))
    assert found(engine, Pair.of(V.x)) == [1, 1]


def test_a_field_can_be_an_expression_over_a_later_pattern(engine):
    engine.insert(A(1), A(5), B(2), C((1, "a")))
    assert found(engine, B.of(V.x + 1), A.of(V.x), C.of((V.x, "a"))) == [1]


def test_a_bound_fact_gives_its_fields_and_joins_as_a_value(engine):
    engine.insert(Order(1, 5), Order(2, 50), A(Order(2, 50)), A(Order(1, 5)))
    assert found(engine, A.of(V.o), Order.of().bind(V.o), V.o.amount > 10) == [Order(2, 50)]


def test_equality_binds_a_variable_that_no_pattern_does(engine):
    engine.insert(A(2))
    assert found(engine, V.z == V.y + 1, V.x * 2 == V.y, A.of(V.x)) == [(5, 4, 2)]


def test_any_callable_is_a_test(engine):
    class Above:
        def __call__(self, x, *, floor=2):
            return x > floor

    engine.insert(A(1), A(3))
    for test in (Above(), lambda x, floor=2: x > floor, functools.partial(Above(), floor=1)):
        assert found(engine, A.of(V.x), test) == [3]
    assert found(engine, A.of(V.x), V.floor == 0, Above()) == [(1, 0), (3, 0)]


def test_one_of_takes_expressions(engine):
    engine.insert(Pair(1, 1), Pair(1, 2), Pair(3, 2))
    assert found(engine, Pair.of(V.x, V.y), one_of(V.x, [V.y, 3])) == [(1, 1), (3, 2)]


def test_call_and_one_of(engine):
    engine.insert(A("a"), A("b"), A("c"), B(("a", "c")))
    names = {"a": "first"}
    assert found(engine, A.of(V.x), V.name == call(dict.get, names, V.x), V.name) == [
        ("a", "first")
    ]
    assert found(engine, A.of(V.x), one_of(V.x, ["a", "b"]), ~one_of(V.x, {"b"})) == ["a"]
    assert [m.x for m in engine.match(A.of(V.x), B.of(V.all), one_of(V.x, V.all))] == ["a", "c"]


def test_an_equality_with_an_expression_is_no_cross_product(engine):
    engine.load(A, [(n,) for n in range(1000)])
    engine.load(B, [(n,) for n in range(1000)])
    matches = []
    query = (A.of(V.x), B.of(V.y), V.x + 990 == V.y)
    assert accesses(engine, lambda: matches.extend(engine.match(*query))) < 100
    assert len(matches) == 10


def test_a_negation_holds_only_after_its_last_blocker_goes(engine):
    fired = record(engine, A.of(V.x), ~Pair.of(V.x))
    engine.insert(A(1), Pair(1, 1), Pair(1, 2))
    counts = [engine.run()]
    for blocker in (Pair(1, 1), Pair(1, 2)):
        engine.retract(blocker)
        counts.append(engine.run())
    assert (counts, fired) == ([0, 0, 1], [1])


def test_absent_takes_any_conjunction_and_later_variables(engine):
    engine.insert(A(1), A(2), A(3), B(3))
    assert found(engine, absent(A.of(V.y), V.y > V.x, ~B.of(V.y)), A.of(V.x)) == [2, 3]


def test_a_rule_of_only_a_negation_or_of_nothing_fires_once(engine):
    assert (record(engine, ~A.of()), record(engine), engine.run(), engine.run()) == (
        [()],
        [()],
        2,
        0,
    )


def test_exists_matches_once(engine):
    fired = record(engine, A.of(V.x), exists(Pair.of(V.x, V.y), V.y > 0))
    engine.insert(A(1), Pair(1, 1), Pair(1, 2))
    engine.run()
    engine.retract(Pair(1, 1))
    engine.run()
    assert fired == [1]


def test_forall_holds_over_an_empty_domain(engine):
    engine.insert(A(1), A(2), A(3), Pair(1, "a"), Pair(2, "a"), Pair(2, "b"), B("a"))
    assert found(engine, A.of(V.x), forall(Pair.of(V.x, V.y), B.of(V.y))) == [1, 3]


def test_groups_change_the_join_tree_but_not_the_matches(engine):
    engine.load(Pair, [(n, n + 1) for n in range(5)])
    a, b, c, d = (Pair.of(V[f"v{n}"], V[f"v{n + 1}"]) for n in range(4))
    assert (
        found(engine, (a, b), (c, d)) == found(engine, a, (b, (c, d))) == found(engine, a, b, c, d)
    )
    nodes = engine.stats().nodes
    engine.match((c, d))
    assert engine.stats().nodes == nodes


def test_an_alternative_does_not_leak_into_a_rule_that_shares_it(engine):
    first = record(engine, either(A.of(V.x), B.of(V.x)), C.of(V.x))
    second = record(engine, A.of(V.x), C.of(V.x))
    engine.insert(B(1), C(1))
    engine.run()
    assert (first, second) == ([1], [])


def test_alternatives_that_give_the_same_are_one_match(engine):
    engine.insert(Pair(1, 2), A(1))
    assert len(engine.match(either(Pair.of(x=1), Pair.of(y=2)))) == 1
    assert len(engine.match(either((Pair.of(), A.of()), (A.of(), Pair.of())))) == 1
    assert len(engine.match(either(Pair.of(x=1), A.of(1)))) == 2


def test_alternatives_grow_the_network_linearly(engine):
    names = [f"f{number}" for number in range(10)]
    wide = type("Wide", (Fact,), {"__annotations__": dict.fromkeys(names, int)})
    choices = [either(*(V[name] == value for value in range(4))) for name in names]
    fired = record(engine, wide.of(*(V[name] for name in names)), *choices)
    engine.insert(wide(*[3] * 10), wide(*[3] * 9, 4))
    engine.run()
    assert fired == [(3,) * 10]
    assert engine.stats().nodes <= 15


def test_a_rule_of_a_hundred_conditions(engine):
    engine.load(Pair, [(n, n + 1) for n in range(101)])
    assert len(engine.match(*(Pair.of(V[f"v{n}"], V[f"v{n + 1}"]) for n in range(100)))) == 2
