"""Packed tables, and joins that are kept up to date through the Yield index.

This package is the layer under `rete`. It deals in rows and knows nothing about rules. Only the
names in `__all__` are public.

>>> db = Database()
>>> orders, prices = db.relation(2), db.relation(2)
>>> priced = db.join(orders, prices, on=[(1, 0)])
>>> orders.insert((1, "tea"))
>>> prices.insert(("tea", 3))
>>> list(priced)
[(1, 'tea', 'tea', 3)]

Its parts are:

- `database`: the public interface, which is relations of tuples and views that join them.
- `storage`: the encoding of values as words, and the tables that hold rows of words.
- `indexes`: the Yield index, and the ordered index that inequalities search.
- `joins`: incremental joins, the order of their searches, and transitive closures.
- `parallel`: the worker pool, and the sorting and appending that its threads share.
- `thresholds`: the sizes at which work switches from single rows to bulk.
- `native.pxd`, `scalars.pxd` and `include/`: the C types and helpers that compiled modules share.
"""

from yieldindex.database import Accesses, Database, Relation, View

__all__ = ["Accesses", "Database", "Relation", "View"]
