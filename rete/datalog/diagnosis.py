"""Turns a syntax error from `parser` into a helpful message.

The grammar has no rules for the features of Soufflé that are left out. They are recognized here,
from the text around the error, so that the message can name the feature and suggest a way round.
"""

from __future__ import annotations

import re

from rete.datalog.lalr import END, Unexpected
from rete.datalog.syntax import Mistake

_ADVICE = {
    "annotations": "Take them out.",
    "records": "Give each field an attribute of its own.",
    "algebraic data types (ADTs)": "Use a relation for each branch.",
    "counters (autoinc)": "Make an identifier from the values, with cat.",
    "choice domains": "Choose with min or max.",
    "subsumption rules": "Derive all, and then keep the best with min or max.",
    "user-defined aggregates": "A derivation written in Python can use agg.custom.",
    "lattices": "Use min or max.",
    "size limits (.limitsize)": "Bound the recursion with a test.",
    "debug_delta relations": "Take them out.",
    "iteration counts": "Count in an attribute.",
}
# Each entry has a pattern for the text just before the error, a pattern for the text from the error
# on, and the feature. The first entry that matches wins.
_LEFT_OUT = [
    ("", r"@!?\[", "annotations"),
    ("", r"\[|nil\b", "records"),
    (r"\.type\s+\w+\s*=[\w\s|]*", r"\{", "algebraic data types (ADTs)"),
    ("", r"\$[A-Za-z_]\w*", "algebraic data types (ADTs)"),
    ("", r"\$|autoinc\b", "counters (autoinc)"),
    ("", r"choice-domain", "choice domains"),
    (r"\)\s*", r"<=(?=\s*[\w?]+\s*\()", "subsumption rules"),
    ("", r"@@\w*", "user-defined aggregates"),
    ("", r"\.lattice\b", "lattices"),
    (r":\s*\w+\s*", r"<\s*>", "lattices"),
    ("", r"\.limitsize\b", "size limits (.limitsize)"),
    (r"\.decl\s+\w+\s*", r"=\s*debug_delta", "debug_delta relations"),
    ("", r"recursive_iteration_cnt", "iteration counts"),
]

_KEYWORDS = ("QUALIFIER", "AGGREGATE", "FUNCTOR", "TEST", "AS", "TRUTH", "PREFIX", "INFIX")
_PUNCTUATION = {
    "DOT": "a full stop",
    "COMMA": "a comma",
    "CLOSE": "a closing bracket",
    "LPAR": "an opening bracket",
    "RBRACE": "a closing brace",
    "COLON": "a colon",
    "EQUAL": "=",
    "NAME": "a name",
    "NUMBER": "a value",
}


def diagnose(error: Unexpected, text: str) -> Mistake:
    token, start = error.token, error.start
    if token is not None and token.type == END:
        return Mistake(f"the text ends too soon.{_expected(error)}", (start, start + 1))
    before = text[max(0, start - 200) : start]
    for context, beginning, feature in _LEFT_OUT:
        found = re.compile(beginning).match(text, start)
        if found and re.search(rf"(?:{context})\Z", before):
            return Mistake(
                f"{feature} are not supported. {_ADVICE[feature]}", found.span(), feature
            )
    if found := re.compile(r"#\s*\w*|\.include\b|\.once\b").match(text, start):
        return Mistake("this is for the preprocessor, and cannot stand here.", found.span())
    if text.startswith("/*", start):
        return Mistake("this comment has no */ to end it.", (start, start + 2))
    if token is None and text[start] == '"':
        return Mistake("this string has no closing quote on its line.", (start, start + 1))
    if token is None:
        hint = ' Strings go in plain "double quotes".' if text[start] in "'\u201c\u201d" else ""
        return Mistake(f"{text[start]!r} has no meaning here.{hint}", (start, start + 1))
    span = (start, start + len(token))
    if token == "(" and (called := re.search(r"[A-Za-z_]\w*\Z", before)):
        message = f"{called[0]} is not a built-in functor. Call your own as @{called[0]}(...)."
        return Mistake(message, (start - len(called[0]), start), called[0])
    if token.type in _KEYWORDS and token[0].isalpha() and "NAME" in error.accepted:
        return Mistake(f"{token} is a keyword, and cannot be used as a name.", span)
    if re.search(r"\bnot\s+\Z", before):
        return Mistake("negation is written `!name(...)`, and not with `not`.", span)
    return Mistake(f"{token.value[:40]!r} cannot stand here.{_expected(error)}", span)


def _expected(error: Unexpected) -> str:
    accepted = error.accepted
    if END in accepted:
        return " Expected a fact, a rule, or a directive such as .decl."
    choices = [words for name, words in _PUNCTUATION.items() if name in accepted]
    return f" Expected {' or '.join(choices)}." if choices else ""
