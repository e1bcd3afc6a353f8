"""Columns of Python's values as pandas, Polars and Arrow tables."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from enum import Enum
from types import NoneType
from typing import Any

from rete.data.frames import optional_module
from rete.errors import FactError, ReteError
from rete.language.schema import schema_of

_SCALARS = frozenset({int, float, str, bool, NoneType})


def to_pandas(columns: Mapping[str, Sequence[Any]], size: int) -> Any:
    pandas = optional_module("pandas", "pandas")

    def series(values: Sequence[Any]) -> Any:
        types = set(map(type, values))
        if types == {int, NoneType} and max(abs(value or 0) for value in values) < 1 << 63:
            return pandas.Series(values, dtype="Int64")
        # Left to itself, pandas would turn 1 beside 1.5 into 1.0.
        return pandas.Series(values, dtype=None if len(types - {NoneType}) == 1 else object)

    return pandas.DataFrame(
        {name: series(each) for name, each in columns.items()}, index=range(size)
    )


def to_polars(columns: Mapping[str, Sequence[Any]]) -> Any:
    polars = optional_module("polars", "polars")
    return polars.DataFrame(_built(columns, polars.Series, "Polars"))


def to_arrow(columns: Mapping[str, Sequence[Any]]) -> Any:
    arrow = optional_module("pyarrow", "arrow")
    return arrow.table(_built(columns, arrow.array, "Arrow"))


def _built(
    columns: Mapping[str, Sequence[Any]], build: Callable[[Sequence[Any]], Any], library: str
) -> dict[str, Any]:
    built = {}
    for name, values in columns.items():
        types = set(map(type, values))
        try:
            if types - {NoneType} == {int, float}:
                values = [value if value is None else float(value) for value in values]
            built[name] = build(values if types <= _SCALARS else [*map(_portable, values)])
        except Exception as error:
            kinds = ", ".join(sorted(kind.__name__ for kind in types))
            message = (
                f"{library} has no column type for {name}, which holds {kinds}. Use to_pandas()."
            )
            raise ReteError(message) from error
    return built


def _portable(value: Any) -> Any:
    """Enums become their values, facts their fields, and collections lists."""
    if isinstance(value, Enum):
        return value.value
    try:
        return {name: _portable(getattr(value, name)) for name in schema_of(type(value)).columns}
    except FactError:
        return [*map(_portable, value)] if isinstance(value, tuple | frozenset) else value
