"""What a query returns."""

from __future__ import annotations

from collections.abc import Iterator, KeysView, Sequence
from typing import Any, overload

from rete.errors import show_bindings, suggestion
from rete.matching.match_layout import MatchLayout
from yieldindex.storage.rows import Rows


class Match:
    """The values of a match's variables: `m.item`, or `m["item"]`, or all of them in `dict(m)`."""

    def __init__(self, bindings: dict[str, Any]) -> None:
        self.__dict__ = bindings

    __iter__ = None  # or __getitem__ would be tried with numbers

    def __getitem__(self, name: str) -> Any:
        return self.__dict__[name]

    def keys(self) -> KeysView[str]:
        """The variables' names, for `dict(m)` and `**m`. A variable named `keys` hides this."""
        return self.__dict__.keys()

    def __contains__(self, name: object) -> bool:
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
    """The matches at the time of a query. They stay packed until they are read."""

    __slots__ = ("_layout", "_rows")

    def __init__(self, rows: Rows, layout: MatchLayout) -> None:
        self._rows = rows
        self._layout = layout

    def __len__(self) -> int:
        return self._rows.size

    def __iter__(self) -> Iterator[Match]:
        rows, bindings = self._rows, self._layout.bindings
        return (Match(bindings(rows, row)) for row in range(rows.size))

    @overload
    def __getitem__(self, index: int) -> Match: ...
    @overload
    def __getitem__(self, index: slice) -> list[Match]: ...
    def __getitem__(self, index: int | slice) -> Match | list[Match]:
        rows = range(len(self))[index]
        if isinstance(rows, range):
            return [self[row] for row in rows]
        return Match(self._layout.bindings(self._rows, rows))

    def to_pandas(self) -> Any:
        """A pandas DataFrame with a column for each variable."""
        from rete.data.export import to_pandas

        return to_pandas(self._columns(), len(self))

    def to_polars(self) -> Any:
        """A Polars DataFrame with a column for each variable."""
        from rete.data.export import to_polars

        return to_polars(self._columns())

    def to_arrow(self) -> Any:
        """An Arrow Table with a column for each variable."""
        from rete.data.export import to_arrow

        return to_arrow(self._columns())

    def __reduce__(self) -> tuple[Any, ...]:
        return from_columns, (self._columns(), len(self))

    def _columns(self) -> dict[str, list[Any]]:
        return {name: self._layout.column(self._rows, name) for name in self._layout.variables}

    def __repr__(self) -> str:
        more = f", and {len(self) - 10} more" if len(self) > 10 else ""
        return f"Matches([{', '.join(map(repr, self[:10]))}{more}])"


class _Columns:
    """Stands for the rows and for their layout, where the values are not packed."""

    def __init__(self, columns: dict[str, list[Any]], size: int) -> None:
        self.variables, self.size = columns, size

    def bindings(self, rows: object, row: int) -> dict[str, Any]:
        return {name: column[row] for name, column in self.variables.items()}

    def column(self, rows: object, name: str) -> list[Any]:
        return self.variables[name]


def from_columns(columns: dict[str, list[Any]], size: int) -> Matches:
    both: Any = _Columns(columns, size)
    return Matches(both, both)
