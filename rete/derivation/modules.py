"""The modules that keep a stratum, after Hu, Motik and Horrocks."""

from __future__ import annotations

from collections.abc import Iterable

import cython

from yieldindex.joins.join import Join
from yieldindex.storage.table import Cursor, Table
from yieldindex.storage.vector import Vector

if not cython.compiled:
    from yieldindex.native import Size, Words, poll_signals

_ALWAYS_OVERDELETE = cython.declare(Size, 1000)  # rows too few to think of starting again


class Module:
    """Some rules of a stratum. The paper's Diff, Del, Red and Add are its last four steps."""

    def restart(self) -> None:
        """The stratum's tables have been cleared."""

    def detach(self) -> None:
        """Let go of the inputs' logs, and of any memory."""

    def pending(self) -> cython.bint:
        raise NotImplementedError

    def lost(self) -> cython.bint:
        raise NotImplementedError

    def nbytes(self) -> int:
        """The memory that it has besides the stratum's tables."""
        return 0

    def is_cheaper_afresh(self) -> cython.bint:
        """Asked before `diff` and before each `delete`."""
        return False

    def diff(self) -> None:
        """Doom what rested on the rows that lower strata have lost."""

    def delete(self) -> None:
        """Doom what rested on the rows just overdeleted."""

    def rederive(self) -> None:
        """Bring back the overdeleted rows that follow in one step from what is left."""

    def add(self) -> cython.bint:
        """Add what follows from the new rows, and tell whether there were any."""
        return False

    def finish(self) -> None:
        """The stratum has reached its fixpoint."""


class Seminaive(Module):
    """Any rules at all, as joins. Rederiving takes no search, as `tables` count derivations."""

    def __init__(self, joins: Iterable[Join] = (), tables: Iterable[Table] = ()) -> None:
        self.joins = list(joins)
        self.tables = list(tables)
        self.marks = Vector()  # the length of each table's log of deaths before this change
        self.words = Vector()
        # An overdeleted row is paid for twice, so past one row in this many it is cheaper afresh.
        self.budget_share: Size = 16
        self.has_given_up: cython.bint = False  # in mid-round, so the stratum must start again

    def restart(self) -> None:
        join: Join
        for join in self.joins:
            join.restart()
        self.finish()

    def detach(self) -> None:
        join: Join
        for join in self.joins:
            join.detach()

    def pending(self) -> cython.bint:
        join: Join
        for join in self.joins:
            if join.pending():
                return True
        return False

    def lost(self) -> cython.bint:
        join: Join
        for join in self.joins:
            if join.lost():
                return True
        return False

    def is_cheaper_afresh(self) -> cython.bint:
        return self.has_given_up or self._is_over_budget()

    def _is_over_budget(self) -> cython.bint:
        dead: Size = 0
        live: Size = 0
        number: Size
        for number in range(len(self.tables)):
            table: Table = self.tables[number]
            dead += table.deaths.size + table.unsupported.size - self.marks.data[number]
            live += table.live
        if live <= _ALWAYS_OVERDELETE:
            return False
        join: Join
        for join in self.joins:
            if join.loss_share() * self.budget_share > 1:
                return True
        return dead > _ALWAYS_OVERDELETE + live // self.budget_share

    def diff(self) -> None:
        self.delete()

    def delete(self) -> None:
        join: Join
        for join in self.joins:
            self.has_given_up = self.has_given_up or self._is_over_budget()
            if not self.has_given_up:
                join.lose()

    def rederive(self) -> None:
        number: Size
        place: Size
        for number in range(len(self.tables)):
            table: Table = self.tables[number]
            words: Words = self.words.words(table.width)
            for place in range(self.marks.data[number], table.deaths.size):
                poll_signals(place, 18)
                row: Size = table.deaths.data[place]
                if table.count(row, 1):
                    table.read(row, words)
                    if table.locate(words) == row:  # or else its feed has brought it back
                        table.renew(row, words)

    def add(self) -> cython.bint:
        progress: cython.bint = False
        join: Join
        for join in self.joins:
            if join.pending():
                progress = True
                join.gain()
        return progress

    def finish(self) -> None:
        self.has_given_up = False
        self.marks.size = 0
        table: Table
        for table in self.tables:
            self.marks.push(table.deaths.size)


class InsertedFacts(Module):
    """Counts the inserted facts of a class into the table of all its facts, with their tokens.

    A row whose token changes is overdeleted, whatever its counters, and comes back with the new.
    """

    def __init__(self, inserted: Cursor, table: Table) -> None:
        self.inserted = inserted
        self.table = table
        self.killed = Vector()
        self.words = Vector()

    def restart(self) -> None:
        self.inserted.restart()
        self.killed.truncate(0)

    def detach(self) -> None:
        self.inserted.detach()

    def pending(self) -> cython.bint:
        return self.inserted.pending()

    def lost(self) -> cython.bint:
        return self.inserted.lost

    def diff(self) -> None:
        source: Table = self.inserted.table
        words: Words = self.words.words(source.width)
        if self.table.is_unhashed and self.inserted.pending():
            self.table.grow(0)  # which Ctrl-C can stop
        gone: Size = self.inserted.collect_gone()
        place: Size
        for place in range(gone + source.size - self.inserted.rows):
            poll_signals(place, 18)
            if place < gone:
                source.read(self.inserted.gone.data[place], words)
                self.table.subtract(words)
            elif source.alive(self.inserted.rows + place - gone):
                source.read(self.inserted.rows + place - gone, words)
            else:
                continue
            row: Size = self.table.find(words)
            if row >= 0:
                self.table.kill(row)
                self.killed.push(row)

    def rederive(self) -> None:
        source: Table = self.inserted.table
        words: Words = self.words.words(source.width)
        place: Size
        for place in range(self.killed.size):
            row: Size = self.killed.data[place]
            if self.table.count(row, 0) or (self.table.recursive and self.table.count(row, 1)):
                self.table.read(row, words)
                words[source.key_width] = 0
                twin: Size = source.find(words)
                if twin >= 0:
                    source.read(twin, words)
                self.table.renew(row, words)
        self.killed.truncate(0)

    def add(self) -> cython.bint:
        source: Table = self.inserted.table
        row: Size
        for row in range(self.inserted.rows, source.size):
            poll_signals(row, 18)
            if source.alive(row):
                self.table.copy_row(source, row)
        self.inserted.skip()
        return False
