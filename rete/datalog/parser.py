"""Parses text into the statements of `syntax`, by grammar.lark, which `lalr` runs.

The limits on size and nesting are enforced while parsing, so that later stages can recurse on the
tree. Syntax errors go to `diagnosis` for their message.
"""

from __future__ import annotations

import math
import re
from collections import deque
from collections.abc import Iterator, Sequence
from functools import cache
from itertools import pairwise
from typing import Any

from rete.data.decoding import LONGEST_LINE
from rete.datalog.diagnosis import diagnose
from rete.datalog.lalr import Parser, Token, Unexpected, new_token
from rete.datalog.syntax import (
    MAX_AGGREGATE_DEPTH,
    MAX_DEPTH,
    MAX_DIGITS,
    MAX_TOKENS,
    Component,
    Declaration,
    Directive,
    FunctorDeclaration,
    Instance,
    Mistake,
    Name,
    Override,
    Reference,
    SourceText,
    Span,
    Statement,
    SyntaxNode,
    TextRule,
    TypeDeclaration,
)

# The infix operators by precedence, from the loosest binding to the tightest.
_LEVELS = ["lor", "lxor", "land", "bor", "bxor", "band", "bshl bshr bshru", "+ -", "* / %", "^"]
_PRECEDENCE = {symbol: n for n, level in enumerate(_LEVELS) for symbol in level.split()}
_ESCAPES = dict(zip("\"'\\abfnrtv", "\"'\\\a\b\f\n\r\t\v", strict=True))


def parse(source: SourceText) -> list[Statement]:
    if len(source.text) > LONGEST_LINE:
        for start, end in pairwise(source.line_starts):
            if end - start > LONGEST_LINE + 1:
                raise Mistake(f"a line may have at most {LONGEST_LINE:,} characters.", (start, end))
    try:
        statements: Any = _parser().parse(source.text, _screened)
    except Unexpected as error:
        raise diagnose(error, source.text) from None
    return list(statements)


@cache
def _parser() -> Parser:
    return Parser(_Builder())


def _screened(tokens: Iterator[Token]) -> Iterator[Token]:
    """Settle what the lexer cannot tell without the tokens around."""
    recent: deque[Token] = deque([new_token("", "", 0)] * 3, 3)
    is_in_rule = is_in_functor = False
    for token in _within_limits(tokens):
        # In `a(x) :- b(y), x = y.c(1).` the full stop ends the rule, as no atom can stand there.
        if token.type == "PATH" and is_in_rule and _is_operator(recent[-1]):
            variable, stop, rest = token.partition(".")
            yield new_token(variable, "NAME", token.start)
            yield new_token(stop, "DOT", token.start + len(variable))
            token = new_token(rest, "PATH" if "." in rest else "NAME", token.end - len(rest))
            is_in_rule = False
        # `stateful` lets a C++ functor see the symbol table, and is no keyword anywhere else.
        ends_functor = is_in_functor and (recent[0], recent[1]) == (")", ":")
        is_in_functor = token.type == "FUNCTOR_DECL" or (is_in_functor and not ends_functor)
        is_in_rule = token == ":-" or (is_in_rule and token != ".")
        recent.append(token)
        if not (ends_functor and token == "stateful"):
            yield token


def _is_operator(token: Token) -> bool:
    is_comparator = token in ("=", "!=", "<", "<=", ">", ">=")
    return is_comparator or token.type in ("INFIX", "PREFIX", "MINUS", "CARET")


def _within_limits(tokens: Iterator[Token]) -> Iterator[Token]:
    """Pass the tokens on, and raise at the first one past a limit on nesting or length."""
    depth = count = 0
    for token in tokens:
        count = 0 if token[0] == "." else count + 1
        depth += (token in ("(", "{")) - (token in (")", "}"))
        if depth > MAX_DEPTH:
            raise _too_deep(_span(token))
        if count > MAX_TOKENS:
            message = f"a rule or declaration may have at most {MAX_TOKENS:,} tokens. Split it."
            raise Mistake(message, _span(token))
        yield token


def _too_deep(span: Span) -> Mistake:
    message = (
        f"brackets and operators may nest at most {MAX_DEPTH} deep. Name a part with `x = ...`."
    )
    return Mistake(message, span)


def _span(first: Any, last: Any = None) -> Span:
    last = first if last is None else last
    start = first.span[0] if isinstance(first, SyntaxNode) else first.start
    return start, last.span[1] if isinstance(last, SyntaxNode) else last.end


def _name(token: Token) -> Name:
    return Name(token.value, _span(token))


def _node(kind: str, value: object, parts: Sequence[SyntaxNode], span: Span) -> SyntaxNode:
    node = SyntaxNode(kind, value, parts, span)
    if node.depth > MAX_DEPTH + 4:  # a rule, a conjunction and a literal stand above it
        raise _too_deep(span)
    return node


def _string(token: Token) -> str:
    def unescape(match: re.Match[str]) -> str:
        if match[1] not in _ESCAPES:
            start = _span(token)[0] + 1 + match.start()
            message = f"{match[0]} is not an escape. Write \\\\ for a backslash."
            raise Mistake(message, (start, start + 2))
        return _ESCAPES[match[1]]

    text: str = token.value[1:-1]
    return re.sub(r"\\(.)", unescape, text) if "\\" in text else text


def _number(token: Token) -> int | float:
    if len(token) > MAX_DIGITS or (token.type == "FLOAT" and math.isinf(float(token))):
        raise Mistake(f"this number is too long: the most is {MAX_DIGITS} digits.", _span(token))
    if token.type == "FLOAT":
        return float(token)
    if token.type == "ADDRESS":
        parts = [int(part) for part in token.split(".")]
        if max(parts) > 255:
            raise Mistake("the parts of an IP address go up to 255.", _span(token))
        return int.from_bytes(parts)
    return int(token.removesuffix("u"), {"0x": 16, "0b": 2}.get(token[:2], 10))


def _aggregate_depth(node: SyntaxNode) -> int:
    return (node.kind == "aggregate") + max(map(_aggregate_depth, node.parts), default=0)


class _Builder:
    """Builds the syntax tree. Each method is called for the rule of the grammar that has its name.

    The method for a statement returns a list, as `.decl a, b(x: number)` declares two relations.
    """

    def start(self, *statements: list[Statement]) -> list[Statement]:
        return [statement for each in statements for statement in each]

    def declaration(self, names: list[Name], *rest: Any) -> list[Statement]:
        attributes = [part for part in rest if isinstance(part, tuple)]
        qualifiers = frozenset(part.value for part in rest if isinstance(part, Token))
        declared: list[Statement] = [Declaration(name, attributes, qualifiers) for name in names]
        kinds = sorted(qualifiers & {"input", "output", "printsize"})
        return declared + [Directive(kind, name, ()) for kind in kinds for name in names]

    def attribute(self, name: Token, type: Token) -> tuple[Name, Name]:
        return _name(name), _name(type)

    def subtype(self, name: Token, base: Token) -> list[Statement]:
        return [TypeDeclaration(_name(name), [_name(base)], is_subtype=True)]

    def union(self, name: Token, *members: Token) -> list[Statement]:
        return [TypeDeclaration(_name(name), [*map(_name, members)], is_subtype=False)]

    def old_type(self, keyword: Token, name: Token) -> list[Statement]:
        """Soufflé's legacy declarations: `.type T`, `.symbol_type T` and `.number_type T`."""
        base = Name("number" if keyword == ".number_type" else "symbol", _span(keyword))
        return [TypeDeclaration(_name(name), [base], is_subtype=True)]

    def directive(self, keyword: Token, names: list[Name], options: Any = ()) -> list[Statement]:
        return [Directive(keyword[1:], name, options) for name in names]

    def options(self, *options: object) -> list[object]:
        return [option for option in options if option is not None]

    def option(self, name: Token, value: Token) -> tuple[Name, str]:
        return _name(name), _string(value) if value.type == "STRING" else value.value

    def names(self, *names: Token) -> list[Name]:
        return [*map(_name, names)]

    def pragma(self, *strings: Token) -> list[Statement]:
        return []

    def component(
        self, keyword: Token, head: Reference, bases: list[Reference], body: list[Statement]
    ) -> list[Statement]:
        return [Component(head, bases, body)]

    def reference(self, name: Token, arguments: list[Name] | None) -> Reference:
        return Reference(_name(name), arguments or ())

    def instance(self, keyword: Token, name: Token, component: Reference) -> list[Statement]:
        return [Instance(_name(name), component)]

    def override(self, keyword: Token, name: Token) -> list[Statement]:
        return [Override(_name(name))]

    def functor(self, keyword: Token, name: Token, *types: Token | None) -> list[Statement]:
        *parameters, result = map(_name, filter(None, types))
        return [FunctorDeclaration(_name(name), parameters, result)]

    def parameter(self, *name_and_type: Token) -> Token:
        return name_and_type[-1]

    def fact(self, atom: SyntaxNode) -> list[Statement]:
        return [TextRule([atom], None)]

    def rule(
        self, heads: Sequence[SyntaxNode], body: SyntaxNode, plan: object = None
    ) -> list[Statement]:
        return [TextRule(heads, body)]

    def heads(self, *atoms: SyntaxNode) -> Sequence[SyntaxNode]:
        return atoms

    arguments = heads

    def disjunction(self, *parts: SyntaxNode) -> SyntaxNode:
        return _node("or", None, parts, _span(parts[0], parts[-1]))

    def conjunction(self, *parts: SyntaxNode) -> SyntaxNode:
        return _node("and", None, parts, _span(parts[0], parts[-1]))

    def negation(self, sign: Token, literal: SyntaxNode) -> SyntaxNode:
        return _node("not", None, [literal], _span(sign, literal))

    def comparison(self, left: SyntaxNode, symbol: str, right: SyntaxNode) -> SyntaxNode:
        return _node("comparison", symbol, [left, right], _span(left, right))

    def comparator(self, symbol: Token) -> str:
        return str(symbol.value)

    def truth(self, word: Token) -> SyntaxNode:
        return SyntaxNode("truth", word == "true", (), _span(word))

    def atom(self, name: Token, arguments: Sequence[SyntaxNode] | None, end: Token) -> SyntaxNode:
        return _node("atom", name.value, arguments or (), _span(name, end))

    def expression(self, first: SyntaxNode, *rest: Any) -> SyntaxNode:
        """Nest a flat list of operands and operators by precedence, grouping from the left."""
        operands, symbols = [first], list[str]()

        def reduce(level: int) -> None:
            while symbols and _PRECEDENCE[symbols[-1]] >= level:
                pair = operands[-2:]
                operands[-2:] = [_node("call", symbols.pop(), pair, _span(*pair))]

        for symbol, operand in zip(rest[::2], rest[1::2], strict=True):
            reduce(_PRECEDENCE[symbol])
            symbols.append(symbol.value)
            operands.append(operand)
        reduce(0)
        return operands[0]

    def prefixed(self, sign: Token, operand: SyntaxNode) -> SyntaxNode:
        if sign == "-" and operand.kind == "constant" and not isinstance(operand.value, str):
            return SyntaxNode("constant", -operand.value, (), _span(sign, operand))
        return _node("call", "neg" if sign == "-" else sign.value, [operand], _span(sign, operand))

    def variable(self, name: Token) -> SyntaxNode:
        return SyntaxNode("wildcard" if name == "_" else "variable", name.value, (), _span(name))

    def constant(self, token: Token) -> SyntaxNode:
        if token.type == "STRING":
            return SyntaxNode("constant", _string(token), (), _span(token))
        kind = "unsigned" if token.endswith("u") else "constant"
        return SyntaxNode(kind, _number(token), (), _span(token))

    def cast(self, word: Token, expression: SyntaxNode, type: Token, end: Token) -> SyntaxNode:
        return _node("cast", type.value, [expression], _span(word, end))

    def call(self, name: Token, arguments: Sequence[SyntaxNode] | None, end: Token) -> SyntaxNode:
        return _node("call", name.value, arguments or (), _span(name, end))

    def extreme(
        self, name: Token, first: SyntaxNode, rest: Sequence[SyntaxNode], end: Token
    ) -> SyntaxNode:
        """The functors `min(a, b)` and `max(a, b)`, whose names are lexed as aggregates."""
        if name not in ("min", "max"):
            message = f"{name} is an aggregate, and no functor. Write `{name} x : {{ ... }}`."
            raise Mistake(message, _span(name, end))
        return self.call(name, [first, *rest], end)

    def aggregate(self, name: Token, value: SyntaxNode | None, body: SyntaxNode) -> SyntaxNode:
        if (name == "count") != (value is None):
            form = "count" if name == "count" else f"{name} x"
            raise Mistake(f"write this aggregate as `{form} : {{ ... }}`.", _span(name))
        value = value or SyntaxNode("constant", 1, (), _span(name))
        node = _node("aggregate", name.value, [value, body], _span(name, body))
        if _aggregate_depth(node) > MAX_AGGREGATE_DEPTH:
            message = f"aggregates may nest at most {MAX_AGGREGATE_DEPTH} deep."
            raise Mistake(message, _span(name))
        return node
