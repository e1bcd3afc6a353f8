"""Replaces a file so that a crash at any moment leaves the old one or the new one, whole.

The new contents are written to a draft beside the file, which is then renamed. A writer holds a
lock on its own draft and on nothing else, so it never waits for anyone. A draft that no one has
locked was left by a process that was killed, and the next writer of that file removes it.

Snapshots are written through `replacing`, and the command line's outputs through
`replacing_quickly`, which neither locks nor syncs.
"""

from __future__ import annotations

import errno
import os
import stat
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

_MOST_LINKS = 40  # as many as Linux follows


def named_descriptor(path: Path) -> int | None:
    """The open descriptor of this process that a path such as /dev/stdout or /dev/fd/3 names.

    Such a path looks like a link to an ordinary file when the shell has redirected it to one.
    """
    folders = {os.path.realpath(f) for f in ("/dev/fd", "/proc/self/fd", "/proc/thread-self/fd")}
    for _ in range(_MOST_LINKS):
        if os.path.realpath(path.parent) in folders and path.name.isdecimal():
            return int(path.name)
        if not path.is_symlink():
            break
        path = path.parent / path.readlink()
    return None


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Give an empty draft to write, which takes the place of `path` if the block ends well.

    The file keeps its permissions, and its owner where that is allowed. It is on the disk when
    the block has ended.
    """
    if named_descriptor(path) is not None or (path.exists() and not path.is_file()):
        raise OSError(errno.EISDIR if path.is_dir() else errno.EINVAL, "Not a file", str(path))
    path = path.resolve()
    if not path.parent.is_dir():
        raise FileNotFoundError(errno.ENOENT, "No such folder", str(path.parent))
    import hashlib  # It loads OpenSSL, for which `rete run` should not wait.

    prefix = f".rete-{hashlib.sha256(os.fsencode(path.name)).hexdigest()[:16]}-"
    for draft in path.parent.glob(f"{prefix}*.part"):
        _remove_if_abandoned(draft)
    with _locked_draft(path, prefix) as draft:
        yield draft
        with draft.open("r+b") as file:
            _copy_access(path, draft)
            os.fsync(file.fileno())
        draft.replace(path)
    _sync_folder(path.parent)


@contextmanager
def replacing_quickly(path: Path) -> Iterator[Path]:
    """Like `replacing`, for a file that can be made again.

    The draft is neither synced nor locked, so many can be pending without a descriptor each.
    """
    with _draft(path, ".rete-") as draft:
        yield draft
        _copy_access(path, draft)
        draft.replace(path)


@contextmanager
def _draft(path: Path, prefix: str) -> Iterator[Path]:
    draft = path.with_name(f"{prefix}{os.urandom(8).hex()}.part")
    try:
        # Until the draft has the old file's permissions, only its owner may read it.
        draft.touch(0o600 if path.exists() else 0o666, exist_ok=False)
        yield draft
    finally:
        draft.unlink(missing_ok=True)


@contextmanager
def _locked_draft(path: Path, prefix: str) -> Iterator[Path]:
    """Create a draft, and hold its lock until the block ends.

    Another writer may remove a new draft as abandoned before it is locked, hence the loop.
    """
    while True:
        with _draft(path, prefix) as draft:
            try:
                file = draft.open("r+b")
            except FileNotFoundError:
                continue
            with file:
                if _lock(file.fileno()) is not False and draft.exists():
                    if sys.platform == "win32":
                        file.close()  # Windows cannot rename an open file
                    yield draft
                    return


def _lock(descriptor: int) -> bool | None:
    """Try to lock a file. False if another writer holds the lock, and None if locks do not work."""
    if sys.platform == "win32":
        return None
    import fcntl

    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    except OSError:
        return None
    return True


def _remove_if_abandoned(draft: Path) -> None:
    with suppress(OSError), draft.open("r+b", buffering=0) as file:
        if _lock(file.fileno()):
            draft.unlink()


def _copy_access(path: Path, draft: Path) -> None:
    """Give the draft the old file's owner, mode and access control list, as far as allowed."""
    try:
        old = path.stat()
    except FileNotFoundError:
        return
    if sys.platform != "win32":
        for owner, group in ((-1, old.st_gid), (old.st_uid, -1)):
            with suppress(OSError):  # only root may give a file away
                os.chown(draft, owner, group)
    draft.chmod(stat.S_IMODE(old.st_mode))
    if sys.platform == "linux":
        with suppress(OSError):  # most files have no access control list
            name = "system.posix_acl_access"
            os.setxattr(draft, name, os.getxattr(path, name))


def _sync_folder(folder: Path) -> None:
    """Make the renaming durable. That cannot be done on Windows, or in a write-only folder."""
    try:
        descriptor = os.open(folder, os.O_RDONLY)
    except PermissionError:
        return
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
