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
from yieldindex.joins.prover import Prover
from yieldindex.joins.steps import Generator
from yieldindex.storage.table import Cursor, Table
from yieldindex.storage.vector import Vector

if not cython.compiled:
    from yieldindex.native import BATCH, NEVER, Key, Keys, Long, Size, Status, Words, poll_signals

# Overdeletion of up to this effort is too cheap to be worth replacing by a rebuild.
_ALWAYS_OVERDELETE = cython.declare(Size, 4000)
# It may take this part of a rebuild's effort, as what it takes away may have to be gained again.
_BUDGET_SHARE = cython.declare(Size, 5)
# A lost match brings about this much effort with it, in proofs and in further losses.
_KNOCK_ON = cython.declare(Size, 3)
_CACHED_MATCHES = cython.declare(Long, 1 << 25)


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

    def prove(self) -> None:
        """End a round of overdeletion: spare the unsupported rows that are sure to still hold."""

    def rederive(self) -> None:
        """Bring back the overdeleted rows that follow in one step from what is left."""

    def add(self) -> cython.bint:
        """Add what follows from the new rows. Returns True if the stratum needs another round."""
        return False

    def has_withdrawals(self) -> cython.bint:
        """Once nothing more follows, are there rows that the next `diff` is to take back?"""
        return False

    def finish(self) -> None:
        """End a refresh, once the stratum has reached its fixpoint."""


class Seminaive(Module):
    """Evaluates arbitrary rules as joins, each of which reads only the changes to its inputs.

    A row that loses a derivation is spared if a `Prover` finds it another from older rows. The
    joins count derivations, so rederiving needs no search: an overdeleted row comes back if its
    recursive counter is still above zero.

    Attributes:
        tables: The tables whose rows this module rederives.
        marks: For each of `tables`, the length of its log of deaths when the last refresh ended.
        own: All the tables of the stratum.
        effort: The work of this refresh's overdeletion so far, where a lost match counts as one.
        joining: The joins of new clauses, which start at the next refresh.
        leading: The joins that must have nothing left to add before the others add anything.
        has_given_up: `delete` has skipped some joins, so the counters are wrong until a rebuild.
        is_patient: It must not give up, however much it has to overdelete.
        pause_at: The meter's work at which `add` returns early.
        is_one_shot: Each join will be evaluated just once, so it need not keep its indexes.
    """

    def __init__(self, joins: Iterable[Join] = (), tables: Iterable[Table] = ()) -> None:
        self.joins = list(joins)
        self.tables = list(tables)
        self.marks = Vector()
        self.words = Vector()
        self.own = list(self.tables)
        self.joining: list[Join] = []
        self.leading: list[Join] = []
        self.effort: Long = 0
        self.is_suspect = Vector()  # A bit for each row, which is set only for a moment.
        self.has_given_up: cython.bint = False
        self.is_one_shot: cython.bint = False
        self.is_patient: cython.bint = False
        self.pause_at: Long = NEVER

    def start_joining(self) -> None:
        """Take on the new joins, once their inputs have been pulled."""
        join: Join
        for join in self.joining:
            join.restart()
        self.joins += self.joining
        self.joining.clear()

    def restart(self) -> None:
        join: Join
        for join in self.joins:
            # What a kernel has learnt from small changes would mislead it in a large build.
            if join.matches > join.thresholds.review_work:
                join.forget_kernels()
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

    def build_effort(self) -> Long:
        """About what it would take to build the tables again.

        A build gains a match far more quickly than overdeletion loses one. That is most so in a
        large build, where losses miss the cache and gains are counted together before they do.
        """
        matches: Long = 0
        join: Join
        for join in self.joins:
            matches += join.matches
        effort: Long = matches // 64 + min(matches, _CACHED_MATCHES) // 4
        table: Table
        for table in self.tables:
            effort += table.live // 2
        return effort

    def _allowance(self) -> Long:
        """The effort that overdeletion may still take. Without a recursion, there is no limit."""
        if self.is_patient or not self.tables:
            return NEVER
        left: Long = _ALWAYS_OVERDELETE + self.build_effort() // _BUDGET_SHARE - self.effort
        number: Size
        for number in range(len(self.tables)):
            table: Table = self.tables[number]
            left -= 2 * (table.deaths.size - self.marks.data[number]) + table.unsupported.size
        return left

    def _is_over_budget(self) -> cython.bint:
        """Has overdeletion taken too much effort, or are the joins about to?"""
        expected: cython.double = 0
        join: Join
        for join in self.joins:
            expected += _KNOCK_ON * join.loss_share() * join.matches
        return expected > self._allowance()

    def diff(self) -> None:
        self.delete()

    def delete(self) -> None:
        self.has_given_up = self.has_given_up or self._is_over_budget()
        allowed: Long = self.effort + self._allowance()
        join: Join
        for join in self.joins:
            if not self.has_given_up:
                before: Long = join.sink.results
                join.limit = before + allowed - self.effort
                join.lose()
                self.effort += join.sink.results - before
                self.has_given_up = join.limit < 0 or self.effort > allowed

    def prove(self) -> None:
        table: Table
        if not self.has_given_up:
            for table in self.tables:
                self._kill_underived(table)
            for table in self.tables:
                if table.unsupported.size:
                    self._prove_rows(table)

    def _kill_underived(self, table: Table) -> Status:
        """Kill the unsupported rows that have no derivation at all. List the others just once."""
        listed: Vector = table.unsupported
        if listed.size:
            self.is_suspect.pad(table.size // 32 + 1, 0)
        flags: Keys = self.is_suspect.data
        kept: Size = 0
        place: Size
        for place in range(listed.size):
            row: Size = listed.data[place]
            if not table.alive(row) or table.count(row, 0) or flags[row >> 5] >> (row & 31) & 1:
                continue
            if table.count(row, 1):
                flags[row >> 5] |= cython.cast(Key, 1) << (row & 31)
                listed.data[kept] = row
                kept += 1
            else:
                table.kill(row)
        listed.size = kept
        for place in range(kept):
            flags[listed.data[place] >> 5] = 0
        return 0

    def _prove_rows(self, table: Table) -> Status:
        join: Join
        for join in self.joins:
            if join.sink.table is table and join.sink.counter and table.unsupported.size:
                if join.prover is None:
                    join.prover = _can_prove(join, self.own) and Prover(join, self.own)
                if join.prover:
                    before: Long = join.meter.tuple_accesses
                    prover: Prover = join.prover  # type: ignore[assignment]
                    prover.sift(table.unsupported, before + 2 * min(self._allowance(), NEVER // 4))
                    self.effort += (join.meter.tuple_accesses - before) // 2
        return 0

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
        for join in self.leading:
            if join.pending():
                progress = True
                join.gain()
        if progress:
            return True
        for join in self.joins:
            # A join that feeds itself runs until it is done. The other joins then get all its new
            # rows as one batch, where a long chain would otherwise bring them one row in a round.
            while join.pending():
                progress = True
                join.gain()
                rounds += 1
                if not rounds & 15:
                    join.meter.workers.check()
                if join.meter.work() > self.pause_at:
                    return True
            if self.is_one_shot:
                join.forget_kernels()
        return progress

    def finish(self) -> None:
        self.has_given_up = False
        self.marks.size = self.effort = 0
        table: Table
        for table in self.tables:
            self.marks.push(table.deaths.size)


def _can_prove(join: Join, own: list[Table]) -> bool:
    """A proof needs ranks for its rows, and checks that give one answer, and always the same."""
    spec = join.spec
    if spec.retracts_by_key or any([isinstance(check, Generator) for check in spec.checks]):
        return False
    return all([table.recursive for table in (*spec.tables, *spec.negated) if table in own])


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
        has_added: cython.bint = self.inserted.rows < source.size
        self.inserted.skip()
        return has_added  # The stratum's inner nodes have yet to see the rows.
