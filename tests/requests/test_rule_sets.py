"""Adding whole rule sets, groups of rules, `on_fire`, and what a fresh engine costs."""

import asyncio
from enum import Enum

import pytest
from support import A, B, C, Clock, Edge, Order, Pair, Path, found, record

from rete import ConditionError, Engine, Fact, Firing, RuleError, RuleSet, V, either, one_of


def watching(log, limit=0, **options):
    rules = RuleSet()
    rule = rules.rule(A.of(V.x), lambda x: x > limit, name="watch", **options)
    rule(lambda x: log.append(x)).on_unmatch(lambda x: log.append(-x))
    return rules


def test_reloading_unchanged_rules_keeps_what_is_waiting():
    clock, log = Clock(), []
    engine = Engine(clock=clock)
    engine.insert(A(1))
    for clock.now in range(0, 181, 30):
        engine.add_rules(watching(log, after=60), name="all")
        engine.run()
        assert log == [1] * (clock.now >= 60)
    engine.retract(A(1))
    engine.add_rules(watching(log, after=60), name="all")
    engine.run()
    assert log == [1, -1]


def test_a_reloaded_rule_uses_its_new_functions(engine):
    old, new = [], []
    engine.insert(A(1), A(2), A(3))
    engine.add_rules(watching(old, limit=1), name="all")
    engine.run()
    engine.add_rules(watching(new, limit=0), name="all")
    engine.run()
    assert (old, new) == ([2, 3], [1])


def test_fields_may_be_reordered_but_a_changed_rule_is_new(engine):
    def reload(*conditions):
        rules = RuleSet()
        record(rules, *conditions, name="pair")
        engine.add_rules(rules, name="all")
        return engine.run()

    engine.insert(Pair(1, 2))
    assert reload(Pair.of(x=V.a, y=V.b)) == 1
    assert reload(Pair.of(y=V.b, x=V.a)) == 0
    assert reload(Pair.of(x=V.a, y=V.b), V.a > 0) == 1


def test_a_rule_set_goes_in_whole_or_not_at_all(engine):
    good, bad = RuleSet(), RuleSet()
    good.derive(B.of(V.x), when=[A.of(V.x)])
    record(bad, A.of(V.x), name="new")
    bad.add_program("A(5).")
    bad.derive(B.of(V.x), when=[A.of(V.x), ~C.of(V.x)])
    engine.derive(C.of(V.x), when=[B.of(V.x)])
    engine.add_rules(good, name="policy")
    engine.insert(A(1))
    before = dict(engine.rules)
    with pytest.raises(RuleError, match="depend on itself"):
        engine.add_rules(bad, name="policy")
    assert dict(engine.rules) == before and engine.facts(C) == [C(1)] and engine.run() == 0


def test_a_cycle_with_a_clause_that_no_fact_has_reached_is_refused():
    rules = RuleSet()
    rules.derive(B.of(V.x), when=[A.of(V.x), ~C.of(V.x)])
    with pytest.raises(RuleError, match="depend on itself"):
        Engine(rules).derive(C.of(V.x), when=[B.of(V.x)])


def test_bundles_are_removed_by_object_or_name_and_keep_apart(engine):
    def deriving(value):
        rules = RuleSet()
        rules.derive(B.of(value), when=[A.of()])
        return rules

    engine.insert(A(0))
    first = engine.add_rules(deriving(1))
    stale = engine.add_rules(deriving(2), name="second")
    engine.add_rules(deriving(3), name="second")
    assert found(engine, B.of(V.x)) == [1, 3] and len(engine.rules) == 2
    with pytest.raises(RuleError):
        engine.remove(stale)
    engine.remove(first)
    assert found(engine, B.of(V.x)) == [3]
    engine.remove("second")
    assert not engine.rules and not engine.facts(B)
    with pytest.raises(RuleError, match="RuleSet"):
        engine.add_rules([first])


def test_the_rules_are_a_live_read_only_mapping(engine):
    rules = engine.rules
    closure = engine.transitive(Path)
    record(engine, A.of(), name="any")
    assert list(rules) == ["Path", "any"] and rules["Path"] is closure
    with pytest.raises(TypeError):
        rules["other"] = closure
    for name in rules:
        engine.remove(name)
    assert not rules


def test_a_rule_set_holds_datalog_for_many_engines_and_reloads():
    def program(extra=""):
        rules = RuleSet()
        text = ".decl hop(a: number, b: number)  Path(a, b) :- hop(a, b). hop(1, 2)."
        return rules, rules.add_program(text + extra, classes=[Path])

    rules, text = program()
    first, second = Engine(rules), Engine()
    assert first.facts(Path) == [Path(1, 2)]
    first.remove(text)
    assert first.facts(Path) == []
    second.add_rules(rules, name="hops")
    log = record(second, Path.of(V.a, V.b))
    second.insert(second.relation("hop")(3, 4))
    for extra in ("", "", " hop(5, 6)."):
        second.add_rules(program(extra)[0], name="hops")
        second.run()
    assert sorted(log) == [(1, 2), (3, 4), (5, 6)]
    with pytest.raises(RuleError, match="not declared"):
        RuleSet().add_program("nowhere(1).")


def test_each_order_is_billed_once_in_the_billing_phase(engine):
    taken = record(engine, Order.of(V.id))
    billed = record(engine, Order.of(V.id), group="billing", salience=5)
    for number in range(3):
        engine.insert(Order(number))
        assert engine.run() == 1 and len(billed) == number
        assert engine.run(group="billing") == 1
    engine.insert(Order(3))
    assert asyncio.run(engine.run_async(group="billing")) == 1 and engine.run(group="other") == 0
    assert (taken, billed) == ([0, 1, 2], [0, 1, 2, 3])
    with pytest.raises(RuleError, match="group"):
        engine.run(group=1)


def test_groups_share_a_router(engine):
    logs = {g: [record(engine, A.of(n), group=g, name=f"{g}{n}") for n in range(20)] for g in "ab"}
    for value, group in [(3, "a"), (4, "b"), (5, "a")]:
        engine.insert(A(value))
        engine.run(group=group)
    assert [[n for n, log in enumerate(logs[g]) if log] for g in "ab"] == [[3, 4, 5], [3, 4]]


def test_the_program_can_list_what_fired_on_which_facts():
    firings = []
    engine = Engine(on_fire=firings.append)
    order = Order(1, notes=["rush"])

    @engine.rule(Order.of(V.id, status="new"), either(A.of(V.id), B.of(V.id)), ~C.of())
    def ship(id):
        engine.insert(Pair(0, 0), Edge(id, id))
        engine.retract(Pair(0, 0))
        engine.modify(order, status="sent")

    ship.on_unmatch(lambda id: engine.retract(Edge(id, id)))
    engine.insert(order, B(1))
    engine.run()
    assert firings == [
        Firing("ship", {"id": 1}, (order, B(1)), (Edge(1, 1), Order(1, status="sent")), (order,)),
        Firing("ship", {"id": 1}, (), (), (Edge(1, 1),), ended=True),
    ]
    assert firings[0].facts[0] is order


def test_on_fire_has_all_of_an_async_callback_and_none_of_a_failed_one():
    firings, errors = [], []
    engine = Engine(on_fire=firings.append, on_error=errors.append)

    @engine.rule(A.of(V.x))
    async def slow(x):
        engine.insert(B(1 // x), C(x))
        await asyncio.sleep(0)
        engine.retract(C(x), A(x))

    engine.insert(A(0), A(1))
    asyncio.run(engine.run_async())
    assert firings == [Firing("slow", {"x": 1}, (A(1),), (B(1),), (A(1),))] and len(errors) == 1


def test_a_firing_stands_if_on_fire_raises():
    engine = Engine(on_fire=lambda firing: 1 / 0)
    engine.rule(A.of(V.x))(lambda x: engine.insert(B(x)))
    engine.insert(A(1))
    with pytest.raises(ZeroDivisionError):
        engine.run()
    assert engine.facts(B) == [B(1)] and engine.run() == 0


class Colour(Enum):
    RED = 1


def test_a_new_engine_sets_up_only_the_rules_that_facts_reach():
    rules, log = RuleSet(), []
    for n in range(100):
        record(
            rules, Pair.of(V.k, V.v), one_of(V.k, [n, Colour.RED]), V.v >= n, V.v < n + 2, log=log
        )
        rules.derive(C.of(n), when=[B.of(V.v), n == V.v])
    rules.derive(Path.of(V.x, 0), when=[C.of(V.x)])
    for _ in range(2):
        engine, log[:] = Engine(rules), []
        engine.insert(Pair(7, 8), Pair(9, None), Pair(Colour.RED, 50.5), B(3.0))
        assert engine.run() == 3 and engine.facts(Path) == [Path(3, 0)]
        assert len(engine._productions) == 3 and len(engine._catalog.dependencies.clauses[C]) == 1
    engine.insert(Pair(1, "text"))
    with pytest.raises(ConditionError):
        engine.run()
    assert len(engine.stats().rules) == 100


def test_a_subclass_or_a_large_load_reaches_a_rule():
    class Base(Fact):
        x: int

    class Special(Base):
        pass

    rules = RuleSet()
    log = record(rules, Base.of(V.x), V.x == 500)
    first, second = Engine(rules), Engine(rules)
    first.insert(Special(500))
    second.load(Base, range(1000))
    assert (first.run(), second.run(), log) == (1, 1, [500, 500])


def test_the_next_engine_merges_the_plan_of_the_first():
    rules = RuleSet()
    record(rules, A.of(V.x), Pair.of(V.x, V.y), V.y > 1, name="join")
    plans = []
    for _ in range(2):
        engine = Engine(rules)
        engine.insert(A(1), Pair(1, 2))
        assert engine.run() == 1
        plans.append(engine._productions["join"].merged.plan)
    assert plans[0] is plans[1]
