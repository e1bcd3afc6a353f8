"""Turns a file's bytes into text for the readers, whatever the encoding, and even if gzipped.

`text_pieces` yields pieces that may end anywhere, and `line_blocks` regroups them into whole lines.
A stream is read once, from start to end, so a pipe is as good as a file. Both functions use bounded
memory, whatever the size of the text.

The encoding is the first of these that applies: the one that a byte order mark names, the user's
option, UTF-16 if zero bytes suggest it, UTF-8, and Windows-1252. Almost any bytes are valid
Windows-1252, so that last guess is refused if the result does not look like Western European text.
"""

from __future__ import annotations

import codecs
import gzip
import io
import logging
import os
import re
import zlib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from itertools import chain
from typing import IO, Any, NamedTuple

from rete.data.splitter import count_feeds
from rete.errors import InputError, LimitError, Place

LONGEST_LINE = 1 << 24  # characters
GZIP_MARK = b"\x1f\x8b"
PARQUET_MARK = b"PAR1\x15"
_LONGEST_TEXT = 1 << 28  # characters of a text that is needed whole
_PIECE = 1 << 15  # bytes
_BLOCK = 1 << 14  # characters
_PACKED_CELLS = 1 << 15  # in a block. More would outgrow the cache.
_LOOKAHEAD = 1 << 22  # bytes in which a text must show that it is not UTF-8

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
    (codecs.BOM_UTF8, "utf-8"),
]
# Bytes that suggest an encoding other than Windows-1252: a byte that it leaves undefined, a long
# run of accented letters, a word with no ASCII letter, a symbol inside a word, or a UTF-8 sequence.
_NOT_WESTERN = (
    rb"[\x81\x8d\x8f\x90\x9d]|[\xbf-\xff]{4}|(?<![A-Za-z\x80-\xff])[\xa1-\xff]{3,}(?![A-Za-z\x80-\xff])"
    rb"|[\x82-\x89\x8b\x98\x9b\xa1-\xa9\xac\xaf\xb1-\xb3\xb6\xb8\xb9\xbc-\xbf](?<=[A-Za-z].)[A-Za-z\xc0-\xff]"
    rb"|[\xc2-\xdf][\x80-\x90\xa1-\xaa\xac-\xba\xbc-\xbf]|[\xe0-\xef][\x80-\xbf]{2}"
)


class Block(NamedTuple):
    """Whole lines of a text, and the number of the first."""

    line: int
    text: str


class BlockSize:
    """The size for a reader's next block.

    Cells that become objects are best taken in small blocks, which stay in the cache. Packed
    columns gain from large ones, which threads can share.
    """

    def __init__(self, least: int = 0) -> None:
        self.characters = self._least = least or _BLOCK

    def adapt(self, block: Block, columns: Sequence[Any] | None) -> None:
        """`columns` is what the compiled splitter has made of the last block."""
        if columns is None or any(type(each) is list for each in columns):
            self.characters = self._least
            return
        cells = len(columns) * max(len(each or ()) for each in columns)
        fitting = len(block.text) * _PACKED_CELLS // max(1, cells)
        self.characters = max(self._least, min(4 * self.characters, 32 * self._least, fitting))


@contextmanager
def opened(path: str | os.PathLike[str]) -> Iterator[IO[bytes]]:
    try:
        file = open(path, "rb")
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"cannot be opened: {reason}.", place=Place(os.fspath(path))) from error
    with file:
        yield file


def within_memory(items: Iterable[Any], name: str) -> Iterator[Any]:
    """Pass on a reader's items, and turn a MemoryError into a LimitError that names the file."""
    try:
        yield from items
    except MemoryError:
        raise LimitError("there is no memory left to read it.", place=Place(name)) from None


def read_text(path: str | os.PathLike[str], encoding: str | None = None) -> str:
    """Read the whole text of a program."""
    name, texts, size = os.fspath(path), [], 0
    with opened(path) as file:
        for line, text in line_blocks(text_pieces(file, name, encoding), name):
            if (size := size + len(text)) > _LONGEST_TEXT:
                message = f"a program may have at most {_LONGEST_TEXT:,} characters."
                raise InputError(message, place=Place(name, line))
            texts.append(text)
    return "".join(texts)


def count_breaks(text: str) -> int:
    """How many lines end in a text, with a line feed, a carriage return or both."""
    return count_feeds(text) + (text.count("\r") - text.count("\r\n") if "\r" in text else 0)


def line_blocks(
    pieces: Iterable[str],
    name: str,
    size: BlockSize | None = None,
    longest: int | None = None,
    only_feeds: bool = False,
    line: int = 1,
) -> Iterator[Block]:
    """Regroup pieces into blocks of whole lines, of about `size` characters each.

    A line of more than `longest` characters is an error. With `only_feeds`, a carriage return ends
    no line. `line` is the number of the first line.
    """
    size, longest = size or BlockSize(), longest or LONGEST_LINE
    count = count_feeds if only_feeds else count_breaks
    held: list[str] = []
    total = unbroken = 0
    for piece in pieces:
        end = piece.rfind("\n") + 1
        if not only_feeds:  # A return at the very end may be the first half of a pair.
            end = max(end, piece.rfind("\r", end, -1) + 1)
        if unbroken + len(piece) > longest:
            first = re.search("\n" if only_feeds else "[\r\n]", piece)
            if unbroken + (first.start() if first else len(piece)) > longest:
                place = Place(name, line + sum(map(count, held)))
                raise InputError(f"a line may have at most {longest:,} characters.", place=place)
        unbroken = len(piece) - end + (0 if end else unbroken)
        total += len(piece)
        if not end or total < size.characters:
            held.append(piece)
            continue
        text = "".join([*held, piece[:end]])
        held, total = [piece[end:]], unbroken
        yield Block(line, text)
        line += count(text)
    if total:
        yield Block(line, "".join(held))


def text_pieces(stream: Any, name: str, encoding: str | None = None) -> Iterator[str]:
    """The text of a binary stream, in pieces that are never empty and may end anywhere."""
    line, is_first = 1, True
    try:
        for piece in filter(None, _decoded(_unzipped(stream), name, encoding)):
            if is_first:
                piece, is_first = piece.lstrip("\ufeff"), False
            line += count_feeds(piece)
            if piece:
                yield piece
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"cannot be read: {error}.", place=Place(name, line)) from error
    except _BadByte as error:
        byte, codec, breaks = error.args
        raise InputError(
            f"the byte {byte:#x} is not {codec}. Save the file as UTF-8, or name "
            'its code page with the option encoding, as in encoding="cp1251".',
            place=Place(name, line + breaks),
        ) from None
    except UnicodeError as error:
        raise InputError(f"cannot be decoded: {error}.", place=Place(name, line)) from None


class _BadByte(Exception):
    """`args` are the byte, the codec, and how many lines it lies beyond the text given so far."""


class _Rewound:
    """Puts back the bytes that were read from the start of a stream, which may be a pipe."""

    def __init__(self, start: bytes, stream: IO[bytes]) -> None:
        self._start, self._stream = io.BytesIO(start), stream

    def read(self, size: int) -> bytes:
        return self._start.read(size) or self._stream.read(size)


def _unzipped(stream: Any) -> Iterator[bytes]:
    first = stream.read(max(_PIECE, 4096))
    if first.startswith(GZIP_MARK):
        rewound: Any = _Rewound(first, stream)
        stream = gzip.GzipFile(fileobj=rewound, mode="rb")
        first = stream.read(max(_PIECE, 4096))
    yield first
    yield from iter(partial(stream.read, _PIECE), b"")


def _decoded(blocks: Iterator[bytes], name: str, encoding: str | None) -> Iterator[str]:
    first = next(blocks)
    marked = next((codec for mark, codec in _MARKS if first.startswith(mark)), None)
    codec = marked or (_named(encoding) if encoding else _unmarked(first, name))
    blocks = chain([first], blocks)
    return _as(codec, blocks) if codec else _as_utf8_or_western(blocks, name)


def _named(encoding: str) -> str:
    """Check the user's encoding. UTF-16 and UTF-32 without a byte order mark are little-endian."""
    try:
        io.TextIOWrapper(io.BytesIO(), encoding)  # It refuses codecs that do not give text.
    except (LookupError, ValueError):
        raise InputError(f"there is no text encoding {encoding!r}.") from None
    codec = codecs.lookup(encoding).name
    return f"{codec}-le" if codec in ("utf-16", "utf-32") else encoding


def _unmarked(start: bytes, name: str) -> str | None:
    """Recognize UTF-16 by the zero byte in each ASCII character, and refuse binary formats."""
    even, odd = start[:4096:2].count(0), start[1:4096:2].count(0)
    if len(start) % 2 == 0 and 16 * abs(even - odd) > min(len(start), 4096) + 16 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    if start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", PARQUET_MARK)):
        raise InputError("this is not text. Save a workbook as CSV.", place=Place(name))
    return None


def _as(codec: str, blocks: Iterable[bytes]) -> Iterator[str]:
    decoder = codecs.getincrementaldecoder(codec)()
    try:
        yield from map(decoder.decode, blocks)
        yield decoder.decode(b"", True)
    except UnicodeDecodeError as error:
        before = error.object[: error.start].decode(codec, "replace")
        raise _BadByte(error.object[error.start], codec, before.count("\n")) from None


def _as_utf8_or_western(blocks: Iterator[bytes], name: str) -> Iterator[str]:
    """Decode as UTF-8, or as Windows-1252 if the text soon proves not to be UTF-8.

    The two agree on ASCII, so the choice waits for the first block with any other byte. From there,
    up to `_LOOKAHEAD` bytes are held back and tested.
    """
    before = b""
    for block in blocks:
        if not block.isascii():
            break
        before = block
        yield block.decode("ascii")
    else:
        return
    held: list[bytes] = []
    decoder = codecs.getincrementaldecoder("utf-8")()
    try:
        for each in chain([block], blocks, [b""]):
            held.append(each)
            decoder.decode(each, not each)
            if len(held) * _PIECE >= _LOOKAHEAD:
                break
    except UnicodeDecodeError as error:
        breaks = sum(each.count(b"\n") for each in [*held[:-1], error.object[: error.start]])
        yield from _as_western(before, chain(held, blocks), error.object[error.start], breaks)
        logging.getLogger("rete").warning(
            "%s is not UTF-8, so it is read as Windows-1252. The option encoding names another.",
            name,
        )
    else:
        yield from _as("utf-8", chain(held, blocks))


def _as_western(before: bytes, blocks: Iterable[bytes], byte: int, breaks: int) -> Iterator[str]:
    """Decode as Windows-1252, unless `_NOT_WESTERN` matches.

    The error is then about `byte`, the first that was not UTF-8, which lies `breaks` lines into
    `blocks`. `before` is the block that precedes them.
    """
    telltale = re.compile(_NOT_WESTERN)
    for block in chain(blocks, [None]):
        # A match may span two blocks, so the window includes the end of the previous block. A match
        # at the window's very end is judged later, when the next bytes are known.
        before = before[-16:]
        window = before + (b"\n" if block is None else block)
        found = None if window.isascii() else telltale.search(window, max(0, len(before) - 8))
        if found and found.end() < len(window):
            raise _BadByte(byte, "utf-8", breaks)
        if block:
            # Replacing hides nothing, because `telltale` matches the bytes that cp1252 lacks.
            yield block.decode("cp1252", "replace")
            before, breaks = window, breaks - block.count(b"\n")
