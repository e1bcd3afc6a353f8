"""Tells whether a rule is the same as the rule of that name in a snapshot.

A fingerprint is a digest of a canonical text for the rule's conditions. On restoring, and in
`add_rules`, a rule remembers what it has fired only if its fingerprint fits the earlier one.

**Fingerprints are stored in users' files, so they must stay recognisable.** If an unchanged rule
gets a different text, it silently fires again for all its old matches. The text depends on this
module, and also on the tags and layout of the terms in `rete.language.terms` and on the names of
the types and functions inside them. The same care applies to `digest_of_facts`. The file
tests/snapshots/format_1.rete guards against such changes, but only for the rules that it has.
"""

from __future__ import annotations

import dis
import hashlib
import re
import sys
from collections.abc import Iterable
from datetime import date, time, timedelta
from decimal import Decimal
from enum import Enum
from fractions import Fraction
from functools import partial
from pathlib import PurePath
from types import CodeType, FunctionType, MethodType
from typing import Any, NamedTuple
from uuid import UUID

from rete.language.conditions import ByName
from rete.language.schema import is_model, schema_if_any
from rete.language.terms import Term

# The types whose values are spelled with `str`.
_TEXTUAL = (
    type(None),
    bool,
    float,
    complex,
    Decimal,
    Fraction,
    date,
    time,
    timedelta,
    UUID,
    PurePath,
)


class Fingerprint(NamedTuple):
    """Digests of a rule's conditions and of the bytecode in them, with the version of Python."""

    conditions: str
    code: str
    python: str

    def fits(self, other: Fingerprint) -> bool:
        """Are these the same rule?

        Bytecode is compared only within one version of Python, so that upgrading Python fires
        nothing again.
        """
        is_same_code = self.code == other.code or self.python != other.python
        return self.conditions == other.conditions and is_same_code


def fingerprint(conditions: Iterable[Term]) -> Fingerprint:
    speller = _Speller()
    text = ",".join(map(speller.term, conditions))
    python = f"{sys.implementation.name}-{sys.version_info.major}.{sys.version_info.minor}"
    return Fingerprint(_digest(text), _digest(",".join(speller.code)), python)


def digest_of_facts(facts: Iterable[object]) -> str:
    """A digest of a program's facts, whatever their order. It shows whether they have changed."""
    return _digest(_Speller().value(frozenset(facts)))


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode("utf-8", "surrogatepass")).hexdigest()[:32]


class _Speller:
    """Spells terms and values as text that is the same in every process.

    A function is spelled by its name. Its bytecode and defaults are collected separately, in
    `code`.
    """

    def __init__(self) -> None:
        self.code: list[str] = []

    def term(self, term: Any) -> str:
        if not isinstance(term, tuple):
            return str(term)
        if term[:1] == ("const",):
            return self.value(term[1])
        if term[:1] == ("pattern",):
            fields = sorted(f"{name}={self.term(value)}" for name, value in term[2])
            window = f"@{term[4]}" if len(term) > 4 else ""
            return f"{term[1].__name__}({','.join(fields)}){term[3] or ''}{window}"
        return f"({','.join(map(self.term, term))})"

    def value(self, value: Any) -> str:
        """Spell a value. A mutable container or an unknown object is spelled by type alone."""
        return f"{type(value).__name__}[{self._contents(value)}]"

    def _contents(self, value: Any) -> str:
        if isinstance(value, Enum):
            return str(value.name)
        if isinstance(value, _TEXTUAL):
            return str(value)
        if isinstance(value, int):
            return hex(value)
        if isinstance(value, str | bytes | range):
            return ascii(value)
        if isinstance(value, re.Pattern):
            return ascii((value.pattern, value.flags))
        # Format 1 has pydantic models by their types alone, as they were no fact classes then.
        if not is_model(type(value)) and (schema := schema_if_any(type(value))):
            fields = [(name, getattr(value, name)) for name in schema.columns]
            # Defaults are left out, so that adding a field with a default keeps the spelling.
            stated = [(n, v) for n, v in fields if v != schema.fields[n].default]
            return ",".join(f"{name}={self.value(each)}" for name, each in stated)
        if isinstance(value, tuple):
            return ",".join(map(self.value, value))
        if isinstance(value, frozenset):
            return ",".join(sorted(_Speller().value(each) for each in value))
        return self._callable(value)

    def _callable(self, value: Any) -> str:
        if isinstance(value, ByName):
            return self.value(value.function)
        if isinstance(value, MethodType):
            return self.value(value.__func__)
        if isinstance(value, partial):
            return self.value((value.func, value.args, tuple(sorted(value.keywords.items()))))
        if isinstance(value, FunctionType):
            self.code.append(
                _Speller().value((value.__defaults__, *(value.__kwdefaults__ or {}).items()))
            )
            self._note_code(value.__code__)
        return str(getattr(value, "__name__", "")) if callable(value) else ""

    def _note_code(self, code: CodeType) -> None:
        """Add a function's instructions to `code`.

        Constants and names are spelled by value and not by index, since adding a docstring can
        shift the indexes.
        """
        for step in dis.get_instructions(code):
            if isinstance(step.argval, CodeType):
                self._note_code(step.argval)
            elif step.opcode in dis.hasconst or step.opcode in dis.hasname:
                self.code.append(f"{step.opname} {self.value(step.argval)}")
            elif step.opname != "NOP":
                self.code.append(f"{step.opname} {step.arg}")
