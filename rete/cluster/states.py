"""Merges the shards' states into one, and splits one state among the shards.

A snapshot holds a single state, so it fits an engine or any number of shards. Each shard numbers
its own changes, and those times decide the firing order. Merging therefore renumbers them, in a
way that keeps each shard's order and gives all copies of a fact the same time.
"""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Mapping, Sequence

import attrs

from rete.cluster.locality import Locality, locate
from rete.cluster.packing import scatter, shards_of
from rete.cluster.placement import address_of, shard_asked_about, shard_of
from rete.language.fingerprints import fingerprint
from rete.language.rules import Rule
from rete.language.schema import schema_of
from rete.snapshots.matches import SavedMatches
from rete.snapshots.state import Facts, RuleState, State


def merge(states: Sequence[State], rules: Mapping[str, Rule]) -> State:
    """One state with the facts and matches of all shards. Copied facts come from shard 0."""
    retimed = [s.retimed(t.__getitem__) for s, t in zip(states, _common_times(states), strict=True)]
    facts = [f for n, s in enumerate(retimed) for f in s.facts if address_of(f.cls) or not n]
    merged = {
        name: RuleState(
            fingerprint(rule._analysis.conditions),
            [seen for state in retimed for seen in state.rules[name].matches],
            [ending for state in retimed for ending in state.rules[name].endings],
        )
        for name, rule in rules.items()
    }
    return State(facts, merged, {})


def _common_times(states: Sequence[State]) -> list[dict[int, int]]:
    """For each shard, a map from its own times to those of the merged state.

    Copied facts have changed in the same order on all shards, so they serve as common marks. A time
    is sorted first by the number of marks up to it, and then by its own value.
    """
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
    """The state for each shard. A recorded match goes to the shard that would find it."""
    states = [State([], {}, {}) for _ in range(shards)]
    for facts in state.facts:
        for own, part in zip(states, _split_facts(facts, shards), strict=True):
            own.facts.append(part)
    for name, saved in state.rules.items():
        home = locate(analysis := rules[name]._analysis)
        for own in states:
            own.rules[name] = RuleState(saved.fingerprint, [], [])
        for seen in saved.matches:
            homes = _shards_of_matches(home, seen.completed(analysis), shards)
            for own, places in zip(states, scatter(range(seen.count), homes, shards), strict=True):
                own.rules[name].matches.extend([seen.pick(places)] if places else [])
        for ending in saved.endings:
            alone = SavedMatches(
                1, {variable: [value] for variable, value in ending.items()}, [], {}
            )
            states[_shards_of_matches(home, alone, shards)[0]].rules[name].endings.append(ending)
    return states


def _split_facts(facts: Facts, shards: int) -> list[Facts]:
    facts = attrs.evolve(facts, owners={})  # A cluster has no Datalog programs.
    address = address_of(facts.cls)
    if address is None:
        return [facts] * shards
    homes = shards_of(facts.fields[address], shards, shard_of)
    return list(map(facts.pick, scatter(range(len(homes)), homes, shards)))


def _shards_of_matches(home: Locality, seen: SavedMatches, shards: int) -> list[int]:
    if home.address is None:
        return _shards_of_facts(seen, shards)
    kind, address = home.address
    addresses = [address] * seen.count if kind == "const" else seen.variables[address]
    return shards_of(addresses, shards, shard_asked_about)


def _shards_of_facts(seen: SavedMatches, shards: int) -> list[int]:
    for fact in seen.facts:
        if address := address_of(fact.cls):
            addresses = fact.columns[schema_of(fact.cls).columns.index(address)]
            return shards_of(addresses, shards, shard_of)
    return [0] * seen.count
