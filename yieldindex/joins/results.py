"""Where the columns of a join's results come from, as seen from one driving input.

A `Kernel` needs this only for large batches, to decide how to sort them and how to count their
repeated results.
"""

from __future__ import annotations

from collections.abc import Sequence

from yieldindex.joins.spec import JoinSpec
from yieldindex.joins.steps import Input


class ResultLayout:
    """The layout of the results of `spec`, whose key has `key_width` columns.

    Attributes:
        outputs: The registers of a result's key.
        own_outputs: The same, with the driver's register wherever it has an equal value.
        carried: The driver's columns that are carried into the key.
        tested: The registers whose values, and not just keys, some test reads.
        is_bare: True if a result is only its key, because every other output is the constant zero.
    """

    def __init__(
        self, spec: JoinSpec, inputs: Sequence[Input], driver: Input, key_width: int
    ) -> None:
        self._inputs, self._driver = inputs, driver
        self._first_constant = start = sum(input.table.width for input in inputs)
        self._constants = dict(enumerate(spec.constants, start))
        own = range(driver.base, driver.base + driver.table.width)
        twins = {r: twin for group in spec.equal for r in group for twin in group if twin in own}
        self.outputs = list(spec.outputs[:key_width])
        self.own_outputs = [twins.get(register, register) for register in self.outputs]
        self.carried = sorted({r - driver.base for r in self.own_outputs if r in own})
        tests = [test for test in (*spec.filters, *spec.checks) if not test.native]
        self.tested = sorted({register for test in tests for register in test.reads})
        rest = [self._constants.get(register) for register in spec.outputs[key_width:]]
        self.is_bare = not spec.retracts_by_key and all(type(c) is int and not c for c in rest)

    def only_free(self, carried: int) -> tuple[int, Input] | None:
        """The one output that is neither a constant nor this column of the driver, and its input.

        The result is None if there are more such outputs, or none, or if it is computed.
        """
        fixed = {self._driver.base + carried, *self._constants}
        free = [place for place, register in enumerate(self.own_outputs) if register not in fixed]
        if len(free) != 1 or (register := self.own_outputs[free[0]]) >= self._first_constant:
            return None
        return free[0], [input for input in self._inputs if input.base <= register][-1]
