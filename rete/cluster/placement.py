"""Which shard has a fact.

Invariant: equal addresses give the same shard, in every process. Python's `hash` will not do, as
each process seeds it differently for text, bytes and dates. `_code` takes its place, and refuses
the types for which it cannot keep that promise.
"""

from __future__ import annotations

from collections.abc import Iterable
from datetime import UTC, date, datetime, time, timedelta
from enum import Enum
from numbers import Number
from pathlib import PurePath
from typing import Any
from uuid import UUID
from zlib import crc32

from rete.cluster.packing import mixed, shard_of_code
from rete.errors import FactError, show
from rete.language.schema import is_any_fact, schema_if_any, schema_of

_MASK = (1 << 64) - 1
_EPOCH = datetime(1970, 1, 1)


def address_of(cls: type) -> str | None:
    """The field that places a class's facts, or None if they are copied to every shard."""
    return getattr(cls, "__rete_address__", None)


def check_class(cls: type, matched: Iterable[type]) -> None:
    """Refuse a class that a cluster cannot hold, beside patterns on the `matched` ones."""
    schema, address = schema_of(cls), address_of(cls)
    if schema.time:
        raise FactError(
            f"{schema.name} has a time, and a cluster has no event time. Use an Engine."
        )
    if address and schema.key and address not in schema.key:
        raise FactError(
            f"the key of {schema.name} must include its address, {address!r}, or two shards could "
            "each have a fact with one key.",
            field=address,
        )
    for base in matched:
        if issubclass(cls, base) and address_of(base) != address and not is_any_fact(base):
            raise FactError(
                f"a pattern on {base.__name__} also matches {schema.name}, which has another "
                f"address. Give {base.__name__} the address, or match the subclasses by name.",
                field=address,
            )


def shard_of(value: object, shards: int) -> int:
    """The shard of an address. Raise `FactError` if the value cannot be an address."""
    return shard_of_code((hash(value) if type(value) is int else _code(value)) & _MASK, shards)


def shard_asked_about(value: object, shards: int) -> int:
    """Like `shard_of`, for any value. No fact has an invalid address, so shard 0 can answer."""
    try:
        return shard_of(value, shards)
    except FactError:
        return 0


def home_of(fact: object, shards: int) -> int | None:
    """The shard of a fact, or None if the fact is copied to every shard."""
    address = address_of(type(fact))
    try:
        return None if address is None else shard_of(getattr(fact, address), shards)
    except FactError as error:
        message = f"{type(fact).__name__}.{address}: {error}"
        raise FactError(message, fact=fact, field=address) from None


def _code(value: Any) -> int:
    """A hash that is the same in every process, and for equal values such as 1, 1.0 and True."""
    if isinstance(value, str):
        return crc32(str.encode(value, "utf-8", "surrogatepass"))
    if isinstance(value, Number) or str(getattr(value, "dtype", "")) == "bool":
        return hash(value + 0) if value == value else 0
    if isinstance(value, bytes):
        return crc32(value)
    if isinstance(value, tuple):
        return sum(mixed(_code(item) + place & _MASK) for place, item in enumerate(value, 1))
    if isinstance(value, frozenset):
        return sum(mixed(_code(item) & _MASK) for item in value)
    if isinstance(value, datetime):
        if value.utcoffset() is None:
            return _code(value.replace(tzinfo=None) - _EPOCH)
        return _code(value.replace(fold=0) - _EPOCH.replace(tzinfo=UTC))
    if isinstance(value, date):
        return value.toordinal()
    if isinstance(value, time):
        return _code(datetime.combine(_EPOCH, value.replace(tzinfo=None)) - _offset(value))
    if isinstance(value, timedelta):
        return value // timedelta(microseconds=1)
    if isinstance(value, UUID):
        return hash(value.int)
    if isinstance(value, Enum):
        return _code(value.name)
    if isinstance(value, PurePath):
        return _code(str(value).lower())
    if value is None:
        return 0
    if schema := schema_if_any(type(value)):
        return _code(tuple(getattr(value, name) for name in schema.columns))
    raise FactError(
        f"{show(value)} cannot be an address, as processes would not agree on its place. Use text, "
        "a number, a date, a UUID, an enum, or a tuple of those."
    )


def _offset(value: time) -> timedelta:
    return value.utcoffset() or timedelta()
