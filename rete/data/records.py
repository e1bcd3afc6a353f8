"""`as_fact`: builds one fact from a record, which may have lists and other records inside it.

Each annotation becomes a `_Shape` once. Single values are converted by `cells`, as in a load.
"""

from __future__ import annotations

import collections.abc
import dataclasses
import typing
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property, lru_cache
from typing import Any, TypeVar

import attrs

from rete.data.annotations import alternatives, annotation_of, type_of
from rete.data.chunks import MISSING, argument_names, squeezed
from rete.errors import FactError, InputError, show, suggestion
from rete.language.schema import (
    Field,
    ModelSchema,
    Schema,
    is_any_fact,
    is_model,
    schema_if_any,
    schema_of,
)

F = TypeVar("F")

_SETS = (set, frozenset, collections.abc.Set, collections.abc.MutableSet)
_SEQUENCES = (tuple, list, Sequence, Iterable, collections.abc.Collection)
_ELEMENT = Field("", "", False, attrs.NOTHING)


def as_fact(cls: type[F], data: object, /) -> F:
    """Build a fact from a record, such as the body of a request, by the names of its fields.

    Values are converted to the fields' annotated types as in `Engine.load`. Lists become tuples,
    and a record inside a record becomes its annotated class. Other names are ignored.

    Args:
        cls: The fact class.
        data: A dict, a pydantic model, a dataclass, a named tuple or a row of a database.

    Raises:
        InputError: A value is missing or does not fit. The message has its path.
        FactError: `cls` is not a fact class.

    >>> class Line(Fact):
    ...     item: str
    ...     quantity: int = 1
    >>> class Order(Fact):
    ...     id: int
    ...     lines: tuple[Line, ...]
    >>> as_fact(Order, {"id": "7", "lines": [{"item": "bolt"}]})
    Order(id=7, lines=(Line(item='bolt', quantity=1),))
    """
    schema = schema_of(cls)
    if is_any_fact(cls):
        raise FactError("Fact is only a base class. Name one of its subclasses.")
    try:
        fact: F = _record(schema, data)
        return fact
    except _Misfit as misfit:
        path = "".join(reversed(misfit.path))
        column = misfit.path[-1][1:] if misfit.path else None
        raise InputError(f"{schema.name}{path}: {misfit}", column=column) from misfit.__cause__
    except RecursionError:
        raise InputError(f"{schema.name}: the data contains itself, or is too deep.") from None


class _Misfit(Exception):
    """A bad value. `path` leads from it outward, in steps such as ".lines" and "[2]"."""

    def __init__(self, message: str) -> None:
        super().__init__(message)
        self.path: list[str] = []


def _named_values(data: Any) -> Mapping[Any, Any] | None:
    """A record's values by name, or None if it is no record."""
    if isinstance(data, Mapping):
        return data
    kind: Any = type(data)
    if is_model(kind):
        return dict(data)
    if dataclasses.is_dataclass(kind) or attrs.has(kind):
        fields: Any = getattr(kind, "__attrs_attrs__", None) or dataclasses.fields(data)
        return {each.name: getattr(data, each.name) for each in fields}
    if hasattr(kind, "_fields"):
        return dict(zip(data._fields, data, strict=True))
    if hasattr(kind, "keys") and not isinstance(data, type):
        return {name: data[name] for name in data.keys()}
    return None


def _record(schema: Schema, data: Any) -> Any:
    shapes, given = _shapes(schema), _named_values(data)
    if given is None and not isinstance(data, type | Iterable) and hasattr(data, "__dict__"):
        # An object of an ORM may load its attributes only when they are read.
        given = {name: getattr(data, name) for name in shapes if hasattr(data, name)} or None
    if given is None:
        raise _Misfit(f"{show(data)} is not a record with {', '.join(shapes) or 'no fields'}.")
    values = {}
    for name, shape in shapes.items():
        try:
            value = given[name] if name in given else _loosely(schema, given, name)
            if value is MISSING and shape.field.is_required and not shape.accepts_none:
                hint = suggestion(name, [str(key) for key in given if key not in shapes])
                raise _Misfit(f"there is no value for it.{f' {hint}' * ('?' in hint)}")
            if value is not MISSING or shape.field.is_required:
                if (value := shape.fit(value)) is not MISSING:
                    values[name] = value
        except _Misfit as misfit:
            misfit.path.append(f".{name}")
            raise
    try:
        return schema.construct(values)
    except Exception as error:
        raise _Misfit(f"{schema.name} refused {show(values)}: {error!r}") from error


def _loosely(schema: Schema, given: Mapping[Any, Any], name: str) -> Any:
    """The value whose name differs only in case and punctuation, or is a pydantic alias."""
    model: Any = schema.cls
    spellings = {squeezed(name)}
    if isinstance(schema, ModelSchema) and model.model_fields[name].alias:
        spellings.add(squeezed(model.model_fields[name].alias))
    keys = [key for key in given if key not in schema.fields and squeezed(key) in spellings]
    if len(keys) > 1:
        raise _Misfit(f"{' and '.join(map(show, keys))} both name it.")
    return given[keys[0]] if keys else MISSING


@lru_cache(maxsize=256)
def _shapes(schema: Schema) -> dict[str, _Shape]:
    return {
        name: _Shape(*annotation_of(schema.cls, name), schema.fields[name])
        for name in argument_names(schema)
    }


class _Shape:
    """What one annotation asks of a value. `owner` is the class in whose module it was written."""

    def __init__(self, annotation: Any, owner: type, field: Field) -> None:
        self.field, self._owner = field, owner
        self._wanted = type_of(annotation, owner)
        self.accepts_none = bool(self._wanted.choices) and self._wanted.is_optional
        choices = alternatives(annotation, owner)
        classes = [each for each in self._wanted.choices if isinstance(each, type)]
        self._records = [s for cls in classes if (s := schema_if_any(cls)) and not is_any_fact(cls)]
        self._collections = [
            each for each in choices if (typing.get_origin(each) or each) in _SETS + _SEQUENCES
        ]
        # A value of exactly one of these types needs nothing. Text and NaN may stand for None.
        self._exact = (
            {*classes} - {str, float, *_SETS, *_SEQUENCES, dict} - {*filter(is_model, classes)}
        )
        self._exact |= {str, float} & {*classes} if self._wanted in _PLAIN else set()
        self._is_scalar = not (self._records or self._collections)

    @cached_property
    def _elements(self) -> list[tuple[type, list[_Shape], bool]]:
        """For each collection: its type, its elements' shapes, and whether one shape repeats."""
        found: list[tuple[type, list[_Shape], bool]] = []
        for each in self._collections:
            kind, arguments = (
                typing.get_origin(each) or each,
                typing.get_args(each) or (object, ...),
            )
            repeats = kind is not tuple or arguments[-1] is ...
            field = attrs.evolve(_ELEMENT, converter=self.field.converter)
            shapes = [_Shape(a, self._owner, field) for a in arguments[: 1 if repeats else None]]
            found.append((frozenset if kind in _SETS else tuple, shapes, repeats))
        return found

    def fit(self, value: Any) -> Any:
        if type(value) in self._exact:
            return value
        if value is None or value is MISSING or isinstance(value, str | bytes):
            return self._single(value)
        if self.field.is_payload and not self._records and not self._is_scalar:
            return value
        if any(isinstance(value, each.cls) for each in self._records) and _is_hashable(value):
            return value
        is_record = _named_values(value) is not None
        misfit = None
        for schema in self._records if is_record or not isinstance(value, Iterable) else ():
            try:
                return _record(schema, value)
            except _Misfit as error:
                misfit = misfit or error
        is_several = isinstance(value, Iterable) and (isinstance(value, tuple) or not is_record)
        for kind, shapes, repeats in self._elements if is_several else ():
            try:
                return kind(_each(list(value), shapes, repeats))
            except _Misfit as error:
                misfit = misfit or error
        if misfit:
            raise misfit
        if not self._is_scalar and len(self._wanted.choices) == 1 and not self.field.converter:
            raise _Misfit(f"{show(value)} is not {'a record' if self._records else 'a list'}.")
        return self._single(frozenset(value) if type(value) is set else value)

    def _single(self, value: Any) -> Any:
        from rete.data.cells import convert  # It is slow to import, and many facts never need it.
        from rete.data.conventions import conventions_of
        from rete.data.frames import plain

        try:
            conventions = conventions_of(value, self._wanted)
            converted = convert(plain(value), self.field, self._wanted, conventions)
            if (
                not self.field.is_payload
                and not self.field.converter
                and not _is_hashable(converted)
            ):
                raise ValueError("is not hashable. Annotate the field with a fact class for it")
            return converted
        except ValueError as error:
            shown = "the value" if value is MISSING or value is None else show(value)
            raise _Misfit(f"{shown} {error}.") from None


_PLAIN = [((str,), False), ((float,), False), ((float,), True)]


def _each(values: Sequence[Any], shapes: Sequence[_Shape], repeats: bool) -> list[Any]:
    if not repeats and len(values) != len(shapes):
        raise _Misfit(f"{show(values)} has {len(values)} values, and not {len(shapes)}.")
    fitted: list[Any] = []
    try:
        for value in values:
            fitted.append(shapes[0 if repeats else len(fitted)].fit(value))
    except _Misfit as misfit:
        misfit.path.append(f"[{len(fitted)}]")
        raise
    return fitted


def _is_hashable(value: object) -> bool:
    try:
        hash(value)
    except TypeError:
        return False
    return True
