"""Finds the class for each name in a snapshot, and fits saved values to the class as it is now.

A snapshot names a class by its module and name. Restoring never imports that module, since the file
would then choose what code runs. The class must be *offered*: passed in `classes=`, known to the
engine, or related to such a class. `parts` and `values` reach classes only through `SavedClass`.
"""

from __future__ import annotations

import sys
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from enum import Enum, Flag
from functools import cached_property
from typing import Any

from rete.data.annotations import annotated_classes
from rete.errors import FactError, InputError
from rete.language.rules import Derivation, Rule
from rete.language.schema import Schema, is_any_fact, schema_if_any
from rete.language.terms import walk

# The module of the classes that Datalog's `.decl` makes.
DECLARED_IN = "rete.datalog.vocabulary"


class Missing(InputError):
    """No class has been offered for a name."""


class Changed(InputError):
    """A class's fields have changed so that the saved values no longer fit."""


def classes_in(definitions: Iterable[Rule | Derivation]) -> Iterator[type]:
    """The classes that some rules and derivations mention in patterns, heads and constants."""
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


def related(classes: Iterable[type]) -> list[type]:
    """The fact classes and enums among `classes`, and all that can be reached from them.

    A fact class leads to its subclasses, and to the classes in its fields' annotations and
    defaults.
    """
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
    """The classes that a restore may build instances of.

    Classes `given` in `classes=` are preferred, then those `known` to the engine, then their
    relatives.
    """

    def __init__(self, given: Collection[type], known: Collection[type]) -> None:
        self._choices = [given, known, related(given), related(known)]
        self._claimed: dict[type, str] = {}

    def find(self, module: str, name: str, saved: Collection[tuple[str, str]]) -> type:
        """The offered class for a saved name. `saved` has the names of all the snapshot's classes.

        An exact match of module and name is best. Otherwise the class may have moved, so a class
        with the same `__name__` is accepted, unless the snapshot lists that class separately. If
        the old name still refers to a loaded class, only a class that was given explicitly can take
        its place.
        """
        short = name if module == DECLARED_IN else name.rpartition(".")[2]
        is_still_there = isinstance(
            getattr(sys.modules.get(module), "__dict__", {}).get(name), type
        )
        for is_exact in (True, False):
            for classes in self._choices[: None if is_exact or not is_still_there else 1]:
                found = {
                    cls
                    for cls in classes
                    if cls.__name__ == short
                    and (
                        full_name(cls) == (module, name)
                        if is_exact
                        else full_name(cls) not in saved
                    )
                }
                if len(found) > 1:
                    message = f"{len(found)} classes are named {short}. Pass one in classes=."
                    raise InputError(message)
                if found:
                    return self._claim(found.pop(), module, name)
        if module == DECLARED_IN:
            raise Missing(f"it has facts of the relation {name}. Add the program that declares it.")
        raise Missing(f"it holds {module}.{name}, which no rule names. Pass classes=[{short}].")

    def _claim(self, cls: type, module: str, name: str) -> type:
        """Record which saved name a class stands for, so that two saved classes never merge."""
        other = self._claimed.setdefault(cls, f"{module}.{name}")
        if other != f"{module}.{name}":
            raise InputError(f"it holds both {other} and {module}.{name}. Pass each in classes=.")
        return cls


def full_name(cls: type) -> tuple[str, str]:
    """A class's module and qualified name, as a snapshot records them.

    The last part is taken from `__name__`, since a class factory may set that and not
    `__qualname__`. A relation of a component has dots in its own name.
    """
    if cls.__module__ == DECLARED_IN:
        return DECLARED_IN, cls.__name__
    return cls.__module__, ".".join([*cls.__qualname__.split(".")[:-1], cls.__name__])


def check_names_differ(held: Collection[type], others: Iterable[type]) -> None:
    """Refuse to save a `held` class whose full name also belongs to a different class."""
    counts = Counter(map(full_name, {*held, *others}))
    for module, name in map(full_name, held):
        if counts[module, name] > 1:
            raise FactError(
                f"cannot save: {counts[module, name]} classes are all {module}.{name}, and a "
                "snapshot knows a class by its name. Give each a name of its own."
            )


class SavedClass:
    """A class as it was declared at the time of saving.

    The current class is looked up only when it is needed, so a class that only a removed rule used
    may be missing.
    """

    def __init__(
        self,
        find: Callable[[str, str], type],
        module: str,
        name: str,
        columns: list[str],
        payload: list[str],
    ) -> None:
        self._find, self._module, self._name = find, module, name
        self._columns = columns
        self.fields = [*columns, *payload]

    @cached_property
    def _cls(self) -> Any:
        return self._find(self._module, self._name)

    @cached_property
    def schema(self) -> Schema:
        """The current class's schema. Raises `Changed` if the saved fields do not fit it."""
        schema = schema_if_any(self._cls)
        if schema is None or is_any_fact(self._cls):
            raise InputError(f"it has facts of {self._name}, which is no fact class now.")
        for name in self.fields:
            if name not in schema.stored:
                message = (
                    f"it has values for {schema.name}.{name}, and the class has no such field."
                )
                raise Changed(message, column=name)
        for name, field in schema.fields.items():
            if name not in self.fields and field.is_required:
                message = f"it has no values for {schema.name}.{name}. Give that field a default."
                raise Changed(message, column=name)
        return schema

    def member(self, spelled: Any) -> object:
        """The enum member with this saved name, or the flag with this saved value."""
        if issubclass(self._cls, Flag):
            return self._cls(spelled)
        if not issubclass(self._cls, Enum) or spelled not in self._cls.__members__:
            raise InputError(f"it holds {self._name}.{spelled}, and there is no such member now.")
        return self._cls[spelled]

    def record(self, values: Sequence[object]) -> object:
        return self.schema.rebuild(dict(zip(self.fields, values, strict=True)))

    def completed(self, columns: Sequence[list[Any]], count: int) -> dict[str, list[Any]]:
        """The saved values by field, with defaults for the fields that the class has gained."""
        fields = dict(zip(self.fields, columns, strict=True))
        gained = [self.schema.fields[name] for name in self.schema.stored if name not in fields]
        if not gained or (self.schema.is_plain and all(field.is_fixed for field in gained)):
            return fields | {field.name: [field.default] * count for field in gained}
        facts = [self.record([column[row] for column in columns]) for row in range(count)]
        return fields | {f.name: [getattr(fact, f.name) for fact in facts] for f in gained}

    def matched(self, columns: list[list[Any]], count: int) -> list[list[Any]]:
        """Convert the saved columns of matched facts to the columns that the class has now."""
        saved = dict(zip(self._columns, columns, strict=True))
        if tuple(saved) == self.schema.columns:
            return columns
        facts = [self.schema.rebuild({n: saved[n][row] for n in saved}) for row in range(count)]
        return [[getattr(fact, name) for fact in facts] for name in self.schema.columns]
