"""Checks the facts of one call, and sorts them into a batch for each shard.

Facts travel as columns of values where they can be rebuilt from those, because pickling an object
for each fact is much slower. A batch keeps the order of its facts, which sets the firing order.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Sequence
from enum import Enum
from itertools import chain
from types import NoneType
from typing import Any, NamedTuple, NoReturn

from rete.cluster import wire
from rete.cluster.packing import are_simple, classes_of, column_of, columns_of, scatter, shards_of
from rete.cluster.placement import address_of, check_class, home_of, shard_of
from rete.engine import Engine
from rete.errors import FactError, show
from rete.language.schema import schema_if_any, schema_of


class ClassGroup(NamedTuple):
    """Facts of one class: its `columns`, or else the `facts` themselves."""

    cls: type
    columns: list[Collection[Any]] | None
    facts: Sequence[object] = ()

    def is_simple(self) -> bool:
        """True if a shard can take these facts without running any of the user's code."""
        if self.columns is None:
            return not self.facts
        return schema_of(self.cls).is_positional and all(map(are_simple, self.columns))

    def unpacked(self) -> Iterable[object]:
        if self.columns is None:
            return self.facts
        schema = schema_of(self.cls)
        return (
            map(self.cls, *self.columns)
            if schema.is_positional
            else map(schema.build, zip(*self.columns, strict=True))
        )


class ShardBatch(NamedTuple):
    """The facts for one shard. If there are several groups, `order` has each fact's group."""

    groups: list[ClassGroup]
    order: Sequence[int] = ()

    def unpacked(self) -> Iterable[object]:
        """The facts, in the order in which they were given."""
        groups = [iter(group.unpacked()) for group in self.groups]
        return map(next, map(groups.__getitem__, self.order)) if self.order else groups[0]


def pack_facts(
    facts: Sequence[object], shards: int, matched: Collection[type]
) -> dict[int, ShardBatch]:
    """A batch for each shard that gets any facts. `matched` has the classes of all patterns."""
    classes = classes_of(facts)
    for cls in classes:
        if schema_if_any(cls) is None:
            _refuse(fact for fact in facts if type(fact) is cls)
        check_class(cls, matched)
    if len(classes) == 1:
        return {
            n: ShardBatch([group]) for n, group in _split(_group(classes[0], facts), shards).items()
        }
    numbers = {cls: number for number, cls in enumerate(classes)}
    order = list(map(numbers.__getitem__, map(type, facts)))
    by_class: list[list[object]] = [[] for _ in classes]
    for number, fact in zip(order, facts, strict=True):
        by_class[number].append(fact)
    groups = list(map(_group, classes, by_class))
    homes = [_homes(group, shards) for group in groups]
    parts = [_split(group, shards, each) for group, each in zip(groups, homes, strict=True)]
    orders: list[list[int]] = [[] for _ in range(shards)]
    following = [None if each is None else iter(each) for each in homes]
    for number in order:
        places = following[number]
        for each in orders if places is None else (orders[next(places)],):
            each.append(number)
    return {
        shard: ShardBatch(
            [each.get(shard, ClassGroup(c, None)) for c, each in zip(classes, parts, strict=True)],
            own,
        )
        for shard, own in enumerate(orders)
        if own
    }


def pack_columns(cls: type, columns: Sequence[Any], shards: int) -> dict[int, ShardBatch]:
    """Like `pack_facts`, for facts of one class that are in columns already."""
    group = ClassGroup(cls, list(map(column_of, columns)))
    _check_values(group, group.columns or ())
    return {shard: ShardBatch([part]) for shard, part in _split(group, shards).items()}


def check_fact(fact: object, matched: Collection[type]) -> None:
    """Refuse a fact that could not travel. Once its callback has returned, that is too late."""
    schema = schema_if_any(type(fact)) or _refuse([fact])
    check_class(schema.cls, matched)
    values = [getattr(fact, name) for name in schema.stored]
    if not are_simple(values):
        _group(schema.cls, [fact])
        packed(values)


def packed(message: object) -> bytes:
    """Pickle a message that holds facts, or raise `FactError`."""
    try:
        return wire.dumps(message)
    except Exception as error:
        raise FactError(f"a value cannot be sent to another process: {error}.") from error


def _group(cls: type, facts: Sequence[object]) -> ClassGroup:
    schema = schema_of(cls)
    columns = columns_of(facts, schema.columns)
    _check_values(ClassGroup(cls, None, facts), columns)
    return (
        ClassGroup(cls, columns)
        if schema.is_positional and columns
        else ClassGroup(cls, None, facts)
    )


def _check_values(group: ClassGroup, columns: Sequence[Collection[Any]]) -> None:
    """Refuse values that are not hashable, or that would not equal their copies."""
    for name, column in zip(schema_of(group.cls).columns, columns, strict=True):
        if are_simple(column):
            continue
        try:
            hash(tuple(column))
        except TypeError:
            _refuse(group.unpacked())
        for value in _known_by_identity(column):
            raise FactError(
                f"{group.cls.__name__}.{name} holds {show(value)}, which equals only itself, and "
                "a shard gets a copy. Give its class __eq__ and __hash__, or make it payload.",
                field=name,
            )


def _known_by_identity(values: Collection[Any]) -> Iterable[object]:
    """Yield examples of the values, at any depth, that equal only themselves."""
    for kind in set(map(type, values)) - {NoneType}:
        own: list[Any] = [value for value in values if type(value) is kind]
        if issubclass(kind, tuple | frozenset):
            yield from _known_by_identity(list(chain.from_iterable(own)))
        elif schema := schema_if_any(kind):
            yield from _known_by_identity([getattr(v, n) for v in own for n in schema.columns])
        elif kind.__eq__ is object.__eq__ and not issubclass(kind, Enum | type):
            yield own[0]


def _refuse(facts: Iterable[object]) -> NoReturn:
    """Raise the error that an engine raises for these facts."""
    Engine().insert(*facts)
    raise FactError("a value's hash fails now and then.")


def _homes(group: ClassGroup, shards: int) -> list[int] | None:
    """The shard of each fact, or None if the class is copied to every shard."""
    address = address_of(group.cls)
    if address is None:
        return None
    if group.columns is None:
        addresses = column_of(group.facts, address)
    else:
        addresses = group.columns[schema_of(group.cls).columns.index(address)]
    if shards == 1 and are_simple(addresses):
        return [0] * len(addresses)
    try:
        return shards_of(addresses, shards, shard_of)
    except FactError:
        for fact in group.unpacked():
            home_of(fact, shards)  # This raises an error that names the fact.
        raise


def _split(group: ClassGroup, shards: int, homes: list[int] | None = None) -> dict[int, ClassGroup]:
    """The part of a group for each shard that gets any of it."""
    homes = homes or _homes(group, shards)
    if homes is None or shards == 1:
        return dict.fromkeys(range(shards), group)
    if group.columns is None:
        parts = enumerate(scatter(group.facts, homes, shards))
        return {shard: ClassGroup(group.cls, None, facts) for shard, facts in parts if facts}
    dealt = zip(*(scatter(column, homes, shards) for column in group.columns), strict=True)
    return {shard: ClassGroup(group.cls, list(own)) for shard, own in enumerate(dealt) if own[0]}
