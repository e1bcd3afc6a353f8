"""Counts the accesses of the best join that plain hash indexes allow.

The join is a nest of loops. It starts from the rows of one atom, and finds each further atom's rows
with one search of a hash index. That index is on all the columns whose values are known by then,
whether from constants or from earlier atoms, so the search fetches no row that disagrees with them.
Every order of the atoms is tried, the cheapest is kept, and only its indexes are paid for.

Accesses are counted as the engine counts them. An index access is a search, or the adding of a row
to an index. A tuple access is a row that a search fetches. The rows that start a join are free.
"""

from collections.abc import Iterator, Mapping, Sequence
from itertools import permutations, product
from typing import NamedTuple

Row = tuple[int, ...]
Bindings = dict[str | int, int]


class Atom(NamedTuple):
    relation: str
    terms: tuple[str | int, ...]  # A string is a variable, and an integer is a constant.


class Index(NamedTuple):
    relation: str
    columns: tuple[int, ...]


class Cost(NamedTuple):
    index_accesses: int
    tuple_accesses: int
    matches: int


Plan = tuple[Cost, set[Index]]  # The cost leaves out the building of these indexes.


def cheapest_join(
    body: Sequence[Atom], facts: Mapping[str, Sequence[Row]], later: Sequence[Row]
) -> Cost:
    """The cost of storing and joining `facts`, and then each row of `later` as it arrives.

    The later rows belong to the first atom's relation, which no other atom may read.
    """
    first, *rest = body
    if any(atom.relation == first.relation for atom in rest):
        raise ValueError(f"{first.relation} gets the later rows, so only one atom may read it")
    tables = _Tables(facts)
    at_first = tables.plans((order, facts[order[0].relation]) for order in permutations(body))
    afterwards = tables.plans(((first, *order), later) for order in permutations(rest))
    stored = sum(map(len, facts.values())) + len(later)

    def total(one: Plan, other: Plan) -> Cost:
        # A search on all the columns uses the hash that storing a row has already paid for.
        indexed = sum(
            len(rows)
            for relation, columns in one[1] | other[1]
            if (rows := facts[relation]) and len(columns) < len(rows[0])
        )
        return Cost(*map(sum, zip(one[0], other[0], (stored + indexed, 0, 0), strict=True)))

    costs = (total(*pair) for pair in product(at_first, afterwards))
    return min(costs, key=lambda cost: cost.index_accesses + cost.tuple_accesses)


class _Tables:
    """The stored rows, with the indexes that the orders tried so far have asked for."""

    def __init__(self, facts: Mapping[str, Sequence[Row]]) -> None:
        self._facts = facts
        self._indexes: dict[Index, dict[Row, list[Row]]] = {}

    def plans(self, starts: Iterator[tuple[Sequence[Atom], Sequence[Row]]]) -> list[Plan]:
        """Run each order from its first atom's rows, unless it needs a Cartesian product."""
        plans = []
        for order, rows in starts:
            indexes = _indexes_for(order)
            if all(index.columns for index in indexes):
                plans.append((self._join(order, indexes, rows), set(indexes)))
        return plans

    def _join(self, order: Sequence[Atom], indexes: Sequence[Index], rows: Sequence[Row]) -> Cost:
        constants: Bindings = {t: t for atom in order for t in atom.terms if isinstance(t, int)}
        matches = list(_extend(constants, order[0], rows))
        searches = fetched = 0
        for atom, index in zip(order[1:], indexes, strict=True):
            groups, extended = self._groups(index), list[Bindings]()
            for known in matches:
                found = groups.get(tuple(known[atom.terms[c]] for c in index.columns), [])
                searches += 1
                fetched += len(found)
                extended += _extend(known, atom, found)
            matches = extended
        return Cost(searches, fetched, len(matches))

    def _groups(self, index: Index) -> dict[Row, list[Row]]:
        if index not in self._indexes:
            groups = self._indexes[index] = {}
            for row in self._facts[index.relation]:
                groups.setdefault(tuple(row[c] for c in index.columns), []).append(row)
        return self._indexes[index]


def _indexes_for(order: Sequence[Atom]) -> list[Index]:
    """The index that each atom after the first is searched in."""
    known, indexes = set(order[0].terms), []
    for relation, terms in order[1:]:
        columns = (c for c, term in enumerate(terms) if isinstance(term, int) or term in known)
        indexes.append(Index(relation, tuple(columns)))
        known.update(terms)
    return indexes


def _extend(known: Bindings, atom: Atom, rows: Sequence[Row]) -> Iterator[Bindings]:
    """For each row that agrees with the values known so far, those values and the row's."""
    for row in rows:
        more = dict(known)
        if all(
            more.setdefault(t, value) == value for t, value in zip(atom.terms, row, strict=True)
        ):
            yield more
