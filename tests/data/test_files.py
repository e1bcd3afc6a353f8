"""Loading from files as people save them."""

import csv
import enum
import gzip
import json
import math
from datetime import UTC, date, datetime, time
from decimal import Decimal
from typing import Optional

import attrs
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rete import Engine, Fact, InputError


class Status(enum.Enum):
    NEW = "new"
    ON_HOLD = "held"


class Sale(Fact):
    id: int
    customer: str
    unit_price: Decimal
    weight: float
    day: date
    paid: bool
    status: Status
    note: str | None = None


SALES = [
    Sale(1, "José Müller", Decimal("1234.50"), 0.25, date(2025, 3, 4), True, Status.NEW),
    Sale(
        2,
        "Smith, Ann",
        Decimal("5.10"),
        -2.0,
        date(2025, 11, 23),
        False,
        Status.ON_HOLD,
        'a "b"\nc',
    ),
]
CLEAN = """id,customer,unit_price,weight,day,paid,status,note
1,José Müller,1234.50,0.25,2025-03-04,true,new,
2,"Smith, Ann",5.10,-2,2025-11-23,false,held,"a ""b""
c"
"""
GERMAN = """Verkäufe; März
;;;;;;;

 Note ;DAY;Region;Id;Customer;Unit Price;Weight;Paid;Status
;04.03.2025;Nord;1;José Müller;1.234,50;0,25;yes;NEW
;;;;;;;;
"a ""b""
c";23.11.2025;;2;Smith, Ann;5,10;-2;0;On hold
"""
LINES = "".join(
    json.dumps({**attrs.asdict(sale), "status": sale.status.value, "extra": [1]}, default=str)
    + "\n\n"
    for sale in SALES
).replace('"1234.50"', "1234.50")
FILES = {
    "clean.csv": CLEAN.encode(),
    "marked.csv": CLEAN.encode("utf-8-sig"),
    "wide.csv": CLEAN.encode("utf-16"),
    "unmarked.csv": CLEAN.encode("utf-16-le"),
    "windows.csv": CLEAN.encode("cp1252"),
    "crlf.csv": CLEAN.replace("\n", "\r\n").replace("\r\nc", "\nc").encode(),
    "packed.CSV.gz": gzip.compress(CLEAN.encode()),
    "announced.csv": f"sep=|\n{CLEAN.replace(',', '|').replace('| ', ', ')}".encode(),
    "tabs.tsv": CLEAN.replace(",", "\t").replace("\t ", ", ").encode(),
    "spaced.csv": CLEAN.replace(",", ", ").replace(",  ", ", ").encode(),
    "american.csv": CLEAN.replace("2025-03-04", "3/4/2025")
    .replace("2025-11-23", "11/23/25")
    .replace("1234.50", '"1,234.50"')
    .encode(),
    "german.csv": GERMAN.encode("cp1252"),
    "lines.jsonl": LINES.encode("utf-8-sig"),
    "array.json": (
        "[\n" + LINES.strip().replace("\n\n", ",\n").replace(', "', ',\n "') + "\n]"
    ).encode(),
    "lines.ndjson.gz": gzip.compress(LINES.encode()),
}


@pytest.fixture
def load(tmp_path):
    def load(cls, content, name="data.csv", **options):
        engine, path = Engine(), tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        try:
            engine.load(cls, path, **options)
        except InputError:
            assert engine.count(cls) == 0
            raise
        return engine.facts(cls)

    return load


def class_of(annotation):
    return type("Row", (Fact,), {"__annotations__": {"n": int, "x": annotation}})


def column(load, annotation, cells, delimiter=",", **options):
    rows = "".join(f'{n}{delimiter}"{cell}"\n' for n, cell in enumerate(cells))
    return [row.x for row in load(class_of(annotation), f"n{delimiter}x\n{rows}", **options)]


@pytest.mark.parametrize("name", FILES)
def test_every_way_of_saving_gives_the_same_facts(load, name):
    assert repr(load(Sale, FILES[name], name)) == repr(SALES)


@pytest.mark.parametrize(
    ("annotation", "cells", "value"),
    [
        (int, ["1200", " +1200 ", "1200.0", "1 200", "1'200", "1.2e3"], 1200),
        (int, ["123456789012345678901234567890"], 123456789012345678901234567890),
        (float, ["nan", "NaN"], math.nan),
        (float, ["-.5", "\u22120.5", "-5E-1"], -0.5),
        (
            date,
            [
                "2025/4/30",
                "20250430",
                "30 Apr 2025",
                "April 30th, 2025",
                "30-APR-25",
                "Wed, 30.4.2025",
                "2025-04-30 00:00",
            ],
            date(2025, 4, 30),
        ),
        (
            datetime,
            ["2025-04-30T14:05:00", "30/04/2025 14:05", "Apr 30, 2025 at 2:05 PM"],
            datetime(2025, 4, 30, 14, 5),
        ),
        (
            datetime,
            ["2025-04-30T14:05Z", "30 Apr 2025 14:05:00 GMT"],
            datetime(2025, 4, 30, 14, 5, tzinfo=UTC),
        ),
        (time, ["00:30", "12:30 am"], time(0, 30)),
        (Optional[int], ["", " ", "NA", "null"], None),  # noqa: UP045
        ("Decimal | None", ["1.50"], Decimal("1.50")),
        (int | str, ["a"], "a"),
        (int | str, ["7"], 7),
        (str, [" 007 "], " 007 "),
        (str | None, ["NA"], "NA"),
        (object, ["1"], "1"),
    ],
)
def test_cells_convert_by_annotation(load, annotation, cells, value):
    assert repr(column(load, annotation, cells)) == repr([value] * len(cells))


@pytest.mark.parametrize(
    ("annotation", "cell", "delimiter", "option", "readings"),
    [
        (date, "03/04/2025", ",", "dayfirst", {True: date(2025, 4, 3), False: date(2025, 3, 4)}),
        (float, "1,234", ",", "decimal", {",": 1.234, ".": 1234.0}),
        (float, "1.234", ";", "decimal", {",": 1234.0, ".": 1.234}),
    ],
)
def test_an_ambiguous_cell_names_the_option_that_settles_it(
    load, annotation, cell, delimiter, option, readings
):
    with pytest.raises(InputError, match=f"ambiguous.*{option}=") as caught:
        column(load, annotation, [cell], delimiter)
    assert (caught.value.line, caught.value.column) == (2, "x")
    for choice, value in readings.items():
        assert column(load, annotation, [cell], delimiter, **{option: choice}) == [value]


def test_a_cell_far_below_settles_an_ambiguous_one(load):
    assert column(load, date, ["03/04/2025"] * 20_000 + ["13/04/2025"])[0] == date(2025, 4, 3)
    assert column(load, float, ["1,234"] * 20_000 + ["2,5"])[0] == 1.234
    assert column(load, float, ["1.234"]) == [1.234]


@pytest.mark.parametrize(
    ("annotation", "cells", "words"),
    [
        (int, ["1", "1_000"], "not a number"),
        (int, ["1", "1.5"], "not a whole number"),
        (int, ["1", "1.23457E+11"], "lost digits"),
        (int, ["1", ""], "is empty"),
        (float, ["1.5", "2,5"], "option decimal"),
        (date, ["13/04/2025", "04/13/2025"], "option dayfirst"),
        (date, ["2025-01-01", "2025-02-30"], "not a date"),
        (date, ["2025-01-01", "2025-01-01 10:00"], "time of day"),
        (datetime, ["2025-01-01 10:30", "2025-01-01 10.30"], "not like 14:30"),
        (bool, ["1", "maybe"], "true or false"),
        (Status, ["new", "old"], "none of new, held"),
        (tuple | None, ["", "(1, 2)"], "converter"),
    ],
)
def test_a_bad_cell_is_located_and_nothing_is_inserted(load, tmp_path, annotation, cells, words):
    with pytest.raises(InputError, match=words) as caught:
        column(load, annotation, cells[:1] * 9000 + cells[1:])
    error = caught.value
    assert (error.file, error.line, error.row, error.column) == (
        str(tmp_path / "data.csv"),
        9002,
        9000,
        "x",
    )


@pytest.mark.parametrize(
    ("name", "content", "line", "words"),
    [
        ("a.csv", 'Title\n\nn,x\n1,"two\nlines"\n\nbad,b\n', 7, "'bad' is not a number"),
        ("a.csv", "n,x\n1,a,b\n", 2, "has 3 cells"),
        ("a.csv", "n,x\n1\n", 2, "is missing"),
        ("a.csv", 'n,x\n1,a\n2,"open\n3,b\n', 3, "not closed"),
        ("a.csv", "n,xx\n1,a\n", 1, "Did you mean 'xx'"),
        ("a.csv", "n,x,x\n1,a,b\n", 1, "both name"),
        ("a.csv", "from,to\n1,a\n", 1, "header=True"),
        ("a.csv", "n,x\n1,Привет\n".encode("cp1251"), 2, "encoding="),
        ("a.csv", "n,x\n1,Wałęsa\n".encode("cp1250"), 2, "encoding="),
        ("a.csv", "n,x\n1,José\n".encode() + b"2,\xe9\n", 3, "encoding="),
        ("a.csv", gzip.compress(b"n,x\n1,a\n", mtime=0)[:-6], 1, "cannot be read"),
        ("a.csv", gzip.compress(b"n,x\n" + b"1" * 17_000_000, mtime=0), 2, "a line may have"),
        ("a.jsonl", '{"n": 1, "x": "a"}\n\n{"n": 2,\n', 3, "JSON"),
        ("a.jsonl", '{"n": 1, "x": "a"}\n{"n": 1.5, "x": "a"}', 2, "whole number"),
        ("a.jsonl", '{"n": 1}', 1, r"no column for Row\.x"),
        ("a.jsonl", "[" * 100_000, 1, "JSON"),
        ("a.facts", "1\ta\n2 b\n", 2, "spaces where tabs belong"),
        ("a.facts", "1\ta\n\n2\tb\n", 2, "has no value"),
        ("a.facts", "1\ta\n1,000\tb\n", 2, r"column 1 \(n\)"),
        ("a.parquet", "n,x", None, "Parquet"),
    ],
    ids=lambda value: repr(value)[:30],
)
def test_a_broken_file_is_located(load, name, content, line, words):
    with pytest.raises(InputError, match=words) as caught:
        load(class_of(str), content, name)
    assert caught.value.line == line and caught.value.file.endswith(name)


def test_options(load):
    row = class_of(str)
    assert load(row, "n,x\n1,Привет\n".encode("cp1251"), encoding="cp1251") == [row(1, "Привет")]
    assert load(row, "# edges\n1\ta\n2\tb\n") == [row(1, "a"), row(2, "b")]
    assert load(row, "from:to\n1:a\n", header=True, delimiter=":") == [row(1, "a")]
    assert load(row, "1,x\n", header=False) == [row(1, "x")]
    assert load(row, "") == load(row, "n,x\n") == []
    for options in ({"decimal": ";"}, {"delimiter": "ab"}, {"encoding": "klingon"}):
        with pytest.raises(InputError):
            load(row, "n,x\n", **options)
    with pytest.raises(InputError, match="cannot be opened"):
        Engine().load(row, "missing.csv")


def test_a_class_that_refuses_a_row_is_located(load):
    class Adult(Fact, key="name"):
        name: str = attrs.field(converter=str.title)
        age: int = attrs.field(validator=attrs.validators.ge(18), default=18)

    assert load(Adult, "name,age\nann,20\nANN,\n") == [Adult("Ann", 18)]
    with pytest.raises(InputError, match=r"data\.csv:3:1: Adult refused"):
        load(Adult, "name,age\nann,20\nbob,2\n")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n"])
def test_a_facts_file_is_strict_but_for_its_encoding(load, encoding, line_end):
    row = class_of(str)
    content = line_end.join(['1\t "é" ', "-2\t", f"{10**20}\tn\textra"]).encode(encoding)
    assert load(row, content, "a.facts") == [row(1, ' "é" '), row(-2, ""), row(10**20, "n")]


class Record(Fact):
    number: int
    text: str
    real: float
    exact: Decimal
    moment: datetime | None
    flag: bool
    status: Status


records = st.builds(
    Record,
    real=st.floats(allow_nan=False),
    exact=st.decimals(allow_nan=False, allow_infinity=False),
)


@settings(deadline=None, derandomize=True, database=None)
@given(st.lists(records, unique=True, max_size=5), st.sampled_from([",", "\t", None]))
def test_facts_round_trip_through_files(tmp_path_factory, facts, delimiter):
    path = tmp_path_factory.mktemp("round") / ("a.csv" if delimiter else "a.jsonl")
    with path.open("w", newline="", encoding="utf-8") as file:
        if delimiter:
            header = list(attrs.fields_dict(Record))
            csv.writer(file, delimiter=delimiter).writerows([header, *map(attrs.astuple, facts)])
        else:
            file.writelines(json.dumps(attrs.asdict(fact), default=str) + "\n" for fact in facts)
    engine = Engine()
    engine.load(Record, str(path))
    assert engine.facts(Record) == facts
