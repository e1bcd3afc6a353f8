"""Splits a rule into its control patterns, which join with nothing, and the rest."""

from __future__ import annotations

import attrs

from rete.language.items import Analysis, Atom, Item, columns_in
from rete.planning.builder import Builder
from rete.planning.join_builder import Groups

_FEW = 4  # facts that a control pattern matches


def split_controls(builder: Builder, analysis: Analysis) -> tuple[Analysis, Analysis] | None:
    """The core and the controls, each as a rule of its own. None unless there are both."""
    groups, items = Groups(analysis.groups), analysis.scope.items

    def is_control(item: Item) -> bool:
        if not isinstance(item, Atom):
            return False
        others = groups.of(
            c for other in items if other is not item for c in (*other.reads, *other.writes)
        )
        if not others.isdisjoint(groups.of(item.writes)):
            return False
        tables = [extent.memory.table for extent in builder.extents(item)]
        return bool(item.constants) or sum(table.live for table in tables) <= _FEW

    controls = [item for item in items if is_control(item)]
    core = [item for item in items if item not in controls]
    if not controls or not any(item.writes for item in core):
        return None
    return _part(analysis, core), _part(analysis, controls)


def _part(analysis: Analysis, items: list[Item]) -> Analysis:
    own = {column for item in items for column in item.writes}
    scope = attrs.evolve(
        analysis.scope,
        items=items,
        variables={
            n: term for n, term in analysis.scope.variables.items() if columns_in(term) <= own
        },
        slots=[slot for slot in analysis.scope.slots if columns_in(slot) <= own],
    )
    return attrs.evolve(analysis, scope=scope)
