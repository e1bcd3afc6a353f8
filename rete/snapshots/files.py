"""Writes and reads the SQLite file that holds a snapshot's parts. `parts` gives them their meaning.

The file has one table with a row for each part, and a last row with a digest of the others. It is
written under a temporary name and then renamed, so a failed save leaves an earlier snapshot intact.

`read` takes a journal too. `ledger` has its tables, and `entries` makes parts of their rows.
"""

from __future__ import annotations

import hashlib
import os
import sqlite3
from collections.abc import Iterable, Sequence
from contextlib import closing
from pathlib import Path

from rete.data.replacing import replacing
from rete.errors import InputError
from rete.snapshots import entries, ledger, recovery
from rete.snapshots.ledger import APPLICATION, FORMAT, as_os_error
from rete.snapshots.parts import Part

_TABLE = "CREATE TABLE parts (number INTEGER PRIMARY KEY, kind TEXT NOT NULL, body TEXT NOT NULL)"


def _seal(parts: Sequence[Part]) -> Part:
    """A part with the digest of the others, since SQLite does not notice a changed value."""
    digest = hashlib.sha256()
    for kind, body in parts:
        digest.update(f"{kind} {len(body)}\n".encode())
        digest.update(body)
    return Part("digest", f'"{digest.hexdigest()}"'.encode())


def write(path: Path, parts: Sequence[Part]) -> None:
    # Releases that know only format 1 can read whatever has no event time.
    version = FORMAT if any(kind in ("progress", "waiting") for kind, _ in parts) else 1
    try:
        # SQLite's locks, journal and syncs are off: `replacing` locks the temporary file, syncs it
        # once at the end, and discards it on failure.
        with (
            replacing(path) as draft,
            closing(sqlite3.connect(f"{draft.as_uri()}?nolock=1", uri=True)) as database,
        ):
            database.executescript(
                "PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF;"
                f"PRAGMA application_id = {APPLICATION}; PRAGMA user_version = {version}; {_TABLE}"
            )
            insert = "INSERT INTO parts (kind, body) VALUES (?, CAST(? AS TEXT))"
            database.executemany(insert, [*parts, _seal(parts)])
            database.commit()
    except sqlite3.Error as error:
        raise as_os_error(error, path) from error


def read(path: Path) -> Iterable[Part] | None:
    """The parts of a snapshot or a journal, or None if the file is empty.

    This changes no file, and raises `InputError` for one that is unusable.
    """
    try:
        with recovery.recovered(path) as whole:
            with whole.open("rb") as file:
                header, size = file.read(100), os.fstat(file.fileno()).st_size
            return _parts(whole, header, size) if size else None
    except OSError as error:
        raise InputError(f"{error.strerror}.") from error
    except (sqlite3.Error, UnicodeError) as error:
        raise InputError(f"it is damaged or cut short ({error}).") from error


def _parts(path: Path, header: bytes, size: int) -> Iterable[Part]:
    # SQLite's header has the page size at byte 16 (1 means 65,536), `user_version` at byte 60, and
    # `application_id` at byte 68.
    if not header.startswith(b"SQLite format 3\0") or int.from_bytes(header[68:72]) != APPLICATION:
        raise InputError("it is not a snapshot, or has lost its beginning.")
    if (version := int.from_bytes(header[60:64])) > FORMAT:
        raise InputError(
            f"it has format {version}, and this release reads up to {FORMAT}. Upgrade."
        )
    page = int.from_bytes(header[16:18])
    if version and page and not size % (page if page > 1 else 65536):
        address = f"{path.resolve().as_uri()}?mode=ro&immutable=1"
        with closing(sqlite3.connect(address, uri=True)) as database:
            # Accept only the exact schema. A view or a generated column would make SQLite run code
            # from the file.
            tables = {sql for (sql,) in database.execute("SELECT sql FROM sqlite_master")}
            if tables == set(ledger.TABLES) and (rows := ledger.read(database)) is not None:
                return entries.to_parts(rows)
            query = "SELECT kind, CAST(ifnull(body, '') AS BLOB) FROM parts ORDER BY number"
            parts = [Part(*row) for row in database.execute(query)] if tables == {_TABLE} else []
            if parts and parts.pop() == _seal(parts):
                return parts
    raise InputError("it is damaged or cut short.")
