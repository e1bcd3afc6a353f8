"""Spares a rule the look that follows each leaving, while its triggering window is empty.

A rule on a stream usually has a pattern such as `Payment.of(...).within(0)`. While that window is
empty the rule has no match, whatever leaves its other windows. The matches that it had are over for
good, since an event never comes back. So the look can wait for the next event, and do both at once.
"""

from __future__ import annotations

from collections.abc import Sequence

from rete.derivation.catalog import Catalog
from rete.language.items import Analysis, Atom, ungrouped
from rete.network.nodes import Node, upstream
from rete.network.routing import PartnerMemory
from rete.network.windows import Window


def trigger_of(
    catalog: Catalog, analysis: Analysis, last: Node, watched: Sequence[Node]
) -> Window | None:
    """The shortest window in which every match has an event, if the rule's looks can wait."""
    # What wakes a rule through a router depends on the rows that its last look has left there.
    if not analysis.has_windows or any(isinstance(node, PartnerMemory) for node in watched):
        return None
    wanted = [
        (catalog.relation(atom.cls), atom.window)
        for atom in ungrouped(analysis.scope.items)
        if isinstance(atom, Atom) and atom.window is not None
        # An event that replaces another by its key would go on with that one's match.
        if catalog.under(atom.cls) == [atom.cls] and not catalog.relation(atom.cls).schema.key
    ]
    windows = [
        node
        for node in upstream(last)
        if isinstance(node, Window) and (node.inputs[0], node.spec.span) in wanted
    ]
    return min(windows, key=lambda window: window.spec.span, default=None)
