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
    """

    def __init__(self, mentions: MentionedFields) -> None:
        self.mentions = mentions
        self.matches: Table
        self.layout: MatchLayout
        self.fired: Table = None  # type: ignore[assignment]
        self.former: list[tuple[Table, MatchLayout]] = []
        self.latest: Long = 0
        self.reads_derived: cython.bint = False
        self.times = Vector()

    def follow(self, matches: Table, layout: MatchLayout) -> None:
        """The rule's matches are in this table from now on. Call `find_again` once it is filled."""
        fired = Table(matches.dictionary, matches.width, matches.width)
        self.set_aside()
        self.matches, self.layout, self.fired = matches, layout, fired

    def set_aside(self) -> None:
        """The rule has lost its plan, so keep what has fired under `former`."""
        if self.fired is not None and self.fired.live:
            self.former.append((self.fired, self.layout))
        self.fired = None  # type: ignore[assignment]

    def tables(self) -> list[tuple[Table, MatchLayout]]:
        """Every match that has fired is a live row of one of these."""
        return self.former + ([] if self.fired is None else [(self.fired, self.layout)])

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

    # Firing.

    def has_fired(self, words: Words) -> cython.bint:
        return self.fired.live > 0 and self.fired.find(words) >= 0

    def remember(self, row: Size, latest_time: Long) -> Size:
        """Note that this row of `matches` fires, and return the number of its copy."""
        copy: Size = self.fired.add(self.layout.read(self.matches, row))
        self.latest = max(self.latest, latest_time)
        return copy

    def fired_until(self) -> Long:
        """No fired match has a fact later than this time, which is -1 if there is none."""
        if not self.fired.live and not self.former:
            return -1
        return _ANY_TIME if self.reads_derived else self.latest

    # Following a change of some rows.

    def take_changes(self, cursor: Cursor) -> Status:
        """Forget the matches that have ended. `cursor` is the rule's place in `matches`."""
        if not self.fired.live:
            return 0
        place: Size
        for place in range(cursor.collect_gone()):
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

    # Following a change of all rows.

    def find_again(self) -> None:
        """All rows of `matches` are new. Find out which of them have fired."""
        if self.fired.live:
            self.follow(self.matches, self.layout)
        if not self.former:
            return
        latest: Long = self.latest
        try:
            self._find_former()
        except BaseException:
            # Leave `former` as the only record, or some matches would be in both.
            self.latest = latest
            self.fired.clear()
            raise
        self.former = []

    def _find_former(self) -> Status:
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
        others = Vector()
        latest: Long = 0
        for row in range(self.matches.size):
            poll_signals(row, 14)
            if self.matches.alive(row):
                self.layout.exact_name(self.layout.read(self.matches, row), self.mentions, name)
                number: Size = names.locate(name)
                if number >= 0:
                    is_found.data[number] = True
                    latest = max(latest, self._count_as_fired(row))
                else:
                    others.push(row)

        ended = []
        place: Size = 0
        for old, layout in self.former:
            rows = []
            for row in range(old.size):
                if old.alive(row):
                    if not is_found.data[numbers.data[place]]:
                        rows.append(row)
                    place += 1
            if rows:
                ended.append((old, layout, rows))
        candidates = []
        for place in range(others.size if ended else 0):
            if self._may_have_fired(self.layout.read(self.matches, others.data[place])):
                candidates.append(others.data[place])
        self.latest = latest  # The matches that have ended no longer count.
        return self._carry_over(ended, candidates) if candidates else 0

    # Telling whether a new row is an old match.

    def _latest_time(self, words: Words) -> Long:
        times: Longs = cython.cast(Longs, self.times.words(self.layout.depth + 1))
        times[0] = 0
        self.layout.times(words, self.mentions, times)
        return times[0]

    def _may_have_fired(self, words: Words) -> cython.bint:
        return self.reads_derived or self._latest_time(words) <= self.latest

    def _count_as_fired(self, row: Size) -> Long:
        """Copy a row of `matches` that goes on with a fired match, and return its latest time."""
        words: Words = self.layout.read(self.matches, row)
        if self.fired.find(words) < 0:
            self.fired.add(words)
        time: Long = self._latest_time(words)
        self.latest = max(self.latest, time)
        return time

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
