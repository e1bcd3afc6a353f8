"""Takes a state out of an engine, and puts one in. The caller has the engine's turn."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

from rete import columns
from rete.core import Core
from rete.errors import InputError
from rete.language.rules import Derivation, Program, Rule
from rete.language.schema import schema_of
from rete.matching.seen import Seen
from rete.matching.terminal import Terminal
from rete.network.relation import Relation
from rete.network.tokens import Entry
from rete.snapshots.fingerprints import digest_of_facts, fingerprint
from rete.snapshots.state import Facts, RuleState, State
from rete.stating import state as state_facts
from rete.stating import withdraw
from rete.transactions import Change

Defined = Mapping[str, Rule | Derivation]


def capture(engine: Core, defined: Defined) -> State:
    relations = [each for each in engine._catalog.relations.values() if each.table.live]
    return State(
        [_facts_of(relation, engine._network.timers.by_key) for relation in relations],
        {name: _rule_state(terminal) for name, terminal in engine._terminals.items()},
        {name: digest_of_facts(program._facts) for name, program in _programs(defined)},
    )


def _programs(defined: Defined) -> Iterator[tuple[str, Program]]:
    return ((name, each) for name, each in defined.items() if isinstance(each, Program))


def _facts_of(relation: Relation, timers: Mapping[Any, Any]) -> Facts:
    schema, table = relation.schema, relation.table
    fields = {name: table.column(place) for place, name in enumerate(schema.columns)}
    born, changed, owners = table.column(table.key_width), {}, {}
    if relation.stated:
        rows = zip(*fields.values(), strict=True) if fields else [()]
        for row, values in enumerate(rows):
            if values in relation.stated:
                programs: Any = relation.stated[values]
                owners[row] = sorted(program.name for program in programs)
    if payload := [name for name in schema.stored if name not in fields]:
        facts = [relation.fact_at(table, row) for row in table.live_rows()]
        fields |= {name: [getattr(fact, name) for fact in facts] for name in payload}
    if Entry in set(map(type, born)):
        changed = {n: t.changed for n, t in enumerate(born) if type(t) is Entry and t.changed}
        born = [token.born if type(token) is Entry else token for token in born]
    due = {n: timers[time].due for n, time in enumerate(born) if time in timers} if timers else {}
    return Facts(schema.cls, fields, born, changed, due, owners)


def _rule_state(terminal: Terminal) -> RuleState:
    endings = list(terminal.tracker.endings) if terminal.tracker else []
    return RuleState(fingerprint(terminal.rule._analysis.conditions), terminal.seen(), endings)


def impose(engine: Core, defined: Defined, state: State) -> None:
    """Replace the engine's facts, timers and memory of matches: all of them, or none."""
    times = state.times()
    # Past the engine's own times, by which it still knows the facts that are about to go.
    shift = max(0, engine._store.clock + 1 - min(times, default=1))
    state = state.retimed(shift.__add__) if shift else state
    recalled = {}
    for name, saved in state.rules.items():
        rule = defined.get(name)
        if isinstance(rule, Rule):
            if saved.fingerprint.fits(fingerprint(rule._analysis.conditions)):
                recalled[name] = _recollection(name, rule, saved)

    def fill() -> None:
        for relation in engine._catalog.relations.values():
            columns.clear(engine._store, relation)
            for values in list(relation.stated):
                engine._store.set_owners(relation, values, frozenset())
        columns.advance_clock(engine._store, max(times, default=0) + shift)
        for facts in state.facts:
            _insert(engine, facts)
        _restate(engine, dict(_programs(defined)), state)

    with Change(engine._store, fill):
        engine._recalled = recalled
        engine._network.is_suspect = True  # and the recovery hands them to the rules


def _recollection(name: str, rule: Rule, saved: RuleState) -> tuple[Any, Any, Any]:
    """The arguments of `Terminal.recall`. Users' code runs here, as the recovery must not fail."""
    analysis = rule._analysis
    names, implied = set(analysis.scope.variables), set(analysis.fact_slots)
    if any(implied.union(seen.variables) != names for seen in saved.matches):
        raise InputError(f"its contents make no sense (the variables of {name!r} differ).")
    if rule.after or rule._on_unmatch:
        parts = [seen.completed(analysis).records(analysis.value_names) for seen in saved.matches]
        return (), [record for part in parts for record in part], saved.endings
    return [seen for seen in map(Seen.only_fired, saved.matches) if seen.count], (), ()


def _fact(facts: Facts, row: int) -> Any:
    return schema_of(facts.cls).rebuild({name: each[row] for name, each in facts.fields.items()})


def _insert(engine: Core, facts: Facts) -> None:
    relation, count = engine._catalog.relation(facts.cls), len(facts.born)
    schema, before = relation.schema, relation.table.live
    tokens: list[Any] = list(facts.born)
    has_payload = len(schema.stored) > len(schema.columns)
    for row in range(count) if has_payload else facts.changed:
        tokens[row] = Entry(_fact(facts, row), tokens[row], facts.changed.get(row))
    columns.load(engine._store, relation, [facts.fields[name] for name in schema.columns], tokens)
    if relation.table.live != before + count:
        raise InputError(f"some of its facts are equal, as {schema.name} is declared now.")
    for row, due in facts.due.items():
        engine._store.expire_at(_fact(facts, row), due)


def _restate(engine: Core, programs: Mapping[str, Program], state: State) -> None:
    """A program whose facts have changed takes over as it would from its old version."""
    same = {
        name: program
        for name, program in programs.items()
        if state.programs.get(name) == digest_of_facts(program._facts)
    }
    stated: list[object] = []
    former = Program("former", (), stated)
    for facts in state.facts:
        relation = engine._catalog.relation(facts.cls)
        for row, names in facts.owners.items():
            stated.append(_fact(facts, row))
            owners = frozenset(same.get(name, former) for name in names)
            engine._store.set_owners(relation, relation.values_of(stated[-1]), owners)
    for name in programs:
        if name not in same:
            state_facts(programs[name], engine._catalog, engine._store)
    withdraw(former, engine._catalog, engine._store)
