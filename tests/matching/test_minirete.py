"""A plan is a value of its own, which can be merged into engines other than its first."""

import gc
import weakref

import pytest
from support import A, B, Edge, Order, Pair, Path, Same

from rete import Engine, RuleSet, V, absent, agg, call, either
from rete.language.analysis import analyse
from rete.language.conditions import lower
from rete.matching.matches import Matches
from rete.matching.minirete import MergedRete, plan_mini_rete
from rete.runtime.internals import Internals

CONDITIONS = {
    "one pattern": [A.of(V.x)],
    "constants": [Order.of(V.id, status="new"), A.of(V.id)],
    "three patterns": [A.of(V.x), Pair.of(V.x, V.y), B.of(V.y), V.x < V.y],
    "negation": [A.of(V.x), absent(Pair.of(V.y, V.x), V.y < V.x)],
    "aggregate": [A.of(V.x), V.n == agg.sum(V.y, Pair.of(V.x, V.y))],
    "alternatives": [either(A.of(V.x), B.of(V.x)), V.y == call(abs, V.x)],
    "closure": [Path.of(1, V.y), B.of(V.y)],
    "equivalence": [A.of(V.x), Same.of(V.x, V.y)],
}


class Reader:
    def retire(self):
        raise AssertionError("nothing changes the derivations")


def filled(numbers):
    rules = RuleSet()
    rules.derive(Path.of(V.x, V.y), when=[Edge.of(V.x, V.y)])
    rules.transitive(Path)
    rules.equivalence(Same)
    engine = Engine(rules)
    for n in numbers:
        engine.insert(A(n), B(n + 1), Order(n), Pair(n, n + 1), Edge(n, n + 1), Same(n, n + 2))
    return engine


def planned(engine, conditions, purpose):
    internals = Internals(engine)
    with internals.lock:
        return plan_mini_rete(internals.catalog, analyse(lower(conditions)), purpose)


def merge(engine, plan):
    internals = Internals(engine)
    with internals.lock:
        return MergedRete(plan, internals.catalog, Reader())


def matches_of(engine, merged):
    internals = Internals(engine)
    with internals.lock:
        internals.catalog.network.pull(merged.matches.node)
        return sorted(map(repr, Matches(merged.matches.table.snapshot(), merged.layout)))


@pytest.mark.parametrize("purpose", ["rule", "query"])
@pytest.mark.parametrize("conditions", CONDITIONS.values(), ids=CONDITIONS)
def test_a_plan_outlives_its_engine_and_works_in_others(conditions, purpose):
    first = filled(range(5))
    plan, gone = planned(first, conditions, purpose), weakref.ref(first)
    del first
    gc.collect()
    assert gone() is None
    for numbers in (range(3), range(-4, 9)):
        engine = filled(numbers)
        merged = merge(engine, plan)
        assert matches_of(engine, merged)
        engine.retract(A(2), Edge(2, 3))
        engine.insert(A(20), B(20), Edge(1, 20))
        assert matches_of(engine, merged) == sorted(map(repr, engine.match(*conditions)))


@pytest.mark.parametrize("conditions", CONDITIONS.values(), ids=CONDITIONS)
def test_merging_a_plan_again_shares_every_node(conditions):
    plan, engine = planned(filled(range(5)), conditions, "rule"), filled(range(3))
    first = merge(engine, plan)
    nodes = engine.stats().nodes
    assert merge(engine, plan).matches == first.matches and engine.stats().nodes == nodes


def test_a_synapse_is_alpha_on_facts_and_beta_on_partial_matches(engine):
    engine.rule(A.of(V.x), name="facts")(lambda: None)
    engine.rule(A.of(1), name="selected")(lambda: None)
    engine.rule(A.of(V.x), B.of(V.x), name="joined")(lambda: None)
    engine.run()
    kinds = {name: each.synapse.kind for name, each in Internals(engine).productions.items()}
    assert kinds == {"facts": "alpha", "selected": "alpha", "joined": "beta"}
