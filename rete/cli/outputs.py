"""Output files, which appear whole or not at all."""

from __future__ import annotations

import os
from pathlib import Path
from typing import IO, Self


class Outputs:
    """Files are written under other names, and all get their own when the block ends well."""

    def __init__(self) -> None:
        self._drafts: list[tuple[Path, Path]] = []

    def open(self, path: Path) -> IO[bytes]:
        if path.exists() and not path.is_file():
            return path.open("wb")  # a device or a pipe, which must not be replaced
        path = path.resolve()
        path.parent.mkdir(parents=True, exist_ok=True)
        draft = path.with_name(f".rete-{os.urandom(8).hex()}.part")
        self._drafts.append((draft, path))
        return draft.open("xb")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        try:
            for draft, path in self._drafts if error is None else ():
                draft.replace(path)
        finally:
            for draft, _ in self._drafts:
                draft.unlink(missing_ok=True)
