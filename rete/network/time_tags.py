"""What the last column of a fact's row holds: its token.

A token is 0 for a derived fact and the time of insertion for any other, unless the fact has been
modified or has more to it than its row: then it is an `FactVersion`. Where one column stands for
facts of several classes it is a `FactRef`, and for the facts of an alternative, a set of those.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any

import cython

from rete.language.items import Atom
from rete.language.schema import Schema
from yieldindex.storage.dictionary import Dictionary
from yieldindex.storage.vector import Vector

if not cython.compiled:
    from yieldindex.native import BATCH, Long, Longs, Size, Status

_FACT_BYTES = cython.declare(Long, 192)


class FactVersion:
    """One version of an inserted fact. `changed` has the last time each field was modified."""

    def __init__(self, fact: object, born: Long, changed: Any) -> None:
        self.fact = fact
        self.born = born
        self.changed = changed


class FactRef:
    """A whole row of some class as one value."""

    def __init__(self, schema: Schema, values: Iterable[object], tag: object) -> None:
        self.schema = schema
        # Tuples compare by identity first, so one NaN for all makes NaN equal NaN.
        self.values = tuple([math.nan if value != value else value for value in values])
        self.tag = tag

    def __hash__(self) -> int:
        return hash(self.values)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, FactRef):
            return False
        return (self.schema, self.tag, self.values) == (other.schema, other.tag, other.values)


class MentionedFields:
    """The fields that one rule's conditions mention, and so the times that its facts have."""

    def __init__(self, atoms: Iterable[Atom]) -> None:
        self.atoms = list(atoms)
        self.by_class: dict[type, set[str] | None] = {}

    def time_of(self, tag: Any) -> Long:
        """When the fact was inserted, or last modified in a mentioned field. 0 if derived."""
        if type(tag) is FactRef:
            tag = tag.tag
        if type(tag) is not FactVersion:
            return cython.cast(Long, tag)
        entry: FactVersion = tag
        latest: Long = entry.born
        if entry.changed is not None:
            cls = type(entry.fact)
            if cls not in self.by_class:
                self.by_class[cls] = self._fields_of(cls)
            mentioned = self.by_class[cls]
            for field, time in entry.changed.items():
                if time > latest and (mentioned is None or field in mentioned):
                    latest = time
        return latest

    def _fields_of(self, cls: type) -> set[str] | None:
        """None stands for all."""
        atoms = [atom for atom in self.atoms if atom.covers(cls)]
        if any(atom.whole for atom in atoms):
            return None
        return {field for atom in atoms for field in atom.mentioned}


class FactDictionary(Dictionary):
    """Has, by its time, each object that was inserted with a bare time for a token.

    The latest are in a ring, so that a fact that soon goes again never enters the dict.
    """

    def __init__(self) -> None:
        Dictionary.__init__(self)
        self.facts: dict[int, object] = {}
        self.ring: list[object] = [None] * BATCH
        self.ring_times: Longs
        self.buffer = Vector()  # for the one row that is being read

    def keep(self, time: Long, fact: object) -> Status:
        place: Size = time % BATCH
        if self.ring[place] is not None:
            self.facts[self.ring_times[place]] = self.ring[place]
            self.weight += _FACT_BYTES
        self.ring[place] = fact
        self.ring_times[place] = time
        return 0

    def let_go(self, time: Long) -> Status:
        if self.ring_times[time % BATCH] == time:
            self.ring[time % BATCH] = None
        elif self.facts.pop(time, None) is not None:
            self.weight -= _FACT_BYTES
        return 0

    def kept_fact(self, tag: Any) -> Any:
        """The object that was inserted, or None if the fact must be built from its row."""
        if type(tag) is FactVersion:
            return tag.fact
        time: Long = tag
        return (
            self.ring[time % BATCH]
            if self.ring_times[time % BATCH] == time
            else self.facts.get(tag)
        )
