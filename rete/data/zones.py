"""Normalizes time zones, so that times compare by their instant and a snapshot can hold them.

When clocks go back, an hour comes twice. Python tells its two passes apart only by `fold`, which
`==` ignores, so two different instants would be one fact. Python also holds a time in that hour
unequal to the same instant in any other zone. A fixed offset has neither fault, so `frames` gives
one to such a time. Other times keep their zone, as a `ZoneInfo` if it has an equivalent. `export`
uses `common_zone` to give a column its zone back.
"""

from __future__ import annotations

from collections.abc import Iterable
from datetime import datetime, timezone, tzinfo
from functools import cache
from zoneinfo import ZoneInfo, available_timezones

_keys = cache(available_timezones)


def is_repeated(moment: datetime) -> bool:
    """Whether the time's offset depends on `fold`, as in an hour that is repeated or skipped."""
    return moment.utcoffset() != moment.replace(fold=1 - moment.fold).utcoffset()


def standard_moment(moment: datetime) -> datetime:
    """The same instant, in one of the standard library's zones."""
    zone = moment.tzinfo
    if zone is None or type(zone) is timezone or (offset := moment.utcoffset()) is None:
        return moment
    if not isinstance(zone, ZoneInfo) or zone.key is None:
        # pytz names a zone, and dateutil names the file that it read.
        name = getattr(zone, "zone", None) or getattr(zone, "_filename", None)
        named = _named(name) if isinstance(name, str) else None
        fixed = moment.replace(tzinfo=timezone(offset), fold=0)
        # The libraries' rules can differ, as pytz has no summer time after 2037.
        if named is None or (moment := fixed.astimezone(named)).utcoffset() != offset:
            return fixed
    return moment.replace(tzinfo=timezone(offset), fold=0) if is_repeated(moment) else moment


@cache
def _named(name: str) -> ZoneInfo | None:
    """The zone that a name or a file's path ends with. None for UTC, and for an unknown zone."""
    parts = name.replace("\\", "/").split("/")
    keys = ("/".join(parts[start:]) for start in range(len(parts)))
    return next((ZoneInfo(key) for key in keys if key in _keys() and key != "UTC"), None)


def common_zone(moments: Iterable[datetime]) -> tzinfo | None:
    """The zone that all these aware times share, or None.

    A time with a fixed offset counts as in the zone if `standard_moment` could have made it from a
    time in one of the zone's repeated hours.
    """
    moments = list(moments)
    zones = list({id(moment.tzinfo): moment.tzinfo for moment in moments}.values())
    if all(zone == zones[0] for zone in zones):
        return zones[0]
    named = [zone for zone in zones if type(zone) is not timezone]
    if len(named) != 1:
        return None
    others = ((m, m.astimezone(named[0])) for m in moments if m.tzinfo is not named[0])
    is_one = all(is_repeated(there) and m.utcoffset() == there.utcoffset() for m, there in others)
    return named[0] if is_one else None
