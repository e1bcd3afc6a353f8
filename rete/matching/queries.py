"""Queries: mini-Retes that are attached to the network, but read only on demand.

This is the temporary attachment of Lee and Schor, "Dynamic Augmentation of Generalized Rete
Networks" (section 2.4). A query is planned and merged as a rule is (see `minirete`), but nothing
wakes it. Its nodes stay between calls, so the next call only has to catch up.

`Engine.match` gets its conditions anew on each call, often with other constants:

    for item in items:
        engine.match(Stock.of(item=item, on_hand=V.n))

Planning each of those calls would cost more than answering it. So `MatchCache` takes the constants
out of the conditions, and finds the plans under the *template* that is left.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, TypeAlias

import cython

from rete.data.mismatches import mismatch_warnings
from rete.derivation.catalog import Catalog
from rete.errors import RuleError, show
from rete.language.analysis import analyse
from rete.language.checks import check_given, typo_warnings
from rete.language.choices import AT_MOST
from rete.language.conditions import ByName
from rete.language.terms import NESTINGS, Constant, Term, identical
from rete.matching.doubters import Doubter
from rete.matching.fault_reports import report
from rete.matching.faults import FaultLog
from rete.matching.match_layout import MatchLayout
from rete.matching.matches import Matches
from rete.matching.minirete import MergedRete, PlanFeedback, plan_mini_rete
from rete.network.nodes import Memory, Network, Node
from rete.planning.assumptions import Assumption, all_hold
from yieldindex.storage.table import Table
from yieldindex.storage.vector import Vector

if not cython.compiled:
    from yieldindex.native import Long, Size, Status, Words

OnError: TypeAlias = Callable[[Exception], object] | None

CACHED_TEMPLATES = 128


class AttachedQuery:
    """Some conditions that can be answered for given values of the variables in `names`.

    The given values are the only row of the `seed` node, from which the joins start. While they
    stay the same, a call only takes in what has changed since the last call. `twin` is the fault
    log of another plan of the same query, so that the two do not both report a fault.

    In a strict engine it refuses an answer that is in doubt, unless it `is_lenient`. A rule's own
    question has `on_retire` set, and is planned to wait for rows as the rule is.
    """

    def __init__(
        self,
        catalog: Catalog,
        conditions: Sequence[Term],
        names: Sequence[str],
        twin: FaultLog | None = None,
        is_lenient: bool = False,
    ) -> None:
        check_given(conditions, names)
        self.analysis = analyse(conditions, names)
        self.catalog = catalog
        self.network: Network = catalog.network
        self.names = tuple(names)
        self.seed = Node(self.network, Table(self.network.dictionary, len(names), len(names)))
        self.words = Vector()
        self.faults = FaultLog(None, twin)
        self.merged: MergedRete | None = None
        self.resets: Long = self.network.resets
        self.assumptions: list[Assumption] = []
        self.is_rewired: cython.bint = False
        self.node: Node
        self.table: Table
        self.layout: MatchLayout
        self.on_retire: Callable[[], object] | None = None
        self.doubter: Doubter | None = None
        if catalog.doubts is not None and not is_lenient:
            self.doubter = Doubter(catalog, conditions, partial(lenient_query, catalog, None))

    def retire(self) -> None:
        """Release the plan's nodes. The next `answer` plans the query again."""
        self._release()
        if self.doubter is not None:
            self.doubter.forget()
        if self.on_retire is not None:
            self.on_retire()

    def _release(self) -> None:
        if self.merged is not None:
            self.faults.watch(())
            self.merged.release()
            self.merged = None

    def rewire(self) -> None:
        self.is_rewired = True
        if self.on_retire is not None:
            self.on_retire()

    def _plan(self) -> None:
        seed = Memory(self.seed, self.seed.table) if self.names else None
        feedback = None if self.merged is None else PlanFeedback(self.merged.nodes())
        self._release()
        purpose: Any = "query" if self.on_retire is None else "rule"
        plan = plan_mini_rete(self.catalog, self.analysis, purpose, True, seed, feedback)
        merged = MergedRete(plan, self.catalog, self, True, seed)
        self.node, self.table = merged.matches
        self.layout = merged.layout
        self.layout.hide_positions()
        self.faults.watch(merged.sites)
        self.assumptions = merged.assumptions
        self.merged = merged

    def _give(self, values: Sequence[object]) -> Status:
        """Make these values the seed's row, unless it has exactly these already."""
        seed: Table = self.seed.table
        words: Words = self.words.words(seed.width)
        index: Size = 0
        try:
            for index in range(seed.width):
                words[index] = self.network.dictionary.encode(values[index])
        except TypeError as error:
            name = self.names[index]
            raise RuleError(
                f"the value given for {name}, {show(values[index])}, is not hashable, so no fact "
                f"can hold it. To match any of several values, write one_of(V.{name}, values).",
                name=name,
            ) from error
        if seed.size and seed.is_exactly(0, words):
            return 0
        if seed.size and all(
            [identical(seed.value(0, index), values[index]) for index in range(seed.width)]
        ):
            return 0
        seed.clear()
        seed.add(words)
        self.network.version += 1
        return 0

    def answer(self, values: Sequence[object], on_error: OnError) -> Any:
        """The `Matches` for these given values, as a copy that later changes do not affect."""
        matches = self.matches(values)
        if self.doubter is not None:
            self.doubter.ask(self.faults.sites, dict(zip(self.names, values, strict=True)))
            report(self.doubter.errors, None)  # No answer would be safe, so `on_error` has no say.
            return matches
        errors = self.faults.news((self.names, values))
        if errors:
            report(errors, on_error)
        return matches

    def matches(self, values: Sequence[object]) -> Any:
        """The same, without a word of any faults."""
        self._give(values)
        self.catch_up()
        return Matches(self.table.snapshot(), self.layout)

    def catch_up(self) -> None:
        """Bring the plan and its nodes up to date, for the values that were last given."""
        # A reset of the network has discarded the plan's nodes, so there is nothing to release.
        if self.resets != self.network.resets:
            self.merged, self.resets = None, self.network.resets
        if self.is_rewired and self.merged is not None:
            self.merged.survey()
            self.faults.watch(self.merged.sites)
            self.assumptions, self.is_rewired = self.merged.assumptions, False
        while self.merged is None or (self.assumptions and not all_hold(self.assumptions)):
            self._plan()
        self.node.pull()


def lenient_query(
    catalog: Catalog, on_retire: Any, conditions: Sequence[Term], names: Sequence[str]
) -> AttachedQuery:
    query: AttachedQuery = AttachedQuery(catalog, conditions, names, None, True)
    query.on_retire = on_retire
    return query


class QueryTemplate:
    """The plans for all conditions that differ only in their constants.

    `exact` has the first call's `constants` in place, which lets it share the nodes of rules.
    `general` is made when other constants are first met. It takes the constants as given values,
    named by `_hole_name`, and so serves all the others.
    """

    def __init__(self, constants: Sequence[object], exact: AttachedQuery) -> None:
        self.constants = constants
        self.exact = exact
        self.general: AttachedQuery | None = None
        self.last_use: Size = 0

    def has(self, constants: Sequence[object]) -> cython.bint:
        """True if these are the constants that `exact` was planned with."""
        index: Size
        for index in range(len(constants)):
            known = self.constants[index]
            if constants[index] is not known and not identical(constants[index], known):
                return False
        return True

    def retire(self) -> None:
        self.exact.retire()
        if self.general is not None:
            self.general.retire()


class MatchCache:
    """Answers `Engine.match`, and keeps the plans of the most recently used query templates."""

    def __init__(self, catalog: Catalog) -> None:
        self.catalog = catalog
        self.templates: dict[Any, QueryTemplate] = {}
        self.uses: Size = 0

    def answer(
        self, conditions: Sequence[Term], given: Mapping[str, object], on_error: OnError
    ) -> Any:
        constants: list[object] = []
        holed = template_of(("group", conditions), constants, 0)
        names, values = tuple(given), list(given.values())
        template: QueryTemplate | None = self.templates.get((holed, names))
        if template is None:
            template = QueryTemplate(constants, AttachedQuery(self.catalog, conditions, names))
            for message in [*typo_warnings(conditions, names), *mismatch_warnings(conditions)]:
                # Compiled code has no Python frames, so level 1 is already the caller of `match`.
                warnings.warn(message, stacklevel=1)
            if len(self.templates) >= CACHED_TEMPLATES:
                uses = [(each.last_use, key) for key, each in self.templates.items()]
                self.templates.pop(min(uses)[1]).retire()
            self.templates[holed, names] = template
        self.uses += 1
        template.last_use = self.uses
        if template.has(constants):
            return template.exact.answer(values, on_error)
        if template.general is None:
            holes = tuple([_hole_name(index, value) for index, value in enumerate(constants)])
            general = _filled(holed, iter(holes))[1]
            template.general = AttachedQuery(
                self.catalog, general, names + holes, template.exact.faults
            )
        return template.general.answer(values + constants, on_error)


_HOLE = ("hole",)


def template_of(term: Any, constants: Any, depth: Size) -> tuple[Any, ...]:
    """A hashable copy of a term, with a hole for each constant that can become a given value.

    Those constants are appended to `constants`, in order. The others stay, as ("fixed", constant).
    """
    # Compiled recursion would overflow the C stack rather than raise RecursionError.
    if depth > 1000:
        raise RuleError("the conditions are nested too deeply.")
    depth += 1
    kind = term[0]
    if kind == "var":
        return tuple(term)
    if kind == "const":
        value = term[1]
        if type(value) is not str and type(value) is not int:
            constant = Constant(value)
            if not constant.hashable or isinstance(value, ByName):
                return ("fixed", constant)
            if type(value) is frozenset:
                constants.append(value)
                return (_HOLE, _size_class(value))
        constants.append(value)
        return _HOLE
    if kind == "pattern":
        fields = [(name, template_of(value, constants, depth)) for name, value in term[2]]
        return (kind, term[1], tuple(fields), *term[3:])
    if kind in NESTINGS:
        return (kind, tuple([template_of(part, constants, depth) for part in term[1]]))
    if kind == "attr":
        return (kind, template_of(term[1], constants, depth), term[2])
    if kind == "agg":
        return (
            kind,
            term[1],
            template_of(term[2], constants, depth),
            template_of(("group", term[3]), constants, depth)[1],
            *[("fixed", Constant(options)) for _, options in term[4:]],
        )
    return (kind, *[template_of(part, constants, depth) for part in term[1:]])


def _size_class(values: Any) -> int:
    """The next power of 16. A plan may depend on how large a set is, roughly."""
    size = 16
    while size < len(values):
        size *= 16
    return size


def _hole_name(index: int, value: object) -> str:
    """A set's name includes its rough size, from which `choices` judges it as demand."""
    return f"?{index}{AT_MOST}{_size_class(value)}" if type(value) is frozenset else f"?{index}"


def _filled(template: Any, names: Iterator[str]) -> Any:
    """Turn a template back into a term, with variables of these names in its holes."""
    if type(template) is not tuple:
        return template
    if template is _HOLE or (template and template[0] is _HOLE and type(template[-1]) is int):
        return ("var", next(names))
    if len(template) == 2 and isinstance(template[1], Constant):
        return ("const", template[1].value)
    return tuple([_filled(part, names) for part in template])
