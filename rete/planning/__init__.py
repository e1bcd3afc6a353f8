"""Turns checked conditions into nodes, and merges those into the network.

`rete.matching.minirete` calls this package for rules and queries, and `rete.derivation` for the
clauses of derivations. Start with `planner`, which defines the words that the other modules use.

- `planner` takes the conditions one by one, and `join_chain` decides which joins are stored.
- `nested` applies negations and aggregates, and `ranges` those of them that have inequalities.
- `standing_seeds` keeps those that have windows up to date between events.
- `disguised_keys` finds join keys in `one_of`, `either` and expressions.
- `routes` has a plan wait by dummy tuples for the rows of a memory that many rules read.
- `rewrites` replaces conditions by others that mean the same and plan better.
- `computed_keys` lets a derivation search by values such as `x - 1`.
- `sources` replaces each pattern by the memory that holds its facts.
- `join_order` chooses the pattern to join next.
- `estimates` works out sizes from the live tables, for `join_chain` and `join_order`.
- `join_builder` has the values that describe a join before it becomes a node.
- `builder` turns those values into nodes of the network.
- `assumptions` notices when the sizes behind a plan have gone out of date.
"""
