"""Keeps a rule's first plan with the rule, so that the next engine of its rule set only merges it.

A plan is kept, and used again, only for a rule whose classes each have a few inserted facts and no
others. The planner has nothing to learn from so few. As the tables grow, a kept plan is replaced
like any other.
"""

from __future__ import annotations

from rete.derivation.catalog import Catalog
from rete.language.items import Analysis, atoms_in
from rete.language.schema import is_any_fact
from rete.matching.minirete import MergedRete
from rete.network.nodes import Consumer


def has_few_facts(catalog: Catalog, analysis: Analysis) -> bool:
    most = catalog.network.thresholds.large_group
    return all(
        not is_any_fact(atom.cls)
        and catalog.under(atom.cls) == [atom.cls]
        and atom.cls not in catalog.dependencies.clauses
        and catalog.relation(atom.cls).table.live < most
        for atom, _ in atoms_in(analysis.scope.items)
    )


def _crowded(catalog: Catalog, merged: MergedRete) -> set[int]:
    """The ports of the memories that have so many readers that the planner would route them."""
    crowd = catalog.network.thresholds.crowd
    return {port for port, each in enumerate(merged.memories) if len(each.node.consumers) > crowd}


def keep_plan(catalog: Catalog, merged: MergedRete) -> None:
    merged.plan.analysis.kept[:] = [(merged.plan, _crowded(catalog, merged))]


def merge_kept_plan(catalog: Catalog, analysis: Analysis, rule: Consumer) -> MergedRete | None:
    """Merge the kept plan, if there is one and it joins no crowd that it did not expect."""
    for plan, crowded in analysis.kept[:1]:
        merged = MergedRete(plan, catalog, rule)
        if _crowded(catalog, merged) <= crowded:
            return merged
        merged.release()
        catalog.network.free_unused()
    return None
