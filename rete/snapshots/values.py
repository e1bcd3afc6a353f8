"""Encodes the values in facts and matches as JSON, and decodes them, for `parts`.

A value that JSON holds exactly stands for itself. Any other value is a list that begins with a tag,
such as `["tuple", 1, 2]` or `["date", "2020-01-31"]`. An enum member, an instance of a fact class
or a value with a codec is `["object", n]`, where n is its index in a separate list of objects.
A journal has no such list, and spells each object where it stands. Nothing is pickled.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from datetime import date, datetime, time, timedelta, timezone
from decimal import Decimal
from enum import Enum, Flag
from fractions import Fraction
from functools import cache
from pathlib import Path, PurePosixPath, PureWindowsPath
from typing import Any
from uuid import UUID
from zoneinfo import ZoneInfo, available_timezones

from rete.errors import InputError
from rete.language.rules import Codec
from rete.language.schema import schema_if_any
from rete.snapshots.classes import SavedClass, check_names_differ

_LARGE = 1 << 63
_zones = cache(available_timezones)


class Unsavable(Exception):
    """A value cannot be encoded. `args` has the value, and then its codec's error, if any."""


def _zone(key: str) -> ZoneInfo:
    # Accept only listed zones. Another key could make `ZoneInfo` import a module of the file's
    # choice.
    if key not in _zones():
        raise InputError(f"this machine has no time zone {key!r}. Install the package tzdata.")
    return ZoneInfo(key)


def _zone_key(zone: ZoneInfo) -> list[str]:
    if zone.key not in _zones():
        raise Unsavable(zone)
    return [zone.key]


def _clock_parts(value: datetime | time) -> tuple[object, ...]:
    return value.replace(tzinfo=None).isoformat(), value.tzinfo, value.fold


def _from_clock(kind: Any) -> Callable[[str, Any, int], object]:
    return lambda text, zone, fold: kind.fromisoformat(text).replace(tzinfo=zone, fold=fold)


def _as_text(value: object) -> list[str]:
    return [str(value)]


def _collection(kind: type) -> tuple[type, Callable[[Any], Any], Callable[..., object]]:
    return kind, iter, lambda *items: kind(items)


# For each tag: the exact type, a function that takes a value apart, and a function that rebuilds
# it.
_TAGS: dict[str, tuple[type, Callable[[Any], Iterable[Any]], Callable[..., object]]] = {
    "int": (int, lambda v: [hex(v)], lambda text: int(text, 16)),
    "float": (float, _as_text, lambda text: math.nan if text == "nan" else float(text)),
    "str": (
        str,
        lambda v: [v.encode("utf-8", "surrogatepass").hex()],
        lambda text: bytes.fromhex(text).decode("utf-8", "surrogatepass"),
    ),
    "bytes": (bytes, lambda v: [v.hex()], bytes.fromhex),
    "bytearray": (bytearray, lambda v: [v.hex()], bytearray.fromhex),
    "complex": (complex, lambda v: [v.real, v.imag], complex),
    "decimal": (Decimal, _as_text, Decimal),
    "fraction": (Fraction, lambda v: [v.numerator, v.denominator], Fraction),
    "date": (date, _as_text, date.fromisoformat),
    "time": (time, _clock_parts, _from_clock(time)),
    "datetime": (datetime, _clock_parts, _from_clock(datetime)),
    "timedelta": (timedelta, lambda v: [v.days, v.seconds, v.microseconds], timedelta),
    "timezone": (timezone, lambda v: v.__getinitargs__(), timezone),
    "zone": (ZoneInfo, _zone_key, _zone),
    "uuid": (UUID, _as_text, UUID),
    "path": (type(Path()), _as_text, Path),
    "posix-path": (PurePosixPath, _as_text, PurePosixPath),
    "windows-path": (PureWindowsPath, _as_text, PureWindowsPath),
    "range": (range, lambda v: [v.start, v.stop, v.step], range),
    "tuple": _collection(tuple),
    "list": _collection(list),
    "set": _collection(set),
    "frozenset": _collection(frozenset),
    "dict": (
        dict,
        lambda v: [part for item in v.items() for part in item],
        lambda *parts: dict(zip(parts[::2], parts[1::2], strict=True)),
    ),
}
_BY_TYPE = {kind: (tag, parts) for tag, (kind, parts, _) in _TAGS.items()}


def _is_text(text: str) -> bool:
    """Can the string be written as UTF-8? A lone surrogate cannot."""
    try:
        return text.isascii() or bool(text.encode())
    except UnicodeEncodeError:
        return False


def _is_plain(column: Sequence[Any]) -> bool:
    """A quick test that JSON can take a whole column as it is."""
    kinds = set(map(type, column)) - {type(None), bool}
    if len(kinds) != 1:
        return not kinds
    present = list(filter(None, column))
    if int in kinds:
        return -_LARGE <= min(present, default=0) and max(present, default=0) < _LARGE
    if str in kinds:
        return True not in present and _is_text("".join(present))
    return float in kinds and math.isfinite(sum(present))


class ValueWriter:
    """Encodes values, and collects the classes and objects that they refer to.

    Attributes:
        classes: The number of each class that has been referred to.
        objects: The encoding of each object. An object is listed once, so that references to the
            same object are restored as references to the same object.
    """

    def __init__(self, codecs: Iterable[Codec]) -> None:
        self._codecs = {codec.cls: codec for codec in codecs}
        self.classes: dict[type, int] = {}
        self.objects: list[list[Any]] = []
        # Maps an object's id to its index. The object is kept alive so that its id cannot be
        # reused.
        self._numbers: dict[int, tuple[int, object]] = {}

    def number(self, cls: type) -> int:
        return self.classes.setdefault(cls, len(self.classes))

    def column(self, values: Sequence[Any]) -> Sequence[Any]:
        return values if _is_plain(values) else list(map(self.value, values))

    def value(self, value: Any) -> Any:
        kind = type(value)
        if value is None or kind is bool or (kind is int and -_LARGE <= value < _LARGE):
            return value
        if (kind is str and _is_text(value)) or (kind is float and math.isfinite(value)):
            return value
        if kind in _BY_TYPE:
            tag, parts = _BY_TYPE[kind]
            return [tag, *map(self.value, parts(value))]
        return self._reference(value)

    def _reference(self, value: Any) -> list[Any]:
        if id(value) not in self._numbers:
            spelled = self._object(value)
            self._numbers[id(value)] = len(self.objects), value
            self.objects.append(spelled)
        return ["object", self._numbers[id(value)][0]]

    def _object(self, value: Any) -> list[Any]:
        if codec := self._codecs.get(type(value)):
            try:
                encoded = codec.encode(value)
            except Exception as error:
                raise Unsavable(value, error) from error
            return ["codec", codec.name, self.value(encoded)]
        if isinstance(value, Enum):
            member = self.value(value.value) if isinstance(value, Flag) else value.name
            return ["member", self.number(type(value)), member]
        if schema := schema_if_any(type(value)):
            fields = [self.value(getattr(value, name)) for name in schema.stored]
            return ["record", self.number(schema.cls), fields]
        raise Unsavable(value)


class InlineWriter(ValueWriter):
    """Encodes values for a journal, whose entries come and go and so cannot share a list."""

    def number(self, cls: type) -> int:
        if cls not in self.classes:
            check_names_differ([*self.classes, cls], ())
        return self.classes.setdefault(cls, len(self.classes))

    def use(self, codecs: Iterable[Codec]) -> None:
        self._codecs = {codec.cls: codec for codec in codecs}

    def _reference(self, value: Any) -> list[Any]:
        # Equal spellings are read as one object. Those that equal only themselves must stay apart.
        compare: object = type(value).__eq__
        mark = id(value) if compare is object.__eq__ and not isinstance(value, Enum) else 0
        return ["inline", mark, *self._object(value)]


class ValueReader:
    """Decodes values. It builds only the types in `_TAGS`, offered classes and codecs' results."""

    def __init__(self, classes: Sequence[SavedClass], codecs: Iterable[Codec]) -> None:
        self._classes = classes
        self._codecs: Mapping[str, Codec] = {codec.name: codec for codec in codecs}
        self._spelled: list[list[Any]] = []
        self._objects: dict[int | str, object] = {}

    def add_objects(self, objects: Iterable[list[Any]]) -> None:
        """Take in encoded objects, each to be built when it is first needed.

        An object that only a removed rule held is never built, so its class or codec may be
        missing.
        """
        self._spelled += objects

    def column(self, values: list[Any]) -> list[Any]:
        return values if {list, dict}.isdisjoint(map(type, values)) else [*map(self.value, values)]

    def value(self, spelled: Any) -> Any:
        if not isinstance(spelled, list | dict):
            return spelled
        if spelled[0] == "inline":
            if (text := repr(spelled)) not in self._objects:
                self._objects[text] = self._object(*spelled[2:])
            return self._objects[text]
        if spelled[0] != "object":
            return _TAGS[spelled[0]][2](*map(self.value, spelled[1:]))
        if spelled[1] not in self._objects:
            self._objects[spelled[1]] = self._object(*self._spelled[spelled[1]])
        return self._objects[spelled[1]]

    def _object(self, kind: str, maker: Any, contents: Any) -> object:
        if kind == "member":
            return self._classes[maker].member(self.value(contents))
        if kind == "record":
            return self._classes[maker].record(list(map(self.value, contents)))
        if maker not in self._codecs:
            raise InputError(f"it needs the codec {maker!r}. Call register_codec() first.")
        data = self.value(contents)
        try:
            return self._codecs[maker].decode(data)
        except Exception as error:
            raise InputError(f"the codec {maker!r} raised {error!r}.") from error
