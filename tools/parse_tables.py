"""Turns rete/datalog/grammar.lark into the tables of grammar.json, which `rete.datalog.lalr` runs.

Run `make grammar` after a change to the grammar. Lark needs a tenth of a second to analyse it,
which every program would otherwise spend before it could read any Datalog.
"""

import json
from pathlib import Path
from typing import Any

from lark import Lark
from lark.parsers.lalr_analysis import Shift

GRAMMAR = Path(__file__).parents[1] / "rete" / "datalog" / "grammar.lark"


def _children(rule: Any) -> list[int | None]:
    """The arguments of a rule's method, in the form that `lalr.Rule` describes."""
    symbols = iter(enumerate(rule.expansion))
    children: list[int | None] = []
    for is_missing in rule.options.empty_indices or [False] * len(rule.expansion):
        if is_missing:
            children.append(None)
            continue
        place, symbol = next(symbols)
        if not symbol.is_term:
            children.append(~place if symbol.name.startswith("_") else place)
        elif rule.options.keep_all_tokens or not symbol.filter_out:
            children.append(place)
    return children


def tables() -> dict[str, Any]:
    lark = Lark(GRAMMAR.read_text(encoding="utf-8"), parser="lalr", lexer="basic")
    lexer, table = lark.parser.lexer, lark.parser.parser.parser.parse_table
    tokens = [[each.name, each.pattern.to_regexp()] for each in lexer.scanner.terminals]
    assert not lexer.callback, "a keyword also matches a pattern, which `lalr` cannot sort out"
    rules = sorted(lark.rules, key=lambda rule: (rule.origin.name, rule.order))
    # Lark numbers the states differently in each run, so we number them as they are reached.
    order, states = [table.start_states["start"]], []
    for state in order:
        actions = {}
        for symbol, (action, argument) in sorted(table.states[state].items()):
            if action is Shift and argument not in order:
                order.append(argument)
            actions[symbol] = order.index(argument) if action is Shift else ~rules.index(argument)
        states.append(actions)
    return {
        "tokens": tokens,
        "ignored": sorted(lexer.ignore_types),
        "rules": [
            [
                rule.origin.name,
                len(rule.expansion),
                _children(rule),
                rule.alias or rule.origin.name,
                bool(rule.options.expand1 and not rule.alias),
            ]
            for rule in rules
        ],
        "states": states,
        "end": order.index(table.end_states["start"]),
    }


def as_text() -> str:
    """One line for each token, rule and state, so that a diff can be read."""

    def spelled(part: Any) -> str:
        if not isinstance(part, list):
            return json.dumps(part)
        return "[\n" + ",\n".join(json.dumps(item, separators=(",", ":")) for item in part) + "\n]"

    return "{" + ",\n".join(f'"{name}": {spelled(part)}' for name, part in tables().items()) + "}\n"


if __name__ == "__main__":
    GRAMMAR.with_suffix(".json").write_text(as_text(), encoding="utf-8")
