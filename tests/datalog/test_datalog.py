"""What Datalog text means."""

import itertools
import math

import pytest
from support import derived

from rete import ConditionError, Engine, RuleError

NUMBERS = ".decl n(x: number) n(0). n(1). n(2). n(3).\n"


def value_of(expression, kind="number"):
    [(value,)] = derived(f".decl r(x: {kind}) r({expression}).", "r")
    return value


@pytest.mark.parametrize(
    ("expression", "value"),
    [
        ("1 + 2 * 3 - 4 - 1", 2),
        ("-7 / 2", -3),
        ("7 / -2", -3),
        ("-7 % 3", -1),
        ("7 % -3", 1),
        ("2 ^ 3 ^ 2", 512),
        ("-2 ^ 2", -4),
        ("2 ^ -1", 0),
        ("(-1) ^ -3", -1),
        ("2147483647 + 1", 2147483648),
        ("2 ^ 70", 2**70),
        ("1 bshl 40", 2**40),
        ("-8 bshr 1", -4),
        ("-1 bshru 28", 15),
        ("0x0f band 0b110 bor 8 bxor 1", 15),
        ("-1 band 255", 255),
        ("bnot 5", -6),
        ("lnot 5 lor 0 land 1", 0),
        ("3 lxor 0", 1),
        ("max(1, 9, 4) - min(3, 2)", 7),
        ('strlen("año")', 3),
        ('to_number("-0x1f") + to_number(" 12 kg")', -19),
        ("to_number(-3.9)", -3),
        ("10.0.0.1", 167772161),
    ],
)
def test_numbers(expression, value):
    assert repr(value_of(expression)) == repr(value)


@pytest.mark.parametrize(
    ("expression", "kind", "value"),
    [
        ("0 - 1", "unsigned", 2**32 - 1),
        ("bnot 0u", "unsigned", 2**32 - 1),
        ("4000000000 * 2", "unsigned", 8000000000 % 2**32),
        ("to_unsigned(-2)", "unsigned", 2**32 - 2),
        ("7 / 2", "float", 3.5),
        ("1", "float", 1.0),
        ("-1 / 0", "float", -math.inf),
        ("0 / 0", "float", math.nan),
        ('to_float("2.5e1") ^ 0.5', "float", 5.0),
        ('cat("a", "b") + to_string(1) + to_string(0.5)', "symbol", "ab10.500000"),
        ('substr("hello", 1, 3) + substr("hi", 5, 1) + substr("hi", 1, -1)', "symbol", "elli"),
        (r'"a\"\\\n// b"', "symbol", 'a"\\\n// b'),
        ('max("a", "b")', "symbol", "b"),
    ],
)
def test_the_type_of_an_attribute_decides_the_arithmetic(expression, kind, value):
    assert repr(value_of(expression, kind)) == repr(value)


@pytest.mark.parametrize(
    ("body", "values"),
    [
        ("n(x), !n(x + 2)", [2, 3]),
        ("n(x), (x = 0; x > 2)", [0, 3]),
        ("n(x), !(x = 0; x > 2)", [1, 2]),
        ("n(x), !(x > 0, !n(x * 2))", [0, 1]),
        ("n(y), x = y * y, x != 1", [0, 4, 9]),
        ("n(x + 1), n(x)", [0, 1, 2]),
        ("x = 5, true", [5]),
        ("n(x), false", []),
        ("x = range(0, 7, 3)", [0, 3, 6]),
        ("x = range(2, -1)", [0, 1, 2]),
        ("n(y), x = 10 * y + range(0, y)", [10, 20, 21, 30, 31, 32]),
        ("n(x), x = range(2, 9)", [2, 3]),
        ("x = count : n(_)", [4]),
        ("n(y), x = sum z : { n(z), z < y }", [0, 1, 3]),
        ("x = min z : { n(z), z > 9 }", []),
        ("x = count : { n(z), z > 9 } + sum z : { n(z), z > 9 }", [0]),
        ("x = count : { y = range(0, 10), y % 2 = 0 }", [5]),
        ("x = count : { n(y), (y = 0; y = 1; y < 2) }", [2]),
        ("x = to_number(mean z : n(z) * 2.0)", [3]),
        ("n(z), z = 1, x = max z : n(z)", [3]),
        ("n(k), k = 2, x = sum z * k : n(z)", [12]),
        ("_ = max z : { n(x), z = x % 2 }", [1, 3]),
        ("x = max a : { n(a), a < count : { n(b), b > a } }", [1]),
        ("n(engine), n(?y), x = engine * ?y, x > 5", [6, 9]),
    ],
)
def test_bodies(body, values):
    assert derived(f"{NUMBERS} .decl r(x: number) r(x) :- {body}.", "r") == [(v,) for v in values]


def test_an_aggregate_over_several_atoms_tells_matches_apart_by_named_variables_alone():
    text = """
        .decl sale(shop: symbol, amount: number)  sale("a", 5). sale("b", 5).
        .decl one()  one().
        .decl r(plain: number, joined: number, named: number)
        r(sum x : sale(_, x), sum x : { sale(_, x), one() }, sum x : { sale(s, x), one() }).
    """
    assert derived(text, "r") == [(10, 5, 10)]


def test_a_sum_does_not_wrap():
    text = ".decl a, r(x: number) a(2000000000). a(1500000000). r(sum x : a(x))."
    assert derived(text, "r") == [(3_500_000_000,)]


@pytest.mark.parametrize(
    "literals",
    [
        ["p(x, d)", "y = x / d", "d != 0"],
        ["p(x, d)", "y = x / d", "ok(d)"],
        ["p(x, d)", "ok(x / d - 1)", "y = 3", "d > 0"],
        ["p(x, d)", "y = x / (d * 1)", "(d < 0; d > 0)"],
        ["p(x, d)", "y = x / to_number(to_string(d))", "to_number(to_string(d)) != 0"],
        ["p(x, d)", "y = x / d", "count : { ok(d) } > 0"],
        ["p(x, d)", "y = sum 6 / d : { ok(_) }", "d != 0"],
    ],
)
def test_a_guard_works_wherever_it_stands(literals):
    start = ".decl p(x: number, d: number) .decl ok, r(x: number) p(6, 0). p(6, 2). ok(2).\n"
    for order in itertools.permutations(literals):
        assert derived(f"{start} r(y) :- {', '.join(order)}.", "r") == [(3,)]


def test_a_failing_functor_is_reported_at_its_place(engine):
    engine.add_program(f"{NUMBERS}.decl r(x: number)\nr(y) :- n(d), y = 1 + 6 / d.")
    with pytest.raises(ConditionError, match=r"6 / d raised ZeroDivisionError.*d=0") as caught:
        engine.count(engine.relation("r"))
    assert (caught.value.line, caught.value.condition) == (3, "6 / d")
    assert engine.count(engine.relation("r")) == 3


@pytest.mark.parametrize("expression", ["9 ^ 9 ^ 9", "1 bshl 99999999999", 'to_number("x")'])
def test_a_result_that_cannot_be_had_is_an_error(expression):
    with pytest.raises(ConditionError):
        value_of(expression)


def test_several_heads_nullary_relations_and_hints():
    text = """
        .pragma "magic-transform" "*"
        .decl a, b(x: number) btree
        .decl on() brie no_inline
        .decl off()
        on().
        a(1), b(2) :- on(), !off().  .plan 0: (1)
    """
    assert [derived(text, name) for name in ("a", "b", "on", "off")] == [[(1,)], [(2,)], [()], []]


def test_eqrel(engine):
    engine.add_program(
        ".decl same(a: number, b: number) eqrel  same(7, 8). same(8, 9). same(1, 2)."
    )
    assert sorted(map(sorted, engine.classes(engine.relation("same")))) == [[1, 2], [7, 8, 9]]


def test_an_inline_relation_may_leave_its_variables_to_its_users():
    text = f"""{NUMBERS}
        .decl even(x: number) inline    even(x) :- x % 2 = 0.
        .decl near(x: number, y: number) inline
        near(x, y) :- y = x + 1, even(x).  near(3, 30).
        .decl r(x: number, y: number)
        r(x, y) :- n(x), near(x, y).
        r(x, -1) :- n(x), !near(x, _).
    """
    assert derived(text, "r") == [(0, 1), (1, -1), (2, 3), (3, 30)]


def test_disjunctions_of_tests_are_not_multiplied_out():
    tests = ", ".join(f"(x = {n % 2}; x = 2; x = {n + 10}; x = 3)" for n in range(10))
    assert derived(f"{NUMBERS} .decl r(x: number) r(x) :- n(x), {tests}.", "r") == [(2,), (3,)]


def test_variables_with_an_underscore_may_belong_to_a_negation():
    text = ".decl e(a: number, b: number) e(1, 2). .decl r() r() :- !e(_x, _x)."
    assert derived(text, "r") == [()]


@pytest.mark.parametrize(
    ("test", "words"),
    [
        ('match("a.*", w)', ["a1", "ab"]),
        ('match("a", w)', []),
        ('!match("[a-c][[:digit:]]", w)', ["ab"]),
        ('contains("1", w)', ["a1", "b1"]),
        ('!contains("1", w)', ["ab"]),
        ('w < "b"', ["a1", "ab"]),
        ('ord(w) < ord("a1")', ["b1"]),
    ],
)
def test_symbols(test, words):
    text = f'.decl s, r(w: symbol) s("b1"). s("a1"). s("ab"). r(w) :- s(w), {test}.'
    assert derived(text, "r") == [(word,) for word in words]


def test_a_wrong_pattern_warns_and_holds_neither_way(caplog):
    text = '.decl r() r() :- match("a{x}", "a{x}"). r() :- !match("a{x}", "b").'
    assert derived(text, "r") == []
    assert "'a{x}' is wrong" in caplog.text


def test_subtypes_and_unions():
    types = ".type A <: symbol .type B <: symbol .type U = A | B .decl a(x: A) .decl b(x: B)"
    text = f'{types} .decl u(x: U) a("1"). b(as(x, B)) :- a(x). u(x) :- a(x); b(x).'
    assert derived(text, "u") == [("1",)]
    with pytest.raises(RuleError, match=r"x is of type A, but b needs B.*as\(x, B\)"):
        Engine().add_program(f"{types} b(x) :- a(x).")
