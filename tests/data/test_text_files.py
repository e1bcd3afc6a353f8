"""Headers, quotes, JSON and cells that are easy to misread."""

import csv
import io
import json
import sys
from datetime import date, datetime
from decimal import Decimal

import attrs
import pytest
import test_files
from test_files import class_of, column

from rete import Fact, InputError

load = test_files.load  # the fixture


class Setting(Fact):
    name: str
    value: str = ""


class Word(Fact):
    word: str
    count: int = 0


class Name(Fact):
    name: str


class Title(Fact):
    id: int
    t: str


class Sparse(Fact):
    a: int | None
    name: str = "anon"


def values(facts):
    return [attrs.astuple(fact) for fact in facts]


@pytest.mark.parametrize("delimiter", ",;\t|")
@pytest.mark.parametrize(
    "rows",
    [
        ["host,db1", "name,shop", "user,ann"],
        ["name,shop", "port,80"],
        ["host,db1", "user,ann", "Name,shop"],
        ["host,db1", "shop,name"],
        ["host,db1", "kind,value"],
        ["host,db1", "name,value", "user,ann"],
        ["host,db1", "", "name,shop", "user,ann"],
    ],
)
def test_a_row_of_values_never_takes_the_place_of_the_header(load, rows, delimiter):
    text = "\n".join(["key,val", *rows]).replace(",", delimiter)
    assert values(load(Setting, text, header=True)) == [tuple(r.split(",")) for r in rows if r]
    with pytest.raises(InputError, match="header="):
        load(Setting, text)


def test_a_header_with_other_names_may_have_extra_columns(load):
    text = "key,val,note\nhost,db1,a\nname,shop,b\n"
    assert values(load(Setting, text, header=True)) == [("host", "db1"), ("name", "shop")]


def test_one_word_with_a_capital_is_a_title(load):
    assert load(Name, "Customers\nname\nann\n") == [Name("ann")]


@pytest.mark.parametrize("word", ["word", "Word", "count"])
@pytest.mark.parametrize("place", [1, 2, 3])
def test_a_file_without_a_header_may_hold_the_name_of_a_field(load, word, place):
    rows = [("the", 100), ("of", 90), ("but", 70)]
    rows.insert(place, (word, 80))
    assert values(load(Word, "".join(f"{w},{n}\n" for w, n in rows))) == rows


@pytest.mark.parametrize(
    ("cls", "text"),
    [(Word, "word,80\nthe,100\n"), (Name, "the\nname\nof\n"), (Name, "the\nof\nname\n")],
)
def test_a_row_that_may_be_the_header_names_the_option(load, cls, text):
    with pytest.raises(InputError, match="header="):
        load(cls, text)
    assert len(load(cls, text, header=False)) == text.count("\n")


@pytest.mark.parametrize("header", [None, True])
@pytest.mark.parametrize(
    ("cls", "text", "expected"),
    [
        (Word, "Report,2025\nAuthor,Ann\nword,count\na,1\n", [("a", 1)]),
        (Word, "Words,\nword,source\na,b\n", [("a", 0)]),
        (Word, "Report,March\n\nword,source\na,b\n", [("a", 0)]),
        (Word, '"Draft\nword,count\n"a",1\n', [("a", 1)]),
        (Word, "\n" * 300 + "word,count\na,1\n", [("a", 1)]),
        (Setting, "Made by,Ann\nMade on,Monday\nname,value\na,b\n", [("a", "b")]),
        (Setting, "Report,March\n\nname,value\na,b\n", [("a", "b")]),
        (Setting, "name,val\nname,value\n", [("name", "")]),
        (Setting, "Who,What,When\nA,B,C\nday,name,value\nMon,a,b\n", [("a", "b")]),
        (Name, "Report,March\nname,price\nbolt,2.5\n", [("bolt",)]),
        (Name, "All customers\nname\nann\n", [("ann",)]),
        (Name, "Name\nname,city\nann,Oslo\n", [("ann",)]),
        (Name, "name\nann\nbob|name\n", [("ann",), ("bob|name",)]),
        (Name, "name\nann\nbob|name\neve\n", [("ann",), ("bob|name",), ("eve",)]),
    ],
)
def test_the_header_is_still_found_below_titles(load, cls, text, expected, header):
    assert values(load(cls, text, header=header)) == expected


@pytest.mark.parametrize("delimiter", [",", ";", "\t", ", "])
@pytest.mark.parametrize("end", ["\n", "\r\n"])
def test_a_cell_of_the_header_may_have_line_breaks(load, delimiter, end):
    class Price(Fact):
        id: int
        unit_price: float

    def spelled(text):
        return text.replace(",", delimiter).replace("\n", end)

    assert load(Name, spelled('name,"Unit price\n(EUR)"\nbolt,2.5')) == [Name("bolt")]
    assert load(Name, spelled('"Its\nname\nhere",name\n1,bolt')) == [Name("bolt")]
    assert load(Price, spelled('id,"Unit\nprice"\n1,2.5')) == [Price(1, 2.5)]
    assert load(Price, spelled('a,"b\nc"\n1,2.5'), header=True) == [Price(1, 2.5)]
    with pytest.raises(InputError) as caught:
        load(Price, spelled('id,"Unit\nprice"\nx,2.5'))
    assert caught.value.line == 3


@pytest.mark.parametrize("delimiter", "\t|")
@pytest.mark.parametrize("header", [[("id", "t")], []])
def test_stray_quotes_that_pair_up_name_the_option(load, delimiter, header):
    rows = [(1, '"Heroes'), (2, "B"), (3, 'Single 12"'), (4, "D")]
    text = "".join(f"{a}{delimiter}{b}\n" for a, b in header + rows)
    with pytest.raises(InputError, match="quoting=False") as caught:
        load(Title, text, "a.tsv")
    assert caught.value.line == 1 + len(header)
    assert values(load(Title, text, "a.tsv", quoting=False)) == rows
    assert len(load(Title, text, "a.tsv", quoting=True)) == 2


@pytest.mark.parametrize(
    "text",
    [
        'id\tt\tnote\n1\t"Heroes\n2\t12"\n',
        'id\tt\n1\t"Heroes\t\n2\t12"\t\n',
        'id\tt\tnote\n1\t"Heroes\t12"\n',
        'id\tt\t"note\n1\tHeroes\t12"\n',
    ],
)
def test_stray_quotes_swallow_nothing_in_uneven_rows_or_the_header(load, text):
    with pytest.raises(InputError, match="quoting=False"):
        load(Title, text, "a.tsv")


@pytest.mark.parametrize("name", ["a.tsv", "a.txt"])
@pytest.mark.parametrize(
    "cells",
    [
        ['"Big" Band'],
        ['"Heroes', "B"],
        ['12"', 'a "b"'],
        ['"Heroes"', *["B"] * 40_000, '"Big" Band'],
        ['"Heroes', 'Single 12"', '"Big" Band'],
    ],
    ids=lambda cells: cells[0],
)
def test_tabs_without_quoting_keep_their_quotes(load, name, cells):
    text = "id\tt\n" + "".join(f"{n}\t{cell}\n" for n, cell in enumerate(cells))
    assert [fact.t for fact in load(Title, text, name)] == cells


@pytest.mark.parametrize("style", [csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
@pytest.mark.parametrize("cell", ["a", "a\tb", "a\nb", '"Big" Band', ""])
def test_tabs_with_quoting_lose_them(load, style, cell):
    text = io.StringIO()
    csv.writer(text, delimiter="\t", quoting=style).writerows([("id", "t"), (1, cell), (2, "b")])
    assert values(load(Title, text.getvalue(), "a.tsv")) == [(1, cell), (2, "b")]


def test_commas_are_quoted_unless_the_option_says_not(load):
    with pytest.raises(InputError, match="quoting=False"):
        load(Title, 'id,t\n1,"Big" Band\n')
    with pytest.raises(InputError, match="not closed"):
        load(Title, 'id, t\n1, "Big\n2, Band\n')
    assert load(Title, 'id,t\n1,"Big" Band\n', quoting=False) == [Title(1, '"Big" Band')]
    assert load(Title, '1\t"a\tb"\n', "a.facts", quoting=True) == [Title(1, "a\tb")]


def pair_of(first, second):
    return type("Row", (Fact,), {"__annotations__": {"a": first, "ref": second}})


@pytest.mark.parametrize("other", [int | str, float | str, Decimal | str | None])
def test_a_column_that_takes_text_settles_nothing_for_the_others(load, other):
    facts = load(pair_of(float, other), 'a,ref\n1.234,"1,2"\n2.500,7\n')
    assert values(facts) == [(1.234, "1,2"), (2.5, 7)]
    with pytest.raises(InputError, match="decimal="):
        load(pair_of(float, other), "a;ref\n1,234;1.2\n")
    with pytest.raises(InputError, match="dayfirst="):
        load(pair_of(date, date | str), "a,ref\n03/04/2025,1/25/30\n")


def test_a_column_that_takes_text_settles_its_own_cells(load):
    assert column(load, float | str, ["1,234", "2,5", "n/a"]) == [1.234, 2.5, "n/a"]
    assert column(load, int | str, ["1,2", "1,234,567"]) == ["1,2", 1234567]
    assert column(load, float, ["1.234"] + ["1" + " " * 80] * 8000 + ["2,5"])[0] == 1234


@pytest.mark.parametrize("annotation", [datetime, date])
@pytest.mark.parametrize(
    "cell",
    [
        "2025-04-30-05:00",
        "2025-04-30+0200",
        "20250430-05",
        "2025-04-30\u221205:00",
        "2025-04-3005:00",
        "1701011200000",
        "17010112000",
        "1701011200000.5",
    ],
)
def test_an_offset_or_a_count_of_milliseconds_is_no_time_of_day(load, annotation, cell):
    with pytest.raises(InputError, match="column x"):
        column(load, annotation, [cell])


def test_other_marks_may_still_stand_between_a_date_and_its_time(load):
    cells = ["2025-04-30_14:05", "20250430-14:05:00", "20250430T1405", "2025-W18-3 14:05"]
    assert column(load, datetime, cells) == [datetime(2025, 4, 30, 14, 5)] * 4


@pytest.mark.parametrize("limit", [4300, 0])
@pytest.mark.parametrize("annotation", [int, int | None, int | float])
@pytest.mark.parametrize(
    ("name", "text"), [("a.csv", "n,x\n1,#"), ("a.facts", "1\t#"), ("a.jsonl", '[1, "#"]')]
)
def test_an_integer_of_absurd_length_is_refused(load, annotation, name, text, limit, request):
    before = sys.get_int_max_str_digits()
    request.addfinalizer(lambda: sys.set_int_max_str_digits(before))
    sys.set_int_max_str_digits(limit)
    with pytest.raises(InputError, match=r"digits|not a number"):
        load(class_of(annotation), text.replace("#", "7" * 200_000), name)
    assert column(load, annotation, ["1" + "0" * 5000]) == [10**5000]


@pytest.mark.parametrize("text", ["[]", " [ ]\n", "[\r\n]\r\n", "\ufeff\n[]"])
def test_an_empty_array_has_no_facts(load, text):
    assert load(Sparse, text, "a.json") == load(Title, text, "a.json") == []


def test_a_record_may_leave_out_every_field(load):
    class Square(Fact):
        side: int = 2
        area: int = attrs.Factory(lambda self: self.side**2, takes_self=True)

    for text in ["{}", '{"other": 1}', "[]", "[{}]", '{"a": null}\n{"nmae": 1}']:
        assert load(Sparse, text, "a.jsonl") == [Sparse(None)]
    assert load(Square, '{}\n{"side": 3}', "a.jsonl") == [Square(2, 4), Square(3, 9)]
    for text in ['{"nmae": "x"}', '{"items": [{"a": 1}]}']:
        with pytest.raises(InputError, match="no column"):
            load(Sparse, text, "a.json")


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    ("mistake", "line", "start"),
    [
        ('{"id": 2 "t": "b"},', 3, 10),
        ('{"id": 2, "t": b},', 3, 16),
        ('{"id": 2, "t": "b},', 3, 20),
        ('{"id": 2, "t": "b"} {', 3, 21),
        ('{"id": 2, "t": "b"},,', 3, 21),
        ('{"id": 2, "t": "b"}] x', 3, 22),
        ('{"id": 2,\n"t" "b"},', 4, 5),
        ('{"id": "two", "t": "b"},', 3, 2),
        ("7,", 3, 1),
    ],
)
def test_a_mistake_in_an_array_is_blamed_on_its_line(load, mistake, line, start, end):
    text = f'[\n{{"id": 1, "t": "a"}},\n{mistake}\n{{"id": 3, "t": "c"}}\n]'.replace("\n", end)
    with pytest.raises(InputError, match=rf"a\.json:{line}:{start}: .*\n.*\n *\^"):
        load(Title, text, "a.json")


def test_a_line_that_is_an_array_may_begin_with_an_object(load):
    class Note(Fact):
        body: dict = attrs.field(eq=False)
        n: int = 0

    lines = load(Note, '[{"k": 1}, 1]\n[{"k": 2}, 2]\n', "a.jsonl")
    array = load(Note, json.dumps([{"body": {"k": n}, "n": n} for n in (1, 2)]), "a.json")
    assert values(lines) == values(array) == [({"k": 1}, 1), ({"k": 2}, 2)]


@pytest.mark.parametrize("quoting", [False, True])
@pytest.mark.parametrize("end", ["\n", "\n\n\n", "\r\n\r\n", " \n\t\n  ", "\n" * 300_000], ids=len)
def test_blank_lines_may_end_a_facts_file(load, end, quoting):
    number = type("Number", (Fact,), {"__annotations__": {"n": int}})
    assert load(Title, f"1\ta\n{end}", "a.facts", quoting=quoting) == [Title(1, "a")]
    assert load(number, f"1\n{end}", "a.facts", quoting=quoting) == [number(1)]
    with pytest.raises(InputError) as caught:
        load(Title, f"1\ta\n{end}\n2\tb\n", "a.facts", quoting=quoting)
    assert caught.value.line == 2


def test_a_blank_line_that_is_a_fact_stays_one(load):
    assert load(Name, "a\n\n", "a.facts") == [Name("a"), Name("")]
    assert values(load(Setting, "a\tb\n\t\n\n", "a.facts")) == [("a", "b"), ("", "")]
