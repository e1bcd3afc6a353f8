"""`why_not` on facts and patterns."""

import pytest
from support import A, Edge, Order, Pair, Path, Same

from rete import Engine, Fact, FactError, RuleError, V, agg


class Gold(Fact):
    id: int


class Hold(Fact):
    id: int


class Discount(Fact):
    id: int
    percent: int


@pytest.fixture
def shop():
    engine = Engine()
    engine.derive(Gold.of(V.id), [Order.of(V.id, V.amount), V.amount > 100], name="gold")
    engine.derive(Discount.of(V.id, 10), [Gold.of(V.id), ~Hold.of(V.id)], name="ten")
    engine.derive(
        Discount.of(V.id, 2 * agg.count(A.of(V.id))), [Order.of(V.id), A.of(V.id)], "loyal"
    )
    engine.insert(Order(1, 50), Order(2, 500), Hold(2), Order(3, 500), A(3))
    return engine


def test_a_missing_derived_fact_is_followed_down(shop):
    assert repr(shop.why_not(Discount.of(1))).splitlines() == [
        "Discount.of(id=1) does not hold",
        "  ten does not match",
        "    ✗ Gold.of(id=V.id)",
        "      id=1: waiting for Gold.of(id=1)",
        "        Gold.of(id=1) does not hold",
        "          gold does not match",
        "            ✓ Order.of(id=V.id, amount=V.amount)",
        "            ✗ V.amount > 100",
        "              id=1, amount=50: 50 > 100 fails",
        "  loyal does not match",
        "    ✓ Order.of(id=V.id)",
        "    ✗ A.of(x=V.id)",
        "      id=1: waiting for A.of(x=1)",
    ]


def test_a_negation_and_a_head_can_be_the_obstacle(shop):
    [ten, _] = shop.why_not(Discount(2, 10)).derivations
    assert [(each.kind, each.facts) for each in ten.obstacles] == [("blocked", (Hold(2),))]
    [ten, loyal] = shop.why_not(Discount(3, 5)).derivations
    assert "derives only facts with percent=10" in str(ten) and "is 1" in str(loyal)


def test_what_holds_and_what_nothing_derives_are_told_apart(shop):
    holding = shop.why_not(Discount.of(V.id), id=3)
    assert (holding.unmet, holding.count, repr(holding)) == (None, 2, "Discount.of(id=3) holds")
    assert "nothing derives it" in str(shop.why_not(Hold(9)))
    assert shop.why_not(Discount.of(V.n, V.n)).unmet and shop.why_not(Hold(2)).unmet is None


def test_a_recursion_is_followed_from_the_given_end_for_a_few_levels(engine):
    engine.derive(Path.of(V.x, V.y), [Edge.of(V.x, V.y)])
    engine.derive(Path.of(V.x, V.z), [Path.of(V.y, V.z), Edge.of(V.x, V.y)])
    engine.load(Edge, [(n, (n + 1) % 5000) for n in range(5000)])
    text = str(engine.why_not(Path(0, -1)))
    assert "Path.of(source=3, target=-1) does not hold" in text and "source=5" not in text


def test_mistakes_are_refused(shop):
    with pytest.raises(RuleError, match="no variable 'di'"):
        shop.why_not(Discount.of(V.id), di=1)
    with pytest.raises(RuleError, match="no variables to give"):
        shop.why_not(Hold(1), id=1)
    with pytest.raises(FactError, match="not hashable"):
        shop.why_not(Discount([], 1))
    with pytest.raises(RuleError, match="no rule or derivation"):
        shop.why_not(3)


def test_values_reach_patterns_through_equalities():
    engine = Engine(max_memory=50_000_000)
    engine.derive(Path.of(V.a, V.b), [Edge.of(V.a, V.b)])
    engine.derive(Path.of(V.a, V.c), [Path.of(V.a, V.b), Edge.of(V.b, V.c)])
    engine.derive(Pair.of(V.x, V.y), [Path.of(V.a, V.b), V.x == V.a, V.b == V.y])
    engine.load(Edge, [(n, n + 1) for n in range(10_000)])
    assert "waiting for Path.of(source=9, target=8)" in str(engine.why_not(Pair(9, 8)))


def test_an_equivalence_is_not_explained_by_itself(engine):
    engine.equivalence(Same)
    engine.insert(Same(0, 1), Same(7, 8))
    derivations = engine.why_not(Same(0, 8)).derivations
    assert {each.unmet for each in derivations} == {"a chain from 0 to 8"}


def test_a_bad_pattern_is_quoted_as_written(engine):
    with pytest.raises(RuleError, match=r"in Pair.of\(x=2, y=V.n \+ 1\)\. (?!.*fact0)"):
        engine.why_not(Pair.of(2, V.n + 1))
