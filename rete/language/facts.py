"""The base class of facts."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import is_dataclass
from typing import Any, dataclass_transform

import attrs

from rete.errors import FactError, suggestion
from rete.language.conditions import Pattern, make_pattern
from rete.language.schema import AnyFact


@dataclass_transform(frozen_default=True, field_specifiers=(attrs.field,))
class Fact(AnyFact):
    """Each subclass is a frozen attrs class, with a field for each annotation. Add no decorator.

    With `class Reading(Fact, key="sensor")`, an engine has at most one fact for each value of
    that field (or those fields), and inserting another modifies it. With `address="device"`, that
    field says which shard of a cluster has the fact; an engine ignores it.
    """

    def __init_subclass__(
        cls,
        key: str | Sequence[str] | None = None,
        address: str | None = None,
        kw_only: bool = False,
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

    def __init__(self) -> None:
        raise FactError("Fact is only a base class. Declare a subclass with fields.")

    @classmethod
    def of(cls, /, *positional: object, **named: object) -> Pattern:
        """A pattern: each field is a constant, a variable or an expression, or is left out."""
        return make_pattern(cls, positional, named)


def _check_bases(cls: type) -> None:
    """These libraries build and validate objects in their own way, which attrs would switch off."""
    for base in cls.__mro__[1:]:
        library = base.__module__.partition(".")[0]
        is_pydantic_dataclass = "__pydantic_validator__" in vars(base) and is_dataclass(base)
        if library in ("pydantic", "msgspec") or is_pydantic_dataclass:
            raise FactError(
                f"{cls.__name__} cannot inherit from both Fact and {library}.{base.__name__}: Fact "
                "makes its own constructor, so nothing would be validated. Validate with a model "
                "of its own and copy the values into a fact, or use attrs.field(validator=...)."
            )


def _check_columns(cls: Any, role: str, names: Sequence[str]) -> None:
    columns = [field.name for field in attrs.fields(cls) if field.eq]
    for name in names:
        if name not in columns:
            raise FactError(
                f"the {role} of {cls.__name__} must be among the fields that can be matched "
                f"on, and {name!r} is not. {suggestion(str(name), columns)}",
                field=name,
            )
