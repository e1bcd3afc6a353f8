"""The entries of a journal, and how they become the parts of a snapshot when it is read.

An entry is one line of JSON for one thing that can change alone, such as a fact or a match. Its key
is `8 * number + kind`. docs/reference/snapshot-format.md specifies each kind. Since a journal is
read as parts, restoring it has the same checks, and allows the same changes, as any other file.
"""

from __future__ import annotations

import json
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any

from rete.snapshots.matches import stretches
from rete.snapshots.parts import Part

KINDS = 8
WHOLE, CLASS, FACT, EVENT, RULE, MATCH, ENDING = range(7)
PROGRAMS_KEY, PROGRESS_KEY = KINDS + WHOLE, 2 * KINDS + WHOLE

to_text = json.JSONEncoder(check_circular=False, separators=(",", ":")).encode


def to_parts(entries: Mapping[int, str]) -> Iterator[Part]:
    """This is lazy, so that `from_parts` is there to catch whatever nonsense makes it raise."""
    by_kind: list[dict[int, Any]] = [{} for _ in range(KINDS)]
    keys = sorted(entries)
    for some in map(keys.__getitem__, stretches(len(keys))):
        bodies = json.loads(f"[{','.join(map(entries.__getitem__, some))}]")
        for key, body in zip(some, bodies, strict=True):
            by_kind[key % KINDS][key // KINDS] = body
    yield Part("classes", [by_kind[CLASS][number] for number in range(len(by_kind[CLASS]))])
    yield Part("programs", by_kind[WHOLE].get(PROGRAMS_KEY // KINDS, {}))
    if progress := by_kind[WHOLE].get(PROGRESS_KEY // KINDS):
        yield Part("progress", progress)
    yield Part("waiting", list(by_kind[EVENT].values()))
    yield from _facts_parts(by_kind[FACT])
    owners = {n: {"rule": name, "fingerprint": each} for n, (name, each) in by_kind[RULE].items()}
    yield from _matches_parts(list(by_kind[MATCH].values()), owners)
    for rule, values in by_kind[ENDING].values():
        yield Part("endings", owners[rule] | {"endings": [values]})


def _columns(rows: Sequence[Sequence[Any]]) -> list[list[Any]]:
    return list(map(list, zip(*rows, strict=True)))


def _facts_parts(facts: Mapping[int, list[Any]]) -> Iterator[Part]:
    # Facts that programs state get parts of their own, which may be dropped with their class.
    alike: dict[tuple[int, bool], list[int]] = {}
    for born, fact in facts.items():
        alike.setdefault((fact[0], len(fact) > 2 and "owners" in fact[2]), []).append(born)
    for (cls, _), times in alike.items():
        for some in map(times.__getitem__, stretches(len(times))):
            own = list(map(facts.__getitem__, some))
            body = {"class": cls, "fields": _columns([fact[1] for fact in own]), "born": some}
            extras = [(row, fact[2]) for row, fact in enumerate(own) if len(fact) > 2]
            for name in ("changed", "due", "owners"):
                body[name] = [(row, extra[name]) for row, extra in extras if name in extra]
            yield Part("facts", body)


def _matches_parts(matches: Sequence[list[Any]], owners: Mapping[int, Any]) -> Iterator[Part]:
    def shape(slot: Any) -> Hashable:
        return tuple(map(shape, slot["either"])) if isinstance(slot, dict) else slot[0]

    def joined(slots: Sequence[Any]) -> object:
        if isinstance(slots[0], dict):
            return list(map(joined, _columns([slot["either"] for slot in slots])))
        classes, values, times = _columns(slots)
        return {"class": classes[0], "columns": _columns(values), "times": times}

    alike: dict[Hashable, list[list[Any]]] = {}
    for match in matches:
        alike.setdefault((match[0], *map(shape, match[2])), []).append(match)
    for own in (each[part] for each in alike.values() for part in stretches(len(each))):
        body = {
            "count": len(own),
            "variables": {name: [match[1][name] for match in own] for name in own[0][1]},
            "facts": list(map(joined, _columns([match[2] for match in own]))),
            "unfired": [(row, match[3]) for row, match in enumerate(own) if len(match) > 3],
        }
        yield Part("matches", owners[own[0][0]] | body)
