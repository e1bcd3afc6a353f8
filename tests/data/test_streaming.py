"""Text is read in pieces: their size changes no result, and a text's size takes no memory."""

import csv
import gzip
import io
import json
import os
import threading
import tracemalloc
from datetime import date

import pytest
import test_files
from commands import COPY, rete
from hypothesis import given, settings
from hypothesis import strategies as st
from test_files import class_of, column
from test_text_files import Title

from rete import Engine, InputError, LimitError
from rete.data import backlog, decoding, delimited, jsonarrays, jsonlines, loading, quoting
from rete.data import relations as facts_files

load = test_files.load  # the fixture


def shrink(patch, size):
    """Make every buffer that small, so that a short text meets all their edges."""
    for module, name in [
        (decoding, "_PIECE"),
        (decoding, "_BLOCK"),
        (jsonarrays, "_WINDOW"),
        (jsonlines, "_CHUNK"),
        (backlog, "_IN_MEMORY"),
    ]:
        patch.setattr(module, name, size)
    patch.setattr(delimited, "_HEAD", max(size, 10))

    def pieces(*arguments):
        for piece in decoding.text_pieces(*arguments):
            yield from (piece[n : n + size] for n in range(0, len(piece), size))

    patch.setattr(loading, "text_pieces", pieces)


def written(rows, name, end):
    records = [{"id": n, "t": t} for n, t in rows]
    if name == "a.json":
        return json.dumps(records, indent=1).replace("\n", end)
    if name == "a.jsonl":
        return end.join(map(json.dumps, records))
    text = io.StringIO()
    delimiter = "," if name == "a.csv" else "\t"
    writer = csv.writer(text, delimiter=delimiter, lineterminator=end, quoting=csv.QUOTE_ALL)
    writer.writerows([("id", "t"), *rows])
    return text.getvalue()


@settings(deadline=None, derandomize=True, database=None, max_examples=200)
@given(
    st.lists(st.text('a"\n\r\t,é ]}\\', max_size=9), max_size=30),
    st.sampled_from(["a.csv", "a.tsv", "a.facts", "a.json", "a.jsonl"]),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.integers(1, 40),
)
def test_the_size_of_the_pieces_changes_no_fact_and_no_error(
    tmp_path_factory, cells, name, end, size
):
    path = tmp_path_factory.mktemp("pieces") / name
    options = {"header": True, "quoting": True} if name == "a.facts" else {}

    def outcome(rows):
        path.write_bytes(written(rows, name, end).encode())
        engine = Engine()
        try:
            engine.load(Title, path, **options)
        except InputError as error:
            return str(error), error.row
        return engine.facts(Title)

    rows = list(enumerate(cells))
    error = outcome([*rows, ("bad", "x")])
    with pytest.MonkeyPatch.context() as patch:
        shrink(patch, size)
        assert outcome(rows) == [Title(*row) for row in rows]
        assert outcome([*rows, ("bad", "x")]) == error
    assert error[1] == len(rows)


@pytest.mark.parametrize("size", [1, 7, 1000])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "utf-16-be", "utf-32", "cp1252"])
def test_an_encoding_may_show_itself_late(load, monkeypatch, size, encoding):
    cells = ["plain"] * 500 + ["Gruß\u201c", "créée", "Müller"] * 20
    shrink(monkeypatch, size)
    text = "".join(f"{n}\t{cell}\r\n" for n, cell in enumerate(cells))
    assert [fact.t for fact in load(Title, text.encode(encoding), "a.facts")] == cells


def test_text_that_stops_looking_western_is_blamed_on_its_first_accent(load):
    data = "id,t\n1,é\n".encode("cp1252") + b"2,a\n" * 50_000 + "3,Привет\n".encode("cp1251")
    with pytest.raises(InputError, match="encoding=") as caught:
        load(Title, data)
    assert caught.value.line == 2


def test_a_json_array_may_be_one_line_of_any_length(load, monkeypatch):
    monkeypatch.setattr(decoding, "LONGEST_LINE", 1000)
    monkeypatch.setattr(jsonarrays, "LONGEST_RECORD", 1000)
    shrink(monkeypatch, 100)
    text = json.dumps([{"id": n, "t": "a"} for n in range(2000)])
    assert load(Title, text, "a.json") == [Title(n, "a") for n in range(2000)]
    with pytest.raises(InputError, match=rf"a\.json:1:{text.index('1500') + 1}: .*\n.*x500"):
        load(Title, text.replace("1500", "x500"), "a.json")


def test_a_json_record_may_be_longer_than_a_line_of_a_table(load):
    [fact] = load(Title, json.dumps({"id": 1, "t": "a" * 17_000_000}), "a.jsonl")
    assert len(fact.t) == 17_000_000


def test_cells_that_wait_on_disk_keep_their_values_and_places(load, monkeypatch):
    shrink(monkeypatch, 100)
    cells = ["03/04/2025"] * 200
    assert column(load, date, [*cells, "13/04/2025"])[:-1] == [date(2025, 4, 3)] * 200
    row = class_of(date | None)
    assert load(row, "n,x\n" + "1,03/04/2025\n2\n" * 50 + "3,13/04/2025")[1] == row(2, None)
    assert len(load(row, "1\t03/04/2025\n" * 50 + "3\t13/04/2025", "a.facts")) == 2
    with pytest.raises(InputError, match=r"data\.csv:202:6: .*\n.*never"):
        column(load, date, [*cells, "never", *cells, "13/04/2025"])
    monkeypatch.setattr(backlog, "_ON_DISK", 500)
    with pytest.raises(InputError, match=r"data\.csv:2:.*dayfirst="):
        column(load, date, [*cells, "13/04/2025"])


WIDE = " " * 2000
# The name, the start, what is repeated, and the error if there is one.
BOMBS = [
    ("a.csv", "n,x\n", f"1,2025-01-01{WIDE}\n", None),
    ("a.csv", "n,x\n", f"1,03/04/2025{WIDE}\n", "dayfirst="),
    ("a.csv", "", "\n", None),
    ("a.csv", "n,x\n", "\r\n", None),
    ("a.csv", "", "1", "a line may have"),
    ("a.csv", 'n,x\n1,"', f"{WIDE}\n", "a row may have"),
    ("a.tsv", "n\tx\n", f'1\t"2025-01-01{WIDE}"\n', None),
    ("a.facts", "", f"1\t2025-01-01{WIDE}\n", None),
    ("a.facts", "", "\n", None),
    ("a.facts", "", "1", "a line may have"),
    ("a.jsonl", "", f'[1, "2025-01-01{WIDE}"]\n', None),
    ("a.jsonl", "", "\n", None),
    ("a.jsonl", '{"n": "', "1", "a line may have"),
    ("a.json", "[", f'{{"n": 1, "x": "2025-01-01{WIDE}"}},', "Expecting value"),
    ("a.json", '[{"n": "', "1", "a record may have"),
    ("a.json", "[", " ", "Expecting value"),
]


@pytest.mark.parametrize(("name", "start", "unit", "words"), BOMBS, ids=lambda v: repr(v)[:16])
def test_a_huge_text_takes_little_memory(tmp_path, monkeypatch, name, start, unit, words):
    shrink(monkeypatch, 1 << 14)
    for module in decoding, facts_files:
        monkeypatch.setattr(module, "LONGEST_LINE", 1 << 16)
    monkeypatch.setattr(quoting, "LONGEST_ROW", 1 << 16)
    monkeypatch.setattr(jsonarrays, "LONGEST_RECORD", 1 << 16)
    path, row, engine = tmp_path / f"{name}.gz", class_of(date), Engine()
    path.write_bytes(gzip.compress((start + unit * (6_000_000 // len(unit))).encode(), 1))
    tracemalloc.start()
    try:
        if words:
            with pytest.raises(InputError, match=words):
                engine.load(row, path)
        else:
            engine.load(row, path)
        assert tracemalloc.get_traced_memory()[1] < 2_000_000
    finally:
        tracemalloc.stop()
    assert engine.count(row) == (not words and not unit.isspace())


def test_a_reader_that_runs_out_of_memory_raises_a_limit_error(load, monkeypatch):
    def pieces(*arguments):
        yield "id,t\n"
        raise MemoryError

    monkeypatch.setattr(loading, "text_pieces", pieces)
    with pytest.raises(LimitError, match=r"data\.csv"):
        load(Title, "")


def test_a_pipe_is_read_once_and_its_errors_are_located(tmp_path, engine):
    os.mkfifo(path := tmp_path / "pipe.csv")
    data = gzip.compress(b"id,t\n" + b"1,a\n" * 100_000 + b"two,b\n")
    writer = threading.Thread(target=path.write_bytes, args=[data])
    writer.start()
    with pytest.raises(InputError, match=r"pipe\.csv:100002:1: .*\n +two,b\n +\^\^\^"):
        engine.load(Title, path)
    writer.join()


@pytest.mark.parametrize("format", ["", 'rfc4180=true, delimiter="\\t",'])
def test_the_input_of_a_run_may_end_in_blank_lines(tmp_path, format):
    (tmp_path / "a.facts").write_text("1\tx\n\n\n")
    result = rete(tmp_path, f'{COPY} .input a({format} filename="a.facts") .printsize b')
    assert (result.exit_code, result.stdout) == (0, "b\t1\n")
