"""What a snapshot holds, as plain data. Times are the engine's own count of changes."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import attrs

from rete.snapshots.fingerprints import Fingerprint


@attrs.frozen
class Facts:
    """Some inserted facts of one class. The last three are by a fact's place, where it has one."""

    cls: type
    fields: dict[str, list[Any]]
    born: list[int]
    changed: dict[int, dict[str, int]]  # when each field was last modified
    due: dict[int, float]
    owners: dict[int, list[str]]  # the programs that state it

    def times(self) -> Iterator[int]:
        yield from self.born
        for changes in self.changed.values():
            yield from changes.values()

    def pick(self, rows: Sequence[int]) -> Facts:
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


class Matched(NamedTuple):
    """A fact as a rule saw it. A derived one has the time 0."""

    cls: type
    values: tuple[Any, ...]
    time: int


class Seen(NamedTuple):
    """A match. It has a fact for each pattern, and a list of them for each either()."""

    state: str
    due: float | None
    bindings: dict[str, Any]
    slots: tuple[Matched | list[Matched], ...]

    def facts(self) -> list[Matched]:
        return [fact for slot in self.slots for fact in (slot if type(slot) is list else [slot])]  # type: ignore[misc]

    def with_facts(self, change: Callable[[Matched], Matched]) -> Seen:
        slots = [change(s) if isinstance(s, Matched) else list(map(change, s)) for s in self.slots]
        return Seen(self.state, self.due, self.bindings, tuple(slots))


@attrs.frozen
class RuleState:
    """`endings` are the matches that have ended, of which `on_unmatch` has not been told."""

    fingerprint: Fingerprint
    matches: list[Seen]
    endings: list[dict[str, Any]]

    def retimed(self, time: Callable[[int], int]) -> RuleState:
        def moved(fact: Matched) -> Matched:
            return Matched(fact.cls, fact.values, fact.time and time(fact.time))

        return attrs.evolve(self, matches=[match.with_facts(moved) for match in self.matches])


@attrs.frozen
class State:
    facts: list[Facts]
    rules: dict[str, RuleState]
    programs: dict[str, str]  # a digest of the facts that each states

    def times(self) -> list[int]:
        times = [
            f.time for r in self.rules.values() for m in r.matches for f in m.facts() if f.time
        ]
        for facts in self.facts:
            times += facts.times() if facts.changed else facts.born
        return times

    def retimed(self, time: Callable[[int], int]) -> State:
        rules = {name: rule.retimed(time) for name, rule in self.rules.items()}
        return State([facts.retimed(time) for facts in self.facts], rules, self.programs)
