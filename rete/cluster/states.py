"""One state from those of the shards, and back. So a snapshot fits any number, and an engine."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Mapping, Sequence
from typing import Any

import attrs

from rete.cluster.locality import Home, locate
from rete.cluster.placement import address_of, home_of, shard_asked_about, shard_of
from rete.language.rules import Rule
from rete.language.schema import schema_of
from rete.snapshots.fingerprints import fingerprint
from rete.snapshots.state import Facts, Matched, RuleState, State


def merge(states: Sequence[State], rules: Mapping[str, Rule]) -> State:
    retimed = [s.retimed(t.__getitem__) for s, t in zip(states, _common_times(states), strict=True)]
    facts = [f for n, s in enumerate(retimed) for f in s.facts if address_of(f.cls) or not n]
    merged = {
        name: RuleState(
            fingerprint(rule._analysis.conditions),
            [match for state in retimed for match in state.rules[name].matches],
            [ending for state in retimed for ending in state.rules[name].endings],
        )
        for name, rule in rules.items()
    }
    return State(facts, merged, {})


def _common_times(states: Sequence[State]) -> list[dict[int, int]]:
    """One order that keeps each shard's own. Copied facts have changed in one order on all."""
    places = []
    for shard, state in enumerate(states):
        copied = {time for f in state.facts if not address_of(f.cls) for time in f.times()}
        marks = sorted(copied)
        places.append(
            {
                time: bisect_right(marks, time) << 80
                | (0 if time in copied else time * len(states) + shard)
                for time in state.times()
            }
        )
    order = sorted({place for own in places for place in own.values()})
    ranks = {place: rank for rank, place in enumerate(order, 1)}
    return [{time: ranks[place] for time, place in own.items()} for own in places]


def split(state: State, rules: Mapping[str, Rule], shards: int) -> list[State]:
    states = [State([], {}, {}) for _ in range(shards)]
    for facts in state.facts:
        for own, part in zip(states, _split_facts(facts, shards), strict=True):
            own.facts.append(part)
    for name, saved in state.rules.items():
        home = locate(rules[name]._analysis)
        for own in states:
            own.rules[name] = RuleState(saved.fingerprint, [], [])
        for match in saved.matches:
            shard = _shard_of_match(home, match.bindings, match.facts(), shards)
            states[shard].rules[name].matches.append(match)
        for ending in saved.endings:
            states[_shard_of_match(home, ending, [], shards)].rules[name].endings.append(ending)
    return states


def _split_facts(facts: Facts, shards: int) -> list[Facts]:
    facts = attrs.evolve(facts, owners={})  # a cluster has no programs
    address = address_of(facts.cls)
    if address is None:
        return [facts] * shards
    rows: list[list[int]] = [[] for _ in range(shards)]
    for row, value in enumerate(facts.fields[address]):
        rows[shard_of(value, shards)].append(row)
    return list(map(facts.pick, rows))


def _shard_of_match(
    home: Home, bindings: Mapping[str, Any], facts: Sequence[Matched], shards: int
) -> int:
    if home.address is not None:
        kind, address = home.address
        return shard_asked_about(address if kind == "const" else bindings[address], shards)
    addressed = [schema_of(f.cls).build(f.values) for f in facts if address_of(f.cls)]
    return (home_of(addressed[0], shards) or 0) if addressed else 0
