"""Runs the lexer and the LALR(1) parser that Lark has made from grammar.lark.

tools/parse_tables.py saves them in grammar.json, so that no program has to wait for Lark to be
imported and to analyse the grammar. Each state there maps a symbol to an action: a state to go to,
or `~n` to reduce by rule n.
"""

from __future__ import annotations

import json
import os
import re
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

END = "$END"


class Token(str):
    """A piece of the text, with the name of its terminal and where it starts."""

    type: str
    start: int

    @property
    def value(self) -> str:
        return str(self)

    @property
    def end(self) -> int:
        return self.start + len(self)


def new_token(text: str, type: str, start: int) -> Token:
    token = Token(text)
    token.type, token.start = type, start
    return token


class Unexpected(Exception):
    """A syntax error at `start`. `token` is None if the text there is no token at all."""

    def __init__(self, start: int, token: Token | None, accepted: set[str]) -> None:
        self.start, self.token, self.accepted = start, token, accepted


class Rule(NamedTuple):
    """One alternative of a rule of the grammar, with `size` symbols.

    Attributes:
        children: The arguments of `method`. Each is the place of a symbol, `~place` for a symbol
            whose own children are spliced in, or None for an optional part that is missing.
        passes_one_on: A single child stands for the whole rule, as the grammar says with `?`.
    """

    name: str
    size: int
    children: list[int | None]
    method: str
    passes_one_on: bool


class Parser:
    """Calls the method of `builder` for each rule that it has parsed, if there is such a method."""

    def __init__(self, builder: object) -> None:
        with open(os.path.join(os.path.dirname(__file__), "grammar.json"), "rb") as file:
            tables = json.load(file)
        self._states: list[dict[str, int]] = tables["states"]
        self._rules = [Rule(*rule) for rule in tables["rules"]]
        self._methods = [getattr(builder, rule.method, None) for rule in self._rules]
        self._ignored, self._end = tables["ignored"], tables["end"]
        self._lexer = re.compile("|".join(f"(?P<{n}>{form})" for n, form in tables["tokens"]))

    def parse(self, text: str, screened: Callable[[Iterator[Token]], Iterator[Token]]) -> Any:
        """The result of the first rule. Every token passes through `screened` on its way."""
        stack: list[int] = [0]
        values: list[Any] = []
        end = 0
        for token in screened(self._tokens(text)):
            self._feed(token, stack, values)
            end = token.start + len(token)
        self._feed(new_token("", END, end), stack, values)
        return values[-1]

    def _tokens(self, text: str) -> Iterator[Token]:
        start = 0
        while start < len(text):
            if not (found := self._lexer.match(text, start)) or not found.lastgroup:
                raise Unexpected(start, None, set())
            if found.lastgroup not in self._ignored:
                yield new_token(found[0], found.lastgroup, start)
            start = found.end()

    def _feed(self, token: Token, stack: list[int], values: list[Any]) -> None:
        states = self._states
        while (action := states[stack[-1]].get(token.type)) is not None and action < 0:
            name, size, children, _, passes_one_on = self._rules[~action]
            first = len(values) - size
            arguments: list[Any] = []
            for place in children:
                if place is None or place >= 0:
                    arguments.append(None if place is None else values[first + place])
                elif arguments:
                    arguments += values[first + ~place]
                else:  # Taking the list over keeps a long repetition linear.
                    arguments = values[first + ~place]
            del values[first:], stack[first + 1 :]
            if passes_one_on and len(arguments) == 1:
                values.append(arguments[0])
            else:
                method = self._methods[~action]
                values.append(method(*arguments) if method else arguments)
            stack.append(states[stack[-1]][name])
            if token.type == END and stack[-1] == self._end:
                return
        if action is None:
            choices = [symbol for symbol in states[stack[-1]] if symbol.isupper()]
            raise Unexpected(token.start, token, {c for c in choices if self._accepts(c, stack[:])})
        stack.append(action)
        values.append(token)

    def _accepts(self, symbol: str, stack: list[int]) -> bool:
        """A state may reduce on a token that turns out not to fit, so follow the reductions."""
        while (action := self._states[stack[-1]].get(symbol)) is not None and action < 0:
            rule = self._rules[~action]
            del stack[len(stack) - rule.size :]
            stack.append(self._states[stack[-1]][rule.name])
            if symbol == END and stack[-1] == self._end:
                return True
        return action is not None
