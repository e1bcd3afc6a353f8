"""The output files of a run, which appear whole or not at all."""

from __future__ import annotations

import os
import sys
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import IO

from rete.data.replacing import named_descriptor, replacing_quickly


class Outputs(ExitStack):
    """Writes files as drafts, which replace their targets only if the `with` block succeeds."""

    def __init__(self) -> None:
        super().__init__()
        self._drafts: dict[Path, Path] = {}

    def open(self, path: Path) -> IO[bytes]:
        if (descriptor := _open_already(path)) is not None:
            # Reopening the file would lose the descriptor's offset, and erase what `>>` should
            # keep.
            sys.stdout.flush()
            return os.fdopen(os.dup(descriptor), "wb")
        if path.exists() and not path.is_file():
            return path.open("wb")  # a device or a pipe, which must not be replaced
        path = path.resolve()
        if path not in self._drafts:
            path.parent.mkdir(parents=True, exist_ok=True)
            self._drafts[path] = self.enter_context(replacing_quickly(path))
        return self._drafts[path].open("wb")


def _open_already(path: Path) -> int | None:
    """The descriptor that the path names, or the standard stream that is going to that file."""
    if (descriptor := named_descriptor(path)) is not None:
        return descriptor
    for descriptor in (1, 2):
        with suppress(OSError):
            if os.path.samestat(path.stat(), os.fstat(descriptor)):
                return descriptor
    return None
