"""The ordered index against plain lists: what it finds, counts and sums as rows come and go."""

import math
import random
from datetime import UTC, datetime, timedelta, timezone
from decimal import Decimal
from fractions import Fraction
from itertools import count, islice
from zoneinfo import ZoneInfo

import pytest

from yieldindex.indexes.ordered import ordered_index
from yieldindex.storage.dictionary import Dictionary
from yieldindex.storage.table import Table

START = datetime(2025, 10, 26, tzinfo=UTC)  # The clocks of Berlin went back an hour later.
ZONES = [UTC, timezone(timedelta(hours=2)), ZoneInfo("Europe/Berlin")]
# Each makes a value from a natural number. These are ordered exactly, and so can be counted.
EXACT = {
    "small": lambda n: n - 500,
    "beyond doubles": lambda n: 2**62 + n,
    "beyond 64 bits": lambda n: 2**63 - 300 + n,
    "floats": lambda n: (n - 500) / 7,
    "decimals": lambda n: Decimal(n - 500) / 100,
    "mixed": lambda n: (float, Decimal, Fraction, int)[n % 4](n // 3) / 10,
    "around 2**53": lambda n: (float, int)[n % 2](2**53 + n // 4),
    "long texts": lambda n: f"https://example.org/{n}",
    "wide texts": lambda n: "a\xfe\xff\u20ac\U0001f600"[n % 5] * (n % 11) + str(n),
    "times": lambda n: datetime(2025, 1, 1) + timedelta(seconds=n),
}
LOOSE = {
    "tuples": lambda n: divmod(n, 30),
    "sets": lambda n: frozenset(b for b in range(10) if n >> b & 1),
    "zones": lambda n: (START + timedelta(seconds=10 * n)).astimezone(ZONES[n % 3]),
    "anything": lambda n: [n, str(n), None, math.nan, -math.inf, (n,)][n % 6],
}


def is_within(value, low, high):
    if value is None or value != value:
        return False
    try:
        is_above = low is None or value > low[0] or (low[1] and value >= low[0])
        return is_above and (high is None or value < high[0] or (high[1] and value <= high[0]))
    except TypeError:
        return False


@pytest.mark.parametrize("kind", [*EXACT, *LOOSE])
def test_searches_and_counts_under_changes(kind):
    make, chance = (EXACT | LOOSE)[kind], random.Random(0)
    table = Table(Dictionary(), 3, 1)  # id, group, value
    index, held, ids = ordered_index(table, [1], 2), {}, count()
    # Small batches go into the tree one by one, and large ones have it built afresh.
    for gains, losses in [(3, 0), (300, 0), *[(150, 20)] * 20, (0, 1000), (40, 40), (0, 2000)]:
        gone = chance.sample(list(held), min(losses, len(held)))
        table.take([(held.pop(each)[0],) for each in gone])
        for made in islice(ids, gains):
            held[made] = (made, made % 7 == 0, make(chance.randrange(1000)))
            table.put([held[made]])
        index.sync()
        for group in (False, True):
            low, high = [
                chance.choice([None, (make(n), True), (make(n), False)])
                for n in sorted(chance.sample(range(0, 1000, 6 if kind == "anything" else 1), 2))
            ]
            rows = [row for row in held.values() if row[1] == group]
            inside = [row for row in rows if is_within(row[2], low, high)]
            found = [table.values(row) for row in index.search([2 * group], low, high)]
            assert {row[0] for row in found} >= {row[0] for row in inside}
            if kind in EXACT:
                assert found == sorted(inside, key=lambda row: (row[2], row[0]))
                start, stop = index.stretch([2 * group], low, high)
                assert stop - start == len(inside)


def test_a_stretch_that_takes_python_is_left_to_the_caller():
    table = Table(Dictionary(), 2, 2)
    table.put([(1, 0), (2, 0), (3, 0)])
    index = ordered_index(table, [], 0)
    index.sync()
    assert index.stretch([], (2, True), None) == (1, 3)
    table.put([("text", 0)])
    index.sync()
    assert index.stretch([], (2, True), None) is None


def test_a_tree_of_three_levels_that_grew_row_by_row():
    table = Table(Dictionary(), 1, 1)
    index = ordered_index(table, [], 0)
    numbers = random.Random(0).sample(range(70_000), 70_000)
    for start in range(0, len(numbers), 50):
        table.put([(number,) for number in numbers[start : start + 50]])
        index.sync()
    start, stop = index.stretch([], (100, True), (60_000, False))
    assert (start, stop) == (100, 60_000)
    assert [table.value(row, 0) for row in index.search([], None, None)] == sorted(numbers)
