"""Tables, rows of databases and nested cells that are easy to misread."""

import gzip
import sqlite3
from collections import namedtuple
from datetime import UTC, date, datetime, time, timedelta, timezone
from decimal import Decimal
from zoneinfo import ZoneInfo

import attrs
import numpy
import pandas
import polars
import pyarrow
import pyarrow.dataset
import pyarrow.parquet
import pytest
from support import A, Pair
from test_frames import loaded

from rete import Engine, Fact, InputError, ReteError, V

YORK = "America/New_York"
HOURS = [datetime(2024, 11, 3, hour, tzinfo=UTC) for hour in range(4, 8)]


def in_pandas(zone):
    return pandas.DataFrame({"x": pandas.to_datetime(HOURS).tz_convert(zone)})


def in_arrow(zone, unit="us"):
    return pyarrow.table({"x": pyarrow.array(HOURS, pyarrow.timestamp(unit, zone))})


ZONED = {
    "pandas": lambda: in_pandas(YORK),
    "pandas with ZoneInfo": lambda: in_pandas(ZoneInfo(YORK)),
    "pandas with dateutil": lambda: in_pandas(f"dateutil/{YORK}"),
    "pandas in UTC": lambda: in_pandas("UTC"),
    "pandas in dateutil's UTC": lambda: in_pandas("dateutil/UTC"),
    "pandas' objects": lambda: in_pandas(YORK).astype(object),
    "pandas' categories": lambda: in_pandas(YORK).astype("category"),
    "pandas on Arrow": lambda: in_arrow(YORK).to_pandas(types_mapper=pandas.ArrowDtype),
    "NumPy's objects": lambda: numpy.array([hour.astimezone(ZoneInfo(YORK)) for hour in HOURS]),
    "Arrow": lambda: in_arrow(YORK),
    "Arrow in nanoseconds": lambda: in_arrow(YORK, "ns"),
    "Arrow with an offset": lambda: in_arrow("+05:30"),
    "Polars": lambda: polars.from_arrow(in_arrow(YORK)),
}


@pytest.mark.parametrize("source", ZONED)
def test_a_repeated_hour_keeps_its_instants_and_can_be_saved(engine, source, tmp_path):
    engine.load(A, ZONED[source]())
    engine.insert(*(Pair(hour, n) for n, hour in enumerate(HOURS)))
    assert engine.facts(A) == [A(hour) for hour in HOURS]
    assert len(engine.match(A.of(V.x), Pair.of(V.x, V.n))) == 4
    assert {type(fact.x.tzinfo) for fact in engine.facts(A)} <= {ZoneInfo, timezone}
    engine.save(tmp_path / "a.rete", classes=[A, Pair])
    restored = Engine()
    restored.restore(tmp_path / "a.rete", classes=[A, Pair])
    assert repr(restored.facts(A)) == repr(engine.facts(A))


@pytest.mark.parametrize("source", ["pandas", "pandas with dateutil", "Arrow", "Polars"])
def test_times_keep_their_zone_and_their_clock(source):
    times = [fact.x for fact in loaded(A, ZONED[source]())]
    assert [each.hour for each in times] == [0, 1, 1, 2]
    assert times[0].tzinfo is times[3].tzinfo is ZoneInfo(YORK)


NESTERS = {
    "Arrow": lambda table: table,
    "Polars": polars.from_arrow,
    "pandas on Arrow": lambda table: table.to_pandas(types_mapper=pandas.ArrowDtype),
}


def nested(cells, kind):
    """A table whose one column holds each cell two lists deep."""
    deep = pyarrow.list_(pyarrow.list_(kind))
    return pyarrow.table({"x": pyarrow.array([[[cell], None] for cell in cells], deep)})


class Loose(Fact):
    n: int
    x: object = attrs.field(eq=False)


@pytest.mark.parametrize("form", NESTERS.values(), ids=NESTERS)
@pytest.mark.parametrize("unit", ["us", "ns"])
def test_nested_cells_are_as_exact_as_others(form, unit):
    kind = pyarrow.timestamp(unit, YORK)
    assert loaded(A, form(nested(HOURS, kind))) == [A(((hour,), None)) for hour in HOURS]
    assert loaded(A, form(nested([19.99], pyarrow.float32()))) == [A(((19.99,), None))]
    structs = pyarrow.array([{"at": hour} for hour in HOURS], pyarrow.struct({"at": kind}))
    facts = loaded(Loose, form(pyarrow.table({"n": range(4), "x": structs})))
    assert [fact.x["at"] for fact in facts] == HOURS


@pytest.mark.parametrize("library", ["pandas", "polars", "arrow"])
@pytest.mark.parametrize("is_loaded", [True, False])
def test_a_repeated_hour_is_exported_in_its_zone(engine, library, is_loaded):
    hours = HOURS if is_loaded else HOURS[2:]
    if is_loaded:
        engine.load(A, in_arrow(YORK))
    else:
        engine.insert(*(A(hour.astimezone(ZoneInfo(YORK))) for hour in hours))
    table = getattr(engine.match(A.of(V.x)), f"to_{library}")()
    assert YORK in str(table["x"].type if library == "arrow" else table["x"].dtype)
    assert [fact.x for fact in loaded(A, table)] == hours


@pytest.mark.parametrize("form", NESTERS.values(), ids=NESTERS)
@pytest.mark.parametrize(
    "kind", [pyarrow.time64("ns"), pyarrow.timestamp("ns"), pyarrow.duration("ns")], ids=str
)
def test_nanoseconds_are_refused_at_any_depth(form, kind):
    for table in pyarrow.table({"x": pyarrow.array([1, 2, 3], kind)}), nested([1000, 1], kind):
        with pytest.raises(InputError, match="microseconds"):
            loaded(A, form(table))
    whole = pyarrow.table({"x": pyarrow.array([1000, None], pyarrow.time64("ns"))})
    assert loaded(A, form(whole)) == [A(time(microsecond=1)), A(None)]


def test_a_masked_array_is_read_like_any_other():
    def masked(cells, dtype):
        return numpy.ma.array(numpy.array(cells, dtype), mask=[False, True])

    assert loaded(A, masked([1000, 1], "m8[ns]")) == [A(timedelta(microseconds=1)), A(None)]
    assert loaded(A, masked([0, 1], "M8[ns]")) == [A(datetime(1970, 1, 1)), A(None)]
    assert loaded(A, masked([19.99, 1], "f4")) == [A(19.99), A(None)]
    with pytest.raises(InputError, match="microseconds"):
        loaded(A, masked([1, 1], "m8[ns]"))
    with pytest.raises(InputError, match="cannot hold"):
        loaded(A, numpy.array([1], "m8[M]"))


class Price(Fact):
    x: Decimal | None


@pytest.mark.parametrize(
    "dtype", ["float32", "Float32", "float32[pyarrow]", "Sparse[float32]", "category"]
)
def test_a_narrow_float_keeps_the_digits_that_it_prints(dtype):
    series = pandas.Series([19.99, None], dtype="float32").astype(dtype)
    assert loaded(Price, series.to_frame("x")) == [Price(Decimal("19.99")), Price(None)]
    coded = pyarrow.array([19.99], pyarrow.float32()).dictionary_encode()
    assert loaded(Price, pyarrow.table({"x": coded})) == [Price(Decimal("19.99"))]


def test_a_field_with_a_shape_is_a_tuple():
    array = numpy.array([((1, 2, 3), 7), ((4, 5, 6), 8)], [("x", "i4", (3,)), ("y", "i8")])
    for source in array, array.reshape(1, 2), array.view(numpy.recarray), list(array):
        assert loaded(Pair, source) == [Pair((1, 2, 3), 7), Pair((4, 5, 6), 8)]
    deep = numpy.array(
        [([[0.1], [0.2]], (1000, [2]))],
        [("x", "f4", (2, 1)), ("y", [("a", "m8[ns]"), ("b", "i1", (1,))])],
    )
    assert loaded(Pair, deep) == [Pair(((0.1,), (0.2,)), (timedelta(microseconds=1), (2,)))]


class Edge(Fact):
    src: int
    dst: int
    weight: int = 0


def selected(columns, factory=None):
    connection = sqlite3.connect(":memory:")
    connection.row_factory = factory
    return connection, connection.execute(f"select {columns}")


def frame_of(cursor):
    return pandas.DataFrame(list(cursor), columns=[column[0] for column in cursor.description])


ROWS = {
    "a cursor": (None, lambda cursor: cursor),
    "a cursor of rows": (sqlite3.Row, lambda cursor: cursor),
    "rows": (sqlite3.Row, list),
    "named tuples": (
        None,
        lambda c: map(namedtuple("Row", [each[0] for each in c.description])._make, c),
    ),
    "series": (None, lambda cursor: (row for _, row in frame_of(cursor).iterrows())),
    "records": (None, lambda cursor: list(frame_of(cursor).to_records(index=False))),
}


@pytest.mark.parametrize("form", ROWS)
@pytest.mark.parametrize(
    ("columns", "fact"),
    [
        ("2 as dst, 1 as src", Edge(1, 2)),
        ("3 as Weight, 2 as DST, 1 as SRC", Edge(1, 2, 3)),
        ("9 as other, 3 as weight, 2 as dst, 1 as src", Edge(1, 2, 3)),
        ("2 as b, 1 as a", Edge(2, 1)),
        ("2 as dst, 1 as other", Edge(2, 1)),
    ],
)
def test_rows_go_by_name_when_the_names_are_the_fields(form, columns, fact):
    factory, build = ROWS[form]
    connection, cursor = selected(columns, factory)
    assert loaded(Edge, build(cursor)) == [fact]
    connection.close()


def test_the_rows_of_a_frame_may_come_with_their_labels():
    frame = pandas.DataFrame({"dst": [2], "src": [1]})
    assert loaded(Edge, frame.iterrows()) == loaded(Edge, frame.itertuples()) == [Edge(1, 2)]


def test_series_and_dicts_are_paired_by_label():
    x, y = pandas.Series({"a": 1, "b": 2**60 + 1}), pandas.Series({"b": 20, "a": 10})
    pairs = [Pair(1, 10), Pair(2**60 + 1, 20)]
    for first, second in (x, y), (x.to_dict(), y.to_dict()), (x, y.to_dict()):
        assert loaded(Pair, {"x": first, "y": second}) == pairs
    more = pandas.Series({"c": 30, "b": 20, "a": 10})
    assert loaded(Pair, {"x": x, "y": more}) == [*pairs, Pair(None, 30)]
    twice = pandas.Series([1, 2], ["a", "a"])
    assert loaded(Pair, {"x": twice, "y": twice}) == [Pair(1, 1), Pair(2, 2)]
    for columns in {"x": twice, "y": y}, {"x": {"a": 1}, "y": {"b": 1}}:
        with pytest.raises(InputError, match="label"):
            loaded(Pair, columns)


def saved(table, path, **options):
    path.parent.mkdir(exist_ok=True)
    pyarrow.parquet.write_table(table, path, **options)
    return path


def gzipped(table, path):
    path.write_bytes(gzip.compress(saved(table, path).read_bytes()))
    return path


def in_folder(table, folder):
    saved(table, folder / "parts" / "0.parquet")
    (folder / "parts" / "_SUCCESS").touch()
    return folder / "parts"


ARROW_FORMS = {
    "a table": lambda table, _: table,
    "batches": lambda table, _: table.to_batches(2),
    "a stream": lambda table, _: table.to_reader(2),
    "a data set in memory": lambda table, _: pyarrow.dataset.dataset(table),
    "a data set": lambda table, folder: pyarrow.dataset.dataset(in_folder(table, folder)),
    "a scanner": lambda table, _: pyarrow.dataset.dataset(table).scanner(),
    "a ParquetDataset": lambda t, folder: pyarrow.parquet.ParquetDataset(in_folder(t, folder)),
    "a ParquetFile": lambda t, folder: pyarrow.parquet.ParquetFile(saved(t, folder / "a")),
    "a file": lambda table, folder: saved(table, folder / "a.parquet", row_group_size=2),
    "a file of any name": lambda table, folder: saved(table, folder / "a.dat"),
    "gzip inside": lambda t, folder: saved(t, folder / "a.parquet.gzip", compression="gzip"),
    "gzip outside": lambda table, folder: gzipped(table, folder / "a.parquet.gz"),
    "a folder": in_folder,
}


class Item(Fact):
    name: str
    id: int = 0


@pytest.mark.parametrize("form", ARROW_FORMS)
@pytest.mark.parametrize("ids", [range(1, 4), range(30, 0, -10), [5, 1, 2]], ids=str)
def test_every_form_of_arrow_loads_with_the_index_of_pandas(form, ids, tmp_path):
    frame = pandas.DataFrame({"name": list("abc")}, pandas.Index(ids, name="ID"))
    source = ARROW_FORMS[form](pyarrow.Table.from_pandas(frame), tmp_path)
    assert loaded(Item, source) == list(map(Item, "abc", ids))


@pytest.mark.parametrize("change", [lambda t: t[1:], lambda t: pyarrow.concat_tables([t, t])])
def test_an_index_that_no_longer_matches_its_rows_is_refused(change):
    frame = pandas.DataFrame({"name": list("abc")}, pandas.RangeIndex(1, 4, name="id"))
    with pytest.raises(InputError, match="reset_index"):
        loaded(Item, change(pyarrow.Table.from_pandas(frame)))


def test_a_frame_that_is_only_its_index_keeps_it(tmp_path):
    pandas.DataFrame(index=pandas.RangeIndex(1, 3, name="x")).to_parquet(tmp_path / "a.parquet")
    assert loaded(A, tmp_path / "a.parquet") == [A(1), A(2)]


def test_the_names_of_folders_are_columns(tmp_path):
    table = pyarrow.table({"name": ["007", "a/b"], "id": [1, 2], "other": [0, 0]})
    pyarrow.parquet.write_to_dataset(table, tmp_path / "parts", ["name", "id"])
    assert loaded(Item, tmp_path / "parts") == [Item("007", 1), Item("a/b", 2)]
    saved(pyarrow.table({"id": [1]}), tmp_path / "parts" / "wrong.parquet")
    with pytest.raises(InputError, match=r"wrong\.parquet: there is no column"):
        loaded(Item, tmp_path / "parts")
    (tmp_path / "empty").mkdir()
    with pytest.raises(InputError, match="no Parquet files"):
        loaded(Item, tmp_path / "empty")


@pytest.mark.parametrize("annotation", [object, tuple])
@pytest.mark.parametrize("form", [lambda table: table, lambda table: table.to_pandas()])
def test_nested_maps_are_tuples_of_pairs(annotation, form):
    row = type("Row", (Fact,), {"__annotations__": {"x": annotation}})
    kind = pyarrow.map_(pyarrow.string(), pyarrow.map_("string", pyarrow.list_(pyarrow.float32())))
    cells = pyarrow.array([[], [("a", [("b", [0.1])])], [("c", None)]], kind)
    expected = [row((("a", (("b", (0.1,)),)),)), row((("c", None),))]
    assert loaded(row, form(pyarrow.table({"x": cells})[1:])) == expected


@pytest.mark.skipif(not hasattr(polars, "Map"), reason="this Polars has no maps")
def test_a_map_of_polars_is_pairs_unless_the_field_is_a_payload():
    kind = pyarrow.map_("string", pyarrow.map_("string", "int64"))
    cells = pyarrow.array([[("a", [("b", 1)])]], kind)
    frame = polars.from_arrow(pyarrow.table({"n": [1], "x": cells}))
    assert loaded(A, frame) == [A((("a", (("b", 1),)),))]
    assert loaded(Loose, frame)[0].x == {"a": {"b": 1}}


def exported(library, values):
    engine = Engine()
    engine.insert(*map(A, values))
    column = getattr(engine.match(A.of(V.x)), f"to_{library}")()["x"]
    return column.to_list() if library == "polars" else column.to_pylist()


@pytest.mark.parametrize("library", ["polars", "arrow"])
@pytest.mark.parametrize(
    ("values", "expected"),
    [
        ([(1, 2), (1.5, 2)], [[1, 2], [1.5, 2]]),
        ([(), ((1,),), ((None, 0.5),)], [[], [[1]], [[None, 0.5]]]),
        ([Pair(1, "a"), Pair(1.5, None)], [{"x": 1, "y": "a"}, {"x": 1.5, "y": None}]),
        ([(Decimal("1.5"),), (Decimal("10.25"),)], [[Decimal("1.5")], [Decimal("10.25")]]),
        ([Decimal("1.5"), Decimal("1E+3"), None], [Decimal("1.5"), Decimal(1000), None]),
    ],
)
def test_nested_values_are_exported_exactly(library, values, expected):
    assert exported(library, values) == expected


@pytest.mark.parametrize("library", ["polars", "arrow"])
def test_a_repeated_hour_in_a_tuple_is_exported_as_its_instant(library):
    hours = tuple(hour.astimezone(ZoneInfo(YORK)) for hour in HOURS)
    if library == "polars" and polars.Series([HOURS]).to_list() != [HOURS]:
        with pytest.raises(ReteError):  # Early versions of Polars drop the zones in a list.
            exported(library, [hours])
    else:
        assert exported(library, [hours]) == [HOURS]


@pytest.mark.parametrize("library", ["polars", "arrow"])
@pytest.mark.parametrize(
    "values",
    [
        [(date(2025, 1, 1),), (datetime(2025, 1, 1, 5),)],
        [Pair(date(2025, 1, 1), 1), Pair(datetime(2025, 1, 1, 5), 1)],
        [(datetime(2025, 1, 1), HOURS[0])],
        [(2**60 + 1,), (0.5,)],
        [(1,), (2**200,)],
        [(1, "a")],
        [(True,), (2,)],
        [timedelta.max],
        [Decimal("NaN")],
        [Decimal(1), Decimal("-Infinity")],
        [(Decimal("NaN"),)],
    ],
)
def test_nested_values_that_no_type_holds_are_refused(library, values):
    with pytest.raises(ReteError, match="to_pandas"):
        exported(library, values)
