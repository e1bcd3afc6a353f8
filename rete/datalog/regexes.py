"""Translates the ECMAScript patterns of Soufflé's `match` into Python's, for `functors`."""

from __future__ import annotations

import logging
import re
import string
from functools import lru_cache

_CLASSES = {
    "alnum": "0-9A-Za-z",
    "alpha": "A-Za-z",
    "blank": r" \t",
    "cntrl": r"\x00-\x1f\x7f",
    "digit": "0-9",
    "d": "0-9",
    "graph": "!-~",
    "lower": "a-z",
    "print": " -~",
    "punct": re.escape(string.punctuation),
    "space": r"\s",
    "s": r"\s",
    "upper": "A-Z",
    "w": r"\w",
    "xdigit": "0-9A-Fa-f",
}
# One unit of a pattern: an escape, a bracketed class, a repeat count or a single character.
_PIECE = re.compile(r"\\.|\[\^?(?:\[:\w+:\]|\\.|[^\]\\])*\]|\{\d+(?:,\d*)?\}|.", re.DOTALL)
# What needs translating inside brackets: a POSIX class, an escape, or a character that Python
# reserves for set operations.
_IN_CLASS = re.compile(r"\[:(\w+):\]|\\.|[\[&|~]|(?<=-)-", re.DOTALL)
_PLAIN = {".": r"[^\n\r]", "$": r"\Z", "[]": "(?!)", "[^]": r"[\s\S]"}


def _escape(text: str) -> str:
    """Drop the backslash before a letter that is not a known escape, as ECMAScript does."""
    return text[1] if text[1].isalpha() and text[1] not in "bBdDfnrsStuvwWx" else text


def _in_class(found: re.Match[str]) -> str:
    if found[1]:
        return _CLASSES[found[1]]
    return _escape(found[0]) if len(found[0]) == 2 else "\\" + found[0]


def _translate(found: re.Match[str]) -> str:
    piece = found[0]
    if piece in ("{", "["):
        raise re.error(f"{piece} is not closed as it must be")
    if piece in _PLAIN or len(piece) == 1:
        return _PLAIN.get(piece, piece)
    if piece[0] == "[":
        return "[" + _IN_CLASS.sub(_in_class, piece[1:])
    return _escape(piece) if piece[0] == "\\" else piece


@lru_cache(maxsize=4096)
def compiled(pattern: str) -> re.Pattern[str] | None:
    """Compile a pattern. An invalid one gives None and, as in Soufflé, only a warning."""
    try:
        return re.compile(_PIECE.sub(_translate, pattern), re.ASCII)
    except (re.error, KeyError, OverflowError, RecursionError) as error:
        logging.getLogger("rete").warning(
            "the pattern %r is wrong (%s), so neither match nor !match holds.", pattern, error
        )
        return None
