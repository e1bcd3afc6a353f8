"""The description of a join."""

from __future__ import annotations

from collections.abc import Sequence

import attrs

from yieldindex.joins.ranges import Bound
from yieldindex.joins.steps import Operator
from yieldindex.storage.table import Table


@attrs.frozen
class JoinSpec:
    """A join, in terms of registers.

    The registers are the columns of `tables`, then those of `negated`, then `constants`, then
    `computed` more that checks write. Each group in `equal` is registers that must be equal.
    """

    tables: Sequence[Table]
    outputs: Sequence[int]
    negated: Sequence[Table] = ()
    constants: Sequence[object] = ()
    computed: int = 0
    equal: Sequence[Sequence[int]] = ()
    filters: Sequence[Operator] = ()  # applied as early as can be; raising counts as passing
    checks: Sequence[Operator] = ()  # applied last, in order; raising is a fault
    bounds: Sequence[Bound] = ()  # what the filters and the first check demand of a register
    fault_outputs: Sequence[int] = ()
    retracts_by_key: bool = (
        False  # checks may not repeat their answers; outputs begin with a whole key
    )
    lead: int | None = None  # the input that a first evaluation must start from
