import gc
import signal

import pytest
from support import Clock

from rete import Engine


@pytest.fixture
def engine():
    return Engine()


@pytest.fixture
def interruptible():
    """A shell's background job ignores Ctrl-C. Python drops one that strikes in the collector's
    callbacks, and Hypothesis has put one there."""
    former = signal.signal(signal.SIGINT, signal.default_int_handler)
    gc.collect()
    gc.disable()
    yield
    gc.enable()
    signal.signal(signal.SIGINT, former)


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
