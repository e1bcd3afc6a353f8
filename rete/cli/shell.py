"""Carries out the entries of `rete shell`, which `terminal` reads.

An entry is a command, a query or Datalog text. Each piece of text becomes a program of its own in
the engine, so that a rule can later be removed by its number.
"""

from __future__ import annotations

import re
import shlex
from collections.abc import Callable
from itertools import count
from pathlib import Path
from typing import Any

from rete.datalog.alternatives import Expander
from rete.datalog.parser import parse
from rete.datalog.scopes import grounded
from rete.datalog.syntax import Mistake, SourceText, SyntaxNode, TextRule
from rete.datalog.vocabulary import ANSWER
from rete.engine import Engine
from rete.errors import ReteError, RuleError, suggestion
from rete.explanation.reports import printable
from rete.language.conditions import pattern
from rete.language.expressions import V
from rete.language.facts import Fact
from rete.language.schema import schema_of
from rete.runtime.internals import Internals

HELP = """\
.decl edge(a: number, b: number)    declare a relation
edge(1, 2).                         add a fact
path(x, y) :- edge(x, y).           add a rule; it may take several lines
?- path(1, y), y > 2.               query
retract edge(1, 2)                  take a fact back
why path(1, 2)                      show a proof, or what is missing for one
watch path, unwatch path            print its changes, or stop
rules, remove 1                     list the rules by number, or take one out
relations                           list the relations, with their sizes
load edge FILE                      insert the facts of a file
draw FILE                           draw the network: .html, .svg or .dot
help, quit"""
COMMANDS = (
    "retract",
    "why",
    "watch",
    "unwatch",
    "rules",
    "remove",
    "relations",
    "load",
    "draw",
    "help",
    "quit",
    "exit",
)
_MOST_ROWS = 100


def command_in(text: str) -> tuple[str, str]:
    """Split an entry into its command and the rest. `?-` is "query", and Datalog text is ""."""
    word, rest = [*text.split(None, 1), "", ""][:2]
    if word.rstrip(".") in COMMANDS and not rest.startswith("("):
        return word.rstrip("."), rest.strip()
    return ("query", text.strip()[2:]) if text.strip().startswith("?-") else ("", text)


def is_complete(text: str) -> bool:
    """Whether an entry is finished, or continues on the next line.

    An entry continues while a bracket is open, after a comma or a semicolon, and while a rule lacks
    its full stop. An empty line always ends it.
    """
    bare = re.sub(r'"(\\.|[^"\\])*"|//.*', "", text).strip()
    if text.endswith("\n") or command_in(text)[0] not in ("", "query"):
        return True
    is_open = bare.count("(") > bare.count(")") or bare.count("{") > bare.count("}")
    return not (is_open or bare.endswith((",", ";")) or (":-" in bare and not bare.endswith(".")))


class Shell:
    """A conversation with one engine. The command `name` is carried out by the method `_name`."""

    def __init__(self, engine: Engine, write: Callable[[str], object]) -> None:
        self.engine = engine
        self._internals = Internals(engine)
        self._write = write
        # The text of each entry that has rules, by the number that `rules` shows.
        self._entered: dict[str, str] = {}
        self._numbers = count(1)
        # The lines that `watch` has collected during the current entry.
        self._changes: list[str] = []

    @property
    def relations(self) -> list[str]:
        return list(self._internals.signatures)

    def enter(self, text: str) -> bool:
        """Carry out one entry, and print any error instead of raising it. False means quit."""
        command, rest = command_in(text)
        if command in ("quit", "exit"):
            return False
        try:
            if text.strip():
                getattr(self, f"_{command or 'add'}")(rest)
                self.engine.run()
        except Exception as error:
            self._write(
                f"error: {error if isinstance(error, ReteError | OSError) else repr(error)}"
            )
        except KeyboardInterrupt:
            self._write("interrupted. A rule that never ends can be taken out with `remove`.")
        self._list(sorted(self._changes))
        self._changes.clear()
        return True

    def _list(self, lines: list[str]) -> None:
        for line in lines[:_MOST_ROWS]:
            self._write(printable(line))
        if len(lines) > _MOST_ROWS:
            self._write(f"... and {len(lines) - _MOST_ROWS:,} more")

    def _add(self, text: str) -> None:
        if re.fullmatch(r"\w+( \w.*)?", text.strip()) and "(" not in text.split()[0]:
            word = text.split()[0]
            hint = (
                f"Ask with `?- {word}(...)`."
                if word in self.relations
                else suggestion(word, COMMANDS)
            )
            raise RuleError(f"there is no command {word!r}. {hint}")
        text = text if text.lstrip().startswith((".", "/")) else _with_stop(text)
        has_rules = any(isinstance(each, TextRule) and each.body for each in _parsed(text))
        number = str(max(map(int, self._entered), default=0) + 1)
        name = f"rule {number}" if has_rules else f"input {next(self._numbers)}"
        self._internals.add_source(SourceText(text, name if has_rules else "input"), name)
        if has_rules:
            self._entered[number] = " ".join(text.split())
            self._write(f"added as rule {number}")

    def _query(self, text: str) -> None:
        """Answer a query by adding a temporary rule that derives `ANSWER` from it.

        The answer has the variables that every alternative of the query binds.
        """
        body = _with_stop(text.strip())
        [rule, *others] = _parsed(f"{ANSWER}() :-\n{body}")
        if others or not isinstance(rule, TextRule) or rule.body is None:
            raise RuleError("ask one query at a time.")
        known = [grounded(each.parts, ()) for each in Expander({}).alternatives(rule.body)]
        written = dict.fromkeys(node.value for node in rule.body.walk() if node.kind == "variable")
        names = [name for name in written if all(name in each for each in known)]
        fields = {f"field{number}": object for number in range(len(names))}
        answer = type(ANSWER, (Fact,), {"__annotations__": fields})
        source = SourceText(f"{ANSWER}({', '.join(names)}) :-\n{body}", "query")
        program, _ = self._internals.add_source(source, None, [answer])
        try:
            facts: list[object] = self.engine.facts(answer)
            rows = sorted(tuple(vars(fact).values()) for fact in facts)
        finally:
            self.engine.remove(program)
        if names:
            self._list(
                [
                    ", ".join(f"{n} = {_spelled(v)}" for n, v in zip(names, row, strict=True))
                    for row in rows
                ]
            )
        self._write(f"{len(rows):,} found" if names else "yes" if rows else "no")

    def _fact(self, text: str) -> Any:
        [rule, *others] = _parsed(_with_stop(text)) if text else [None]
        atom: SyntaxNode | None = (
            rule.heads[0] if isinstance(rule, TextRule) and not (rule.body or others) else None
        )
        if atom is None or any(part.kind not in ("constant", "unsigned") for part in atom.parts):
            raise RuleError("give one fact, with constants as its arguments, as in edge(1, 2).")
        cls = self.engine.relation(atom.value)
        if len(atom.parts) != len(schema_of(cls).columns):
            raise RuleError(
                f"wrong number of arguments for {self._internals.signatures[atom.value]}."
            )
        return cls(*(part.value for part in atom.parts))

    def _retract(self, text: str) -> None:
        fact = self._fact(text)
        if fact not in self.engine:
            self._write("it does not hold")
        self.engine.retract(fact)
        if fact in self.engine:
            self._write("it still holds, as rules derive it. Ask `why`.")

    def _why(self, text: str) -> None:
        fact = self._fact(text)
        self._write(repr(self.engine.why(fact) or self.engine.why_not(fact)))

    def _watch(self, text: str) -> None:
        cls = self.engine.relation(name := text.rstrip("."))

        def noting(sign: str) -> Callable[..., None]:
            return lambda fact: self._changes.append(
                f"{sign} {name}({', '.join(map(_spelled, vars(fact).values()))})"
            )

        rule = self.engine.rule(pattern(cls).bind(V.fact), name=f"watch {name}")(noting("+"))
        rule.on_unmatch(noting("-"))

    def _unwatch(self, text: str) -> None:
        self.engine.remove(f"watch {text.rstrip('.')}")

    def _rules(self, text: str) -> None:
        self._list([f"{number}: {rule}" for number, rule in self._entered.items()] or ["none yet"])

    def _remove(self, text: str) -> None:
        number = text.rstrip(".").removeprefix("rule ")
        if number not in self._entered:
            raise RuleError(f"there is no rule {number!r}. `rules` lists those entered here.")
        self.engine.remove(f"rule {number}")
        del self._entered[number]

    def _relations(self, text: str) -> None:
        signatures = [self._internals.signatures[name] for name in self.relations]
        self._list(
            [f"{each}: {self.engine.count(each.cls):,}" for each in signatures] or ["none yet"]
        )

    def _load(self, text: str) -> None:
        if len(words := shlex.split(text)) != 2:
            raise RuleError("give a relation and a file, as in `load edge edge.facts`.")
        self.engine.load(cls := self.engine.relation(words[0]), Path(words[1]).expanduser())
        self._write(f"{words[0]} has {self.engine.count(cls):,} facts")

    def _draw(self, text: str) -> None:
        self.engine.draw(Path(text).expanduser())

    def _help(self, text: str) -> None:
        self._write(HELP)


def _with_stop(text: str) -> str:
    """Add the final full stop, if the user left it out."""
    return text if re.search(r"\.\s*(//.*)?\s*\Z", text) else f"{text.rstrip()}."


def _parsed(text: str) -> list[Any]:
    source = SourceText(text, "input")
    try:
        return parse(source)
    except Mistake as mistake:
        raise mistake.located(source) from None


def _spelled(value: object) -> str:
    return (
        '"{}"'.format(value.replace("\\", "\\\\").replace('"', '\\"'))
        if isinstance(value, str)
        else repr(value)
    )
