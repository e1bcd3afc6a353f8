"""Plans a clause of an equivalence relation as a table of links for the `equivalence` module.

In general the clause's pairs are stored, and each pair is a link. But consider this clause:

    Same(a, b) :- Email(a, address), Email(b, address).

Its join has n * n pairs for an address that n people share. Union-find only needs to know that
those people belong together. So the last join is left out, and the rows of `Email` with one address
are handed over as a *bundle*.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import attrs

from rete.derivation.links import Links
from rete.derivation.stratum_builder import StratumBuilder
from rete.language.items import Column, columns_in
from rete.network.synapse import Synapse
from rete.planning.join_builder import Draft, Partial


def plan_links(builder: StratumBuilder, draft: Draft, pair: Sequence[Column]) -> Links:
    """The links for a clause, given its last join and the two columns of its head.

    They are bundles if the join pairs all left rows with all right rows of the same key, and else
    pairs.
    """
    # A test `a != b` does not rule out bundles. It only keeps a lone element from being linked to
    # itself.
    unequal = [("!=", ("column", a), ("column", b)) for a, b in (pair, pair[::-1])]
    rest = attrs.evolve(draft, filters=[test for test in draft.filters if test not in unequal])
    sides = _split(rest, pair)
    if sides is None:
        links = builder.project(draft, pair, in_order=False)
        return _links(builder, links, pair[0], partner_column=links.columns.index(pair[1]))

    groups = builder.groups
    shared = sorted(groups.of(sides[0].stored) & groups.of(sides[1].stored))
    columns = [
        [*(next(c for c in side.stored if groups[c] == group) for group in shared), element]
        for side, element in zip(sides, pair, strict=True)
    ]
    left, right = (builder.project(sides[n], columns[n], in_order=False) for n in (0, 1))
    places = [
        [partial.columns.index(c) for c in columns[n]] for n, partial in enumerate((left, right))
    ]
    bundles = left
    if left.memory != right.memory or places[0] != places[1]:
        # An element is in a bundle only while the other side has something under the same key.
        keys = [
            builder.project(builder.draft(p), columns[n][:-1]) for n, p in enumerate((left, right))
        ]
        bundles = builder.union(
            [
                builder.sketch(builder.draft(left, keys[1]), columns[0]),
                builder.sketch(builder.draft(right, keys[0]), columns[1]),
            ]
        )
    return _links(
        builder,
        bundles,
        pair[0],
        bundle_columns=[bundles.columns.index(column) for column in columns[0][:-1]],
        reflexive=rest.filters == draft.filters,
    )


def _links(builder: StratumBuilder, rows: Partial, element: Column, **kind: Any) -> Links:
    """Make the stratum read `rows` as links. `kind` has the remaining arguments of `Links`."""
    builder.part.inputs.append(rows.memory.node)
    column = rows.columns.index(element)
    return Links(Synapse(rows.memory, builder.stratum), builder.network.meter, column, **kind)


def _split(draft: Draft, pair: Sequence[Column]) -> list[Draft] | None:
    """Split a draft into a draft for each element of the pair, or return None if impossible.

    The elements must come from different inputs, and nothing but a join key may connect those
    inputs.
    """
    groups = draft.groups
    if len(draft.inputs) != 2 or draft.checks or draft.aliases:
        return None
    owners = [[p for p in draft.inputs if groups[c] in groups.of(p.named)] for c in pair]
    if len(owners[0]) != 1 or len(owners[1]) != 1 or owners[0][0] is owners[1][0]:
        return None
    sides = [Draft(groups, owner) for owner in owners]
    for test in draft.filters:
        able = [side for side in sides if columns_in(test) <= set(side.stored)]
        if not able:
            return None
        able[0].filters.append(test)
    for negated in draft.negated:
        able = [side for side in sides if groups.of(negated.named) <= groups.of(side.stored)]
        if not able:
            return None
        for side in able:
            side.negated.append(negated)
    return sides
