"""Derivations search by computed values, and store no large partial join in order to."""

import functools

import pytest
from support import A, Edge, Pair, Path, Same, accesses, derived

from rete import Engine, V

TAKEUCHI = """
.decl n(x: number) n(-6). n(x + 1) :- n(x), x < 6.
.decl f(x: number, y: number, z: number, v: number)
f(x, y, z, y) :- n(x), n(y), n(z), x <= y.
f(x, y, z, v) :- f(x - 1, y, z, a), f(y - 1, z, x, b), f(z - 1, x, y, c), f(a, b, c, v), y < x.
"""


@functools.cache
def takeuchi(x, y, z):
    if min(x, y, z) < -6:
        return None
    if x <= y:
        return y
    inner = [takeuchi(x - 1, y, z), takeuchi(y - 1, z, x), takeuchi(z - 1, x, y)]
    return None if None in inner else takeuchi(*inner)


def test_a_recursion_of_several_patterns_stores_no_more_than_copies_of_them(engine):
    engine.add_program(TAKEUCHI)
    cube = [(x, y, z) for x in range(-6, 7) for y in range(-6, 7) for z in range(-6, 7)]
    expected = [(*each, takeuchi(*each)) for each in cube if takeuchi(*each) is not None]
    assert derived(TAKEUCHI, "f") == expected
    assert engine.count(engine.relation("f")) == len(expected)
    stratum = engine._catalog.stratum_of(engine.relation("f"))
    assert max(table.live for table in stratum.tables()) == len(expected)


@pytest.mark.parametrize("flipped", [False, True])
def test_an_equation_beside_a_shared_key_is_a_key_too(engine, flipped):
    engine.load(Pair, [(n % 2, n) for n in range(2000)])
    equation = V.a + 2 == V.b if flipped else V.b == V.a + 2
    engine.derive(Path.of(V.a, V.b), when=[Pair.of(V.k, V.a), Pair.of(V.k, V.b), equation])
    assert accesses(engine, lambda: engine.count(Path)) < 5000
    assert set(engine.facts(Path)) == {Path(n, n + 2) for n in range(1998)}
    engine.retract(Pair(0, 10))
    assert accesses(engine, lambda: engine.count(Path)) < 20 and engine.count(Path) == 1996


def test_a_key_that_raises_is_reported_only_if_its_guards_pass():
    errors = []
    engine = Engine(on_error=errors.append)
    guarded = [Pair.of(V.x, V.y), A.of(V.x), Edge.of(12 // V.y, V.z), Same.of(V.z - 1, V.x)]
    engine.derive(Path.of(V.x, V.z), when=guarded)
    engine.insert(Pair(1, 4), Pair(2, 0), A(1), Edge(3, 8), Edge(5, "far"), Same(7, 1))
    assert (engine.facts(Path), errors) == ([Path(1, 8)], [])
    engine.insert(A(2))
    assert engine.count(Path) == 1
    engine.insert(Pair(1, 2.4))
    assert engine.count(Path) == 1
    assert [type(error.__cause__) for error in errors] == [ZeroDivisionError, TypeError]
    engine.retract(Pair(2, 0), Pair(1, 4))
    assert (engine.count(Path), len(errors)) == (0, 2)
