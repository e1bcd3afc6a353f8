"""Turns checked conditions into nodes, and merges those into the network.

`rete.matching.minirete` calls this package for rules and queries, and `rete.derivation` for the
clauses of derivations. Start with `planner`, which defines the words that the other modules use.

- `planner` takes the conditions one by one, and decides which results are stored.
- `sources` replaces each pattern by the memory that holds its facts.
- `join_order` chooses the pattern to join next.
- `estimates` works out sizes from the live tables, for `planner` and `join_order`.
- `join_builder` has the values that describe a join before it becomes a node.
- `builder` turns those values into nodes of the network.
- `assumptions` notices when the sizes behind a plan have gone out of date.
"""
