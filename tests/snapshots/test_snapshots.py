"""Saving an engine and restoring it, with its facts and its record of what has fired."""

import dataclasses
import enum
import math
import sqlite3
import uuid
from collections import OrderedDict
from contextlib import closing
from datetime import UTC, date, datetime, time, timedelta, timezone
from decimal import Decimal
from fractions import Fraction
from pathlib import Path, PureWindowsPath
from typing import NamedTuple
from zoneinfo import ZoneInfo

import attrs
import pytest
from support import A, B, Clock, Edge, Order, Pair, found, record

from rete import (
    Engine,
    Fact,
    FactError,
    InputError,
    RuleError,
    RuleSet,
    V,
    agg,
    call,
    either,
    one_of,
    pattern,
)

saves_unmentioned_classes = pytest.mark.filterwarnings("ignore:no rule mentions")


class Colour(enum.Enum):
    RED = 1
    BLUE = 2


class Access(enum.Flag):
    READ = 1
    WRITE = 2


class Point(NamedTuple):
    x: int
    y: int = 0


@dataclasses.dataclass(frozen=True)
class Span:
    start: Point
    label: list = dataclasses.field(compare=False, default_factory=list)


class Money:
    def __init__(self, cents):
        self.cents = cents


@pytest.fixture
def path(tmp_path):
    return tmp_path / "state.rete"


def test_what_had_fired_stays_fired_and_the_rest_fires_in_order(path):
    def start():
        engine = Engine()
        return engine, record(engine, A.of(V.x), B.of(V.y), name="pairs")

    (first, before), (second, after), (unbroken, whole) = start(), start(), start()
    for engine in (first, unbroken):
        engine.insert(B(2), A(9), A(1), B(7))
        engine.run(2)
    first.save(path)
    second.restore(path)
    for engine in (second, unbroken):
        engine.insert(A(5))
        engine.run()
    assert before + after == whole and len(after) == 4


VALUES = [
    *(None, True, 0, -1, 2**63, -(10**5000), 1.0, -0.0, 0.1, 1e308, math.inf, math.nan, 2 + 3j),
    *("", 'é\0\n"', "\ud83d\ude00", "😀", "1", b"", b"\xff", Decimal("1.00"), Decimal("-0E+3")),
    *(Fraction(1, 3), date(1, 2, 3), time(1, 2, 3, 4, UTC), timedelta(-1, 2, 3), range(1, 9, 2)),
    datetime(2026, 10, 25, 2, 30, fold=1, tzinfo=ZoneInfo("Europe/Oslo")),
    datetime(2026, 1, 1, tzinfo=timezone(timedelta(minutes=90), "odd")),
    *(
        datetime(2026, 1, 1),
        uuid.UUID(int=5),
        Path("a/b"),
        PureWindowsPath("c:/x"),
        (),
        (1, (1.0,)),
    ),
    *(("tuple", 1), frozenset({True}), Colour.BLUE, Access.READ | Access.WRITE, Access(0)),
    *(Point(1, 2), Span(Point(1), ["x"]), A(Pair(1.0, None))),
]


def spelled(value):
    return hex(value) if type(value) is int else (type(value), repr(value))


@pytest.mark.parametrize("others", [[], [3], [0.5, False], ["text", None, True]])
@saves_unmentioned_classes
def test_values_come_back_exactly(path, others):
    for value in VALUES:
        engine, values = Engine(), [value, *others]
        engine.insert(*(Pair(number, each) for number, each in enumerate(values)))
        engine.save(path)
        engine = Engine()
        engine.restore(path, classes=[Pair, A, Colour, Access, Span])
        assert [spelled(fact.y) for fact in engine.facts(Pair)] == list(map(spelled, values))


@saves_unmentioned_classes
def test_payload_comes_back(path, engine):
    notes = {"tags": ["a", {1, 2}], (1, 2): bytearray(b"x")}
    engine.insert(Order(1, notes=notes))
    engine.load(Order, [(2,)])
    engine.save(path)
    engine.restore(path)
    assert [order.notes for order in engine.facts(Order)] == [notes, None]


@pytest.mark.parametrize("value", [Money(5), (1, Money(5)), OrderedDict(), print, int])
def test_a_value_that_cannot_be_saved_is_named_before_anything_is_written(tmp_path, engine, value):
    engine.insert(Order(1), Order(2, notes=value))
    with pytest.raises(FactError, match=r"Order\.notes holds .*register_codec") as raised:
        engine.save(tmp_path / "state")
    assert (raised.value.fact, raised.value.field) == (Order(2), "notes")
    assert not list(tmp_path.iterdir())


def test_other_things_that_cannot_be_saved_are_named(path, engine):
    engine.insert(Order(1, notes=(loop := [])))
    loop.append(loop)
    with pytest.raises(FactError, match="contains itself"):
        engine.save(path)
    loop.clear()
    record(engine, Order.of(V.id), V.price == call(Money, V.id), name="priced")
    engine.run()
    with pytest.raises(FactError, match="rule 'priced'"):
        engine.save(path)


def test_a_codec_keeps_one_object_one(path):
    rules, price = RuleSet(), Money(250)
    rules.register_codec(Money, lambda money: Decimal(money.cents), lambda cents: Money(int(cents)))
    log = record(rules, A.of(V.x), B.of(V.x))
    first, second = Engine(rules), Engine(rules)
    first.insert(A(price), B(price))
    first.run()
    first.save(path)
    second.restore(path)
    assert (second.run(), len(log), found(second, A.of(V.x), B.of(V.x))[0].cents) == (0, 1, 250)
    with pytest.raises(InputError, match="codec 'Money'"):
        Engine().restore(path, classes=[A, B])
    with pytest.raises(RuleError, match="another name"):
        rules.register_codec(Colour, str, Colour, name="Money")


def test_classes_come_from_rules_their_fields_and_their_subclasses(path):
    class Paint(Fact):
        colours: tuple[Colour, ...] | None

    class Gloss(Paint):
        span: "Span"

    facts = [Gloss((Colour.RED,), Span(Point(1))), A(Access.READ)]
    rules = RuleSet()
    record(rules, either(Paint.of(), A.of(Access.WRITE)))
    first, second = Engine(rules), Engine(rules)
    first.insert(*facts)
    first.save(path)
    second.restore(path)
    assert set(second.facts(Fact)) == set(facts)


@saves_unmentioned_classes
def test_a_class_that_is_not_offered_is_not_imported(path, engine):
    engine.insert(Edge(1, 2))
    engine.save(path)
    with pytest.raises(InputError, match=r"support\.Edge.*classes=\[Edge\]") as raised:
        Engine().restore(path)
    assert raised.value.file == str(path)


def version(bases=(Fact,), key=None, **fields):
    defaults = {name: value for name, value in fields.items() if value is not ...}
    namespace = {"__annotations__": dict.fromkeys(fields, object), **defaults}
    return type("Item", bases, namespace, key=key)


@pytest.mark.parametrize(
    ("default", "value"),
    [
        (7, 7),
        (attrs.Factory(lambda self: self.id + 10, takes_self=True), 11),
        (attrs.field(default="7", converter=int), 7),
        (attrs.field(factory=list, eq=False), []),
    ],
)
def test_a_class_that_has_gained_a_field_restores(path, default, value):
    old, new = version(id=..., size=...), version(size=..., id=..., extra=default)
    first, second = Engine(), Engine()
    record(first, old.of(id=V.id).bind(V.item), name="seen")
    log = record(second, new.of(id=V.id).bind(V.item), name="seen")
    first.insert(old(1, "s"), old(2, "m"))
    first.run(1)
    first.modify(old(1, "s"), size="l")
    first.save(path)
    second.restore(path)
    assert (second.run(), log[0][0]) == (1, 2)
    assert [attrs.astuple(item) for item in second.facts(new) if item.id == 1] == [("l", 1, value)]


@pytest.mark.parametrize(
    ("new", "message"),
    [
        (version(id=..., size=..., extra=...), "Item.extra. Give that field a default"),
        (version(id=...), "Item.size, and the class has no such field"),
        (version(id=..., size=attrs.field(eq=False)), "are equal"),
        (version(key="id", id=..., size=...), "share a key"),
    ],
)
@saves_unmentioned_classes
def test_a_change_of_class_that_would_lose_something_is_refused(path, engine, new, message):
    first, old = Engine(), version(id=..., size=...)
    first.insert(old(1, "s"), old(1, "m"))
    first.save(path)
    log = record(engine, A.of(V.x))
    engine.insert(A(1), A(2), ttl=99)
    engine.run(1)
    with pytest.raises(InputError, match=message):
        engine.restore(path, classes=[new])
    assert (engine.run(), log, engine.facts(Fact)) == (1, [1, 2], [A(1), A(2)])


@pytest.mark.parametrize(
    ("test", "name", "fires"),
    [
        (lambda x: x > 0, "rule", 0),
        (lambda x: x > 0, "renamed", 1),
        (lambda x: x >= 0, "rule", 1),
        (lambda x: x > -1, "rule", 1),
        (V.x > 0, "rule", 1),
    ],
)
def test_a_new_or_changed_rule_starts_as_a_hot_added_one(path, engine, test, name, fires):
    first = Engine()
    record(first, A.of(V.x), lambda x: x > 0, one_of(V.x, {1, "a", "b"}), name="rule")
    first.insert(A(1))
    first.run()
    first.save(path)
    engine.rule(A.of(V.x), test, one_of(V.x, ["b", "a", 1]), name=name, salience=5)(lambda: None)
    engine.restore(path)
    assert engine.run() == fires


def test_timers_waits_and_endings_carry_on(path):
    clock, log, rules = Clock(), [], RuleSet()
    rule = rules.rule(Order.of(V.id).bind(V.order), after=5)(lambda id: log.append(("+", id)))
    rule.on_unmatch(lambda order: log.append(("-", order.notes)))
    first = Engine(rules, clock=clock)
    first.insert(Order(1, notes="one"))
    first.insert(Order(2, notes="two"), ttl=9)
    first.run()
    clock.now = 5
    first.insert(Order(3))
    first.run()
    first.retract(Order(1))
    first.save(path)
    for clock.now, news in [(6, ("-", "one")), (9, ("-", "two")), (10, ("+", 3))]:
        engine = Engine(rules, clock=clock)
        engine.restore(path)
        engine.save(path)  # before its rules have looked
        engine.restore(path)
        log.clear()
        engine.run()
        engine.save(path)
        assert log == [news]


def test_derived_facts_are_not_stored_and_do_not_fire_again(path):
    rules = RuleSet()
    rules.transitive(Edge)
    log = record(rules, Edge.of(0, V.y), V.n == agg.count(Edge.of(V.y)))
    first, second = Engine(rules), Engine(rules)
    first.load(Edge, [(n, n + 1) for n in range(300)])
    first.run()
    first.save(path)
    second.restore(path)
    assert path.stat().st_size < 50_000 and second.stats().tuple_accesses == 0
    assert (second.run(), len(log), second.count(Edge)) == (0, 300, 45_150)


@pytest.mark.parametrize(
    ("text", "expected"), [("n(1). n(2).", [2, 9]), ("n(2). n(3).", [2, 3, 9])]
)
def test_the_facts_of_a_program_stay_its_own(path, text, expected):
    first, second = Engine(), Engine()
    first.add_program(".decl n(x: number) n(1). n(2).", name="numbers")
    second.add_program(f".decl n(x: number) {text}", name="numbers")
    old, new = first.relation("n"), second.relation("n")
    record(first, old.of(2), name="two")
    record(second, new.of(2), name="two")
    first.retract(old(1))
    first.insert(old(9))
    first.run()
    first.save(path)
    second.restore(path)
    assert (found(second, new.of(V.x)), second.run()) == (expected, 0)
    second.remove("numbers")
    assert second.facts(new) == [new(9)]


def test_going_back_again_and_again_keeps_the_times_small(path, engine):
    log = record(engine, pattern(Point, V.x))
    engine.insert(Point(1), Point(2))
    for _ in range(100):
        engine.save(path)
        engine.insert(Point(3))
        engine.restore(path)
    assert (engine.run(), log) == (2, [1, 2]) and engine._store.clock < 1000


def test_neither_is_done_inside_a_change_that_may_be_undone(path, engine):
    engine.save(path)
    for verb in (engine.save, engine.restore):
        with pytest.raises(RuleError, match="inside a transaction"), engine.transaction():
            verb(path)
        engine.rule(name="verb")(lambda verb=verb: verb(path))
        with pytest.raises(RuleError, match="or a callback"):
            engine.run()


@saves_unmentioned_classes
def test_the_file_can_be_read_with_sqlite(path, engine):
    engine.insert(Edge("a", 1), Edge("b", 2))
    engine.save(path)
    with closing(sqlite3.connect(path)) as database:
        assert database.execute("PRAGMA user_version").fetchone() == (1,)
        query = "SELECT json_extract(body, '$.fields') FROM parts WHERE kind = 'facts'"
        assert database.execute(query).fetchall() == [('[["a","b"],[1,2]]',)]


@saves_unmentioned_classes
def test_a_class_is_not_taken_for_its_namesake(path):
    ruled, other = (type("Bill", (Pair,), {"__module__": name}) for name in ("new", "old"))
    rules = RuleSet()
    log = record(rules, ruled.of(V.x))
    for facts in ([other(9, 9)], [ruled(1, 1), other(9, 9)]):
        first, second = Engine(rules), Engine(rules)
        first.insert(*facts)
        first.save(path)
        with pytest.raises(InputError, match=r"old\.Bill"):
            second.restore(path)
    second.restore(path, classes=[other])
    assert (second.run(), log) == (1, [1])


def test_a_class_that_was_only_derived_may_change_freely(path):
    engines = Engine(), Engine()
    for engine, cls in zip(
        engines, (version(id=..., old=...), version(id=..., new=...)), strict=True
    ):
        engine.derive(cls.of(V.x, 0), when=[A.of(V.x)])
        record(engine, cls.of(V.x), name="rule")
        engine.insert(A(1))
    engines[0].run()
    engines[0].save(path)
    engines[1].restore(path)
    assert engines[1].run() == 1


@saves_unmentioned_classes
def test_only_the_matches_with_a_value_of_a_changed_class_fire_again(path):
    engines, logs = (Engine(), Engine()), []
    classes = version(id=..., old=...), version(id=..., new=...)
    for engine, cls in zip(engines, classes, strict=True):
        wrapped = call(lambda x, cls: cls(x, 0) if x == 2 else x, V.x, cls)
        logs.append(record(engine, A.of(V.x), V.y == wrapped, name="rule"))
    engines[0].insert(A(1), A(2), A(3))
    engines[0].run()
    engines[0].save(path)
    engines[1].restore(path, classes=classes[1:])
    assert (engines[1].run(), logs[1]) == (1, [(2, classes[1](2, 0))])


@pytest.mark.parametrize("is_tracked", [False, True])
@pytest.mark.parametrize(
    "condition",
    [A.of(V.x), A.of(V.x).bind(V.fact), Fact.of(x=V.x), either(A.of(V.x), B.of(V.x))],
    ids=["plain", "bound", "any class", "either"],
)
@saves_unmentioned_classes
def test_matches_that_take_many_parts_carry_on(path, monkeypatch, condition, is_tracked):
    monkeypatch.setattr("rete.snapshots.matches.STRETCH", 7)
    rules, log = RuleSet(), []
    rule = rules.rule(condition)(lambda x: log.append(x))
    if is_tracked:
        rule.on_unmatch(lambda: None)
    first, second, third = Engine(rules), Engine(rules), Engine(rules)
    first.insert(*((A if n % 3 else B)(n) for n in range(60)))
    first.run(25)
    first.retract(A(1))
    first.insert(A(1))
    first.save(path)
    second.restore(path, classes=[A, B])
    second.save(path)  # before it has looked at the rule
    third.restore(path, classes=[A, B])
    rests = []
    for engine in (first, second, third):
        log.clear()
        engine.run()
        rests.append(list(log))
    assert rests[0] == rests[1] == rests[2]
    assert rests[0][-2:] == [59, 1] and 2 not in rests[0]


@pytest.mark.parametrize("fact", [A(1), Order(1, notes=["kept"])])
@pytest.mark.parametrize("is_set_first", [False, True])
def test_an_on_unmatch_that_is_new_is_told_of_the_whole_fact(path, fact, is_set_first):
    first, second, ended = Engine(), Engine(), []
    _, rule = (
        each.rule(type(fact).of(V.x).bind(V.fact), name="rule")(lambda: None)
        for each in (first, second)
    )
    first.insert(fact)
    first.run()
    first.save(path)
    steps = [lambda: second.restore(path), lambda: rule.on_unmatch(lambda **v: ended.append(v))]
    for step in reversed(steps) if is_set_first else steps:
        step()
    second.retract(fact)
    assert (second.run(), repr(ended)) == (0, repr([{"x": 1, "fact": fact}]))


def test_a_program_that_has_gone_takes_its_own_facts_along(path, engine):
    engine.add_program(".decl n(x: number) n(1).")
    engine.save(path)
    Engine().restore(path)
    engine.insert(engine.relation("n")(2))
    engine.save(path)
    with pytest.raises(InputError, match="Add the program that declares it"):
        Engine().restore(path)


@pytest.mark.parametrize(
    ("text", "fires"),
    [("'Why.'; return x is not None and k", 0), ("return x is not None and k.name", 1), ("", 1)],
)
def test_a_docstring_is_no_change_and_a_default_is(path, text, fires):
    def engine_with(body, default):
        scope, engine = {"Path": Path}, Engine()
        exec(f"def test(x, *, k=Path({default!r})): {body}", scope)
        record(engine, A.of(V.x), scope["test"], name="rule")
        return engine

    body = "return x is not None and k"
    first, second = engine_with(body, "a"), engine_with(text or body, "a" if text else "b")
    first.insert(A(1))
    first.run()
    first.save(path)
    second.restore(path)
    assert second.run() == fires


def test_a_codec_that_raises_and_classes_that_are_none(path, engine):
    engine.save(path)
    with pytest.raises(RuleError, match="classes="):
        engine.restore(path, classes=None)
    engine.register_codec(Money, lambda money: 1 / money.cents, Money)
    engine.insert(A(Money(0)))
    with pytest.raises(FactError, match=r"A\.x holds .* raised ZeroDivisionError"):
        engine.save(path)


def test_two_classes_of_one_name_cannot_be_saved(path, engine):
    record(engine, version(id=...).of())
    engine.insert(version(id=...)(1))
    with pytest.raises(FactError, match="2 classes are all"):
        engine.save(path)
