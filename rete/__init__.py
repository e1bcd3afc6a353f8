"""A rule engine: callbacks on matches, queries on demand, and rules that come and go."""

from rete.engine import Engine, Query
from rete.errors import ConditionError, FactError, InputError, LimitError, ReteError, RuleError
from rete.explanation.reports import Diagnosis, Obstacle, Plan, Proof
from rete.explanation.stats import RuleStats, Stats
from rete.language.conditions import Pattern, absent, agg, either, exists, forall, pattern
from rete.language.expressions import Condition, Expr, V, call, one_of
from rete.language.facts import Fact
from rete.language.rules import Derivation, Program, Rule
from rete.matching.matches import Match, Matches
from rete.ruleset import RuleSet

__all__ = [
    "Condition",
    "ConditionError",
    "Derivation",
    "Diagnosis",
    "Engine",
    "Expr",
    "Fact",
    "FactError",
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
    "call",
    "either",
    "exists",
    "forall",
    "one_of",
    "pattern",
]
