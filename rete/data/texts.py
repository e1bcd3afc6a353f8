"""A column of strings that is still one run of bytes, so that loading makes no object for a cell.

`splitter` and `frames` make such columns, and `rete.runtime.bulk_load` reads their bytes. To all
other code they are sequences of strings.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any


class Texts(Sequence[str]):
    """Cell n is `data[starts[n]:ends[n]]`.

    `data` is an ASCII string or a view of UTF-8, and the other two are views of int64.
    """

    def __init__(self, data: str | memoryview, starts: memoryview, ends: memoryview) -> None:
        self.data, self.starts, self.ends = data, starts, ends

    def __len__(self) -> int:
        return len(self.starts)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return list(map(self._cell, self.starts[index], self.ends[index]))
        return self._cell(self.starts[index], self.ends[index])

    def __iter__(self) -> Iterator[str]:
        return map(self._cell, self.starts, self.ends)

    def _cell(self, start: int, end: int) -> str:
        cell = self.data[start:end]
        return cell if isinstance(cell, str) else str(cell, "utf-8")

    def tolist(self) -> list[str]:
        return list(self)


PACKED = (memoryview, Texts)  # The columns whose cells are no Python objects.
