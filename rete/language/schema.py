"""Describes a fact class in one way, whether it uses attrs, dataclasses, NamedTuple or pydantic.

The engine stores a fact as a row of values, and builds an object only when one is read. A `Schema`
says which fields make up the row, and how to get from a row back to an object. For

    class Parcel(Fact, key="id"):
        id: int
        weight: float = attrs.field(converter=float)
        notes: object = attrs.field(default=None, eq=False)

the columns are `id` and `weight`, and `notes` is payload, which conditions cannot match on. The
converter means that the class is not "plain": its constructor does more than store its arguments.

Invariants:

- A class that has a schema is frozen, and has all the columns of its base classes.
- A value passes through its converter once. `construct` is for new values, whereas `build` and
  `rebuild` are for stored ones, and bypass a constructor that is not plain.
"""

from __future__ import annotations

import contextlib
import dataclasses
import itertools
from collections.abc import Collection, Mapping, Sequence
from functools import cached_property
from typing import Any

import attrs

from rete.errors import FactError, suggestion

_FACTORY: Any = attrs.Factory


class AnyFact:
    """A marker base of `Fact`, by which this module recognises `Fact` without importing it.

    A pattern on a direct subclass, which means on `Fact` itself, matches facts of every class.
    """

    __slots__ = ()


@attrs.frozen
class Field:
    """One field of a fact class.

    Attributes:
        name: The attribute's name.
        argument: The constructor's name for the field, or None if the constructor does not take it.
        is_payload: Whether the field is left out of comparisons, and so cannot be matched on.
        default: A value, an `attrs.Factory`, or `attrs.NOTHING` if there is no default.
        by_position: Whether the constructor takes the field by position.
        converter: The attrs converter, or None.
    """

    name: str
    argument: str | None
    is_payload: bool
    default: Any = attrs.NOTHING
    by_position: bool = True
    converter: Any = None

    @property
    def is_required(self) -> bool:
        return self.default is attrs.NOTHING and self.argument is not None

    @property
    def is_fixed(self) -> bool:
        """Whether the field has a default that is the same for every fact."""
        return self.default is not attrs.NOTHING and not isinstance(self.default, _FACTORY)

    def make_default(self, fact: object) -> object:
        if not isinstance(self.default, _FACTORY):
            return None if self.default is attrs.NOTHING else self.default
        return self.default.factory(fact) if self.default.takes_self else self.default.factory()


@attrs.frozen(eq=False, slots=False)
class Schema:
    """The fields of one fact class, and the ways to build its instances.

    Attributes:
        cls: The class.
        fields: All the fields, in the order of the constructor's arguments.
        columns: The names of the fields that can be matched on.
        key: The names of the fields that make up the class's key, if it has one.
        is_plain: Whether the constructor stores its arguments and does nothing else.
        is_positional: Whether the class is plain, and `cls(*columns)` builds a fact.
    """

    cls: type
    fields: Mapping[str, Field]
    columns: tuple[str, ...]
    key: tuple[str, ...]
    is_plain: bool
    is_positional: bool

    @property
    def name(self) -> str:
        return self.cls.__name__

    @cached_property
    def time(self) -> str | None:
        """The field that says when a fact happened, if the class has events."""
        return getattr(self.cls, "__rete_time__", None)

    @cached_property
    def keep(self) -> int | None:
        """For how many microseconds after its time an event is kept. None means for ever."""
        return getattr(self.cls, "__rete_keep__", None)

    @cached_property
    def stored(self) -> tuple[str, ...]:
        """The names of the columns, and then of the payload fields that the constructor takes."""
        given = [name for name, field in self.fields.items() if field.is_payload and field.argument]
        return (*self.columns, *given)

    @cached_property
    def unconverted(self) -> frozenset[str]:
        """The fields that are sure to hold just what the constructor was given for them."""
        cls: Any = self.cls
        hooks = [getattr(cls, hook, None) for hook in ("__attrs_post_init__", "__post_init__")]
        constructor = getattr(cls.__init__, "__code__", None)
        is_generated = constructor is not None and constructor.co_filename.startswith("<")
        only_checks = all(hook is None or _only_reads(hook, self.fields) for hook in hooks)
        if not self.is_plain and not (is_generated and only_checks):
            return frozenset()
        return frozenset(name for name, field in self.fields.items() if not field.converter)

    def build(self, values: Sequence[object]) -> Any:
        """Return the fact with exactly these values in its columns, without converting them."""
        if self.is_positional:
            return self.cls(*values)
        if issubclass(self.cls, tuple):
            return tuple.__new__(self.cls, values)
        return self.rebuild(dict(zip(self.columns, values, strict=True)))

    def rebuild(self, given: Mapping[str, object]) -> Any:
        """Do as `build` does, from values by name. Fields that are left out get their defaults."""
        if issubclass(self.cls, tuple):
            return tuple.__new__(
                self.cls, [given.get(n, f.default) for n, f in self.fields.items()]
            )
        fact = self._assemble(given)
        for name, field in self.fields.items():
            if field.converter and name not in given and field.default is not attrs.NOTHING:
                object.__setattr__(fact, name, self._converted(fact, name, getattr(fact, name)))
        # The post-init hook already accepted these values when the row was made. It runs again only
        # to set other attributes, so its errors and its changes to the given fields are discarded.
        with contextlib.suppress(Exception):
            _post_init(fact)
        for name, value in given.items():
            object.__setattr__(fact, name, value)
        return fact

    def _assemble(self, values: Mapping[str, object]) -> Any:
        """Make an instance without calling its constructor, with defaults for missing values."""
        fact: Any = object.__new__(self.cls)
        for name, value in values.items():
            object.__setattr__(fact, name, value)
        for name, field in self.fields.items():
            if name not in values:
                object.__setattr__(fact, name, field.make_default(fact))
        if "_attrs_cached_hash" in getattr(self.cls.__hash__, "__code__", _NO_CODE).co_names:
            object.__setattr__(fact, "_attrs_cached_hash", None)
        return fact

    def construct(self, values: Mapping[str, object]) -> Any:
        """Call the constructor, with arguments named by their fields."""
        return self.cls(**{self.fields[name].argument or name: values[name] for name in values})

    def evolve(self, fact: object, changes: Mapping[str, object]) -> Any:
        """Return a copy of a fact with some fields changed, as `Engine.modify` needs."""
        if self.is_positional and changes.keys() <= self.fields.keys():
            return self.cls(
                *[changes[n] if n in changes else getattr(fact, n) for n in self.columns]
            )
        for name in changes:
            if name not in self.fields:
                raise FactError(
                    f"{self.name} has no field {name!r}. {suggestion(name, self.fields)}",
                    fact=fact,
                    field=name,
                )
            if self.fields[name].argument is None:
                raise FactError(
                    f"{self.name}.{name} is set by its constructor, so modify cannot change it.",
                    fact=fact,
                    field=name,
                )
        values = {n: getattr(fact, n) for n, field in self.fields.items() if field.argument}
        return self._changed(values, changes)

    def _changed(self, values: Mapping[str, object], changes: Mapping[str, object]) -> Any:
        if not any(self.fields[name].converter for name in values if name not in changes):
            return self.construct({**values, **changes})
        # The constructor would convert the unchanged fields a second time.
        copy = self._assemble({**values, **changes})
        for name, value in changes.items():
            object.__setattr__(copy, name, self._converted(copy, name, value))
        attrs.validate(copy)
        _post_init(copy)
        return copy

    def _converted(self, fact: object, name: str, value: object) -> object:
        converter = self.fields[name].converter
        if not hasattr(converter, "takes_self"):
            return value if converter is None else converter(value)
        field = attrs.fields_dict(self.cls)[name]
        return converter.converter(
            value, *[fact] * converter.takes_self, *[field] * converter.takes_field
        )


class ModelSchema(Schema):
    """The schema of a frozen pydantic model, which is known without importing pydantic."""

    def rebuild(self, given: Mapping[str, object]) -> Any:
        model: Any = self.cls
        fact = model.model_construct(**given)
        vars(fact).update(given)  # One field's alias may be another's name.
        return fact

    def construct(self, values: Mapping[str, object]) -> Any:
        model: Any = self.cls
        if "by_name" in model.model_validate.__code__.co_varnames:  # From pydantic 2.11 on.
            return model.model_validate(dict(values), by_alias=False, by_name=True)
        return model(**{model.model_fields[n].alias or n: value for n, value in values.items()})

    def _changed(self, values: Mapping[str, object], changes: Mapping[str, object]) -> Any:
        copy = self.construct({**values, **changes})
        vars(copy).update({name: values[name] for name in values if name not in changes})
        return copy


def is_model(cls: type) -> bool:
    return hasattr(cls, "__pydantic_validator__") and hasattr(cls, "model_construct")


def _post_init(fact: object) -> None:
    for hook in ("__attrs_post_init__", "__post_init__"):
        getattr(fact, hook, lambda: None)()


def _only_reads(method: Any, fields: Collection[str]) -> bool:
    """Tell whether all that a method does with its `self` is to read some fields."""
    import dis

    code = getattr(method, "__code__", None)
    if code is None or not code.co_argcount or (own := code.co_varnames[0]) in code.co_cellvars:
        return False
    for step, following in itertools.pairwise(dis.get_instructions(code)):
        # One instruction may load two variables.
        *earlier, last = (
            step.argval if type(step.argval) is tuple and step.argval else [step.argval]
        )
        is_read = following.opname == "LOAD_ATTR" and following.argval in fields
        if "FAST" in step.opname and (own in earlier or (own == last and not is_read)):
            return False
    return {"super", "locals", "vars"}.isdisjoint(code.co_names)


_NO_CODE = (lambda: None).__code__


def schema_of(cls: Any) -> Schema:
    """Return the schema of a class, or raise `FactError` if it cannot be a fact class."""
    if not isinstance(cls, type):
        raise FactError(f"{cls!r} is not a fact class. Pass the class itself.")
    # The schema is cached on the class, because a global cache would keep the class alive.
    schema: Schema | None = cls.__dict__.get("__rete_schema__")
    if schema is None or schema.cls is not cls:
        schema = _inspect(cls)
        type.__setattr__(cls, "__rete_schema__", schema)
    return schema


def schema_if_any(cls: type) -> Schema | None:
    try:
        return schema_of(cls)
    except FactError:
        return None


def is_hidden(cls: type) -> bool:
    """Tell whether the engine has made a class for itself, which `Fact.of` must not match."""
    return "__rete_hidden__" in vars(cls)


def is_any_fact(cls: type) -> bool:
    """Tell whether a class is `Fact` itself, whose patterns match facts of every class."""
    return AnyFact in cls.__bases__


def _inspect(cls: Any) -> Schema:
    if is_any_fact(cls):
        return Schema(cls, {}, (), (), is_plain=True, is_positional=False)
    if attrs.has(cls):
        frozen = cls.__setattr__.__name__ == "_frozen_setattrs"
        declared: Sequence[Any] = attrs.fields(cls)
        fields = [
            Field(
                a.name,
                a.alias if a.init else None,
                not a.eq,
                a.default,
                a.init and not a.kw_only,
                a.converter,
            )
            for a in declared
        ]
        hooks = ["__attrs_pre_init__", "__attrs_post_init__", "__attrs_init__"]
        plain = not any(a.converter or a.validator for a in declared)
    elif dataclasses.is_dataclass(cls):
        frozen = cls.__dataclass_params__.frozen  # type: ignore[union-attr]
        declared = dataclasses.fields(cls)
        fields = [
            Field(
                f.name,
                f.name if f.init else None,
                not f.compare,
                _dataclass_default(f),
                f.init and not f.kw_only,
            )
            for f in declared
        ]
        hooks = ["__post_init__"]
        plain = cls.__init__.__code__.co_filename.startswith("<")  # type: ignore[misc]
    elif issubclass(cls, tuple) and hasattr(cls, "_fields"):
        return _inspect_named_tuple(cls)
    elif is_model(cls):
        return _inspect_model(cls)
    else:
        raise FactError(
            f"{cls.__name__} is not a fact class. Inherit from rete.Fact, or use a frozen attrs "
            "class, a frozen dataclass, a frozen pydantic model or a NamedTuple."
        )
    if not frozen:
        raise FactError(
            f"{cls.__name__} is mutable, so its fields ({', '.join(f.name for f in fields)}) "
            "could change behind the engine's back. Declare it frozen, and change facts with "
            "engine.modify().",
            field=fields[0].name if fields else None,
        )
    fields.sort(key=lambda field: not field.by_position)
    _check_columns(cls, fields, declared)
    plain = plain and all(f.argument for f in fields) and not any(hasattr(cls, h) for h in hooks)
    return Schema(
        cls,
        {field.name: field for field in fields},
        tuple(field.name for field in fields if not field.is_payload),
        getattr(cls, "__rete_key__", ()),
        is_plain=plain,
        is_positional=plain and all(field.by_position and not field.is_payload for field in fields),
    )


def _check_columns(cls: type, fields: Sequence[Field], declared: Sequence[Any]) -> None:
    for field in declared:
        if getattr(field, "eq_key", None):
            raise FactError(
                f"{cls.__name__}.{field.name} is compared through a function, and the engine "
                "compares the values themselves. Make that function the field's converter.",
                field=field.name,
            )
    columns = {field.name for field in fields if not field.is_payload}
    for base in cls.__mro__[1:]:
        inherited = [a.name for a in vars(base).get("__attrs_attrs__", ()) if a.eq]
        if "__dataclass_fields__" in vars(base):
            inherited += [field.name for field in dataclasses.fields(base) if field.compare]
        for name in inherited:
            if name not in columns:
                raise FactError(
                    f"patterns on {base.__name__} match on {name!r}, so its subclass "
                    f"{cls.__name__} must have that field too, and not as payload.",
                    field=name,
                )


def _inspect_named_tuple(cls: Any) -> Schema:
    defaults = cls._field_defaults
    fields = {
        name: Field(name, name, False, defaults.get(name, attrs.NOTHING)) for name in cls._fields
    }
    plain = "_fields" in next(base for base in cls.__mro__ if "__new__" in vars(base)).__dict__
    return Schema(cls, fields, cls._fields, (), is_plain=plain, is_positional=plain)


def _inspect_model(cls: Any) -> Schema:
    if not cls.model_config.get("frozen"):
        raise FactError(
            f"{cls.__name__} is mutable, so its fields could change behind the engine's back. "
            f"Declare it as `class {cls.__name__}(BaseModel, frozen=True)`, or copy it into a fact "
            "class with as_fact().",
            field=next(iter(cls.model_fields), None),
        )
    fields = {}
    for name, info in cls.model_fields.items():
        default = attrs.NOTHING if info.is_required() else info.default
        if info.default_factory is not None:
            default = _FACTORY(lambda fact, name=name: getattr(fact, name), takes_self=True)
        # pydantic converts whatever it is given, as a converter would.
        fields[name] = Field(name, name, False, default, False, cls.model_validate)
    return ModelSchema(cls, fields, tuple(fields), (), is_plain=False, is_positional=False)


def _dataclass_default(field: Any) -> object:
    if field.default_factory is not dataclasses.MISSING:
        return _FACTORY(field.default_factory)
    return attrs.NOTHING if field.default is dataclasses.MISSING else field.default
