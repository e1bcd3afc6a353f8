"""`Firing`, the record of one callback that `Engine(on_fire=...)` is given."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import attrs

from rete.network.time_tags import FactDictionary, FactRef, MentionedFields


@attrs.frozen
class Firing:
    """What one call of a rule's callback matched, and what it changed.

    Attributes:
        rule: The rule's name.
        values: The match's variables, by name.
        facts: The facts that its patterns matched, in written order.
        inserted: The facts that the callback has left inserted. A `modify` gives its copy.
        retracted: The facts that the callback has removed. A `modify` gives its original.
        ended: Whether the callback was the rule's `on_unmatch`. There are then no `facts`.

    >>> class Ticket(Fact):
    ...     id: int
    >>> log = []
    >>> engine = Engine(on_fire=log.append)
    >>> @engine.rule(Ticket.of(V.id))
    ... def close(id, engine):
    ...     engine.retract(Ticket(id))
    >>> engine.insert(Ticket(7))
    >>> fired = engine.run()
    >>> log[0].rule, log[0].values, log[0].retracted
    ('close', {'id': 7}, (Ticket(id=7),))
    """

    rule: str
    values: dict[str, Any]
    facts: tuple[Any, ...]
    inserted: tuple[Any, ...] = ()
    retracted: tuple[Any, ...] = ()
    ended: bool = False

    def _with_changes(self, inserted: Sequence[Any], retracted: Sequence[Any]) -> Firing:
        """A copy with some later changes too, as an async callback makes its own in stretches."""
        earlier, gone = dict.fromkeys(self.inserted), list(self.retracted)
        for fact in retracted:
            if earlier.pop(fact, self) is self:
                gone.append(fact)
        return attrs.evolve(self, inserted=(*earlier, *inserted), retracted=tuple(gone))


def matched_facts(
    slots: Iterable[Any], dictionary: FactDictionary, mentions: MentionedFields
) -> tuple[Any, ...]:
    """The objects in a match's slots. Those of an `either` come oldest first."""
    facts = []
    for slot in slots:
        for each in [slot] if isinstance(slot, FactRef) else sorted(slot, key=mentions.time_of):
            kept = dictionary.kept_fact(each.tag)
            facts.append(each.schema.build(each.values) if kept is None else kept)
    return tuple(facts)
