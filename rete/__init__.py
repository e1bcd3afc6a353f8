"""A rule engine: describe the situations that matter, and it finds them as your data changes.

An `Engine` holds facts, which are immutable objects. A rule pairs some conditions on facts with a
function, its callback. `Engine.run` calls the callback once for each match, which is a combination
of facts that satisfies the conditions. `V.item` and `V.left` below are variables.

>>> from rete import Engine, Fact, V
>>> class Stock(Fact):
...     item: str
...     on_hand: int
>>> engine = Engine()
>>> @engine.rule(Stock.of(V.item, V.left), V.left < 20)
... def reorder(item, left):
...     print(f"only {left} of {item} left")
>>> engine.insert(Stock("bolt", 12), Stock("nut", 90))
>>> engine.run()
only 12 of bolt left
1

The same conditions can answer a question (`Engine.match`) or define new facts (`Engine.derive`).
"""

from rete.data.records import as_fact
from rete.engine import Engine
from rete.errors import ConditionError, FactError, InputError, LimitError, ReteError, RuleError
from rete.explanation.reports import Diagnosis, Obstacle, Plan, Proof
from rete.explanation.stats import RuleStats, Stats
from rete.language.aggregates import agg
from rete.language.conditions import Pattern, absent, each, either, exists, forall, pattern
from rete.language.expressions import Condition, Expr, V, call, one_of
from rete.language.facts import Fact
from rete.language.rules import Bundle, Derivation, Program, Rule
from rete.matching.matches import Match, Matches
from rete.ruleset import RuleSet
from rete.runtime.event_clock import EventClock
from rete.runtime.firings import Firing
from rete.runtime.stored_query import Query
from rete.tables.reading import decision_table

__all__ = [
    "Bundle",
    "Condition",
    "ConditionError",
    "Derivation",
    "Diagnosis",
    "Engine",
    "EventClock",
    "Expr",
    "Fact",
    "FactError",
    "Firing",
    "InputError",
    "LimitError",
    "Match",
    "Matches",
    "Obstacle",
    "Pattern",
    "Plan",
    "Program",
    "Proof",
    "Query",
    "ReteError",
    "Rule",
    "RuleError",
    "RuleSet",
    "RuleStats",
    "Stats",
    "V",
    "absent",
    "agg",
    "as_fact",
    "call",
    "decision_table",
    "each",
    "either",
    "exists",
    "forall",
    "one_of",
    "pattern",
]
