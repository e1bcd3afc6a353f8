"""The columns of NumPy arrays, of pandas, Polars and Arrow tables, and of Parquet files."""

from __future__ import annotations

import importlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from rete.data.chunks import Chunk, field_places
from rete.data.decoding import opened
from rete.errors import InputError, Place
from rete.language.schema import Schema

_CHUNK = 1 << 16
_TOO_FINE = "Python's times stop at microseconds, and these are finer. Round them first."


def optional_module(name: str, extra: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        message = (
            f"this needs {name.partition('.')[0]}, which rete-yield's extra [{extra}] installs."
        )
        raise ImportError(message) from error


def _library(value: object) -> str:
    libraries = (cls.__module__.partition(".")[0] for cls in type(value).__mro__)
    return "" if isinstance(value, tuple) else next((n for n in libraries if n in _CELLS), "")


def is_typed_column(value: object) -> bool:
    return bool(_library(value)) and hasattr(value, "__len__") and getattr(value, "ndim", 1) == 1


def cells_of(column: Any) -> Any:
    """A library's column as Python's values, or as a view of int64."""
    return _CELLS[_library(column)](column)


def _numpy_cells(array: Any) -> Any:
    kind, size = array.dtype.kind, array.dtype.itemsize
    if hasattr(array, "mask"):
        return array.tolist()
    if kind == "i" or (kind == "u" and size < 8):
        return memoryview(array.astype("=q").tobytes()).cast("q")
    if kind == "f" and size < 8:  # 0.1 stays 0.1, and does not become 0.10000000149
        return array.astype(str).astype(float).tolist()
    # Finer than microseconds, NumPy gives times as bare integers.
    if kind in "mM" and array.dtype.name.endswith(("ns]", "ps]")):
        coarse = array.astype(array.dtype.name[:-3] + "us]")
        if ((coarse != array) & (array == array)).any():
            raise ValueError(_TOO_FINE)
        array = coarse
    return [_plain(cell) for cell in array.tolist()] if kind == "O" else array.tolist()


def _plain(cell: Any) -> Any:
    """An object of a column, without NumPy's or pandas' wrapping."""
    if type(cell) is str or not _library(cell):
        return cell
    if getattr(cell, "nanosecond", 0) or getattr(cell, "nanoseconds", 0):
        raise ValueError(_TOO_FINE)
    if _library(cell) == "numpy":
        return list(_numpy_cells(cell)) if cell.ndim else _numpy_cells(cell.reshape(1))[0]
    unwrap = getattr(cell, "to_pydatetime", None) or getattr(cell, "to_pytimedelta", None)
    return unwrap() if unwrap else cell


def _pandas_cells(series: Any) -> Any:
    missing = series.isna()
    is_native = _library(series.dtype) == "numpy" and series.dtype.kind != "O"
    cells = _numpy_cells(series.to_numpy()) if is_native else series.tolist()
    if missing.any():
        cells = [None if gone else cell for cell, gone in zip(cells, missing.tolist(), strict=True)]
    return cells if is_native else [_plain(cell) for cell in cells]


def _polars_cells(series: Any) -> Any:
    if getattr(series.dtype, "time_unit", "") == "ns" and (series.to_physical() % 1000 != 0).any():
        raise ValueError(_TOO_FINE)
    if str(series.dtype) == "Float32":
        return [cell and float(cell) for cell in series.cast(str).to_list()]
    return series.to_list()


def _arrow_cells(array: Any) -> Any:
    name = str(array.type)
    if name.startswith(("int", "uint")) and not array.null_count:
        return _numpy_cells(array.to_numpy(zero_copy_only=False))
    if name == "float":
        array = array.cast("string").cast("double")
    if name.startswith(("timestamp[ns", "duration[ns")):
        arrow = optional_module("pyarrow", "arrow")
        coarse = arrow.duration("us") if name[0] == "d" else arrow.timestamp("us", array.type.tz)
        try:
            array = array.cast(coarse)
        except ValueError:
            raise ValueError(_TOO_FINE) from None
    return array.to_pylist()


_CELLS: dict[str, Callable[[Any], Any]] = {
    "numpy": _numpy_cells,
    "pandas": _pandas_cells,
    "polars": _polars_cells,
    "pyarrow": _arrow_cells,
}


def named_columns(source: Any) -> tuple[Sequence[object], Sequence[Any]] | None:
    """The headers and the columns of a table or a structured array. None for anything else."""
    library = _library(source)
    if library == "numpy" and (names := getattr(source.dtype, "names", None)):
        return names, [source[name].ravel() for name in names]
    if (
        library == "pandas"
        and hasattr(source, "to_frame")
        and any(getattr(source, "index", source).names)
    ):
        source = source.to_frame()
    if library == "pandas" and hasattr(source, "columns"):
        levels = [name for name in source.index.names if name and name not in source.columns]
        frame = source.reset_index(levels) if levels else source
        return list(frame.columns), [frame.iloc[:, n] for n in range(frame.shape[1])]
    if library == "polars" and hasattr(source, "lazy"):
        frame = source.lazy().collect()
        return frame.columns, frame.get_columns()
    if library == "pyarrow" and hasattr(source, "schema"):
        table = source.read_all() if hasattr(source, "read_all") else source
        return table.column_names, table.columns
    return None


def column_chunks(columns: dict[str, Any], done: int = 0, file: str = "") -> Iterator[Chunk]:
    """`columns` are by field, and of one length."""
    size = len(next(iter(columns.values()), ()))
    for start in range(0, size, _CHUNK):
        chunk = Chunk({}, done + start, min(_CHUNK, size - start))
        cells = {}
        for name, column in columns.items():
            try:
                cells[name] = cells_of(getattr(column, "iloc", column)[start : start + _CHUNK])
            except (ValueError, OverflowError) as error:
                place = Place(file) if file else None
                raise InputError(f"column {name}: {error}", column=name, place=place) from None
        yield chunk._replace(columns=cells, locate=lambda row, field: Place(file) if file else None)


def parquet_chunks(schema: Schema, file: str) -> Iterator[Chunk]:
    parquet, arrow = (
        optional_module("pyarrow.parquet", "arrow"),
        optional_module("pyarrow", "arrow"),
    )
    with opened(file) as stream:
        try:
            reader = parquet.ParquetFile(stream)
            headers, done = reader.schema_arrow.names, 0
            wanted = {n: headers[p] for n, p in field_places(schema, headers, Place(file)).items()}
            for batch in reader.iter_batches(_CHUNK, columns=list(wanted.values())):
                yield from column_chunks({n: batch[h] for n, h in wanted.items()}, done, file)
                done += batch.num_rows
        except (arrow.ArrowException, OSError) as error:
            raise InputError(f"cannot be read as Parquet: {error}", place=Place(file)) from error
