"""A mapping that does not keep its values alive, so that an index is freed with its last user."""

from __future__ import annotations

from collections.abc import Hashable
from functools import partial
from typing import Any
from weakref import ref


class WeakValues:
    """A small replacement for `weakref.WeakValueDictionary`.

    The standard class runs Python bytecode, even in the callback that removes an entry. Ctrl-C
    could interrupt that bytecode, and inside the callback the interrupt would be lost. This class
    runs no bytecode once it is compiled.
    """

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
