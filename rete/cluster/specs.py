"""Rules and derivations, in the form in which they are sent to the shards.

A spec has a definition's conditions, and where its matches are. If the head of a clause may belong
on another shard than its match, the spec also has a route to carry it there (see `outbox`).
"""

from __future__ import annotations

from typing import NamedTuple

from rete.cluster.locality import Locality, locate
from rete.cluster.placement import address_of, check_class
from rete.errors import FactError, RuleError
from rete.language.clauses import Clause
from rete.language.expressions import Expr
from rete.language.facts import Fact
from rete.language.rules import Callback, Derivation, Rule
from rete.language.schema import schema_of
from rete.language.terms import Term


class Internal(Fact):
    """The base of the classes that a cluster makes for itself. It has no facts of its own."""


class Route(NamedTuple):
    """The two internal classes that carry derived facts of the class `head` between shards.

    `outbox` has the columns of `head`. `inbox` has the sender's number before them, so that a fact
    that two shards have derived stays until both withdraw it.
    """

    head: type
    outbox: type
    inbox: type

    @classmethod
    def to(cls, head: type) -> Route:
        def box(name: str, width: int) -> type:
            fields = {f"column{place}": object for place in range(width)}
            return type(name, (Internal,), {"__annotations__": fields, "__module__": __name__})

        width = len(schema_of(head).columns)
        return cls(
            head, box(f"{head.__name__} to send", width), box(f"{head.__name__} sent", width + 1)
        )


class RuleSpec(NamedTuple):
    """A rule, with where its matches are."""

    conditions: tuple[Term, ...]
    home: Locality
    salience: float
    after: float | None
    on_match: Callback
    on_unmatch: Callback | None


class ClauseSpec(NamedTuple):
    """One clause of a derivation. `route` is None if each result belongs where it is derived."""

    head: type
    conditions: tuple[Term, ...]
    results: tuple[Term, ...]
    home: Locality
    route: Route | None


def rule_spec(rule: Rule) -> RuleSpec:
    if rule._on_match.is_async or (rule._on_unmatch and rule._on_unmatch.is_async):
        raise RuleError("a cluster cannot await callbacks. Use a plain def.")
    if rule.group is not None:
        raise RuleError("a cluster has no groups of rules. Leave out group=, or use one Engine.")
    if isinstance(rule.after, Expr):
        raise RuleError("a cluster cannot compute after= from a match. Give it as a constant.")
    conditions, home = rule._analysis.conditions, locate(rule._analysis)
    return RuleSpec(conditions, home, rule.salience, rule.after, rule._on_match, rule._on_unmatch)


def clause_specs(derivation: Derivation, routes: dict[type, Route]) -> list[ClauseSpec]:
    """The specs of a derivation's clauses. Any new route that they need is added to `routes`."""
    specs = []
    for clause in derivation._clauses:
        if clause.best:
            raise RuleError(
                f"a cluster cannot keep {clause.best.text(clause.head)}. Derive another class "
                "with agg.min or agg.max, or use one Engine."
            )
        try:
            check_class(clause.head, ())
        except FactError as error:
            raise RuleError(str(error), name=error.field) from None
        if address_of(clause.head) and clause.is_transitive:
            raise _closure_refusal(clause, derivation)
        analysis, route = clause.analysis, None
        home = locate(analysis)
        if home.is_addressed and (
            home.address is None or home.address != head_address(clause.head, analysis.results)
        ):
            route = routes.get(clause.head) or routes.setdefault(clause.head, Route.to(clause.head))
        specs.append(ClauseSpec(clause.head, analysis.conditions, analysis.results, home, route))
    return specs


def head_address(head: type, results: tuple[Term, ...]) -> Term | None:
    """The term that gives a derived fact's address, or None if its class is copied."""
    address = address_of(head)
    return None if address is None else results[schema_of(head).columns.index(address)]


def _closure_refusal(clause: Clause, derivation: Derivation) -> RuleError:
    name = clause.head.__name__
    if any(each.is_symmetric for each in derivation._clauses):
        return RuleError(
            f"a cluster cannot keep an equivalence across shards. Take the address off {name}, so "
            "that each shard has all of it."
        )
    return RuleError(
        f"a cluster cannot close {name} transitively across shards, as its two patterns have two "
        "addresses. Forward each step to the address where it ends, and extend the paths there."
    )
