"""Reports each failure of a condition once to each rule or query that it affects."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import cython

from rete.errors import ConditionError, show_bindings
from rete.language.terms import describe
from rete.planning.builder import FaultSite
from yieldindex.storage.table import Cursor, Reader

if not cython.compiled:
    from yieldindex.native import Size


_REMEMBERED = 1000  # faults of other given values than the present ones


class FaultLog:
    """A fault is known by its condition and values, so that it outlasts rows and plans."""

    def __init__(self, owner: Any, twin: FaultLog | None = None) -> None:
        self.owner = owner  # a rule's name, or None for a query
        self.sites: list[FaultSite] = []
        self.cursors: list[Cursor] = []
        self.counts: dict[Hashable, int] = {}
        # By the given values that met each. Two plans of one query share this.
        self.reported: dict[Hashable, object] = {} if twin is None else twin.reported

    def watch(self, sites: Sequence[FaultSite]) -> None:
        for cursor in self.cursors:
            cursor.detach()
        self.sites = list(sites)
        self.cursors = [Cursor(site.memory.table, Reader()) for site in sites]
        self.counts = {}

    def news(self, given: Sequence[Sequence[Any]] | None) -> list[ConditionError] | None:
        """The faults that are new since the last call. `given` is a query's (names, values)."""
        cursor: Cursor
        if not self.reported:
            for cursor in self.cursors:
                if cursor.table.live:
                    break
            else:
                return None
        return self._read_changes(dict(zip(*given, strict=True)) if given else {})

    def _read_changes(self, given: Mapping[str, object]) -> list[ConditionError]:
        constants = {name: value for name, value in given.items() if name[0] == "?"}
        # A fault that other given values do not meet has not gone away.
        question = tuple([value for value in given.values() if not callable(value)])
        cursor: Cursor
        doubtful: list[Hashable] = []
        if not self.counts or any([cursor.lost for cursor in self.cursors]):
            self.counts = {}
            doubtful = [key for key, asked in self.reported.items() if asked == question]
            for cursor in self.cursors:
                cursor.restart()
        errors: dict[Hashable, ConditionError] = {}
        row: Size
        for site, cursor in zip(self.sites, self.cursors, strict=True):
            if not cursor.pending():
                continue
            texts = [
                describe(term, constants) if term else "a pattern" for term in site.wording.written
            ]
            for row in range(cursor.collect_gone()):
                key = _key(site, cursor.gone.data[row], texts)
                self.counts[key] -= 1
                doubtful.append(key)
            for row in range(cursor.rows, cursor.table.size):
                if cursor.table.alive(row):
                    key = _key(site, row, texts)
                    self.counts[key] = self.counts.get(key, 0) + 1
                    if key in self.reported:
                        self.reported[key] = question
                    elif key not in errors:
                        errors[key] = _error(self.owner, site, row, texts)
            cursor.skip()
        self.reported.update(dict.fromkeys(errors, question))
        if len(self.reported) > len(self.counts) + _REMEMBERED:
            doubtful += list(self.reported)[: _REMEMBERED // 2]
        for key in doubtful:
            if not self.counts.get(key):
                self.counts.pop(key, None)
                self.reported.pop(key, None)
        return list(errors.values())


def _bindings(site: FaultSite, row: int) -> dict[str, object]:
    cells = sorted(
        [(c, cell) for cell, c in enumerate(site.wording.columns) if c in site.wording.names]
    )
    named = [(site.wording.names[column], cell) for column, cell in cells]
    return {name: site.memory.table.value(row, cell) for name, cell in named if name[0] != "?"}


def _key(site: FaultSite, row: int, texts: Sequence[str]) -> Hashable:
    number, _ = site.memory.table.value(row, len(site.wording.columns))
    values = [(name, v if v == v else math.nan) for name, v in _bindings(site, row).items()]
    return site.wording.derivation, texts[number], frozenset(values)


def _error(owner: Any, site: FaultSite, row: int, texts: Sequence[str]) -> ConditionError:
    number, cause = site.memory.table.value(row, len(site.wording.columns))
    condition, bindings = texts[number], _bindings(site, row)
    reader = "a query" if owner is None else f"rule {owner!r}"
    if site.wording.derivation is not None:
        reader = f"derivation {site.wording.derivation!r}, read by {reader}"
    place = (
        site.wording.origin.place_of(site.wording.written[number]) if site.wording.origin else None
    )
    if place is not None and place.text is not None:
        condition = place.text[place.start : place.start + place.width]
        bindings = {name: value for name, value in bindings.items() if name[0] != "'"}
    error = ConditionError(
        f"{'' if place else reader + ': '}{condition} raised {type(cause).__name__}: {cause}"
        f"{', with ' + show_bindings(bindings) if bindings else ''}. That combination does not "
        "match; guard the condition to keep such values from it.",
        rule=owner,
        condition=condition,
        bindings=bindings,
        place=place,
    )
    error.__cause__ = cause
    return error


def report(
    errors: Sequence[ConditionError], on_error: Callable[[Exception], object] | None
) -> None:
    """Hand over each error, or raise the first with the rest, so that the next call works."""
    if on_error is not None:
        for error in errors:
            on_error(error)
    elif errors:
        errors[0].others = tuple(errors[1:])
        if len(errors) > 1:
            errors[0].add_note(f"{len(errors) - 1} more are in this error's `others`.")
        raise errors[0]
