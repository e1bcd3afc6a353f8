"""`each` and subscripts."""

from typing import NamedTuple

import pytest
from support import A, Pair, all_work, record

from rete import ConditionError, Engine, Fact, RuleError, V, absent, agg, call, each, exists, forall


class Line(NamedTuple):
    sku: str
    quantity: int


class Basket(Fact, key="id"):
    id: int
    lines: object


BOLT, NUT = Line("bolt", 2), Line("nut", 5)
LINES = [Basket.of().bind(V.basket), each(V.line, V.basket.lines)]


def test_a_rule_fires_for_each_line_and_equal_lines_count_twice(engine):
    fired, ended = [], []
    rule = engine.rule(*LINES, name="lines")(lambda **values: fired.append(values))
    rule.on_unmatch(lambda **values: ended.append(values))
    engine.insert(basket := Basket(1, (BOLT, NUT, BOLT)))
    assert engine.run() == 3
    engine.retract(basket)
    engine.run()
    expected = [{"basket": basket, "line": line} for line in (BOLT, BOLT, NUT)]
    assert sorted(fired, key=repr) == sorted(ended, key=repr) == expected


def test_a_query_shows_the_position_only_if_it_is_named(engine):
    engine.insert(Basket(1, (BOLT, BOLT)))
    matches = engine.match(Basket.of(1, V.lines), each(V.line, V.lines))
    assert [list(dict(match)) for match in matches] == [["lines", "line"]] * 2
    assert [m.i for m in engine.match(*LINES[:1], each(BOLT, V.basket.lines, V.i), V.i > 0)] == [1]
    assert len(engine.match(Basket.of(1, V.lines), each(V._, V.lines, index=1))) == 1


@pytest.mark.parametrize("after", [None, 0.0001])
def test_fired_lines_stay_fired_in_a_snapshot(tmp_path, after):
    def start():
        engine = Engine(clock=lambda: now)
        engine.rule(*LINES, name="lines", after=after)(lambda line: None)
        return engine

    now, first = 0, start()
    first.insert(Basket(1, (BOLT, BOLT)), Basket(2, frozenset(["x", "y"])))
    fired = first.run()
    now = 1
    assert fired + first.run() == 4
    first.save(tmp_path / "saved.rete", classes=[Line])
    second = start()
    second.restore(tmp_path / "saved.rete", classes=[Line])
    second.run()
    now = 2
    assert second.run() == 0


def test_it_works_inside_other_conditions_and_in_derivations(engine):
    line = each(V.line, V.lines)
    total = agg.sum(V.line.quantity, line)
    engine.derive(Pair.of(V.id, total), [Basket.of(V.id, V.lines)])
    engine.derive(A.of(V.line[0]), [Basket.of(lines=V.lines), line])
    engine.insert(Basket(1, (BOLT, BOLT, NUT)), Basket(2, None), Basket(3, (BOLT,)))
    assert set(engine.facts(Pair)) == {Pair(1, 9), Pair(2, 0), Pair(3, 2)}
    assert engine.why(Pair(1, 9)) and engine.why(A("nut")) and engine.why_not(A("pin")).unmet

    def ids(condition):
        return sorted(match.id for match in engine.match(Basket.of(V.id, V.lines), condition))

    assert ids(exists(line, V.line.sku == "nut")) == [1]
    assert ids(forall(line, V.line.quantity < 3)) == ids(~each(NUT, V.lines)) == [2, 3]
    engine.modify(Basket(1, (BOLT, BOLT, NUT)), lines=(BOLT,))
    assert engine.facts(A) == [A("bolt")]


@pytest.mark.parametrize(
    ("collection", "expected"),
    [
        ([3, 1, 3], [3, 1, 3]),
        (frozenset([10, 9]), [9, 10]),
        (range(2), [0, 1]),
        (None, []),
        (call(str.split, "a b"), ["a", "b"]),
        (call(reversed, (1, 2)), [2, 1]),
        (call(set, (1, "a")), ["a", 1]),
    ],
)
def test_any_collection_will_do(engine, collection, expected):
    matches = engine.match(each(V.x, collection, V.i))
    assert [match.x for match in sorted(matches, key=lambda match: match.i)] == expected


@pytest.mark.parametrize("value", ["text", b"bytes", 5, 0, ""])
def test_what_is_no_collection_is_an_error(engine, value):
    with pytest.raises(RuleError, match="takes a collection"):
        each(V.x, value)
    engine.insert(Basket(1, value))
    with pytest.raises(ConditionError, match=r"each\(V.line, V.basket.lines\)"):
        engine.match(*LINES)


@pytest.mark.parametrize("place", range(3))
def test_an_element_is_a_join_key_in_any_order(place):
    def work(size):
        engine = Engine()
        conditions = [Basket.of(lines=V.lines), each(V.x, V.lines)]
        conditions[place:place] = [Pair.of(V.x, V.y), V.y > 0]
        fired = record(engine, *conditions)
        engine.load(Pair, [(n, 1) for n in range(size)])
        engine.load(Basket, [(n, (n, n, -1)) for n in range(size)])
        spent = all_work(engine, engine.run)
        assert len(fired) == 2 * size
        return spent

    assert work(2000) < 6 * work(500)


def test_subscripts(engine):
    engine.insert(Pair(("a", "b", "c"), 1))
    row = call(dict, (("k", 7),))
    values = (V.x[0], V.x[V.y], V.x[-1], V.x[V.y :], row["k"])
    [match] = engine.match(Pair.of(V.x, V.y), V.values == values)
    assert match["values"] == ("a", "b", "c", ("b", "c"), 7)
    with pytest.raises(ConditionError, match=r"V.x\[3\]"):
        engine.match(Pair.of(V.x), V.x[3])
    with pytest.raises(RuleError, match="each"):
        list(V.x)


SKU = [Basket.of(lines=V.lines), each(V.line, V.lines), V.line.sku == V.sku]


@pytest.mark.parametrize(
    "conditions",
    [
        [A.of(V.sku), *SKU],
        [A.of(V.sku), exists(*SKU)],
        [A.of(V.sku), ~exists(Basket.of(lines=V.lines), each(call(Line, V.sku, 2), V.lines))],
        [A.of(V.sku), agg.count(*SKU) == 1],
        [agg.sum(V.line.quantity, *SKU, by=V.sku) == 1],
    ],
)
def test_outer_values_are_looked_up_among_the_elements(conditions):
    def work(size):
        engine = Engine()
        fired = record(engine, *conditions)
        engine.load(A, [(str(n),) for n in range(size)])
        engine.load(Basket, [(n, (Line(str(n), 1),)) for n in range(size)])
        spent = all_work(engine, engine.run)
        assert len(fired) == size
        return spent

    assert work(800) < 6 * work(200)


def test_a_negation_does_not_hold_while_a_collection_inside_it_is_bad():
    errors = []
    engine = Engine(on_error=errors.append)
    unsold = [A.of(V.sku), absent(Basket.of(lines=V.lines), each(V.sku, V.lines))]
    engine.insert(A("nut"), Basket(1, "nut"))
    assert not engine.match(*unsold) and len(errors) == 1
    engine.retract(Basket(1, "nut"))
    assert engine.match(*unsold)


def test_earlier_conditions_guard_it(engine):
    engine.insert(Basket(1, "text"), Basket(2, (1,)), Pair(2, 1))
    elements = [Basket.of(V.id, V.lines), each(V.x, V.lines)]
    assert not engine.match(A.of(), *elements)
    assert len(engine.match(Pair.of(V.id, V.x), *elements)) == 1


def test_one_derivation_s_collections_do_not_concern_the_negations_of_the_next(engine):
    sold = agg.count(Basket.of(lines=V.lines), each(V.x, V.lines))
    engine.derive(Pair.of(V.x, sold), [A.of(V.x)])
    engine.derive(Pair.of(V.x, -1), [A.of(V.x), absent(Basket.of(V.id), call(max, V.id, V.x) > 5)])
    engine.insert(A(1), Basket(1, (1, 1)))
    assert set(engine.facts(Pair)) == {Pair(1, 2), Pair(1, -1)}
