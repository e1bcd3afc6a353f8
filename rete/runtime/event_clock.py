"""`EventClock`, the public face of event time. The work is done in `timeline`."""

from __future__ import annotations

from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from inspect import iscoroutinefunction
from typing import Any

from rete.errors import RuleError, show
from rete.language.durations import microseconds
from rete.network.instants import EPOCH

NAIVE, AWARE = "naive", "aware"


class EventClock:
    """A clock that takes its time from the events, so that a replay fires as the live run did.

    Pass it to one engine as its `clock`. An inserted event waits, unseen, until `run` plays it.
    `run` plays in the order of time up to the *watermark*, which is the latest time of any event
    less `lateness`. An event that arrives with a time before the watermark is *late*.

    Args:
        lateness: How far out of order events may arrive, in seconds or as a timedelta.
        on_late: Called with each late event, which is not inserted. Without it, the call that
            brings a late event raises `FactError` and inserts nothing.
        follow: A clock such as `time.time`. The watermark keeps up with it, less `lateness`, so
            that deadlines pass while no events come.
        max_ahead: The most by which an event may be later than all before it. A later one raises
            `FactError`, as it would make every sound event after it late.

    Raises:
        RuleError: An argument is invalid.

    >>> class Login(Fact, time="at"):
    ...     at: int
    ...     user: str
    >>> engine = Engine(clock=EventClock(lateness=20))
    >>> @engine.rule(Login.of(V.at, V.user))
    ... def greet(at, user):
    ...     print(at, user)
    >>> engine.insert(Login(105, "bob"), Login(100, "ann"), Login(130, "eve"))
    >>> engine.run()
    100 ann
    105 bob
    2
    """

    def __init__(
        self,
        lateness: float | timedelta = 0,
        on_late: Callable[[Any], object] | None = None,
        follow: Callable[[], float | datetime] | None = None,
        *,
        max_ahead: float | timedelta | None = None,
    ) -> None:
        if on_late is not None and (not callable(on_late) or iscoroutinefunction(on_late)):
            raise RuleError(f"on_late must be a plain function of one event, not {show(on_late)}.")
        if follow is not None and not callable(follow):
            raise RuleError(f"follow must be a clock such as time.time, not {show(follow)}.")
        self._lateness = microseconds(lateness, "lateness")
        self._max_ahead = None if max_ahead is None else microseconds(max_ahead, "max_ahead")
        self._on_late, self._follow = on_late, follow
        self._timeline: Any = None
        self._early: list[object] = []  # The arguments of `advance` before there was an engine.

    def advance(self, time: float | datetime, /) -> None:
        """Raise the watermark, and so promise that no earlier event is still to come.

        The next `run` plays up to it. Use this at the end of a stream, or while it is quiet.

        Args:
            time: Seconds or a datetime, like the times of the events. An earlier time than the
                watermark changes nothing.

        Raises:
            RuleError: The argument is no such time.

        >>> clock = EventClock()
        >>> engine = Engine(clock=clock)
        >>> clock.advance(60)
        >>> clock.watermark
        60.0
        """
        if self._timeline is None:
            self._early.append(time)
        else:
            self._timeline.advance(time)

    @property
    def now(self) -> Any:
        """The instant being played, or None if time has not started.

        It is a datetime if the events have datetimes, in UTC if those are aware, and else seconds.

        >>> clock = EventClock()
        >>> engine = Engine(clock=clock)
        >>> clock.advance(60)
        >>> fired = engine.run()
        >>> clock.now
        60.0
        """
        return self._timeline and self._timeline.read(False)

    @property
    def watermark(self) -> Any:
        """The time before which an event is late, in the same form as `now`.

        >>> EventClock().watermark is None
        True
        """
        return self._timeline and self._timeline.read(True)

    def __repr__(self) -> str:
        return f"<EventClock: lateness {self._lateness / 1e6:g} s>"


def as_time(instant: int, form: str | None) -> float | datetime:
    """An instant in the form of a stream's times, which is None for numbers."""
    if form is None:
        return instant / 1e6
    try:
        naive = EPOCH + timedelta(microseconds=instant)
    except OverflowError:
        naive = datetime.max if instant > 0 else datetime.min
    return naive if form == NAIVE else naive.replace(tzinfo=UTC)
