"""`JoinSpec`, the description of a join that a caller hands to `Join`."""

from __future__ import annotations

from collections.abc import Sequence

import attrs

from yieldindex.indexes.range_ends import Bound
from yieldindex.joins.steps import Operator
from yieldindex.storage.table import Table


@attrs.frozen
class JoinSpec:
    """A join, described in terms of numbered registers that each hold one word.

    The registers are the columns of `tables`, then the columns of `negated`, then `constants`, and
    then `computed` more. For example, `path(x, z) :- edge(x, y), edge(y, z)` is:

        JoinSpec([edge, edge], outputs=[0, 3], equal=[[1, 2]])

    Attributes:
        tables: The positive inputs. A match takes one row from each.
        outputs: The registers that make up a row of the result.
        negated: Inputs that must have no row for the match. `equal` must tie each of their key
            columns to a positive input or a constant.
        constants: Values that are loaded into registers once.
        computed: The number of further registers, which the checks write.
        equal: Groups of registers. The registers of a group must all be equal.
        filters: Tests that run as soon as their registers are loaded. A filter that raises
            counts as passed.
        checks: Operators that run last, in this order. If a check raises, the match is recorded
            as a fault and gives no result.
        bounds: Limits on registers that the filters and the first check imply. They let a search
            use an ordered index.
        fault_outputs: The registers that make up the key of a fault.
        retracts_by_key: True if a lost match is to be subtracted by its key, without running the
            checks again. A check that calls a user's function needs this, because it may answer
            differently the second time. The outputs must then begin with the target's whole key,
            and no check may compute any part of that key.
        lead: The place in `tables` of the input that a full evaluation must scan, or None to
            choose the cheapest.
    """

    tables: Sequence[Table]
    outputs: Sequence[int]
    negated: Sequence[Table] = ()
    constants: Sequence[object] = ()
    computed: int = 0
    equal: Sequence[Sequence[int]] = ()
    filters: Sequence[Operator] = ()
    checks: Sequence[Operator] = ()
    bounds: Sequence[Bound] = ()
    fault_outputs: Sequence[int] = ()
    retracts_by_key: bool = False
    lead: int | None = None
