"""Checks that need only the names of the variables in some conditions, and not their analysis.

Queries use them to check given values. Rules, derivations and queries use them to warn of typos.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Iterable, Sequence

from rete.errors import RuleError, suggestion
from rete.language.bindings import bindable
from rete.language.conditions import ByName
from rete.language.terms import Term, names_in, walk


def used_names(conditions: Sequence[Term]) -> dict[str, None]:
    """Return the variables and the parameters of Python tests, as an ordered set."""
    used = dict.fromkeys(name for term in conditions for name in names_in(term) if name != "_")
    for test in _tests_by_name(conditions):
        used.update(dict.fromkeys(parameter.name for parameter in test.parameters))
    return used


def check_given(conditions: Sequence[Term], given: Iterable[str]) -> None:
    used = used_names(conditions)
    for name in given:
        if name not in used:
            hint = suggestion(name, [known for known in used if known[0] != "?"])
            raise RuleError(f"the conditions have no variable {name!r} to give. {hint}", name=name)


def unbound_names(conditions: Sequence[Term]) -> list[str]:
    """List the variables that no pattern binds, which a query's caller may therefore give."""
    parts = [part for term in conditions for part in walk(term)]
    binders = [part for part in parts if part[0] == "pattern"]
    bound = set(bindable(binders, by_equality=False))
    names = [part[1] for part in parts if part[0] == "var"]
    names += [
        p.name for t in _tests_by_name(conditions) for p in t.parameters if p.default is p.empty
    ]
    return [name for name in dict.fromkeys(names) if name not in bound and name != "_"]


def _tests_by_name(conditions: Sequence[Term]) -> list[ByName]:
    constants = [part[1] for term in conditions for part in walk(term) if part[0] == "const"]
    return [constant for constant in constants if isinstance(constant, ByName)]


def typo_warnings(conditions: Sequence[Term], given: Collection[str] | None = ()) -> list[str]:
    """Return a warning for each variable whose only use is inside a negation or an aggregate.

    Such a variable matches anything, so it is probably a misspelling of another. `given` is None
    for a stored query, whose caller may well give a variable that an aggregate uses once.
    """
    uses = Counter(name for term in conditions for name in names_in(term))
    uses.update(p.name for test in _tests_by_name(conditions) for p in test.parameters)
    found: dict[str, str] = {}
    for part in (part for term in conditions for part in walk(term)):
        is_ungrouped = part[0] == "agg" and part[3][-1][0] != "by" and given is not None
        if part[0] == "absent" or is_ungrouped:
            for name in names_in(part):
                if uses[name] == 1 and name not in (given or ()) and not name.startswith("_"):
                    found.setdefault(name, part[0])
    return [
        f"V.{name} is used only once, inside {'an aggregate' if kind == 'agg' else 'a negation'}, "
        "where it matches anything. If that is meant, write V._ or leave the field out."
        + f" To group by it, write by=V.{name}."
        * (kind == "agg")
        for name, kind in found.items()
    ]
