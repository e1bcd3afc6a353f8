"""Starting and stopping Ray, and the guards on a private one."""

import json
from pathlib import Path

import pytest
import ray
from ray._private import node, ray_constants, services
from shards import Node, python

from rete import ReteError, RuleError
from rete.cluster import Cluster, guards
from rete.cluster.runtime import start_private_ray


def test_without_ray_the_error_names_the_extra():
    code = "import sys; sys.modules['ray'] = None; from rete.cluster import Cluster"
    failed = python("-c", code)
    assert "ImportError: this needs ray, which rete-yield's extra [ray] installs" in failed.stderr


def test_the_programs_own_ray_is_used_unchecked_and_left_running(cluster, monkeypatch):
    monkeypatch.setattr(ray, "__version__", "3.0.0")
    with Cluster(shards=1) as other:
        other.insert(Node(1))
    assert ray.get(ray.put(7)) == 7 and cluster.count(Node) == 0
    assert repr(other) == "<Cluster: 1 shard, 0 rules, 0 derivations, closed>"


def test_a_cluster_whose_ray_was_shut_down_does_not_start_another(cluster, monkeypatch):
    monkeypatch.setattr(ray, "init", lambda *_, **__: pytest.fail("Ray was started"))
    monkeypatch.setattr(ray, "is_initialized", lambda: False)
    with pytest.raises(RuleError, match="Ray has been shut down"):
        cluster.count(Node)


def starts_the_server(self):
    ray._private.services.start_api_server()


def ignores_the_switch():
    return ray_constants.ENABLE_RAY_CLUSTER or "0.0.0.0"


GONE = object()


@pytest.mark.parametrize(
    ("owner", "name", "value", "message"),
    [
        (ray, "__version__", "2.62.0", "2.62.0 .* has not been checked"),
        (ray, "__version__", "2.610.0", "has not been checked"),
        (node, "Node", GONE, "start_api_server is gone"),
        (node.Node, "start_api_server", GONE, "start_api_server is gone"),
        (node.Node, "start_api_server", lambda self: None, "no longer the one way"),
        (node.Node, "start_head_processes", lambda self: None, "no longer the one way"),
        (node.Node, "start_head_processes", starts_the_server, "no longer the one way"),
        (node.Node, "start_dashboard", starts_the_server, "no longer the one way"),
        (services, "start_dashboard", lambda: "dashboard.py", "no longer the one way"),
        (ray_constants, "ENABLE_RAY_CLUSTER", GONE, "ENABLE_RAY_CLUSTER is gone"),
        (ray_constants, "ENABLE_RAY_CLUSTERS_ENV_VAR", "RAY_OTHER", "no longer sets"),
        (services, "get_node_ip_address", lambda: "127.0.0.1", "no longer keeps a node on"),
        (services, "get_node_ip_address", ignores_the_switch, "no longer keeps a node on"),
    ],
)
def test_a_guard_that_no_longer_applies_stops_ray_from_starting(
    monkeypatch, owner, name, value, message
):
    monkeypatch.setattr(ray, "init", lambda *_, **__: pytest.fail("Ray was started"))
    if value is GONE:
        monkeypatch.delattr(owner, name)
    else:
        monkeypatch.setattr(owner, name, value, raising=False)
    with pytest.raises(ReteError, match=f"{message}.* call ray.init"):
        start_private_ray(1)


def test_a_guarded_node_does_not_look_for_the_tpu_that_it_would_ask_about(monkeypatch):
    from ray._private.accelerators import TPUAcceleratorManager
    from ray._private.resource_and_label_spec import ResourceAndLabelSpec

    monkeypatch.setattr(TPUAcceleratorManager, "get_current_node_num_accelerators", lambda: 4)
    find = ResourceAndLabelSpec._get_current_node_accelerator
    with guards.guarded() as options:
        assert find(0, {}) == (TPUAcceleratorManager, 4)
        assert find(0, options["resources"]) == (None, 0)


@pytest.fixture(scope="module")
def private_ray():
    """The program also asserts that its Ray is on loopback, with no server and no reports."""
    finished = python(str(Path(__file__).with_name("private_ray.py")))
    assert finished.returncode == 0, finished.stderr
    *printed, seen = finished.stdout.splitlines()
    return {**json.loads(seen), "printed": (printed, finished.stderr)}


def test_a_private_ray_is_on_loopback_alone_and_goes_with_its_last_cluster(private_ray):
    assert private_ray["count after the other closed"] == 1
    assert not private_ray["is running"] and private_ray["left behind"] == []
    assert private_ray["keeps the environment"]


def test_closing_with_a_batch_on_its_way_prints_nothing(private_ray):
    assert private_ray["printed"] == ([], "")


def test_a_forked_child_is_refused(private_ray):
    assert ["forked" in str(error) for error in private_ray["child's errors"]] == [True] * 6


def test_a_forked_childs_exit_leaves_the_parents_shards_running(private_ray):
    assert private_ray["child's status"] == 7
    assert (private_ray["count after the fork"], private_ray["rebuilds after the fork"]) == (1, 0)
