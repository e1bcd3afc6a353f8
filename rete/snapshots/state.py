"""What a snapshot holds, as plain data between the engine (`transfer`) and the file (`parts`).

A *time* is a value of the engine's count of changes. Only a `due` is in seconds.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import attrs

from rete.language.fingerprints import Fingerprint
from rete.snapshots.matches import SavedFacts, SavedMatches


@attrs.frozen
class Facts:
    """Some inserted facts of one class, column by column.

    The last three attributes are keyed by a fact's index, and list only the facts that they apply
    to.

    Attributes:
        fields: The values of each field.
        born: The time at which each fact was inserted.
        changed: The time at which each modified field was last changed.
        due: When the fact expires.
        owners: The names of the programs that state the fact.
    """

    cls: type
    fields: dict[str, list[Any]]
    born: list[int]
    changed: dict[int, dict[str, int]]
    due: dict[int, float]
    owners: dict[int, list[str]]

    def times(self) -> Iterator[int]:
        yield from self.born
        for changes in self.changed.values():
            yield from changes.values()

    def pick(self, rows: Sequence[int]) -> Facts:
        """A copy with only the facts at these indexes."""

        def picked(by_row: dict[int, Any]) -> dict[int, Any]:
            return {n: by_row[row] for n, row in enumerate(rows) if row in by_row} if by_row else {}

        fields = {name: [column[row] for row in rows] for name, column in self.fields.items()}
        born = [self.born[row] for row in rows]
        return Facts(
            self.cls, fields, born, picked(self.changed), picked(self.due), picked(self.owners)
        )

    def retimed(self, time: Callable[[int], int]) -> Facts:
        changed = {row: {f: time(t) for f, t in each.items()} for row, each in self.changed.items()}
        return attrs.evolve(self, born=list(map(time, self.born)), changed=changed)


@attrs.frozen
class RuleState:
    """What one rule remembers.

    `endings` has the variables of the ended matches for which `on_unmatch` is still to be called.
    """

    fingerprint: Fingerprint
    matches: list[SavedMatches]
    endings: list[dict[str, Any]]

    def retimed(self, time: Callable[[int], int]) -> RuleState:
        def moved(fact: SavedFacts) -> SavedFacts:
            return fact._replace(times=[each and time(each) for each in fact.times])

        return attrs.evolve(self, matches=[seen.with_facts(moved) for seen in self.matches])


class Progress(NamedTuple):
    """How far event time has got. `rete.network.instants` and `runtime.arrivals` have the terms."""

    now: int
    ripe_through: int
    left_through: int
    left_clock: int
    watermark: int
    form: str | None


class SavedEvent(NamedTuple):
    """An event that is waiting to be played. `is_own` tells that a callback inserted it."""

    fact: object
    ttl: float | None
    is_own: bool


@attrs.frozen
class State:
    """The contents of a snapshot.

    Attributes:
        programs: A digest of each program's facts, by name.
        progress: Set if event time has a watermark.
        waiting: The events that have not been played, in order of arrival within each instant.
    """

    facts: list[Facts]
    rules: dict[str, RuleState]
    programs: dict[str, str]
    progress: Progress | None = None
    waiting: list[SavedEvent] = attrs.Factory(list)

    def times(self) -> list[int]:
        """Every time in the state, apart from the 0 of derived facts."""
        times = [self.progress.left_clock] if self.progress and self.progress.left_clock else []
        for seen in (seen for rule in self.rules.values() for seen in rule.matches):
            for fact in seen.facts:
                times += filter(None, fact.times)
        for facts in self.facts:
            times += facts.times() if facts.changed else facts.born
        return times

    def retimed(self, time: Callable[[int], int]) -> State:
        """A copy with each time mapped through `time`. Derived facts keep the time 0."""
        rules = {name: rule.retimed(time) for name, rule in self.rules.items()}
        progress = self.progress
        if progress and progress.left_clock:
            progress = progress._replace(left_clock=time(progress.left_clock))
        facts = [each.retimed(time) for each in self.facts]
        return attrs.evolve(self, facts=facts, rules=rules, progress=progress)
