"""Ray nodes for the tests. Each is started under the guards of the private Ray."""

import ipaddress
import os
import time
from contextlib import contextmanager, suppress
from unittest import mock

import psutil
import ray
from ray._private.node import Node
from ray._private.parameter import RayParams
from ray.exceptions import OutOfMemoryError, TaskUnschedulableError
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from rete.cluster.guards import guarded
from rete.cluster.runtime import start_private_ray

# By default Ray takes a quarter of a minute to declare a node dead. A node that is only slow still
# has ten seconds to answer each check.
QUICK_HEALTH_CHECKS = {
    "RAY_health_check_initial_delay_ms": "0",
    "RAY_health_check_period_ms": "200",
}


@contextmanager
def own_ray(workers):
    """A Ray that clusters take for the program's own."""
    with mock.patch.dict(os.environ, QUICK_HEALTH_CHECKS):
        start_private_ray(workers)
    try:
        yield
    finally:
        ray.shutdown()


@contextmanager
def second_node(**environment):
    """One more node for the running Ray."""
    address = ray.get_runtime_context().gcs_address
    assert is_loopback(address.rpartition(":")[0])
    with guarded() as options, mock.patch.dict(os.environ, environment):
        parameters = RayParams(
            gcs_address=address,
            num_cpus=1,
            object_store_memory=100 << 20,
            node_manager_port=0,
            include_log_monitor=False,
            **options,
        )
        node = Node(parameters, head=False, shutdown_at_exit=False)
    try:
        wait_until_schedulable(node)
        yield node
    finally:
        kill_node(node)


def wait_until_schedulable(node):
    """The first node hears of a new one a moment after it has started."""
    there = NodeAffinitySchedulingStrategy(node.node_id, soft=False)
    probe = ray.remote(num_cpus=0, max_retries=0, scheduling_strategy=there)(lambda: None)
    for _ in range(600):
        # A kill for memory also shows that the task got there.
        with suppress(TaskUnschedulableError):
            with suppress(OutOfMemoryError):
                ray.get(probe.remote())
            return
        time.sleep(0.1)
    raise TimeoutError("Ray gives the second node no work")


def kill_node(node):
    """Kill all of a node's processes without warning, as a power cut would."""
    running = [info.process for infos in node.all_processes.values() for info in infos]
    roots = [psutil.Process(process.pid) for process in running if process.poll() is None]
    for process in [*roots, *(child for root in roots for child in root.children(recursive=True))]:
        with suppress(psutil.NoSuchProcess):
            process.kill()
    node.kill_all_processes(check_alive=False, wait=True)


def is_loopback(host):
    return ipaddress.ip_address(host.strip("[]").removeprefix("::ffff:")).is_loopback


def check_guards():
    """Assert that the guards hold for this process and all that it has started."""
    hosts, raylets = set(), 0
    for process in [psutil.Process(), *psutil.Process().children(recursive=True)]:
        with suppress(psutil.NoSuchProcess):
            sockets = process.net_connections()
            hosts.update(end.ip for each in sockets for end in (each.laddr, each.raddr) if end)
            words = process.cmdline()
            assert not any(word.endswith("dashboard.py") for word in words)
            if words and words[0].endswith("raylet"):
                raylets += 1
                assert process.environ()["RAY_USAGE_STATS_ENABLED"] == "0"
    assert hosts and all(map(is_loopback, hosts)), hosts
    assert raylets == sum(node["Alive"] for node in ray.nodes())
