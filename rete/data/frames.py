"""Converts columns of NumPy, pandas, Polars and Arrow to Python's own values, without loss.

`tables` and `rows` call `cells_of`. At any depth of lists and structs, a time that is finer than a
microsecond raises ValueError, a 16- or 32-bit float becomes the decimal that it prints as, and a
time zone becomes one of the standard library's (see `zones`).

For Polars and Arrow, the library converts the column, and a *mender* then corrects each cell.
Menders are composed to mirror the column's nested type. None in place of a mender means that the
cells need no correction.

Libraries are recognized by the module names of their classes, so none is imported just to test a
value.
"""

from __future__ import annotations

import importlib
import struct
from collections.abc import Callable
from contextlib import suppress
from datetime import UTC, datetime, time, timezone
from functools import partial
from importlib.util import find_spec
from operator import is_
from typing import Any

from rete.data.texts import Texts
from rete.data.zones import standard_moment

_TOO_FINE = "Python's times stop at microseconds, and these are finer. Round them first."
_SCALARS = frozenset({str, int, float, bool, bytes, type(None)})
_PACKABLE = frozenset("Int8 Int16 Int32 Int64 UInt8 UInt16 UInt32 Float64 String".split())
WORTH_PACKING = 10_000  # rows

# Corrects the value that a library gives for one cell. It is never called on a null.
Mender = Callable[[Any], Any]


def optional_module(name: str, extra: str) -> Any:
    """Import an optional dependency, or raise an ImportError that names the extra to install."""
    try:
        return importlib.import_module(name)
    except ImportError as error:
        message = (
            f"this needs {name.partition('.')[0]}, which rete-yield's extra [{extra}] installs."
        )
        raise ImportError(message) from error


def library_of(value: object) -> str:
    """The name of the data library that a value is from, or "" if there is none."""
    libraries = (cls.__module__.partition(".")[0] for cls in type(value).__mro__)
    return "" if isinstance(value, tuple) else next((n for n in libraries if n in _CELLS), "")


def is_typed_column(value: object) -> bool:
    """Whether the value is a one-dimensional array or series of a data library."""
    return bool(library_of(value)) and hasattr(value, "__len__") and getattr(value, "ndim", 1) == 1


def cells_of(column: Any) -> Any:
    """A library's column as Python's values or, if it has no nulls, perhaps as a packed column."""
    return _CELLS[library_of(column)](column)


def plain(cell: Any) -> Any:
    """Replace the NumPy and pandas objects in a cell, at any depth, with Python's own."""
    kind = type(cell)
    if kind in _SCALARS:
        return cell
    if kind is datetime:
        return standard_moment(cell)
    if kind is time:
        offset = None if type(cell.tzinfo) is timezone else cell.utcoffset()
        return cell if offset is None else cell.replace(tzinfo=timezone(offset))
    if kind in (list, tuple, dict):
        items = cell.values() if kind is dict else cell
        cells = list(map(plain, items))
        if all(map(is_, cells, items)):
            # Nothing changed, so make no copy: a payload field keeps the user's own object.
            return cell
        return dict(zip(cell, cells, strict=True)) if kind is dict else kind(cells)
    if not (library := library_of(cell)):
        return cell
    if getattr(cell, "nanosecond", 0) or getattr(cell, "nanoseconds", 0):
        raise ValueError(_TOO_FINE)
    if library == "numpy" and hasattr(cell, "ndim"):
        if cell.ndim > 1:
            return list(map(plain, cell))
        return list(_numpy_cells(cell)) if cell.ndim else _numpy_cells(cell.reshape(1))[0]
    if isinstance(cell, datetime):
        return standard_moment(cell.to_pydatetime()) if cell == cell else cell  # type: ignore[attr-defined]
    return cell.to_pytimedelta() if hasattr(cell, "to_pytimedelta") else cell


def _shortest(code: str, number: float) -> float:
    """The shortest decimal that rounds to the same narrow float. `code` is a `struct` format."""
    packed = struct.pack(code, number)
    for digits in range(6 if code == "f" else 1, 10):
        with suppress(OverflowError):
            if struct.pack(code, short := float(f"{number:.{digits}g}")) == packed:
                return short
    return float(number)


def _each(mend: Mender | None) -> Mender | None:
    """The mender of a list, given that of its items."""
    return mend and (lambda items: [item if item is None else mend(item) for item in items])


def _by_key(menders: dict[Any, Mender | None]) -> Mender | None:
    """The mender of a struct, given those of its fields."""
    needed = {key: mend for key, mend in menders.items() if mend}

    def mend(fields: dict[Any, Any]) -> dict[Any, Any]:
        return fields | {k: m(fields[k]) for k, m in needed.items() if fields[k] is not None}

    return mend if needed else None


def _by_pair(key: Mender | None, value: Mender | None) -> Mender | None:
    """The mender of a map, which comes as a list of pairs or as a dict."""
    mend = _by_key({0: key, 1: value})

    def mend_all(pairs: Any) -> Any:
        assert mend
        items = pairs.items() if isinstance(pairs, dict) else pairs
        return type(pairs)(tuple(mend(dict(enumerate(pair))).values()) for pair in items)

    return mend and mend_all


def _mended(cells: list[Any], mend: Mender | None) -> Any:
    return cells if (mend_all := _each(mend)) is None else mend_all(cells)


def _numpy_cells(array: Any) -> Any:
    kind, size = array.dtype.kind, array.dtype.itemsize
    if array.ndim > 1:
        return [tuple(_numpy_cells(row)) for row in array]
    if array.dtype.names:
        return list(zip(*(_numpy_cells(array[name]) for name in array.dtype.names), strict=True))
    if hasattr(array, "mask"):
        gone = optional_module("numpy.ma", "arrow").getmaskarray(array)
        present = iter(_numpy_cells(array.data[~gone]))
        return [None if is_gone else next(present) for is_gone in gone.tolist()]
    if kind == "i" or (kind == "u" and size < 8):
        return memoryview(array.astype("=q").tobytes()).cast("q")
    if kind == "f" and size == 8:
        return memoryview(array.astype("=d").tobytes()).cast("d")
    if kind == "f" and size < 8:  # 0.1 stays 0.1, and does not become 0.10000000149
        return array.astype(str).astype(float).tolist()
    if kind in "mM":
        return _numpy_times(array)
    return [plain(cell) for cell in array.tolist()] if kind == "O" else array.tolist()


def _numpy_times(array: Any) -> Any:
    """Convert dates or durations, or raise ValueError if Python's types cannot hold them.

    `tolist` does not raise for such a value, but returns a bare integer.
    """
    if array.dtype.name.endswith(("ns]", "ps]", "fs]", "as]")):
        coarse = array.astype(f"{array.dtype.kind}8[us]")
        if ((coarse != array) & (array == array)).any():
            raise ValueError(_TOO_FINE)
        array = coarse
    cells = array.tolist()
    if int in map(type, cells):
        raise ValueError(f"Python's dates and durations cannot hold all of these ({array.dtype}).")
    return cells


def _pandas_cells(series: Any) -> Any:
    dtype = series.dtype
    if hasattr(dtype, "pyarrow_dtype") or getattr(dtype, "storage", "") == "pyarrow":
        return _arrow_cells(series.array.__arrow_array__())
    if hasattr(dtype, "categories"):
        used = series.array.remove_unused_categories()
        # A missing value has the code -1, which selects the None at the end.
        values = [*_pandas_cells(used.categories), None]
        return [values[code] for code in used.codes.tolist()]
    is_native = library_of(dtype) == "numpy" and dtype.kind != "O"
    if is_native:
        cells = _numpy_cells(series.to_numpy())
    elif dtype.kind == "f":  # Nullable and sparse floats keep their width.
        width = dtype.numpy_dtype if hasattr(dtype, "numpy_dtype") else dtype.subtype
        cells = _numpy_cells(series.to_numpy(width, na_value=0))
    elif zone := getattr(dtype, "tz", None):
        moments = _numpy_times(series.array.tz_convert(None).to_numpy())
        return [m and standard_moment(m.replace(tzinfo=UTC).astimezone(zone)) for m in moments]
    else:
        cells = series.tolist()
    if (missing := series.isna()).any():
        cells = [None if gone else cell for cell, gone in zip(cells, missing.tolist(), strict=True)]
    return cells if is_native else [plain(cell) for cell in cells]


def _polars_cells(series: Any) -> Any:
    if (name := str(series.dtype)) == "Float32":
        return [cell and float(cell) for cell in series.cast(str).to_list()]
    # Polars needs neither of these libraries, and a short column is not worth importing one.
    if name in _PACKABLE and len(series) >= WORTH_PACKING and not series.null_count():
        if find_spec("pyarrow" if name == "String" else "numpy"):
            return (
                _arrow_cells(series.to_arrow())
                if name == "String"
                else _numpy_cells(series.to_numpy())
            )
    mend = _polars_mender(series)
    return _mended(series.to_list(), mend)


def _polars_mender(series: Any) -> Mender | None:
    """The mender for a series' cells. Raises ValueError if a time is finer than a microsecond."""
    dtype, name = series.dtype, str(series.dtype.base_type())
    if name in ("List", "Array"):
        return _each(_polars_mender(series.drop_nulls().explode()))
    if name == "Struct":
        fields = series.struct.fields
        return _by_key({field: _polars_mender(series.struct.field(field)) for field in fields})
    if name == "Time" or getattr(dtype, "time_unit", "") == "ns":
        if (series.to_physical() % 1000 != 0).any():
            raise ValueError(_TOO_FINE)
    if name in ("Float32", "Float16"):
        return partial(_shortest, "f" if name == "Float32" else "e")
    return plain if name in ("Object", "Map") or getattr(dtype, "time_zone", None) else None


def _arrow_cells(array: Any) -> Any:
    name = str(array.type)
    if name.startswith(("int", "uint")) and "interval" not in name and not array.null_count:
        return _numpy_cells(array.to_numpy(zero_copy_only=False))
    if name == "double" and not array.null_count:
        return _numpy_cells(array.to_numpy(zero_copy_only=False))
    if name in ("string", "large_string", "string_view") and len(array) and not array.null_count:
        return _arrow_texts(array.cast("large_string"))
    if name == "float":
        array = array.cast("string").cast("double")
    if name.startswith(("timestamp[ns", "duration[ns")):
        array = _in_microseconds(array)
    menders = [_arrow_mender(part) for part in getattr(array, "chunks", [array])]
    return _mended(array.to_pylist(), menders[0] if menders else None)


def _arrow_texts(array: Any) -> Texts:
    """Arrow keeps its strings as one run of UTF-8, and the offset at which each begins."""
    whole = array.combine_chunks() if hasattr(array, "chunks") else array
    _, offsets, data = whole.buffers()
    bounds = memoryview(offsets).cast("B")[8 * whole.offset :][: 8 * (len(whole) + 1)].cast("q")
    return Texts(memoryview(data or b""), bounds[:-1], bounds[1:])


def _in_microseconds(array: Any) -> Any:
    arrow, name = optional_module("pyarrow", "arrow"), str(array.type).partition("[")[0]
    zone = [array.type.tz] if name == "timestamp" else []
    try:
        return array.cast(getattr(arrow, name)("us", *zone))
    except ValueError:
        raise ValueError(_TOO_FINE) from None


def _arrow_mender(array: Any) -> Mender | None:
    """The mender for an array's cells. Raises ValueError if a time is finer than a microsecond."""
    kind, name = array.type, str(array.type)
    if name.startswith("dictionary<"):
        return _arrow_mender(array.dictionary_decode())
    if name.startswith("map<"):
        start, stop = array.offsets[0].as_py(), array.offsets[-1].as_py()
        return _by_pair(*map(_arrow_mender, array.values[start:stop].flatten()))
    if name.startswith("struct<"):
        names = [field.name for field in kind]
        return _by_key(dict(zip(names, map(_arrow_mender, array.flatten()), strict=True)))
    if "list" in name.partition("<")[0]:
        return _each(_arrow_mender(array.flatten()))
    if name in ("float", "halffloat"):
        return partial(_shortest, "f" if name == "float" else "e")
    if getattr(kind, "unit", "") == "ns":
        _in_microseconds(array)
        return plain
    return plain if getattr(kind, "tz", None) else None


_CELLS: dict[str, Callable[[Any], Any]] = {
    "numpy": _numpy_cells,
    "pandas": _pandas_cells,
    "polars": _polars_cells,
    "pyarrow": _arrow_cells,
}
