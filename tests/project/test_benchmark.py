"""The benchmark's own logic: its digests, its plain index, and how it times a process."""

import io
import random
import sys
from itertools import product

import pytest

from bench.digests import digest_of_lines, digest_of_rows
from bench.harness import table_row
from bench.plain_index import Atom, Cost, cheapest_join
from bench.processes import measure, take_turns


def digest(text):
    return digest_of_lines(io.BytesIO(text.encode()))


def python(code):
    return [sys.executable, "-S", "-c", code]


def test_a_digest_ignores_the_order_of_rows():
    lines = [f"{n}\t{n * n}\n" for n in range(20_000)]
    shuffled = random.Random(1).sample(lines, len(lines))
    assert digest("".join(lines)) == digest("".join(shuffled))
    assert digest("".join(lines)).rows == 20_000
    assert digest_of_rows([(1, "a"), (2, "b")]) == digest_of_rows([(2, "b"), (1, "a")])


@pytest.mark.parametrize(
    "other",
    [
        [(1, 2), (3, -2)],
        [(2, 1), (-1, 3)],
        [(1, -1), (3, 2)],
        [(1, 2), (1, 2)],
        [(1, 2)],
        [(1, 2), (3, -1), (3, -1), (3, -1)],
    ],
)
def test_a_digest_tells_different_rows_apart(other):
    rows = [(1, 2), (3, -1)]
    assert digest_of_rows(rows).total != digest_of_rows(other).total
    first, second = ("".join(f"{a}\t{b}\n" for a, b in each) for each in (rows, other))
    assert digest(first).total != digest(second).total


@pytest.mark.parametrize("count", [0, 1, 20_000])
def test_a_digest_leaves_out_the_frame_of_a_printed_relation(count):
    rows = "".join(f"{n}\tx\n" for n in range(count))
    framed = f"---------------\nanswer\n===============\n{rows}===============\n"
    assert digest(framed) == digest(rows)


def test_the_plain_index_searches_on_a_constant():
    body = [Atom("Visit", ("city",)), Atom("Home", (7, "city"))]
    homes = [(person, 0) for person in range(100)]
    # It stores 101 rows, and one search of the table's own hash then fetches one row.
    assert cheapest_join(body, {"Visit": [], "Home": homes}, [(0,)]) == Cost(102, 1, 1)


def test_the_plain_index_searches_on_all_known_columns_and_pays_for_that_index():
    body = [Atom("Pair", ("x", "y")), Atom("Cube", ("x", "y", "z"))]
    cube = list(product(range(4), repeat=3))
    assert cheapest_join(body, {"Pair": [], "Cube": cube}, [(1, 2)]) == Cost(65 + 64 + 1, 4, 4)


def test_the_plain_index_takes_the_best_order_however_the_rule_is_written():
    start, many, none = Atom("Start", ("x",)), Atom("Many", ("x", "y")), Atom("None", ("x",))
    facts = {"Start": [], "Many": [(1, y) for y in range(50)], "None": [(2,)]}
    costs = [cheapest_join([start, *rest], facts, [(1,)]) for rest in ([many, none], [none, many])]
    assert costs[0] == costs[1]
    assert costs[0].tuple_accesses == 0


@pytest.mark.parametrize("seed", range(5))
def test_the_plain_index_finds_every_match(seed):
    rng = random.Random(seed)
    a, b = (rng.sample(list(product(range(4), repeat=2)), 12) for _ in range(2))
    body = [Atom("A", ("x", "y")), Atom("B", ("y", "y")), Atom("B", (1, "x"))]
    expected = sum((y, y) in b and (1, x) in b for x, y in a)
    assert cheapest_join(body, {"A": a[:6], "B": b}, a[6:]).matches == expected


def test_engines_with_equally_many_but_different_rows_fail_the_benchmark():
    with pytest.raises(SystemExit, match="the answers differ"):
        take_turns({"one": python("print(1, 2)"), "other": python("print(2, 1)")}, 1)


def test_a_contestants_own_figures_are_kept_apart_from_its_rows():
    run = measure(
        python("from bench.report import *; report(1.5, 2); print_rows([[1, 2], [3, 4]])")
    )
    assert (run.seconds, run.size, run.digest) == (1.5, 2, digest("3\t4\n1\t2\n"))


@pytest.mark.parametrize("limit", [0, 0.2])
def test_a_process_is_stopped_at_the_limit(limit):
    run = measure(python("import time; time.sleep(60)"), limit)
    assert (run.was_stopped, run.seconds, run.digest) == (True, limit, None)


@pytest.mark.parametrize("code", ["exit(3)", "print(1); exit(3)"])
def test_a_process_that_fails_gives_no_time(code):
    with pytest.raises(SystemExit, match="failed with status 3"):
        measure(python(f"from sys import exit; {code}"))


def test_a_table_row_shows_ratios_to_two_digits():
    assert table_row("name", 4512.0, 0.0587, 12) == "| name | 4,500 | 0.059 | 12 |"
