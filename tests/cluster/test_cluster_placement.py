"""A fact belongs on the same shard in every process."""

import enum
import pickle
from datetime import UTC, date, datetime, time, timedelta, timezone
from decimal import Decimal
from fractions import Fraction
from pathlib import PurePath
from uuid import UUID

import numpy
import pytest
from shards import Link, python

from rete.cluster.batches import pack_facts
from rete.cluster.placement import shard_of


class Kind(enum.StrEnum):
    PUMP = "pump"


EAST = timezone(timedelta(hours=1))
EQUALS = [
    [1, 1.0, True, Decimal("1.00"), Fraction(1), 1 + 0j, numpy.int8(1), numpy.True_],
    [2**70, float(2**70)],
    [float("nan"), Decimal("NaN")],
    ["pump", Kind.PUMP, numpy.str_("pump")],
    [(1, ("a", None)), (1.0, ("a", None))],
    [frozenset("abc"), frozenset("cba")],
    [datetime(2026, 1, 1, 12, tzinfo=UTC), datetime(2026, 1, 1, 13, tzinfo=EAST)],
    [time(12, tzinfo=UTC), time(13, tzinfo=EAST)],
    [Link(1, "a"), Link(True, "a")],
    *([value] for value in (b"a", date(2026, 1, 1), timedelta(1), UUID(int=9), PurePath("a"))),
    [enum.Enum("Plain", "A").A],
]


def places():
    return [{shard_of(value, 10**6) for value in equals} for equals in EQUALS]


def test_equal_values_land_together_in_every_process():
    assert [len(each) for each in places()] == [1] * len(EQUALS)
    for seed in "12":
        code = "from test_cluster_placement import places; print(places())"
        assert python("-c", code, PYTHONHASHSEED=seed).stdout == f"{places()}\n"


@pytest.mark.parametrize(
    "extreme", [0, -1, 2**15 - 1, 2**15, 2**23 - 1, 2**23, 2**30 - 1, -(2**30), 2**30, True, 1.0]
)
def test_a_batch_arrives_exactly_and_where_each_fact_alone_would(extreme):
    facts = [Link(value, value) for value in (*range(20), extreme)]
    arrived = {
        shard: list(map(repr, pickle.loads(pickle.dumps(batch)).unpacked()))
        for shard, batch in pack_facts(facts, 1000, ()).items()
    }
    expected = {}
    for fact in facts:
        expected.setdefault(shard_of(float(fact.x), 1000), []).append(repr(fact))
    assert arrived == expected


def test_regular_addresses_are_spread_evenly():
    for values in (range(0, 32_000, 8), [f"device-{n}" for n in range(4000)]):
        homes = [shard_of(value, 4) for value in values]
        assert all(900 < homes.count(shard) < 1100 for shard in range(4))
