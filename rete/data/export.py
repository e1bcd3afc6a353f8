"""Turns columns of Python values into pandas, Polars and Arrow tables.

`rete.matching.matches` exports query results through this module. Left to themselves, the libraries
coerce a mixed column to one type and may lose data silently. Here pandas gets such a column as
objects, and for Polars and Arrow a column that no type holds exactly is an error. A packed column
has one type already, and goes to the library as its bytes.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from datetime import UTC, datetime, time, timedelta, tzinfo
from decimal import Context, Decimal
from enum import Enum
from importlib import import_module
from importlib.util import find_spec
from itertools import islice
from types import NoneType
from typing import Any

from rete.data.frames import WORTH_PACKING, optional_module
from rete.data.texts import PACKED, Texts
from rete.data.zones import common_zone, is_repeated
from rete.errors import FactError, ReteError
from rete.language.schema import schema_of

_SCALARS = frozenset({int, float, str, bool, NoneType})
_MOST_DIGITS = 38  # of a decimal column


def to_pandas(columns: Mapping[str, Sequence[Any]], size: int) -> Any:
    pandas = optional_module("pandas", "pandas")

    def series(values: Sequence[Any]) -> Any:
        if isinstance(values, memoryview):
            return pandas.Series(optional_module("numpy", "pandas").asarray(values))
        if isinstance(values, Texts):
            dtype = pandas.Series(["text"]).dtype  # pandas 3 keeps strings in Arrow if it can.
            is_arrow = getattr(dtype, "storage", "") == "pyarrow"
            return pandas.Series(_in_arrow(values) if is_arrow else list(values), dtype=dtype)
        types = set(map(type, values))
        if types == {int, NoneType} and max(abs(value or 0) for value in values) < 1 << 63:
            return pandas.Series(values, dtype="Int64")
        if types - {NoneType} == {datetime} and (zone := _zone_to_restore(values)):
            return pandas.Series(_in_utc(values)).dt.tz_convert(zone)
        # Left to itself, pandas would turn 1 beside 1.5 into 1.0.
        return pandas.Series(values, dtype=None if len(types - {NoneType}) == 1 else object)

    return pandas.DataFrame(
        {name: series(each) for name, each in columns.items()}, index=range(size)
    )


def to_polars(columns: Mapping[str, Sequence[Any]]) -> Any:
    polars = optional_module("polars", "polars")

    def build(values: Sequence[Any], zone: str | None) -> Any:
        if isinstance(values, PACKED):
            # Polars needs neither library, and a short column is not worth importing one.
            helper = "pyarrow" if isinstance(values, Texts) else "numpy"
            if len(values) < WORTH_PACKING or not find_spec(helper):
                return polars.Series(values.tolist())
            is_text = isinstance(values, Texts)
            return polars.Series(
                _in_arrow(values) if is_text else import_module(helper).asarray(values)
            )
        try:
            series = polars.Series(values)
            series = series.dt.convert_time_zone(zone) if zone else series
            return _checked(series, values, series.to_list)
        # A Polars panic derives from BaseException, so `_built` would not catch it.
        except polars.exceptions.PanicException as error:
            raise TypeError(error) from error

    return polars.DataFrame(_built(columns, build, "Polars"))


def to_arrow(columns: Mapping[str, Sequence[Any]]) -> Any:
    arrow = optional_module("pyarrow", "arrow")

    def build(values: Sequence[Any], zone: str | None) -> Any:
        if isinstance(values, PACKED):
            return _in_arrow(values)
        array = arrow.array(values)
        array = array.cast(arrow.timestamp("us", zone)) if zone else array
        return _checked(array, values, array.to_pylist)

    return arrow.table(_built(columns, build, "Arrow"))


def _in_arrow(column: Any) -> Any:
    """A packed column as an Arrow array. The cells of `Texts` must lie one after another."""
    arrow = optional_module("pyarrow", "arrow")
    if isinstance(column, memoryview):
        kind = arrow.float64() if column.format == "d" else arrow.int64()
        return arrow.Array.from_buffers(kind, len(column), [None, arrow.py_buffer(column)])
    offsets = bytes(column.starts) + bytes(column.ends[-1:])
    buffers = [None, arrow.py_buffer(offsets), arrow.py_buffer(column.data)]
    array = arrow.Array.from_buffers(arrow.large_string(), len(column), buffers)
    return array.cast(arrow.string()) if len(column.data) < 1 << 31 else array


def _built(
    columns: Mapping[str, Sequence[Any]],
    build: Callable[[Sequence[Any], str | None], Any],
    library: str,
) -> dict[str, Any]:
    """Build each column with `build(values, zone)`, and report a failure by the column's name.

    `zone` is None, or the name of the zone to restore on times that had to be converted to UTC.
    """
    built = {}
    for name, values in columns.items():
        if isinstance(values, PACKED):
            built[name] = build(values, None)
            continue
        types = set(map(type, values))
        try:
            zone = _zone_to_restore(values) if types - {NoneType} == {datetime} else None
            portable = values if types <= _SCALARS else [*map(_portable, values)]
            built[name] = build(_of_one_type(portable), getattr(zone, "key", None))
        except Exception as error:
            kinds = ", ".join(sorted(kind.__name__ for kind in types))
            message = (
                f"{library} has no column type for {name}, which holds {kinds}. Use to_pandas()."
            )
            raise ReteError(message) from error
    return built


def _of_one_type(values: Sequence[Any]) -> Sequence[Any]:
    """Bring a column to one type, or raise if that would drop a time of day, a zone or digits.

    The items of all the lists in a column need one type too, and so does each field of a struct.
    """
    types = set(map(type, values)) - {NoneType}
    present = [] if types <= _SCALARS and len(types) < 2 else [v for v in values if v is not None]
    if types == {int, float} and all(float(v) == v or v != v for v in present):
        return [value if value is None else float(value) for value in values]
    zones = {getattr(value, "tzinfo", None) is not None for value in present}
    if len(types) > 1 or len(zones) > 1 or (time in types and True in zones):
        raise TypeError("no one type holds them all")
    if types == {list}:
        items = iter(_of_one_type([item for value in present for item in value]))
        return [value and list(islice(items, len(value))) for value in values]
    if types == {dict}:
        keys = {key: None for value in present for key in value}
        fields = {key: iter(_of_one_type([value.get(key) for value in present])) for key in keys}
        return [v if v is None else {key: next(fields[key]) for key in keys} for v in values]
    if types == {datetime} and True in zones and _needs_utc(present):
        return _in_utc(values)
    return _of_one_scale(values, present) if types == {Decimal} else values


def _of_one_scale(values: Sequence[Decimal | None], present: Sequence[Decimal]) -> Sequence[Any]:
    """Give all the decimals the same number of places, as a decimal column has one scale."""
    if not all(value.is_finite() for value in present):
        raise ValueError("a decimal column has no NaN and no infinity")
    exponent = min(0, *(int(value.as_tuple().exponent) for value in present))
    if max(0, *(value.adjusted() + 1 for value in present)) - exponent > _MOST_DIGITS:
        raise OverflowError(f"a decimal column has at most {_MOST_DIGITS} digits")
    unit, context = Decimal((0, (1,), exponent)), Context(_MOST_DIGITS)
    return [value if value is None else value.quantize(unit, context=context) for value in values]


def _needs_utc(moments: Sequence[datetime]) -> bool:
    """Whether the times have mixed zones, or one lies in an hour that a clock change repeats.

    The libraries may misread such times, so they get them in UTC.
    """
    zone = moments[0].tzinfo
    return any(moment.tzinfo != zone or is_repeated(moment) for moment in moments)


def _zone_to_restore(values: Sequence[datetime | None]) -> tzinfo | None:
    """The zone of a column that has to pass through UTC, if it has one zone."""
    present = [value for value in values if value is not None]
    is_aware = all(moment.tzinfo is not None for moment in present)
    return common_zone(present) if is_aware and _needs_utc(present) else None


def _in_utc(values: Sequence[datetime | None]) -> list[datetime | None]:
    return [value and value.astimezone(UTC) for value in values]


def _checked(column: Any, values: Sequence[Any], read_back: Callable[[], list[Any]]) -> Any:
    """Return the column, after reading it back if its type is one that can lose data.

    The libraries guess a type from the first values, and may force the rest into it.
    """
    kind = type(next((value for value in values if value is not None), None))
    if kind in (list, dict, Decimal, timedelta) and not _is_same(read_back(), values):
        raise TypeError("the column does not hold the values that it was given")
    return column


def _is_same(found: Any, given: Any) -> bool:
    """Like `==`, but NaN is the same as NaN."""
    if found == given:
        return True
    if isinstance(found, dict) and isinstance(given, dict):
        return found.keys() == given.keys() and all(_is_same(found[k], given[k]) for k in given)
    if isinstance(found, list) and isinstance(given, list):
        return len(found) == len(given) and all(map(_is_same, found, given))
    return bool(found != found and given != given)


def _portable(value: Any) -> Any:
    """Enums become their values, facts their fields, and collections lists."""
    if isinstance(value, Enum):
        return _portable(value.value)
    if type(value) is dict:
        return {key: _portable(each) for key, each in value.items()}
    try:
        return {name: _portable(getattr(value, name)) for name in schema_of(type(value)).columns}
    except FactError:
        return (
            [*map(_portable, value)] if isinstance(value, tuple | list | set | frozenset) else value
        )
