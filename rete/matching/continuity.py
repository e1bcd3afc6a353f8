"""Tells which new rows are matches that have fired already."""

from __future__ import annotations

from collections.abc import Container, Hashable, Iterable, Iterator, Sequence
from typing import Any, TypeAlias

from rete.network.time_tags import FactRef, MentionedFields

Identity: TypeAlias = tuple[tuple[Any, ...], Sequence[FactRef | frozenset[FactRef]]]


def continuing(
    ended: Sequence[Identity],
    begun: Sequence[Identity],
    mentions: MentionedFields,
    unfired: Container[int] = (),
) -> dict[int, int]:
    """By their places in `begun`, the matches that are one of `ended` anew, with its place.

    A row changes while its match goes on when a fact is modified in a field that the rule does
    not mention, when a derived fact is also inserted or ceases to be, and under a new plan.
    Two facts are the same if they have the same time, or are equal and one of them has none.
    `unfired` has the places of those in `ended` that have not fired.
    """
    times = {
        (fact.schema, fact.values): mentions.time_of(fact)
        for _, slots in begun
        for fact in _facts(slots)
    }
    current = set(times.values()) - {0}

    def successor(fact: FactRef) -> Hashable:
        time, value = mentions.time_of(fact), (fact.schema, fact.values)
        if time in current:
            return time
        if value in times and not (time and times[value]):
            return times[value] or value
        return None

    def name(match: Identity) -> Hashable:
        values, slots = match
        return values, *(
            successor(slot) if isinstance(slot, FactRef) else frozenset(map(successor, slot))
            for slot in slots
        )

    def claim(place: int) -> tuple[bool, int]:
        timed = sum(1 for fact in _facts(ended[place][1]) if mentions.time_of(fact))
        return place not in unfired, timed

    # Two become one if a fact is modified into a derived one. The match that has fired goes on,
    # and if both or neither have, the modified one's.
    known: dict[Hashable, int] = {}
    for place, match in enumerate(ended):
        other = known.setdefault(own := name(match), place)
        if other != place and claim(place) >= claim(other):
            known[own] = place
    return {place: known[own] for place, own in enumerate(map(name, begun)) if own in known}


def _facts(slots: Iterable[FactRef | frozenset[FactRef]]) -> Iterator[FactRef]:
    for slot in slots:
        yield from (slot,) if isinstance(slot, FactRef) else slot
