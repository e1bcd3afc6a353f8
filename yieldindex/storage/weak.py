"""A mapping that does not keep its values alive."""

from __future__ import annotations

from collections.abc import Hashable
from functools import partial
from typing import Any
from weakref import ref


class WeakValues:
    """Unlike the standard one it runs no bytecode, in which Ctrl-C would strike or be lost."""

    def __init__(self) -> None:
        self.references: dict[Hashable, ref[Any]] = {}

    def get(self, key: Hashable) -> Any:
        reference = self.references.get(key)
        return None if reference is None else reference()

    def put(self, key: Hashable, value: Any) -> Any:
        self.references[key] = ref(value, partial(self.references.pop, key))
        return value

    def values(self) -> list[Any]:
        found = [reference() for reference in list(self.references.values())]
        return [value for value in found if value is not None]
