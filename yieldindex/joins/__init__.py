"""Incremental joins, and the kernels that run them. Start reading at `spec` and `join`.

- `spec`: `JoinSpec`, the description of a join.
- `join`: keeps a join's results up to date from the logs of its inputs.
- `late_encoding`: the step that enters computed numbers in the dictionary in batches.
- `kernel`: runs the changed rows of one input through a chain of steps.
- `steps`, `ranges`: the steps, which search, test and count.
- `step_order`: chooses the steps of a kernel, and their order.
- `join_order`, `samples`: the search for a cheap order, and the estimates that guide the search.
- `prefilter`, `morsel_scan`, `parallel_join`, `preaggregation`: the path that large batches take.
- `results`: where the columns of a result come from, which decides how such a batch is sorted.
- `prover`: runs a join backward, to prove that a row of a recursion still holds.
- `closure`: computes a whole transitive closure at once, without joins.
- `closure_update`, `graph`: update a dense closure from its graph.
- `components`: the strongly connected components that both of those need.
"""
