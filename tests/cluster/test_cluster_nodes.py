"""A cluster on two Ray nodes of this machine."""

import os
import sys
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import pytest
import ray
from ray.exceptions import OutOfMemoryError
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy
from ray_nodes import check_guards, kill_node, second_node
from shards import Diary, Flag, Level, Link, Node, Note, Reach, address_on

from rete import Engine, Fact, LimitError, V, call
from rete.cluster import Cluster, link
from rete.cluster.placement import shard_of
from rete.cluster.shard import Actor


def nodes_of(cluster):
    node_id = call(lambda: ray.get_runtime_context().get_node_id())
    addresses = [address_on(shard, len(cluster._shards)) for shard in cluster._shards]
    return [
        match.node
        for address in addresses
        for match in cluster.match(~Level.of(V.x, V._), V.node == node_id, x=address)
    ]


def test_losing_a_node_in_mid_run_changes_no_firing_and_no_fact(cluster, tmp_path):
    diary, signal = Diary(tmp_path / "diary"), tmp_path / "signal"

    def program(each, stop_at=None):
        """Each firing leads to the next, so a round has one, and none of them can repeat."""
        each.derive(Node.of(V.y), when=[Node.of(V.x), Link.of(V.x, V.y)])

        @each.rule(Node.of(V.x))
        def visit(x, engine):
            if x == stop_at and not signal.exists():
                signal.touch()
                time.sleep(600)
            diary.add(x)
            engine.insert(Link(x, min(40, x + 1)), Reach(x + 1, x), Flag(x % 7))

        # These are large enough to travel through the object store, as a checkpoint then does.
        each.insert(Node(0), *(Note(n, os.urandom(100_000)) for n in range(60)))
        fired, facts = each.run(), Counter(each.facts(Fact))
        each.retract(Node(0))
        return fired, diary.entries(), diary.take(), facts, Counter(each.facts(Fact))

    def cut_the_power():
        deadline = time.monotonic() + 120
        while not signal.exists() and time.monotonic() < deadline:
            time.sleep(0.01)
        kill_node(node)

    expected = program(Engine())
    with second_node() as node, Cluster(shards=2) as spread, ThreadPoolExecutor() as threads:
        before = nodes_of(spread)
        assert len(set(before)) == 2 and node.node_id in before
        check_guards()
        stop_at = next(x for x in range(20, 40) if before[shard_of(x, 2)] == node.node_id)
        cut = threads.submit(cut_the_power)
        assert program(spread, stop_at) == expected and signal.exists()
        cut.result()
        assert set(nodes_of(spread)) == set(before) - {node.node_id}


@pytest.mark.skipif(sys.platform != "linux", reason="Ray's memory monitor runs only on Linux")
def test_kills_by_the_real_memory_monitor(cluster, tmp_path, monkeypatch):
    """The second node's threshold is so low that its monitor kills whatever works there."""
    monkeypatch.setattr(link, "_MOST_LOSSES", 2)
    doomed = iter(range(3))  # The first run gives up after two, and the second survives one.

    def start_actor():
        home = ray.get_runtime_context().get_node_id()
        place = home if next(doomed, None) is None else node.node_id
        there = NodeAffinitySchedulingStrategy(place, soft=False)
        return ray.remote(Actor).options(**{**link._OPTIONS, "scheduling_strategy": there}).remote()

    @cluster.rule(Node.of(V.x))
    def work(x, engine):
        if "IS_SHORT_OF_MEMORY" in os.environ:
            time.sleep(60)
        engine.insert(Flag(x))

    cluster.insert(Node(address_on(1)))
    with second_node(RAY_memory_usage_threshold="0.000001", IS_SHORT_OF_MEMORY="1") as node:
        monkeypatch.setattr(link, "_start_actor", start_actor)
        cluster._pool._links[1].replace_actor()
        with pytest.raises(LimitError, match=r"shard 1 .* out of memory") as raised:
            cluster.run()
        assert isinstance(raised.value.__cause__, OutOfMemoryError)
        assert (cluster.run(), cluster.facts(Flag)) == (1, [Flag(address_on(1))])
