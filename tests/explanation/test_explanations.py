"""How the engine explains itself: proofs, `why_not`, statistics and drawings."""

import logging
import re
import shutil
import sys
import xml.dom.minidom

import pytest
from support import A, B, C, Clock, Edge, Order, Pair, Path, Same, record

from rete import Engine, ReteError, RuleError, V, agg, exists


def leaves(proof):
    return (
        [proof.fact] if proof.kind == "inserted" else [f for p in proof.premises for f in leaves(p)]
    )


def test_a_proof_goes_through_recursion_negation_tests_and_aggregates(engine):
    engine.derive(A.of(V.y), when=[A.of(V.x), Edge.of(V.x, V.y), ~B.of(V.y)], name="spread")
    engine.derive(C.of(V.n), when=[V.n == agg.count(A.of(V.x), V.x > 1), V.n > 0], name="tally")
    engine.insert(A(0), Edge(0, 1), Edge(1, 0), Edge(1, 2), Edge(2, 3), B(3))
    assert str(engine.why(C(1))).splitlines() == [
        "C(x=1) by tally",
        "├─ 1 == agg.count(A.of(x=V.x), V.x > 1)",
        "│  ├─ A(x=2) by spread",
        "│  │  ├─ A(x=1) by spread",
        "│  │  │  ├─ A(x=0) was inserted",
        "│  │  │  ├─ Edge(source=0, target=1) was inserted",
        "│  │  │  └─ nothing matches B.of(x=1)",
        "│  │  ├─ Edge(source=1, target=2) was inserted",
        "│  │  └─ nothing matches B.of(x=2)",
        "│  └─ 2 > 1",
        "└─ 1 > 0",
    ]
    assert engine.why(A(2)).bindings == {"y": 2, "x": 1}


def test_a_closure_gives_its_shortest_chain(engine):
    engine.transitive(Path)
    engine.derive(Path.of(V.x, V.y), when=[Edge.of(V.x, V.y)])
    engine.load(Edge, [(n, n + 1) for n in range(300)])
    engine.insert(Path(1, 298))
    assert leaves(engine.why(Path(0, 299))) == [Edge(0, 1), Path(1, 298), Edge(298, 299)]


def test_a_fact_derived_through_an_equivalence_has_a_proof_and_results_stay(engine):
    engine.equivalence(Same)
    engine.derive(Same.of(V.c, V.d), when=[Same.of(V.a, V.b), Edge.of(V.a, V.c), Edge.of(V.b, V.d)])
    engine.insert(Same("b", "a"), Edge("a", "c"), Edge("b", "d"), Edge("c", "e"), Edge("d", "f"))
    fired = record(engine, Same.of(V.a, V.b))
    engine.run(5)
    assert Same("f", "e") in engine
    nodes = engine.stats().nodes
    assert len(set(leaves(engine.why(Same("f", "e"))))) == 5
    assert engine.stats().nodes == nodes
    assert engine.run() == 7 and len(set(fired)) == 12


def test_a_long_proof_hits_no_limit_and_prints_briefly(engine):
    engine.add_program(".decl n(x: number)\nn(0).\nn(x + 1) :- n(x), x < 1200.")
    proof = engine.why(engine.relation("n")(1200))
    assert proof.rule == "<program>:3" and len(str(proof).splitlines()) == 301


def test_a_fact_that_does_not_hold_gets_a_false_answer(engine):
    assert not engine.why(A(1)) and "A(x=1) does not hold" in str(engine.why(A(1)))


def test_why_not_tells_each_thing_that_stops_a_match():
    clock = Clock()
    engine = Engine(clock=clock)
    conditions = [V.n < V.limit, Pair.of(V.item, V.limit), Edge.of(V.item, V.n), ~A.of(V.item)]
    rule = engine.rule(*conditions, name="low", after=5)(lambda: None)

    def told():
        [obstacle] = engine.why_not(rule, item="nut").obstacles
        return obstacle.kind, obstacle.text

    assert told() == ("missing", "waiting for Pair.of(x='nut', y=V.limit)")
    engine.insert(Pair("nut", 10), Pair("bolt", 1), A("nut"))
    assert told() == ("missing", "waiting for Edge.of(source='nut', target=V.n)")
    engine.insert(Edge("nut", 12))
    assert told() == ("test", "12 < 10 fails")
    engine.modify(Edge("nut", 12), target=3)
    assert told() == ("blocked", "blocked by A(x='nut')")
    assert engine.why_not("low", item="nut").obstacles[0].facts == (A("nut"),)
    engine.retract(A("nut"))
    engine.run()
    clock.now = 3
    assert told() == ("waiting", "it must hold for 2 more seconds")
    clock.now = 5
    assert told()[0] == "pending"
    engine.run()
    assert told() == ("fired", "it has fired already")
    with pytest.raises(RuleError, match="Did you mean 'item'"):
        engine.why_not(rule, itme=1)


def test_why_not_shows_aggregates_and_errors(engine):
    record(engine, A.of(V.x), agg.count(Edge.of(V.x)) > 1, name="busy")
    record(engine, A.of(V.x), 1 / V.x > 1, exists(B.of()), name="risky")
    engine.insert(A(0), Edge(0, 1))
    assert "agg.count(Edge.of(source=0)) is 1" in str(engine.why_not("busy"))
    assert "raises ZeroDivisionError" in str(engine.why_not("risky"))


def shop(engine, name="second"):
    shared = [Order.of(V.id, V.amount, "open"), Pair.of(V.id, V.customer)]
    record(engine, *shared, name="first")
    engine.insert(Order(1, 5, "open"), Order(2, 5, "open"), Order(3), Pair(1, "ann"), A("ann"))
    engine.run()
    record(engine, *shared, A.of(V.customer), ~B.of(V.id), V.amount > 1, name=name)


def test_a_plan_has_sizes_and_tells_what_is_shared(engine):
    shop(engine)
    plan = engine.plan("second")
    [last] = plan.inputs
    [shared] = [node for node in last.inputs if node.kind == "join" and node.shared_with]
    assert (plan.rows, shared.label, shared.waiting, shared.shared_with) == (
        1,
        "join on id",
        1,
        ("first",),
    )
    assert "status == 'open'  [2 rows; shared with first]" in str(plan)
    assert "where V.amount > 1" in last.label and engine.run() == 1


def test_stats_rank_the_rules_and_firings_are_logged(engine, caplog):
    record(engine, A.of(V.x), A.of(V.y), name="heavy")
    record(engine, B.of(V.x), name="<light>")
    engine.load(A, range(100))
    engine.run()
    stats = engine.stats()
    assert stats.by_time == stats.by_memory == ["heavy", "<light>"]
    assert "&lt;light&gt;" in stats._repr_html_()
    engine.insert(B(7))
    with caplog.at_level(logging.DEBUG, "rete"):
        engine.run()
    assert caplog.messages == ["rule '<light>', with x=7"]


HOSTILE = '</script><b a="1">\\N &lt; "]; x -> y \x00'


@pytest.mark.parametrize("suffix", ["svg", "html"])
def test_users_text_stays_text_in_a_drawing(engine, tmp_path, suffix):
    shop(engine, HOSTILE[:29])
    query = engine.query(Order.of(V.id, status=HOSTILE), C.of(V.id))
    query()
    engine.draw(path := tmp_path / f"network.{suffix}")
    page = path.read_text()
    svg = xml.dom.minidom.parseString(page[page.index("<svg") : page.index("</svg>") + 6])
    texts = [node.firstChild.data for node in svg.getElementsByTagName("text")]
    assert HOSTILE[:29] in texts and "shared by 2 rules" in texts and "stroke-dasharray" in page
    assert "<b " not in page and not re.search(r"(src|href)=", page)


def test_dot_needs_no_program_and_the_others_say_what_to_install(engine, tmp_path, monkeypatch):
    monkeypatch.setattr(shutil, "which", lambda name: None)
    monkeypatch.setitem(sys.modules, "pygraphviz", None)
    shop(engine)
    engine.draw(tmp_path / "network.dot")
    assert (tmp_path / "network.dot").read_text().startswith("digraph")
    with pytest.raises(ReteError, match="Install Graphviz"):
        engine.draw(tmp_path / "network.svg")
    with pytest.raises(ReteError, match=r"\.html"):
        engine.draw(tmp_path / "network.png")


def test_a_dot_on_the_path_is_preferred_and_its_failure_is_told(engine, tmp_path, monkeypatch):
    (dot := tmp_path / "dot").write_text("#!/bin/sh\necho 'no room' >&2\nexit 1\n")
    dot.chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(ReteError, match="could not lay the network out: no room"):
        engine.draw(tmp_path / "network.svg")


def test_a_plan_has_the_time_of_each_step_and_marks_those_that_scan(engine):
    engine.load(Pair, [(0, n) for n in range(50)])
    both = [Pair.of(V.k, V.x), Pair.of(V.k, V.y)]
    record(engine, *both, V.x - V.y > 40, name="range")
    record(engine, *both, V.x * V.y == 6, name="product")
    record(engine, both[0], agg.count(both[1], V.x * V.y > 6) > 2, name="count")
    [searched], [scanned] = engine.plan("range").inputs, engine.plan("product").inputs
    assert searched.seconds > 0 and not searched.scans
    assert "every pair" in scanned.scans and f"scans: {scanned.scans}" in str(scanned)
    assert "visits every match" in str(engine.plan("count"))


def test_a_plan_counts_the_dummy_tuples_of_a_rule_in_a_shared_index(engine):
    for number in range(20):
        record(engine, Pair.of(number, V.id), A.of(V.id), name=str(number))
    engine.insert(Pair(19, "a"), Pair(19, "b"), Pair(18, "c"), A("a"), A("c"))
    engine.run()
    [waiter] = [step for step in engine.plan("19").inputs[0].inputs if "wait" in step.label]
    assert (waiter.label, waiter.rows, waiter.waiting) == ("wait for id", 1, 2)
