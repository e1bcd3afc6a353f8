"""Puts the faults that a `FaultLog` finds into words, and hands them to the user."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any

from rete.errors import ConditionError, show_bindings
from rete.planning.builder import FaultSite


def _bindings(site: FaultSite, row: int) -> dict[str, object]:
    """The values of the variables in a fault's row, by name."""
    cells = sorted(
        [(c, cell) for cell, c in enumerate(site.wording.columns) if c in site.wording.names]
    )
    named = [(site.wording.names[column], cell) for column, cell in cells]
    return {name: site.memory.table.value(row, cell) for name, cell in named if name[0] != "?"}


def fault_key(site: FaultSite, row: int, texts: Sequence[str]) -> Hashable:
    """A fault's identity: its derivation if it has one, its condition's text, and its bindings."""
    number, _ = site.memory.table.value(row, len(site.wording.columns))
    values = [(name, v if v == v else math.nan) for name, v in _bindings(site, row).items()]
    return site.wording.derivation, texts[number], frozenset(values)


def fault_error(owner: Any, site: FaultSite, row: int, texts: Sequence[str]) -> ConditionError:
    number, cause = site.memory.table.value(row, len(site.wording.columns))
    condition, bindings = texts[number], _bindings(site, row)
    reader = "a query" if owner is None else f"rule {owner!r}"
    if site.wording.derivation is not None:
        reader = f"derivation {site.wording.derivation!r}, read by {reader}"
    place = (
        site.wording.origin.place_of(site.wording.written[number]) if site.wording.origin else None
    )
    if place is not None and place.text is not None:
        condition = place.text[place.start : place.start + place.width]
        # The Datalog compiler's own variables begin with "'", and would mean nothing to the user.
        bindings = {name: value for name, value in bindings.items() if name[0] != "'"}
    error = ConditionError(
        f"{'' if place else reader + ': '}{condition} raised {type(cause).__name__}: {cause}"
        f"{', with ' + show_bindings(bindings) if bindings else ''}. That combination does not "
        "match; guard the condition to keep such values from it.",
        rule=owner,
        condition=condition,
        bindings=bindings,
        place=place,
    )
    error.__cause__ = cause
    return error


def copy_of(error: ConditionError) -> ConditionError:
    """An error to raise once more, without the traceback and the notes of the last time."""
    copy = ConditionError(
        str(error), rule=error.rule, condition=error.condition, bindings=error.bindings
    )
    copy.__cause__ = error.__cause__
    return copy


def report(
    errors: Sequence[ConditionError], on_error: Callable[[Exception], object] | None
) -> None:
    """Give each error to `on_error` or, without one, raise the first with the rest as `others`.

    All of them count as reported by now, so the caller's next attempt does not raise them again.
    """
    if on_error is not None:
        for error in errors:
            on_error(error)
    elif errors:
        errors[0].others = tuple(errors[1:])
        if len(errors) > 1:
            errors[0].add_note(f"{len(errors) - 1} more are in this error's `others`.")
        raise errors[0]
