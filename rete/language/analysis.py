"""Checks conditions, finds what binds each variable, and turns them into items."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence

import attrs

from rete.errors import RuleError, suggestion
from rete.language.conditions import ByName, payload_error
from rete.language.expressions import WILDCARD
from rete.language.items import (
    Absent,
    Aggregate,
    Analysis,
    Atom,
    Bind,
    Column,
    Either,
    Exists,
    Group,
    Item,
    Scope,
    Test,
    can_raise,
    columns_in,
    is_plain,
)
from rete.language.schema import is_any_fact, schema_of
from rete.language.terms import Constant, Term, describe, names_in, parts, walk


def analyse(
    conditions: Sequence[Term], given: Sequence[str] = (), head: Sequence[Term] = ()
) -> Analysis:
    """`given` variables get their values from outside; `head` is computed for each match."""
    used = [name for term in (*conditions, *head) for name in names_in(term)]
    if "engine" in used:
        raise RuleError(
            "a variable cannot be named engine, as that is how a callback asks for the engine. "
            "Choose another name.",
            name="engine",
        )
    columns = _Columns()
    builder = _ScopeBuilder(columns, conditions, {})
    seeds = builder.bind_variables(given)
    builder.lower_conditions()
    outputs = builder.lower_results(head)
    scope = builder.finish(seeds)
    facts = frozenset(name for name, variable in builder.local.items() if variable.atoms)
    groups = [columns.group(column) for column in range(len(columns.parents))]
    return Analysis(scope, groups, columns.names, tuple(seeds), tuple(outputs), facts)


def check_given(conditions: Sequence[Term], given: Iterable[str]) -> None:
    used = dict.fromkeys(name for term in conditions for name in names_in(term) if name != "_")
    for test in _tests_by_name(conditions):
        used.update(dict.fromkeys(parameter.name for parameter in test.parameters))
    for name in given:
        if name not in used:
            hint = suggestion(name, [known for known in used if known[0] != "?"])
            raise RuleError(f"the conditions have no variable {name!r} to give. {hint}", name=name)


def unbound_names(conditions: Sequence[Term]) -> list[str]:
    """The variables that nothing could bind, and which a query must therefore be given."""
    parts = [part for term in conditions for part in walk(term)]
    binders = [part for part in parts if part[0] == "pattern"]
    bound = set(_bindable(binders, by_equality=False))
    names = [part[1] for part in parts if part[0] == "var"]
    names += [
        p.name for t in _tests_by_name(conditions) for p in t.parameters if p.default is p.empty
    ]
    return [name for name in dict.fromkeys(names) if name not in bound and name != "_"]


def _tests_by_name(conditions: Sequence[Term]) -> list[ByName]:
    constants = [part[1] for term in conditions for part in walk(term) if part[0] == "const"]
    return [constant for constant in constants if isinstance(constant, ByName)]


def typo_warnings(conditions: Sequence[Term], given: Collection[str] = ()) -> list[str]:
    """One for each variable used just once, inside a negation, where it matches anything."""
    uses = Counter(name for term in conditions for name in names_in(term))
    uses.update(p.name for test in _tests_by_name(conditions) for p in test.parameters)
    negations = [part for term in conditions for part in walk(term) if part[0] == "absent"]
    return [
        f"V.{name} is used only once, inside a negation, where it matches anything. If that is "
        "meant, write V._ or leave the field out."
        for name in dict.fromkeys(name for part in negations for name in names_in(part))
        if uses[name] == 1 and name not in given and not name.startswith("_")
    ]


class _Columns:
    """Hands out columns, and keeps their groups as disjoint sets."""

    def __init__(self) -> None:
        self.parents: list[Column] = []
        self.names: dict[Column, str] = {}

    def new(self, equal_to: Column | None = None) -> Column:
        self.parents.append(len(self.parents) if equal_to is None else equal_to)
        return len(self.parents) - 1

    def group(self, column: Column) -> int:
        while self.parents[column] != column:
            column = self.parents[column]
        return column


@attrs.define(eq=False)
class _Variable:
    term: Term  # where its value comes from
    position: int = -1  # of the condition that binds it
    fields: list[tuple[Atom, str]] = attrs.Factory(list)  # where this scope's patterns have it
    atoms: list[Atom] = attrs.Factory(list)  # the patterns whose fact it is
    is_given: bool = False


def _flatten(conditions: Iterable[Term]) -> Iterator[Term]:
    for condition in conditions:
        yield from _flatten(condition[1]) if condition[0] == "group" else [condition]


def _bindable(conditions: Iterable[Term], by_equality: bool) -> list[str]:
    """The variables that these conditions could bind, in written order."""
    names: list[str] = []
    for condition in _flatten(conditions):
        if condition[0] == "pattern" or (by_equality and condition[0] == "=="):
            names += [part[1] for part in parts(condition) if part[0] == "var"]
        elif condition[0] == "either":
            first, *rest = (_bindable(group[1], by_equality) for group in condition[1])
            names += [name for name in first if all(name in other for other in rest)]
    return [name for name in dict.fromkeys(names) if name != "_"]


class _ScopeBuilder:
    """Builds one scope. `exported` has the variables that an alternative binds for its either."""

    def __init__(
        self,
        columns: _Columns,
        conditions: Sequence[Term],
        outer: Mapping[str, _Variable],
        exported: Mapping[str, _Variable] | None = None,
    ) -> None:
        self.columns = columns
        self.first_column = len(columns.parents)
        self.tree = conditions
        self.conditions = list(_flatten(conditions))
        self.outer = outer
        self.is_alternative = exported is not None
        self.exported = exported or {}
        self.local: dict[str, _Variable] = {}
        self.atoms: dict[int, Atom] = {}
        self.binders: dict[int, dict[str, _Variable]] = {}  # equalities and eithers, by position
        self.items: list[Item] = []
        self.slots: list[Term] = []
        self.joined: set[Column] = set()  # outer columns that patterns here are joined with
        self.written: Term = ()

    @property
    def visible(self) -> dict[str, _Variable]:
        return {**self.outer, **self.local}

    # First pass: what binds each variable.

    def bind_variables(self, given: Sequence[str] = ()) -> list[Column]:
        for position, condition in enumerate(self.conditions):
            if condition[0] == "pattern":
                self._new_atom(position, condition)
        for position, condition in enumerate(self.conditions):
            if condition[0] == "pattern":
                self._bind_fields(position, condition)
            elif condition[0] == "either":
                names = [n for n in _bindable([condition], by_equality=False) if n not in given]
                self._bind_new(position, [name for name in names if name not in self.visible])
        seeds = [self._bind_given(name) for name in given]
        while self._bind_next_equality():
            pass
        return seeds

    def _new_atom(self, position: int, pattern: Term) -> None:
        _, cls, written, name = pattern
        mentioned = [field for field, term in written if term != WILDCARD]
        names = [field for field, _ in written] if is_any_fact(cls) else schema_of(cls).columns
        fields = {field: self.columns.new() for field in names}
        token = self.columns.new()
        writes = (*fields.values(), token)
        atom = Atom(cls=cls, fields=fields, token=token, writes=writes, mentioned=set(mentioned))
        atom.is_identified = name is not None or self.is_alternative
        self.atoms[position] = atom
        if name is not None and name not in self.visible:
            self.local[name] = _Variable(atom.fact, position, atoms=[atom])

    def _bind_fields(self, position: int, pattern: Term) -> None:
        atom = self.atoms[position]
        for field, term in pattern[2]:
            if term[0] != "var" or term == WILDCARD:
                continue
            name, column = term[1], atom.fields[field]
            if name not in self.visible:
                self.local[name] = _Variable(("column", column), position)
                self.columns.names[column] = name
                if name in self.exported:
                    self.columns.parents[column] = self.exported[name].term[1]
            elif not self.visible[name].atoms:
                self._join(column, self.visible[name])
            if name in self.local and not self.local[name].atoms:
                self.local[name].fields.append((atom, field))

    def _join(self, column: Column, variable: _Variable) -> None:
        self.columns.parents[self.columns.group(column)] = self.columns.group(variable.term[1])
        if variable.term[1] < self.first_column:
            self.joined.add(variable.term[1])

    def _bind_new(self, position: int, names: Iterable[str]) -> None:
        for name in names:
            column = self.columns.new()
            self.columns.names[column] = name
            self.local[name] = _Variable(("column", column), position)
            self.binders.setdefault(position, {})[name] = self.local[name]

    def _bind_given(self, name: str) -> Column:
        column = self.columns.new()
        variable = self.local.get(name)
        if variable is None:
            self.local[name] = _Variable(("column", column), is_given=True)
            self.columns.names[column] = name
        elif variable.atoms:
            self._test(("==", variable.term, ("column", column)))
        else:
            self._join(column, variable)
        return column

    def _bind_next_equality(self) -> bool:
        """Let the first `V.x == ...` that can be computed bind its variable."""
        unbound = set(_bindable(self.conditions, by_equality=True)) - self.visible.keys()
        for position, condition in enumerate(self.conditions if unbound else ()):
            choices: list[tuple[list[str], set[str]]] = []
            if condition[0] == "==":
                for side, other in (condition[1:], condition[:0:-1]):
                    if side[0] == "var" and side[1] in unbound:
                        choices.append(([side[1]], set(names_in(other))))
            elif condition[0] == "either":
                names = [n for n in _bindable([condition], by_equality=True) if n in unbound]
                choices.append((names, set(names_in(condition)).difference(names)))
            for names, needs in choices:
                if names and not needs & unbound:
                    self._bind_new(position, names)
                    return True
        return False

    # Second pass: the items.

    def lower_conditions(self) -> None:
        for position, condition in enumerate(self.conditions):
            self.written = condition
            kind = condition[0]
            if kind == "pattern":
                self._lower_pattern(self.atoms[position], condition)
            elif kind == "either":
                self._lower_either(condition, self.binders.get(position, {}))
            elif kind in ("absent", "exists"):
                scope = self._inner(condition[1]).finish()
                item = Absent if kind == "absent" else Exists
                self._add(item(scope=scope, reads=scope.reads, fallible=scope.fallible))
            elif position in self.binders:
                [(name, variable)] = self.binders[position].items()
                on_left = condition[1][0] == "var" and condition[1][1] == name
                self._bind(variable.term[1], self._resolve(condition[2 if on_left else 1]))
            elif kind != "==" or not self._lower_as_join(position, condition):
                self._test(self._resolve(condition))

    def lower_results(self, expressions: Iterable[Term]) -> list[Column]:
        """A column with the value of each expression."""
        results = []
        for expression in expressions:
            self.written = expression
            term = self._resolve(expression)
            results.append(term[1] if term[0] == "column" else self._bind(self.columns.new(), term))
        return results

    def _add(self, item: Item) -> None:
        item.written = self.written
        self.items.append(item)

    def _test(self, term: Term) -> None:
        self._add(Test(term=term, reads=columns_in(term), fallible=can_raise(term)))

    def _bind(self, column: Column, term: Term) -> Column:
        reads = columns_in(term)
        self._add(Bind(term=term, reads=reads, writes=(column,), fallible=not is_plain(term)))
        return column

    def _inner(
        self, conditions: Sequence[Term], exported: Mapping[str, _Variable] | None = None
    ) -> _ScopeBuilder:
        outer = {name: v for name, v in self.visible.items() if name not in (exported or {})}
        builder = _ScopeBuilder(self.columns, conditions, outer, exported)
        builder.bind_variables()
        builder.lower_conditions()
        return builder

    def _lower_pattern(self, atom: Atom, pattern: Term) -> None:
        for field, term in pattern[2]:
            if term[0] == "const":
                atom.constants.append((field, Constant(term[1])))
            elif term[0] != "var" or (term != WILDCARD and self.visible[term[1]].atoms):
                value = self._resolve(term)
                self._bind(self.columns.new(equal_to=atom.fields[field]), value)
        self._add(atom)
        self.slots.append(atom.fact)
        if pattern[3] is not None and self.visible[pattern[3]].atoms != [atom]:
            atom.whole = True
            self._test(("==", self._resolve(("var", pattern[3])), atom.fact))

    def _lower_as_join(self, position: int, equality: Term) -> bool:
        """Turn `V.x == ...` into a key to search patterns by, where that means the same."""
        for side, other in (equality[1:], equality[:0:-1]):
            variable = self.local.get(side[1]) if side[0] == "var" else None
            if variable is None or not variable.fields:
                continue
            if other[0] == "const" and Constant(other[1]).hashable:
                for atom, field in variable.fields:
                    atom.constants.append((field, Constant(other[1])))
                return True
            column = variable.term[1]
            if (
                self.columns.group(column) < self.first_column
                or variable.position not in self.atoms
            ):
                continue
            partner = self.visible.get(other[1]) if other[0] == "var" else None
            if partner is not None and not partner.atoms:
                in_pattern = partner.position in self.atoms and other[1] not in self.exported
                if other[1] not in self.local or in_pattern or partner.is_given:
                    self._join(column, partner)
                    return True
            if variable.position > position:
                value = self._resolve(other)
                self._bind(self.columns.new(equal_to=column), value)
                return True
        return False

    def _lower_either(self, condition: Term, exported: Mapping[str, _Variable]) -> None:
        alternatives, sources = [], []
        for group in condition[1]:
            builder = self._inner(group[1], exported)
            for name, variable in exported.items():
                if name not in builder.local:
                    raise builder.unbound(name)
                variable.atoms += builder.local[name].atoms
            sources.append([builder.local[name].term for name in exported])
            alternatives.append(builder.finish())
        self._add(
            Either(
                alternatives=alternatives,
                sources=sources,
                reads=frozenset().union(*(scope.reads for scope in alternatives)),
                writes=(*(variable.term[1] for variable in exported.values()), self.columns.new()),
                fallible=any(scope.fallible for scope in alternatives),
            )
        )
        if any(scope.slots for scope in alternatives):
            self.slots.append(("column", self.items[-1].writes[-1]))

    def _resolve(self, term: Term) -> Term:
        kind = term[0]
        if kind == "const":
            return ("const", Constant(term[1]))
        if kind == "var":
            variable = self._variable(term[1])
            for atom in variable.atoms:
                atom.whole = True
            return variable.term
        if kind == "attr":
            return self._resolve_attribute(term[1], term[2])
        if kind == "agg":
            inner = self._inner(term[3])
            [value] = inner.lower_results([term[2]])
            scope = inner.finish(also_reads=[value])
            writes = (self.columns.new(),)
            fallible = scope.fallible or term[1] not in ("count", "collect")
            self._add(
                Aggregate(
                    scope=scope,
                    kind=term[1],
                    value=value,
                    reads=scope.reads,
                    writes=writes,
                    fallible=fallible,
                )
            )
            return ("column", writes[0])
        if (
            kind == "call"
            and term[1][0] == "const"
            and len(term) == 2
            and isinstance(term[1][1], ByName)
        ):
            term = self._call_by_name(term[1][1])
        return (kind, *(self._resolve(part) for part in term[1:]))

    def _call_by_name(self, test: ByName) -> Term:
        names = []
        for parameter in test.parameters:
            if parameter.kind is parameter.VAR_KEYWORD:
                names += [name for name in self.visible if name not in names and name[0] != "?"]
            elif parameter.kind is not parameter.VAR_POSITIONAL:
                if parameter.default is parameter.empty or parameter.name in self.visible:
                    names.append(parameter.name)
        return ("call", ("const", test), ("const", tuple(names)), *(("var", n) for n in names))

    def _resolve_attribute(self, owner: Term, name: str) -> Term:
        atoms = self._variable(owner[1]).atoms if owner[0] == "var" else []
        for atom in atoms:
            schema = schema_of(atom.cls)
            if name in schema.fields and name not in schema.columns:
                raise payload_error(schema.name, name)
            if name not in schema.fields and not (is_any_fact(atom.cls) or hasattr(atom.cls, name)):
                hint = suggestion(name, schema.fields)
                raise RuleError(f"{schema.name} has no field {name!r}. {hint}", name=name)
        if not atoms or not all(name in atom.fields for atom in atoms):
            return ("attr", self._resolve(owner), name)
        for atom in atoms:
            atom.mentioned.add(name)
        fact = self._variable(owner[1]).term
        return ("column", atoms[0].fields[name]) if fact[0] == "fact" else ("attr", fact, name)

    def _variable(self, name: str) -> _Variable:
        variable = self.local.get(name) or self.outer.get(name)
        if variable is None:
            raise self.unbound(name)
        return variable

    def unbound(self, name: str) -> RuleError:
        nested = [
            t
            for c in self.conditions
            for t in walk(c)
            if t[0] in ("either", "absent", "exists", "agg")
        ]
        if name == "_":
            hint = "V._ stands only for a whole field of a pattern."
        elif any(t is not self.written and name in names_in(t) for t in nested):
            hint = (
                "A variable stays inside a negation, exists or an aggregate, and leaves either() "
                "only if every alternative binds it."
            )
        else:
            hint = suggestion(name, [known for known in self.visible if known[0] != "?"])
        return RuleError(
            f"nothing binds the variable {name!r} in {describe(self.written)}. {hint}", name=name
        )

    # Last: the order.

    def finish(self, seeds: Iterable[Column] = (), also_reads: Iterable[Column] = ()) -> Scope:
        used = self.joined.union(also_reads, *(item.reads for item in self.items))
        reads = frozenset(column for column in used if column < self.first_column)
        variables = {
            name: self.local[name].term
            for name in dict.fromkeys(n for c in self.conditions for n in names_in(c))
            if name in self.local and name[0] != "?"
        }
        items = self._grouped(self._safe_order(reads.union(seeds)))
        return Scope(items, variables, reads, self.slots)

    def _safe_order(self, known: frozenset[Column]) -> list[Item]:
        """Written order, but with what an item needs brought before it, harmless things first."""
        waiting, ordered = list(self.items), []
        while waiting:
            ready = [item for item in waiting if item.reads <= known]
            if not ready:
                names = sorted({self.columns.names.get(c, "") for c in waiting[0].reads - known})
                raise RuleError(
                    f"{describe(waiting[0].written)} needs {', '.join(filter(None, names))}, which "
                    "cannot be worked out without it. Bind one of these variables by a pattern."
                )
            item = ready[0]
            if item is not waiting[0]:
                item = min(ready, key=lambda item: (not item.writes, item.fallible))
            waiting.remove(item)
            ordered.append(item)
            known = known.union(item.writes)
        return ordered

    def _grouped(self, items: list[Item]) -> list[Item]:
        """Replace the patterns of each explicit group by one unit, where its first one stood."""
        atoms = iter(self.atoms.values())

        def units(conditions: Iterable[Term]) -> Iterator[Item]:
            for condition in conditions:
                if condition[0] == "pattern":
                    yield next(atoms)
                elif condition[0] == "group":
                    inside = list(units(condition[1]))
                    writes = tuple(column for unit in inside for column in unit.writes)
                    yield from inside if len(inside) < 2 else [Group(units=inside, writes=writes)]

        for unit in units(self.tree):
            if isinstance(unit, Group):
                members = [i for i in items if isinstance(i, Atom) and i.token in unit.writes]
                items[items.index(members[0])] = unit
                items = [item for item in items if item not in members]
        return items
