"""A memory of facts whose rows stay put when a field that a rule does not mention is modified.

A `modify` replaces a fact's row, and with it every match of that fact. If the fact has thousands of
matches, that is a lot of work for no change. So such a pattern is read through a `SteadyMemory`.
Its row has the values that the fact first had, and a `FactRef` in the place of the time tag. The
reference is updated in place, so a callback still gets the latest version of the fact.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import cython

from rete.language.schema import Schema
from rete.network.nodes import Memory, Network, Node
from rete.network.synapse import Synapse
from rete.network.time_tags import FactRef, FactVersion, MentionedFields
from yieldindex.storage.budget import Charge
from yieldindex.storage.table import Table
from yieldindex.storage.vector import Vector

if not cython.compiled:
    from yieldindex.native import Size, Status, Words, poll_signals

_FACT_BYTES = 300  # An estimate for one fact, to charge to the memory budget.


class SteadySpec(NamedTuple):
    """Its input has inserted facts of one class, of which a rule mentions just the `fields`."""

    schema: Schema
    fields: frozenset[str]
    mentions: MentionedFields

    def key(self, network: Network) -> Hashable:
        return self.fields

    def build(self, network: Network, inputs: Sequence[Memory]) -> Node:
        return SteadyMemory(network, self, inputs[0])


class SteadyMemory(Node):
    """`keys` has the `Table.key_of` each fact's row, by the time at which the fact was inserted."""

    def __init__(self, network: Network, spec: SteadySpec, facts: Memory) -> None:
        width = facts.table.width
        Node.__init__(self, network, Table(network.dictionary, width, width), [facts.node])
        self.facts = Synapse(facts, self)
        self.schema, self.mentions = spec.schema, spec.mentions
        self.cells = Vector(
            [n for n, name in enumerate(spec.schema.columns) if name in spec.fields]
        )
        self.words = Vector()
        self.keys: dict[object, tuple[int, ...]] = {}
        self.charge = Charge()

    def refresh(self) -> None:
        if not self.is_valid or self.facts.lost:
            self.drop()
            self.facts.restart()
        elif not self.facts.pending():
            return
        self.is_valid = False
        row: Size
        gone = {}
        for row in range(self.facts.collect_gone()):
            born = self._born(self.facts.gone.data[row])
            gone[born] = self.table.row_with_key(self.keys[born])
        for row in range(self.facts.rows, self.facts.table.size):
            poll_signals(row, 14)
            if self.facts.table.alive(row):
                born = self._born(row)
                if born in gone and self._goes_on(gone[born], row):
                    del gone[born]
                else:
                    if born in gone:
                        self.table.kill(gone.pop(born))
                    self._add(row)
        for born, row in gone.items():
            self.table.kill(row)
            del self.keys[born]
        self.facts.skip()
        self.table.reclaim()
        self.charge.set(_FACT_BYTES * (len(self.keys) & ~15))
        self.is_valid = True

    def _born(self, row: Size) -> object:
        self.network.meter.rows_read += 1
        tag = self.facts.table.value(row, self.table.width - 1)
        return tag.born if type(tag) is FactVersion else tag

    def _goes_on(self, own: Size, row: Size) -> cython.bint:
        """If the rule cannot tell a new version from the one in row `own`, make it that one's."""
        source: Table = self.facts.table
        reference: FactRef = self.table.value(own, source.width - 1)
        tag = source.value(row, source.width - 1)
        place: Size
        for place in range(self.cells.size):
            if self.table.word(own, self.cells.data[place]) != source.word(
                row, self.cells.data[place]
            ):
                return False
        if self.mentions.time_of(tag) != self.mentions.time_of(reference):
            return False
        latest: FactRef = FactRef(self.schema, source.values(row)[:-1], tag)
        reference.values, reference.tag = latest.values, tag
        return True

    def _add(self, row: Size) -> Status:
        source: Table = self.facts.table
        values = source.values(row)
        words: Words = self.words.words(source.width)
        source.read(row, words)
        words[source.width - 1] = self.network.dictionary.hold(
            FactRef(self.schema, values[:-1], values[-1])
        )
        self.keys[self._born(row)] = self.table.key_of(self.table.add(words))
        return 0

    def is_lost(self) -> bool:
        return self.facts.lost

    def drop(self) -> None:
        self.is_valid = False
        self.facts.detach()
        self.table.clear()
        self.keys.clear()
        self.charge.set(0)
