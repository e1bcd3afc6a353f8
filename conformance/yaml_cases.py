"""Runs the core cases of the datalog-conformance package, which must be installed.

    python -m conformance.yaml_cases

Its rules have no declarations and spell negation `not`, so each relation is given to the text as
a Python class whose fields hold anything, and `not` becomes `!`. The cases
disagree about a variable that only a negated atom has: those from Nemo take it as that negation's
own, and another expects an error. So in Nemo's cases it gets the underscore that says so here.
"""

from __future__ import annotations

import re
import sys
from collections import Counter
from typing import Any

import attrs
import yaml
from datalog_conformance.plugin import discover_yaml_tests, get_tests_dir
from datalog_conformance.runner import ConformanceFailure, YamlTestRunner

from rete import Engine, Fact, ReteError

CORE = ("basic", "errors", "negation", "recursion")
# The package's name for each kind of mistake, by the words of our message.
CODES = {
    "ungrounded": "unbound_variable",
    "_ stands only": "safety_violations",
    "through a negation": "cyclic_negation",
    "wrong number of arguments": "arity_mismatch",
    "no value for": "arity_mismatch",
    " has field": "arity_mismatch",
}
STRING = r'"(?:\\.|[^"\\])*"'


class Refusal(Exception):
    def __init__(self, error: ReteError) -> None:
        super().__init__(str(error))
        self.code = next((code for words, code in CODES.items() if words in str(error)), None)


class SafetyViolationError(Refusal):
    """The package's name for a variable that only a negation has."""


class Evaluator:
    def __init__(self, is_nemo: bool) -> None:
        self.is_nemo = is_nemo

    def evaluate(self, program: Any) -> dict[str, set[tuple[object, ...]]]:
        arities = {name: len(rows[0]) for name, rows in program.facts.items() if rows}
        for rule in program.rules:
            arities = {**atoms_of(rule), **arities}
        classes = {name: new_class(name, arity) for name, arity in arities.items()}
        rules = map(with_own_variables, program.rules) if self.is_nemo else program.rules
        text = "\n".join(rule.rstrip(". \n") + "." for rule in rules)
        text = re.sub(rf"({STRING})|\bnot\s+", lambda found: found[1] or "!", text)
        engine = Engine()
        try:
            for name in arities.keys() & program.facts.keys():
                engine.load(classes[name], program.facts[name])
            engine.add_program(text, classes=classes.values())
        except ReteError as error:
            before = text.split("\n")[error.line - 1][: error.column] if error.line else ""
            is_negated = re.search(r"!\w+\([^)]*$", before)
            raise (SafetyViolationError if is_negated else Refusal)(error) from error
        return {name: {*map(attrs.astuple, engine.facts(cls))} for name, cls in classes.items()}


def with_own_variables(rule: str) -> str:
    positive = set(re.findall(r"\w+", re.sub(r"\bnot\s+\w+\([^)]*\)", "", rule)))
    return re.sub(
        r"\b[A-Z]\w*\b(?!\()", lambda name: "_" * (name[0] not in positive) + name[0], rule
    )


def atoms_of(rule: str) -> dict[str, int]:
    """The number of arguments of each relation in a rule."""
    arities, open_atoms = {}, []
    for token in re.findall(rf"{STRING}|\w*\s*\(\s*\)|\w*\(|[),]", rule):
        if token.endswith("("):
            open_atoms.append([token[:-1], 1])
        elif token == "," and open_atoms:
            open_atoms[-1][1] += 1
        elif token == ")":
            arities.update([open_atoms.pop()])
        elif token.endswith(")"):
            arities[token.partition("(")[0].strip()] = 0
    return {name: arity for name, arity in arities.items() if name}


def new_class(name: str, arity: int) -> type:
    return type(name, (Fact,), {"__annotations__": {f"field{n}": object for n in range(arity)}})


def main() -> int:
    yaml.SafeLoader = yaml.CSafeLoader  # some of the cases are megabytes long
    totals = Counter()
    for folder in CORE:
        for _, case in discover_yaml_tests(get_tests_dir() / folder):
            try:
                YamlTestRunner(Evaluator("nemo" in case.tags)).run_test_case(case)
                totals["passed"] += 1
            except (ConformanceFailure, Refusal, ReteError) as failure:
                print(f"FAILED {case.name}: {type(failure).__name__}")
                totals["FAILED"] += 1
    print(", ".join(f"{count} {verdict}" for verdict, count in totals.most_common()))
    return 1 if totals["FAILED"] else 0


if __name__ == "__main__":
    sys.exit(main())
