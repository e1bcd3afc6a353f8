"""How values compare, join and compute, including None, NaN and equal values of other types."""

import enum
import math
from datetime import UTC, date, datetime, timedelta, timezone
from decimal import Decimal
from fractions import Fraction

import pytest
from support import A, B, Pair, found

from rete import V, one_of


class Level(enum.IntEnum):
    LOW = 1


class Colour(enum.StrEnum):
    RED = "red"


NOON = datetime(2020, 1, 1, 12, tzinfo=UTC)
EQUALS = [
    [1, True, 1.0, Decimal("1.00"), Decimal("1.0"), Fraction(1), Level.LOW, 1 + 0j],
    [0, False, 0.0, -0.0],
    [-1, -1.0, Decimal(-1)],
    [-2, -2.0],
    [2**30 - 1, float(2**30 - 1)],
    [2**30, float(2**30)],
    [-(2**30) - 1, Decimal(-(2**30) - 1)],
    [2**70, float(2**70)],
    [0.5, Fraction(1, 2), Decimal("0.50")],
    ["red", Colour.RED],
    [(1, 2), (1.0, 2), (True, 2)],
    [NOON, NOON.astimezone(timezone(timedelta(hours=2)))],
    [math.nan, float("nan"), Decimal("nan")],
]


@pytest.mark.parametrize("equals", EQUALS, ids=lambda equals: repr(equals[0]))
def test_equal_values_join_and_keep_their_own_form(engine, equals):
    engine.insert(*(Pair(value, place) for place, value in enumerate(equals)))
    for value in equals:
        engine.insert(A(value))
        first = engine.match(Pair.of(V.x, V.place), A.of(V.x))
        assert {m.place: repr(m.x) for m in first} == dict(enumerate(map(repr, equals)))
        second = engine.match(A.of(V.x), Pair.of(V.x))
        assert [repr(m.x) for m in second] == [repr(value)] * len(equals)
        engine.retract(A(equals[0]))
        assert engine.count(A) == 0


def test_unequal_values_stay_apart(engine):
    values = [equals[0] for equals in EQUALS] + [None, "1", b"1", 2**61 - 1, 2**61, ""]
    engine.load(A, [(value,) for value in values])
    assert engine.count(A) == len(values)


def test_a_derived_value_follows_the_type_of_its_source(engine):
    engine.derive(B.of(V.x), when=[A.of(V.x)])
    for value in (1, 1.0, True):
        engine.insert(A(value))
        assert [repr(fact.x) for fact in engine.facts(B)] == [repr(value)]
        engine.retract(A(value))


@pytest.mark.parametrize("odd", [None, math.nan, Decimal("nan")])
def test_none_and_nan_satisfy_no_ordering(engine, odd):
    engine.insert(A(odd), A(1))
    for test in (V.x < 5, V.x <= 5, V.x > -5, V.x >= -5):
        assert found(engine, A.of(V.x), test) == [1]


def test_arithmetic_on_none_gives_none(engine):
    engine.insert(A(None))
    for expression in (V.x + 1, 1 - V.x, V.x * 2, 1 / V.x, V.x // 2, V.x % 2, -V.x, abs(V.x)):
        assert found(engine, A.of(V.x), V.y == expression) == [(None, None)]


def test_nan_equals_nan(engine):
    engine.insert(Pair(float("nan"), float("nan")))
    for test in (V.x == V.y, V.x + 1 == V.y - 1, one_of(V.x, [float("nan")])):
        assert len(engine.match(Pair.of(V.x, V.y), test)) == 1
    assert not engine.match(Pair.of(V.x, V.y), V.x != V.y)


def test_arithmetic_is_pythons(engine):
    numbers = [-(2**30), -7, -1, 1, 2, 7, 2**30 - 1, 2**30, 10**20, 2.5]
    engine.load(Pair, [(x, y) for x in numbers for y in numbers])
    for function in (
        lambda x, y: x + y,
        lambda x, y: x - y,
        lambda x, y: x * y * y,
        lambda x, y: x / y,
        lambda x, y: x // y,
        lambda x, y: x % y,
        lambda x, y: abs(-x) >= y,
    ):
        matches = engine.match(Pair.of(V.x, V.y), V.z == function(V.x, V.y))
        assert len(matches) == len(numbers) ** 2
        assert all(repr(m.z) == repr(function(m.x, m.y)) for m in matches)


def test_attributes_of_values(engine):
    engine.insert(A(date(2020, 2, 29)), A(date(2021, 3, 1)))
    assert found(engine, A.of(V.day), V.day.month == 2, V.next == V.day + timedelta(1)) == [
        (date(2020, 2, 29), date(2020, 3, 1))
    ]


def test_a_pattern_gives_the_value_though_an_equality_is_written_first(engine):
    engine.insert(A(0), B(True))
    [match] = engine.match(A.of(V.x), V.y == V.x + 1, B.of(V.y))
    assert match.y is True
