"""`save` and `restore`, between a state and a path."""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

from rete.errors import FactError, InputError, Place, RuleError, show
from rete.language.rules import Codec, Derivation, Rule
from rete.snapshots import files
from rete.snapshots.classes import Offer, check_names_differ, classes_in, related
from rete.snapshots.fingerprints import fingerprint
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
    """`given` classes will be passed to `restore`, and programs have `declared` others."""
    offered = [*_classes(given), *declared]
    named = set(classes_in(defined.values()))
    check_names_differ({facts.cls for facts in state.facts}, named)
    writer, known = ValueWriter(codecs.values()), related(named)
    files.write(_path(path), to_parts(state, writer, known))
    # Only now, so that the snapshot is there even if warnings are raised as errors.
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
