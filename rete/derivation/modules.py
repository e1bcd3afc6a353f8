"""The interface between a stratum and its modules, and the two modules that most strata use.

A *module* evaluates some of a stratum's rules, by any method that suits them. The idea is from Hu,
Motik and Horrocks, "Modular Materialisation of Datalog Programs", section 4. `stratum` explains the
algorithm that calls the modules, and the two counters of a row. `transitive` and `equivalence` have
the specialised modules.

The paper's functions pass sets of facts to each other. Here a module reads changes from the logs of
its input tables, and writes straight into the stratum's tables.
"""

from __future__ import annotations

from collections.abc import Iterable

import cython

from yieldindex.joins.join import Join
from yieldindex.storage.table import Cursor, Table
from yieldindex.storage.vector import Vector

if not cython.compiled:
    from yieldindex.native import BATCH, Size, Words, poll_signals

# Overdeleting up to this many rows is too cheap to be worth replacing by a rebuild.
_ALWAYS_OVERDELETE = cython.declare(Size, 1000)


class Module:
    """Evaluates some rules of a stratum.

    `diff`, `delete`, `rederive` and `add` are the paper's Diff, Del, Red and Add.
    """

    def restart(self) -> None:
        """Prepare to read the inputs from the beginning, as the stratum has been cleared."""

    def detach(self) -> None:
        """Stop following the inputs' logs, and free any working memory."""

    def pending(self) -> cython.bint:
        """Do the inputs have changes that this module has not read?"""
        raise NotImplementedError

    def lost(self) -> cython.bint:
        """Has a cursor lost its place in an input's log, so that the stratum must be rebuilt?"""
        raise NotImplementedError

    def nbytes(self) -> int:
        """The bytes that this module uses besides the stratum's tables."""
        return 0

    def is_cheaper_afresh(self) -> cython.bint:
        """Would a rebuild cost less? Asked before and after each round of overdeletion."""
        return False

    def diff(self) -> None:
        """Begin overdeletion: take away the derivations that changes to the inputs break."""

    def delete(self) -> None:
        """Continue overdeletion: take away the derivations that used the rows just killed."""

    def rederive(self) -> None:
        """Bring back the overdeleted rows that follow in one step from what is left."""

    def add(self) -> cython.bint:
        """Add what follows from the new rows. Returns True if the stratum needs another round."""
        return False

    def finish(self) -> None:
        """End a refresh, once the stratum has reached its fixpoint."""


class Seminaive(Module):
    """Evaluates arbitrary rules as joins, each of which reads only the changes to its inputs.

    The joins count derivations, so rederiving needs no search: an overdeleted row comes back if its
    recursive counter is still above zero.

    Attributes:
        tables: The tables whose rows this module rederives.
        marks: For each of `tables`, the length of its log of deaths when the last refresh ended.
        budget_share: The module asks for a rebuild when more than about one row in this many would
            be overdeleted, since each such row may have to be both deleted and derived again.
        has_given_up: `delete` has skipped some joins, so the counters are wrong until a rebuild.
        is_one_shot: Each join will be evaluated just once, so it need not keep its indexes.
    """

    def __init__(self, joins: Iterable[Join] = (), tables: Iterable[Table] = ()) -> None:
        self.joins = list(joins)
        self.tables = list(tables)
        self.marks = Vector()
        self.words = Vector()
        self.budget_share: Size = 16
        self.has_given_up: cython.bint = False
        self.is_one_shot: cython.bint = False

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
        """Has overdeletion removed too many rows, or is one of the joins about to?"""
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
                    # If the key has a newer row, `InsertedFacts` has brought the fact back.
                    if table.locate(words) == row:
                        table.renew(row, words)

    def add(self) -> cython.bint:
        progress: cython.bint = False
        rounds: Size = 0
        join: Join
        for join in self.joins:
            # A join that feeds itself runs until it is done. The other joins then get all its new
            # rows as one batch, where a long chain would otherwise bring them one row in a round.
            while join.pending():
                progress = True
                join.gain()
                rounds += 1
                if not rounds & 15:
                    join.meter.workers.check()
            if self.is_one_shot:
                join.forget_kernels()
        return progress

    def finish(self) -> None:
        self.has_given_up = False
        self.marks.size = 0
        table: Table
        for table in self.tables:
            self.marks.push(table.deaths.size)


class InsertedFacts(Module):
    """Copies a class's inserted facts, with their time tags, into the table of all its facts.

    Being inserted counts as one nonrecursive derivation. When a fact is inserted or retracted while
    it is also derived, its time tag changes. So its row is overdeleted whatever its counters say,
    and `rederive` brings it back with the new tag. `killed` lists such rows in between.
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
        """Kill the row of each fact that has been retracted or inserted since the last refresh."""
        source: Table = self.inserted.table
        words: Words = self.words.words(source.width)
        if self.table.is_unhashed and self.inserted.pending():
            # A closure that was built in bulk has no hash table yet. Build it here, where Ctrl-C
            # can interrupt the work.
            self.table.grow(0)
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
        """Bring back the killed rows that still have a derivation, with current time tags."""
        source: Table = self.inserted.table
        words: Words = self.words.words(source.width)
        place: Size
        for place in range(self.killed.size):
            row: Size = self.killed.data[place]
            if self.table.count(row, 0) or (self.table.recursive and self.table.count(row, 1)):
                self.table.read(row, words)
                # The time tag is 0 unless the fact is among the inserted ones.
                words[source.key_width] = 0
                twin: Size = source.find(words)
                if twin >= 0:
                    source.read(twin, words)
                self.table.renew(row, words)
        self.killed.truncate(0)

    def add(self) -> cython.bint:
        source: Table = self.inserted.table
        most: Size = min(BATCH, source.size - self.inserted.rows)
        words: Words = self.words.words(most * source.width)
        count: Size = 0
        row: Size
        for row in range(self.inserted.rows, source.size):
            poll_signals(row, 18)
            if source.alive(row):
                source.read(row, words + count * source.width)
                count += 1
            if count == BATCH or (count and row == source.size - 1):
                self.table.count_batch(words, count, False)
                count = 0
        self.inserted.skip()
        return False
