"""Columns of numbers and strings go into the engine and out of it as bytes."""

import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from rete import Engine, Fact, V


class Item(Fact):
    id: int
    name: str
    price: float


def table(size, odd_name="plain"):
    names = [odd_name if n == size - 1 else "item" * (n % 3) for n in range(size)]
    ids = [n * 2**40 * (n % 2) - n for n in range(size)]
    return pa.table({"id": ids, "name": names, "price": [n / 4 for n in range(size)]})


SOURCES = {
    "arrow": lambda whole: whole,
    "chunks": lambda whole: pa.concat_tables([whole[:3], whole[3:3], whole[3:]]),
    "large": lambda whole: whole.set_column(1, "name", whole["name"].cast("large_string")),
    "pandas": lambda whole: whole.to_pandas(),
    "polars": pl.from_arrow,
}


@pytest.mark.parametrize("source", SOURCES)
@pytest.mark.parametrize(("size", "odd_name"), [(7, "\u20ac"), (12_000, "plain")])
def test_a_table_comes_back_as_it_went_in(source, size, odd_name):
    whole, engine = table(size, odd_name)[2:], Engine()
    engine.load(Item, SOURCES[source](whole))
    assert engine.facts(Item) == [Item(**row) for row in whole.to_pylist()]
    matches = engine.match(Item.of(V.id, V.name, V.price))
    assert matches.to_arrow().equals(whole)
    assert matches.to_polars().equals(pl.from_arrow(whole))
    frame = matches.to_pandas()
    pd.testing.assert_frame_equal(frame, pd.DataFrame(whole.to_pydict()))
    frame.loc[0, "price"] = -1.0  # The frame owns its numbers.
    assert matches[0].price == 0.5


def test_empty_strings_and_nulls(engine):
    class Note(Fact):
        text: str
        extra: str | None

    engine.load(Note, pa.table({"text": ["", ""], "extra": ["x", None]}))
    engine.load(Note, pa.table({"text": ["a"], "extra": [""]}))
    assert engine.facts(Note) == [Note("", "x"), Note("", None), Note("a", None)]
    assert engine.match(Note.of(V.text), V.text == "").to_arrow().to_pydict() == {"text": ["", ""]}
