"""One Ray and one cluster, which the tests in this folder share."""

from contextlib import ExitStack
from functools import cache

import pytest
from support import Clock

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


def pytest_itemcollected(item):
    item.add_marker(pytest.mark.xdist_group("cluster"))


@pytest.hookimpl(trylast=True)  # The test's own fixtures are torn down first.
def pytest_runtest_teardown(item, nextitem):
    """One Ray serves all the cluster's test files, and is gone before any other file begins."""
    if not nextitem or nextitem.path.parent != item.path.parent:
        _cluster_exits.close()
