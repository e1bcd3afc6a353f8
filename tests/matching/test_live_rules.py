"""Adding and removing rules in an engine that already has facts."""

import gc
import sys

import pytest
from support import A, B, C, Pair, accesses, found, lower_thresholds, record

from rete import Engine, RuleError, RuleSet, V


def test_a_rule_added_later_fires_on_old_facts_and_wakes_no_other(engine):
    older = record(engine, A.of(V.x))
    engine.insert(A(1), A(2))
    engine.run()
    newer = record(engine, A.of(V.x))
    assert (engine.run(), older, newer) == (2, [1, 2], [1, 2])


def test_replacing_a_rule_drops_its_pending_matches(engine):
    old = record(engine, A.of(V.x), name="rule")
    engine.insert(A(1), A(2))
    engine.run(1)
    new = record(engine, A.of(V.x), name="rule")
    engine.run()
    assert (old, new) == ([1], [1, 2])


def test_a_callback_adds_a_rule_and_removes_its_own(engine):
    log = []

    @engine.rule(A.of(V.x))
    def once(x):
        log.append(("once", x))
        record(engine, A.of(V.x), log=log)
        engine.remove(once)

    engine.insert(A(1), A(2))
    engine.run()
    assert log == [("once", 1), 1, 2]


def test_nodes_and_memory_return_after_ten_thousand_rules(engine):
    engine.insert(*(Pair(n, n + 1) for n in range(10)), A(1))
    record(engine, Pair.of(V.x), A.of(V.x))

    def cycle(count):
        for number in range(count):
            rule = engine.rule(Pair.of(number, V.y), ~A.of(V.y), V.y > -number)(lambda: None)
            engine.run()
            engine.remove(rule)
        gc.collect()
        return engine.stats().nodes, engine.stats().bytes, sys.getallocatedblocks()

    before, after = cycle(100), cycle(10_000)
    assert after[:2] == before[:2]
    assert after[2] - before[2] < 2000


def test_a_rule_shares_nodes_whatever_its_names_and_order(engine):
    engine.load(Pair, [(n, n) for n in range(100)])
    engine.load(A, range(100))
    record(engine, Pair.of(V.x, V.y), A.of(V.x), V.y != -1, V.y <= 200)
    engine.run()
    nodes = engine.stats().nodes
    twin = record(engine, A.of(V.a), Pair.of(V.a, V.b), -1 != V.b, 200 >= V.b, name="twin")
    assert accesses(engine, engine.run) == 0
    assert (engine.stats().nodes, len(twin)) == (nodes + 1, 100)
    engine.remove("twin")
    assert engine.stats().nodes == nodes


def test_a_longer_rule_goes_on_from_a_join_that_exists(engine):
    for cls in (A, B):
        engine.load(cls, range(100))
    record(engine, A.of(V.x), B.of(V.x))
    engine.run()
    longer = record(engine, C.of(V.x), B.of(V.x), A.of(V.x))
    engine.insert(C(5))
    assert accesses(engine, engine.run) == 1
    assert longer == [5]


def test_an_event_does_no_work_for_rules_with_other_constants(engine):
    logs = [record(engine, Pair.of(number, V.y), A.of(V.y)) for number in range(500)]
    engine.insert(A("y"))
    engine.run()
    before = engine.stats()
    engine.insert(Pair(7, "y"))
    engine.run()
    assert [number for number, log in enumerate(logs) if log] == [7]
    assert engine.stats().index_accesses - before.index_accesses < 5


def test_defining_a_function_again_warns_and_numbers_its_rule(engine):
    def define():
        @engine.rule(A.of())
        def check():
            pass

        return check

    first = define()
    with pytest.warns(UserWarning, match="name="):
        second = define()
    assert (first.name, second.name) == ("check", "check-2")
    assert list(engine.stats().rules) == ["check", "check-2"]


def test_removing_what_is_not_there_says_so(engine):
    rule = engine.rule(A.of(), name="reorder")(lambda: None)
    with pytest.raises(RuleError, match="Did you mean 'reorder'"):
        engine.remove("reoder")
    engine.remove(rule)
    with pytest.raises(RuleError, match="no rule"):
        engine.remove(rule)


def test_a_rule_set_serves_many_engines():
    rules = RuleSet()
    rules.derive(B.of(V.x), when=[A.of(V.x)])

    @rules.rule(B.of(V.x))
    def copy(x, engine):
        engine.insert(C(x))

    first, second, third = Engine(rules), Engine(rules, rules), Engine(rules)
    third.remove(copy)
    for number, engine in enumerate((first, second, third)):
        engine.insert(A(number))
    assert [engine.run() for engine in (first, second, third)] == [1, 1, 0]
    assert (found(first, C.of(V.x)), found(second, C.of(V.x))) == ([0], [1])


def test_stats_count_firings_time_and_size(engine):
    record(engine, A.of(V.x), B.of(V.x), name="both")
    engine.insert(A(1), B(1), A(2))
    engine.run()
    stats = engine.stats()
    rule = stats.rules["both"]
    assert (stats.firings, rule.firings, rule.rows, stats.tuple_accesses) == (1, 1, 1, 2)
    assert rule.seconds > 0 and 0 < rule.bytes < stats.bytes and stats.index_accesses > 0


def test_a_negation_does_not_keep_a_rule_from_a_join_that_exists(engine):
    engine.insert(A(1), Pair(1, 2), Pair(1, 3), B(2))
    record(engine, A.of(V.x), Pair.of(V.x, V.y), name="first")
    engine.run()
    record(engine, ~C.of(V.x), A.of(V.x), Pair.of(V.x, V.y), B.of(V.y), name="second")
    [last] = engine.plan("second").inputs
    assert any(node.kind == "join" and node.shared_with == ("first",) for node in last.inputs)


@pytest.mark.parametrize("pairs", range(1, 6))
def test_a_rule_that_a_report_plans_again_still_fires(engine, pairs):
    """A rule that gives up being lazy in its last look is stale but asleep. `stats` plans it."""
    lower_thresholds(engine, 1)
    log = record(engine, A.of(V.x), Pair.of(V.x, V.y))
    engine.insert(A(0), *(Pair(0, n) for n in range(pairs)))
    engine.run()
    engine.stats()
    engine.run()
    engine.insert(Pair(0, 9))
    engine.run()
    assert log[-1] == (0, 9)
