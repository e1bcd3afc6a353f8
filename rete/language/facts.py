"""`Fact`, the base class that makes an annotated class immutable and gives it `of`.

The engine does not depend on this class: it reads every kind of fact class through `schema`.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import is_dataclass
from datetime import timedelta
from typing import Any, dataclass_transform

import attrs

from rete.errors import FactError, RuleError, suggestion
from rete.language.conditions import Pattern, make_pattern
from rete.language.durations import microseconds
from rete.language.schema import AnyFact


@dataclass_transform(frozen_default=True, field_specifiers=(attrs.field,))
class Fact(AnyFact):
    """The base class for the data that rules look at. Declare each field with an annotation.

    A subclass is already a frozen attrs class, so add no decorator. Two facts are the same if their
    class and their fields are equal, so the values must be hashable. The exception is payload: a
    field declared with `attrs.field(eq=False)` holds anything, but conditions cannot match on it.

    The arguments below go in the class statement, as in `class Reading(Fact, key="sensor")`.

    Args:
        key: A field, or a tuple of fields. An engine keeps at most one inserted fact for each value
            of the key, and inserting another modifies that fact.
        address: The field that decides which shard of a cluster has the fact. An engine ignores it.
        time: The field, of seconds or a datetime, that says when the fact happened. Such a fact is
            an event, and needs an engine with an `EventClock`.
        keep: How long after its time an event is retracted, in seconds or as a timedelta. By
            default it stays.
        kw_only: Whether the constructor takes the fields only by keyword.

    Raises:
        FactError: `key`, `address` or `time` is not a field that can be matched on, `keep` is no
            duration or lacks a `time`, the class also inherits from a pydantic or msgspec class, or
            `Fact` itself is called.

    >>> class Reading(Fact, key="sensor"):
    ...     sensor: str
    ...     celsius: float
    >>> engine = Engine()
    >>> engine.insert(Reading("boiler", 60), Reading("boiler", 72))
    >>> engine.facts(Reading)
    [Reading(sensor='boiler', celsius=72)]
    """

    def __init_subclass__(
        cls,
        key: str | Sequence[str] | None = None,
        address: str | None = None,
        kw_only: bool = False,
        time: str | None = None,
        keep: float | timedelta | None = None,
        **options: Any,
    ) -> None:
        _check_bases(cls)
        super().__init_subclass__(**options)
        if "__attrs_attrs__" not in cls.__dict__:
            attrs.frozen(cls, slots=False, kw_only=kw_only)
        if key is not None:
            names = (key,) if isinstance(key, str) else tuple(key)
            _check_columns(cls, "key", names or ("",))
            type.__setattr__(cls, "__rete_key__", names)
        if address is not None:
            _check_columns(cls, "address", [address])
            type.__setattr__(cls, "__rete_address__", address)
        if time is not None:
            _check_columns(cls, "time", [time])
            type.__setattr__(cls, "__rete_time__", time)
        if keep is not None:
            type.__setattr__(cls, "__rete_keep__", _checked_keep(cls, keep))

    def __init__(self) -> None:
        raise FactError("Fact is only a base class. Declare a subclass with fields.")

    @classmethod
    def of(cls, /, *positional: object, **named: object) -> Pattern:
        """Make a pattern: a condition that matches facts of this class or of its subclasses.

        A field that is given a constant or an expression must equal it. A variable takes the
        field's value. A field that is left out, or given `V._`, matches anything. `Fact.of` itself
        matches the facts of every class that has the named fields.

        Args:
            *positional: Fields in the order of the constructor's arguments.
            **named: Fields by name.

        Raises:
            RuleError: A field does not exist, is given twice, is payload, or is given an unhashable
                constant.

        >>> class Stock(Fact):
        ...     item: str
        ...     on_hand: int
        >>> engine = Engine()
        >>> engine.insert(Stock("bolt", 0), Stock("nut", 90))
        >>> engine.match(Stock.of(V.item, on_hand=0))
        Matches([Match(item='bolt')])
        """
        return make_pattern(cls, positional, named)


def _check_bases(cls: type) -> None:
    """Refuse a pydantic or msgspec base, whose validation the attrs constructor would bypass."""
    for base in cls.__mro__[1:]:
        library = base.__module__.partition(".")[0]
        is_pydantic_dataclass = "__pydantic_validator__" in vars(base) and is_dataclass(base)
        if library in ("pydantic", "msgspec") or is_pydantic_dataclass:
            raise FactError(
                f"{cls.__name__} cannot inherit from both Fact and {library}.{base.__name__}: Fact "
                "makes its own constructor, so nothing would be validated. Copy a model into a "
                "fact with as_fact(), match a frozen one with pattern(), or use "
                "attrs.field(validator=...)."
            )


def _checked_keep(cls: type, keep: object) -> int:
    if not hasattr(cls, "__rete_time__"):
        raise FactError(
            f"keep= counts from a fact's time, so {cls.__name__} needs time= too. To retract "
            "other facts after a while, insert them with ttl=."
        )
    try:
        return microseconds(keep, f"the keep of {cls.__name__}")
    except RuleError as error:
        raise FactError(str(error)) from None


def _check_columns(cls: Any, role: str, names: Sequence[str]) -> None:
    columns = [field.name for field in attrs.fields(cls) if field.eq]
    for name in names:
        if name not in columns:
            raise FactError(
                f"the {role} of {cls.__name__} must be among the fields that can be matched "
                f"on, and {name!r} is not. {suggestion(str(name), columns)}",
                field=name,
            )
