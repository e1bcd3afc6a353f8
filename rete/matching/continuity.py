"""Defines when a new row is the same match as a row that has gone.

A match must fire only once, but its row can be replaced while the match goes on. That happens when
a fact is modified in a field that the rule does not mention, when a derived fact is also inserted
or ceases to be, and when the rule gets a new plan.

Two rows are the same match if their variables have equal values and their facts are the same. Two
facts are the same in either of these cases:

- They have the same time, as the rule sees it (`MentionedFields.time_of`). An order whose
  unmentioned `note` is modified keeps its time. An order that is retracted and inserted again gets
  a new time, and so makes a new match.
- They are equal, and at least one of them is derived, and so has no time.

`Tracker` relies on this definition. `Refraction` tries cheaper tests first, and comes here only
when they cannot decide.
"""

from __future__ import annotations

from collections.abc import Container, Hashable, Iterable, Iterator, Sequence
from typing import Any, TypeAlias

from rete.network.time_tags import FactRef, MentionedFields

# A match apart from any plan: the values of its variables, and a slot for each fact. The slot of an
# `either` holds a set of facts. `MatchLayout.identity` makes these.
Identity: TypeAlias = tuple[tuple[Any, ...], Sequence[FactRef | frozenset[FactRef]]]


def continuing(
    ended: Sequence[Identity],
    begun: Sequence[Identity],
    mentions: MentionedFields,
    unfired: Container[int] = (),
) -> dict[int, int]:
    """Map the index of each `begun` match that continues an `ended` match to that match's index.

    `unfired` has the indexes in `ended` of the matches that have not fired.
    """
    times = {
        (fact.schema, fact.values): mentions.time_of(fact)
        for _, slots in begun
        for fact in _facts(slots)
    }
    current = set(times.values()) - {0}

    def successor(fact: FactRef) -> Hashable:
        """What this fact is called among the facts of `begun`, or None if it is not among them.

        An inserted fact is called by its time, and a derived fact by its class and values.
        """
        time, value = mentions.time_of(fact), (fact.schema, fact.values)
        if time in current:
            return time
        if value in times and not (time and times[value]):
            return times[value] or value
        return None

    def name(match: Identity) -> Hashable:
        """A key that is equal for an ended match and for the begun match that continues it."""
        values, slots = match
        return values, *(
            successor(slot) if isinstance(slot, FactRef) else frozenset(map(successor, slot))
            for slot in slots
        )

    def claim(place: int) -> tuple[bool, int]:
        """Ranks the ended matches that have the same name. The highest is the one that goes on."""
        timed = sum(1 for fact in _facts(ended[place][1]) if mentions.time_of(fact))
        return place not in unfired, timed

    # Two matches merge when an inserted fact is modified to equal a derived one. The match that has
    # fired goes on. If both or neither have, the match with more inserted facts does, which is the
    # match of the modified fact.
    known: dict[Hashable, int] = {}
    for place, match in enumerate(ended):
        other = known.setdefault(own := name(match), place)
        if other != place and claim(place) >= claim(other):
            known[own] = place
    return {place: known[own] for place, own in enumerate(map(name, begun)) if own in known}


def _facts(slots: Iterable[FactRef | frozenset[FactRef]]) -> Iterator[FactRef]:
    for slot in slots:
        yield from (slot,) if isinstance(slot, FactRef) else slot
