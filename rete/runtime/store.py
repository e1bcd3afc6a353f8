"""Changes to the inserted facts, and the undo log that can take them back.

A change goes into the table of the fact's `ClassNode` and touches that node. No matching happens
here. The callers, chiefly `Core`, hold the engine's lock.

There are two insert paths. This one takes one object at a time, and serves `Engine.insert`,
`modify` and the facts that programs state. It does all that needs an object: it replaces the fact
that has the same key, holds payload, keeps the object to hand back later, and sets the timer of a
`ttl`. `bulk_load` takes columns and does none of that, which spares a large load an object for each
row. `Engine.load` goes there when the class has no key, no payload is given and the constructor
only stores its arguments, and comes here otherwise. `bulk_load` gives the exact conditions.

Transactions copy no rows. A table is its own log, of appended rows and of deaths, so the undo log
only notes the two lengths before a transaction first changes the table. A rollback rewinds the
table to them. Timers and the owners of stated facts have no log, so for them the undo log holds
functions that undo.

Invariants:

- Dead rows of inserted facts are not reclaimed while a transaction is open or a rollback is
  unfinished.
- A rollback that is cut short is finished by the next recovery, before any other work.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from functools import partial
from operator import itemgetter
from typing import Any

import cython

from rete.derivation.catalog import Catalog
from rete.errors import FactError, show
from rete.network.class_node import ClassNode
from rete.network.nodes import Network
from rete.network.time_tags import FactVersion
from rete.network.timers import Timer
from rete.runtime.waiting_events import WaitingChange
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
    """The inserted facts of one engine. A class's `ClassNode` is called its *relation* here.

    Attributes:
        clock: Counts insertions and modifications, so that each has its own time.
        depth: How many transactions are open.
        level: Rises whenever a transaction begins or ends. A relation whose `undo_level` differs
            must be noted in the undo log before it is changed.
        undo_log: Each item is (relation, rows, deaths), or a function that undoes a change. A
        *mark*
            is a length of this list.
        assumed_depth: The `depth` of the innermost `assuming` block, or 0.
        undo_mark: The mark of an unfinished rollback, or -1.
        redo: Inside an async task's transaction, a function for each change that makes the change
            again (see `tasks`). Otherwise None.
        journal: The `rete.snapshots.journal.Journal` of a persisted engine, or None. It is told of
            each outermost commit, so every change must then be in a transaction.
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
        self.assumed_depth: Size = 0
        self.undo_mark: Size = -1
        self.level: Long = 0
        self.undo_log: list[Any] = []
        self.redo: list[Callable[[], object]] | None = None
        self.journal: Any = None

    def relation_of(self, fact: object) -> ClassNode:
        """The node for a fact's class, which is made if the class is new to the engine."""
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
                self.network.needs_reset = True  # The catalog may hold half of the new class.
                raise
        self.last_class, self.last_relation = type(fact), relation
        return relation

    def will_change(self, relation: ClassNode) -> Status:
        """Call before changing a table. This notes it in the undo log, and wakes its readers."""
        if self.depth and relation.undo_level != self.level:
            push_item(self.undo_log, (relation, relation.table.size, relation.table.deaths.size))
            relation.undo_level = self.level
        if relation.on_next_change:
            self.network.deferred.extend(relation.on_next_change)
            relation.on_next_change.clear()
        self.network.version += 1
        relation.touch()
        return 0

    def change(self, facts: Any, inserting: cython.bint, due: Any) -> None:
        """Insert facts, to expire at `due` unless that is None, or retract them."""
        start: Long = self.clock
        for fact in facts:
            if inserting:
                self.insert(fact)
                if due is not None:
                    self.expire_at(fact, due)
            else:
                self.retract(fact)
        if self.redo is not None:
            self.note_redo(partial(self.change, facts, inserting, due), start, len(facts))

    def note_redo(self, change: Any, start: Long, most: Long) -> None:
        """Keep a change for a task's replay. It began at the time `start`, and has `most` facts.

        In an `assuming` block the replay gives the facts the same times again, since rules may
        have fired for them. A fact that was there already may be new by then, so each has a time.
        """
        assert self.redo is not None
        if self.assumed_depth:
            self.clock = start + most
            change = partial(self._redo_from, start, change)
        self.redo.append(change)

    def _redo_from(self, start: Long, change: Any) -> None:
        latest: Long = self.clock
        self.clock = start
        try:
            change()
        finally:
            self.clock = latest

    def assume(self, hypothesis: Any) -> None:
        """Make the innermost transaction an `assuming` block, until it is rolled back."""
        push_item(self.undo_log, partial(self._stop_assuming, hypothesis, self.assumed_depth))
        self.assumed_depth = self.depth
        hypothesis.open()
        if self.redo is not None:
            self.redo.append(partial(self.assume, hypothesis))

    def _stop_assuming(self, hypothesis: Any, depth: Size) -> None:
        hypothesis.close()
        self.assumed_depth = depth

    def _expire(self, fact: object) -> None:
        if self.journal is None:
            return self.change((fact,), False, None)
        mark: Size = self.begin()
        try:
            self.change((fact,), False, None)
        except BaseException:
            self.roll_back(mark)
            raise
        self.commit(False)

    def insert(self, fact: object) -> None:
        relation: ClassNode = self.relation_of(fact)
        if relation.time is not None:
            raise FactError(
                f"{show(fact)} is an event, as its class has a time. Events come only from "
                "insert() and load(), in an engine that was made with Engine(clock=EventClock()).",
                fact=fact,
                field=relation.time,
            )
        self.put(relation, fact)

    def put(self, relation: ClassNode, fact: object) -> None:
        """Add a fact, or replace the fact with the same key. Without a key, an equal fact stays."""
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
            # Charge for the objects kept so far now, while a refusal still changes nothing.
            relation.dictionary.pay_for(0)
            words[relation.table.key_width] = relation.dictionary.encode_integer(self.clock)
            relation.table.add(words)
            if relation.time is None:  # A window's many objects would only slow the collector down.
                relation.dictionary.keep(self.clock, fact)
        else:
            entry = FactVersion(fact, self.clock, None)
            words[relation.table.key_width] = relation.dictionary.hold(entry)
            relation.table.add(words)

    def retract(self, fact: object) -> None:
        relation: ClassNode = self.relation_of(fact)
        # An event is often retracted straight after it was inserted, and then needs no search.
        is_last: cython.bint = relation.is_last(fact)
        row: Size = relation.table.size - 1 if is_last else relation.row_of(fact, relation.table)
        self.retract_row(relation, row)

    def retract_row(self, relation: ClassNode, row: Size) -> Status:
        """Retract the fact in a row, and cancel its timer. A row of -1 is passed over."""
        if row < 0:
            return 0
        self.will_change(relation)
        # Retracting must work even at the memory limit, as it is the way to make room.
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
        self._set_timer(born, self.network.timers.new(born, due, partial(self._expire, fact)))
        if self.journal is not None and not self.assumed_depth:
            self.journal.revisit(relation, fact)

    def due_of(self, fact: object) -> Any:
        """When an inserted fact is retracted, or None."""
        relation: ClassNode = self.relation_of(fact)
        row: Size = relation.row_of(fact, relation.table)
        timer = self.network.timed.get(_born(relation.table, row)) if row >= 0 else None
        return None if timer is None else timer.due

    def _set_timer(self, born: object, timer: Any) -> Status:
        """Set or cancel the timer of the fact inserted at `born`, and log the old timer."""
        old = self.network.timed.get(born)
        if old is not None or timer is not None:
            if self.depth:
                self.undo_log.append(partial(_put_timer, self.network.timers, born, old))
            self.network.timers.put(born, timer)
        return 0

    def modify(self, fact: object, changes: Mapping[str, object], earlier: Any = None) -> Any:
        """Replace an inserted fact by a copy with some fields changed, and return the copy.

        When a task's transaction is replayed, `earlier` has the (old, new) facts of the first call.
        """
        relation: ClassNode = self.relation_of(fact)
        row: Size = relation.row_of(fact, relation.table)
        if row < 0:
            raise FactError(
                f"cannot modify {show(fact)}: it has not been inserted, or has been changed since. "
                "Use the fact that the last modify returned; to change a derived fact, change "
                "what it is derived from."
                + " An event can be modified only once run() has played it."
                * bool(relation.time),
                fact=fact,
            )
        old = relation.fact_at(relation.table, row)
        if earlier is None or any([_differs(old, earlier[0], name) for name in relation.payload]):
            new = relation.schema.evolve(old, changes)
        else:
            # The caller holds this copy, and a constructor need not give an equal one twice.
            new = earlier[1]
        if relation.time is not None and _differs(old, new, relation.time):
            raise FactError(
                f"cannot modify the time of {show(old)}. Retract it, and insert a new event.",
                fact=fact,
                field=relation.time,
            )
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
            self.note_redo(partial(self.modify, fact, changes, (old, new)), self.clock - 1, 1)
        return new

    def make_own(self, relation: ClassNode, rows: Iterable[Any]) -> Status:
        """Make the facts with these values the user's, so they outlast programs that state them."""
        for values in relation.stated.keys() & rows:
            self.set_owners(relation, values, frozenset())
        return 0

    def set_owners(self, relation: ClassNode, values: Any, owners: Any) -> None:
        """Record which programs state a fact, in a way that a rollback undoes."""
        if self.depth:
            self.undo_log.append(partial(relation.set_owners, values, relation.stated.get(values)))
        relation.set_owners(values, owners)
        if self.journal is not None and not self.assumed_depth:
            self.journal.revisit(relation, relation.schema.build(values))

    def _replace(self, relation: ClassNode, row: Size, old: object, new: object) -> Status:
        """Put `new` in the place of the fact in `row`, as the next version of the same fact.

        The new version keeps the time of insertion and the timer, and notes which fields differ. If
        `new` equals another inserted fact, that fact stays and the old one simply goes.
        """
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
        # Reserve the memory first, so that the old fact cannot go without the new one arriving.
        table.secure_change(1, 1, bits)
        self.will_change(relation)
        twin: Size = table.find(words)
        is_new: cython.bint = twin < 0 or twin == row
        if self.network.timed and born in self.network.timed:
            former = self.network.timed[born]
            timer = Timer(former.due, former.number, born, partial(self._expire, new))
            self._set_timer(born, timer if is_new else None)
        table.kill(row)
        if is_new:
            table.add(words)
        if not self.depth:
            relation.reclaim()
        return 0

    def changes_since(self, mark: Size) -> tuple[list[Any], list[Any]]:
        """The facts that an open transaction has inserted, and those that it has retracted.

        A fact that has come and gone is in neither list, and a `modify` puts one in each.
        """
        relation: ClassNode
        place: Size
        inserted, retracted = [], []
        starts = {e[0]: e for e in reversed(self.undo_log[mark:]) if type(e) is tuple}
        for relation, rows, deaths in reversed(starts.values()):
            table: Table = relation.table
            new = {row: None for row in range(rows, table.size) if table.alive(row)}
            for place in range(deaths, table.deaths.size):
                row = table.deaths.data[place]
                if row < rows:
                    twin: Size = table.row_with_key(table.key_of(row))
                    tag: Word = table.word(row, table.key_width)
                    if twin in new and table.word(twin, table.key_width) == tag:
                        del new[twin]  # An inner rollback has brought the fact back.
                    else:
                        retracted.append(relation.fact_at(table, row))
            inserted += [(_changed(table, row), relation.fact_at(table, row)) for row in new]
        inserted = [fact for _, fact in sorted(inserted, key=itemgetter(0))]
        waiting = {e.event: e for e in reversed(self.undo_log[mark:]) if type(e) is WaitingChange}
        for event in sorted(waiting):
            if event.is_waiting != waiting[event].was_waiting:
                (inserted if event.is_waiting else retracted).append(event.fact)
        return inserted, retracted

    def give_back_room(self) -> None:
        """Free the memory of a change that has been rolled back.

        Its values go at the next sweep. Its rows go now, unless the undo log still needs the logs.
        """
        relation: ClassNode
        self.network.dictionary.allowance = -1
        for relation in () if self.depth or self.undo_mark >= 0 else self.relations.values():
            if relation.table.deaths.size > relation.table.retained:
                relation.compact(True)

    def begin(self) -> Size:
        """Open a transaction, and return the mark to roll it back to."""
        self.depth += 1
        self.level += 1
        return len(self.undo_log)

    def end(self, mark: Size, is_kept: cython.bint) -> None:
        if is_kept:
            self.commit()
        else:
            self.roll_back(mark)

    def commit(self, is_urgent: cython.bint = True) -> None:
        """Close the innermost transaction. An enclosing one can still undo its changes.

        If the journal cannot take it, it is rolled back. What the passing of time does is not
        urgent, as it would happen again after a crash, so the journal may write that later.
        """
        if self.journal is not None and self.depth == 1:
            try:
                self.journal.commit(is_urgent)
            except BaseException:
                self.roll_back(0)
                raise
        self.depth -= 1
        self.level += 1
        relation: ClassNode
        while not self.depth and self.undo_log and self.undo_mark < 0:
            entry = pop_item(self.undo_log)
            if type(entry) is tuple:
                relation = entry[0]
                relation.reclaim()

    def roll_back(self, mark: Size) -> None:
        """Close the innermost transaction, and undo all that the undo log has from `mark` on."""
        self.depth -= 1
        self.level += 1
        self.undo_mark = mark if self.undo_mark < 0 else min(mark, self.undo_mark)
        self.budget.waive(1)
        try:
            self.finish_undoing()
        except BaseException:
            # The recovery then finishes the rollback before anything else is done.
            self.network.needs_reset = True
            raise
        finally:
            self.budget.waive(-1)

    def abandon(self) -> None:
        """Close every open transaction, and leave undoing them to the next recovery."""
        self.depth, self.assumed_depth, self.undo_mark, self.redo = 0, 0, 0, None
        self.level += 1
        self.network.needs_reset = True

    def finish_undoing(self) -> None:
        """Undo the undo log back to `undo_mark`.

        Each step is safe to repeat, so this can be called again after an interruption.
        """
        if self.undo_mark < 0:
            return
        relation: ClassNode
        earliest = {}
        for entry in reversed(self.undo_log[self.undo_mark :]):
            if type(entry) is tuple:
                earliest[entry[0]] = entry
            else:
                entry()
        self.undo_log[self.undo_mark :] = earliest.values()
        while len(self.undo_log) > self.undo_mark:
            relation, rows, deaths = self.undo_log[-1]
            relation.table.rewind(rows, deaths)
            self.undo_log.pop()
            self.network.version += 1
            relation.touch()
        self.undo_mark = -1
        for relation in () if self.depth else earliest:
            relation.reclaim()


def _put_timer(timers: Any, born: object, timer: object) -> None:
    timers.put(born, timer)


def _born(table: Table, row: Size) -> Any:
    """When a fact was inserted. That time identifies the fact through all its modifications."""
    tag = table.value(row, table.key_width)
    return tag.born if type(tag) is FactVersion else tag


def _changed(table: Table, row: Size) -> Any:
    """When a fact was inserted or last modified."""
    tag = table.value(row, table.key_width)
    if type(tag) is not FactVersion:
        return tag
    return max(tag.changed.values()) if tag.changed else tag.born


def _differs(old: object, new: object, field: str) -> bool:
    before, after = getattr(old, field, None), getattr(new, field, None)
    try:
        return before is not after and bool(before != after)
    except MemoryError:
        raise
    # Payload can be anything, such as an array whose != has no truth value.
    except Exception:
        return True
