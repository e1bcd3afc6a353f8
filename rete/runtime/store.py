"""Changes to the inserted facts, and the journal that can take them back."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any

import cython

from rete.derivation.catalog import Catalog
from rete.errors import FactError, show
from rete.network.class_node import ClassNode
from rete.network.nodes import Network
from rete.network.time_tags import FactVersion
from rete.network.timers import Timer
from yieldindex.storage.budget import Budget
from yieldindex.storage.table import Table

if not cython.compiled:
    from yieldindex.native import (
        Key,
        Long,
        Size,
        Status,
        Word,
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
        self.last_relation: ClassNode
        self.clock: Long = 0
        self.budget: Budget = self.network.budget
        self.depth: Size = 0
        self.undo_mark: Size = -1  # of a rollback that is not finished
        self.level: Long = 0
        self.journal: list[Any] = []  # (relation, rows, deaths), or a function that undoes
        # In an async task's transaction, a function for each change that makes it again.
        self.redo: list[Callable[[], object]] | None = None

    def relation_of(self, fact: object) -> ClassNode:
        if type(fact) is self.last_class:
            return self.last_relation
        relation: ClassNode | None = self.relations.get(type(fact))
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
            except BaseException:
                self.network.needs_reset = True  # the class may be half entered
                raise
        self.last_class, self.last_relation = type(fact), relation
        return relation

    def will_change(self, relation: ClassNode) -> Status:
        if self.depth and relation.journal_level != self.level:
            push_item(self.journal, (relation, relation.table.size, relation.table.deaths.size))
            relation.journal_level = self.level
        self.network.version += 1
        relation.touch()
        return 0

    def change(self, facts: Sequence[object], inserting: cython.bint, due: Any) -> None:
        """Insert facts, to expire at `due` unless that is None, or retract them."""
        for fact in facts:
            if inserting:
                self.insert(fact)
                if due is not None:
                    self.expire_at(fact, due)
            else:
                self.retract(fact)
        if self.redo is not None:
            self.redo.append(partial(self.change, facts, inserting, due))

    def insert(self, fact: object) -> None:
        relation: ClassNode = self.relation_of(fact)
        words: Words = relation.encode(fact)
        if relation.stated:
            self.make_own(relation, [relation.values_of(fact)])
        if relation.by_key is not None:
            row: Size = relation.row_with_key_of(words)
            if row >= 0:
                self._replace(relation, row, relation.fact_at(relation.table, row), fact)
                return
        elif relation.table.find(words) >= 0:
            return
        self.will_change(relation)
        self.clock += 1
        if relation.is_whole_in_row:
            relation.dictionary.pay_for(0)
            words[relation.table.key_width] = relation.dictionary.encode_integer(self.clock)
            relation.table.add(words)
            relation.dictionary.keep(self.clock, fact)
        else:
            entry = FactVersion(fact, self.clock, None)
            words[relation.table.key_width] = relation.dictionary.hold(entry)
            relation.table.add(words)

    def retract(self, fact: object) -> None:
        relation: ClassNode = self.relation_of(fact)
        self.retract_row(relation, relation.row_of(fact, relation.table))

    def retract_row(self, relation: ClassNode, row: Size) -> Status:
        if row < 0:
            return 0
        self.will_change(relation)
        self.budget.waive(1)
        try:
            relation.table.kill(row)
        finally:
            self.budget.waive(-1)
        if self.network.timed:
            self._set_timer(_born(relation.table, row), None)
        return 0 if self.depth else relation.reclaim()

    def expire_at(self, fact: object, due: float) -> None:
        """Set, or move, the time at which an inserted fact is retracted."""
        relation: ClassNode = self.relation_of(fact)
        born = _born(relation.table, relation.row_of(fact, relation.table))
        self._set_timer(born, self.network.timers.new(born, due, partial(self.retract, fact)))

    def due_of(self, fact: object) -> Any:
        """When an inserted fact is retracted, or None."""
        relation: ClassNode = self.relation_of(fact)
        row: Size = relation.row_of(fact, relation.table)
        timer = self.network.timed.get(_born(relation.table, row)) if row >= 0 else None
        return None if timer is None else timer.due

    def _set_timer(self, born: object, timer: Any) -> Status:
        old = self.network.timed.get(born)
        if old is not None or timer is not None:
            if self.depth:
                self.journal.append(partial(_put_timer, self.network.timers, born, old))
            self.network.timers.put(born, timer)
        return 0

    def modify(self, fact: object, changes: Mapping[str, object], earlier: Any = None) -> Any:
        """In a replay, `earlier` has the old and the new fact of the first time."""
        relation: ClassNode = self.relation_of(fact)
        row: Size = relation.row_of(fact, relation.table)
        if row < 0:
            raise FactError(
                f"cannot modify {show(fact)}: it has not been inserted, or has been changed since. "
                "Use the fact that the last modify returned; to change a derived fact, change "
                "what it is derived from.",
                fact=fact,
            )
        old = relation.fact_at(relation.table, row)
        if earlier is None or any([_differs(old, earlier[0], name) for name in relation.payload]):
            new = relation.schema.evolve(old, changes)
        else:  # the caller has this copy, and a constructor need not give an equal one twice
            new = earlier[1]
        if relation.by_key is not None:
            other: Size = relation.row_with_key_of(relation.encode(new))
            if other >= 0 and other != row:
                raise FactError(
                    f"cannot modify {show(old)} into {show(new)}: "
                    f"{show(relation.fact_at(relation.table, other))} has that key.",
                    fact=fact,
                    field=relation.schema.key[0],
                )
        if relation.stated:
            self.make_own(relation, [relation.values_of(new)])
        self._replace(relation, row, old, new)
        if self.redo is not None:
            self.redo.append(partial(self.modify, fact, changes, (old, new)))
        return new

    def make_own(self, relation: ClassNode, rows: Iterable[Any]) -> Status:
        """Facts that the user inserts stay when the programs that state them go."""
        for values in relation.stated.keys() & rows:
            self.set_owners(relation, values, frozenset())
        return 0

    def set_owners(self, relation: ClassNode, values: Any, owners: Any) -> None:
        if self.depth:
            self.journal.append(partial(relation.set_owners, values, relation.stated.get(values)))
        relation.set_owners(values, owners)

    def _replace(self, relation: ClassNode, row: Size, old: object, new: object) -> Status:
        table: Table = relation.table
        differing = [name for name in relation.payload if _differs(old, new, name)]
        words: Words = relation.encode(new)
        column: Size
        for column in range(table.key_width):
            if cython.cast(Key, table.word(row, column) ^ words[column]):
                differing.append(relation.columns[column])
        tag = table.value(row, table.key_width)
        born: Long = _born(table, row)
        changed = dict(tag.changed or ()) if type(tag) is FactVersion else {}
        self.clock += 1
        for name in differing:
            changed[name] = self.clock
        words[table.key_width] = relation.dictionary.hold(FactVersion(new, born, changed))
        bits: Word = 0
        for column in range(table.width):
            bits |= words[column]
        table.secure_change(1, 1, bits)  # so that the old fact does not go without the new
        self.will_change(relation)
        twin: Size = table.find(words)
        is_new: cython.bint = twin < 0 or twin == row
        if self.network.timed and born in self.network.timed:
            former = self.network.timed[born]
            timer = Timer(former.due, former.number, born, partial(self.retract, new))
            self._set_timer(born, timer if is_new else None)
        table.kill(row)
        if is_new:
            table.add(words)
        if not self.depth:
            relation.reclaim()
        return 0

    def give_back_room(self) -> None:
        """Free the rows and values of a change that has been taken back, if that is safe yet."""
        relation: ClassNode
        self.network.dictionary.allowance = -1
        for relation in () if self.depth or self.undo_mark >= 0 else self.relations.values():
            if relation.table.deaths.size > relation.table.retained:
                relation.compact(True)

    def begin(self) -> Size:
        """Open a transaction, and return the mark to roll it back to."""
        self.depth += 1
        self.level += 1
        return len(self.journal)

    def end(self, mark: Size, is_kept: cython.bint) -> None:
        if is_kept:
            self.commit()
        else:
            self.roll_back(mark)

    def commit(self) -> None:
        self.depth -= 1
        self.level += 1
        relation: ClassNode
        while not self.depth and self.journal and self.undo_mark < 0:
            entry = pop_item(self.journal)
            if type(entry) is tuple:
                relation = entry[0]
                relation.reclaim()

    def roll_back(self, mark: Size) -> None:
        self.depth -= 1
        self.level += 1
        self.undo_mark = mark if self.undo_mark < 0 else min(mark, self.undo_mark)
        self.budget.waive(1)
        try:
            self.finish_undoing()
        except BaseException:
            self.network.needs_reset = True  # so that it is finished before anything else
            raise
        finally:
            self.budget.waive(-1)

    def abandon(self) -> None:
        """Close every open transaction, and leave undoing them to the next recovery."""
        self.depth, self.undo_mark, self.redo = 0, 0, None
        self.level += 1
        self.network.needs_reset = True

    def finish_undoing(self) -> None:
        """Each step can be taken twice, so this can be called again if it is stopped."""
        if self.undo_mark < 0:
            return
        relation: ClassNode
        earliest = {}
        for entry in reversed(self.journal[self.undo_mark :]):
            if type(entry) is tuple:
                earliest[entry[0]] = entry
            else:
                entry()
        self.journal[self.undo_mark :] = earliest.values()
        while len(self.journal) > self.undo_mark:
            relation, rows, deaths = self.journal[-1]
            relation.table.rewind(rows, deaths)
            self.journal.pop()
            self.network.version += 1
            relation.touch()
        self.undo_mark = -1
        for relation in () if self.depth else earliest:
            relation.reclaim()


def _put_timer(timers: Any, born: object, timer: object) -> None:
    timers.put(born, timer)


def _born(table: Table, row: Size) -> Any:
    """When a fact was inserted, which names it through all its modifications."""
    tag = table.value(row, table.key_width)
    return tag.born if type(tag) is FactVersion else tag


def _differs(old: object, new: object, field: str) -> bool:
    before, after = getattr(old, field, None), getattr(new, field, None)
    try:
        return before is not after and bool(before != after)
    except MemoryError:
        raise
    except Exception:  # payload can be anything, such as an array whose != has no truth value
        return True
