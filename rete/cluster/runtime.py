"""The Ray that a cluster runs on: the program's, or else a private one."""

from __future__ import annotations

import logging
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from threading import Lock
from unittest import mock

import ray

_lock = Lock()
_private_users = 0  # a process has one Ray, so its clusters share it


@contextmanager
def ray_running(workers: int) -> Iterator[None]:
    global _private_users
    with _lock:
        is_private = _private_users > 0 or not ray.is_initialized()
        if not ray.is_initialized():
            start_private_ray(workers)
        _private_users += is_private
    try:
        yield
    finally:
        with _lock:
            _private_users -= is_private
            if is_private and not _private_users:
                ray.shutdown()


def start_private_ray(workers: int) -> None:
    """Ray has no public switch for either patch. tests/test_cluster_runtime.py checks both."""
    environment = {
        "RAY_USAGE_STATS_ENABLED": "0",
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",  # on any system, this means loopback only
        "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path)),
    }
    with (
        mock.patch.dict(os.environ, environment),
        # This process may have imported Ray before that variable was set.
        mock.patch("ray._private.ray_constants.ENABLE_RAY_CLUSTER", False),
        # Even with the dashboard and reporting off, that server asks the clouds' metadata hosts.
        mock.patch("ray._private.node.Node.start_api_server", lambda *_, **__: None),
    ):
        ray.init("local", num_cpus=workers, include_dashboard=False, logging_level=logging.ERROR)
