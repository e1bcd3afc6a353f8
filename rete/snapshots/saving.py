"""`save` and `restore`, between a state and a path."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable
from pathlib import Path

from rete.errors import FactError, InputError, Place, RuleError, show
from rete.language.rules import Rule
from rete.ruleset import Definitions
from rete.snapshots import files
from rete.snapshots.classes import Offer, check_names_differ, classes_in, related
from rete.snapshots.fingerprints import fingerprint
from rete.snapshots.parts import from_parts, to_parts
from rete.snapshots.state import State


def _path(path: object) -> Path:
    if not isinstance(path, str | bytes | os.PathLike):
        raise RuleError(f"a snapshot needs the path of a file, not {show(path)}.")
    return Path(os.fsdecode(path))


def save(path: object, state: State, owner: Definitions) -> None:
    named = set(classes_in(owner._defined.values()))
    check_names_differ({facts.cls for facts in state.facts}, named)
    known = related(named)
    files.write(_path(path), to_parts(state, owner._codecs.values(), known))


def restore(
    path: object,
    owner: Definitions,
    given: Iterable[type],
    known: Iterable[type],
    impose: Callable[[State], None],
) -> None:
    file = _path(path)
    given = list(given) if isinstance(given, Iterable) and not isinstance(given, type) else [given]
    if not all(isinstance(cls, type) for cls in given):
        raise RuleError(f"classes= takes the classes themselves, not {show(given)}.")
    offer = Offer(given, {*known, *classes_in(owner._defined.values())})
    rules = {
        name: fingerprint(rule._analysis.conditions)
        for name, rule in owner._defined.items()
        if isinstance(rule, Rule)
    }
    try:
        impose(from_parts(files.read(file), offer, owner._codecs.values(), rules))
    except (InputError, FactError) as error:
        column = error.field if isinstance(error, FactError) else error.column
        refusal = InputError(f"cannot restore: {error}", column=column, place=Place(str(file)))
        raise refusal from error.__cause__
