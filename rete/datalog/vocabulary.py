"""The types and relations that Datalog text can name, and the fact class of each relation.

A relation uses the Python class of the same name if one fits, and otherwise `.decl` makes a class.
Declarations outlast their program, as facts do, so one vocabulary serves all of an engine's
programs. Each program is compiled against a copy (`Vocabulary.extended`), so a program with a
mistake leaves no declarations behind.

This module's name is stored in users' snapshots. It is the `__module__` of each class that `.decl`
makes, and a snapshot knows a class by its module and name (see `rete.snapshots.classes`). Those
classes' names and field names are stored too, and are part of rule fingerprints, so `_new_class`
must keep spelling them the same way.
"""

from __future__ import annotations

import copy
import keyword
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from graphlib import CycleError, TopologicalSorter
from typing import Any, NamedTuple

from rete.data.annotations import Unsigned, field_types
from rete.datalog.functors import Functor, user_functor
from rete.datalog.syntax import (
    Declaration,
    FunctorDeclaration,
    Mistake,
    Name,
    Span,
    TypeDeclaration,
)
from rete.errors import suggestion
from rete.language.facts import Fact
from rete.language.schema import schema_of

PYTHON_TYPES: dict[str, Any] = {"number": int, "unsigned": Unsigned, "float": float, "symbol": str}
# The kind of a Python field whose annotation is not one of `PYTHON_TYPES`.
ANY = "any"
ANSWER = "the?answer"  # the relation that holds the results of a query in the shell


class Type(NamedTuple):
    """A Soufflé type, whose `kind` is the primitive type that it rests on.

    `paths` has one chain of subtypes for each member of a union, or just one for any other type.
    After `.type Id <: number`, the path of `Id` is `("number", "Id")`.
    """

    name: str
    kind: str
    paths: frozenset[tuple[str, ...]]

    def overlaps(self, other: Type) -> bool:
        """Whether the types can share a value, as they do if one path is a prefix of another."""
        return any(a[: len(b)] == b[: len(a)] for a in self.paths for b in other.paths)


def primitive(kind: str) -> Type:
    return Type(kind, kind, frozenset({() if kind == ANY else (kind,)}))


class Signature(NamedTuple):
    """A relation's class, with the names and types of its attributes as the text knows them."""

    cls: type
    attributes: tuple[str, ...]
    types: tuple[Type, ...]

    def __str__(self) -> str:
        listed = [f"{a}: {t.name}" for a, t in zip(self.attributes, self.types, strict=True)]
        return f"{self.cls.__name__}({', '.join(listed)})"


class UserFunctor(NamedTuple):
    """The kinds of a declared functor's parameters and result. `function` may be missing."""

    parameters: tuple[str, ...]
    result: str
    function: Functor | None


class ClassLookup(NamedTuple):
    """Finds Python's fact classes by name.

    `known` has the classes that were passed in or that the engine knows. `nearby` searches the
    scope of the code that added the program.
    """

    known: Mapping[str, Sequence[type]]
    nearby: Callable[[str], type | None]


_NO_CLASSES = ClassLookup({}, lambda name: None)


class Vocabulary:
    """The declarations of all of an engine's programs.

    `users` maps each relation to the names of the programs that use it. A relation that `.decl`
    made can be declared anew with other attributes only when no program uses it.
    """

    def __init__(self) -> None:
        self.types = {kind: primitive(kind) for kind in PYTHON_TYPES}
        self.relations: dict[str, Signature] = {}
        self.users: dict[str, frozenset[str]] = {}
        self.functors: dict[str, UserFunctor] = {}  # those of the program being compiled, with @
        self._retired: set[type] = set()  # the classes of declarations that have been replaced
        self._program = ""
        self._lookup = _NO_CLASSES

    def extended(self, program: str, others: Collection[str], lookup: ClassLookup) -> Vocabulary:
        """A copy for `program` to add to. `others` are the programs that stay in the engine."""
        new = copy.copy(self)
        new.types, new.relations, new._retired = (
            {**self.types},
            {**self.relations},
            {*self._retired},
        )
        new.users = {name: users.intersection(others) for name, users in self.users.items()}
        new._program, new._lookup = program, lookup
        return new

    @property
    def declared(self) -> dict[str, Signature]:
        """The relations to show to users, which leaves out the shell's `ANSWER`."""
        return {name: each for name, each in self.relations.items() if name != ANSWER}

    def settle(self) -> None:
        """Drop the class lookup after compiling, as it keeps the caller's scope alive."""
        self._lookup = _NO_CLASSES

    def take_over(self, relations: Mapping[str, Signature], types: Mapping[str, Type]) -> bool:
        """Use another vocabulary's declarations, unless a relation has another class here."""
        for name, signature in relations.items():
            here = [cls for cls in self._lookup.known.get(name, ()) if cls not in self._retired]
            here += [self.relations[name].cls] if name in self.relations else []
            if signature.cls in self._retired or any(cls is not signature.cls for cls in here):
                return False
        self.types |= types
        self.relations |= relations
        for name in relations:
            self._use(name)
        return True

    def type_named(self, name: str, span: Span) -> Type:
        if name not in self.types:
            raise Mistake(f"there is no type {name!r}. {suggestion(name, self.types)}", span, name)
        return self.types[name]

    def declare_types(self, declarations: Sequence[TypeDeclaration]) -> None:
        refuse_repeats([each.name for each in declarations], "the type")
        by_name = {each.name.text: each for each in declarations}
        graph = {name: [m.text for m in each.members] for name, each in by_name.items()}
        try:
            order = list(TopologicalSorter(graph).static_order())
        except CycleError as error:
            name, span = by_name[error.args[1][0]].name
            raise Mistake(f"the type {name} is defined in terms of itself.", span, name) from None
        for (name, span), members, is_subtype in (by_name[n] for n in order if n in by_name):
            if name in PYTHON_TYPES:
                raise Mistake(f"the type {name} is built in.", span, name)
            types = [self.type_named(*member) for member in members]
            if len({type.kind for type in types}) > 1:
                kinds = " and ".join(sorted({type.kind for type in types}))
                raise Mistake(
                    f"a union must stay within one primitive type, and {name} has {kinds}.", span
                )
            paths = frozenset().union(*(type.paths for type in types))
            if is_subtype:
                paths = frozenset((*path, name) for path in paths)
            self.types[name] = Type(name, types[0].kind, paths)

    def declare_functors(
        self,
        declarations: Sequence[FunctorDeclaration],
        functions: Mapping[str, Callable[..., object]],
    ) -> None:
        refuse_repeats([each.name for each in declarations], "the functor")
        self.functors = {}
        for (name, _), parameters, result in declarations:
            *kinds, kind = (self.type_named(*type).kind for type in (*parameters, result))
            function = user_functor(name, functions[name], kind) if name in functions else None
            self.functors[f"@{name}"] = UserFunctor(tuple(kinds), kind, function)

    def functor(self, name: str, span: Span) -> UserFunctor:
        if name not in self.functors:
            message = (
                f"{name} is not declared: it needs a .functor. {suggestion(name, self.functors)}"
            )
            raise Mistake(message.strip(), span, name[1:])
        if self.functors[name].function is None:
            raise Mistake(
                f"no function has been given for {name}. Pass one in add_program(functors=...), "
                "or name a Python file that has it with --functors.",
                span,
                name[1:],
            )
        return self.functors[name]

    def declare_relations(self, declarations: Sequence[Declaration]) -> None:
        refuse_repeats([each.name for each in declarations], "the relation")
        for name, attributes, qualifiers in declarations:
            refuse_repeats([attribute for attribute, _ in attributes], "the attribute")
            names = tuple(attribute.text for attribute, _ in attributes)
            types = tuple(self.type_named(*type) for _, type in attributes)
            if "eqrel" in qualifiers and (len(types) != 2 or types[0].kind != types[1].kind):
                raise Mistake("an eqrel needs exactly two attributes, of one type.", name.span)
            cls = self._class_for(name, names, types) or _new_class(name.text, names, types)
            self.relations[name.text] = Signature(cls, names, types)
            self._use(name.text)

    def _class_for(self, name: Name, names: tuple[str, ...], types: Sequence[Type]) -> type | None:
        """The existing class that a declaration stands for, or None if a new class is needed.

        Raises if the declaration conflicts with a relation that cannot be replaced.
        """
        existing = self._existing(*name)
        cls = existing.cls if existing else self._lookup.nearby(name.text)
        if cls is None:
            return None
        kinds = [type.kind for type in _signature_of(cls).types]
        fits = len(kinds) == len(types) and all(
            kind in (ANY, type.kind) or (kind, type.kind) == ("number", "unsigned")
            for kind, type in zip(kinds, types, strict=True)
        )
        # The same names in another order would silently swap the columns, so they do not fit.
        if sorted(names) == sorted(_signature_of(cls).attributes):
            fits = fits and names == _signature_of(cls).attributes
            existing = existing or (None if fits else _signature_of(cls))
        if fits or existing is None:
            return cls if fits else None
        if cls.__module__ == __name__ and not self.users.get(name.text):
            self._retired.add(cls)
            return None
        message = (
            f"this does not fit {existing}, which exists already. Declare it so, or rename it."
        )
        raise Mistake(message, name.span, name.text)

    def _existing(self, name: str, span: Span) -> Signature | None:
        declared = self.relations.get(name)
        classes = [cls for cls in self._lookup.known.get(name, ()) if cls not in self._retired]
        if declared and (not classes or declared.cls in classes):
            return declared
        if len(classes) > 1:
            message = f"the engine knows {len(classes)} classes named {name}. Pass one in classes=."
            raise Mistake(message, span, name)
        return _signature_of(classes[0]) if classes else None

    def relation(self, name: str, span: Span) -> Signature:
        """The signature of a relation, which from here on counts as used by the current program."""
        if self._program not in self.users.get(name, ()):
            signature = self._existing(name, span)
            if signature is None and (cls := self._lookup.nearby(name)):
                signature = _signature_of(cls)
            if signature is None:
                hint = f" {suggestion(name, self.declared)}" if self.declared else ""
                raise Mistake(f"{name} is not declared: it needs a .decl.{hint}", span, name)
            self.relations[name] = signature
            self._use(name)
        return self.relations[name]

    def _use(self, name: str) -> None:
        self.users[name] = self.users.get(name, frozenset()) | {self._program}


def refuse_repeats(names: Iterable[Name], what: str) -> None:
    seen = set()
    for name, span in names:
        if name in seen:
            raise Mistake(f"{what} {name} is declared twice.", span, name)
        seen.add(name)


def _signature_of(cls: type) -> Signature:
    columns, annotated = schema_of(cls).columns, field_types(cls)
    kinds: Mapping[tuple[Any, ...], str] = {(type,): kind for kind, type in PYTHON_TYPES.items()}
    types = tuple(primitive(kinds.get(annotated[name].choices, ANY)) for name in columns)
    return Signature(cls, columns, types)


def _new_class(name: str, attributes: Sequence[str], types: Sequence[Type]) -> type:
    """Make a relation's fact class, adjusting attribute names that cannot be Python fields."""
    fields: dict[str, object] = {}
    for attribute, declared in zip(attributes, types, strict=True):
        field = attribute.replace("?", "").lstrip("_")
        field = field if field.isidentifier() else f"x{field}"
        while keyword.iskeyword(field) or field in fields or field in ("self", "of"):
            field += "_"
        fields[field] = PYTHON_TYPES[declared.kind]
    return type(name, (Fact,), {"__annotations__": fields, "__module__": __name__})
