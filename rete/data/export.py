"""Columns of Python's values as pandas, Polars and Arrow tables."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from datetime import time
from decimal import Decimal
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
            built[name] = build(
                _of_one_type(values if types <= _SCALARS else [*map(_portable, values)])
            )
        except Exception as error:
            kinds = ", ".join(sorted(kind.__name__ for kind in types))
            message = (
                f"{library} has no column type for {name}, which holds {kinds}. Use to_pandas()."
            )
            raise ReteError(message) from error
    return built


def _of_one_type(values: Sequence[Any]) -> Sequence[Any]:
    """Raises where the libraries would quietly drop a time of day, a zone or some digits."""
    types = set(map(type, values)) - {NoneType}
    present = [] if types <= _SCALARS and len(types) < 2 else [v for v in values if v is not None]
    if types == {int, float} and all(float(v) == v or v != v for v in present):
        return [value if value is None else float(value) for value in values]
    zones = {getattr(value, "tzinfo", None) is not None for value in present}
    if len(types) > 1 or len(zones) > 1 or (time in types and True in zones):
        raise TypeError("no one type holds them all")
    finite = [value for value in present if isinstance(value, Decimal) and value.is_finite()]
    whole = max((value.adjusted() + 1 for value in finite), default=0)
    if max(0, whole) - min([0, *(int(value.as_tuple().exponent) for value in finite)]) > 38:
        raise OverflowError("a decimal column has at most 38 digits")
    return values


def _portable(value: Any) -> Any:
    """Enums become their values, facts their fields, and collections lists."""
    if isinstance(value, Enum):
        return value.value
    try:
        return {name: _portable(getattr(value, name)) for name in schema_of(type(value)).columns}
    except FactError:
        return [*map(_portable, value)] if isinstance(value, tuple | frozenset) else value
