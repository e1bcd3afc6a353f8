"""Claims a journal's file for one engine, and reads one that a crash has left unfinished.

SQLite repairs a file as it opens it, and quietly drops all of its write-ahead log that follows a
bad frame. That is right for a torn tail, but would lose changes after any other damage. So the
repair is made on a copy, and checked, before the user's own file is touched.
"""

from __future__ import annotations

import gc
import os
import shutil
import sqlite3
import struct
import tempfile
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from rete.errors import InputError

IN_USE = "an engine has it open as its journal. Close that first."
_HEADER, _FRAME_HEADER = 32, 24  # Their sizes in a write-ahead log.


def claim(file: BinaryIO, is_shared: bool = False) -> bool:
    """Lock a file until it is closed. Return False if an engine has it as its journal."""
    if os.name == "nt":  # There, SQLite's own lock keeps out even those who only read.
        return True
    import fcntl

    for is_retry in (False, True):
        if is_retry:  # An engine of this process may have been dropped without being closed.
            gc.collect()
        with suppress(BlockingIOError):
            fcntl.flock(file, (fcntl.LOCK_SH if is_shared else fcntl.LOCK_EX) | fcntl.LOCK_NB)
            return True
    return False


@contextmanager
def undisturbed(path: Path, refusal: Exception) -> Iterator[None]:
    """Keep engines from opening a journal. Raise `refusal` if one has it open already.

    A snapshot is not locked, since its user may hold a lock of their own on it.
    """
    try:
        file = path.open("rb") if path.is_file() else None
    except OSError:  # The caller meets the same trouble, and reports it.
        file = None
    try:
        # A file system without locks cannot have a journal.
        with suppress(OSError):
            if file is not None and file.read(20)[18:] == b"\2\2" and not claim(file, True):
                raise refusal
        yield
    finally:
        if file is not None:
            file.close()


def beside(path: Path, suffix: str) -> Path:
    """Where SQLite keeps a file's "-wal" or its "-journal"."""
    return Path(f"{path.resolve()}{suffix}")


def has_write_ahead_log(path: Path) -> bool:
    """False for a snapshot. A log beside one is from a journal that the snapshot has replaced."""
    with path.open("rb") as file:
        header = file.read(20)
    if header.startswith(b"SQLite format 3\0") and header[18:] not in (b"\1\1", b"\2\2"):
        raise InputError("it is damaged or cut short.")
    return header[18:] != b"\1\1"


@contextmanager
def recovered(path: Path) -> Iterator[Path]:
    """A file with all that was committed to `path`, and that needs no other beside it."""
    log, undo = beside(path, "-wal"), beside(path, "-journal")
    has_log = has_write_ahead_log(path) and log.is_file() and log.stat().st_size > 0
    if not (has_log or undo.is_file()):
        yield path
        return
    if has_log and not path.stat().st_size:
        raise InputError("it is empty, but its write-ahead log is not.")
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "copy")
        shutil.copyfile(path, copy)
        shutil.copyfile(*(log, f"{copy}-wal") if has_log else (undo, f"{copy}-journal"))
        with closing(sqlite3.connect(copy)) as database:
            database.execute("PRAGMA synchronous = OFF")
            sound_frames = database.execute("PRAGMA wal_checkpoint").fetchone()[1]
        if has_log and _has_lost_commits(log, max(0, sound_frames)):
            raise InputError(f"its write-ahead log, {log.name}, is damaged before its end.")
        yield copy


def _has_lost_commits(log: Path, sound_frames: int) -> bool:
    """Does more than one transaction follow the frames that SQLite has accepted?

    The layout is that of sqlite.org/fileformat.html, section 4.
    """
    with log.open("rb") as file:
        header = file.read(_HEADER)
        if not file.read(1):
            return False
        if not _is_sound(header):
            return True
        page, salt, commits = int.from_bytes(header[8:12]), header[16:24], 0
        file.seek(_HEADER + sound_frames * (_FRAME_HEADER + page))
        while commits < 2 and len(frame := file.read(_FRAME_HEADER)) == _FRAME_HEADER:
            # Frames with another salt are left over from before the last checkpoint. The first
            # bad frame counts even if it is its salt that is damaged, by one half.
            is_current = frame[8:12] == salt[:4] or frame[12:16] == salt[4:]
            commits += is_current and any(frame[4:8])
            file.seek(page, os.SEEK_CUR)
    return commits > 1


def _is_sound(header: bytes) -> bool:
    """Check the header of a write-ahead log against its own checksum."""
    words = struct.unpack(">6I" if header[3] & 1 else "<6I", header[:24])
    first = second = 0
    for place in range(0, 6, 2):
        first = (first + words[place] + second) & 0xFFFFFFFF
        second = (second + words[place + 1] + first) & 0xFFFFFFFF
    return (first, second) == struct.unpack(">2I", header[24:])
