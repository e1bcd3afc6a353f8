"""Kernels calculate on unboxed values, and must give exactly what Python gives."""

import decimal
import itertools
import math
import operator
import random
from datetime import UTC, date, datetime, time, timedelta, timezone
from decimal import Decimal
from fractions import Fraction
from zoneinfo import ZoneInfo

import pytest
from support import A, B, C, Pair, derived, found

from rete import Engine, Fact, V

BERLIN = ZoneInfo("Europe/Berlin")


class Cents(int):
    """A subclass has its own arithmetic, which a kernel must not bypass."""

    def __add__(self, other):
        return 7


NUMBERS = [
    *(
        sign * n
        for sign in (1, -1)
        for n in (1, 7, 2**30, 2**32, 2**53, 2**53 + 1, 2**63 - 1, 2**63)
    ),
    *(0, True, False, Cents(3), Fraction(1, 3), None),
    *(0.0, -0.0, 0.1, -2.5, 7.0, 2.0**53, 2.0**63, 1e308, 5e-324, math.inf, -math.inf, math.nan),
    *map(Decimal, ["0.10", "-0", "7", "-2.500", "1E+3", "0.000001", "999999999999999999", "NaN"]),
]
TIMES = [
    *(None, 2, True, 0.5, 2**62),
    *(timedelta(0), timedelta(1), timedelta(hours=-1), timedelta(microseconds=1), timedelta.max),
    *(date.min, date.max, date(2024, 2, 28), date(2024, 2, 29), date(2024, 3, 1), date(1900, 3, 1)),
    *(datetime.min, datetime.max, datetime(2024, 2, 29), datetime(2024, 2, 28, 23)),
    *(datetime(2024, 10, 27, hour, tzinfo=BERLIN, fold=fold) for hour in (1, 2) for fold in (0, 1)),
    *(datetime(2024, 10, 26, 2, tzinfo=BERLIN), datetime(2024, 10, 27, 1, tzinfo=UTC)),
    datetime(2024, 10, 27, 2, tzinfo=timezone(timedelta(hours=1))),
    datetime.max.replace(tzinfo=timezone(timedelta(hours=5))),
    *(time(1), time(1, 0, 0, 1), time(1, tzinfo=UTC)),
]
TEXTS = [None, 1, "", "a", "ab", "b", "é", "é€", "€", "a\U0001f600", "a\uffff", b"a"]
ARITHMETIC = [operator.add, operator.sub, operator.mul, operator.truediv, operator.floordiv]
ARITHMETIC += [operator.mod, lambda a, b: abs(a - b), lambda a, b: -a + b]
COMPARISONS = [operator.lt, operator.le, operator.gt, operator.ge, operator.eq, operator.ne]


class Case(Fact):
    number: int
    a: object
    b: object
    c: object


def holds(compare, left, right):
    if compare in (operator.eq, operator.ne):
        return (left == right or (left != left and right != right)) == (compare is operator.eq)
    if left is None or right is None or left != left or right != right:
        return False
    return compare(left, right)


def calculated(function, a, b):
    if a is None or b is None:
        return None
    return function(a, b)


def check(rows, function, compare):
    """The rows on which `function(a, b)` compares so with c, and those on which that raises."""
    errors = []
    engine = Engine(on_error=errors.append)
    engine.load(Case, [(number, *row) for number, row in enumerate(rows)])
    test = compare(function(V.a, V.b) if function else V.a, V.c)
    passed = {match.n for match in engine.match(Case.of(V.n, V.a, V.b, V.c), test)}
    raised = {error.bindings["n"] for error in errors}
    for number, (a, b, c) in enumerate(rows):
        try:
            expected = holds(compare, calculated(function, a, b) if function else a, c), False
        except Exception:
            expected = False, True
        assert (number in passed, number in raised) == expected, (a, b, c, compare)


@pytest.mark.parametrize("values", [NUMBERS, TIMES, TEXTS], ids=["numbers", "times", "texts"])
@pytest.mark.parametrize("compare", COMPARISONS[:4])
def test_every_pair_of_values_is_ordered_as_in_python(values, compare):
    check([(a, 0, c) for a, c in itertools.product(values, repeat=2)], None, compare)


@pytest.mark.filterwarnings("ignore:V.b")
@pytest.mark.parametrize("values", [NUMBERS, TIMES], ids=["numbers", "times"])
@pytest.mark.parametrize("function", ARITHMETIC)
def test_arithmetic_on_every_pair_gives_pythons_result(values, function):
    chance, rows = random.Random(0), []
    for a, b in itertools.product(values, repeat=2):
        if None in (a, b) and function not in ARITHMETIC[:6]:
            continue
        rows.append((a, b, chance.choice(values)))
        try:
            rows.append((a, b, calculated(function, a, b)))
        except Exception:
            continue
    for compare in (operator.le, operator.ge, operator.ne):
        check(rows, function, compare)


def test_decimals_round_as_the_context_says(engine):
    engine.insert(A(Decimal("1.26")), B(Decimal("1.01")), C(Decimal("2.3")))
    conditions = A.of(V.a), B.of(V.b), C.of(V.c), V.a + V.b >= V.c
    assert not engine.match(*conditions)
    rounding = Engine()
    rounding.insert(*engine.facts(Fact))
    with decimal.localcontext(prec=2):
        assert rounding.match(*conditions)


def test_a_freed_value_leaves_nothing_for_the_next_with_its_number(engine):
    for turn in range(6):
        values = [n + 0.5 if turn % 2 else Fraction(-2 * n - 1, 2) for n in range(500)]
        engine.load(A, values)
        assert len(engine.match(A.of(V.x), V.x > 0)) == (500 if turn % 2 else 0)
        engine.retract(*map(A, values))


def test_constants_are_unboxed_too(engine):
    engine.insert(Pair(datetime(2024, 1, 1, 12), "m"), Pair(datetime(2024, 1, 3), "a"))
    soon = V.at - timedelta(days=1) < datetime(2024, 1, 1)
    assert found(engine, Pair.of(V.at, V.s), soon, V.s > "b") == [(datetime(2024, 1, 1, 12), "m")]


def test_datalog_keeps_its_own_division_and_wrapping():
    text = """.decl n, r(x: number) .decl u, w(x: unsigned) .decl f, g(x: float)
        n(-7). n(7). n(5000000001). r(x) :- n(x), x / 2 * 2 + x % 2 = x, x / 2 != -4, x % 2 != 0.
        u(4294967295). u(1). w(x) :- u(x), x + 2 < 2.
        f(1.0). f(-1.0). g(x) :- f(x), x / 0.0 > 5.0, x / 4.0 < 0.3."""
    assert derived(text, "r") == [(-7,), (7,), (5000000001,)]
    assert (derived(text, "w"), derived(text, "g")) == ([(4294967295,)], [(1.0,)])
