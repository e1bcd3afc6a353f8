"""Cost follows the change and the answer. Each bound is held by the engine's counters of work."""

import os
import random
from itertools import count

import pytest
from model.spellings import FEATURES, Case
from support import A, B, Edge, Pair, Path, Same, all_work, record

from rete import Engine, Fact, V, absent, agg, either, one_of


class Request(Fact):
    id: int
    region: object = None
    sum: object = 0
    tier: object = 0


class Customer(Fact):
    id: int
    tier: object
    limit: object


class Account(Fact, key="id"):
    id: int
    balance: int = 0
    note: int = 0


class Offer(Fact):
    stock: object
    price: int
    id: int


class Bid(Fact):
    stock: object
    price: int
    id: int


def assert_level(case, size):
    """`case` sets up an engine of some size, and returns it with the work to count."""
    small, large = all_work(*case(size)), all_work(*case(4 * size))
    assert 0 < large <= 1.5 * small


def assert_linear(case, size):
    small, large = all_work(*case(size)), all_work(*case(4 * size))
    assert 0 < large <= 6 * small


@pytest.mark.parametrize("seed", range(int(os.environ.get("RETE_RULES", 2 * len(FEATURES)))))
def test_the_spellings_of_a_random_rule_agree_and_none_grows(seed):
    case, answers = Case(seed), []
    for conditions in case.spellings():
        small, large = case.costs(conditions, 150), case.costs(conditions, 600)
        assert large[0] <= 2 * small[0] and large[1] <= 2.5 * small[1], conditions
        answers.append(large[2])
    assert all(each == answers[0] for each in answers)


# The conditions of rule number i. The request (id, "r7", 7, 0) of customer 7 fits only rule 7.
MANY_RULES = {
    "one_of": lambda i: [Request.of(V.id, V.r), one_of(V.r, [f"r{i}", f"s{i}"])],
    "either": lambda i: [Request.of(V.id, V.r, V.s), either(V.r == f"r{i}", V.s == -1 - i)],
    "range": lambda i: [Request.of(V.id, sum=V.s), V.s >= i, V.s < i + 1],
    "text range": lambda i: [Request.of(V.id, V.r), V.r >= f"r{i}", V.r < f"r{i}!"],
    "expression": lambda i: [Request.of(V.id, sum=V.s, tier=V.t), abs(V.s + V.t - i) < 0.5],
    "scaled": lambda i: [Request.of(V.id, sum=V.s), V.s * 2 >= 2 * i, V.s * 2 < 2 * i + 2],
    "two fields": lambda i: [Request.of(V.id, sum=V.s, tier=V.t), V.t >= 0, V.s >= i, V.s <= i],
    "shared join": lambda i: [A.of(V.id), Request.of(V.id, f"r{i}")],
    "shared negation": lambda i: [Request.of(V.id, f"r{i}"), ~A.of(V.id + 1), A.of(V.id)],
    "shared aggregate": lambda i: [Request.of(V.id, f"r{i}"), agg.count(A.of(V.id)) > 0],
    "aggregate's result": lambda i: [A.of(V.id), agg.sum(V.s, Request.of(V.id, sum=V.s)) == i],
    "joined field": lambda i: [Request.of(V.id, sum=V.c), Customer.of(V.c, f"t{i}")],
    "joined range": lambda i: [
        Request.of(V.id, sum=V.s),
        Customer.of(i, limit=V.limit),
        V.s >= V.limit,
        V.s < V.limit + 1,
    ],
}


@pytest.mark.parametrize("is_derived", [False, True], ids=["rules", "derivations"])
@pytest.mark.parametrize("kind", MANY_RULES)
def test_a_fact_sets_to_work_only_the_rules_that_it_can_affect(kind, is_derived):
    def case(rules):
        engine = Engine()
        for i in range(1, rules):
            if is_derived:
                engine.derive(Pair.of(V.id, i), MANY_RULES[kind](i))
            else:
                engine.rule(*MANY_RULES[kind](i))(lambda: None)
        if is_derived:
            engine.rule(Pair.of(V.id))(lambda: None)
        engine.load(Customer, [(i, f"t{i}", i) for i in range(rules)])

        def work():
            for id in range(5):
                facts = Request(id, "r45", 45), A(id)
                engine.insert(*facts)
                assert engine.run() == 1
                engine.retract(*facts)

        work()
        return engine, work

    assert_level(case, 70)


@pytest.mark.parametrize("tests", [[], [V.s >= 0]])
def test_an_edit_costs_what_its_derivation_derives(tests):
    def case(rows):
        engine = Engine()

        def define(i, result):
            when = [Request.of(V.id, f"r{i}", V.s), *tests]
            engine.derive(Pair.of(V.id, result), when, name=f"row {i}")

        for i in range(rows):
            define(i, 0)
        engine.load(Request, [(i, f"r{i}", 0, 0) for i in range(rows)])
        log = record(engine, Pair.of(V.id, V.result))
        engine.run()

        def work():
            for result in range(1, 4):
                define(45, result)
                assert (engine.run(), log[-1], engine.count(Pair)) == (1, (45, result), rows)

        return engine, work

    assert_level(case, 50)


@pytest.mark.parametrize(
    "test",
    [one_of(V.row, (V.key, "*")), either(V.row == V.key, V.row == "*"), one_of(V.key, V.keys)],
    ids=["one_of", "either", "collection"],
)
def test_alternatives_are_join_keys(test):
    def case(rows):
        engine, ids = Engine(), count()
        record(engine, Pair.of(V.key), Edge.of(V.row, V.keys), test)
        engine.load(Edge, [("*", ("k",)), *((i, (i, -i)) for i in range(rows))])

        def work():
            engine.insert(Pair("k", next(ids)))
            assert engine.run() == 1

        work()
        return engine, lambda: [work() for _ in range(100)]

    assert_level(case, 2000)


def test_a_pattern_is_searched_through_the_alternatives_of_an_either():
    def case(size):
        engine = Engine()
        engine.load(Edge, [(i, i + 1) for i in range(size)])
        engine.load(Pair, [(i, i) for i in range(size)])
        allowed = engine.query(
            either(V.group == V.user, Edge.of(V.user, V.group)),
            either(V.folder == V.file, Edge.of(V.file, V.folder)),
            Pair.of(V.group, V.folder),
        )
        assert len(allowed(user=0, file=0)) == 2
        return engine, lambda: allowed(user=9, file=9)

    assert_level(case, 200)


def take(engine, **values):
    engine.retract(*(value for value in values.values() if isinstance(value, Fact)))


def post(account, bid, engine):
    engine.modify(account, balance=account.balance + 1)
    engine.retract(bid)


BID, OFFER = Bid.of(V.s, V.p).bind(V.bid), Offer.of(V.s, V.q).bind(V.offer)
CONSUMERS = {
    "pairs": ([BID, OFFER], take),
    "pairs by price": ([BID, OFFER, V.p - V.q >= 0], take),
    "pairs in a phase": ([A.of(1), BID, OFFER, ~B.of(V.s)], take),
    "unmentioned balance": ([Account.of(V.s).bind(V.account), BID], post),
    "mentioned balance": ([Account.of(V.s, V.b).bind(V.account), BID, V.b >= 0], post),
    "by the maximum": ([Bid.of(id=V.i).bind(V.bid), V.i == agg.max(V.j, Bid.of(id=V.j))], take),
    "by negation": ([Bid.of(id=V.i).bind(V.bid), absent(Bid.of(id=V.j), V.j < V.i)], take),
}


@pytest.mark.parametrize("order", ["oldest", "newest"])
@pytest.mark.parametrize("kind", CONSUMERS)
def test_a_rule_that_consumes_its_facts_makes_few_matches_that_never_fire(kind, order):
    def case(size):
        engine = Engine(order=order)
        conditions, callback = CONSUMERS[kind]
        engine.rule(*conditions)(callback)
        engine.insert(A(1), Account(1), *[Bid(1, 100 + i % 7, i) for i in range(size)])
        engine.insert(*[Offer(1, 90 + i % 5, i) for i in range(size)])

        def work():
            assert engine.run() == size

        return engine, work

    assert_linear(case, 200)


@pytest.mark.parametrize("is_derived", [False, True])
def test_a_modify_of_an_unmentioned_field_does_no_join_work(is_derived):
    def case(size):
        engine, conditions = Engine(), [Account.of(V.s).bind(V.account), Bid.of(V.s, id=V.i)]
        if is_derived:
            engine.derive(Pair.of(V.s, V.i), conditions)
        record(engine, *([Pair.of()] if is_derived else conditions))
        engine.insert(Account(1), *[Bid(1, 0, i) for i in range(size)])
        engine.run()

        def work():
            engine.insert(Account(1, note=1))
            assert engine.run() == 0

        return engine, work

    assert_level(case, 100)


@pytest.mark.parametrize(
    "rule",
    [
        "o(x, 0) :- n(x), n(y), y > x.",
        "o(x, 0) :- n(x), n(y), x != y.",
        "o(x, y) :- n(x), y = min z : { n(z), z > x }.",
        "o(x, r) :- n(x), r = count : { n(y), y < x }.",
        "o(x, m) :- n(x), m = min y : same(x, y).",
        "o(x, c) :- n(x), c = count : { same(y, x), n(y), y > 3 }.",
    ],
)
def test_a_program_with_few_results_visits_no_pairs(rule):
    def case(size):
        engine = Engine()
        engine.add_program(
            ".decl n(x: number) .decl o(a: number, b: number) "
            ".decl same(a: number, b: number) eqrel same(x, x + 1) :- n(x). " + rule
        )
        engine.load(engine.relation("n"), range(size))

        def work():
            assert size - 1 <= engine.count(engine.relation("o")) <= size

        return engine, work

    assert_linear(case, 100)


@pytest.mark.parametrize("kind", ["reachability", "closure", "equivalence"])
def test_a_retraction_in_a_dense_recursion_costs_a_small_part_of_building_it(kind):
    engine, pick = Engine(), random.Random(1).randrange
    size = 300 if kind == "closure" else 5000
    edges = sorted({(pick(size), pick(size)) for _ in range(4 * size)})
    engine.load(Edge, edges)
    cls = {"reachability": A, "closure": Path, "equivalence": Same}[kind]
    if cls is A:
        engine.load(A, range(5))
        engine.derive(A.of(V.b), [A.of(V.a), Edge.of(V.a, V.b)])
    else:
        engine.derive(cls.of(V.a, V.b), [Edge.of(V.a, V.b)])
        (engine.transitive if cls is Path else engine.equivalence)(cls)
    whole = all_work(engine, lambda: engine.count(cls))
    costs = []
    for edge in random.Random(2).sample(edges, 21):
        engine.retract(Edge(*edge))
        costs.append(all_work(engine, lambda: engine.count(cls)))
    assert 0 < sorted(costs)[10] < whole / 100 and sum(costs[1:]) < whole / 4


def test_a_dense_closure_whose_graph_is_costly_to_walk_goes_over_to_joins():
    # Node 0 has thousands of steps, and the goal -1 is in thousands of rows of the base. Neither
    # has much to do with the one row that comes and goes.
    engine = Engine()
    engine.derive(Path.of(V.a, V.b), [Pair.of(V.a, V.b)])
    engine.derive(Path.of(V.a, V.c), [Edge.of(V.a, V.b), Path.of(V.b, V.c)])
    engine.load(Edge, [*((0, -n) for n in range(2, 4000)), *((n, n + 1) for n in range(1, 600))])
    engine.load(Pair, [*((n, n) for n in range(1, 601)), *((n, -1) for n in range(9000, 13_000))])
    whole, costs = engine.count(Path), []
    for _ in range(100):
        for change, expected in ((engine.insert, whole + 1), (engine.retract, whole)):
            change(Pair(0, -1))
            costs.append(all_work(engine, lambda: engine.count(Path)))
            assert engine.count(Path) == expected
    assert costs[2] > 100 * costs[-1] > 0


def test_a_collection_does_not_replace_a_join_on_the_same_variable(engine):
    engine.insert(Edge(3, (1, 3)), Pair(1, "one"), Pair(3, "three"))
    matches = engine.match(
        Edge.of(V.k, V.keys), Pair.of(V.key, V.name), V.k == V.key, one_of(V.key, V.keys)
    )
    assert [match.name for match in matches] == ["three"]
    for keys in ({1, 3}, {1, 2, 3}):
        assert [m.name for m in engine.match(Pair.of(V.k, V.name), one_of(V.k, keys), k=3)] == [
            "three"
        ]
