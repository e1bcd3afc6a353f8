"""Event time as the network sees it: whole microseconds, and how far they have been played.

An *instant* is a count of microseconds since 1970, or since whatever zero a stream's numbers have.
A naive datetime counts as if it were in UTC. `NEVER` stands for a value that is no time, and
`-NEVER` for the time before the first instant. `rete.runtime.timeline` moves the present.
"""

from __future__ import annotations

from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from numbers import Integral, Real
from typing import Any

import cython

from yieldindex.storage.dictionary import Dictionary

if not cython.compiled:
    from builtins import round as rint
    from math import floor

    from yieldindex.native import NEVER, Long, Word
    from yieldindex.scalars import DATETIME, FLOAT, INTEGER, Scalar, as_float

EPOCH = datetime(1970, 1, 1)
_AWARE_EPOCH = EPOCH.replace(tzinfo=UTC)
_MICROSECOND = timedelta(microseconds=1)
_EPOCH_SCALAR = cython.declare(Long, EPOCH.toordinal() * 86_400_000_000)
_MOST_SECONDS = cython.declare(Long, 4_000_000_000_000)


class Present:
    """Where the playing of events has got to.

    Attributes:
        now: The instant being played.
        ripe_through: The last instant whose deadlines have passed.
        left_through: The last instant at which events have left their windows.
        left_clock: `Store.clock` at that moment. An event that a callback inserts afterwards, at
            that same instant, has still to be seen.
        settled: What `now` is outside all `assuming` blocks. Time never goes back beyond it.
        is_assumed: Time has moved inside such a block, and will go back.
        rewinds: How many times it has gone back.
        windows: Every `Window` in the network.
        on_start: What to call when time starts, as an ordered set.
    """

    def __init__(self) -> None:
        self.now: Long = -NEVER
        self.ripe_through: Long = -NEVER
        self.left_through: Long = -NEVER
        self.left_clock: Long = 0
        self.settled: Long = -NEVER
        self.is_assumed: cython.bint = False
        self.rewinds: Long = 0
        self.windows: list[Any] = []
        self.on_start: dict[Callable[[], object], None] = {}


def instant_at(seconds: cython.double) -> Long:
    """The nearest instant to a number of seconds, or `NEVER` if there is none."""
    if not -_MOST_SECONDS < seconds < _MOST_SECONDS:
        return NEVER
    # Multiplying the whole number would lose the last microseconds of a time since 1970.
    whole: cython.double = floor(seconds)
    return cython.cast(Long, whole) * 1_000_000 + cython.cast(Long, rint((seconds - whole) * 1e6))


def instant_of(value: Any) -> Long:
    """The instant of a number of seconds or a datetime, or `NEVER` for any other value."""
    if type(value) is float:
        return instant_at(value)
    if type(value) is int and -_MOST_SECONDS < value < _MOST_SECONDS:
        return cython.cast(Long, value) * 1_000_000
    if isinstance(value, datetime):
        if value != value:  # pandas' NaT.
            return NEVER
        since = value - (EPOCH if value.utcoffset() is None else _AWARE_EPOCH)
        return since // _MICROSECOND
    if isinstance(value, Decimal):
        is_sound = value.is_finite() and abs(value) < _MOST_SECONDS
        return round(value.scaleb(6)) if is_sound else NEVER
    if isinstance(value, bool) or not isinstance(value, (int, Real)):
        return NEVER
    if getattr(getattr(value, "dtype", None), "kind", "") == "m":  # NumPy calls a duration whole.
        return NEVER
    if value <= -_MOST_SECONDS or not value < _MOST_SECONDS:
        return NEVER
    return int(value) * 1_000_000 if isinstance(value, Integral) else instant_at(float(value))


def instant_in(dictionary: Dictionary, word: Word) -> Long:
    """`instant_of` a stored value. The usual kinds need no object."""
    value: Scalar = dictionary.scalar(word)
    if value.kind == INTEGER:
        return value.bits * 1_000_000 if -_MOST_SECONDS < value.bits < _MOST_SECONDS else NEVER
    if value.kind == FLOAT:
        return instant_at(as_float(value))
    if value.kind == DATETIME and value.unit < 2:  # It is naive, or has a fixed offset.
        return value.bits - _EPOCH_SCALAR
    return instant_of(dictionary.decode(word))
