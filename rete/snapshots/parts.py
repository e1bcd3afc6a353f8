"""Turns a `State` into the parts of a snapshot file, and back.

A *part* is one JSON document with a kind, such as "facts" or "matches". `values` encodes the values
inside it, and `files` stores it. docs/reference/snapshot-format.md specifies each kind.

Classes and objects are referred to by number, so their parts come first in the file. The reader
does not trust the file: `from_parts` checks the contents before any engine is changed.
"""

from __future__ import annotations

import json
import math
import sys
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import attrs

from rete.errors import FactError, InputError, show
from rete.language.fingerprints import Fingerprint
from rete.language.rules import Codec
from rete.language.schema import schema_if_any, schema_of
from rete.runtime.event_clock import AWARE, NAIVE
from rete.snapshots.classes import (
    Changed,
    Missing,
    Offer,
    SavedClass,
    check_names_differ,
    full_name,
)
from rete.snapshots.matches import STRETCH, SavedFacts, SavedMatches, stretches
from rete.snapshots.state import Facts, Progress, RuleState, SavedEvent, State
from rete.snapshots.values import Unsavable, ValueReader, ValueWriter

# SQLite holds at most a billion bytes in one row. Parts that are larger than the first of these
# sizes are split, and only a single fact or match may come near the second.
_LARGE_PART = 1 << 27
_LARGEST_PART = 999_000_000


class Part(NamedTuple):
    """`body` is JSON text. In the parts that are made from a journal, it has been parsed."""

    kind: str
    body: Any


def _part(kind: str, body: object) -> Part:
    text = json.dumps(body, ensure_ascii=False, check_circular=False, separators=(",", ":"))
    return Part(kind, text.encode("utf-8", "backslashreplace"))


def _in_parts(rows: range, part_of: Callable[[slice], Part], what: str) -> Iterator[Part]:
    """Cut rows into parts that keep to the limits on rows and bytes.

    `part_of` encodes a slice of the rows. `what` names one row in the error for a row that is too
    large.
    """
    for stretch in map(rows.__getitem__, stretches(len(rows))):
        part = part_of(slice(stretch.start, stretch.stop))
        if len(part.body) > _LARGE_PART and len(stretch) > 1:
            step = max(1, len(stretch) * _LARGE_PART // (2 * len(part.body)))
            del part
            for start in range(0, len(stretch), step):
                yield from _in_parts(stretch[start : start + step], part_of, what)
        elif len(part.body) > _LARGEST_PART:
            raise FactError(
                f"cannot save: {what} takes {len(part.body):,} bytes, and a snapshot holds at most "
                f"{_LARGEST_PART:,} for each. Keep so large a value in a file of its own."
            )
        else:
            yield part


def to_parts(state: State, writer: ValueWriter, known: Iterable[type]) -> list[Part]:
    """Encode a state.

    The `known` classes are listed even if no saved value uses them. `Offer.find` then cannot
    mistake such a class for a saved class of the same name that has moved.
    """
    parts = [_part("programs", state.programs)]
    for facts in state.facts:
        part_of = partial(_facts_part, writer, facts)
        parts += _in_parts(range(len(facts.born)), part_of, f"one {facts.cls.__name__}")
    for name, rule in state.rules.items():
        try:
            parts += _rule_parts(writer, name, rule)
        except (Unsavable, RecursionError) as error:
            raise refusal(f"a match of rule {name!r}", error) from None
    if state.progress:
        parts.append(_part("progress", state.progress))
    part_of = partial(_waiting_part, writer, state.waiting)
    parts += _in_parts(range(len(state.waiting)), part_of, "one event")
    objects = _in_parts(
        range(len(writer.objects)), lambda rows: _part("objects", writer.objects[rows]), "one value"
    )
    names = set(map(full_name, writer.classes))
    others = {full_name(cls): cls for cls in known if full_name(cls) not in names}
    return [
        _classes_part([*writer.classes, *(others[name] for name in sorted(others))]),
        *objects,
        *parts,
    ]


def refusal(holder: str, error: Exception, **details: Any) -> FactError:
    """The error for a value that cannot be saved. `holder` says where the value was found."""
    if isinstance(error, RecursionError):
        return FactError(
            f"cannot save: {holder} holds a value that contains itself, or is nested too deeply.",
            **details,
        )
    value, *causes = error.args
    if causes:
        message = f"cannot save: {holder} holds {show(value)}, whose codec raised {causes[0]!r}."
        return FactError(message, **details)
    return FactError(
        f"cannot save: {holder} holds {show(value)}. Say how, with "
        f"register_codec({type(value).__name__}, encode, decode).",
        **details,
    )


def _classes_part(classes: Collection[type]) -> Part:
    check_names_differ(classes, ())
    return _part("classes", list(map(described, classes)))


def described(cls: type) -> list[object]:
    schema = schema_if_any(cls)
    columns, stored = (schema.columns, schema.stored) if schema else ((), ())
    return [*full_name(cls), columns, stored[len(columns) :]]


def _waiting_part(writer: ValueWriter, events: Sequence[SavedEvent], rows: slice) -> Part:
    return _part("waiting", [_spelled_event(writer, event) for event in events[rows]])


def _spelled_event(writer: ValueWriter, event: SavedEvent) -> list[object]:
    try:
        return list(map(writer.value, event))
    except (Unsavable, RecursionError) as error:
        raise refusal(f"the event {show(event.fact)}", error, fact=event.fact) from None


def _facts_part(writer: ValueWriter, facts: Facts, rows: slice) -> Part:
    def within(by_row: Mapping[int, object]) -> list[tuple[int, object]]:
        """The entries for this part's rows, numbered from the part's first row."""
        places = range(rows.start, rows.stop) if by_row else ()
        return [(row - rows.start, by_row[row]) for row in places if row in by_row]

    schema, fields = schema_of(facts.cls), []
    for name in schema.stored:
        try:
            fields.append(writer.column(facts.fields[name][rows]))
        except (Unsavable, RecursionError) as error:
            row = next(n for n, value in enumerate(facts.fields[name]) if _fails(writer, value))
            fact = schema.rebuild({each: values[row] for each, values in facts.fields.items()})
            raise refusal(f"{schema.name}.{name}", error, fact=fact, field=name) from None
    body = {
        "class": writer.number(facts.cls),
        "fields": fields,
        "born": facts.born[rows],
        "changed": within(facts.changed),
        "due": [(row, writer.value(due)) for row, due in within(facts.due)],
        "owners": within(facts.owners),
    }
    return _part("facts", body)


def _fails(writer: ValueWriter, value: object) -> bool:
    try:
        writer.value(value)
    except (Unsavable, RecursionError):
        return True
    return False


def _rule_parts(writer: ValueWriter, name: str, rule: RuleState) -> Iterator[Part]:
    def slot(each: SavedFacts | list[SavedFacts]) -> object:
        if not isinstance(each, SavedFacts):
            return list(map(slot, each))
        columns = list(map(writer.column, each.columns))
        return {"class": writer.number(each.cls), "columns": columns, "times": each.times}

    def matches_part(whole: SavedMatches, rows: slice) -> Part:
        places = range(whole.count)[rows]
        seen = whole if len(places) == whole.count else whole.pick(places)
        body = {
            "count": seen.count,
            "variables": {n: writer.column(column) for n, column in seen.variables.items()},
            "facts": list(map(slot, seen.slots)),
            "unfired": [(row, writer.value(due)) for row, due in seen.unfired.items()],
        }
        return _part("matches", owner | body)

    def endings_part(rows: slice) -> Part:
        endings = [{n: writer.value(v) for n, v in each.items()} for each in rule.endings[rows]]
        return _part("endings", owner | {"endings": endings})

    owner, what = {"rule": name, "fingerprint": rule.fingerprint}, f"one match of {name!r}"
    for seen in rule.matches:
        yield from _in_parts(range(seen.count), partial(matches_part, seen), what)
    yield from _in_parts(range(len(rule.endings)), endings_part, what)


def from_parts(
    parts: Iterable[Part],
    offer: Offer,
    codecs: Iterable[Codec],
    rules: Mapping[str, Fingerprint],
    missing: set[str] | None = None,
) -> State:
    """Decode a state. `rules` has the fingerprints of the rules that the engine has now.

    Saved matches are skipped if their rule is gone or has changed. The names of those that are gone
    are added to `missing`.
    """
    classes: list[SavedClass] = []
    reader, state = ValueReader(classes, codecs), State([], {}, {})
    try:
        for kind, text in parts:
            body = json.loads(text) if isinstance(text, bytes) else text
            if kind == "classes":
                find = partial(offer.find, saved={(each[0], each[1]) for each in body})
                classes += [SavedClass(find, *each) for each in body]
            elif kind == "objects":
                reader.add_objects(body)
            elif kind == "programs":
                state.programs.update(body)
            elif kind == "facts":
                # If programs stated all these facts, their class may have gone or changed along
                # with the program. The facts are then dropped, as removing the program would drop
                # them.
                is_stated = len(body["owners"]) == len(body["born"])
                with suppress(*(Missing, Changed) if is_stated else ()):
                    state.facts.append(_read_facts(reader, classes[body["class"]], body))
            elif kind == "progress":
                state = attrs.evolve(state, progress=_read_progress(body))
            elif kind == "waiting":
                for fact, ttl, is_own in map(reader.column, body):
                    state.waiting.append(SavedEvent(fact, ttl and _seconds(ttl), bool(is_own)))
            elif kind not in ("matches", "endings"):
                raise ValueError(kind)
            elif (now := rules.get(body["rule"])) and now.fits(Fingerprint(*body["fingerprint"])):
                rule = state.rules.setdefault(body["rule"], RuleState(now, [], []))
                if kind == "matches":
                    rule.matches.extend(_read_matches(reader, classes, body))
                else:
                    rule.endings.extend(_read_endings(reader, body))
            elif now is None and missing is not None:
                missing.add(body["rule"])
        _check(state)
    except (
        ArithmeticError,
        AttributeError,
        LookupError,
        RecursionError,
        TypeError,
        ValueError,
    ) as error:
        raise InputError(f"its contents make no sense ({show(error)}).") from error
    return state


def _read_facts(reader: ValueReader, saved: SavedClass, body: Mapping[str, Any]) -> Facts:
    born, columns = body["born"], list(map(reader.column, body["fields"]))
    due = {row: _seconds(reader.value(due)) for row, due in body["due"]}
    changed, owners = dict(body["changed"]), dict(body["owners"])
    _check_rows(len(born), columns, [*due, *changed, *owners])
    return Facts(saved.schema.cls, saved.completed(columns, len(born)), born, changed, due, owners)


def _read_progress(body: list[Any]) -> Progress:
    *instants, form = progress = Progress(*body)
    are_whole = all(type(each) is int and abs(each) < 1 << 63 for each in instants)
    if not are_whole or form not in (None, NAIVE, AWARE):
        raise ValueError("event time is out of range")
    return progress._replace(form=form and sys.intern(form))


def _check_rows(count: int, columns: Iterable[list[Any]], named: Iterable[int]) -> None:
    """Check that each column has `count` values, and that the `named` rows exist."""
    if any(type(column) is not list or len(column) != count for column in columns):
        raise ValueError("the columns differ in length")
    if not (0 < len(range(count)) <= STRETCH and all(row in range(count) for row in named)):
        raise ValueError("there is no such row")


def _seconds(value: Any) -> float:
    if math.isnan(value):
        raise ValueError("a timer has no time")
    return float(value)


def _read_matches(
    reader: ValueReader, classes: Sequence[SavedClass], body: Mapping[str, Any]
) -> list[SavedMatches]:
    """Decode a part's matches, leaving out those that hold a class whose fields no longer fit.

    Such a match cannot occur again. If the class has inserted facts, `_read_facts` deals with the
    change.
    """

    def slot(each: Any) -> Any:
        if isinstance(each, list):
            return list(map(slot, each))
        return SavedFacts(each["class"], each["columns"], each["times"])

    def read_column(spelled: list[Any]) -> list[Any]:
        column = reader.column(spelled)
        # Refuse an unhashable value now. Otherwise it would raise each time the rule is matched.
        hash(tuple(column))
        return column

    def read_fact(fact: Any) -> SavedFacts:
        saved, columns = classes[fact.cls], list(map(read_column, fact.columns))
        return SavedFacts(saved.schema.cls, saved.matched(columns, len(fact.times)), fact.times)

    def read(spelled: SavedMatches) -> SavedMatches:
        variables = {name: read_column(column) for name, column in spelled.variables.items()}
        return attrs.evolve(spelled.with_facts(read_fact), variables=variables)

    unfired = {
        n: None if due is None else _seconds(reader.value(due)) for n, due in body["unfired"]
    }
    whole = SavedMatches(body["count"], body["variables"], list(map(slot, body["facts"])), unfired)
    columns = [column for fact in whole.facts for column in (*fact.columns, fact.times)]
    _check_rows(whole.count, [*whole.variables.values(), *columns], unfired)
    with suppress(Changed):
        return [read(whole)]
    readable = []
    for row in range(whole.count):
        with suppress(Changed):
            readable.append(read(whole.pick([row])))
    return readable


def _read_endings(reader: ValueReader, body: Mapping[str, Any]) -> Iterator[dict[str, Any]]:
    for values in body["endings"]:
        with suppress(Changed):
            yield {variable: reader.value(value) for variable, value in values.items()}


def _check(state: State) -> None:
    """Check that the times are valid, and that no two facts share an insertion time or a key."""
    times = state.times()
    if times and (set(map(type, times)) != {int} or not 0 < min(times) <= max(times) < 1 << 60):
        raise ValueError("a time is out of range")
    if len(set().union(*(f.born for f in state.facts))) < sum(len(f.born) for f in state.facts):
        raise ValueError("two facts have one time")
    keys: set[tuple[Any, ...]] = set()
    for facts in state.facts:
        schema, expected = schema_of(facts.cls), len(keys) + len(facts.born)
        if schema.key:
            keys.update(
                (facts.cls, *k)
                for k in zip(*map(facts.fields.__getitem__, schema.key), strict=True)
            )
            if len(keys) < expected:
                raise InputError(
                    f"some of its facts share a key, as {schema.name} is declared now."
                )
