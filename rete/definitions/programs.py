"""Compiles Datalog programs for one engine or rule set, and remembers what they have declared.

A program may use the relations of earlier programs, and the known fact classes. This module
gathers those names for `rete.datalog`. `bundles` then defines the result.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import NamedTuple

from rete.datalog.compiler import compile_program
from rete.datalog.directives import Transfer
from rete.datalog.functors import Ordinals
from rete.datalog.syntax import SourceText
from rete.datalog.vocabulary import ClassLookup, Signature, Type, Vocabulary
from rete.errors import RuleError, show, suggestion
from rete.language.rules import Program
from rete.language.schema import is_any_fact, schema_if_any, schema_of


class ProgramText(NamedTuple):
    """What it takes to give a rule set's program to an engine.

    Attributes:
        relations: The relations that the program uses.
        types: The types that were declared when it was compiled.
        uses_ord: Whether its clauses have the symbols' numbers of the place that compiled it.
    """

    source: SourceText
    relations: Mapping[str, Signature]
    types: Mapping[str, Type]
    uses_ord: bool

    def is_like(self, other: ProgramText) -> bool:
        texts = [
            (each.source.text, each.source.file, each.source.functors, each.relations)
            for each in (self, other)
        ]
        return texts[0] == texts[1]


class Programs:
    """The vocabulary that some programs share. Compile with a copy, so that a failure leaves none.

    In the methods, `others` names the programs that stay defined, and `known` has the fact classes
    of the engine or rule set.
    """

    def __init__(self, stored: Callable[[], Iterable[object]]) -> None:
        self._vocabulary = Vocabulary()
        self._ordinals = Ordinals(stored)

    def compile(
        self,
        source: SourceText,
        name: str,
        others: Sequence[str],
        known: Iterable[type],
        classes: Iterable[type],
        scope: Mapping[str, object],
    ) -> tuple[Program, Sequence[Transfer]]:
        """`scope` has the calling code's variables, in which fact classes are sought."""
        vocabulary = self._vocabulary.extended(name, others, _lookup(known, classes, scope))
        compiled = compile_program(source, vocabulary, self._ordinals)
        vocabulary.settle()
        self._vocabulary = vocabulary
        relations = {n: s for n, s in vocabulary.relations.items() if name in vocabulary.users[n]}
        uses_ord = re.search(r"\b(ord|as)\b", source.text) is not None
        text = ProgramText(source, relations, vocabulary.types, uses_ord)
        return Program(name, compiled.clauses, compiled.facts, text), compiled.transfers

    def adopt(
        self, program: Program, name: str, others: Sequence[str], known: Iterable[type]
    ) -> Program:
        """A rule set's program for use here. It is compiled again if its names differ here."""
        text: ProgramText = program._text
        own = {relation: each.cls for relation, each in text.relations.items()}
        given = [cls for cls in own.values() if cls.__module__ != Vocabulary.__module__]
        vocabulary = self._vocabulary.extended(name, others, _lookup(known, given, own))
        if text.uses_ord or not vocabulary.take_over(text.relations, text.types):
            return self.compile(text.source, name, others, known, given, own)[0]
        vocabulary.settle()
        self._vocabulary = vocabulary
        return Program(name, program._clauses, program._facts, text)

    @property
    def signatures(self) -> Mapping[str, Signature]:
        return self._vocabulary.declared

    def relation(self, name: str) -> type:
        """The fact class of the relation with this name."""
        relations = self.signatures
        if not isinstance(name, str) or name not in relations:
            message = f"no program has a relation {show(name)}. {suggestion(str(name), relations)}"
            raise RuleError(message, name=str(name))
        return relations[name].cls


def _lookup(
    known: Iterable[type], classes: Iterable[type], scope: Mapping[str, object]
) -> ClassLookup:
    given = {schema_of(c).name: [c] for c in ([classes] if isinstance(classes, type) else classes)}
    by_name: dict[str, list[type]] = {}
    for cls in known:
        if not is_any_fact(cls):
            by_name.setdefault(cls.__name__, []).append(cls)
    return ClassLookup({**by_name, **given}, partial(_fact_class, scope))


def _fact_class(scope: Mapping[str, object], name: str) -> type | None:
    cls = scope.get(name)
    return cls if isinstance(cls, type) and not is_any_fact(cls) and schema_if_any(cls) else None
