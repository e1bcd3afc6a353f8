"""Reads the annotations of a fact class, to learn which types each field accepts.

The loaders convert cells to these types, and `rete.datalog.vocabulary` maps them to Soufflé's.
"""

from __future__ import annotations

import sys
import typing
from collections import ChainMap
from datetime import date, datetime, time
from decimal import Decimal
from types import NoneType, UnionType
from typing import Any, NamedTuple, NewType

import attrs

from rete.language.schema import is_model, schema_of

# The annotation of a field that Datalog text declares as `unsigned`.
Unsigned = NewType("Unsigned", int)

# A quoted annotation may name something that its module lacks at run time, such as an import inside
# a function. These names are the fallback.
_USUAL = {**vars(typing), "date": date, "datetime": datetime, "time": time, "Decimal": Decimal}


class FieldType(NamedTuple):
    """The types that a field accepts: `int | str | None` is `FieldType((int, str), True)`.

    `choices` is empty if the field accepts anything. A quoted annotation that cannot be evaluated
    stays in `choices` as a string.
    """

    choices: tuple[Any, ...] = ()
    is_optional: bool = True


def field_types(cls: type) -> dict[str, FieldType]:
    return {name: _field_type(cls, name) for name in schema_of(cls).fields}


def annotated_classes(cls: type) -> list[type]:
    """Every class that the annotations of the fields of `cls` name, even inside containers."""
    waiting = [annotation_of(cls, name) for name in schema_of(cls).fields]
    seen: list[Any] = []
    while waiting:
        annotation, owner = waiting.pop()
        if isinstance(annotation, str | typing.ForwardRef):
            annotation = _evaluated(annotation, owner)
        if not any(annotation is each for each in seen):
            seen.append(annotation)
            inner = [*typing.get_args(annotation), typing.get_origin(annotation)]
            inner += [getattr(annotation, name, None) for name in ("__supertype__", "__value__")]
            waiting += [(each, owner) for each in inner]
    return [each if isinstance(each, type) else type(each) for each in seen]


def annotation_of(cls: type, name: str) -> tuple[Any, type]:
    """The annotation of a field, and the class that declares it, which may be a base class."""
    if is_model(cls):  # pydantic has resolved it, even if it names a class inside a function.
        return cls.model_fields[name].annotation, cls  # type: ignore[attr-defined]
    owner = next((c for c in cls.__mro__ if name in getattr(c, "__annotations__", ())), None)
    if owner is None:
        annotation = attrs.fields_dict(cls)[name].type if attrs.has(cls) else None
    else:
        annotation = owner.__annotations__[name]
    return object if annotation is None else annotation, owner or cls


def _field_type(cls: type, name: str) -> FieldType:
    return type_of(*annotation_of(cls, name))


def type_of(annotation: Any, owner: type) -> FieldType:
    choices = [typing.get_origin(each) or each for each in alternatives(annotation, owner)]
    if object in choices:
        return FieldType()
    return FieldType(
        tuple(c for c in dict.fromkeys(choices) if c is not NoneType), NoneType in choices
    )


def alternatives(annotation: Any, owner: type) -> list[Any]:
    """Flatten an annotation into types such as `int` and `tuple[str, ...]`. `object` is any."""
    if isinstance(annotation, str | typing.ForwardRef):
        annotation = _evaluated(annotation, owner)
    origin, arguments = typing.get_origin(annotation), typing.get_args(annotation)
    if origin in (typing.Union, UnionType):
        return [choice for argument in arguments for choice in alternatives(argument, owner)]
    if origin in (typing.Annotated, typing.Final):
        return alternatives(arguments[0], owner)
    if origin is typing.Literal:
        return [choice for value in arguments for choice in alternatives(type(value), owner)]
    inner = getattr(annotation, "__supertype__", None) or getattr(annotation, "__value__", None)
    if inner is not None and annotation is not Unsigned:
        return alternatives(inner, owner)
    if annotation is Any or isinstance(annotation, typing.TypeVar):
        return [object]
    return [NoneType if annotation is None else annotation]


def _evaluated(quoted: str | typing.ForwardRef, owner: type) -> object:
    """Evaluate a quoted annotation in the module of `owner`, or return its text if that fails."""
    text = quoted if isinstance(quoted, str) else quoted.__forward_arg__
    module = getattr(sys.modules.get(owner.__module__), "__dict__", {})
    try:
        value = eval(text, {}, ChainMap(module, {owner.__name__: owner}, _USUAL))
    except Exception:
        return text
    return _evaluated(value, owner) if isinstance(value, str) and value != text else value
