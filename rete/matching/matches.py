"""The results that `Engine.match` and queries hand to users.

`Matches` keeps the packed rows that `queries` found, and a `MatchLayout` turns a row into Python
values only when it is read. `rete.data.export` does the conversions to tables.
"""

from __future__ import annotations

from collections.abc import Iterator, KeysView, Sequence
from typing import Any, overload

from rete.errors import show_bindings, suggestion
from rete.matching.match_layout import MatchLayout
from yieldindex.storage.rows import Rows


class Match:
    """One result of a query, with an attribute for each variable.

    `match["item"]` is the same as `match.item`, and `dict(match)` has all the variables. Two
    matches are equal if their values are.

    >>> class Stock(Fact):
    ...     item: str
    ...     on_hand: int
    >>> engine = Engine()
    >>> engine.insert(Stock("bolt", 12))
    >>> [match] = engine.match(Stock.of(V.item, V.left))
    >>> match.item, dict(match)
    ('bolt', {'item': 'bolt', 'left': 12})
    """

    def __init__(self, bindings: dict[str, Any]) -> None:
        self.__dict__ = bindings

    __iter__ = None  # Otherwise Python would iterate by calling __getitem__ with 0, 1, 2 and so on.

    def __getitem__(self, name: str) -> Any:
        """Return the value of a variable.

        Args:
            name: The variable's name.

        Raises:
            KeyError: The match has no such variable.

        >>> Engine().match(V.total == 120)[0]["total"]
        120
        """
        return self.__dict__[name]

    def keys(self) -> KeysView[str]:
        """Return the variables' names, which makes `dict(match)` and `**match` work.

        A variable named `keys` hides this method. `vars(match)` works even then.

        >>> list(Engine().match(V.total == 120)[0].keys())
        ['total']
        """
        return self.__dict__.keys()

    def __contains__(self, name: object) -> bool:
        """Tell whether the match has a variable.

        Args:
            name: The variable's name.

        >>> "total" in Engine().match(V.total == 120)[0]
        True
        """
        return name in self.__dict__

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(f"the match has no variable {name!r}. {suggestion(name, vars(self))}")

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Match) and vars(self) == vars(other)

    def __hash__(self) -> int:
        return hash(frozenset(vars(self).items()))

    def __repr__(self) -> str:
        return f"Match({show_bindings(vars(self))})"


class Matches(Sequence[Match]):
    """The result of a query: a read-only sequence of `Match` objects, in no specified order.

    Later changes to the engine do not affect it. A match becomes a Python object only when you read
    it, so `len` is cheap. The result can be pickled, or turned into a table.

    >>> class Stock(Fact):
    ...     item: str
    ...     on_hand: int
    >>> engine = Engine()
    >>> engine.insert(Stock("bolt", 12), Stock("nut", 90))
    >>> matches = engine.match(Stock.of(V.item))
    >>> len(matches), sorted(match.item for match in matches)
    (2, ['bolt', 'nut'])
    """

    __slots__ = ("_layout", "_rows")

    def __init__(self, rows: Rows, layout: MatchLayout) -> None:
        self._rows = rows
        self._layout = layout

    def __len__(self) -> int:
        """Return the number of matches, without building them.

        >>> class Ticket(Fact):
        ...     id: int
        >>> len(Engine().match(Ticket.of(V.id)))
        0
        """
        return self._rows.size

    def __iter__(self) -> Iterator[Match]:
        """Iterate over the matches, building each as it is reached.

        >>> class Ticket(Fact):
        ...     id: int
        >>> engine = Engine()
        >>> engine.insert(Ticket(7))
        >>> [match.id for match in engine.match(Ticket.of(V.id))]
        [7]
        """
        rows, bindings = self._rows, self._layout.bindings
        return (Match(bindings(rows, row)) for row in range(rows.size))

    @overload
    def __getitem__(self, index: int) -> Match: ...
    @overload
    def __getitem__(self, index: slice) -> list[Match]: ...
    def __getitem__(self, index: int | slice) -> Match | list[Match]:
        """Return one match, or a list of matches for a slice.

        Args:
            index: A position or a slice, as for a list.

        Raises:
            IndexError: There is no match at that position.

        >>> class Ticket(Fact):
        ...     id: int
        >>> engine = Engine()
        >>> engine.insert(Ticket(7))
        >>> engine.match(Ticket.of(V.id))[0]
        Match(id=7)
        """
        rows = range(len(self))[index]
        if isinstance(rows, range):
            return [self[row] for row in rows]
        return Match(self._layout.bindings(self._rows, rows))

    def to_pandas(self) -> Any:
        """Return a pandas DataFrame with a row for each match and a column for each variable.

        Raises:
            ImportError: pandas is missing. The extra `pandas` installs it.

        >>> class Stock(Fact):
        ...     item: str
        ...     on_hand: int
        >>> engine = Engine()
        >>> engine.insert(Stock("bolt", 12))
        >>> engine.match(Stock.of(V.item, V.left)).to_pandas().to_dict("records")
        [{'item': 'bolt', 'left': 12}]
        """
        from rete.data.export import to_pandas

        return to_pandas(self._packed_columns(), len(self))

    def to_polars(self) -> Any:
        """Return a Polars DataFrame with a row for each match and a column for each variable.

        Raises:
            ImportError: Polars is missing. The extra `polars` installs it.
            ReteError: No single column type can hold a variable's values exactly.

        >>> class Stock(Fact):
        ...     item: str
        ...     on_hand: int
        >>> engine = Engine()
        >>> engine.insert(Stock("bolt", 12))
        >>> engine.match(Stock.of(V.item, V.left)).to_polars().to_dicts()
        [{'item': 'bolt', 'left': 12}]
        """
        from rete.data.export import to_polars

        return to_polars(self._packed_columns())

    def to_arrow(self) -> Any:
        """Return an Arrow Table with a row for each match and a column for each variable.

        Raises:
            ImportError: PyArrow is missing. The extra `arrow` installs it.
            ReteError: No single column type can hold a variable's values exactly.

        >>> class Stock(Fact):
        ...     item: str
        ...     on_hand: int
        >>> engine = Engine()
        >>> engine.insert(Stock("bolt", 12))
        >>> engine.match(Stock.of(V.item, V.left)).to_arrow().to_pylist()
        [{'item': 'bolt', 'left': 12}]
        """
        from rete.data.export import to_arrow

        return to_arrow(self._packed_columns())

    def __reduce__(self) -> tuple[Any, ...]:
        return from_columns, (self._columns(), len(self))

    def _columns(self) -> dict[str, list[Any]]:
        return {name: self._layout.column(self._rows, name) for name in self._layout.variables}

    def _packed_columns(self) -> dict[str, Sequence[Any]]:
        layout, rows = self._layout, self._rows
        return {
            n: layout.packed_column(rows, n) or layout.column(rows, n) for n in layout.variables
        }

    def __repr__(self) -> str:
        more = f", and {len(self) - 10} more" if len(self) > 10 else ""
        return f"Matches([{', '.join(map(repr, self[:10]))}{more}])"


class _Columns:
    """Lists of plain values, which serve a `Matches` as both its rows and their layout."""

    def __init__(self, columns: dict[str, list[Any]], size: int) -> None:
        self.variables, self.size = columns, size

    def bindings(self, rows: object, row: int) -> dict[str, Any]:
        return {name: column[row] for name, column in self.variables.items()}

    def column(self, rows: object, name: str) -> list[Any]:
        return self.variables[name]

    packed_column = column


def from_columns(columns: dict[str, list[Any]], size: int) -> Matches:
    """Build `size` matches from a list for each variable, as unpickling and clusters need to."""
    both: Any = _Columns(columns, size)
    return Matches(both, both)
