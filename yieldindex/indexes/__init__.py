"""The indexes that joins search.

- `data_index`: the first half of the Yield index, which groups a table's rows by a key.
- `semantic_index`: the second half, which links the matching groups of two data indexes.
- `ordered`: sorts the rows within each group, for inequalities.
- `btree`: the tree with counts and summaries in which `ordered` keeps them.
- `range_search`: finds the stretches of an ordered index that lie within some bounds.
- `range_ends`: those bounds, with allowance for rounding.
- `meter`: counts index accesses and tuple accesses.
"""
