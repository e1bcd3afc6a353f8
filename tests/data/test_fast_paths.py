"""The compiled splitter and the parsers of whole columns read just what the slow paths read."""

import random
from datetime import date, datetime
from decimal import Decimal

import pytest

from rete import Engine, Fact, InputError
from rete.data import conventions, conversion, decoding, delimited, relations
from rete.data.splitter import split


class Reading(Fact):
    name: str
    count: int | None
    level: float
    price: Decimal
    day: date
    at: datetime


USUAL = [
    ["a", "Émile", "b c", "007", "", '"quoted"', '"x, y"', 'in"side', "#1"],
    ["0", "-12", "007", "999999999999999999", '"5"'],
    ["0.1", "-2.5", "7", "0.0", "-0.0", "123456.789", "0.30000000000000004", "1e-7", '"2.25"'],
    ["1.50", "-3", "0.001"],
    ["2024-02-29", "0001-01-01"],
    ["2024-02-29T23:59:59", "2024-01-01 00:00:00.25Z", "2024-01-01T00:00:00+05:30"],
]
ODD = [
    ['"a ""b"""', '"two\nlines"', " ", '"open', '"a"b', "\u00a0", "a\rb"],
    ["", " 5", "+5", "5.0", "9" * 19, "1,000", "-", "x"],
    ["", "nan", "1.", ".5", "1e", "9007199254740993.0", "1_0", "--1", "1e999", "1.2.3"],
    ["1e3", " 2", "NaN", "1.2.3"],
    ["2023-02-29", "30/04/2025", "03/04/2025", "2025-4-3"],
    ["2024-02-30T00:00:00", "2024-01-01T24:00:00", "2024-01-01", "2024-01-01T00:00:00.1234567"],
]


def outcome(path):
    engine = Engine()
    try:
        engine.load(Reading, path)
    except InputError as error:
        return str(error)
    return repr(engine.facts(Reading))


@pytest.mark.parametrize(
    ("suffix", "delimiter"), [("csv", ","), ("csv", ";"), ("tsv", "\t"), ("facts", "\t")]
)
def test_random_files_load_alike_with_and_without_the_fast_paths(
    tmp_path, monkeypatch, suffix, delimiter
):
    monkeypatch.setattr(decoding, "_BLOCK", 200)
    monkeypatch.setattr(decoding, "_PIECE", 200)
    monkeypatch.setattr(delimited, "_HEAD", 200)
    chance, path, loaded = random.Random(0), tmp_path / f"readings.{suffix}", 0
    for _ in range(40):
        usual = [[c for c in cells if suffix != "facts" or c[:1] != '"'] for cells in USUAL]
        rows = [[chance.choice(cells) for cells in usual] for _ in range(150)]
        for _ in range(chance.randrange(3)):
            column = chance.randrange(len(ODD))
            chance.choice(rows[100:])[column] = chance.choice(ODD[column])
        if chance.random() < 0.3:
            rows[chance.randrange(100, 150)] = chance.choice([[""] * 6, [" "] * 6, [], ["# note"]])
        header = [] if suffix == "facts" else [Reading.__match_args__]
        ending = chance.choice(["\n", "\r\n"])
        path.write_bytes(ending.join(map(delimiter.join, header + rows)).encode())
        fast = outcome(path)
        with monkeypatch.context() as slow:
            for module in (delimited, relations):
                slow.setattr(module, "split", lambda *arguments: None)
            for module in (conversion, conventions):
                slow.setattr(module, "all_match", lambda *arguments: False)
            assert fast == outcome(path)
        loaded += fast.startswith("[")
    assert 10 < loaded < 40


def test_floats_are_read_to_the_last_bit():
    chance = random.Random(0)
    cells = [
        f"{chance.uniform(-1, 1) * 10 ** chance.randrange(17):.{chance.randrange(18)}f}"
        for _ in range(20_000)
    ]
    cells += [repr(chance.uniform(0, 10 ** chance.randrange(8))) for _ in range(20_000)]
    # These lie halfway between two doubles, or just beside that point.
    cells += [f"{2**53 + n}{tail}" for n in range(8) for tail in ("", ".0", ".001", ".999")]
    cells += ["-0", "-0.0", "1e400", "9999999999999999999", "99999999999999999999", "0.1e-5"]
    [column] = split("".join(f"{cell}\n" for cell in cells), 44, [float], False, False)
    assert repr(list(column)) == repr(list(map(float, cells)))
