"""Derives classes from facts that will never change, as `rete run` does, in little memory.

An engine normally keeps all that a later change might need: counters, indexes, stored joins, and
every relation. With `Network.is_one_shot` set, tables have no counters, and a join lets go of its
indexes once it has run. This module frees the rest as soon as nothing will read it again.

Invariant: afterwards the engine is good for nothing but reading the classes that were kept.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Collection, Sequence

from rete.derivation.catalog import Catalog
from rete.derivation.stratum import Stratum


def derive_once(
    catalog: Catalog, classes: Sequence[type], kept: Collection[type], count: Callable[[type], int]
) -> dict[type, int]:
    """Derive `classes`, and return their sizes. Only those in `kept` keep their facts.

    `count` must bring a class up to date, and report the faults of its derivations.
    """
    levels = catalog.dependencies.levels(classes, lambda cls: False)
    required = catalog.chooser.required(levels, classes)
    levels = [[stratum for stratum in level if stratum[0] in required] for level in levels]
    reads = {tuple(s): _classes_read(catalog, s, required) for level in levels for s in level}
    readers = Counter(cls for read in reads.values() for cls in read)
    sizes = {cls: count(cls) for cls in classes if cls not in catalog.dependencies.clauses}
    # A sweep could renumber the symbols that `ord` has yet to see.
    catalog.network.dictionary.stop_sweeping()

    def free_if_unread(cls: type) -> None:
        if cls in catalog.dependencies.clauses and cls not in required:
            if not readers[cls] and catalog.planned(cls):
                catalog.network.release(catalog.stratum_of(cls), catalog.stratum_of(cls))
            return
        extent = catalog.derived(cls).extent
        if not readers[cls] and not extent.is_equivalence:
            extent.memory.table.drop_indexes()
            if cls not in kept and catalog.derived(cls).module is None:
                extent.memory.table.clear()

    for cls in catalog.relations.keys() - catalog.dependencies.clauses.keys():
        free_if_unread(cls)
    for level in levels:
        catalog.prepare([members[0] for members in level])
        for members in level:
            _keep(catalog, members[0])
        for members in level:
            sizes.update({cls: count(cls) for cls in members})
            stratum = _keep(catalog, members[0])  # Counting may have had it planned again.
            if stratum.special_modules:  # These have state of their own, which readers may need.
                continue
            for cls in filter(catalog.planned, reads[tuple(members)]):
                _keep(catalog, cls)  # It has been built after all, and may have further readers.
            extents = [catalog.derived(cls).extent for cls in members]
            stratum.seal([extent.memory.table for extent in extents])
            catalog.network.free_unused()
            for extent in extents:
                extent.inserted.table.clear()
                extent.memory.table.free_hash()
            readers.subtract(reads[tuple(members)])
            for cls in (*members, *reads[tuple(members)]):
                free_if_unread(cls)
    return sizes


def _keep(catalog: Catalog, cls: type) -> Stratum:
    """A class's stratum, which would otherwise count as unused until it is read."""
    stratum = catalog.stratum_of(cls)
    stratum.consumers[stratum] = None
    return stratum


def _classes_read(catalog: Catalog, members: Sequence[type], required: set[type]) -> set[type]:
    """What a stratum reads, directly or through classes that it may derive on demand."""
    below = [c for cls in members for c in catalog.dependencies.below(cls, required.__contains__)]
    return {each for cls in below for each in catalog.under(cls)}
