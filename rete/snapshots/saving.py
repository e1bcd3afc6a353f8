"""Writes a `State` to a path and reads it back, checking the user's arguments on the way.

This module connects `parts`, `files` and `classes`. It does not touch an engine: `transfer` does
that.
"""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

from rete.errors import FactError, InputError, Place, RuleError, show
from rete.language.fingerprints import fingerprint
from rete.language.rules import Codec, Derivation, Rule
from rete.snapshots import files
from rete.snapshots.classes import Offer, check_names_differ, classes_in, related
from rete.snapshots.parts import from_parts, to_parts
from rete.snapshots.state import State
from rete.snapshots.values import ValueWriter


def _path(path: object) -> Path:
    if not isinstance(path, str | bytes | os.PathLike):
        raise RuleError(f"a snapshot needs the path of a file, not {show(path)}.")
    return Path(os.fsdecode(path))


def _classes(given: object) -> list[type]:
    is_several = isinstance(given, Iterable) and not isinstance(given, type)
    classes: list[Any] = list(given) if is_several else [given]  # type: ignore[call-overload]
    if not all(isinstance(cls, type) for cls in classes):
        raise RuleError(f"classes= takes the classes themselves, not {show(classes)}.")
    return classes


def save(
    path: object,
    state: State,
    defined: Mapping[str, Rule | Derivation],
    codecs: Mapping[str, Codec],
    given: Iterable[type] = (),
    declared: Iterable[type] = (),
) -> None:
    """Write a snapshot, and warn if `restore` would not find one of its classes.

    `given` has the classes that the user promises to pass to `restore`, and `declared` those that
    Datalog programs declare. Neither kind is warned about.
    """
    offered = [*_classes(given), *declared]
    named = set(classes_in(defined.values()))
    check_names_differ({facts.cls for facts in state.facts}, named)
    writer, known = ValueWriter(codecs.values()), related(named)
    files.write(_path(path), to_parts(state, writer, known))
    # Warn after writing, so that the snapshot exists even if warnings are raised as errors.
    if unnamed := writer.classes.keys() - {*known, *related(offered)}:
        names = ", ".join(sorted(cls.__name__ for cls in unnamed))
        warnings.warn(
            f"no rule mentions {names}, so restore() will need classes=[{names}]. Pass the same "
            "to save() to leave out this warning.",
            stacklevel=3,
        )


def restore(
    path: object,
    defined: Mapping[str, Rule | Derivation],
    codecs: Mapping[str, Codec],
    given: Iterable[type],
    known: Iterable[type],
    impose: Callable[[State], None],
) -> None:
    """Read a snapshot and pass its state to `impose`.

    `given` has the user's `classes=`, and `known` the classes that the engine already has. The
    messages of the errors caught here are written to follow "cannot restore: ".
    """
    file = _path(path)
    offer = Offer(_classes(given), {*known, *classes_in(defined.values())})
    rules = {
        name: fingerprint(rule._analysis.conditions)
        for name, rule in defined.items()
        if isinstance(rule, Rule)
    }
    try:
        impose(from_parts(files.read(file), offer, codecs.values(), rules))
    except (InputError, FactError) as error:
        column = error.field if isinstance(error, FactError) else error.column
        refusal = InputError(f"cannot restore: {error}", column=column, place=Place(str(file)))
        raise refusal from error.__cause__
