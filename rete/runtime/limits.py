"""The default for `max_memory`, and the errors that name what has exceeded it.

The counting is done by `yieldindex.storage.budget`, which raises `OverBudget`. The engine turns
that into one of the `LimitError`s here, which tell the user which rule or derivation to look at.
"""

from __future__ import annotations

import os
import re
import sys
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import cache
from numbers import Real
from pathlib import Path, PurePosixPath
from typing import Any

from rete.derivation.catalog import Catalog
from rete.derivation.stratum import Stratum
from rete.errors import LimitError, RuleError, show
from rete.language.clauses import Clause
from rete.matching.production import Production
from rete.network.class_node import ClassNode
from rete.network.nodes import Node

_UNLIMITED = 1 << 62
# The bytes to assume on a machine that does not report its memory.
_ASSUMED_MEMORY = 8_000_000_000


def memory_limit(max_memory: Any) -> int:
    """Check `max_memory`, and return it in bytes. None means 3/4 of what the process may use."""
    if max_memory is None:
        return _default_limit()
    if (
        isinstance(max_memory, bool)
        or not isinstance(max_memory, Real)
        or not float(max_memory) >= 1
    ):
        raise RuleError(f"max_memory must be None or a number of bytes, not {show(max_memory)}.")
    return int(min(_UNLIMITED, float(max_memory)))


@cache
def _default_limit() -> int:
    return allowed_memory(Path("/")) // 4 * 3


def allowed_memory(root: Path) -> int:
    """The least of the machine's memory and the limits of this process's cgroups.

    `root` is the directory that holds `proc` and `sys`.
    """
    limits = [_machine_memory(root)]
    with suppress(OSError):
        for file in _limit_files(root):
            with suppress(OSError, ValueError):  # An unlimited cgroup's file says "max".
                limits.append(int(file.read_bytes()))
    return min(limit for limit in limits if limit > 0)


def _machine_memory(root: Path) -> int:
    with suppress(AttributeError, ValueError, OSError):
        if (pages := os.sysconf("SC_PHYS_PAGES")) > 0 and (size := os.sysconf("SC_PAGE_SIZE")) > 0:
            return pages * size
    with suppress(OSError):
        if total := re.search(rb"MemTotal:\s*([1-9]\d*) kB", (root / "proc/meminfo").read_bytes()):
            return 1024 * int(total[1])
    if sys.platform == "win32":
        import ctypes

        kilobytes = ctypes.c_ulonglong()
        if ctypes.windll.kernel32.GetPhysicallyInstalledSystemMemory(ctypes.byref(kilobytes)):
            return 1024 * kilobytes.value
    return _ASSUMED_MEMORY


def _limit_files(root: Path) -> Iterator[Path]:
    """The files that may hold a limit for this process's cgroups or their parents, v2 or v1."""
    for line in os.fsdecode((root / "proc/self/cgroup").read_bytes()).splitlines():
        controllers, _, path = line.partition(":")[2].partition(":")
        group = PurePosixPath(path.lstrip("/"))
        for folder in (group, *group.parents):
            if not controllers:
                yield root / "sys/fs/cgroup" / folder / "memory.max"
            elif "memory" in controllers.split(","):
                yield root / "sys/fs/cgroup/memory" / folder / "memory.limit_in_bytes"


def over_limit(catalog: Catalog, reader: object) -> LimitError:
    """The error for matching that has run out of room, naming the likely cause.

    It blames the owner of the largest node, if that node takes over a third of the limit, and
    otherwise the owner of the node that was being refreshed. Failing those it blames `reader`, the
    rule that was at work, if there is one.
    """
    network = catalog.network
    limit = network.budget.limit
    heaviest = max(network.nodes.values(), key=lambda node: node.nbytes(), default=None)
    node = heaviest if heaviest and heaviest.nbytes() > limit // 3 else network.refreshing
    owner = (node and _owner(node, reader)) or reader
    start = f"would take the engine past max_memory ({_size(limit)})"
    if isinstance(owner, Production):
        message = f"rule {owner.name!r} {start}. Look for patterns that share no variable."
        return LimitError(
            f"{message} Remove the rule, or raise the limit.", rule=owner.name, limit=limit
        )
    if isinstance(owner, Clause) and owner in catalog.dependencies.clauses.get(owner.head, ()):
        name = catalog.dependencies.clauses[owner.head][owner]
        first = owner.analysis.conditions[:1]
        return LimitError(
            f"deriving {owner.head.__name__} in {name!r} {start}. Look for a recursion that keeps "
            "making new values, or patterns that share no variable. Remove it, or raise the limit.",
            rule=name,
            limit=limit,
            place=owner.origin.place_of(first[0]) if owner.origin and first else None,
        )
    return no_room(limit)


def no_room(limit: int) -> LimitError:
    """The error for a call that does not fit, when no rule or derivation is to blame."""
    return LimitError(
        f"this call would take the engine past max_memory ({_size(limit)}). Ask for less, retract "
        "some facts, or raise the limit.",
        limit=limit,
    )


def _owner(node: Node, reader: object) -> object:
    """The nearest clause or rule that a node works for, or None.

    Among rules that are equally near, `reader` is preferred. Within a stratum, the owner is the
    clause whose join has produced the most results.
    """
    nodes: Iterable[Any] = [node]
    while nodes and not isinstance(node, ClassNode):
        for each in nodes:
            if isinstance(each, Stratum) and each.clauses:
                return each.busiest_clause()
        consumers = dict.fromkeys(consumer for each in nodes for consumer in each.consumers)
        productions = [consumer for consumer in consumers if isinstance(consumer, Production)]
        if productions:
            return reader if reader in productions else productions[0]
        nodes = [consumer for consumer in consumers if isinstance(consumer, Node)]
    return None


def _size(size: int) -> str:
    for unit, step in (("GB", 1e9), ("MB", 1e6)):
        if size >= step:
            return f"{size / step:.3g} {unit}"
    return f"{size:,} bytes"
