"""Decision tables: their tests, their sources, their mistakes and their explanations."""

import itertools
import json
import pickle
import random
from datetime import date
from decimal import Decimal
from enum import Enum

import openpyxl
import pandas
import polars
import pyarrow
import pytest
from support import record

from rete import ConditionError, Engine, Fact, InputError, RuleError, V, decision_table


class Channel(Enum):
    WEB = "web"
    SHOP = "shop"


class Order(Fact):
    id: int
    tier: str | None = "basic"
    amount: Decimal = Decimal(0)
    items: int | None = 1
    day: date = date(2025, 4, 30)
    channel: Channel = Channel.WEB
    rush: bool = False
    anything: object = None


class Discount(Fact):
    id: int
    percent: Decimal
    label: str = ""


def table(source, **options):
    return decision_table(source, when=Order, then=Discount, **options)


def percents(rules, *orders):
    engine = Engine(rules)
    engine.insert(*orders)
    return sorted((each.id, each.percent) for each in engine.facts(Discount))


@pytest.mark.parametrize(
    ("field", "cell", "passing", "failing"),
    [
        ("tier", "", ["gold", None], []),
        ("tier", " - ", ["gold", None], []),
        ("tier", "gold", ["gold"], ["Gold", None]),
        ("tier", "gold,vip\nnew york", ["gold", "vip", "new york"], ["new"]),
        ("tier", '"a, b", \u201c-\u201d, "say \\"x\\""', ["a, b", "-", 'say "x"'], ["a"]),
        ("tier", "not(new, old)", ["gold", None], ["new", "old"]),
        ("tier", "!= new", ["gold"], ["new"]),
        ("tier", "null", [None], ["null"]),
        ("tier", "Smith (UK)", ["Smith (UK)"], ["Smith"]),
        ("tier", "__import__('os').abort()", ["__import__('os').abort()"], ["x"]),
        ("amount", ">= 100", [100, 100.5], [99.99]),
        ("amount", "[50..100)", [50, 99.9], [100, 49]),
        ("amount", "]-1.5..2.5]", [2.5, 0], [-1.5]),
        ("amount", "< 1, [5..6], [5.5..7], 9", [0, 5, 6, 7, 9], [1, 8]),
        ("amount", "> 1,000.5", [1001], [1000]),
        ("items", "1,2,3", [1, 3], [123]),
        ("items", "1,5", [1, 5], [15]),
        ("items", "1,000", [1000], [1, 0]),
        ("items", "\u2264 2", [2], [3, None]),
        ("items", "not([1..3], 5)", [0, 4], [2, 5, None]),
        ("items", 4.0, [4], [5]),
        ("day", "[1 Apr 2025..30/04/2025]", [date(2025, 4, 30)], [date(2025, 5, 1)]),
        ("day", '< date("2025-04-02"), May 5, 2025', [date(2025, 5, 5)], [date(2025, 4, 2)]),
        ("channel", "not(Web)", [Channel.SHOP], [Channel.WEB]),
        ("rush", "yes", [True], [False]),
        ("anything", '> 5, x, "7"', [6, "x", "7"], [5, "6", None]),
    ],
)
def test_unary_tests(field, cell, passing, failing):
    orders = [Order(n, **{field: value}) for n, value in enumerate(passing + failing)]
    rules = table([{field: cell, "percent": 1}])
    assert percents(rules, *orders) == [(n, 1) for n in range(len(passing))]


ROWS = [
    ("tier", "amount", "percent"),
    ("gold, vip", ">= 99.5", 10),
    ("gold", "-", 5),
    ("", "[50..100)", 2.5),
]
ORDERS = [Order(1, "gold", 100), Order(2, "gold", 60), Order(3, "new", 60), Order(4, "new", 5)]
FIRST = [(1, 10), (2, 5), (3, 2.5)]


def test_only_the_first_row_applies_unless_all_do():
    assert percents(table(ROWS), *ORDERS) == FIRST
    assert percents(table(ROWS, hit="all"), *ORDERS) == [
        (1, 5),
        (1, 10),
        (2, 2.5),
        (2, 5),
        (3, 2.5),
    ]
    with pytest.raises(InputError, match="row 1 overlaps row 0"):
        table(ROWS, hit="unique")
    with pytest.raises(RuleError, match="hit"):
        table(ROWS, hit="last")


@pytest.mark.parametrize(
    ("encoding", "text"),
    [
        ("utf-8", 'tier,amount,percent\n"gold, vip",>= 99.5,10\ngold,-,5\n,[50..100),2.5\n'),
        (
            "utf-16",
            "Rabatt f\xfcr 2025\r\n\r\nTier;When Amount;Notes;PERCENT\r\n"
            "gold, vip;>= 99,5;x;10\r\n;;;\r\ngold;;;5\r\n;[50..100);;2,5",
        ),
        (
            "utf-8-sig",
            "#id\ttier\tamount\tthen percent\n1\tgold,vip\t>=99.5\t10\n"
            "# next\n2\tgold\t\t5\n3\t\t[50..100)\t2.5",
        ),
    ],
)
def test_text_files(tmp_path, encoding, text):
    (tmp_path / "table.csv").write_bytes(text.encode(encoding))
    assert percents(table(tmp_path / "table.csv"), *ORDERS) == FIRST


def test_other_sources(tmp_path):
    records = [dict(zip(ROWS[0], row, strict=True)) for row in ROWS[1:]]
    frame = pandas.DataFrame(records).replace("", None)
    frame.to_parquet(tmp_path / "table.parquet")
    (tmp_path / "table.json").write_text(json.dumps(records))
    (tmp_path / "table.jsonl").write_text("\n".join(map(json.dumps, records)))
    sources = [
        records,
        frame,
        frame.to_dict("list"),
        pyarrow.table(frame),
        polars.from_pandas(frame),
    ]
    for source in [*sources, *tmp_path.iterdir()]:
        assert percents(table(source), *ORDERS) == FIRST


def workbook(path, rows, merged=(), **others):
    book = openpyxl.Workbook()
    book.active.title = "Read me"
    book.active.append(["Edit the next sheet."])
    for name, own in {"Discounts": rows, **others}.items():
        sheet = book.create_sheet(name)
        for row in own:
            sheet.append(row)
    for cells in merged:
        book["Discounts"].merge_cells(cells)
    book.save(path)
    return path


def test_merged_cells_mean_what_they_show(tmp_path):
    rows = [
        ["Discounts by tier"],
        [],
        [None, "when", None, "then"],
        [None, "tier", "amount", "percent"],
        [None, "Loyal customers"],
        [None, "gold", ">= 99.5", 10],
        [None, None, None, 5],
        [None, None, "[50..100)", 2.5],
    ]
    path = workbook(tmp_path / "t.xlsx", rows, ["A1:D1", "B3:C3", "B5:D5", "B6:B7"])
    assert percents(table(path), *ORDERS) == FIRST
    engine = Engine(table(path))
    engine.insert(*ORDERS)
    assert "t.xlsx, sheet 'Discounts', row 7" in str(engine.why(Discount(2, 5)))


def test_load_reads_a_sheet(tmp_path, engine):
    rows = [
        ["Orders"],
        ["ID", "Tier", "Amount", "Day"],
        [1, 42, 19.99, date(2025, 1, 2)],
        [],
        [2, None, "1,5"],
    ]
    path = workbook(tmp_path / "t.xlsx", rows, ["D3:D5"], Old=[["id"], [9]])
    with pytest.raises(InputError, match="sheet="):
        engine.load(Order, path)
    with pytest.raises(InputError, match="Did you mean 'Old'"):
        engine.load(Order, path, sheet="Olde")
    engine.load(Order, path, sheet="Discounts")
    day = date(2025, 1, 2)
    assert engine.facts(Order) == [
        Order(1, "42", Decimal("19.99"), day=day),
        Order(2, None, Decimal("1.5"), day=day),
    ]


@pytest.mark.parametrize(
    ("cell", "message"), [("lots", "not a number"), ("#N/A", "#N/A"), ("=B9", "formula")]
)
def test_a_bad_cell_has_its_sheet_row_and_column(tmp_path, engine, cell, message):
    rows = [["Title"], ["id", "amount", "percent"], [1, 1, 1], [2, cell, 1]]
    path = workbook(tmp_path / "t.xlsx", rows)
    other = workbook(tmp_path / "u.xlsx", [row[1:] for row in rows])
    for read, at in [(lambda: engine.load(Order, path), "B4"), (lambda: table(other), "A4")]:
        with pytest.raises(
            InputError, match=f"sheet 'Discounts', row 4, cell {at}.*{message}"
        ) as caught:
            read()
        error = caught.value
        assert (error.sheet, error.line, error.row, error.column) == ("Discounts", 4, 1, "amount")
    assert engine.count(Order) == 0


def test_damaged_and_sprawling_workbooks_are_refused(tmp_path):
    path = workbook(tmp_path / "t.xlsx", ROWS)
    book = openpyxl.load_workbook(path)
    book["Discounts"]["XFD1048576"] = 1
    book.save(tmp_path / "vast.xlsx")
    with pytest.raises(InputError, match="stray"):
        table(tmp_path / "vast.xlsx")
    for data in (path.read_bytes()[:900], b"", b"tier,percent"):
        path.write_bytes(data)
        with pytest.raises(InputError, match="workbook"):
            table(path)


@pytest.mark.parametrize(
    ("field", "cell", "message"),
    [
        ("amount", ">=", "lacks a value"),
        ("amount", "[100..50]", "nothing in it"),
        ("amount", "[1..5", "not an interval"),
        ("amount", "[1..5] x", "after an interval"),
        ("amount", "1 + 1", "not a number"),
        ("amount", "1,5", "list or one number"),
        ("amount", "> 1,234", "ambiguous"),
        ("amount", "nan", "not a number"),
        ("items", "100,200", "list or one number"),
        ("items", "> 1.5", "not a whole number"),
        ("tier", "not(new", "parenthesis"),
        ("tier", "gold,", "lacks a value"),
        ("tier", '"gold', "quote"),
        ("day", "> 03/04/2025", "dayfirst"),
        ("channel", "phone", "none of web, shop"),
        ("channel", "> web", "no order"),
        ("percent", "", "is empty"),
    ],
)
def test_mistakes(field, cell, message):
    rows = [{"percent": 1}] * 300 + [{"percent": 1, field: cell}]
    with pytest.raises(InputError, match=message) as caught:
        table(rows)
    assert (caught.value.row, caught.value.column) == (300, field)


@pytest.mark.parametrize(
    ("headers", "message"),
    [
        (["amout", "percent"], "Did you mean 'amount'"),
        (["country", "percent"], "begin its name with #"),
        (["id", "percent"], "'when id' or 'then id'"),
        (["then tier", "percent"], "no field of Discount"),
        (["tier", "label"], "no column for Discount.percent"),
    ],
)
def test_no_column_is_silently_ignored(headers, message):
    with pytest.raises(InputError, match=message):
        table([headers, ["1", "1"]])


def test_a_value_of_the_wrong_type_is_a_condition_error():
    with pytest.raises(ConditionError, match="cannot be compared"):
        percents(table(ROWS), Order(1, "gold", "lots"))


def test_explanations_name_the_row(tmp_path):
    (tmp_path / "d.csv").write_text("tier,amount,percent\ngold,>= 100,10\ngold,,5\n-,-,1\n")
    engine = Engine(table(tmp_path / "d.csv"))
    engine.insert(Order(1, "gold", 60))
    proof = engine.why(Discount(1, 5))
    assert proof.rule == "d.csv, row 3" and "tier='gold' fits gold" in str(proof)
    told = str(engine.why_not(Discount(1, 10)))
    assert "row 3 applies" in told and "row 2: amount=60 does not fit >= 100" in told
    assert "is not the first" in str(engine.why_not(Discount.of(1, 1)))
    assert "waiting for Order" in str(engine.why_not(Discount(2, 5)))


def test_a_reload_changes_only_the_facts_that_differ(engine):
    log = record(engine, Discount.of(V.id, V.percent))
    engine.insert(*ORDERS)
    for rows in (ROWS, ROWS, [*ROWS[:2], ("gold", "-", 6), ROWS[3]]):
        engine.add_rules(table(rows), name="discounts")
        engine.run()
    assert sorted(log) == [(1, 10), (2, 5), (2, 6), (3, 2.5)]


def test_an_edit_leaves_the_other_blocks_as_they_were():
    def blocks(rows):
        return table([ROWS[0], *rows]).rules["Discount"]._clauses[0].table._blocks

    rows = [(f"t{n}", f"> {n}", n) for n in range(5000)]
    old, new = blocks(rows), blocks([*rows[:100], ("new", "-", 1), *rows[100:]])
    assert sum(len(block.results) for block in new if block not in old) < 2500
    assert pickle.loads(pickle.dumps(old[0])).results == old[0].results


def random_test(chance):
    low, high = sorted(chance.sample(range(8), 2))
    text, passing = chance.choice(
        [
            (f"{low}, {high}", {low, high}),
            (f"< {low}", set(range(-1, low))),
            (f">= {high}", set(range(high, 9))),
            (f"({low}..{high}]", set(range(low + 1, high + 1))),
            (f"]{low}..{high}[, 7", {*range(low + 1, high), 7}),
        ]
    )
    everything = set(range(-1, 9))
    return chance.choice(
        [(text, passing)] * 6 + [(f"not({text})", everything - passing), ("-", everything)]
    )


@pytest.mark.parametrize("size", [2] * 60 + [3] * 30 + [10, 300])
def test_random_tables_against_plain_python(size, request):
    class Point(Fact):
        x: int
        y: int

    class Hit(Fact):
        x: int
        y: int
        number: int

    chance = random.Random(request.node.name)
    tests = [(random_test(chance), random_test(chance)) for _ in range(size)]
    rows = [("when x", "when y", "number"), *((x[0], y[0], n) for n, (x, y) in enumerate(tests))]
    points = list(itertools.product(range(-1, 9), repeat=2))
    fits = {
        p: [n for n, (x, y) in enumerate(tests) if p[0] in x[1] and p[1] in y[1]] for p in points
    }
    for hit, most in [("first", 1), ("all", None), ("unique", None)]:
        if hit == "unique" and max(map(len, fits.values())) > 1:
            with pytest.raises(InputError, match="overlaps"):
                decision_table(rows, when=Point, then=Hit, hit=hit)
            continue
        engine = Engine(decision_table(rows, when=Point, then=Hit, hit=hit))
        engine.load(Point, points)
        assert set(engine.facts(Hit)) == {Hit(*p, n) for p in points for n in fits[p][:most]}
