"""Facts from data frames, and matches back into them."""

import subprocess
import sys
from datetime import UTC, date, datetime, time
from decimal import Decimal

import numpy
import pandas
import polars
import pyarrow
import pyarrow.parquet
import pytest
from support import A, Pair
from test_files import Status

from rete import Engine, Fact, InputError, ReteError, V


class Row(Fact):
    id: int
    count: int | None
    name: str | None
    ratio: float
    price: Decimal
    day: date
    seen: datetime | None
    flag: bool
    status: Status


ROWS = [
    Row(1, None, "a", 0.5, Decimal("1.50"), date(2025, 1, 2), None, True, Status.NEW),
    Row(
        2**40,
        2**60 + 1,
        None,
        2.0,
        Decimal("2.25"),
        date(1999, 1, 1),
        datetime(2025, 1, 2, 3, 4, 5, 6),
        False,
        Status.ON_HOLD,
    ),
]
EVERYTHING = Row.of(**{name: V[name] for name in Row.__annotations__})


def loaded(cls, source):
    engine = Engine()
    engine.load(cls, source)
    return engine.facts(cls)


@pytest.mark.parametrize("library", ["pandas", "polars", "arrow", "parquet"])
def test_matches_round_trip(engine, library, tmp_path):
    engine.insert(*ROWS)
    table = getattr(engine.match(EVERYTHING), f"to_{library.replace('parquet', 'arrow')}")()
    assert table.shape == (2, 9)
    if library == "parquet":
        pyarrow.parquet.write_table(table, table := tmp_path / "rows.parquet")
    assert repr(loaded(Row, table)) == repr(ROWS)


@pytest.mark.parametrize("library", ["pandas", "polars", "arrow"])
def test_no_matches_still_have_their_columns(engine, library):
    assert getattr(engine.match(Pair.of(V.x, V.y)), f"to_{library}")().shape == (0, 2)


def test_columns_of_mixed_values_and_of_facts(engine):
    engine.insert(A(1), A("one"), Pair(1, 2))
    assert list(engine.match(A.of(V.x)).to_pandas()["x"]) == [1, "one"]
    with pytest.raises(ReteError, match="x, which holds int, str"):
        engine.match(A.of(V.x)).to_arrow()
    assert engine.match(Pair.of().bind(V.p)).to_polars().to_dicts() == [{"p": {"x": 1, "y": 2}}]


class Reading(Fact):
    sensor_id: int
    level: float | None
    day: date


@pytest.mark.parametrize(
    "build",
    [
        pandas.DataFrame,
        lambda columns: pandas.DataFrame(columns).set_index("Sensor ID"),
        lambda columns: polars.from_pandas(pandas.DataFrame(columns)).lazy(),
        lambda columns: pyarrow.Table.from_pandas(pandas.DataFrame(columns)),
    ],
)
def test_columns_are_found_by_name_and_converted_by_annotation(build):
    columns = {
        "extra": ["x", "y"],
        "Day": numpy.array(["2025-01-02", "2025-01-03"], "datetime64[ns]"),
        "level": numpy.array([0.1, numpy.nan], numpy.float32),
        "Sensor ID": [1.0, 2.0],
    }
    expected = [Reading(1, 0.1, date(2025, 1, 2)), Reading(2, None, date(2025, 1, 3))]
    assert repr(loaded(Reading, build(columns))) == repr(expected)


def test_values_are_plain_python_values():
    frame = pandas.DataFrame(
        {
            "x": pandas.to_datetime(["2025-01-02"], utc=True),
            "y": pandas.Series([numpy.int8(1)], dtype=object),
        }
    )
    [fact] = loaded(Pair, frame)
    assert (type(fact.x), type(fact.y), fact.x) == (datetime, int, datetime(2025, 1, 2, tzinfo=UTC))
    assert loaded(Pair, pandas.DataFrame([[1, 2]])) == [Pair(1, 2)]
    assert loaded(A, numpy.array([2**64 - 1], numpy.uint64)) == [A(2**64 - 1)]


@pytest.mark.parametrize("build", [pandas.DataFrame, polars.DataFrame, pyarrow.table])
def test_a_bad_cell_names_its_row_and_column(engine, build):
    frame = build({"sensor_id": [1, None], "level": [1, 2], "day": ["2025-01-01"] * 2})
    with pytest.raises(InputError, match="row 1: column sensor_id") as caught:
        engine.load(Reading, frame)
    assert (caught.value.row, caught.value.column, engine.count(Reading)) == (1, "sensor_id", 0)
    with pytest.raises(InputError, match="microseconds"):
        engine.load(A, build({"x": numpy.array([1], "datetime64[ns]")}))


def test_a_missing_library_names_its_extra(engine, monkeypatch):
    monkeypatch.setitem(sys.modules, "polars", None)
    with pytest.raises(ImportError, match=r"\[polars\]"):
        engine.match(A.of(V.x)).to_polars()


def test_importing_loads_no_parser_command_line_or_frame_library():
    code = "import sys, rete; print(*sys.modules)"
    modules = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    ).stdout.split()
    assert "rete" in modules
    assert not {"lark", "typer", "click", "rich", "pandas", "polars", "pyarrow"} & set(modules)


@pytest.mark.parametrize(
    "form",
    [
        lambda frame: frame.to_dict(),
        lambda frame: frame.itertuples(),
        lambda frame: frame.set_index("y")["x"],
    ],
)
def test_other_forms_of_a_frame(form):
    assert loaded(Pair, form(pandas.DataFrame({"y": [5], "x": [7]}))) == [Pair(7, 5)]


@pytest.mark.parametrize("library", ["polars", "arrow"])
@pytest.mark.parametrize(
    "values",
    [
        [date(2025, 1, 1), datetime(2025, 1, 1, 5)],
        [datetime(2025, 1, 1), datetime(2025, 1, 1, tzinfo=UTC)],
        [time(1, tzinfo=UTC)],
        [2**60 + 1, 0.5],
        [Decimal("1.5"), Decimal("1e-40")],
    ],
)
def test_an_export_that_would_lose_something_is_refused(engine, library, values):
    engine.insert(*map(A, values))
    with pytest.raises(ReteError, match="to_pandas"):
        getattr(engine.match(A.of(V.x)), f"to_{library}")()
