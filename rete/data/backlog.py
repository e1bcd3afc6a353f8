"""Holds the parts of a text that cannot be interpreted until a later part has been read.

A source is read only once, as it may be a pipe. So `quoting` and `conversion` queue their input
here while they look ahead for a cell that resolves an ambiguity.
"""

from __future__ import annotations

import zlib
from collections.abc import Iterator
from contextlib import suppress
from typing import IO, Generic, TypeVar

T = TypeVar("T")

_IN_MEMORY = 1 << 21  # characters
_ON_DISK = 1 << 30  # bytes


class BacklogFull(Exception):
    """The backlog can take no more, so the reader must decide without reading further."""


class Backlog(Generic[T]):
    """A queue whose first items stay in memory. The others go to a temporary file."""

    def __init__(self) -> None:
        self._items: list[T] = []
        self._weight = 0
        self._size = 0  # bytes of the file that hold whole items
        self._file: IO[bytes] | None = None

    def __enter__(self) -> Backlog[T]:
        return self

    def __exit__(self, *_: object) -> None:
        if self._file:
            with suppress(OSError):  # A full disk fails the last write again.
                self._file.close()
        self._items, self._weight, self._size, self._file = [], 0, 0, None

    def add(self, item: T, weight: int) -> None:
        """Queue an item that came from `weight` characters of text.

        Once the total weight passes `_IN_MEMORY`, items are pickled. A backlog whose items all have
        weight 0 stays in memory, so those items need not be picklable.
        """
        self._weight += weight
        if self._weight <= _IN_MEMORY:
            return self._items.append(item)
        if self._size > _ON_DISK:
            raise BacklogFull
        try:
            # Few loads get this far, so the others are spared the time of these imports.
            import pickle
            import tempfile

            self._file = self._file or tempfile.TemporaryFile()
            pickle.dump(zlib.compress(pickle.dumps(item), 1), self._file)
            self._file.flush()
        except (OSError, RecursionError) as error:
            raise BacklogFull from error
        self._size = self._file.tell()

    def drain(self) -> Iterator[T]:
        """Give every item in order, and leave the queue empty."""
        yield from self._items
        if self._size and (file := self._file):
            file.seek(0)
            while file.tell() < self._size:
                import pickle

                yield pickle.loads(zlib.decompress(pickle.load(file)))
        self.__exit__()
