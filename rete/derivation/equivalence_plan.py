"""Plans the clauses of an equivalence relation as tables of ties."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import attrs

from rete.derivation.equivalence import Links
from rete.derivation.stratum_builder import StratumBuilder
from rete.language.items import Column, columns_in
from rete.network.synapse import Synapse
from rete.planning.join_builder import Draft, Partial


def plan_links(builder: StratumBuilder, draft: Draft, pair: Sequence[Column]) -> Links:
    """Bundles where the last join would pair all its left rows with all its right, else links."""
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
    builder.inputs.append(rows.memory.node)
    column = rows.columns.index(element)
    return Links(Synapse(rows.memory, builder.stratum), builder.network.meter, column, **kind)


def _split(draft: Draft, pair: Sequence[Column]) -> list[Draft] | None:
    """One draft for each element, if they come from different inputs that only a key connects."""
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
