"""Keeps a Ray that we start from using any network but loopback.

Left to itself, Ray listens on the machine's outward address, and its API server asks the cloud
providers' metadata hosts where it is running, even with the dashboard and usage reports turned
off. Ray has no public switch for either, so `guarded` patches two of its private names.

A patch that silently stopped working would be worse than none. `guarded` therefore accepts only
the release of Ray whose source we have read, and first checks that each patched name still
controls what it did there. A Ray that the program has started itself is never patched or checked.
"""

from __future__ import annotations

import os
import pkgutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from inspect import unwrap
from ipaddress import ip_address
from types import CodeType
from typing import Any
from unittest import mock

import ray

from rete.errors import ReteError

_RELEASE = "2.61"  # Keep this in step with the bound in pyproject.toml.
_NODE = "ray._private.node.Node"
_SERVICES = "ray._private.services"
_API_SERVER = f"{_NODE}.start_api_server"
_OUTWARD_SWITCH = "ray._private.ray_constants.ENABLE_RAY_CLUSTER"
# Despite its name, this variable sets that switch on every system.
_OUTWARD_VARIABLE = "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"


@contextmanager
def guarded() -> Iterator[dict[str, Any]]:
    """A block in which to start a Ray node. It gives the options that the node must be passed.

    Raises:
        ReteError: The guards may not hold on the installed Ray. Nothing has been started.
    """
    _require(ray.__version__.startswith(f"{_RELEASE}."), "that release has not been checked")
    _check_api_server()
    _check_outward_switch()
    environment = {
        "RAY_USAGE_STATS_ENABLED": "0",
        _OUTWARD_VARIABLE: "0",
        # The shards must be able to import whatever this process can.
        "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path)),
    }
    with (
        mock.patch.dict(os.environ, environment),
        # The variable reaches only new processes. This one read it when it imported Ray.
        mock.patch(_OUTWARD_SWITCH, False),
        mock.patch(_API_SERVER, lambda *_, **__: None),
    ):
        # A node that finds a TPU asks a metadata host about it. Given a count, it does not look.
        yield {"include_dashboard": False, "resources": {"TPU": 0}}


def _check_api_server() -> None:
    """Check that the patched method is the only way in which a node starts the API server."""
    _find(_API_SERVER)
    _require(
        _functions_using(_SERVICES, "dashboard.py") == {"start_api_server"}
        and _functions_using(_NODE, "services", "start_api_server") == {"start_api_server"}
        and "start_head_processes" in _functions_using(_NODE, "start_api_server"),
        f"{_API_SERVER} is no longer the one way in which the API server starts",
    )


def _check_outward_switch() -> None:
    """Check that turning the switch off gives a node a loopback address."""
    _find(_OUTWARD_SWITCH)
    _require(
        _find("ray._private.ray_constants.ENABLE_RAY_CLUSTERS_ENV_VAR") == _OUTWARD_VARIABLE,
        f"{_OUTWARD_VARIABLE} no longer sets {_OUTWARD_SWITCH}",
    )
    fault = f"{_OUTWARD_SWITCH} no longer keeps a node on loopback"
    _require("get_node_ip_address" in _functions_using(_SERVICES, "ENABLE_RAY_CLUSTER"), fault)
    # Ray's search for the outward address opens a socket, so this trial must not reach it.
    search = f"{_SERVICES}.node_ip_address_from_perspective"
    _find(search)
    with mock.patch(_OUTWARD_SWITCH, False), mock.patch(search, return_value="0.0.0.0"):
        _require(ip_address(_find(f"{_SERVICES}.get_node_ip_address")()).is_loopback, fault)


def _functions_using(owner: str, *words: str) -> set[str]:
    """The names of a class's or module's functions that use all these names or strings."""
    return {
        name
        for name, value in vars(_find(owner)).items()
        if isinstance(code := getattr(unwrap(value), "__code__", None), CodeType)
        and all(word in code.co_names or word in code.co_consts for word in words)
    }


def _find(name: str) -> Any:
    try:
        return pkgutil.resolve_name(name)
    except (ImportError, AttributeError):
        raise _refusal(f"{name} is gone") from None


def _require(holds: bool, fault: str) -> None:
    if not holds:
        raise _refusal(fault)


def _refusal(fault: str) -> ReteError:
    return ReteError(
        f"cannot keep a private Ray {ray.__version__} off the network: {fault}. Install "
        f"'ray=={_RELEASE}.*', or call ray.init() yourself before you make a Cluster."
    )
