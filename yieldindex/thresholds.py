"""The sizes at which joins and indexes switch from working row by row to working in bulk.

No threshold changes a result, only how it is reached. Tests use `scale` to take the bulk paths with
a handful of rows. The planner's thresholds are apart, in `rete.network.thresholds`.
"""

from __future__ import annotations

import cython

if not cython.compiled:
    from yieldindex.native import Size


class Thresholds:
    """One engine's thresholds. Each is a number of rows, unless its comment says otherwise."""

    def __init__(self) -> None:
        self.scale(1)

    def scale(self, factor: float) -> None:
        """Set each threshold to its usual value times `factor`."""

        # Indexes.

        # An index takes in more new rows than this in blocks, without the GIL. It then does not
        # keep each row's group, which is what the semantic index follows.
        self.bulk_index_rows: Size = int(4096 * factor)
        # The size of such a block while most rows bring a new key. Only one thread can enter keys.
        self.new_key_block: Size = int(8192 * factor)
        # Its size once most keys are known. Threads look those up together, which needs more rows.
        self.known_key_block: Size = int(262_144 * factor)
        # Testing each row of a group up to this size costs less than searching an ordered index.
        self.short_group: Size = int(16 * factor)

        # Joins.

        # Fewer changed rows than this are joined one by one, however many results each may have.
        self.few_rows: Size = int(16 * factor)
        # From a batch this large, a kernel that does not know its fanout first tries a part.
        self.trial_rows: Size = int(4096 * factor)
        # With this many results expected, it pays to sort the changed rows into morsels first.
        self.bulk_results: Size = int(4096 * factor)
        # With more than this, workers gather their results in private before they touch the
        # shared table.
        self.preaggregation: Size = int(16_384 * factor)
        # The accesses after which a kernel first looks for a better order of searches.
        self.review_work: Size = int(1_048_576 * factor)
        # A kernel keeps its order of searches until an input has grown threefold plus this much,
        # so that small tables are not sampled again at every change.
        self.reorder_slack: Size = int(256 * factor)
        # A join's input must lose more rows than this before starting afresh is considered.
        self.large_loss: Size = int(128 * factor)

        # A closure with this many rows for each edge is updated from its graph, and not by joins.
        self.dense_closure: Size = int(16 * factor)
        # If it loses more edges than this, and a fair share of them, all its rows are checked.
        self.many_edges: Size = int(64 * factor)

        # Threads. Waking one costs as much as thousands of simple steps.

        # The index and tuple accesses that must be left in a join for it to call in threads.
        self.parallel_join_work: Size = int(8192 * factor)
        # The new rows that it takes to append them to a table on threads.
        self.parallel_append_rows: Size = int(16_384 * factor)
        # The least that a thread is given when rows are sorted into morsels.
        self.sort_rows_per_task: Size = int(32_768 * factor)
        # The size of a task that hashes rows or looks up their groups.
        self.hash_rows_per_task: Size = int(8192 * factor)
        # The rows that one task of a prefilter sifts.
        self.prefilter_rows_per_task: Size = int(2048 * factor)
        # The rows of a change that it takes for threads to share an aggregate.
        self.parallel_aggregate_rows: Size = int(16_384 * factor)
        # The cells of a loaded column that one task looks up in the dictionary.
        self.look_up_cells_per_task: Size = int(512 * factor)
        # The slots of a hash table that one task clears.
        self.slots_per_task: Size = int(524_288 * factor)
        # The 32-bit cells of results that a worker may hold before all stop to append theirs.
        # This bounds the memory that a join needs beside its table.
        self.buffered_cells: Size = int(524_288 * factor)
