"""Warns of a constant that can never equal its field's annotated type, such as "1" for an int."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from fractions import Fraction
from uuid import UUID

from rete.data.annotations import Unsigned, field_types
from rete.errors import show
from rete.language.schema import is_any_fact
from rete.language.terms import Term, flattened, walk

# Values of different families are never equal. Any other type may define `==` as it likes.
_FAMILIES: dict[object, object] = {
    **dict.fromkeys([bool, int, Unsigned, float, complex, Decimal, Fraction], int),
    **{cls: cls for cls in (str, bytes, tuple, frozenset, time, timedelta, UUID, date, datetime)},
}


def mismatch_warnings(conditions: Sequence[Term]) -> list[str]:
    found = []
    for cls, field, value in _constants(conditions):
        choices = field_types(cls)[field].choices
        families = [_FAMILIES.get(each) if isinstance(each, type) else None for each in choices]
        families += [datetime] * (date in families)  # A datetime is a date, as far as types go.
        own = _FAMILIES.get(type(value))
        if own and families and all(families) and own not in families:
            types = " | ".join(each.__name__ for each in choices)
            found.append(
                f"{cls.__name__}.{field} is annotated as {types}, so it never equals {show(value)}."
            )
    return list(dict.fromkeys(found))


def _constants(conditions: Sequence[Term]) -> Iterator[tuple[type, str, object]]:
    """The constants of all patterns, and those that an outermost test requires of their fields."""
    required: dict[str, list[object]] = {}
    for test in flattened(conditions):
        if test[0] in ("==", "in") and (test[1][0], test[2][0]) == ("var", "const"):
            required.setdefault(test[1][1], []).extend(
                test[2][1] if test[0] == "in" else test[2][1:]
            )
    for part in (part for term in conditions for part in walk(term)):
        for field, term in part[2] if part[0] == "pattern" and not is_any_fact(part[1]) else ():
            if term[0] == "const":
                yield part[1], field, term[1]
            elif term[0] == "var":
                yield from ((part[1], field, value) for value in required.get(term[1], ()))
