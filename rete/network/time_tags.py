"""Time tags, which tell when a fact was inserted or modified.

The last column of a fact's row is its time tag. A time is a reading of `Store.clock`, which counts
changes and has nothing to do with seconds. Times decide the order of firing, and tell a new match
from one that has fired. A tag is one of these:

- 0, for a derived fact.
- The time of insertion, for most inserted facts. If the fact came as an object, `FactDictionary`
  keeps that object under the time.
- A `FactVersion`, for a fact that has been modified, or whose object has more to it than its row.
- A `FactRef`, where one column of a partial match stands for facts of several classes, or for a
  fact of a `SteadyMemory`.
- A frozenset of `FactRef`, for the facts that one alternative of an `either` has matched.

A fact's time depends on the rule that asks. If an order is inserted at time 3 and its `note` is
modified at time 8, then its time is 8 for a rule that mentions `note`, and 3 for any other rule.
`MentionedFields` works that out.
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

# An estimate for one kept object, to charge to the memory budget.
_FACT_BYTES = cython.declare(Long, 192)


class FactVersion:
    """One version of an inserted fact.

    Attributes:
        fact: The object.
        born: When the fact was inserted. All its versions have the same `born`.
        changed: When each modified field was last modified. It may be None if there are none.
    """

    def __init__(self, fact: object, born: Long, changed: Any) -> None:
        self.fact = fact
        self.born = born
        self.changed = changed


class FactRef:
    """A fact's class, column values and time tag, packed into one hashable value."""

    def __init__(self, schema: Schema, values: Iterable[object], tag: object) -> None:
        self.schema = schema
        # Tuples compare items by identity first, so using one NaN object makes all NaNs equal.
        self.values = tuple([math.nan if value != value else value for value in values])
        self.tag = tag

    def __hash__(self) -> int:
        return hash(self.values)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, FactRef):
            return False
        return (self.schema, self.tag, self.values) == (other.schema, other.tag, other.values)


class MentionedFields:
    """The fields that one rule's conditions mention, which decide a fact's time for that rule."""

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
                self.by_class[cls] = self.fields_of(cls)
            mentioned = self.by_class[cls]
            for field, time in entry.changed.items():
                if time > latest and (mentioned is None or field in mentioned):
                    latest = time
        return latest

    def fields_of(self, cls: type) -> set[str] | None:
        """The mentioned fields of a class, or None if the rule uses the fact as a whole."""
        atoms = [atom for atom in self.atoms if atom.covers(cls)]
        if any(atom.whole for atom in atoms):
            return None
        return {field for atom in atoms for field in atom.mentioned}


class FactDictionary(Dictionary):
    """The engine's dictionary of values, which also keeps the objects that users have inserted.

    An object whose time tag is a plain time is kept under that time, so that callbacks and queries
    get the same object back without building it. The latest objects are in a small ring, and move
    to the dict `facts` only when their slot is needed. A short-lived fact never enters the dict.
    """

    def __init__(self) -> None:
        Dictionary.__init__(self)
        self.facts: dict[int, object] = {}
        self.ring: list[object] = [None] * BATCH
        self.ring_times: Longs
        # Scratch space for one row, which every `MatchLayout` of the engine shares.
        self.buffer = Vector()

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
