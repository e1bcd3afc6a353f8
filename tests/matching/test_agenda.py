"""Which matches fire, in what order, and with which arguments."""

import functools
import os
import random
import subprocess
import sys

import pytest
from support import A, B, C, Edge, Order, Pair, record

from rete import Engine, LimitError, RuleError, V


@pytest.mark.parametrize(
    ("order", "expected"),
    [
        ("oldest", ["first", (1, 1), (2, 1), (1, 2), (2, 2), "last"]),
        ("newest", ["first", (2, 2), (1, 2), (2, 1), (1, 1), "last"]),
    ],
)
def test_salience_and_then_the_times_of_the_facts(order, expected):
    engine, log = Engine(order=order), []
    record(engine, V.name == "last", salience=-1, log=log)
    record(engine, A.of(V.a), B.of(V.b), log=log)
    record(engine, V.name == "first", salience=0.5, log=log)
    engine.insert(A(1), B(1), A(2), B(2))
    assert engine.run() == 6
    assert log == expected


@pytest.mark.parametrize("order", ["oldest", "newest"])
def test_the_rule_added_first_breaks_a_tie(order):
    engine, log = Engine(order=order), []
    for name in "abc":
        record(engine, A.of(), V.name == name, log=log)
    engine.insert(A(1))
    engine.run()
    assert log == list("abc")


def test_derived_facts_carry_no_time(engine):
    log = record(engine, A.of(V.x))
    record(engine, B.of(V.x), log=log)
    engine.derive(B.of("derived"), when=[C.of()])
    engine.insert(A("inserted"), C(1))
    engine.run()
    assert log == ["derived", "inserted"]


PROGRAM = """
from rete import *
class Word(Fact):
    text: str
class Near(Fact):
    a: str
    b: str
engine = Engine()
engine.derive(Near.of(V.a, V.b), when=[Word.of(V.a), Word.of(V.b), one_of(V.a, set("abcd"))])
engine.equivalence(Near)
engine.rule(either(Near.of(V.a, V.b), (Word.of(V.a), Word.of(V.b))))(lambda a, b: print(a, b))
engine.insert(*map(Word, "edcba"))
engine.run()
"""


def test_one_firing_order_under_ten_hash_seeds():
    def output(seed):
        environment = {**os.environ, "PYTHONHASHSEED": str(seed)}
        return subprocess.check_output([sys.executable, "-c", PROGRAM], env=environment, text=True)

    [order] = {output(seed) for seed in range(10)}
    assert len(order.splitlines()) > 25


def test_of_two_rules_that_retract_one_fact_exactly_one_runs(engine):
    for _ in range(2):
        engine.rule(A.of().bind(V.a))(lambda a, engine: engine.retract(a))
    engine.insert(A(1))
    assert engine.run() == 1


def test_limit_and_halt_leave_the_rest_for_the_next_run(engine):
    engine.rule(A.of(V.x))(lambda x: x == 3 and engine.halt())
    engine.load(A, range(6))
    engine.halt()
    assert [engine.run(0), engine.run(2), engine.run(), engine.run()] == [0, 2, 2, 2]


def test_max_firings_stops_a_runaway_rule_and_names_it():
    engine = Engine(max_firings=100)

    @engine.rule(A.of(V.x).bind(V.a))
    def increment(a, x):
        engine.modify(a, x=x + 1)

    engine.insert(A(0))
    with pytest.raises(LimitError, match="'increment' fired 100 times") as raised:
        engine.run()
    assert (raised.value.rule, engine.facts(A)) == ("increment", [A(100)])
    assert engine.run(100) == 100


def test_a_fact_retracted_and_inserted_again_is_new(engine):
    record(engine, A.of())
    engine.insert(A(1))
    engine.run()
    engine.insert(A(1))
    assert engine.run() == 0
    engine.retract(A(1))
    engine.insert(A(1))
    assert engine.run() == 1


def test_a_callback_can_update_unmentioned_fields_of_its_own_fact(engine):
    engine.rule(Order.of(status="new").bind(V.o))(lambda o: engine.modify(o, amount=o.amount + 1))
    engine.load(Order, [(1,), (2,)])
    assert engine.run(10) == 2
    assert [order.amount for order in engine.facts(Order)] == [1, 1]


def test_a_pending_match_gets_the_latest_form_of_its_fact(engine):
    log = record(engine, Order.of(V.id).bind(V.o))
    engine.insert(Order(1), Order(2), Order(3))
    engine.run(1)
    engine.modify(Order(2), amount=9)
    engine.run()
    assert log[1:] == [(2, Order(2, 9)), (3, Order(3))]


@pytest.mark.parametrize(
    "mention", [V.o.amount >= 0, lambda o: True, Order.of(amount=0), ~Order.of(amount=7)]
)
def test_changing_a_mentioned_field_makes_a_new_match_even_if_changed_back(engine, mention):
    record(engine, Order.of().bind(V.o), mention)
    engine.insert(Order(1))
    engine.run()
    engine.modify(engine.modify(Order(1), amount=1), amount=0)
    assert engine.run() == 1


def test_a_python_test_of_a_whole_fact_mentions_its_payload(engine):
    record(engine, Order.of().bind(V.o), lambda o: o.notes)
    engine.insert(Order(1, notes=[]))
    assert engine.run() == 0
    engine.modify(Order(1), notes=["urgent"])
    assert engine.run() == 1


def test_a_rule_sees_only_the_net_change_since_its_last_look(engine):
    record(engine, A.of(), ~B.of())
    engine.insert(A(1))
    engine.run()
    engine.rule(C.of(), salience=2)(lambda: engine.insert(B(1)))
    engine.rule(B.of(), salience=1)(lambda: engine.retract(B(1)))
    engine.insert(C(1))
    assert engine.run() == 2


def test_nothing_fires_again_when_its_nodes_are_rebuilt(engine):
    engine.derive(B.of(V.x), when=[A.of(V.x)])
    log = record(engine, B.of(V.x), Pair.of(V.x))
    engine.insert(A(1), Pair(1, 1))
    engine.run()
    engine.derive(B.of(V.x), when=[C.of(V.x)])
    engine.derive(Pair.of(V.x, 1), when=[C.of(V.x)])
    engine.insert(B(1), C(1))
    engine.run()
    engine.retract(A(1), Pair(1, 1))
    engine.run()
    assert log == [1]


def test_run_cannot_be_called_from_a_callback(engine):
    engine.rule()(lambda: engine.run())
    with pytest.raises(RuleError, match="inside a transaction or a callback"):
        engine.run()


def test_callbacks_get_their_parameters_by_name(engine):
    got = []

    @engine.rule(Pair.of(V.x, V.y))
    def callback(y, /, unrelated=5, *rest, engine, x):
        got.append((x, y, unrelated, engine))

    engine.insert(Pair(1, 2))
    engine.run()
    callback(3, engine=None, x=4)
    assert got == [(1, 2, 5, engine), (4, 3, 5, None)]


def test_decorated_callbacks_get_their_arguments(engine):
    got = []

    def callback(y, x):
        got.append((x, y))

    for name, wrapper in (("a", lambda *a: callback(*a)), ("k", lambda **k: callback(**k))):
        engine.rule(Pair.of(V.x, V.y), name=name)(functools.wraps(callback)(wrapper))
    engine.insert(Pair(1, 2))
    engine.run()
    assert got == [(1, 2), (1, 2)]


@pytest.mark.parametrize("is_tracked", [False, True])
def test_a_pending_match_that_is_modified_into_a_fired_one_has_fired(engine, is_tracked):
    log = []
    engine.derive(Pair.of(V.x, 0), when=[A.of(V.x)])
    rule = engine.rule(Pair.of(y=V.y))(lambda: log.append("fired"))
    if is_tracked:
        rule.on_unmatch(lambda: log.append("ended"))
    engine.insert(A(1), Pair(2, 0))
    engine.run(1)
    engine.modify(Pair(2, 0), x=1)
    assert [each.kind for each in engine.why_not(rule).obstacles] == ["fired"]
    assert (engine.run(), log) == (0, ["fired"])


@pytest.mark.parametrize("order", ["oldest", "newest"])
def test_matches_that_are_made_lazily_fire_in_the_promised_order(order):
    engine, chance, fired = Engine(order=order), random.Random(3), []
    facts = [chance.choice([Pair, Edge])(chance.randrange(2), n) for n in range(400)]

    @engine.rule(Pair.of(V.k, V.a), Edge.of(V.k, V.b), V.a % 3 != V.b % 3)
    def pair(k, a, b, engine):
        fired.append((a, b))
        engine.retract(Pair(k, a), Edge(k, b))

    engine.insert(*facts)
    engine.run(1)
    assert "next to fire" in str(engine.plan(pair))
    engine.run()
    matches = [
        (one.y, other.target)
        for one in facts
        for other in facts
        if (type(one), type(other)) == (Pair, Edge) and one.x == other.source
        if one.y % 3 != other.target % 3
    ]
    expected, used = [], set()
    for match in sorted(matches, key=lambda m: (max(m), min(m)), reverse=order == "newest"):
        if used.isdisjoint(match):
            used.update(match)
            expected.append(match)
    assert fired == expected


def test_a_callback_gets_the_latest_fact_though_its_rule_ignored_the_change(engine):
    engine.insert(Order(1), *[Pair(1, n) for n in range(100)])
    log = record(engine, Order.of(V.id).bind(V.order), Pair.of(V.id, V.n))
    engine.run(1)
    engine.modify(Order(1), amount=5, notes="urgent")
    assert engine.run() == 99
    assert {(order.amount, order.notes) for _, order, _ in log[1:]} == {(5, "urgent")}


def test_a_lazy_rule_reports_each_fault_once():
    errors = []
    engine = Engine(order="newest", on_error=errors.append)

    @engine.rule(Pair.of(V.i, V.x).bind(V.bid), Edge.of(V.j, V.y).bind(V.ask), V.x / V.y > 0)
    def pair(bid, ask, engine):
        engine.retract(bid, ask)

    engine.insert(*[Pair(n, 1) for n in range(100)], *[Edge(n, n) for n in range(100)])
    for start in range(100, 1100, 100):
        engine.run()
        engine.insert(
            *[Pair(start + n, 1) for n in range(80)], *[Edge(start + n, 1) for n in range(70)]
        )
    pairs = [(error.bindings["i"], error.bindings["j"]) for error in errors]
    assert pairs and len(pairs) == len(set(pairs))
