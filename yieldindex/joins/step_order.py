"""Orders the searches and filters of one join, for one driving input.

This is the second of two join orderers, and both are needed:

- `rete.planning.join_order` decides which intermediate results are *stored*, as the network's
  nodes. Rules share those nodes, and changing that choice means computing their rows again.
- This module works inside a single node or clause, where nothing is stored between the steps. It
  picks a separate order for each input whose rows can change, and may pick again at any moment
  without recomputing a row, even in the middle of a recursion.

They share the search for a cheap order, `join_order.cheapest_order`, and its samples.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence, Set

from yieldindex.indexes.data_index import built_index
from yieldindex.indexes.meter import Meter
from yieldindex.indexes.range_ends import Bound
from yieldindex.joins.join_order import Candidate, cheapest_order
from yieldindex.joins.ranges import RangeProbe
from yieldindex.joins.samples import Sample, rows_alike
from yieldindex.joins.spec import JoinSpec
from yieldindex.joins.steps import (
    AntiJoin,
    EqualRegisters,
    Filter,
    Input,
    Lookup,
    Probe,
    Search,
    Step,
)
from yieldindex.storage.table import Table

_TELLING = 256  # If the inputs to order have fewer rows than this in all, they are not sampled.
_WORTH_SCANNING = 16_384  # Rows.
_SCANS_PER_INDEX = 24
_LONG_GROUP = 32  # Rows.


class StepOrder:
    """Chooses the searches and filters of one kernel.

    `steps` tracks which registers have been loaded, so it can be called only once on each instance.
    """

    def __init__(self, spec: JoinSpec, inputs: Sequence[Input], meter: Meter) -> None:
        self._inputs = inputs
        self._bounds = spec.bounds
        self._meter = meter
        self._filters = list(spec.filters)
        self._group_of = {register: n for n, group in enumerate(spec.equal) for register in group}
        self._holder: dict[int, int] = {}  # The first loaded register of each group in `equal`.
        self._loaded: set[int] = set()
        start = sum(input.table.width for input in inputs)
        self.searched: list[Input] = []  # The positive inputs that `steps` has searched, in order.
        self._constants = range(start, start + len(spec.constants))

    def start(self) -> tuple[Input | None, bool]:
        """The input to begin a full evaluation with, and True to search it or False to scan it.

        An input can be searched if one of its columns must equal a constant.
        """
        positive = [input for input in self._inputs if not input.negated]
        fixed = {self._group_of.get(register) for register in self._constants} - {None}
        for input in positive:
            key = [c for c, r in enumerate(_registers(input)) if self._group_of.get(r) in fixed]
            if key:
                return input, not self._is_quicker_to_scan(input.table, key)
        return min(positive, key=self._scan_cost, default=None), False

    def _is_quicker_to_scan(self, table: Table, key: Sequence[int]) -> bool:
        """Is it better to scan for some constants than to search for them?

        An index costs as much as many scans, so a large table gets one only once it has had those.
        """
        is_whole_key = set(key) >= set(range(table.key_width))
        if is_whole_key or table.live < _WORTH_SCANNING or built_index(table, key) is not None:
            return False
        table.scans += not table.is_shared
        return table.scans <= _SCANS_PER_INDEX

    def _tightest_bounds(self, input: Input, known: set[int]) -> list[Bound]:
        return tightest_bounds(self._bounds, _registers(input), known)

    def _scan_cost(self, scanned: Input) -> tuple[int, int]:
        """Rank an input as the one to scan. Lower is better.

        What counts first is how many bounds the scan lets other inputs be searched by. Then comes
        the work: one for each scanned row, and two for each row that has to be indexed.
        """
        groups = {self._group_of.get(register) for register in _registers(scanned)} - {None}
        cost, sides = scanned.table.live, 0
        for input in self._inputs:
            if input is not scanned and not input.negated:
                table = input.table
                key = [
                    c for c, r in enumerate(_registers(input)) if self._group_of.get(r) in groups
                ]
                if len(key) < table.key_width and built_index(table, key) is None:
                    cost += 2 * table.live
                    sides += _sides(self._tightest_bounds(input, set(_registers(scanned))))
        return -sides, cost

    def sampled_order(
        self,
        driver: Input | None,
        first: Input | None,
        constants: Sequence[int],
        first_row: int = 0,
        stake: float = 0,
    ) -> list[Input]:
        """The cheapest order of searches according to samples.

        The list is empty if there is no choice, the tables are tiny, or samples would mislead.
        The driver is sampled from `first_row` on. `stake` is the work that a bad order is known to
        cost, and the samples grow with it.
        """
        others = [i for i in self._inputs if not i.negated and i is not driver and i is not first]
        if (
            len(others) < 2
            or self._bounds_across_inputs()
            or sum(i.table.live for i in others) < _TELLING
        ):
            return []
        names = [self._group_of.get(register, -1) for register in self._constants]
        sample = Sample.of(names, constants, stake)
        if start := driver or first:
            sample = sample.joined(start.table, self._names(start), first_row)
        candidates = [Candidate(input.table, self._names(input)) for input in others]
        return [others[number] for number in cheapest_order(sample, candidates).order]

    def _names(self, input: Input) -> list[int]:
        return [self._group_of.get(register, -1) for register in _registers(input)]

    def _bounds_across_inputs(self) -> bool:
        """True if an inequality does most to narrow some input, which samples cannot estimate."""
        for input in self._inputs:
            own = _registers(input)
            if any(b.register in own and not set(b.reads) <= set(own) for b in self._bounds):
                key = [column for column, name in enumerate(self._names(input)) if name >= 0]
                if not key or rows_alike(input.table, key) > _LONG_GROUP:
                    return True
        return False

    def steps(
        self, driver: Input | None, order: Sequence[Input] = (), is_alone: bool = True
    ) -> Iterator[Step]:
        """Yield the steps for a row of `driver`, with each filter and negation as early as it can
        go.

        Inputs are searched in `order`, and any others by `_selectivity`. Pass False for `is_alone`
        if the steps will run on several threads. They then avoid the semantic index, because
        following it writes dummy tuples.
        """
        yield from self._load(self._constants)
        waiting = [i for i in self._inputs if i.negated or i is not driver]
        if driver is not None:
            yield from self._load(_registers(driver))
        while True:
            for test in [f for f in self._filters if self._loaded.issuperset(f.reads)]:
                self._filters.remove(test)
                yield Filter(test, self._meter)
            for input in [i for i in waiting if i.negated and self._has_whole_key(i)]:
                waiting.remove(input)
                sources = self._sources(input)
                yield AntiJoin(
                    input, [sources[c] for c in range(input.table.key_width)], self._meter
                )
            if not waiting:
                return
            ordered = (input for input in order if input in waiting)
            rest = [input for input in waiting if not input.negated]
            input = next(ordered, rest[0] if len(rest) == 1 else None) or max(
                rest, key=self._selectivity
            )
            waiting.remove(input)
            self.searched.append(input)
            step, searched = self._search(input, driver if is_alone else None)
            yield step
            yield from self._load(_registers(input), searched)

    def _load(self, registers: range, searched: Sequence[int] = ()) -> Iterator[Step]:
        """Mark registers as loaded, and yield a test for each equality that is still unchecked.

        The columns in `searched` need no test, because the search has matched them.
        """
        for column, register in enumerate(registers):
            self._loaded.add(register)
            if register in self._group_of and column not in searched:
                holder = self._holder.setdefault(self._group_of[register], register)
                if holder != register:
                    yield EqualRegisters(holder, register)

    def _sources(self, input: Input) -> dict[int, int]:
        """For each column whose value is known already, the register that has it."""
        groups = [self._group_of.get(register) for register in _registers(input)]
        return {c: self._holder[g] for c, g in enumerate(groups) if g in self._holder}

    def _has_whole_key(self, input: Input) -> bool:
        return self._sources(input).keys() >= set(range(input.table.key_width))

    def _selectivity(self, input: Input) -> tuple[bool, bool, float, int]:
        """Rank an input as the next to search: by a whole key, a join, bounds and few rows."""
        sources = self._sources(input)
        joined = any(source not in self._constants for source in sources.values())
        narrowing: float = _sides(
            [b for b in self._tightest_bounds(input, self._loaded) if b.reads]
        )
        if joined and self._bounds:
            # We guess that each side of a range keeps a thirtieth of a group.
            narrowing = 32**narrowing / max(1, rows_alike(input.table, list(sources)))
        return self._has_whole_key(input), joined, narrowing, -input.table.live

    def _search(self, input: Input, driver: Input | None) -> tuple[Search, Sequence[int]]:
        """The step that searches `input`, and the columns that the step matches."""
        sources = self._sources(input)
        if self._has_whole_key(input):
            whole = range(input.table.key_width)
            return Lookup(input, [sources[column] for column in whole], self._meter), whole
        if bounds := self._tightest_bounds(input, self._loaded):
            second = second_bound(self._bounds, _registers(input), self._loaded, bounds)
            key = list(sources.values())
            return RangeProbe(input, list(sources), key, self._meter, bounds, second), list(sources)
        probe = Probe(input, list(sources), list(sources.values()), self._meter)
        if driver is not None and sources and set(sources.values()) <= set(_registers(driver)):
            probe.follow(driver, [source - driver.base for source in sources.values()])
        return probe, list(sources)


def tightest_bounds(bounds: Sequence[Bound], own: range, known: Set[int]) -> list[Bound]:
    """The bounds on one of the `own` registers that the `known` registers suffice to compute.

    We prefer the register that other rows limit on most sides, and then the one that constants do.
    """
    usable = [bound for bound in bounds if known >= set(bound.reads)]
    columns = [[bound for bound in usable if bound.register == register] for register in own]
    return max(columns, key=lambda c: (_sides([b for b in c if b.reads]), _sides(c)), default=[])


def second_bound(
    bounds: Sequence[Bound], own: range, known: Set[int], first: Sequence[Bound]
) -> Bound | None:
    """A bound on something else than the `first` bounds limit, for a search to prune by."""
    for bound in sorted(bounds, key=lambda bound: bound.is_solved):
        if bound.reads and known >= set(bound.reads) and set(bound.measured) <= set(own):
            if bound.measured != first[0].measured and not bound.is_equality:
                return bound
    return None


def _sides(bounds: Sequence[Bound]) -> int:
    """On how many sides, from 0 to 2, the bounds limit a value."""
    return len({bound.is_upper for bound in bounds})


def _registers(input: Input) -> range:
    return range(input.base, input.base + input.table.width)
