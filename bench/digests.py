"""A digest of an answer's rows, by which two engines' answers are compared.

Engines give their rows in different orders, so the digest is the sum of a hash of each row. A row
that is missing, changed or repeated changes the sum. The hash is Python's own, which is quick
enough for tens of millions of rows. Python seeds it anew at each start, so only digests that one
process has made can be compared.
"""

from collections.abc import Iterable
from functools import partial
from typing import BinaryIO, NamedTuple

_TABLE_START, _TABLE_RULE = b"---------------\n", b"===============\n"


class Digest(NamedTuple):
    rows: int
    total: int


def digest_of_rows(rows: Iterable[tuple[object, ...]]) -> Digest:
    # Tuples of numbers hash poorly (-1 and -2 collide), so their text is hashed instead.
    hashes = [hash(repr(row)) for row in rows]
    return Digest(len(hashes), sum(hashes))


def digest_of_lines(file: BinaryIO) -> Digest:
    """Digest the rows, one on each line, without the frame that Soufflé prints around them."""
    rows = total = 0
    for lines in iter(partial(file.readlines, 1 << 16), []):
        if not rows and lines[0] == _TABLE_START:
            del lines[: lines.index(_TABLE_RULE) + 1]
        if lines and lines[-1] == _TABLE_RULE:
            lines.pop()
        rows += len(lines)
        total += sum(map(hash, lines))
    return Digest(rows, total)
