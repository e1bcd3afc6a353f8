"""Replaces a file so that a crash at any moment leaves the old one or the new one, whole."""

from __future__ import annotations

import errno
import hashlib
import os
import shutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Gives an empty draft to write. It takes the place of `path` if the block ends well."""
    path = path.resolve()
    if path.exists() and not path.is_file():
        raise OSError(errno.EISDIR if path.is_dir() else errno.EINVAL, "Not a file", str(path))
    if not path.parent.is_dir():
        raise FileNotFoundError(errno.ENOENT, "No such folder", str(path.parent))
    prefix = f".rete-{hashlib.sha256(os.fsencode(path.name)).hexdigest()[:16]}-"
    with _alone_in(path.parent) as (folder, is_alone):
        for left in path.parent.glob(f"{prefix}*.part") if is_alone else ():
            left.unlink(missing_ok=True)  # by a process that was killed
        draft = path.with_name(f"{prefix}{os.urandom(8).hex()}.part")
        try:
            draft.touch(0o600 if path.exists() else 0o666, exist_ok=False)
            yield draft
            with draft.open("r+b") as file:
                with suppress(FileNotFoundError):
                    shutil.copymode(path, draft)
                os.fsync(file.fileno())
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
        if folder is not None:
            os.fsync(folder)


@contextmanager
def _alone_in(path: Path) -> Iterator[tuple[int | None, bool]]:
    """A folder's descriptor, and whether every other writer of drafts in it waits meanwhile."""
    if sys.platform == "win32":
        yield None, False
        return
    import fcntl

    folder = os.open(path, os.O_RDONLY)
    try:
        try:
            fcntl.flock(folder, fcntl.LOCK_EX)
            is_alone = True
        except OSError:  # some network file systems have no such locks
            is_alone = False
        yield folder, is_alone
    finally:
        os.close(folder)
