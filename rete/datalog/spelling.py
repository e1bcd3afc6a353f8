"""Turns the conditions that `lowering` has made back into Datalog, for `why` and `why_not`.

The source text would not do, as they show a condition with the values of one match in it.
"""

from __future__ import annotations

import json
from collections.abc import Iterable, Mapping, Sequence

from rete.datalog.scopes import written_name
from rete.errors import show
from rete.language.schema import schema_of
from rete.language.terms import DISTINCT, Term, walk

_INFIX = frozenset("+ - * / % ^ band bor bxor bshl bshr bshru land lor lxor".split())


class Speller:
    """Spells the conditions of one clause, with `known` values in the place of their variables.

    A variable that lowering has made for a part of an expression is shown as that part again.
    """

    def __init__(self, conditions: Iterable[Term], known: Mapping[str, object]) -> None:
        self._known = known
        self._parts: dict[Term, Term] = {}
        for part in (part for condition in conditions for part in walk(condition)):
            if part[0] == "==" and _is_generated(part[1]) and not _is_generated(part[2]):
                if part[2][0] not in ("var", "const"):
                    self._parts.setdefault(part[1], part[2])

    def condition(self, term: Term) -> str:
        kind = term[0]
        if kind == "pattern":
            fields = dict(term[2])
            values = [fields.get(name, ("var", "_")) for name in schema_of(term[1]).columns]
            return f"{term[1].__name__}({self._listed(values)})"
        if kind == "absent":
            return f"!{self._enclosed(term[1])}"
        if kind in ("exists", "group"):
            return self._body(term[1])
        if kind == "either":
            return f"({'; '.join(map(self.condition, term[1]))})"
        if self._is_definition(term):
            return self.value(term[2])
        if kind in ("==", "!=", "<", "<=", ">", ">="):
            return f"{self.value(term[1])} {kind.replace('==', '=')} {self.value(term[2])}"
        return self.value(term)

    def _is_definition(self, term: Term) -> bool:
        return term[0] == "==" and term[1][0] == "var" and self._parts.get(term[1]) is term[2]

    def _body(self, conditions: Sequence[Term]) -> str:
        return ", ".join(self.condition(c) for c in conditions if not self._is_definition(c))

    def _enclosed(self, conditions: Sequence[Term]) -> str:
        is_one = len(conditions) == 1 and conditions[0][0] in ("pattern", "either")
        return self._body(conditions) if is_one else f"({self._body(conditions)})"

    def value(self, term: Term, is_operand: bool = False) -> str:
        kind = term[0]
        if kind == "var" and term in self._parts:
            return self.value(self._parts[term], is_operand)
        if kind == "var":
            name = term[1]
            return _constant(self._known[name]) if name in self._known else _variable(name)
        if kind == "const":
            return _constant(term[1])
        if kind == "each":
            return self.value(term[1])
        if kind == "neg":
            return f"-{self.value(term[1], True)}"
        if kind == "agg":
            name = term[1].removeprefix(DISTINCT)
            value = "" if name == "count" else f" {self.value(term[2])}"
            return f"{name}{value} : {{ {self._body(term[3])} }}"
        is_call = kind in ("functor", "call")
        name, arguments = (term[1][1].__name__, term[2:]) if is_call else (kind, term[1:])
        if name in _INFIX:
            text = f" {name} ".join(self.value(each, True) for each in arguments)
            return f"({text})" if is_operand else text
        if kind == "attr":  # A head's field that its Python class converts.
            return f"{self.value(term[1])}.{term[2]}"
        return f"{name}({self._listed(arguments)})"

    def _listed(self, terms: Sequence[Term]) -> str:
        return ", ".join(map(self.value, terms))


def _is_generated(term: Term) -> bool:
    return term[0] == "var" and str(term[1]).startswith("'")


def _variable(name: str) -> str:
    return written_name(name).strip() or "_"


def _constant(value: object) -> str:
    is_short = isinstance(value, str) and len(value) < 200
    return json.dumps(value, ensure_ascii=False) if is_short else show(value)
