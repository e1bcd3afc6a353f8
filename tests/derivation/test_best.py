"""`least` and `greatest`."""

import heapq
import math
import random
from datetime import date
from decimal import Decimal

import pytest
from support import Order, Pair, all_work, force, found, record

from rete import ConditionError, Engine, Fact, FactError, LimitError, RuleError, RuleSet, V, call


class Road(Fact):
    start: object
    end: object
    length: object


class Distance(Fact):
    start: object
    end: object
    length: object


class Offer(Fact):
    start: object
    end: object
    length: object


a, b, c, d, e = V.a, V.b, V.c, V.d, V.e
FIRST = (Distance.of(a, b, d), [Road.of(a, b, d)])
SPELLINGS = {
    "left": [FIRST, (Distance.of(a, c, d + e), [Distance.of(a, b, d), Road.of(b, c, e)])],
    "right": [FIRST, (Distance.of(a, c, d + e), [Road.of(a, b, d), Distance.of(b, c, e)])],
    "doubly": [FIRST, (Distance.of(a, c, d + e), [Distance.of(a, b, d), Distance.of(b, c, e)])],
    "through another class": [
        FIRST,
        (Offer.of(a, c, d + e), [Distance.of(a, b, d), Road.of(b, c, e)]),
        (Distance.of(a, b, d), [Offer.of(a, b, d)]),
    ],
}


def router(spelling="left", verb="least", **options):
    rules = RuleSet()
    for head, conditions in SPELLINGS[spelling]:
        rules.derive(head, conditions)
    getattr(rules, verb)(Distance, "length")
    return Engine(rules, **options)


def dijkstra(roads, start):
    best, heap = {}, [(length, end) for origin, end, length in roads if origin == start]
    heapq.heapify(heap)
    while heap:
        distance, node = heapq.heappop(heap)
        if node not in best:
            best[node] = distance
            for _, end, length in (road for road in roads if road[0] == node):
                heapq.heappush(heap, (distance + length, end))
    return best


@pytest.mark.parametrize("derives", ["in full", "on demand"])
@pytest.mark.parametrize("unit", [1, 0.25, Decimal("0.1"), 2**70])
@pytest.mark.parametrize("spelling", SPELLINGS)
def test_shortest_paths_are_exact_under_every_change(spelling, unit, derives):
    engine, chance, roads = force(router(spelling), derives), random.Random(1), set()
    for _ in range(80):
        for _ in range(chance.choice([1, 1, 5])):
            road = (chance.randrange(12), chance.randrange(12), unit * chance.randrange(5))
            if len(roads) > 20:
                roads.remove(road := chance.choice(sorted(roads)))
                engine.retract(Road(*road))
            else:
                roads.add(road)
                engine.insert(Road(*road))
        start = chance.randrange(3)
        best = dijkstra(roads, start)
        assert dict(found(engine, Distance.of(start, b, d))) == best
        if spelling == "through another class":  # Nothing is left of what beaten facts derived.
            offers = {(end, best[via] + length) for via, end, length in roads if via in best}
            assert set(found(engine, Offer.of(start, b, d))) == offers


def test_negative_lengths_and_longest_paths_work_without_a_cycle():
    chance = random.Random(1)
    roads = [(n, n + step, chance.randrange(1, 50)) for n in range(150) for step in (1, 2, 3)]
    longest = {0: 0}
    for start, end, length in roads:
        longest[end] = max(longest.get(end, 0), longest[start] + length)
    del longest[0]
    for verb, sign in (("greatest", 1), ("least", -1)):
        engine = router(verb=verb)
        engine.load(Road, [(start, end, sign * length) for start, end, length in roads])
        assert {end: sign * n for end, n in found(engine, Distance.of(0, b, d))} == longest


def test_the_widest_path_goes_when_its_first_road_does():
    engine = Engine()
    engine.derive(*FIRST)
    engine.derive(Distance.of(a, c, call(min, d, e)), [Distance.of(a, b, d), Road.of(b, c, e)])
    engine.greatest(Distance, "length")
    engine.load(Road, [(0, 1, 9), (0, 1, 2), (1, 2, 7), (2, 1, 8)])
    assert found(engine, Distance.of(0, b, d)) == [(1, 9), (2, 7)]
    engine.retract(Road(0, 1, 9))
    assert found(engine, Distance.of(0, b, d)) == [(1, 2), (2, 2)]


@pytest.mark.parametrize("derives", ["in full", "on demand"])
def test_a_cycle_that_improves_for_ever_raises_until_it_is_mended(derives):
    engine = force(router(), derives)
    engine.load(Road, [(0, 1, 1), (1, 2, -3), (2, 1, 2)])
    with pytest.raises(LimitError, match=r"least\(Distance, 'length'\).*cycle that lowers"):
        engine.match(Distance.of(0, b, d))
    engine.modify(Road(2, 1, 2), length=3)
    assert found(engine, Distance.of(0, b, d)) == [(1, 1), (2, -2)]


def test_a_fact_may_follow_from_those_that_it_beats(engine):
    engine.derive(Pair.of(a, d - 1), [Pair.of(a, d), d > 0])
    engine.least(Pair, "y")
    engine.insert(Pair("fuse", 500))
    assert engine.facts(Pair) == [Pair("fuse", 0)]
    assert "since beaten" in str(engine.why(Pair("fuse", 0)))
    engine.retract(Pair("fuse", 500))
    assert engine.facts(Pair) == []


def test_a_beaten_fact_is_hidden_until_it_is_the_best_again(engine):
    cheapest = engine.least(Order, "amount")
    log = record(engine, Order.of(1, V.amount))
    engine.insert(dear := Order(1, 50, notes="kept"), Order(2, 70))
    engine.run()
    engine.insert(Order(1, 40))
    engine.run()
    assert dear not in engine and not engine.why(dear) and engine.count(Order) == 2
    assert "what holds is Order(id=1, amount=40" in str(engine.why_not(dear))
    engine.retract(Order(1, 40))
    engine.run()
    assert log == [50, 40, 50] and engine.match(Order.of(1).bind(V.o))[0].o is dear
    engine.insert(Order(1, 40))
    engine.remove(cheapest)
    assert engine.count(Order) == 3


@pytest.mark.parametrize("verb", ["least", "greatest"])
@pytest.mark.parametrize(
    "values",
    [
        [-(2**70), -1.5, 0, Decimal("0.5"), True, 2**53, 2**53 + 1, math.inf],
        ["", "a", "abcdefgh1", "abcdefgh2", "é"],
        [date(2020, 1, 1), date(2020, 1, 2)],
        [(1, "b"), (2, "a"), (2, "b")],
        list(range(200)),
    ],
    ids=["numbers", "text", "dates", "tuples", "many"],
)
def test_each_value_takes_its_turn_and_missing_ones_come_last(engine, verb, values):
    getattr(engine, verb)(Pair, "y")
    ranked = [*values[:: 1 if verb == "least" else -1], math.nan, None]
    engine.insert(*(Pair(0, value) for value in random.Random(1).sample(ranked, len(ranked))))
    for value in ranked:
        assert repr(found(engine, Pair.of(V._, V.y))) == repr([value])
        engine.retract(Pair(0, value))
    assert engine.count(Pair) == 0


def test_the_next_best_of_a_large_group_is_found_without_a_scan():
    engine = Engine()
    engine.least(Pair, "y")
    engine.load(Pair, [(0, n) for n in range(20_000)])

    def take(n):
        engine.retract(Pair(0, n))
        assert engine.facts(Pair) == [Pair(0, n + 1)]

    assert engine.count(Pair) == 1
    take(0)
    assert all_work(engine, lambda: [take(n) for n in range(1, 100)]) < 2000


def test_costs_that_cannot_be_compared_are_reported_once(engine):
    engine.least(Pair, "y")
    engine.insert(Pair("bolt", 3), Pair("bolt", "three"), Pair("nut", 1))
    with pytest.raises(ConditionError, match=r"least\(Pair, 'y'\) raised TypeError.*x='bolt'"):
        engine.facts(Pair)
    assert Pair("nut", 1) in engine
    engine.retract(Pair("bolt", 3))
    assert found(engine, Pair.of("bolt", V.y)) == ["three"]


def test_mistakes_are_refused(engine):
    engine.least(Order, "amount")
    for arguments, error, said in [
        ((Order, "amout"), RuleError, "Did you mean 'amount'"),
        ((Order, "notes"), RuleError, "payload"),
        ((Order, V.amount), RuleError, "name of a field"),
        ((Order, "amount"), RuleError, "in force already"),
        ((Fact, "x"), RuleError, "not Fact itself"),
        ((dict, "x"), FactError, "dict"),
    ]:
        with pytest.raises(error, match=said):
            engine.greatest(*arguments)


def test_a_cycle_in_a_large_graph_is_found_long_before_the_last_resort():
    engine, chance = router(), random.Random(1)
    engine.load(Road, [(n, chance.randrange(3000), 5) for n in range(3000) for _ in range(3)])
    engine.insert(Road(0, 1, 1), Road(1, 0, -2))
    with pytest.raises(LimitError, match="cycle that lowers"):
        engine.match(Distance.of(0, b, d))
    assert engine.stats().tuple_accesses < 5_000_000


@pytest.mark.parametrize("label", [int, float, "{:06}".format])
def test_the_least_label_spreads_along_a_path_in_linear_work(label):
    def work(nodes):
        engine = Engine()
        engine.derive(Pair.of(b, d), [Pair.of(a, d), Road.of(a, b)])
        engine.least(Pair, "y")
        engine.load(Road, [(n, n + 1, 1) for n in range(nodes)])
        engine.load(Pair, [(n, label(n)) for n in range(nodes)])
        spent = all_work(engine, lambda: engine.count(Pair))
        assert len(engine.match(Pair.of(a, label(0)))) == nodes + 1
        return spent

    assert work(40_000) < 6 * work(10_000)


def test_a_limit_that_beaten_facts_reach_does_not_advise_what_is_declared():
    engine = Engine(max_memory=30_000_000)
    engine.derive(Pair.of(b, d + 1), [Pair.of(a, d), Road.of(a, b)])
    engine.greatest(Pair, "y")
    engine.load(Road, [(start, n + 1, 1) for n in range(8000) for start in (0, n)])
    engine.insert(Pair(0, 0))
    with pytest.raises(LimitError, match=r"has since bettered\. Look for a cycle that raises"):
        engine.count(Pair)


def test_why_allows_that_a_fact_may_be_hidden():
    engine = Engine()
    engine.least(Pair, "y")
    engine.insert(Pair(1, 2), Pair(1, 9))
    assert "least(Pair, 'y') hides it" in str(engine.why(Pair(1, 9)))
