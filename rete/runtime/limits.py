"""The default for `max_memory`, from what the machine and its cgroups allow.

The counting is done by `yieldindex.storage.budget`, and `overruns` words the errors.
"""

from __future__ import annotations

import os
import re
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from numbers import Real
from pathlib import Path, PurePosixPath
from typing import Any

from rete.errors import RuleError, show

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
