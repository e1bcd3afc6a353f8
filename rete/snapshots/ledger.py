"""The SQLite file of a journal: a durable map from numbers to lines of text.

A change is one *record*, appended to the table `log`, which costs one page of SQLite's write-ahead
log. Now and then the records are *folded* into the table `entries`, which has only the current text
of each key. A fold touches just the keys of those records, so it never takes long, and the file's
size follows the live entries.

SQLite does not notice a changed value, so each row has a CRC-32. The row with the key 0 has the sum
of the others' checksums, which shows a missing row too.
"""

from __future__ import annotations

import ctypes
import errno
import os
import sqlite3
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any
from weakref import WeakSet
from zlib import crc32

from rete.errors import InputError, RuleError
from rete.snapshots import recovery

FORMAT = 2
APPLICATION = int.from_bytes(b"Rete")
TABLES = (
    "CREATE TABLE entries (key INTEGER PRIMARY KEY, body TEXT NOT NULL, crc INTEGER NOT NULL)",
    "CREATE TABLE log (number INTEGER PRIMARY KEY, body TEXT NOT NULL, crc INTEGER NOT NULL)",
)
# The log is folded when it would have more than this many changes, or characters.
MOST_CHANGES, _MOST_TEXT = 2000, 1 << 20
_KEYS_AT_ONCE = 500

Changes = Mapping[int, str | None]  # None removes a key.


def as_os_error(error: sqlite3.Error, path: Path) -> OSError:
    is_full = getattr(error, "sqlite_errorcode", 0) == sqlite3.SQLITE_FULL
    return OSError(errno.ENOSPC if is_full else errno.EIO, str(error), str(path))


def _crc(key: int, body: str) -> int:
    return crc32(body.encode(), key & 0xFFFFFFFF)


def read(database: sqlite3.Connection) -> dict[int, str] | None:
    """The current entries, or None if the file is damaged."""
    if database.execute("PRAGMA integrity_check(1)").fetchall() != [("ok",)]:
        return None
    entries, total = {}, 0
    for key, body, crc in database.execute("SELECT * FROM entries"):
        if type(body) is not str or crc != _crc(key, body):
            return None
        entries[key], total = body, total + (key and crc)
    if entries.pop(0, None) != str(total):
        return None
    for place, (number, body, crc) in enumerate(database.execute("SELECT * FROM log"), 1):
        if number != place or type(body) is not str or crc != _crc(0, body):
            return None
        for key, _, text in (line.partition(" ") for line in body.split("\n")):
            if not key.isdecimal():
                return None
            if text:
                entries[int(key)] = text
            else:
                entries.pop(int(key), None)
    return entries


class Ledger:
    """One engine's hold on a file, which is made if there is none. Begin with `replace`.

    A write that fails raises `OSError`, and may or may not have reached the file.
    """

    def __init__(self, path: Path, is_synced: bool) -> None:
        self.path = path.resolve()
        self._is_synced, self._is_syncing = is_synced, True
        self._database: Any = None
        self._unfolded: dict[int, str | None] = {}
        self._changes = self._text = 0
        if not self.path.exists():  # The user has removed the journal, to start again.
            recovery.beside(path, "-wal").unlink(missing_ok=True)
        elif not self.path.is_file():
            raise InputError("it is not a regular file.")
        self._file = self.path.open("ab")
        try:
            if not recovery.claim(self._file):
                raise InputError(recovery.IN_USE)
        except BaseException:
            self._file.close()
            raise
        _open_ledgers.add(self)

    @property
    def is_ours(self) -> bool:
        """False in a forked child."""
        return not self._file.closed

    def replace(self, entries: Changes) -> None:
        """Make these the only entries, in one step. The file may be empty, or be a snapshot."""
        if not recovery.has_write_ahead_log(self.path):
            recovery.beside(self.path, "-wal").unlink(missing_ok=True)
        # Only on Linux do SQLite's locks not conflict with ours, which does their job anyway.
        options = "" if sys.platform in ("linux", "win32") else "?vfs=unix-none"
        try:
            database = self._database = sqlite3.connect(
                self.path.as_uri() + options,
                timeout=0,
                isolation_level=None,
                check_same_thread=False,
                uri=True,
            )
            self._execute = database.cursor().execute
            database.executescript(
                "PRAGMA locking_mode = EXCLUSIVE; PRAGMA auto_vacuum = FULL; PRAGMA fullfsync = ON;"
                "PRAGMA synchronous = FULL; PRAGMA journal_size_limit = 4200000"
            )
            with self._transaction():
                for table in ("parts", "entries", "log"):
                    database.execute(f"DROP TABLE IF EXISTS {table}")
                for statement in TABLES:
                    database.execute(statement)
                database.execute(f"PRAGMA application_id = {APPLICATION}")
                database.execute(f"PRAGMA user_version = {FORMAT}")
                self._put(entries, 0)
            if database.execute("PRAGMA auto_vacuum").fetchone() != (1,):
                database.executescript("PRAGMA auto_vacuum = FULL; VACUUM")
            database.executescript("PRAGMA journal_mode = WAL; PRAGMA wal_checkpoint(TRUNCATE)")
        except sqlite3.Error as error:
            raise as_os_error(error, self.path) from error

    def write(self, changes: Changes, is_urgent: bool) -> None:
        """Make changes, all or none. Those that are not urgent need not survive the machine."""
        if self._database is None:
            raise RuleError(
                "this process was forked from the one that keeps the journal, and cannot change "
                "the engine. Call close() here to go on without a journal."
            )
        try:
            if (is_syncing := is_urgent and self._is_synced) != self._is_syncing:
                self._execute(f"PRAGMA synchronous = {'FULL' if is_syncing else 'NORMAL'}")
                self._is_syncing = is_syncing
            self._unfolded.update(changes)
            self._changes += len(changes)
            if self._changes <= MOST_CHANGES:
                body = "\n".join([f"{key} {text or ''}" for key, text in changes.items()])
                self._text += len(body)
                if self._text <= _MOST_TEXT:
                    self._execute(
                        "INSERT INTO log VALUES (NULL, ?, ?)", (body, crc32(body.encode()))
                    )
                    return
            self._fold()
        except sqlite3.Error as error:
            raise as_os_error(error, self.path) from error

    def _fold(self) -> None:
        keys = sorted(self._unfolded)
        with self._transaction():
            total = int(self._execute("SELECT body FROM entries WHERE key = 0").fetchone()[0])
            for start in range(0, len(keys), _KEYS_AT_ONCE):
                some = keys[start : start + _KEYS_AT_ONCE]
                rows = f"FROM entries WHERE key IN ({','.join('?' * len(some))})"
                if (
                    old := self._execute(f"SELECT sum(crc) {rows}", some).fetchone()[0]
                ) is not None:
                    total -= old
                    self._execute(f"DELETE {rows}", some)
            self._put(self._unfolded, total)
            self._execute("DELETE FROM log")
        self._unfolded, self._changes, self._text = {}, 0, 0

    def _put(self, entries: Changes, total: int) -> None:
        rows = [(key, body, _crc(key, body)) for key, body in entries.items() if body]
        text = str(total + sum([row[2] for row in rows]))
        rows.append((0, text, _crc(0, text)))
        self._database.executemany("INSERT OR REPLACE INTO entries VALUES (?, ?, ?)", rows)

    @contextmanager
    def _transaction(self) -> Iterator[None]:
        try:
            self._execute("BEGIN IMMEDIATE")
            yield
            self._execute("COMMIT")
        finally:
            if self._database.in_transaction:
                with suppress(sqlite3.Error):
                    self._execute("ROLLBACK")

    def close(self) -> None:
        """Let go of the file. SQLite moves its write-ahead log into it, if there is room."""
        database, self._database = self._database, None
        try:
            if database is not None:
                database.close()
        finally:
            self._file.close()

    def disown(self) -> None:
        """In a forked child: closing the connection would remove the parent's write-ahead log."""
        if self._database is not None:
            ctypes.pythonapi.Py_IncRef(ctypes.py_object(self._database))
        self._database = None
        self._file.close()

    def __del__(self) -> None:
        if hasattr(self, "_file"):
            self.close()


_open_ledgers: WeakSet[Ledger] = WeakSet()


def _after_fork() -> None:
    for ledger in list(_open_ledgers):
        ledger.disown()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
