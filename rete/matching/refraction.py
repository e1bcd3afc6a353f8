"""Refraction: why a match does not fire twice.

When a match fires, `Refraction.remember` copies its row into the table `fired`, and
`Production._queue_new` skips any row for which `has_fired` is true. When the match ends, its copy
is dropped, so the same facts can fire the rule once more if the match begins anew.

The hard part is that a match can go on while its row is replaced by another. A row has each fact's
*time tag*, which says when the fact was inserted or modified. So a row is replaced when:

- A fact is modified in a field that the rule does not mention, which changes its time tag.
- A derived fact is also inserted, or ceases to be, which changes its time tag too.
- The rule's table of matches is rebuilt, or the rule gets a new plan, or a snapshot is restored.
  All rows are then new, and may have their columns in another order.

So before a copy is dropped, we search the new rows for the same match. There are three comparisons,
the cheapest first: of the facts and their time tags (`MatchLayout.exact_name`), of the time tags
alone (`MatchLayout.timed_name`), and by the full definition in `continuity`.

Invariant: each match that has fired, and still held when `run` last examined the rule, has a live
row in `fired` or in one of the `former` tables. That is the only form in which it is kept, whatever
plan or snapshot it came from.

Inside an `assuming` block a rule has a further `Refraction`, which lies over the `outer` one and
takes all the block's firings. Before a match of an outer one can end or change, the inner one
*borrows* it. When the block ends, the borrowed matches go back as `former` ones, and the rule's
next look finds them again. So the cost of a block follows the matches that it touches.

Rules with `after` or `on_unmatch` record their firings in `tracker` instead, because they also need
a timer and the values of each match.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import cython

from rete.matching.continuity import continuing
from rete.matching.match_layout import MatchLayout
from rete.network.time_tags import MentionedFields
from yieldindex.storage.rows import HashedRows
from yieldindex.storage.table import Cursor, Table
from yieldindex.storage.vector import Vector

if not cython.compiled:
    from yieldindex.native import Long, Longs, Size, Status, Words, poll_signals


_ANY_TIME = cython.declare(Long, 1 << 62)


class Refraction:
    """The matches of one rule that have fired and still hold.

    Attributes:
        matches: The last memory of the rule's current plan.
        fired: Copies of the rows of `matches` that have fired. `layout` describes both tables.
        former: Earlier tables of such copies, each with its layout, until the next look.
        latest: The time of the newest fact in any match that has fired.
        reads_derived: The rule reads derived facts, or did. Their times can change in mid-match.
        borrowed: Tables of matches taken from outer refractions, each with its layout and owner.
    """

    def __init__(self, mentions: MentionedFields) -> None:
        self.mentions = mentions
        self.matches: Table
        self.layout: MatchLayout
        self.fired: Table = None  # type: ignore[assignment]
        self.former: list[tuple[Table, MatchLayout]] = []
        self.latest: Long = 0
        self.latest_found: Long = 0  # The same, for the matches that the last search has found.
        self.reads_derived: cython.bint = False
        self.times = Vector()
        self.outer: Refraction | None = None
        self.borrowed: list[tuple[Table, MatchLayout, Refraction]] = []

    def follow(self, matches: Table, layout: MatchLayout) -> None:
        """The rule's matches are in this table from now on. Call `find_again` once it is filled."""
        if self.outer is not None:
            self.outer.follow(matches, layout)
        self._renew(matches, layout)

    def _renew(self, matches: Table, layout: MatchLayout) -> None:
        fired = Table(matches.dictionary, matches.width, matches.width)
        self._set_own_aside()
        self.matches, self.layout, self.fired = matches, layout, fired

    def set_aside(self) -> None:
        """The rule has lost its plan, so keep what has fired under `former`."""
        if self.outer is not None:
            self.outer.set_aside()
        self._set_own_aside()

    def _set_own_aside(self) -> None:
        if self.fired is not None and self.fired.live:
            self.former.append((self.fired, self.layout))
        self.fired = None  # type: ignore[assignment]

    def tables(self) -> list[tuple[Table, MatchLayout]]:
        """Every match that has fired is a live row of one of these."""
        own = self.former + ([] if self.fired is None else [(self.fired, self.layout)])
        return own if self.outer is None else own + self.outer.tables()

    def forget(self) -> None:
        self.former = []
        if self.fired is not None:
            self.fired = Table(self.matches.dictionary, self.matches.width, self.matches.width)

    def recall(self, tables: Sequence[tuple[Table, MatchLayout]]) -> None:
        """Take these rows from a snapshot as all that has fired."""
        self.forget()
        self.former = list(tables)
        if tables:  # Nothing is known of their times, so any match may prove to be one of them.
            self.latest = _ANY_TIME

    # The blocks of `assuming`.

    def cover(self, outer: Refraction) -> Status:
        """Lie over another refraction, as a block begins or goes on."""
        if outer.fired is not None:
            self._renew(outer.matches, outer.layout)
        self.latest = max(self.latest, outer.latest)
        self.reads_derived = self.reads_derived or outer.reads_derived
        self.outer = outer
        return 0

    def uncover(self) -> Status:
        """Give back what was borrowed. The block's own firings are kept, in case it goes on."""
        owner: Refraction
        while self.borrowed:
            table, layout, owner = self.borrowed[-1]
            owner.former.append((table, layout))
            self.borrowed.pop()
        if self.outer is not None and self.reads_derived:
            self.outer.reads_derived = True
        self._set_own_aside()
        self.outer = None
        return 0

    def _borrow(self, owner: Refraction, source: Table, layout: MatchLayout, rows: Any) -> Table:
        """Note that some of an outer refraction's matches are ours for now, and return a copy."""
        loan = Table(source.dictionary, source.width, source.width)
        for row in rows:
            loan.copy_row(source, row)
        self.borrowed.append((loan, layout, owner))
        self.latest = max(self.latest, owner.latest)
        return loan

    def _borrow_gone(self, gone: Vector) -> Status:
        owner: Refraction | None = self.outer
        place: Size
        row: Size
        while owner is not None:
            rows = []
            for place in range(gone.size if owner.fired.live else 0):
                row = owner.fired.find(self.layout.read(self.matches, gone.data[place]))
                if row >= 0:
                    rows.append(row)
            if rows:
                self._borrow(owner, owner.fired, owner.layout, rows)
                for row in rows:
                    if self.fired.find(self.layout.read(owner.fired, row)) < 0:
                        self.fired.copy_row(owner.fired, row)
                    owner.fired.kill(row)
                owner.fired.reclaim()
            owner = owner.outer
        return 0

    # Firing.

    def has_fired(self, words: Words) -> cython.bint:
        if self.fired.live > 0 and self.fired.find(words) >= 0:
            return True
        return self.outer is not None and self.outer.has_fired(words)

    def standing(self) -> Size:
        """How many of the rows of `matches` have fired."""
        return self.fired.live + (0 if self.outer is None else self.outer.standing())

    def has_former(self) -> cython.bint:
        return len(self.former) > 0 or (self.outer is not None and self.outer.has_former())

    def remember(self, row: Size, latest_time: Long) -> Size:
        """Note that this row of `matches` fires, and return the number of its copy."""
        copy: Size = self.fired.add(self.layout.read(self.matches, row))
        self.latest = max(self.latest, latest_time)
        return copy

    def fired_until(self) -> Long:
        """No fired match has a fact later than this time, which is -1 if there is none."""
        if not self.standing() and not self.has_former():
            return -1
        if self.reads_derived:
            return _ANY_TIME
        return self.latest if self.outer is None else max(self.latest, self.outer.fired_until())

    # Following a change of some rows.

    def take_changes(self, cursor: Cursor) -> Status:
        """Forget the matches that have ended. `cursor` is the rule's place in `matches`."""
        if not self.standing():
            return 0
        if cursor.collect_gone() and self.outer is not None:
            self._borrow_gone(cursor.gone)
        place: Size
        for place in range(cursor.gone.size):
            self.fired.subtract(self.layout.read(self.matches, cursor.gone.data[place]))
        if not self.fired.unsupported.size:
            return 0
        candidates = []
        row: Size
        for row in range(cursor.rows, self.matches.size):
            if self.matches.alive(row):
                words: Words = self.layout.read(self.matches, row)
                if self.fired.find(words) >= 0:  # The very same row has gone and come back.
                    self.fired.add(words)
                elif self._may_have_fired(words):
                    candidates.append(row)
        if candidates:
            lost: Vector = self.fired.unsupported
            rows = [lost.data[place] for place in range(lost.size)]
            ended = [row for row in rows if self.fired.counter(row, 0)[0] == 0]
            self._carry_over([(self.fired, self.layout, ended)], candidates)
        self.fired.close_change()
        return self.fired.recycle()

    # Finding the former matches.

    def find_again(self) -> None:
        """All rows of `matches` are new. Find out which of them have fired."""
        if self.standing():
            self.follow(self.matches, self.layout)
        if not self.has_former():
            return
        rows = Vector()
        row: Size
        for row in range(self.matches.size):
            if self.matches.alive(row):
                rows.push(row)
        latest: Long = self.latest
        try:
            self.latest = self.find_among(rows)  # The matches that have ended no longer count.
        except BaseException:
            # Leave `former` as the only record, or some matches would be in both.
            self.latest = latest
            self.fired.clear()
            raise

    def find_among(self, rows: Vector) -> Long:
        """Count as fired those of some rows that go on with a former match, and forget the rest.

        Return the time of the newest fact in the matches that go on.
        """
        owner: Refraction | None = self.outer
        others = Vector()
        while owner is not None:
            if owner.former:
                for old, layout, ended in owner._find_exactly(rows, others):
                    self.former.append((self._borrow(owner, old, layout, ended), layout))
                owner.former = []
            owner = owner.outer
        if not self.former:
            return 0
        ended = self._find_exactly(rows, others)
        candidates = []
        place: Size
        for place in range(others.size if ended else 0):
            words: Words = self.layout.read(self.matches, others.data[place])
            if self._may_have_fired(words) and not self.has_fired(words):
                candidates.append(others.data[place])
        if candidates:
            self._carry_over(ended, candidates)
        self.former = []
        return self.latest_found

    def _find_exactly(self, rows: Vector, others: Vector) -> list[Any]:
        """Count as fired the `rows` that have a former match's exact name, and list the `others`.

        Return the former matches that are left, as (table, layout, rows).
        """
        old: Table
        layout: MatchLayout
        row: Size
        width: Size = self.layout.exact_width
        names, buffer = HashedRows(None, width, width, 0), Vector()
        name: Words = buffer.words(width)
        numbers = Vector()  # The number of each former match's name, in the order of this loop.
        for old, layout in self.former:
            for row in range(old.size):
                poll_signals(row, 14)
                if old.alive(row):
                    layout.exact_name(layout.read(old, row), self.mentions, name)
                    numbers.push(names.number(name))

        is_found = Vector()
        is_found.pad(names.size, 0)
        others.truncate(0)
        self.latest_found = 0
        place: Size
        for place in range(rows.size):
            poll_signals(place, 14)
            row = rows.data[place]
            self.layout.exact_name(self.layout.read(self.matches, row), self.mentions, name)
            number: Size = names.locate(name)
            if number >= 0:
                is_found.data[number] = True
                self._count_as_fired(row)
            else:
                others.push(row)

        ended = []
        place = 0
        for old, layout in self.former:
            left = []
            for row in range(old.size):
                if old.alive(row):
                    if not is_found.data[numbers.data[place]]:
                        left.append(row)
                    place += 1
            if left:
                ended.append((old, layout, left))
        return ended

    # Telling whether a new row is an old match.

    def _latest_time(self, words: Words) -> Long:
        times: Longs = cython.cast(Longs, self.times.words(self.layout.depth + 1))
        times[0] = 0
        self.layout.times(words, self.mentions, times)
        return times[0]

    def _may_have_fired(self, words: Words) -> cython.bint:
        return self.reads_derived or self._latest_time(words) <= self.latest

    def _count_as_fired(self, row: Size) -> Status:
        """Copy a row of `matches` that goes on with a fired match."""
        words: Words = self.layout.read(self.matches, row)
        if self.fired.find(words) < 0:
            self.fired.add(words)
        time: Long = self._latest_time(words)
        self.latest = max(self.latest, time)
        self.latest_found = max(self.latest_found, time)
        return 0

    def _carry_over(self, ended: Any, candidates: Any) -> Status:
        """Count as fired the `candidates`, rows of `matches`, that go on with an `ended` row.

        `ended` is a list of (table, layout, rows).
        """
        old: Table
        layout: MatchLayout
        row: Size
        width: Size = self.layout.timed_width
        names, buffer = HashedRows(None, width, width, 0), Vector()
        name: Words = buffer.words(width)
        are_all_timed: cython.bint = True
        for old, layout, rows in ended:
            for row in rows:
                poll_signals(row, 14)
                if layout.timed_name(layout.read(old, row), self.mentions, name):
                    names.number(name)
                else:
                    are_all_timed = False
        is_decided: cython.bint = True
        for row in candidates:
            poll_signals(row, 14)
            if not self.layout.timed_name(self.layout.read(self.matches, row), self.mentions, name):
                is_decided = False
            elif names.locate(name) >= 0:
                self._count_as_fired(row)
            elif not are_all_timed:
                is_decided = False
        if not is_decided:
            before = [layout.identity(old, row) for old, layout, rows in ended for row in rows]
            after = [self.layout.identity(self.matches, row) for row in candidates]
            for place in continuing(before, after, self.mentions):
                self._count_as_fired(candidates[place])
        return 0
