"""The Rete network: the nodes that hold facts and partial matches, and the operators inside them.

`rete.planning` decides which nodes a rule needs, and `rete.matching` reads their results. The
tables, indexes and join kernels come from `yieldindex`. Start with `nodes`.

- `nodes`: the `Node` base class, and the `Network` that shares, pulls and frees nodes.
- `synapse`: the connection through which a node reads an input.
- `specs`, `body`: immutable descriptions of nodes and of single joins, from which plans are made.
- `class_node`: the inserted facts of one class, which are the network's sources.
- `alpha`: alpha routers and alpha memories, for tests against constants.
- `routing`: the semantic index's routers, for all other tests and for joins.
- `steady`: hides from a rule the modifications of fields that it does not mention.
- `joins`: the join node, which is Rete's beta memory.
- `aggregates`, `grouping`, `accumulators`: the aggregate node, its kernel, and its Python part.
- `range_aggregates`, `correlation`, `summaries`, `affected_seeds`: aggregates over inequalities.
- `expressions`, `compiler`: tests and computed values for the join kernels, made from terms.
- `bounds`: the limits that a test puts on a column, by which an ordered index is searched.
- `time_tags`: when each fact was inserted or modified, and the objects that were inserted.
- `timers`: the deadlines of `ttl` and `after`.
- `windows`, `time_order`, `instants`: the node behind `within`, and event time as it sees it.
- `thresholds`: the sizes at which the planner changes a plan.
"""
