"""Chooses, for each pattern on a derived class, between demand and building the class in full.

A class is *required* in full if its pattern gets no values, or gets a good part of all that there
are. Otherwise it is *optional*, and is read in full only if it is built already, or if an attempt
to build it succeeds. Nobody can tell how large a recursion is without building it, so an attempt
has a ceiling on its memory and its work, at which it is given up. One is made in four cases:

- The class has few inputs, or is read by a derivation and may be no larger than its inputs.
- The goals that are being answered cover a good part of all keys, so demand saves little.
- Demand holds several times as many rows as the inputs, for many goals. They may be repeating
  each other's work, so the whole is tried in a part of that room.
- The questions so far have cost a few times the inputs. The attempt may cost as much again, and the
  next is made at four times that, so failed attempts cost about as much as the questions. Cheap
  questions have little to gain, so they do not justify much memory. None is made for a whole that
  is estimated to be far too large.

A class that is read in full by choice is watched in turn, by `supervision`, and is thrown away if
it outgrows its inputs. All of this goes by counts, and never by time.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from typing import NamedTuple

import attrs

from rete.derivation.costs import Context, Costs
from rete.derivation.questions import Questions
from rete.derivation.shapes import Cells, closing_clauses, may_be_bound, patterns_of
from rete.derivation.stratum import Stratum, strata_under
from rete.derivation.supervision import ByChoice, assumptions_of
from rete.derivation.view import CatalogView
from rete.language.items import Analysis, Atom
from rete.language.schema import is_any_fact
from rete.network.joins import JoinNode
from rete.network.nodes import Node, upstream
from rete.planning.assumptions import all_hold
from rete.planning.builder import Extent
from rete.planning.join_builder import Groups
from yieldindex.storage.table import Table

# Every clause is planned, and looked at for each question, so demand is not for classes with more
# clauses than these: of their own, and with all those that they rest on.
_MOST_CLAUSES, _MOST_CLAUSES_BELOW = 64, 512
_MOST_READERS = 8  # The clauses that may each ask for a class, rather than share its whole.
_DEEPEST = 4  # Attempts within attempts, and strata on demand within each other.
_ROW_BYTES = 48  # With its share of hash tables and indexes.
_CHEAP = 512  # The work of a question that takes little longer than a lookup.
_PAYBACK = 2048  # A whole may have as many rows as this many questions read.
_UNLIMITED = 1 << 60

Read = tuple[Atom, type]


class Choice(NamedTuple):
    """What is derived on demand for some conditions, and what is read in full only by choice."""

    unbuilt: frozenset[Read] = frozenset()
    chosen: tuple[type, ...] = ()


@attrs.define(eq=False)
class Demand:
    """A stratum that derives `cls` on demand, with the goals and tables of each class in it.

    `work` and `asked` are how much of its work and its questions have been entered in the account.
    """

    cls: type
    stratum: Stratum
    goals: Mapping[tuple[type, Cells], Table]
    tables: Mapping[type, Sequence[Table]]
    seeds: Table
    questions: Questions | None
    work: int = 0
    asked: int = 0


@attrs.define
class _Account:
    """What deriving one class on demand has cost, and what failed attempts have shown.

    Attributes:
        next_attempt: The `work` from which another attempt is due.
        too_small: Bytes that were not enough for the whole.
        inputs: The input rows with which it was too large to be built for having few.
        goals: The goals with which it was too large to be built for their coverage.
        held: The rows that demand held when the whole did not fit in their room.
        is_superlinear: The whole is far larger than its inputs.
        strata: The strata that derive it on demand, as an ordered set.
    """

    work: int = 0
    asked: int = 0
    next_attempt: int = 0
    too_small: int = 0
    inputs: int | None = None
    goals: int = -1
    held: int = 0
    is_superlinear: bool = False
    strata: dict[Stratum, None] = attrs.Factory(dict)


class Chooser:
    """Makes the choices for one catalog. `depth` counts the attempts and plans that are open."""

    def __init__(self, catalog: CatalogView) -> None:
        self.catalog, self._network = catalog, catalog.network
        self._dependencies = catalog.dependencies
        self._accounts: dict[type, _Account] = {}
        self._costs: tuple[object, Costs] | None = None
        self._pledged: set[type] = set()  # What the strata that are being planned require.
        self.guarded: set[type] = set()  # Those for which a step has raised. See `demand`.
        self.depth = 0

    def reset(self) -> None:
        self._accounts, self._costs, self._pledged, self.depth = {}, None, set(), 0

    def forget(self, cls: type) -> None:
        """The clauses of a class have changed."""
        self._costs = None
        self.guarded.discard(cls)
        if account := self._accounts.pop(cls, None):
            self._network.retire(account.strata)

    @property
    def costs(self) -> Costs:
        state = (self._network.version, self._network.builds)
        if self._costs is None or self._costs[0] != state:
            self._costs = state, Costs(self.catalog, self._built)
        return self._costs[1]

    # Choosing for some conditions.

    def choose(
        self, analysis: Analysis, context: Context, known: Collection[int], evaluate: bool
    ) -> Choice:
        """Choose, and plan all that is to be read in full. `known` has the groups of a goal."""
        reads = self._reads(analysis, context.own)
        if not reads:
            return Choice()
        is_in_full = bool(context.own) and context.levels is None  # A derivation that is built.
        unsettled = [read for read in reads if not (context.own and self._is_settled(read[1]))]
        narrow = self._narrow(analysis, context, known, unsettled)
        required = dict.fromkeys(cls for atom, cls in reads if (atom, cls) not in narrow)
        optional = dict.fromkeys(cls for _, cls in narrow if cls not in required)
        self.catalog.prepare(required, evaluate, optional)
        chosen = []
        for cls in optional:
            own = [read for read in narrow if read[1] is cls]
            is_small = evaluate and not self._built(cls) and self._has_few_inputs(cls)
            # What is asked of a small class is judged only now that the classes below it are built.
            is_needed = is_small and self._by_cost(analysis, context, known, own) != own
            if (
                (
                    is_needed
                    and self._may_attempt(cls)
                    and self._attempt(cls, _UNLIMITED, _UNLIMITED)
                )
                or self.reads_whole(cls, evaluate)
                or (evaluate and is_in_full and self._build_if_linear(cls))
            ):
                chosen.append(cls)
        unbuilt = [read for read in narrow if read[1] in optional and read[1] not in chosen]
        return Choice(frozenset(unbuilt), tuple(chosen))

    def _is_settled(self, cls: type) -> bool:
        return cls in self._pledged or (
            self._network.is_one_shot and bool(self.catalog.planned(cls))
        )

    def _reads(self, analysis: Analysis, own: Collection[type]) -> list[Read]:
        return [
            (atom, cls)
            for atom in patterns_of(analysis.scope.items)
            for cls in self.catalog.covered(atom)
            if cls in self._dependencies.clauses and cls not in own
        ]

    def _narrow(
        self, analysis: Analysis, context: Context, known: Collection[int], reads: Sequence[Read]
    ) -> list[Read]:
        """The reads that ask for so little of their class that demand may be best."""
        is_in_full = bool(context.own) and context.levels is None
        reads = [
            (atom, cls)
            for atom, cls in reads
            if may_be_bound(analysis, atom) or not context.groups.of(atom.writes).isdisjoint(known)
            if not is_any_fact(atom.cls) and not (is_in_full and self._is_a_view(cls))
            if self._can_be_asked(cls)
        ]
        # The sizes of small tables say nothing of what they will be.
        large = [read for read in reads if not self._has_few_inputs(read[1])]
        kept = self._by_cost(analysis, context, known, large)
        return [read for read in reads if read not in large or read in kept]

    def _by_cost(
        self, analysis: Analysis, context: Context, known: Collection[int], reads: Sequence[Read]
    ) -> list[Read]:
        """The reads that are narrow with the tables as they are now."""
        costs, narrow = self.costs, []
        steps = costs.steps(analysis.scope.items, context, analysis.given, known) if reads else ()
        for atom, cls in reads:
            _, fields, keys = next(step for step in steps if step.atom is atom)
            cells = costs.usable(cls, fields)
            is_one_goal = keys <= 1
            keys *= self._network.thresholds.narrow_demand
            if known or analysis.given or self._dependencies.is_inline(cls):
                keys = 0
            elif is_one_goal and not context.own and costs.is_vast(cls):
                keys = 0  # Even one of very few values may have a very small part of the facts.
            domain = costs.domain(cls, cells) if keys else 0
            if cells and keys <= (self.costs.input_rows(cls) if domain == math.inf else domain):
                narrow += [(atom, cls)] * (not keys or not costs.needs_whole(cls, cells))
        return narrow

    def _is_a_view(self, cls: type) -> bool:
        """Does each fact of a class come from one stored fact? To build it is then one pass."""
        dependencies = self._dependencies
        for each in dependencies.below(cls, self.catalog.planned):
            if each is cls or not self.catalog.planned(each):
                for clause in dependencies.clauses.get(each, ()):
                    if len(clause.atoms) > 1 or clause.is_inline or dependencies.is_recursive(each):
                        return False
        return True

    def _can_be_asked(self, cls: type) -> bool:
        clauses = self._dependencies.clauses
        closing = closing_clauses(self.catalog, cls) if len(clauses[cls]) <= _MOST_CLAUSES else []
        if len(closing) == len(clauses[cls]) and any(each.is_symmetric for each in closing):
            return False  # To sort inserted links into classes costs no more than to index them.
        is_short = self.costs.clauses_below(cls) <= _MOST_CLAUSES_BELOW
        return is_short and len(clauses[cls]) <= _MOST_CLAUSES and self.depth < 2 * _DEEPEST

    def required(
        self, levels: Sequence[Sequence[Sequence[type]]], roots: Iterable[type]
    ) -> set[type]:
        """Which classes of some unplanned strata are needed in full, if `roots` are."""
        required = set(roots)
        # For each class, the reads that may be narrow, each with its clause and that clause's
        # stratum.
        asking: dict[type, list[tuple[Analysis, Sequence[type], Read]]] = {
            cls: [] for level in levels for stratum in level for cls in stratum
        }

        def is_narrow(analysis: Analysis, stratum: Sequence[type], read: Read) -> bool:
            # A recursion that is built anyway is not worth estimating.
            built = [cls for _, cls in self._reads(analysis, stratum) if cls in required]
            own = (*stratum, *filter(self._dependencies.is_recursive, built))
            return bool(self._narrow(analysis, Context(Groups(analysis.groups), own), (), [read]))

        for stratum in (stratum for level in reversed(levels) for stratum in level):
            readers = [each for cls in stratum for each in asking[cls]]
            if required.isdisjoint(stratum):
                is_popular = len(readers) > _MOST_READERS and not self._dependencies.is_inline(
                    stratum[0]
                )
                readers.sort(key=lambda each: len(each[0].scope.items))
                if not is_popular and all(is_narrow(*each) for each in readers):
                    continue
            required.update(stratum)
            for clause in (c for cls in stratum for c in self._dependencies.clauses[cls]):
                analysis = self.catalog.inlined(clause).analysis
                for atom, cls in self._reads(analysis, stratum):
                    if cls in asking and may_be_bound(analysis, atom):
                        asking[cls].append((analysis, stratum, (atom, cls)))
                    elif cls in asking:
                        required.add(cls)
        return required

    @contextmanager
    def pledging(self, required: Iterable[type]) -> Iterator[None]:
        """While these classes are being planned in full, derivations need not ask for less."""
        former, self._pledged = self._pledged, self._pledged.union(required)
        try:
            yield
        finally:
            self._pledged = former

    # Wholes.

    def _built(self, cls: type) -> Extent | None:
        """The whole of a class, if it has been built, and its inputs have not doubled since."""
        extent = self.catalog.planned(cls)
        if extent is None or not extent.memory.node.is_valid:
            return None
        if extent.memory.node.checked == self._network.version:
            return extent
        nodes = list(upstream(extent.memory.node))
        backlog = max(map(_backlog, nodes)) - self._network.thresholds.growth_slack
        inputs = sum(node.table.live for node in nodes if node.key is None)
        return extent if 2 * backlog <= inputs else None

    def _has_few_inputs(self, cls: type) -> bool:
        most = self._network.thresholds.small_inputs
        rows = self.costs.input_rows(cls)
        for each in self._dependencies.below(cls, self.catalog.planned) if rows <= most else ():
            failed = self._accounts[each].inputs if each in self._accounts else None
            if failed is not None and (each is not cls or 2 * rows >= failed):
                return False
        return rows <= most

    def build_if_small(self, cls: type, evaluate: bool) -> bool:
        if self._dependencies.is_inline(cls) or not self._has_few_inputs(cls):
            return False
        if not evaluate:
            self.catalog.prepare([cls], False)
            return True
        rows, floor = self.costs.input_rows(cls), self._network.thresholds.trial_bytes
        if self._attempt(cls, floor, floor // 4):
            return True
        self._account(cls).inputs = rows
        return False

    def _build_if_linear(self, cls: type) -> bool:
        """A derivation asks only once, and the indexes for that cost as much as a small whole."""
        account, inputs = self._account(cls), self.costs.input_rows(cls)
        if not self._may_attempt(cls) or account.is_superlinear:
            return False
        most = self._network.thresholds.narrow_demand * inputs // 4
        is_likely = self._network.is_one_shot or self.costs.whole_rows(cls) <= 512 * most
        if is_likely and self._attempt(cls, 2 * _ROW_BYTES * most, 8 * most):
            return True
        account.is_superlinear = True
        return False

    def reads_whole(self, cls: type, evaluate: bool) -> bool:
        """Should a reader that could ask on demand read the whole? If so, it is planned."""
        room = self._network.budget.used + self._network.thresholds.trial_bytes
        if self._built(cls) and (not evaluate or self._attempt(cls, room, _UNLIMITED)):
            return True
        return self.build_if_small(cls, evaluate) or (evaluate and self._build_if_due(cls))

    def _attempt(self, cls: type, most_bytes: float, most_work: float) -> bool:
        def build() -> None:
            while True:
                node = self.catalog.whole(cls).memory.node
                if node.checked == self._network.version:
                    return
                if all_hold(assumptions_of(strata_under(node))):
                    return self._network.pull(node)

        room = (self._network.max_memory - self._network.budget.used) // 2
        self.depth += 1
        try:
            return self._network.attempt(build, int(min(most_bytes, room)), int(most_work))
        finally:
            self.depth -= 1

    def guard(self, cls: type, evaluate: bool) -> ByChoice:
        """The assumption with which to read a class in full by choice."""
        whole = self.catalog.whole(cls, evaluate).memory
        inputs = [node.table for node in upstream(whole.node) if node.key is None]
        return ByChoice(whole, inputs, partial(self._is_in_proportion, whole.node))

    def _is_in_proportion(self, whole: Node, inputs: int) -> bool:
        rows = sum(stratum.rows() for stratum in strata_under(whole))
        return rows <= 8 * inputs + self._network.thresholds.growth_slack

    # Demand.

    def _account(self, cls: type) -> _Account:
        return self._accounts.get(cls) or self._accounts.setdefault(cls, _Account())

    def asked(self) -> list[type]:
        """The classes that some reader derives on demand."""
        return [c for c, own in self._accounts.items() if not all(s.retired for s in own.strata)]

    def keep_guards(self, cls: type) -> bool:
        """The `recheck` of the assumption that no step of a tail recursion raises."""
        self.guarded.add(cls)
        return False

    def register(self, demand: Demand) -> None:
        for cls, _ in demand.goals:
            strata = self._account(cls).strata
            for retired in [each for each in strata if each.retired]:
                del strata[retired]
            strata[demand.stratum] = None
        self._account(demand.cls).work += self._network.thresholds.planning_work
        self._account(demand.cls).asked += 1

    def review(self, demand: Demand) -> bool:
        """Enter a stratum's work. Returns False if a class that it derives is now there in full."""
        stratum, account = demand.stratum, self._account(demand.cls)
        asked = demand.seeds.live + demand.seeds.turnover
        asked = demand.questions.asked if demand.questions else asked
        has_worked = stratum.work > demand.work
        account.work += stratum.work - demand.work
        account.asked += max(0, asked - demand.asked)
        demand.work, demand.asked = stratum.work, asked
        classes = dict.fromkeys(cls for cls, _ in demand.goals)
        if any(self._built(cls) and self.reads_whole(cls, True) for cls in classes):
            return False
        for cls in filter(self._may_attempt, classes if has_worked else ()):
            if self._build_if_covered(cls, demand) or self._build_if_smaller(cls, demand):
                return False
        return not (has_worked and self._build_if_due(demand.cls)) and not stratum.retired

    def _may_attempt(self, cls: type) -> bool:
        return self.depth < _DEEPEST and not self._dependencies.is_inline(cls)

    def _build_if_covered(self, cls: type, demand: Demand) -> bool:
        tables = {cells: table for (each, cells), table in demand.goals.items() if each is cls}
        goals, account = sum(table.live for table in tables.values()), self._account(cls)
        if goals <= max(1, 4 * account.goals):
            return False
        coverage = sum(t.live / self.costs.domain(cls, cells) for cells, t in tables.items())
        # Each way of asking derives its own copy of the facts, so several are sooner too many.
        if coverage * len(tables) ** 2 < self._network.thresholds.covered_percent / 100:
            return False
        room = 8 * _ROW_BYTES * demand.stratum.rows() + self._network.thresholds.trial_bytes
        if self._attempt(cls, _UNLIMITED if demand.stratum.is_paused else room, _UNLIMITED):
            return True
        account.goals = goals
        return False

    def _build_if_smaller(self, cls: type, demand: Demand) -> bool:
        thresholds, account = self._network.thresholds, self._account(cls)
        goals = sum(table.live for (each, _), table in demand.goals.items() if each is cls)
        held = sum(table.live for table in demand.tables[cls])
        # For a handful of goals, demand does only a part of what the whole would take.
        if goals <= thresholds.few_goals or held <= 4 * max(
            account.held, self.costs.input_rows(cls)
        ):
            return False
        if self._attempt(cls, _ROW_BYTES * held // 2 + thresholds.trial_bytes // 8, held):
            return True
        account.held = held
        return False

    def _build_if_due(self, cls: type) -> bool:
        account, thresholds = self._account(cls), self._network.thresholds
        if account.asked <= thresholds.few_goals or not self._may_attempt(cls):
            return False
        inputs, work = self.costs.input_rows(cls), account.work
        if work < max(account.next_attempt, 2 * inputs):
            return False
        account.next_attempt = 4 * work
        each = work / account.asked
        rows = max(4 * inputs, 0 if each <= _CHEAP else _PAYBACK * each)
        if self.costs.whole_rows(cls) > 4 * (rows if each <= _CHEAP else max(rows, work)):
            return False
        room = int(_ROW_BYTES * min(rows, work)) + thresholds.trial_bytes
        if 2 * room < 3 * account.too_small:
            return False
        before = self._network.meter.tuple_accesses
        if self._attempt(cls, room, 2 * work):
            account.work = account.asked = account.next_attempt = account.too_small = 0
            return True
        if self._network.meter.tuple_accesses - before < 2 * work:
            account.too_small = room
        return False


def _backlog(node: Node) -> int:
    if isinstance(node, JoinNode):
        return max(join.backlog() for join in node.joins)
    return node.backlog() if isinstance(node, Stratum) else 0
