"""Values that the dictionary holds without an object are the same values as those that have one."""

import math
import random
import struct
import tracemalloc
from array import array
from decimal import Decimal
from enum import StrEnum
from fractions import Fraction

import pyarrow as pa
import pytest
from support import A, B, Pair, derived, found, lower_thresholds

from rete import Engine, V, agg


class Colour(StrEnum):
    RED = "red"


def random_floats(count):
    chance = random.Random(0)
    floats = struct.unpack(f"{count}d", chance.randbytes(8 * count))
    return [each for each in floats if each == each]


COLUMNS = {
    "floats": [
        *random_floats(2000),
        5e-324,
        -0.5,
        2.0**61,
        -(2.0**61),
        2.0**30,
        math.inf,
        -math.inf,
    ],
    "integers": [2**30, -(2**30) - 1, 2**61 - 1, -(2**61), 2**61, 2**63 - 1, -(2**63), 7],
    "texts": ["", "a", "eight ch", "x" * 3_000_000, "caf\xe9", "\u20ac", "red", "\0"],
}


@pytest.mark.parametrize("kind", COLUMNS)
@pytest.mark.parametrize("objects_first", [False, True])
def test_loaded_values_join_equal_objects_of_other_types(kind, objects_first):
    values = COLUMNS[kind]
    if kind == "texts":
        twins = [Colour.RED if each == "red" else each for each in values]
    else:
        twins = [Decimal(each) if math.isinf(each) else Fraction(each) for each in values]
    engine = Engine(threads=3)
    lower_thresholds(engine, 64)
    steps = [lambda: engine.load(A, {"x": pa.array(values)}), lambda: engine.insert(*map(B, twins))]
    for step in steps[:: -1 if objects_first else 1]:
        step()
    assert len(engine.match(A.of(V.x), B.of(V.x))) == len(values)
    assert [(type(a.x), a.x) for a in engine.facts(A)] == [(type(x), x) for x in values]
    assert all(A(value) in engine for value in values)


def test_whole_floats_keep_their_type_and_sign(engine):
    amounts = [0.0, -0.0, 1024.0, 0.0, 2.0, math.nan, -0.0]
    engine.load(Pair, {"x": pa.array(range(7)), "y": pa.array(amounts)})
    engine.insert(A(2), A(0))
    assert repr([pair.y for pair in engine.facts(Pair)]) == repr(amounts)
    assert [row for row, _ in found(engine, Pair.of(V.row, V.y), A.of(V.y))] == [0, 1, 3, 4, 6]


def test_loading_makes_no_object_for_a_cell(engine):
    names = pa.array([f"name {n}" for n in range(100_000)])
    prices = pa.array(array("d", (n + 0.5 for n in range(100_000))))
    engine.load(Pair, {"x": names[:5], "y": prices[:5]})
    tracemalloc.start()
    try:
        engine.load(Pair, {"x": names, "y": prices})
        blocks = sum(each.count for each in tracemalloc.take_snapshot().statistics("filename"))
    finally:
        tracemalloc.stop()
    assert blocks < 1000 and engine.count(Pair) == 100_000


def test_texts_outlive_the_sweeps_that_move_them(engine):
    engine.derive(A.of(V.most), when=[V.most == agg.max(V.y, Pair.of(0, V.y))])
    engine.load(Pair, {"x": pa.array([0, 0]), "y": pa.array(["kept 1", "kept 3"])})
    assert engine.count(A) == 1
    budget, sizes = engine._network.budget, []
    for turn in range(8):
        passing = [f"passing {turn} {n:0100}" for n in range(3000)]
        engine.load(B, {"x": pa.array(passing)})
        engine.retract(*map(B, passing))
        engine.insert(Pair(0, f"kept 2{turn}"))
        assert engine.facts(A) == [A("kept 3")]
        sizes.append(budget.used)
    assert min(sizes[4:]) < 2 * max(sizes[:2])
    assert found(engine, Pair.of(0, V.y), V.y < "kept 2") == ["kept 1"]


def test_concatenation_of_any_strings(engine):
    texts = ["", "a", "caf\xe9", "\u20ac", Colour.RED]
    engine.insert(*map(A, texts), A(None))
    joined = found(engine, A.of(V.a), A.of(V.b), V.c == V.a + "-" + V.b)
    expected = {None, *(f"{a}-{b}" for a in texts for b in texts)}
    assert {c for _, _, c in joined} == expected
    text = """.decl s, t(x: symbol) s("a"). s("\xe9"). s("").
        t(cat(x, "+", cat(y, x))) :- s(x), s(y)."""
    parts = ["a", "\xe9", ""]
    assert derived(text, "t") == sorted({(f"{x}+{y}{x}",) for x in parts for y in parts})


def test_unsigned_arithmetic_wraps():
    numbers = [0, 1, 2**30, 2**31, 2**32 - 1, 123456789]
    text = ".type U <: unsigned .decl n(x: U) .decl r(x: U, y: U, a: U, b: U, c: U, d: U)"
    text += "".join(f" n({n})." for n in numbers)
    text += " r(x, y, x + y, x - y, x * y, x bxor y) :- n(x), n(y)."
    assert derived(text, "r") == sorted(
        (x, y, *(each % 2**32 for each in (x + y, x - y, x * y, x ^ y)))
        for x in numbers
        for y in numbers
    )


def test_a_remembered_length_is_forgotten_with_its_symbol(engine):
    engine.add_program(".decl s(x: symbol) .decl l(x: symbol, n: number) l(x, strlen(x)) :- s(x).")
    symbol, length = engine.relation("s"), engine.relation("l")
    for turn in range(1, 6):
        facts = [symbol("x" * turn + f"{n:04}") for n in range(1500)]
        engine.insert(*facts)
        assert {fact.n for fact in engine.facts(length)} == {turn + 4}
        engine.retract(*facts)
        assert engine.count(length) == 0
