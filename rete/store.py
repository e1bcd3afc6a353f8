"""Changes to the inserted facts, and the journal that can take them back."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import Any

import cython

from rete.derivation.catalog import Catalog
from rete.errors import FactError, show
from rete.network.nodes import Network
from rete.network.relation import Relation
from rete.network.tokens import Entry
from yieldindex.table import Table
from yieldindex.vector import Vector

if not cython.compiled:
    from yieldindex.native import (
        BATCH,
        Bytes,
        Key,
        Long,
        Longs,
        Size,
        Status,
        Words,
        pop_item,
        push_item,
    )


class Store:
    """`clock` gives each insertion and modification its own time.

    A transaction notes where each table's log stood when it first changed it. Dead rows are not
    reclaimed until the outermost one ends, so the log alone is enough to go back.
    """

    def __init__(self, catalog: Catalog) -> None:
        self.catalog = catalog
        self.network: Network = catalog.network
        self.relations = catalog.relations
        self.last_class: type | None = None
        self.last_relation: Relation
        self.clock: Long = 0
        self.depth: Size = 0
        self.level: Long = 0
        self.journal: list[Any] = []  # (relation, rows, deaths), or a function that undoes

    def relation_of(self, fact: object) -> Relation:
        if type(fact) is self.last_class:
            return self.last_relation
        relation: Relation | None = self.relations.get(type(fact))
        if relation is None:
            try:
                relation = self.catalog.relation(type(fact))
            except FactError as error:
                hint = (
                    " Pass facts one by one, as *facts."
                    if isinstance(fact, (list, tuple, set))
                    else ""
                )
                raise FactError(
                    f"{show(fact)}: {error}{hint}", fact=fact, field=error.field
                ) from None
        self.last_class, self.last_relation = type(fact), relation
        return relation

    def _will_change(self, relation: Relation) -> Status:
        if self.depth and relation.journal_level != self.level:
            push_item(self.journal, (relation, relation.table.size, relation.table.deaths.size))
            relation.journal_level = self.level
        self.network.version += 1
        relation.touch()
        return 0

    def _put(
        self, relation: Relation, words: Words, fact: object, born: Long, changed: Any
    ) -> Status:
        if relation.is_whole_in_row and changed is None:
            relation.dictionary.keep(born, fact)
            words[relation.table.key_width] = relation.dictionary.encode_integer(born)
        else:
            words[relation.table.key_width] = relation.dictionary.hold(Entry(fact, born, changed))
        relation.table.add(words)
        return 0

    def insert(self, fact: object) -> None:
        relation: Relation = self.relation_of(fact)
        words: Words = relation.encode(fact)
        if relation.stated:
            self._make_own(relation, [relation.values_of(fact)])
        if relation.by_key is not None:
            row: Size = relation.row_with_key_of(words)
            if row >= 0:
                self._replace(relation, row, relation.fact_at(relation.table, row), fact)
                return
        elif relation.table.find(words) >= 0:
            return
        self._will_change(relation)
        self.clock += 1
        self._put(relation, words, fact, self.clock, None)

    def retract(self, fact: object) -> None:
        relation: Relation = self.relation_of(fact)
        row: Size = relation.row_of(fact, relation.table)
        if row >= 0:
            if self.network.timed:
                self._set_timer(_born(relation.table, row), None)
            self._will_change(relation)
            relation.table.kill(row)
            if not self.depth:
                relation.tidy()

    def expire_at(self, fact: object, due: float) -> None:
        """Set, or move, the time at which an inserted fact is retracted."""
        relation: Relation = self.relation_of(fact)
        born = _born(relation.table, relation.row_of(fact, relation.table))
        self._set_timer(born, self.network.timers.new(born, due, partial(self.retract, fact)))

    def _set_timer(self, born: object, timer: Any) -> Status:
        old = self.network.timed.get(born)
        if old is not None or timer is not None:
            if self.depth:
                self.journal.append(partial(self.network.timers.put, born, old))
            self.network.timers.put(born, timer)
        return 0

    def modify(self, fact: object, changes: Mapping[str, object]) -> Any:
        relation: Relation = self.relation_of(fact)
        row: Size = relation.row_of(fact, relation.table)
        if row < 0:
            raise FactError(
                f"cannot modify {show(fact)}: it has not been inserted, or has been changed since. "
                "Use the fact that the last modify returned; to change a derived fact, change "
                "what it is derived from.",
                fact=fact,
            )
        old = relation.fact_at(relation.table, row)
        new = relation.schema.evolve(old, changes)
        if relation.by_key is not None:
            other: Size = relation.row_with_key_of(relation.encode(new))
            if other >= 0 and other != row:
                raise FactError(
                    f"cannot modify {show(old)} into {show(new)}: "
                    f"{show(relation.fact_at(relation.table, other))} has that key.",
                    fact=fact,
                    field=relation.schema.key[0],
                )
        self._replace(relation, row, old, new)
        if relation.stated:
            self._make_own(relation, [relation.values_of(new)])
        return new

    def _make_own(self, relation: Relation, rows: Iterable[Any]) -> Status:
        """Facts that the user inserts stay when the programs that state them go."""
        for values in relation.stated.keys() & rows:
            self.set_owners(relation, values, frozenset())
        return 0

    def set_owners(self, relation: Relation, values: Any, owners: Any) -> None:
        if self.depth:
            self.journal.append(partial(relation.set_owners, values, relation.stated.get(values)))
        relation.set_owners(values, owners)

    def _replace(self, relation: Relation, row: Size, old: object, new: object) -> Status:
        table: Table = relation.table
        differing = [name for name in relation.payload if _differs(old, new, name)]
        words: Words = relation.encode(new)
        column: Size
        for column in range(table.key_width):
            if cython.cast(Key, table.word(row, column) ^ words[column]):
                differing.append(relation.columns[column])
        token = table.value(row, table.key_width)
        born: Long = _born(table, row)
        changed = dict(token.changed or ()) if type(token) is Entry else {}
        self.clock += 1
        for name in differing:
            changed[name] = self.clock
        self._will_change(relation)
        table.kill(row)
        is_new: cython.bint = table.find(words) < 0
        if is_new:
            self._put(relation, words, new, born, changed)
        if self.network.timed and born in self.network.timed:
            timer = self.network.timed[born]._replace(action=partial(self.retract, new))
            self._set_timer(born, timer if is_new else None)
        if not self.depth:
            relation.tidy()
        return 0

    def load(self, relation: Relation, columns: Sequence[Any]) -> None:
        """Insert rows without building their objects. A column is a list, or a view of int64."""
        table: Table = relation.table
        buffer = Vector()
        words: Words = buffer.words(BATCH * table.width)
        packed = [bytes(each) if type(each) is memoryview else each for each in columns]
        total: Size = len(columns[0])
        start: Size = 0
        column: Size
        row: Size
        self._will_change(relation)
        while start < total:
            count: Size = min(BATCH, total - start)
            for column in range(table.key_width):
                self._encode(relation, column, packed[column], start, count, words + column)
            for row in range(count):
                self.clock += 1
                words[(row + 1) * table.width - 1] = relation.dictionary.encode_integer(self.clock)
            table.count_batch(words, count, False)
            start += count
        if relation.stated:
            self._make_own(relation, zip(*columns, strict=True))

    def _encode(
        self, relation: Relation, column: Size, values: Any, start: Size, count: Size, words: Words
    ) -> Status:
        width: Size = relation.table.width
        row: Size
        if type(values) is bytes:
            integers: Longs = cython.cast(Longs, cython.cast(Bytes, values)) + start
            for row in range(count):
                words[row * width] = relation.dictionary.encode_integer(integers[row])
            return 0
        relation.dictionary.anticipate(values, start, start + count)
        for row in range(count):
            try:
                words[row * width] = relation.dictionary.encode(values[start + row])
            except TypeError as error:
                raise relation.unhashable(
                    relation.columns[column], values[start + row], None
                ) from error
        return 0

    def begin(self) -> Size:
        """Open a transaction, and return the mark to roll it back to."""
        self.depth += 1
        self.level += 1
        return len(self.journal)

    def commit(self) -> None:
        self.depth -= 1
        self.level += 1
        relation: Relation
        while not self.depth and self.journal:
            entry = pop_item(self.journal)
            if type(entry) is tuple:
                relation = entry[0]
                relation.tidy()

    def roll_back(self, mark: Size) -> None:
        relation: Relation
        undone = self.journal[mark:]
        del self.journal[mark:]
        for entry in reversed(undone):
            if type(entry) is not tuple:
                entry()
                continue
            relation, rows, deaths = entry
            relation.table.rewind(rows, deaths)
            self.network.version += 1
            relation.touch()
        if self.depth == 1:
            self.journal = undone  # for `commit` to tidy
        self.commit()


def _born(table: Table, row: Size) -> Any:
    """When a fact was inserted, which names it through all its modifications."""
    token = table.value(row, table.key_width)
    return token.born if type(token) is Entry else token


def _differs(old: object, new: object, field: str) -> bool:
    before, after = getattr(old, field, None), getattr(new, field, None)
    try:
        return before is not after and bool(before != after)
    except Exception:  # payload can be anything, such as an array whose != has no truth value
        return True
