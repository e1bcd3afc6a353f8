"""`Query`, the public handle on conditions that `Engine.query` has prepared."""

from __future__ import annotations

from collections.abc import Sequence

from rete.language.terms import Term, describe
from rete.matching.matches import Matches
from rete.matching.queries import AttachedQuery
from rete.runtime.core import Core


class Query:
    """Conditions that `Engine.query` has prepared. Call the query to get its current matches.

    A query does no work until it is called, and it never fires a rule.

    >>> class Ticket(Fact):
    ...     id: int
    >>> engine = Engine()
    >>> tickets = engine.query(Ticket.of(V.id))
    >>> engine.insert(Ticket(7))
    >>> tickets()
    Matches([Match(id=7)])
    """

    def __init__(self, engine: Core, conditions: Sequence[Term]) -> None:
        self._engine = engine
        self._conditions = conditions
        self._attachments: dict[tuple[str, ...], AttachedQuery] = {}
        self._latest: AttachedQuery | None = None

    def __call__(self, /, **given: object) -> Matches:
        """Return the matches that the conditions have now, in no specified order.

        Args:
            **given: Values for some of the variables, by name. Each variable that the conditions do
                not bind needs one.

        Raises:
            RuleError: A variable has no value, or `given` names one that the conditions lack.
            ConditionError: A condition raised an exception, and the engine has no `on_error`.
            LimitError: The work would take the engine past `max_memory`.

        >>> class Stock(Fact):
        ...     item: str
        ...     on_hand: int
        >>> engine = Engine()
        >>> engine.insert(Stock("bolt", 12), Stock("nut", 90))
        >>> stock = engine.query(Stock.of(V.item, V.left))
        >>> stock(item="nut")[0].left
        90
        """
        engine, names = self._engine, tuple(given)
        with engine._lock:
            if names not in self._attachments:
                self._attachments[names] = AttachedQuery(engine._catalog, self._conditions, names)
            self._latest = self._attachments[names]
            matches: Matches = self._latest.answer([*given.values()], engine._on_error)
            return matches

    def __repr__(self) -> str:
        return f"<Query {', '.join(map(describe, self._conditions))}>"

    def __del__(self) -> None:
        # A finalizer can run in the middle of any call, so it must not change the network. It only
        # queues the query's nodes, which the engine releases at its next clean-up.
        if self._attachments and self._engine._network is not None:
            self._engine._network.deferred.extend(a.retire for a in self._attachments.values())
