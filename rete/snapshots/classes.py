"""Finds the class for each name in a snapshot, among those that the program has offered."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator, Sequence
from enum import Enum, Flag
from functools import cached_property
from typing import Any

from rete.data.annotations import annotated_classes
from rete.errors import InputError
from rete.language.rules import Derivation, Rule
from rete.language.schema import Schema, is_any_fact, schema_if_any
from rete.language.terms import walk


def classes_in(definitions: Iterable[Rule | Derivation]) -> Iterator[type]:
    """Those of their patterns, heads and constants."""
    for definition in definitions:
        analyses = definition._analyses()
        if isinstance(definition, Derivation):
            yield from (clause.head for clause in definition._clauses)
        for term in (term for each in analyses for term in (*each.conditions, *each.results)):
            for part in walk(term):
                if part[0] == "pattern":
                    yield part[1]
                elif part[0] == "const":
                    yield from _types_in(part[1])


def _types_in(value: object) -> Iterator[type]:
    yield type(value)
    for item in value if isinstance(value, tuple | frozenset) else ():
        yield from _types_in(item)


def _related(classes: Iterable[type]) -> list[type]:
    """With their subclasses, and the classes that their fields are declared to hold."""
    found: dict[type, None] = {}
    waiting = list(classes)
    while waiting:
        cls = waiting.pop()
        schema = None if is_any_fact(cls) else schema_if_any(cls)
        if cls not in found and (schema or issubclass(cls, Enum)):
            found[cls] = None
            if schema:
                waiting += [*type.__subclasses__(cls), *annotated_classes(cls)]
                waiting += [kind for f in schema.fields.values() for kind in _types_in(f.default)]
    return list(found)


class Offer:
    """The classes that may be built: first those that were `given`, then the engine's own."""

    def __init__(self, given: Collection[type], known: Collection[type]) -> None:
        self._choices = [given, known, _related(given), _related(known)]

    def find(self, module: str, name: str) -> type:
        """A class may have moved to another module, or out of a function."""
        short = name.rpartition(".")[2]
        for is_exact in (True, False):
            for classes in self._choices:
                found = {
                    cls
                    for cls in classes
                    if cls.__name__ == short
                    and (not is_exact or (cls.__module__, cls.__qualname__) == (module, name))
                }
                if len(found) > 1:
                    message = f"{len(found)} classes are named {short}. Pass one in classes=."
                    raise InputError(message)
                if found:
                    return found.pop()
        raise InputError(f"it holds {module}.{name}, which no rule names. Pass classes=[{short}].")


class SavedClass:
    """A class as it was declared at the time of saving. It is looked for when first needed."""

    def __init__(
        self, offer: Offer, module: str, name: str, columns: list[str], payload: list[str]
    ) -> None:
        self._offer, self._module, self._name = offer, module, name
        self._columns = columns
        self.fields = [*columns, *payload]

    @cached_property
    def _cls(self) -> Any:
        return self._offer.find(self._module, self._name)

    @cached_property
    def schema(self) -> Schema:
        schema = schema_if_any(self._cls)
        if schema is None or is_any_fact(self._cls):
            raise InputError(f"it has facts of {self._name}, which is no fact class now.")
        for name in self.fields:
            if name not in schema.stored:
                message = (
                    f"it has values for {schema.name}.{name}, and the class has no such field."
                )
                raise InputError(message, column=name)
        for name, field in schema.fields.items():
            if name not in self.fields and field.is_required:
                message = f"it has no values for {schema.name}.{name}. Give that field a default."
                raise InputError(message, column=name)
        return schema

    def member(self, spelled: Any) -> object:
        if issubclass(self._cls, Flag):
            return self._cls(spelled)
        if not issubclass(self._cls, Enum) or spelled not in self._cls.__members__:
            raise InputError(f"it holds {self._name}.{spelled}, and there is no such member now.")
        return self._cls[spelled]

    def record(self, values: Sequence[object]) -> object:
        return self.schema.rebuild(dict(zip(self.fields, values, strict=True)))

    def completed(self, columns: Sequence[list[Any]], count: int) -> dict[str, list[Any]]:
        """The values of each field that the class has now."""
        fields = dict(zip(self.fields, columns, strict=True))
        gained = [self.schema.fields[name] for name in self.schema.stored if name not in fields]
        if not gained or (self.schema.is_plain and all(field.is_fixed for field in gained)):
            return fields | {field.name: [field.default] * count for field in gained}
        facts = [self.record([column[row] for column in columns]) for row in range(count)]
        return fields | {f.name: [getattr(fact, f.name) for fact in facts] for f in gained}

    def matched_values(self, values: Sequence[object]) -> tuple[object, ...]:
        """A matched fact's columns, as the class has them now."""
        if tuple(self._columns) == self.schema.columns:
            return tuple(values)
        fact = self.schema.rebuild(dict(zip(self._columns, values, strict=True)))
        return tuple(getattr(fact, name) for name in self.schema.columns)
