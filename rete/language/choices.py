"""Finds the tests that allow a field only a few known values, so that demand can ask for those.

The test itself stays among the conditions, so a pattern's `choices` are only ever a hint.
"""

from __future__ import annotations

from collections.abc import Mapping

from rete.language.bindings import Variable
from rete.language.items import Choices
from rete.language.terms import Constant, Term

# A query's template names the variable for a frozenset with this, and then its greatest size.
AT_MOST = " of at most "


def note_choices(
    condition: Term, local: Mapping[str, Variable], visible: Mapping[str, Variable]
) -> None:
    """Set the `choices` of the patterns in which a `one_of` or an `either` limits a variable."""
    found = _choices(condition, visible) if condition[0] in ("in", "either") else None
    if found and found[0] in local:
        for atom, field in local[found[0]].fields:
            atom.choices.setdefault(field, found[1])


def _choices(condition: Term, visible: Mapping[str, Variable]) -> tuple[str, Choices] | None:
    kind = condition[0]
    if kind == "group" and len(condition[1]) == 1:
        return _choices(condition[1][0], visible)
    if kind == "either":
        found = [each for part in condition[1] if (each := _choices(part, visible))]
        if len(found) < len(condition[1]) or len({name for name, _ in found}) != 1:
            return None
        sets = tuple(each for _, choices in found for each in choices.sets)
        return found[0][0], Choices(sets, sum(choices.size for _, choices in found))
    if kind not in ("in", "==") or condition[1][0] != "var":
        return None
    (_, name), other = condition[1:]
    if other[0] == "const" and Constant(other[1]).hashable:
        value = ("const", Constant(other[1]))
        size = len(other[1]) if type(other[1]) is frozenset else None
    elif other[0] == "var" and (given := visible.get(other[1])) and given.is_given:
        is_a_set = other[1].startswith("?") and AT_MOST in other[1]
        value, size = given.term, int(other[1].partition(AT_MOST)[2]) if is_a_set else None
    else:
        return None
    if kind == "==":
        return name, Choices((("singleton", value),), 1)
    return None if size is None else (name, Choices((value,), size))
