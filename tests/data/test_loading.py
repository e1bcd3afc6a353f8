"""`load` gives the same facts from each kind of source, and inserts nothing from a bad one."""

import io
from datetime import datetime

import numpy
import pytest
from support import A, Order, Pair, record

from rete import FactError, InputError, V

SOURCES = {
    "tuples": lambda: [(1, 2), (3, 4), (1, 2)],
    "a generator of lists": lambda: ([n, n + 1] for n in (1, 3)),
    "dicts": lambda: [{"y": 2, "x": 1}, {"x": 3, "y": 4}],
    "facts and rows": lambda: [Pair(1, 2), (3, 4)],
    "an array": lambda: numpy.array([[1, 2], [3, 4]], dtype=numpy.uint8),
    "rows of an array": lambda: list(numpy.array([[1, 2], [3, 4]])),
    "a structured array": lambda: numpy.array([(2, 1), (4, 3)], dtype=[("y", int), ("x", int)]),
    "columns": lambda: {"y": numpy.array([2, 4]), "x": iter([1, 3])},
}


@pytest.mark.parametrize("source", SOURCES)
def test_every_kind_of_source_gives_the_same_facts(engine, source):
    fired = record(engine, Pair.of(V.x, V.y))
    engine.load(Pair, SOURCES[source]())
    engine.run()
    assert repr(fired) == "[(1, 2), (3, 4)]"
    assert engine.facts(Pair) == [Pair(1, 2), Pair(3, 4)]


def test_missing_columns_take_their_defaults(engine):
    engine.load(Order, {"id": [1], "notes": [["payload"]]})
    engine.load(Order, [(2, 5)])
    assert engine.facts(Order) == [Order(1), Order(2, 5)]
    assert engine.facts(Order)[0].notes == ["payload"]


def test_a_class_of_one_field_takes_bare_values(engine):
    engine.load(A, ["word", 2])
    engine.load(A, numpy.array(["2020-01-02T03:04"], dtype="datetime64[ns]"))
    assert engine.facts(A) == [A("word"), A(2), A(datetime(2020, 1, 2, 3, 4))]


@pytest.mark.parametrize(
    ("source", "error", "message"),
    [
        ([(n, n) for n in range(5000)] + [(1,)], InputError, r"row 5000.*Pair\.y"),
        ([(5, 5), (1, 2, 3)], InputError, "row 1"),
        ([(5, 5), "xy"], InputError, "row 1"),
        ([(5, 5), (1, [2])], FactError, r"Pair\.y"),
        ([{"x": 1, "yy": 2}], InputError, "Did you mean 'y'"),
        ({"x": [1]}, InputError, r"Pair\.y"),
        ({"x": [1], "y": [1, 2]}, InputError, "2 values"),
        ({"x": 1, "y": 2}, InputError, "not a list"),
        (numpy.zeros((2, 3)), InputError, "row 0"),
        ({"x": [1], "y": numpy.array([1], "datetime64[ns]")}, InputError, "microseconds"),
        (7, InputError, "cannot load"),
        (io.StringIO("x,y"), InputError, "Give its path"),
    ],
)
def test_a_bad_source_inserts_nothing(engine, source, error, message):
    engine.insert(Pair(0, 0))
    with pytest.raises(error, match=message):
        engine.load(Pair, source)
    assert engine.facts(Pair) == [Pair(0, 0)]


def test_a_source_that_raises_inserts_nothing(engine):
    def rows():
        yield from ((n, str(n)) for n in range(10_000))
        raise OSError("cut off")

    with pytest.raises(OSError, match="cut off"):
        engine.load(Pair, rows())
    assert engine.count(Pair) == 0
