"""A program that takes a private Ray through its whole life, and prints what it saw as JSON.

Starting Ray is slow, so several tests in test_cluster_runtime.py share one run of this program.
"""

import json
import os
import sys
import threading
import warnings

import psutil
import ray
from ray_nodes import check_guards
from shards import Node

from rete import RuleError
from rete.cluster import Cluster


def refusal(act):
    try:
        act()
    except RuleError as error:
        return str(error)
    return None


def in_a_fork(cluster):
    """Fork while another thread is inside a call. The child leaves by an ordinary exit."""
    inside, done = threading.Event(), threading.Event()

    def hold():
        with cluster._locked():
            inside.set()
            done.wait()

    threading.Thread(target=hold).start()
    inside.wait()
    reader, writer = os.pipe()
    with warnings.catch_warnings(action="ignore"):  # Python 3.12 warns of forking with threads.
        child = os.fork()
    if not child:
        acts = [
            lambda: cluster.insert(Node(2)),
            lambda: cluster.count(Node),
            lambda: cluster.rule(Node.of())(lambda: None),
            cluster.run,
            cluster.halt,
            lambda: Cluster(shards=1),
        ]
        os.write(writer, json.dumps(list(map(refusal, acts))).encode())
        sys.exit(7)  # This leaves the `with` blocks, and so closes the clusters.
    os.close(writer)
    done.set()
    try:
        status = psutil.Process(child).wait(60)
    except psutil.TimeoutExpired:
        psutil.Process(child).kill()
        raise
    return status, json.loads(os.read(reader, 1 << 16))


seen, environment = {}, dict(os.environ)
with Cluster(shards=1) as first:
    with Cluster(shards=1) as second:
        second.insert(Node(0))
        check_guards()
        seen["child's status"], seen["child's errors"] = in_a_fork(second)
        seen["count after the fork"] = second.count(Node)
        seen["rebuilds after the fork"] = second._pool.rebuilds - 1
        processes = psutil.Process().children(recursive=True)
        second.load(Node, [(str(n),) for n in range(200_000)])  # It is still on its way at closing.
    first.insert(Node(1))
    seen["count after the other closed"] = first.count(Node)
seen["is running"] = ray.is_initialized()
seen["keeps the environment"] = dict(os.environ).items() >= environment.items()
_, alive = psutil.wait_procs(processes, timeout=30)
seen["left behind"] = [each.name() for each in alive if each.status() != psutil.STATUS_ZOMBIE]
print(json.dumps(seen))
