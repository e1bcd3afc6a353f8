"""Turns chunks into batches of facts, which is the last step of every load."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

from rete.data.chunks import MISSING, Chunk
from rete.errors import show
from rete.language.schema import Schema


class Batch(NamedTuple):
    """Facts that are ready to insert: either `columns`, or `facts` if `columns` is None.

    Columns follow the order of `Schema.columns`, and save building an object for each fact.
    """

    columns: list[Any] | None
    facts: list[object]


def packed(schema: Schema, chunks: Iterable[Chunk | list[object]]) -> Iterator[Batch]:
    """Make a batch of each chunk, as columns if the constructor would only store the values."""
    for chunk in chunks:
        if not isinstance(chunk, Chunk):
            yield Batch(None, chunk)
            continue
        lacking = [schema.fields[name] for name in schema.columns if name not in chunk.columns]
        is_direct = schema.is_plain and not schema.key and chunk.columns.keys() <= {*schema.columns}
        # Only the constructor can make a default that depends on the other fields.
        late = [n for n in chunk.columns if getattr(schema.fields[n].default, "takes_self", False)]
        is_direct = is_direct and not any(c is MISSING for n in late for c in chunk.columns[n])
        if is_direct and schema.columns and all(field.is_fixed for field in lacking):
            columns = {**chunk.columns, **{f.name: [f.default] * chunk.size for f in lacking}}
            yield Batch([columns[name] for name in schema.columns], [])
        else:
            rows = (
                {n: cells[i] for n, cells in chunk.columns.items() if cells[i] is not MISSING}
                for i in range(chunk.size)
            )
            yield Batch(None, [construct(schema, row, chunk, i) for i, row in enumerate(rows)])


def construct(schema: Schema, values: Mapping[str, object], chunk: Chunk, index: int) -> object:
    """Build a fact, and report a constructor's exception at the row `index` of the chunk."""
    try:
        return schema.construct(values)
    except Exception as error:
        message = f"{schema.name} refused {show(values)}: {error!r}"
        raise chunk.error(index, None, message) from error
