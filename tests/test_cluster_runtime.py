"""Starting and stopping Ray, and what must be the same in every process."""

import enum
import ipaddress
import os
import pickle
import subprocess
import sys
from datetime import UTC, date, datetime, time, timedelta, timezone
from decimal import Decimal
from fractions import Fraction
from pathlib import PurePath
from uuid import UUID

import numpy
import psutil
import pytest
import ray
from shards import Link, Node

from rete.cluster import Cluster
from rete.cluster.batches import pack_facts
from rete.cluster.placement import shard_of
from rete.cluster.runtime import start_private_ray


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


def python(code, **environment):
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join(sys.path), **environment}
    command = [sys.executable, "-c", code]
    return subprocess.run(command, env=environment, capture_output=True, text=True)


def test_equal_values_land_together_in_every_process():
    assert [len(each) for each in places()] == [1] * len(EQUALS)
    for seed in "12":
        code = "from test_cluster_runtime import places; print(places())"
        assert python(code, PYTHONHASHSEED=seed).stdout == f"{places()}\n"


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


def test_without_ray_the_error_names_the_extra():
    failed = python("import sys; sys.modules['ray'] = None; from rete.cluster import Cluster")
    assert "ImportError: this needs ray, which rete-yield's extra [ray] installs" in failed.stderr


def test_a_private_ray_is_on_loopback_alone_and_goes_with_its_last_cluster():
    environment = dict(os.environ)
    with Cluster(shards=1) as first:
        with Cluster(shards=1):
            processes = psutil.Process().children(recursive=True)
            sockets = [each for p in [psutil.Process(), *processes] for each in p.net_connections()]
            hosts = {end.ip for each in sockets for end in (each.laddr, each.raddr) if end}
            assert hosts and all(
                ipaddress.ip_address(h.removeprefix("::ffff:")).is_loopback for h in hosts
            )
            assert not [
                p for p in processes if any(w.endswith("dashboard.py") for w in p.cmdline())
            ]
            assert processes[0].environ()["RAY_USAGE_STATS_ENABLED"] == "0"
        first.insert(Node(1))
    assert not ray.is_initialized() and dict(os.environ).items() >= environment.items()
    _, alive = psutil.wait_procs(processes, timeout=30)
    assert [process for process in alive if process.status() != psutil.STATUS_ZOMBIE] == []


def test_the_programs_own_ray_is_used_and_left_running():
    start_private_ray(1)
    try:
        with Cluster(shards=2) as cluster:
            cluster.insert(Node(1))
        assert ray.get(ray.put(7)) == 7
    finally:
        ray.shutdown()


CLOSER = """
from shards import Node
from rete.cluster import Cluster

with Cluster(shards=1) as other:
    with Cluster(shards=1) as cluster:
        cluster.insert(Node(0))
        cluster.load(Node, [(str(n),) for n in range(200_000)])
    other.count(Node)
"""


def test_closing_with_a_batch_on_its_way_prints_nothing():
    closed = python(CLOSER)
    assert (closed.returncode, closed.stdout, closed.stderr) == (0, "", "")
