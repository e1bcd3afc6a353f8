"""The methods of `Engine` that explain its answers and its work, by way of `rete.explanation`.

Each imports what only it needs when it is first called, which keeps `import rete` quick.
"""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from rete.errors import FactError, RuleError
from rete.explanation.reports import Diagnosis, Plan, Proof
from rete.explanation.stats import Stats, bytes_of, rule_stats
from rete.language.conditions import Pattern
from rete.language.rules import Rule
from rete.language.schema import schema_of
from rete.matching.production import Production
from rete.runtime.engine_base import EngineBase
from rete.runtime.stored_query import Query


class Inspection(EngineBase):
    """None of these methods changes a fact, or what a rule will fire for."""

    @contextmanager
    def _awake(self) -> Iterator[None]:
        """Take the lock, with every rule and clause installed."""
        with self._lock:
            self._dormitory.wake_all()
            yield

    def why(self, fact: object, /) -> Proof:
        """Explain why a fact holds, step by step down to inserted facts.

        Args:
            fact: The fact to explain.

        Returns:
            A short proof, which prints as a tree. It is false if the fact does not hold.

        Raises:
            FactError: The object is not a valid fact.

        >>> class Road(Fact):
        ...     start: str
        ...     end: str
        >>> engine = Engine()
        >>> engine.insert(Road("Ayr", "Bath"))
        >>> back = engine.derive(Road.of(V.b, V.a), when=[Road.of(V.a, V.b)], name="two-way")
        >>> engine.why(Road("Bath", "Ayr"))
        Road(start='Bath', end='Ayr') by two-way
        └─ Road(start='Ayr', end='Bath') was inserted
        """
        from rete.explanation.proofs import prove

        with self._awake():
            return prove(self._catalog, fact, self._reader.has)

    def why_not(self, subject: object, /, **given: object) -> Diagnosis:
        """Explain why a rule has not fired, or why a derived fact does not hold.

        The answer says which conditions hold, and which one fails. For a fact it says so of each
        derivation that could give it, and follows missing derived facts a few levels down.

        Args:
            subject: A rule or its name, a fact, or a pattern such as `Discount.of(order=7)`.
            **given: Values for some variables of the rule or pattern, to ask about one case.

        Raises:
            RuleError: The engine has no such rule, or there is no variable of a given name.
            FactError: The fact has an unhashable value.

        >>> class Order(Fact):
        ...     id: int
        ...     amount: int
        >>> engine = Engine()
        >>> engine.insert(Order(1, 50))
        >>> @engine.rule(Order.of(V.id, V.amount), V.amount > 1000)
        ... def review(id): ...
        >>> engine.why_not(review, id=1)
        review does not match
          ✓ Order.of(id=V.id, amount=V.amount)
          ✗ V.amount > 1000
            id=1, amount=50: 50 > 1000 fails
        """
        from rete.explanation.absences import explain_fact, explain_pattern
        from rete.explanation.obstacles import diagnose

        with self._awake():
            if isinstance(subject, Pattern):
                return explain_pattern(self._catalog, subject._term, given)
            if not _is_fact(subject):
                return diagnose(self._catalog, self._production(subject), given)
            if given:
                raise RuleError(
                    "a fact has no variables to give. Pass a pattern, as in Cls.of(V.x)."
                )
            return explain_fact(self._catalog, subject)

    def plan(self, rule: Rule | Query | str, /) -> Plan:
        """Show the steps by which the engine finds a rule's matches, with the size of each.

        Use this to see why a rule is slow or large, and which other rules share its work, and which
        classes it derives on demand.

        Args:
            rule: The rule, or its name. For a query, the plan is that of its latest call.

        Raises:
            RuleError: The engine has no such rule, or the query has not been called on it.

        >>> class Order(Fact):
        ...     id: int
        ...     amount: int
        >>> engine = Engine()
        >>> engine.insert(Order(1, 50), Order(2, 4000))
        >>> @engine.rule(Order.of(V.id, V.amount), V.amount > 1000)
        ... def review(id): ...
        >>> engine.plan(review)
        review  [1 row]
        └─ select where V.amount > 1000  [1 row]
           └─ Order  [2 rows]
        """
        from rete.explanation.plans import plan_of, plan_of_query

        with self._awake():
            if isinstance(rule, Query):
                if rule._engine is not self or rule._latest is None:
                    raise RuleError(
                        "call the query first, as its plan depends on what it is given."
                    )
                return plan_of_query(self._productions, rule._latest)
            return plan_of(self._catalog, self._productions, self._production(rule))

    def draw(self, path: str | os.PathLike[str], /) -> None:
        """Write a picture of the network: the tests and joins of all rules, with their sizes.

        This evaluates every rule and derivation, apart from what is derived on demand. It fires
        nothing.

        Args:
            path: A file whose name ends in .dot, .svg or .html. The last two need Graphviz, which
                the extra `draw` installs.

        Raises:
            ReteError: The name has another ending, or Graphviz is needed and is missing or fails.
            OSError: The file cannot be written.

        >>> import tempfile
        >>> class Ticket(Fact):
        ...     id: int
        >>> engine = Engine()
        >>> @engine.rule(Ticket.of(V.id))
        ... def announce(id): ...
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     engine.draw(f"{folder}/network.dot")
        """
        from rete.explanation.drawing import draw
        from rete.explanation.plans import survey

        with self._awake():
            picture = survey(self._catalog, self._productions)
        draw(picture, os.fspath(path))

    def _production(self, rule: Any) -> Production:
        name = self._name_of(rule)
        if name not in self._productions:
            raise RuleError(f"{name!r} is not a rule. Ask about one of its facts.", name=name)
        return self._productions[name]

    def stats(self) -> Stats:
        """Report the engine's size and the work that it has done, in total and for each rule.

        This plans the rules that have no plan yet, but does not look for their matches.

        >>> class Ticket(Fact):
        ...     id: int
        >>> engine = Engine()
        >>> engine.insert(Ticket(7), Ticket(8))
        >>> @engine.rule(Ticket.of(V.id))
        ... def announce(id): ...
        >>> fired = engine.run()
        >>> engine.stats().rules["announce"].firings
        2
        """
        # The lock is taken twice, so that the network's clean-up runs between planning and
        # measuring. The transaction keeps other threads out in between.
        with self._atomic():
            with self._awake():
                for production in self._productions.values():
                    production.plan(evaluate=False)
            return self._measure()

    def _measure(self) -> Stats:
        with self._lock:
            nodes = list(self._network.nodes.values())
            relations = self._catalog.relations.values()
            read = sum(1 for relation in relations if relation.consumers)
            return Stats(
                nodes=len(nodes) + read + len(self._productions),
                firings=self._loop.firings,
                index_accesses=self._network.meter.index_accesses,
                tuple_accesses=self._network.meter.tuple_accesses + self._network.meter.rows_read,
                bytes=bytes_of([*nodes, *relations]),
                rules={
                    name: rule_stats(self._productions[name])
                    for name in self._defined
                    if name in self._productions
                },
            )


def _is_fact(subject: object) -> bool:
    try:
        schema_of(type(subject))
    except FactError:
        return False
    return True
