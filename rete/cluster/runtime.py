"""The Ray that a cluster runs on: the program's own, or else a private one.

A process can have only one Ray, so its clusters share the private one, and the last of them to
close shuts it down. A forked child inherits its parent's connection to Ray, but not the threads
that serve it. The child must therefore neither use that connection nor close it.
"""

from __future__ import annotations

import atexit
import ctypes
import logging
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from threading import Lock

import ray

from rete.cluster.guards import guarded
from rete.errors import RuleError

_lock = Lock()
_private_users = 0  # This many clusters are using the private Ray.
_is_inherited = False  # True in a process that was forked while its parent had a Ray.


@contextmanager
def ray_running(workers: int) -> Iterator[None]:
    """A block in which Ray is running. A private Ray is started if there is none."""
    global _private_users
    refuse_if_forked()
    with _lock:
        is_private = _private_users > 0 or not ray.is_initialized()
        if not ray.is_initialized():
            start_private_ray(workers)
        _private_users += is_private
    try:
        yield
    finally:
        if not _is_inherited:
            with _lock:
                _private_users -= is_private
                if is_private and not _private_users:
                    ray.shutdown()


def start_private_ray(workers: int) -> None:
    """Start a Ray of one node on loopback, with this many worker processes ready."""
    with guarded() as options:
        ray.init("local", num_cpus=workers, logging_level=logging.ERROR, **options)


def is_forked() -> bool:
    """True if this process's Ray belongs to the process from which it was forked."""
    return _is_inherited


def refuse_if_forked() -> None:
    if _is_inherited:
        raise RuleError(
            "a cluster cannot be used in a process that was forked while Ray was running. Use it "
            "in the parent, or start this process with multiprocessing's 'spawn' method and make "
            "a Cluster here."
        )


def _after_fork() -> None:
    global _is_inherited
    # If the lock is held, another thread of the parent was starting or stopping Ray.
    if _lock.locked() or ray.is_initialized():
        _is_inherited = True
        atexit.unregister(ray.shutdown)
        atexit.register(_abandon_ray)


def _abandon_ray() -> None:
    """Let a forked child exit without running the destructors of Ray's C++ objects.

    Those signal threads that only the parent has, which would crash the child.
    """
    # A reference that is never given back keeps Python from freeing what Ray's modules hold.
    modules = [each for name, each in list(sys.modules.items()) if name.partition(".")[0] == "ray"]
    held = [list(vars(module).values()) for module in modules if module is not None]
    ctypes.pythonapi.Py_IncRef(ctypes.py_object(held))
    # The C library would destroy the rest once Python has finished. With glibc we can end the
    # process just before that, with its proper exit status.
    libc = ctypes.CDLL(None)
    if hasattr(libc, "on_exit"):
        libc.on_exit(libc._exit, None)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
