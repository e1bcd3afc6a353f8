"""Has a plan wait for the rows of a crowded memory by dummy tuples. See `rete.network.routing`.

A memory is *crowded* once it has several readers. The first few read it directly, which is quicker
for each of them. All later ones get only the rows that they can use, so the cost of a change stops
growing with the number of rules.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import product

import attrs

from rete.language.items import Column, Item, Test, calls_python, columns_in, is_plain, substituted
from rete.language.terms import ORDERINGS, Constant, Term
from rete.network.alpha import RoutedMemory, origins_of_change
from rete.network.nodes import Memory
from rete.network.specs import DummySpec, FilterSpec, PartnerSpec
from rete.planning.builder import Builder
from rete.planning.disguised_keys import alternatives_of
from rete.planning.join_builder import Partial

_MOST_COMBINATIONS = 256  # Of the members of several sets, each of which is a dummy tuple.
_MOST_ASKING = 100_000  # A larger memory is not copied into dummy tuples.
_SEARCHABLE = ORDERINGS | {"=="}


def routed_by_tests(builder: Builder, partial: Partial, items: Sequence[Item]) -> Partial:
    """If a memory is crowded, just those of its rows that may pass the tests on them alone."""
    if not builder.is_crowded(partial.memory):
        return partial
    cells = {builder.groups[c]: n for n, c in enumerate(partial.columns) if c is not None}
    choices: list[list[list[Term]]] = []  # For each item, the tests of each of its alternatives.
    for item in items:
        alternatives = alternatives_of(item) or ([[item.term]] if isinstance(item, Test) else [])
        own = [[_on_cells(builder, t, partial, cells) for t in tests] for tests in alternatives]
        usable = [spread for tests in own for spread in _spread([t for t in tests if t])]
        if usable and all(usable):
            choices.append(usable)
    ways: list[list[Term]] = [[]]
    for alternatives in sorted(choices, key=len):
        if len(ways) == 1 or len(ways) * len(alternatives) <= _MOST_COMBINATIONS:
            ways = [way + tests for way in ways for tests in alternatives]
    if not all(any(test[0] in _SEARCHABLE for test in way) for way in ways):
        return partial
    entries: dict[DummySpec, list[tuple[Constant, ...]]] = {}
    for way in ways:
        router, constants = _best_dummy_tuple(builder, partial.memory, way)
        entries.setdefault(router, []).append(constants)
    spec = FilterSpec(tuple((router, tuple(rows)) for router, rows in entries.items()))
    node = builder.network.merge(spec, [partial.memory])
    node.origin = node.origin or _names(builder, partial.columns)
    return attrs.evolve(partial, memory=Memory(node, node.table))


def _names(builder: Builder, columns: Sequence[Column | None]) -> list[str]:
    """For `plan()`, a variable that has the value of each column."""
    names = {builder.groups[column]: name for column, name in builder.names.items()}
    return ["_" if c is None else names.get(builder.groups[c], "_") for c in columns]


def _on_cells(builder: Builder, test: Term, partial: Partial, cells: dict[int, int]) -> Term:
    """A test in terms of a row's cells, or () if it needs anything else, or has no constant."""
    if calls_python(test) or not _constants(test) or not all(map(is_plain, _constants(test))):
        return ()
    # A plain comparison cannot tell equal values apart, so any column of the group will do.
    is_comparison = len(test) == 3 and all(map(is_plain, test[1:]))
    places: dict[Term, Term] = {}
    for column in columns_in(test):
        if column in partial.columns:
            places["column", column] = ("column", partial.columns.index(column))
        elif is_comparison and builder.groups[column] in cells:
            places["column", column] = ("column", cells[builder.groups[column]])
        else:
            return ()
    return substituted(test, places) if places else ()


def _spread(tests: Sequence[Term]) -> list[list[Term]]:
    """Replace the first `one_of` among some tests by an equality for each of its members."""
    choices = [[test] for test in tests]
    for place, test in enumerate(tests):
        if test[0] == "in" and test[2][0] == "const" and type(test[2][1].value) is frozenset:
            choices[place] = [("==", test[1], ("const", Constant(v))) for v in test[2][1].value]
            break
    return [list(each) for each in product(*choices)]


def _best_dummy_tuple(
    builder: Builder, memory: Memory, tests: Sequence[Term]
) -> tuple[DummySpec, tuple[Constant, ...]]:
    """In `V.sum * 1.2 > 50`, either constant may be the one in which the rules differ.

    We take one for which there is a router already. Failing that, rules try each in turn.
    """
    most = max(len(_constants(test)) for test in tests)
    choices = [_dummy_tuple(tests, choice) for choice in range(most)]
    shared = (each for each in choices if builder.network.find(each[0], [memory]) is not None)
    return next(shared, choices[len(memory.node.consumers) % most])


def _constants(term: Term) -> list[Term]:
    """The constants in a test, apart from the names of functors."""
    if term[0] in ("const", "column"):
        return [term] * (term[0] == "const")
    return [each for part in term[1 + (term[0] == "functor") :] for each in _constants(part)]


def _dummy_tuple(tests: Sequence[Term], choice: int) -> tuple[DummySpec, tuple[Constant, ...]]:
    """Take one constant out of each test. What is left says which router they go to."""
    # A range search takes the first bounds that it finds, and the narrowest are on both sides.
    limited = [columns_in(test) for test in tests if test[0] in ORDERINGS]
    tests = sorted(tests, key=lambda t: (-limited.count(columns_in(t)), min(columns_in(t)), t[0]))
    base, holed, values = 1 + len(tests), [], []
    for cell, test in enumerate(tests, 1):
        constants = _constants(test)
        constant = constants[choice % len(constants)]
        moved: dict[Term, Term] = {("column", c): ("column", base + c) for c in columns_in(test)}
        holed.append(substituted(test, moved | {constant: ("column", cell)}))
        values.append(constant[1])
    return DummySpec(len(tests), tuple(holed)), tuple(values)


def is_asleep(partial: Partial) -> bool:
    """Can only a router change this partial?"""
    return all(isinstance(node, RoutedMemory) for node in origins_of_change(partial.memory.node))


def routed_by_partner(
    builder: Builder, partial: Partial, asking: Partial, items: Sequence[Item] = ()
) -> Partial:
    """If a memory is crowded, just those of its rows that may have a partner in `asking`.

    Among `items` may be tests that tie the two.
    """
    memory, groups = asking.memory, builder.groups
    if not builder.is_crowded(partial.memory) or not builder.may_route(memory):
        return partial
    # If many rules ask for the same rows, a change wakes them all anyway.
    readers = builder.readers_of(memory)
    is_selective = isinstance(memory.node, RoutedMemory) and readers < builder.readers_of(
        partial.memory
    )
    if readers >= max(2, builder.network.thresholds.crowd) and not is_selective:
        return partial
    if builder.purpose == "derivation" and not is_asleep(asking):
        return partial
    if memory.table.live > _MOST_ASKING or memory == partial.memory or asking.constants:
        return partial
    own = {groups[c]: n for n, c in enumerate(partial.columns) if c is not None}
    keys = {groups[c]: c for c in asking.named if groups[c] in own}
    tests = [
        item.term
        for item in items
        if isinstance(item, Test) and item.term[0] in _SEARCHABLE and not calls_python(item.term)
        if item.reads <= {*partial.named, *asking.named}
        if not (item.reads <= set(partial.named) or item.reads <= set(asking.named))
    ]
    read = {column for test in tests for column in columns_in(test)}
    given = [c for c in dict.fromkeys(asking.named) if c in read or c in keys.values()]
    if not given:
        return partial
    base = 1 + len(given)
    registers: dict[Term, Term] = {
        ("column", c): ("column", base + n) for n, c in enumerate(partial.columns)
    }
    registers |= {("column", c): ("column", n) for n, c in enumerate(given, 1)}
    joined = [("==", registers["column", c], ("column", base + own[g])) for g, c in keys.items()]
    router = DummySpec(len(given), (*joined, *(substituted(test, registers) for test in tests)))
    spec = PartnerSpec(router, tuple(map(asking.columns.index, given)))
    node = builder.network.merge(spec, [partial.memory, memory])
    node.origin = node.origin or _names(builder, given)
    return attrs.evolve(partial, memory=Memory(node, node.table))
