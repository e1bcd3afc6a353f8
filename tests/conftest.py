import gc
import signal
from contextlib import ExitStack
from functools import cache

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


_cluster_exits = ExitStack()


@cache
def _shared_cluster():
    from ray_nodes import own_ray

    from rete.cluster import Cluster

    _cluster_exits.callback(_shared_cluster.cache_clear)
    _cluster_exits.enter_context(own_ray(workers=3))
    clock = Clock()
    cluster = _cluster_exits.enter_context(Cluster(shards=3, clock=clock))
    cluster.clock = clock
    return cluster


@pytest.fixture
def cluster(tmp_path):
    """Three shards with no rules and no facts. Starting them takes seconds, so tests share them."""
    from shards import empty

    return empty(_shared_cluster(), tmp_path)


@pytest.hookimpl(trylast=True)  # The test's own fixtures are torn down first.
def pytest_runtest_teardown(item, nextitem):
    """One Ray serves all the cluster's test files, and is gone before any other file begins."""
    if not nextitem or not (nextitem.path == item.path or nextitem.path.match("test_cluster*")):
        _cluster_exits.close()
