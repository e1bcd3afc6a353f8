import signal

import pytest
from support import Clock

from rete import Engine

# A shell's background job ignores Ctrl-C, which some tests wait for.
signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture
def engine():
    return Engine()


@pytest.fixture(scope="module")
def shared_cluster():
    from rete.cluster import Cluster

    clock = Clock()
    with Cluster(shards=3, clock=clock) as cluster:
        cluster.clock = clock
        yield cluster


@pytest.fixture
def cluster(shared_cluster, tmp_path):
    """Three shards with no rules and no facts. Starting them takes seconds, so tests share them."""
    from shards import empty

    return empty(shared_cluster, tmp_path)
