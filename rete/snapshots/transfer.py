"""Copies a `State` out of an engine, and puts a `State` into an engine.

It holds the engine's lock to do so, and leaves event time to `streams`.
Restoring is all or nothing. The saved matches are converted first, and the facts are replaced in
one transaction. The rules then get their saved matches in a reset of the network, and find them
again among their new rows as they do after any new plan (see `rete.matching.refraction`).
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

from rete.errors import InputError
from rete.language.fingerprints import digest_of_facts, fingerprint
from rete.language.rules import Derivation, Program, Rule
from rete.language.schema import schema_of
from rete.matching.production import Production
from rete.network.class_node import ClassNode
from rete.network.time_tags import FactVersion
from rete.runtime import bulk_load
from rete.runtime.internals import Internals
from rete.runtime.program_facts import state as state_facts
from rete.runtime.program_facts import withdraw
from rete.runtime.transactions import Change
from rete.snapshots.matches import SavedMatches, of_records, of_table, to_table
from rete.snapshots.state import Facts, RuleState, State
from rete.snapshots.streams import progress_of, resume, saved_event, waiting_in

Defined = Mapping[str, Rule | Derivation]


def capture(engine: Internals) -> State:
    """The engine's inserted facts and timers, and the matches that each rule has seen."""
    with engine.lock:
        relations = [each for each in engine.catalog.relations.values() if each.table.live]
        return State(
            [_facts_of(relation, engine.timers.by_key) for relation in relations],
            {name: _rule_state(production) for name, production in engine.productions.items()},
            {name: digest_of_facts(each._facts) for name, each in _programs(engine.defined)},
            progress_of(engine.timeline),
            list(map(saved_event, waiting_in(engine.timeline))),
        )


def _programs(defined: Defined) -> Iterator[tuple[str, Program]]:
    return ((name, each) for name, each in defined.items() if isinstance(each, Program))


def _facts_of(relation: ClassNode, timers: Mapping[Any, Any]) -> Facts:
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
    if FactVersion in set(map(type, born)):
        changed = {n: t.changed for n, t in enumerate(born) if type(t) is FactVersion and t.changed}
        born = [tag.born if type(tag) is FactVersion else tag for tag in born]
    due = {n: timers[time].due for n, time in enumerate(born) if time in timers} if timers else {}
    return Facts(schema.cls, fields, born, changed, due, owners)


def _rule_state(production: Production) -> RuleState:
    mentions, tracker = production.mentions, production.tracker
    if tracker is None:
        tables = production.refraction.tables()
        matches = [part for table, layout in tables for part in of_table(table, layout, mentions)]
    else:
        matches = list(of_records(tracker.records(), mentions))
    endings = list(tracker.endings) if tracker else []
    return RuleState(fingerprint(production.rule._analysis.conditions), matches, endings)


def impose(engine: Internals, state: State) -> None:
    """Replace the engine's facts, timers and remembered matches. On an error nothing is changed."""
    with engine.lock:
        _impose(engine, engine.defined, state)


def _impose(engine: Internals, defined: Defined, state: State) -> None:
    times = state.times()
    # Move the saved times past the engine's clock. The engine identifies facts by their times, so a
    # restored fact must not share a time with a fact that it replaces.
    shift = max(0, engine.store.clock + 1 - min(times, default=1))
    state = state.retimed(shift.__add__) if shift else state
    recalled = {}
    for name, saved in state.rules.items():
        rule = defined.get(name)
        if isinstance(rule, Rule):
            if saved.fingerprint.fits(fingerprint(rule._analysis.conditions)):
                recalled[name] = _recollection(engine, name, rule, saved)

    def fill() -> None:
        for relation in engine.catalog.relations.values():
            bulk_load.clear(engine.store, relation)
            for values in list(relation.stated):
                engine.store.set_owners(relation, values, frozenset())
        bulk_load.advance_clock(engine.store, max(times, default=0) + shift)
        for facts in state.facts:
            _insert(engine, facts)
        _restate(engine, dict(_programs(defined)), state)
        resume(engine, state)

    with Change(engine.store, fill):
        engine.recall(recalled)


def _recollection(
    engine: Internals, name: str, rule: Rule, saved: RuleState
) -> tuple[Any, Any, Any]:
    """Check a rule's saved matches, and convert them to the arguments of `Production.recall`.

    This is done before any fact changes, because handing the matches to the rule must not fail.
    """
    analysis = rule._analysis
    names, implied = set(analysis.scope.variables), set(analysis.fact_slots)
    if any(implied.union(seen.variables) != names for seen in saved.matches):
        raise InputError(f"its contents make no sense (the variables of {name!r} differ).")
    is_either = [slot[0] == "column" for slot in analysis.scope.slots]
    if any([isinstance(slot, list) for slot in seen.slots] != is_either for seen in saved.matches):
        raise InputError(f"its contents make no sense (the patterns of {name!r} differ).")
    if rule._wait or rule._on_unmatch:
        parts = [seen.completed(analysis).records(analysis.value_names) for seen in saved.matches]
        return (), [record for part in parts for record in part], saved.endings
    fired = [seen for seen in map(SavedMatches.only_fired, saved.matches) if seen.count]
    # These rows last only until the rule's first look has copied them. If they counted against
    # max_memory, a state that fitted when it was saved might not fit when it is restored.
    convert = partial(to_table, fired, analysis, engine.catalog.network.dictionary)
    return [engine.budget.exempt(convert)] if fired else [], (), ()


def _fact(facts: Facts, row: int) -> Any:
    return schema_of(facts.cls).rebuild({name: each[row] for name, each in facts.fields.items()})


def _insert(engine: Internals, facts: Facts) -> None:
    relation, count = engine.catalog.relation(facts.cls), len(facts.born)
    schema, before = relation.schema, relation.table.live
    tags: list[Any] = list(facts.born)
    has_payload = len(schema.stored) > len(schema.columns)
    # A fact with a payload or with modified fields needs a `FactVersion` as its time tag.
    for row in range(count) if has_payload else facts.changed:
        tags[row] = FactVersion(_fact(facts, row), tags[row], facts.changed.get(row))
    bulk_load.load(engine.store, relation, [facts.fields[name] for name in schema.columns], tags)
    if relation.table.live != before + count:
        raise InputError(f"some of its facts are equal, as {schema.name} is declared now.")
    for row, due in facts.due.items():
        engine.store.expire_at(_fact(facts, row), due)


def _restate(engine: Internals, programs: Mapping[str, Program], state: State) -> None:
    """Restore which programs state which facts, allowing for programs that have changed.

    An unchanged program owns its saved facts again. The facts of a changed or missing program go to
    a stand-in, `former`. The changed and new programs then state their facts, and the stand-in is
    withdrawn, which retracts the facts that no program states any longer.
    """
    same = {
        name: program
        for name, program in programs.items()
        if state.programs.get(name) == digest_of_facts(program._facts)
    }
    stated: list[object] = []
    former = Program("former", (), stated)
    for facts in state.facts:
        relation = engine.catalog.relation(facts.cls)
        for row, names in facts.owners.items():
            stated.append(_fact(facts, row))
            owners = frozenset(same.get(name, former) for name in names)
            engine.store.set_owners(relation, relation.values_of(stated[-1]), owners)
    for name in programs:
        if name not in same:
            state_facts(programs[name], engine.catalog, engine.store)
    withdraw(former, engine.catalog, engine.store)
