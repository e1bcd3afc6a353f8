"""Facts from nested records, and frozen pydantic models as facts."""

import dataclasses
import sqlite3
import subprocess
import sys
from contextlib import closing
from datetime import date
from decimal import Decimal
from enum import Enum

import pydantic
import pytest
from support import A, found, record

from rete import Engine, Fact, FactError, InputError, V, as_fact, each, pattern


class Size(Enum):
    SMALL = "s"


class Line(Fact):
    item: str
    price: Decimal
    size: Size | None = None


class Order(Fact):
    id: int
    placed: date
    lines: tuple[Line, ...] = ()
    tags: frozenset[str] = frozenset()
    spot: tuple[float, float] | None = None
    parent: "Order | None" = None


ORDER = Order(7, date(2025, 4, 30), (Line("bolt", Decimal("0.1"), Size.SMALL),), frozenset({"a"}))


class LineModel(pydantic.BaseModel):
    item: str
    price: float
    size: str


class OrderModel(pydantic.BaseModel):
    id: int
    placed: str
    lines: list[LineModel]
    tags: set[str]


@dataclasses.dataclass
class OrderRecord:
    id: object
    placed: object
    lines: object
    tags: object


DATA = {
    "id": 7,
    "placed": "30/04/2025",
    "lines": [{"item": "bolt", "price": 0.1, "size": "s"}],
    "tags": ["a"],
}


@pytest.mark.parametrize(
    "data", [DATA, DATA | {"id": "7", "other": 1}, OrderModel(**DATA), OrderRecord(**DATA), ORDER]
)
def test_nested_records_become_their_annotated_classes(data):
    assert repr(as_fact(Order, data)) == repr(ORDER)


def test_rows_of_a_database_and_loose_names():
    with closing(sqlite3.connect(":memory:")) as database:
        database.row_factory = sqlite3.Row
        row = database.execute("select '2025-04-30' as Placed, 7 as ID").fetchone()
    assert as_fact(Order, row) == Order(7, date(2025, 4, 30))
    made = as_fact(Order, DATA | {"spot": [1, "2.5"], "parent": DATA})
    assert repr(made.spot) == "(1.0, 2.5)" and made.parent == ORDER
    assert as_fact(A, {"x": [1, [2]]}) == A((1, (2,)))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"lines": [{"item": "a", "price": "x"}]}, r"Order.lines\[0\].price: 'x' is not a number"),
        ({"lines": [{"itme": "a", "price": 1}]}, r"lines\[0\].item: .*Did you mean 'itme'"),
        ({"lines": {"item": "a"}}, "is not a list"),
        ({"lines": [3]}, "is not a record"),
        ({"lines": "abc"}, "is text"),
        ({"spot": [1]}, "has 1 values, and not 2"),
        ({"id": "1,234"}, "ambiguous"),
        ({"id": 1.5}, "not a whole number"),
        ({"id": None}, "is empty"),
        ({"placed": "03/04/2025"}, "ambiguous"),
    ],
)
def test_a_bad_value_is_named_by_its_path(change, message):
    with pytest.raises(InputError, match=message) as caught:
        as_fact(Order, DATA | change)
    assert [caught.value.column] == list(change)


def test_data_that_is_no_record_or_contains_itself():
    endless = dict(DATA)
    endless["parent"] = endless
    for data in (endless, [7], "text", None):
        with pytest.raises(InputError):
            as_fact(Order, data)


class Part(pydantic.BaseModel, frozen=True):
    name: str = pydantic.Field(alias="partName")
    count: int = pydantic.Field(default=1, gt=0)


class Kit(pydantic.BaseModel, frozen=True):
    id: int
    parts: tuple[Part, ...] = pydantic.Field(default_factory=tuple)


def test_a_frozen_model_is_a_fact_class(engine, tmp_path):
    kit = as_fact(Kit, {"id": "1", "parts": [{"partName": "bolt"}, {"name": "nut", "count": 2}]})
    assert kit.parts == (Part(partName="bolt"), Part(partName="nut", count=2))
    body = [pattern(Kit, parts=V.parts), each(V.part, V.parts)]
    engine.derive(pattern(Part, V.part.name, V.part.count * 2), when=body)
    log = record(engine, pattern(Part, V.name, V.count), name="part")
    engine.insert(kit)
    engine.load(Kit, [{"id": 2}])
    assert engine.run() == 2 and sorted(log) == [("bolt", 2), ("nut", 4)]
    assert Part(partName="nut", count=4) in engine and engine.facts(Kit)[0] is kit
    engine.save(tmp_path / "snapshot")
    engine.restore(tmp_path / "snapshot")
    assert engine.run() == 0 and set(engine.facts(Kit)) == {kit, Kit(id=2)}
    assert engine.modify(kit, id="3").id == 3 and found(engine, pattern(Kit, V.id)) == [2, 3]
    with pytest.raises(pydantic.ValidationError):
        engine.modify(Kit(id=2), id="many")


def test_a_mutable_model_is_refused():
    with pytest.raises(FactError, match="frozen=True"):
        Engine().insert(LineModel(item="a", price=1, size="s"))


def test_importing_rete_loads_no_optional_library():
    code = "import rete, sys; assert not {'pydantic', 'python_calamine'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
