"""Checks a list of conditions, and turns their terms into the items that the planner reads.

The idea is to replace names by numbers. Each field of each pattern, and each computed value, gets a
column. A variable is then just a name for a column, and a join is two columns in one group. Take:

    Order.of(V.id, V.amount), V.amount > 60, ~Paid.of(V.id)

    Atom     Order, with id in column 0, amount in column 1 and the time tag in column 2
    Test     column 1 > 60
    Absent   an inner scope with the Atom Paid, whose column 3 is in the group of column 0

Each scope takes three steps. `bindings` decides where each variable gets its value, `_ScopeBuilder`
makes items of the conditions, and `ordering` sorts the items. A negation, an `exists`, an aggregate
and each alternative of an `either` have a scope of their own.

Invariants:

- No "var" term is left in what an item evaluates. A variable that nothing binds is a `RuleError`.
- Columns are numbered across the whole analysis, so a column below a scope's `first_column` belongs
  to an enclosing scope.
- The result depends only on the conditions and their classes, so engines can share it.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence

from rete.errors import RuleError, suggestion
from rete.language.bindings import Bindings, Columns, Variable, is_grouping
from rete.language.choices import note_choices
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
    Item,
    Scope,
    Test,
    can_raise,
    columns_in,
    is_plain,
)
from rete.language.ordering import grouped, safe_order, unnested_first
from rete.language.schema import is_any_fact, schema_of
from rete.language.terms import DISTINCT, WAIT, Constant, Term, aggregated, describe, names_in, walk


def analyse(
    conditions: Sequence[Term], given: Sequence[str] = (), head: Sequence[Term] = ()
) -> Analysis:
    """Check conditions, and return them as items.

    `given` names the variables whose values a query's caller supplies. `head` has the expressions
    that a derivation computes for each match.
    """
    used = [name for term in (*conditions, *head) for name in names_in(term)]
    if "engine" in used:
        raise RuleError(
            "a variable cannot be named engine, as that is how a callback asks for the engine. "
            "Choose another name.",
            name="engine",
        )
    columns = Columns()
    builder = _ScopeBuilder(columns, conditions, {}, None, head)
    seeds = builder.bind_variables(given)
    builder.lower_conditions()
    outputs = builder.lower_results(head)
    scope = builder.finish(seeds)
    facts = frozenset(name for name, variable in builder.local.items() if variable.atoms)
    groups = [columns.group(column) for column in range(len(columns.parents))]
    return Analysis(
        scope,
        groups,
        columns.names,
        tuple(seeds),
        tuple(outputs),
        facts,
        tuple(conditions),
        tuple(head),
    )


class _ScopeBuilder(Bindings):
    """Makes the items of one scope, after `bind_variables` has placed its variables."""

    def __init__(
        self,
        columns: Columns,
        conditions: Sequence[Term],
        outer: Mapping[str, Variable],
        exported: Mapping[str, Variable] | None = None,
        results: Sequence[Term] = (),
    ) -> None:
        super().__init__(columns, conditions, outer, exported, results)
        self.positions: dict[str, Term] = {}  # A hidden variable for each `each`.
        self.items: list[Item] = []
        self.slots: list[Term] = []
        self.written: Term = ()  # The condition being lowered, which error messages quote.

    def lower_conditions(self) -> None:
        for test in self.given_facts:
            self._test(test)
        for position, condition in enumerate(self.conditions):
            self.written = condition
            kind = condition[0]
            note_choices(condition, self.local, self.visible)
            if kind == "pattern":
                self._lower_pattern(self.atoms[position], condition)
            elif kind == "either":
                self._lower_either(condition, self.binders.get(position, {}))
            elif kind == "each_in":
                self._lower_each(condition, self.binders.get(position, {}))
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
        """Return a column for the value of each expression, adding the items that compute it."""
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
        self,
        conditions: Sequence[Term],
        exported: Mapping[str, Variable] | None = None,
        results: Sequence[Term] = (),
    ) -> _ScopeBuilder:
        outer = {name: v for name, v in self.visible.items() if name not in (exported or {})}
        builder = _ScopeBuilder(self.columns, conditions, outer, exported, results)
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
        """Try to turn `V.x == ...` into a key by which patterns are looked up.

        Return False if that could change the meaning, in which case the equality stays a test.
        """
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
                    self.join(column, partner)
                    return True
            if variable.position > position:
                value = self._resolve(other)
                self._bind(self.columns.new(equal_to=column), value)
                return True
        return False

    def _lower_each(self, condition: Term, bound: Mapping[str, Variable]) -> None:
        """Store the collection as a tuple, go through its positions, and look each of them up."""
        _, element, collection, index = condition
        elements = ("column", self._bind(self.columns.new(), ("listed", self._resolve(collection))))
        place = ("column", self._bind(self.columns.new(), ("each", ("positions", elements))))
        self.positions[f"?position {len(self.positions)}"] = place
        unbound = dict(bound)
        for target, value in ((index, place), (element, ("element", elements, place))):
            variable = self.local.get(target[1]) if target[0] == "var" else None
            if variable and unbound.pop(target[1], None):
                self._bind(variable.term[1], value)
            elif variable and variable.fields and variable.position in self.atoms:
                self._bind(self.columns.new(equal_to=variable.term[1]), value)
            elif target != WILDCARD:
                stored = ("column", self._bind(self.columns.new(), value))
                self._test(("==", self._resolve(target), stored))

    def _lower_either(self, condition: Term, exported: Mapping[str, Variable]) -> None:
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
        if any(scope.slots for scope in alternatives) and not is_grouping(condition):
            self.slots.append(("column", self.items[-1].writes[-1]))

    def _resolve(self, term: Term) -> Term:
        """Replace a term's variables by columns. An aggregate or "each" inside becomes an item."""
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
            return self._resolve_aggregate(term)
        if kind == "each":
            return ("column", self._bind(self.columns.new(), (kind, self._resolve(term[1]))))
        if (
            kind == "call"
            and term[1][0] == "const"
            and len(term) == 2
            and isinstance(term[1][1], ByName)
        ):
            term = self._call_by_name(term[1][1])
        return (kind, *(self._resolve(part) for part in term[1:]))

    def _resolve_aggregate(self, term: Term) -> Term:
        _, kind, expression, _, *rest = term
        options = rest[0][1] if rest else ()
        inner = self._inner(aggregated(term), None, [expression])
        [value] = inner.lower_results([expression])
        if kind.startswith(DISTINCT):
            inner.slots.clear()
        kind = kind.removeprefix(DISTINCT)
        scope = inner.finish(also_reads=[value])
        result = self.columns.new()
        self._add(
            Aggregate(
                scope=scope,
                kind=kind,
                value=value,
                options=Constant(options) if options and kind != "sum" else None,
                reads=scope.reads,
                writes=(result,),
                fallible=scope.fallible or kind not in ("count", "collect"),
            )
        )
        if kind == "sum" and options:  # The start is added afterwards, so the kernels still serve.
            started = ("started", ("const", Constant(options[0])), ("column", result))
            result = self._bind(self.columns.new(), started)
        return ("column", result)

    def _call_by_name(self, test: ByName) -> Term:
        """Return a call that passes a Python test those of its parameters that are variables."""
        names = []
        for parameter in test.parameters:
            if parameter.kind is parameter.VAR_KEYWORD:
                names += [
                    name for name in self.visible if name not in names and name[0] not in "?'"
                ]
            elif parameter.kind is not parameter.VAR_POSITIONAL:
                if parameter.default is parameter.empty or parameter.name in self.visible:
                    names.append(parameter.name)
        return ("call", ("const", test), ("const", tuple(names)), *(("var", n) for n in names))

    def _resolve_attribute(self, owner: Term, name: str) -> Term:
        """Resolve `owner.name`. A field of a bound fact becomes a column, so no fact is built."""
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

    def _variable(self, name: str) -> Variable:
        variable = self.local.get(name) or self.outer.get(name)
        if variable is None:
            raise self.unbound(name)
        return variable

    def unbound(self, name: str) -> RuleError:
        """Return the error for a variable that nothing binds, with a hint at the cause."""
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

    def finish(self, seeds: Iterable[Column] = (), also_reads: Iterable[Column] = ()) -> Scope:
        used = self.joined.union(also_reads, *(item.reads for item in self.items))
        reads = frozenset(column for column in used if column < self.first_column)
        variables = {
            name: self.local[name].term
            for name in dict.fromkeys(n for c in self.conditions for n in names_in(c))
            if name in self.local and (name[0] != "?" or name == WAIT)
        }
        items = safe_order(self.items, reads.union(seeds), self.columns.names)
        if self.positions:
            items = unnested_first(items, self.columns.group)
        items = grouped(items, self.tree, self.atoms.values())
        return Scope(items, variables | self.positions, reads, self.slots)
