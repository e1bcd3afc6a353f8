"""A rule's action: its callback, and how to read the callback's arguments from a match's row."""

from __future__ import annotations

from typing import Any

import cython

from rete.language.rules import Rule
from rete.matching.match_layout import MatchLayout
from rete.network.expressions import Literal, Value

if not cython.compiled:
    from yieldindex.native import Size, Words


class Action:
    """Builds only the values that the callback takes, and passes them by position if it can."""

    def __init__(self, rule: Rule, engine: object) -> None:
        self.callback = rule.callback
        self.parameters = rule._on_match.parameters
        self.keywords = rule._on_match.keywords  # The last few parameters, which go by name.
        self.is_async: cython.bint = rule._on_match.is_async
        self.engine = engine
        self.readers: tuple[Value, ...] = ()

    def read_from(self, layout: MatchLayout) -> None:
        """The rule's matches have this layout from now on."""
        variables = {**layout.variables, "engine": Literal(self.engine)}
        self.readers = tuple([variables[name] for name in self.parameters])

    def arguments(self, words: Words) -> tuple[Any, ...]:
        reader: Value
        return tuple([reader.get(words) for reader in self.readers])

    def call(self, arguments: tuple[Any, ...]) -> object:
        if not self.keywords:
            return self.callback(*arguments)
        split: Size = len(arguments) - len(self.keywords)
        named = dict(zip(self.keywords, arguments[split:], strict=True))
        return self.callback(*arguments[:split], **named)
