"""Explains why a rule does not fire, by finding how far its conditions match.

`diagnose` queries the first condition, then the first two, and so on, through `asking`. The first
condition that leaves no match is the obstacle, and it is described for a few of the partial matches
that reach it. If all the conditions match, the answer says instead whether each match has fired, is
waiting for `after`, or is pending.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from itertools import islice
from typing import Any

from rete.derivation.catalog import Catalog
from rete.errors import RuleError, show, suggestion
from rete.explanation.asking import Asker, Bindings, aggregates_in, public
from rete.explanation.namesakes import namesake_hint
from rete.explanation.reports import Diagnosis, Obstacle
from rete.language.analysis import analyse
from rete.language.bindings import bindable
from rete.language.checks import used_names
from rete.language.items import Analysis
from rete.language.terms import WAIT, Term, describe, flattened
from rete.matching.matches import Matches
from rete.matching.production import Production
from rete.matching.tracker import FIRED, WAITING, continued_records

# The most matches to report, and the most inner matches to list as blocking an `absent`.
_MOST = 10


def diagnose(catalog: Catalog, production: Production, given: Mapping[str, object]) -> Diagnosis:
    """Diagnose a rule, considering only the matches whose variables have the `given` values."""
    analysis: Analysis = production.rule._analysis
    variables = analysis.scope.variables
    for name in given:
        if name not in variables:
            message = f"there is no variable {name!r}. {suggestion(name, variables)}"
            raise RuleError(message, rule=production.name, name=name)
    with Asker(catalog) as asker:
        ordered = list(in_order(analysis))
        if matches := asker.ask(analysis.conditions, given):
            states = tuple(_states(catalog, production, matches))
            return Diagnosis(
                production.name, tuple(map(describe, ordered)), None, len(matches), states
            )
        return first_obstacle(catalog, asker, production.name, ordered, given)


def first_obstacle(
    catalog: Catalog, asker: Asker, name: str, ordered: Sequence[Term], given: Mapping[str, object]
) -> Diagnosis:
    """Diagnose conditions that are `in_order`, and are known to have no match."""
    partial: Sequence[Bindings] = [{}]
    count = met = 0
    while met < len(ordered) - 1 and (matches := asker.ask(ordered[: met + 1], given)):
        partial, count, met = [vars(match) for match in matches[:_MOST]], len(matches), met + 1
    hint = namesake_hint(catalog, ordered[met : met + 1])
    obstacles = tuple(_obstacle(asker, ordered[met], {**given, **each}, hint) for each in partial)
    told = tuple(map(asker.text_of, ordered[:met]))
    return Diagnosis(name, told, asker.text_of(ordered[met]), count, obstacles)


def in_order(
    analysis: Analysis,
    delay: Callable[[Term, set[str]], int] = lambda pattern, bound: 0,
    given: Collection[str] = (),
) -> Iterator[Term]:
    """The conditions in written order, except that each follows those that bind its variables.

    Every prefix of the result is thus a valid query. A pattern also lets a later one go first, if
    that has less `delay` with the variables that are bound or `given` by then.
    """
    waiting, chosen = list(flattened(analysis.conditions)), list[Term]()
    bound: set[str] = set()

    def is_ready(condition: Term) -> bool:
        needed = used_names([condition]).keys() & analysis.scope.variables.keys()
        if not needed <= bound.union(bindable([condition], by_equality=True)):
            return False
        try:
            analyse([*chosen, condition])
        except RuleError:
            return False
        return True

    while waiting:
        ready = next((n for n, condition in enumerate(waiting) if is_ready(condition)), None)
        # The remaining conditions need each other, as two patterns with computed fields can.
        if ready is None:
            yield ("group", tuple(waiting))
            return
        if waiting[ready][0] == "pattern" and delay(waiting[ready], known := bound.union(given)):
            patterns = [n for n, c in enumerate(waiting) if c[0] == "pattern" and is_ready(c)]
            ready = min(patterns, key=lambda n: delay(waiting[n], known))
        chosen.append(waiting.pop(ready))
        bound.update(bindable(chosen[-1:], by_equality=True))
        yield chosen[-1]


def _obstacle(asker: Asker, condition: Term, known: Bindings, hint: str) -> Obstacle:
    """Describe why a condition fails for the partial match whose variables are `known`."""
    bindings, text = public(known), asker.text_of(condition, known)
    asker.ask([condition], known)
    if asker.errors:
        return Obstacle("error", bindings, f"{text} raises {asker.errors[0].__cause__!r}")
    if condition[0] == "absent":
        found = islice(asker.with_facts(condition[1], known), _MOST)
        facts = tuple(fact for _, parts in found for _, fact in parts if fact is not None)
        blockers = ", ".join(map(show, facts)) or ", ".join(
            asker.text_of(c, known) for c in condition[1]
        )
        return Obstacle("blocked", bindings, f"blocked by {blockers}", facts)
    if condition[0] in ("pattern", "exists", "either", "group"):
        return Obstacle("missing", bindings, f"waiting for {text}{hint}")
    values = [asker.value_of(aggregate, known) for aggregate in aggregates_in(condition)]
    return Obstacle("test", bindings, ", as ".join([f"{text} fails", *values]) + hint)


def _states(catalog: Catalog, production: Production, matches: Matches) -> Iterator[Obstacle]:
    """Say for the first few matches whether each has fired, is waiting or is pending.

    The matches are compared with the rule's records, and the rule itself is not brought up to date.
    Doing that would make it notice begun and ended matches, which only `run` may do.
    """
    records = production.records()
    current = [matches._layout.identity(matches._rows, row) for row in range(len(matches))]
    earlier = continued_records(records, current, production.mentions)
    for place, match in enumerate(matches[:_MOST]):
        record = records[earlier[place]] if place in earlier else None
        left: Any = 0 if record else production.rule._wait
        if left == WAIT:
            left = current[place][0][production.rule._analysis.value_names.index(WAIT)]
        if record and record.state == WAITING and record.due is not None:
            left = max(0, record.due - catalog.network.timers.now())
        if record and record.state == FIRED:
            yield Obstacle("fired", vars(match), "it has fired already")
        elif left:
            yield Obstacle("waiting", vars(match), f"it must hold for {left:g} more seconds")
        else:
            yield Obstacle("pending", vars(match), "it will fire at the next run")
