"""Reads a text file, however it is encoded and whether or not it is gzipped."""

from __future__ import annotations

import codecs
import gzip
import io
import logging
import os
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, Any

from rete.errors import InputError, Place

LONGEST_LINE = 1 << 24
_BLOCK = 1 << 20

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
]
# Western text has few accents in a row, and no signs inside words. Others read as it have both.
_NOT_WESTERN = (
    rb"[\x81\x8d\x8f\x90\x9d]|[\xbf-\xff]{4}|(?<![A-Za-z\x80-\xff])[\xa1-\xff]{3,}(?![A-Za-z\x80-\xff])"
    rb"|[\x82-\x89\x8b\x98\x9b\xa1-\xa9\xac\xaf\xb1-\xb3\xb6\xb8\xb9\xbc-\xbf](?<=[A-Za-z].)[A-Za-z\xc0-\xff]"
    rb"|[\xc2-\xdf][\x80-\x90\xa1-\xaa\xac-\xba\xbc-\xbf]|[\xe0-\xef][\x80-\xbf]{2}"
)


@contextmanager
def opened(path: str | os.PathLike[str]) -> Iterator[IO[bytes]]:
    try:
        file = open(path, "rb")
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"cannot be opened: {reason}.", place=Place(os.fspath(path))) from error
    with file:
        yield file


def read_text(path: str | os.PathLike[str], encoding: str | None = None) -> str:
    with opened(path) as file:
        return text_of(file, os.fspath(path), encoding)


def text_of(stream: Any, name: str, encoding: str | None = None) -> str:
    data = b"".join(_blocks(stream, name))
    marked = next((codec for mark, codec in _MARKS if data.startswith(mark)), None)
    codec = marked or encoding or _unmarked(data, name)
    try:
        return data.decode(codec).removeprefix("\ufeff")
    except LookupError:
        raise InputError(f"there is no text encoding {codec!r}.") from None
    except UnicodeDecodeError as error:
        if codec != "utf-8" or marked or encoding or re.search(_NOT_WESTERN, data):
            before = data[: error.start].decode(codec, "replace")
            raise InputError(
                f"the byte {data[error.start]:#x} is not {codec}. Save the file as UTF-8, or name "
                'its code page with the option encoding, as in encoding="cp1251".',
                place=Place(name, before.count("\n") + 1),
            ) from None
    logging.getLogger("rete").warning(
        "%s is not UTF-8, so it is read as Windows-1252. The option encoding names another.", name
    )
    return data.decode("cp1252")


def _unmarked(data: bytes, name: str) -> str:
    """UTF-16 shows itself by the zero half of each ASCII character."""
    even, odd = data[:4096:2].count(0), data[1:4096:2].count(0)
    if len(data) % 2 == 0 and 16 * abs(even - odd) > min(len(data), 4096) + 16 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"PAR1\x15")):
        raise InputError("this is not text. Save a workbook as CSV.", place=Place(name))
    return "utf-8"


def _blocks(stream: Any, name: str) -> Iterator[bytes]:
    lines = unbroken = 0
    try:
        stream = stream if hasattr(stream, "peek") else io.BufferedReader(stream)
        if stream.peek(2)[:2] == b"\x1f\x8b":
            stream = gzip.GzipFile(fileobj=stream)
        while block := stream.read(_BLOCK):
            breaks = [place for place in (block.find(b"\n"), block.find(b"\r")) if place >= 0]
            if unbroken + min(breaks, default=len(block)) > LONGEST_LINE:
                message = f"a line may have at most {LONGEST_LINE:,} bytes."
                raise InputError(message, place=Place(name, lines + 1))
            last = max(block.rfind(b"\n"), block.rfind(b"\r"))
            unbroken = len(block) - last - 1 + (0 if breaks else unbroken)
            lines += block.count(b"\n")
            yield block
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"cannot be read: {error}.", place=Place(name, lines + 1)) from error
