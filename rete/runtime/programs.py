"""Compiles Datalog programs for one engine, and remembers what they have declared.

A program may use the relations of earlier programs, and the engine's fact classes. This module
gathers those names for `rete.datalog`. `EngineBase` then installs the result.
"""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping, Sequence
from functools import partial

from rete.data.decoding import read_text
from rete.datalog.compiler import Compiled, compile_program
from rete.datalog.functors import Ordinals
from rete.datalog.syntax import SourceText
from rete.datalog.vocabulary import ClassLookup, Signature, Vocabulary
from rete.derivation.catalog import Catalog
from rete.errors import RuleError, show, suggestion
from rete.language.schema import is_any_fact, schema_if_any, schema_of


def source_of(text: object, name: str, encoding: str | None = None) -> SourceText:
    """The source of a program that is given as text or as a path."""
    if isinstance(text, os.PathLike):
        return SourceText(read_text(text, encoding), os.fspath(text))
    if not isinstance(text, str):
        raise RuleError(f"add_program() takes text or a pathlib.Path, not {show(text)}.")
    if text.endswith(".dl") and not set(text) & set("\n()"):
        raise RuleError(f"this is a file's name, and not a program. Pass pathlib.Path({text!r}).")
    return SourceText(text, f"<{name}>")


class Programs:
    """The vocabulary that the programs of one engine share."""

    def __init__(self, catalog: Catalog) -> None:
        self._catalog = catalog
        self._vocabulary = Vocabulary()
        self._ordinals = Ordinals(catalog.network.dictionary.values)

    def compile(
        self,
        source: SourceText,
        name: str,
        others: Sequence[str],
        classes: Iterable[type],
        scope: Mapping[str, object],
    ) -> tuple[Compiled, Vocabulary]:
        """Compile a program, and return it with the vocabulary that it would leave behind.

        The engine's vocabulary does not change until `accept`. `others` names the programs that
        stay defined. `scope` has the calling code's variables, in which fact classes are sought.
        """
        given = {
            schema_of(cls).name: [cls]
            for cls in ([classes] if isinstance(classes, type) else classes)
        }
        known: dict[str, list[type]] = {}
        for cls in self._catalog.relations:
            if not is_any_fact(cls):
                known.setdefault(cls.__name__, []).append(cls)
        lookup = ClassLookup({**known, **given}, partial(_fact_class, scope))
        vocabulary = self._vocabulary.extended(name, others, lookup)
        return compile_program(source, vocabulary, self._ordinals), vocabulary

    def accept(self, vocabulary: Vocabulary) -> None:
        """Adopt the vocabulary from `compile`, once its program has been defined."""
        vocabulary.settle()
        self._vocabulary = vocabulary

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


def _fact_class(scope: Mapping[str, object], name: str) -> type | None:
    cls = scope.get(name)
    return cls if isinstance(cls, type) and not is_any_fact(cls) and schema_if_any(cls) else None
