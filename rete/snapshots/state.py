"""What a snapshot holds, as plain data. Times are the engine's own count of changes."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import attrs

from rete.snapshots.fingerprints import Fingerprint
from rete.snapshots.matches import SavedFacts, SavedMatches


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


@attrs.frozen
class RuleState:
    """`endings` are the matches that have ended, of which `on_unmatch` has not been told."""

    fingerprint: Fingerprint
    matches: list[SavedMatches]
    endings: list[dict[str, Any]]

    def retimed(self, time: Callable[[int], int]) -> RuleState:
        def moved(fact: SavedFacts) -> SavedFacts:
            return fact._replace(times=[each and time(each) for each in fact.times])

        return attrs.evolve(self, matches=[seen.with_facts(moved) for seen in self.matches])


@attrs.frozen
class State:
    facts: list[Facts]
    rules: dict[str, RuleState]
    programs: dict[str, str]  # a digest of the facts that each states

    def times(self) -> list[int]:
        times: list[int] = []
        for seen in (seen for rule in self.rules.values() for seen in rule.matches):
            for fact in seen.facts:
                times += filter(None, fact.times)
        for facts in self.facts:
            times += facts.times() if facts.changed else facts.born
        return times

    def retimed(self, time: Callable[[int], int]) -> State:
        rules = {name: rule.retimed(time) for name, rule in self.rules.items()}
        return State([facts.retimed(time) for facts in self.facts], rules, self.programs)
