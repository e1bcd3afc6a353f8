"""Translates the batch programs into DuckDB's SQL and Nemo's rules.

It handles only what those programs use: rules whose bodies are conjunctions.
"""

import json
from collections.abc import Iterator
from pathlib import Path

from bench.workloads import CLOSURE, GENERATION, GENERATION_IN_HALVES
from rete.datalog.parser import parse
from rete.datalog.syntax import Declaration, Directive, SourceText, SyntaxNode, TextRule

_STORE = "CREATE TABLE answer(c0, c1) AS"
_SIBLINGS = "SELECT a.c1, b.c1 FROM edge a JOIN edge b USING (c0) WHERE a.c1 <> b.c1"
# Linear recursion is fastest as one recursive query.
_RECURSIVE = {
    CLOSURE: "FROM edge UNION SELECT x, c1 FROM answer JOIN edge ON c0 = y",
    GENERATION: f"""{_SIBLINGS} UNION
        SELECT a.c1, b.c1 FROM answer JOIN edge a ON a.c0 = x JOIN edge b ON b.c0 = y""",
    GENERATION_IN_HALVES: f"""{_SIBLINGS} UNION
        SELECT x, c1 FROM (SELECT DISTINCT c1 AS x, y FROM answer JOIN edge ON c0 = x)
        JOIN edge ON c0 = y""",
}


class Program:
    def __init__(self, text: str, folder: Path) -> None:
        statements = parse(SourceText(text, "program"))
        self.text, self.folder = text, folder
        self.kinds = {
            each.name.text: [kind.text for _, kind in each.attributes]
            for each in statements
            if isinstance(each, Declaration)
        }
        self.inputs = [
            s.name.text for s in statements if isinstance(s, Directive) and s.kind == "input"
        ]
        self.rules = [
            (head, rule.body.parts if rule.body.kind == "and" else [rule.body])
            for rule in statements
            if isinstance(rule, TextRule)
            for head in rule.heads
        ]

    def for_nemo(self, probe: tuple[object, object]) -> str:
        def text(node: SyntaxNode) -> str:
            if node.kind == "atom":
                return f"{node.value}({', '.join(map(text, node.parts))})"
            if node.kind == "comparison":
                return f" {node.value} ".join(map(text, node.parts))
            return {"variable": f"?{node.value}", "wildcard": "_"}.get(
                node.kind, json.dumps(node.value)
            )

        lines = [f"{text(head)} :- {', '.join(map(text, body))} ." for head, body in self.rules]
        for name in self.inputs:
            formats = ", ".join(
                "int" if kind == "number" else "string" for kind in self.kinds[name]
            )
            source = f'resource = "{self.folder}/{name}.facts", format = ({formats})'
            lines.append(f"@import {name} :- tsv {{ {source} }} .")
        lookup = f"found(1) :- answer({', '.join(map(json.dumps, probe))}) ."
        return "\n".join([*lines, lookup, "@output answer .", "@output found ."])

    def for_duckdb(self) -> str:
        """A script as JSON, which leaves its result in the table `answer`.

        It has four parts: the first statements, the statements of a round, a query that tells
        whether another round is needed, and the last statements.
        """
        start = [self._loaded(name, "DISTINCT") for name in self.inputs]
        if self.text in _RECURSIVE:
            query = f"WITH RECURSIVE answer(x, y) AS ({_RECURSIVE[self.text]}) FROM answer"
            return json.dumps([start, [], "SELECT 0", [f"{_STORE} {query}"]])
        return json.dumps(self._seminaive(start))

    def _loaded(self, name: str, quantifier: str) -> str:
        types = {
            f"c{n}": "INT" if k == "number" else "TEXT" for n, k in enumerate(self.kinds[name])
        }
        options = f"delim='\t', quote='', header=false, auto_detect=false, columns={types}"
        source = f"read_csv('{self.folder}/{name}.facts', {options})"
        return f'CREATE TABLE "{name}" AS SELECT {quantifier} * FROM {source}'

    def as_semijoins(self, folder: Path) -> str:
        """SQL that writes the one head of a program whose rules each check an atom by another."""
        selects = []
        for head, (checked, read) in self.rules:
            cells = {part.value: f"c{n}" for n, part in enumerate(read.parts)}
            shared = [cells[part.value] for part in checked.parts if part.kind == "variable"]
            values = [cells[p.value] if p.kind == "variable" else p.value for p in head.parts]
            join = f'"{read.value}" SEMI JOIN "{checked.value}" USING ({", ".join(shared)})'
            selects.append(f"SELECT {', '.join(map(str, values))} FROM {join}")
        query = f"SELECT DISTINCT * FROM ({' UNION ALL '.join(selects)})"
        file = folder / f"{self.rules[0][0].value}.csv"
        copy = f"COPY ({query}) TO '{file}' (DELIMITER '\t', HEADER false)"
        return ";".join([*(self._loaded(name, "") for name in self.inputs), copy])

    def _seminaive(self, start: list[str]) -> list[object]:
        """A loop in which each round joins only the rows that the last round found."""
        derived = list(dict.fromkeys(head.value for head, _ in self.rules))
        read = {atom.value for _, body in self.rules for atom in body}
        recursive = [name for name in derived if name in read]
        each_round = []
        for name in recursive:
            types = ", ".join(
                f"c{n} {'INT' if k == 'number' else 'TEXT'}" for n, k in enumerate(self.kinds[name])
            )
            start += [
                f"CREATE TABLE {table}({types})" for table in (name, f"new_{name}", f"next_{name}")
            ]
            own = [(head, body) for head, body in self.rules if head.value == name]
            first = [
                _select(head, body)
                for head, body in own
                if not any(a.value in derived for a in body)
            ]
            start += [
                f"INSERT INTO {table} SELECT DISTINCT * FROM ({' UNION ALL '.join(first)})"
                for table in (name, f"new_{name}")
                if first
            ]
            later = [
                _select(head, body, n)
                for head, body in own
                for n, a in enumerate(body)
                if a.value in derived
            ]
            each_round.append(
                f"INSERT INTO next_{name} ({' UNION ALL '.join(later)}) EXCEPT FROM {name}"
            )
        for name in recursive:
            each_round += [
                f"INSERT INTO {name} FROM next_{name}",
                f"CREATE OR REPLACE TABLE new_{name} AS FROM next_{name}",
                f"CREATE OR REPLACE TABLE next_{name} AS FROM new_{name} LIMIT 0",
            ]
        test = "SELECT " + " + ".join(f"(SELECT count(*) FROM new_{name})" for name in recursive)
        last = " UNION ".join(_select(*rule) for rule in self.rules if rule[0].value == "answer")
        end = [] if "answer" in recursive else [f"{_STORE} SELECT DISTINCT * FROM ({last})"]
        return [start, each_round, test, end]


def _select(head: SyntaxNode, body: list[SyntaxNode], new: int | None = None) -> str:
    """The query for one rule. Its atom at the position `new` reads only the last round's rows."""
    places: dict[str, str] = {}

    def value(node: SyntaxNode) -> str:
        return places[node.value] if node.kind == "variable" else repr(node.value)

    def tests() -> Iterator[str]:
        for number, atom in enumerate(body):
            for column, part in enumerate(atom.parts):
                cell = f"t{number}.c{column}"
                if part.kind == "variable":
                    places.setdefault(part.value, cell)
                if part.kind != "wildcard" and value(part) != cell:
                    yield f"{cell} = {value(part)}"

    where = " AND ".join(tests()) or "true"
    tables = ", ".join(f'"{"new_" * (n == new)}{atom.value}" t{n}' for n, atom in enumerate(body))
    return f"SELECT {', '.join(map(value, head.parts))} FROM {tables} WHERE {where}"
