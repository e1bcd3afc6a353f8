"""Fact classes, and inserting, modifying and retracting their facts."""

import dataclasses
import gc
import inspect
import weakref
from typing import NamedTuple

import attrs
import pytest
from support import A, B, Order, Pair, found, record

from rete import Engine, Fact, FactError, V, pattern


@attrs.frozen
class FromAttrs:
    name: str = attrs.field(converter=str.lower)
    size: int = 1


@dataclasses.dataclass(frozen=True, slots=True)
class FromDataclass:
    name: str
    size: int = 1
    extra: list = dataclasses.field(default_factory=list, compare=False)


class FromTuple(NamedTuple):
    name: str
    size: int = 1


class Reading(Fact, key="sensor"):
    sensor: str
    value: int
    raw: object = attrs.field(default=None, eq=False)


def test_facts_are_a_set_told_apart_by_class_and_fields(engine):
    engine.insert(A(1), A(1), B(1), A(2))
    engine.retract(A(3), A(2), A(2))
    assert (engine.facts(A), engine.count(B)) == ([A(1)], 1)
    assert A(1) in engine and A(2) not in engine and Pair(1, 1) not in engine


def test_a_fact_is_a_frozen_attrs_class():
    assert attrs.asdict(Pair(1, y=2)) == {"x": 1, "y": 2}
    with pytest.raises(attrs.exceptions.FrozenInstanceError):
        Pair(1, 2).x = 3


@pytest.mark.parametrize("cls", [FromAttrs, FromDataclass, FromTuple])
def test_other_frozen_classes_are_facts_too(engine, cls):
    engine.insert(cls("a", 2))
    engine.load(cls, [("b", 3), ("c",)])
    engine.derive(pattern(cls, V.name), when=[A.of(V.name)])
    engine.insert(A("d"))
    assert engine.modify(cls("a", 2), size=5) == cls("a", 5)
    assert set(engine.facts(cls)) == {cls("a", 5), cls("b", 3), cls("c"), cls("d")}
    assert found(engine, pattern(cls, V.name, size=1)) == ["c", "d"]


def test_converters_apply_to_loaded_and_derived_facts(engine):
    engine.load(FromAttrs, [("UP", 1)])
    engine.derive(pattern(FromAttrs, V.name), when=[A.of(V.name)])
    engine.insert(A("DOWN"))
    assert found(engine, pattern(FromAttrs, V.name)) == ["down", "up"]


def test_the_inserted_object_is_the_one_handed_back(engine):
    plain, with_payload = A(1), Order(1, notes=["kept"])
    engine.insert(plain, with_payload)
    [match] = engine.match(A.of().bind(V.a), Order.of().bind(V.order))
    assert match.a is plain and match.order is with_payload


def test_payload_takes_no_part_in_equality(engine):
    engine.insert(Order(1, notes={"a": []}), Order(1, notes="other"))
    assert [order.notes for order in engine.facts(Order)] == [{"a": []}]
    assert engine.modify(Order(1), amount=2).notes == {"a": []}


def test_a_list_in_a_field_names_the_field_and_the_two_ways_out(engine):
    with pytest.raises(FactError, match=r"Pair\.y.*tuple.*eq=False") as raised:
        engine.insert(A(1), Pair(1, [2]))
    assert raised.value.field == "y"
    assert engine.count(A) == 0


@pytest.mark.parametrize("decorate", [attrs.define, dataclasses.dataclass])
def test_a_mutable_class_is_refused(engine, decorate):
    @decorate
    class Mutable:
        level: int

    with pytest.raises(FactError, match=r"mutable.*level"):
        engine.insert(A(1), Mutable(1))
    assert engine.count(A) == 0


@pytest.mark.parametrize("thing", [5, "text", {"x": 1}, [A(1)], A, None])
def test_what_is_no_fact_is_refused(engine, thing):
    with pytest.raises(FactError, match="not a fact class"):
        engine.insert(thing)


def test_modifying_an_absent_or_derived_fact_raises(engine):
    engine.derive(B.of(V.x), when=[A.of(V.x)])
    engine.insert(A(1))
    for fact in (A(2), B(1)):
        with pytest.raises(FactError, match="not been inserted"):
            engine.modify(fact, x=3)
    engine.retract(B(1))
    assert engine.facts(B) == [B(1)]


@pytest.mark.parametrize("changes", [{"amont": 1}, {"amount": []}])
def test_a_refused_modify_changes_nothing(engine, changes):
    engine.insert(Order(1))
    with pytest.raises(FactError, match="amount"):
        engine.modify(Order(1), **changes)
    assert engine.facts(Order) == [Order(1)]


def test_modifying_into_an_existing_fact_just_retracts(engine):
    fired = record(engine, A.of(V.x))
    engine.insert(A(1), A(2))
    engine.run()
    engine.modify(A(1), x=2)
    assert (engine.run(), engine.facts(A), fired) == (0, [A(2)], [1, 2])


def test_any_field_name_works(engine):
    class Awkward(Fact):
        cls: int
        fact: int
        conditions: int

    engine.insert(Awkward(1, 2, 3))
    engine.modify(Awkward(1, 2, 3), fact=5)
    assert found(engine, Awkward.of(cls=V.self, fact=V.conditions), self=1) == [(1, 5)]


def test_an_insert_modifies_the_fact_with_the_same_key(engine):
    by_sensor, by_value = record(engine, Reading.of(V.s)), record(engine, Reading.of(value=V.v))
    for reading in (Reading("a", 1), Reading("a", 2), Reading("a", 2, raw=b"new")):
        engine.insert(reading)
        engine.run()
    assert (by_sensor, by_value) == (["a"], [1, 2])
    assert [(reading.value, reading.raw) for reading in engine.facts(Reading)] == [(2, b"new")]


def test_a_modify_onto_another_key_raises(engine):
    engine.load(Reading, [("a", 0), ("a", 1), ("b", 2)])
    with pytest.raises(FactError, match="has that key"):
        engine.modify(Reading("a", 1), sensor="b")
    assert set(engine.facts(Reading)) == {Reading("a", 1), Reading("b", 2)}


def test_a_key_must_be_a_field():
    with pytest.raises(FactError, match="Did you mean 'sensor'"):

        class Misspelt(Fact, key="senser"):
            sensor: str


def test_a_pattern_matches_subclasses_that_appear_later(engine):
    fired = record(engine, Order.of(V.id).bind(V.order))
    engine.insert(Order(1))
    engine.run()

    class Rush(Order):
        deadline: int = 0

    engine.insert(Rush(1, deadline=5))
    engine.run()
    assert fired == [(1, Order(1)), (1, Rush(1, deadline=5))]
    assert (engine.count(Order), engine.count(Rush)) == (2, 1)


def test_a_pattern_on_fact_matches_any_class_with_those_fields(engine):
    fired = record(engine, Fact.of(x=V.x))
    engine.insert(A(1), Order(2))
    engine.run()
    engine.insert(Pair(3, 4), B(1))
    engine.run()
    assert fired == [1, 3, 1]
    assert len(engine.match(Fact.of())) == engine.count(Fact) == 4


def test_a_retracted_fact_is_let_go(engine):
    record(engine, A.of(V.x))
    fact = A(1)
    engine.insert(fact)
    engine.run()
    engine.retract(fact)
    gone = weakref.ref(fact)
    del fact
    gc.collect()
    assert gone() is None


def test_positions_follow_the_constructor(engine):
    class Event(Fact, kw_only=True):
        time: int = 0

    class Login(Event):
        user: str

    engine.insert(Login("a", time=5))
    engine.load(Login, [("b",)])
    engine.derive(Login.of("c"), when=[])
    assert found(engine, Login.of(V.user, time=V.time)) == [("a", 5), ("b", 0), ("c", 0)]


def test_a_derived_fact_has_what_its_post_init_sets(engine):
    class Labelled(Fact):
        number: int = attrs.field(converter=lambda number: number * 10)
        label: str = attrs.field(init=False, eq=False)

        def __attrs_post_init__(self):
            object.__setattr__(self, "label", f"#{self.number}")

    engine.derive(Labelled.of(V.x), when=[A.of(V.x)])
    engine.insert(A(1))
    assert [(fact.number, fact.label) for fact in engine.facts(Labelled)] == [(10, "#10")]


def test_modify_converts_and_validates_only_what_it_is_given(engine):
    class Price(Fact):
        cents: int = attrs.field(converter=lambda dollars: dollars * 100)
        count: int = attrs.field(converter=int, validator=attrs.validators.gt(0))

    engine.insert(Price(1, 1))
    assert engine.modify(Price(1, 1), count="2") == Price(1, 2)
    with pytest.raises(ValueError, match="count"):
        engine.modify(Price(1, 2), count=0)
    assert engine.facts(Price) == [Price(1, 2)]


def test_a_class_whose_equality_the_engine_cannot_follow_is_refused(engine):
    class Hiding(Pair):
        y: object = attrs.field(eq=False)

    class Caseless(Fact):
        name: str = attrs.field(eq=str.lower)

    for fact, field in ((Hiding(1, 2), "y"), (Caseless("a"), "name")):
        with pytest.raises(FactError) as raised:
            engine.insert(fact)
        assert raised.value.field == field


def test_a_class_that_an_engine_has_seen_is_constructed_as_before(monkeypatch):
    """The engine gives plain classes a shortcut past their `__init__`."""

    class Stock(Fact):
        item: str
        left: int = 3

    class Checked(Stock):
        def __attrs_post_init__(self):
            assert self.left > 0

    def calls():
        made = [
            Stock("a", 1),
            Stock("a"),
            Stock("a", left=1),
            Stock(left=1, item="a"),
            Stock(item="a", left=1),
        ]
        for arguments, named in [((), {}), ((1, 2, 3), {}), ((1,), {"item": 2}), ((1,), {"x": 2})]:
            with pytest.raises(TypeError) as raised:
                Stock(*arguments, **named)
            made.append(str(raised.value))
        return made, [vars(each) for each in made[:5]], inspect.signature(Stock)

    before = calls()
    Engine().insert(Stock("a", 1), Checked("a", 1))
    assert calls() == before
    with pytest.raises(AssertionError):
        Checked("a", 0)
    with pytest.raises(attrs.exceptions.FrozenInstanceError):
        Stock("a", 1).left = 2
    seen = []
    monkeypatch.setattr(Stock, "__init__", lambda self, *values: seen.append(values))
    Stock("b", 2)
    assert seen == [("b", 2)]


def test_a_factory_still_fills_in_a_field_once_an_engine_has_seen_the_class():
    class Basket(Fact):
        owner: str
        items: tuple = attrs.Factory(tuple)

    Engine().insert(Basket("a", ()))
    assert Basket("a", attrs.NOTHING).items == ()
