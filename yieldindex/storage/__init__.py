"""Values encoded as words, and the tables that hold them.

- `budget`: the memory limit that allocations are charged to.
- `vector`: the growable array that owns raw memory.
- `dictionary`: turns Python values into 64-bit words and back.
- `unboxing`: keeps the numbers, times and text behind those words, for kernels to work on.
- `rows`: packed rows of words, with or without a hash table on their keys.
- `table`: adds counters and a log of changes to hashed rows, and has the cursors that read the log.
- `ranks`: orders the rows of a recursion's tables by age.
- `union_find`: disjoint sets of words, for equivalence relations.
- `heap`: a priority queue of words.
- `weak`: the weak mapping through which a table finds its indexes.
"""
