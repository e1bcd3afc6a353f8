"""Writes a `State` to a path and reads it back, checking the user's arguments on the way.

This module connects `parts`, `files` and `classes`. `persist` also starts an engine's `Journal`.
"""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from rete.errors import FactError, InputError, Place, RuleError, show
from rete.language.fingerprints import Fingerprint, fingerprint
from rete.language.rules import Codec, Derivation, Rule
from rete.runtime.internals import Internals
from rete.snapshots import files, transfer
from rete.snapshots.classes import Offer, check_names_differ, classes_in, related
from rete.snapshots.journal import Journal
from rete.snapshots.ledger import Ledger
from rete.snapshots.parts import from_parts, to_parts
from rete.snapshots.recovery import IN_USE, undisturbed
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
    file = _path(path)
    with undisturbed(file, RuleError(f"cannot save to {file}: {IN_USE}")):
        files.write(file, to_parts(state, writer, known))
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
    """Read a snapshot or a journal, and pass its state to `impose`.

    `given` has the user's `classes=`, and `known` the classes that the engine already has.
    """
    file, offer = _path(path), _offer(defined, given, known)
    with _refusing("restore", file):
        with undisturbed(file, InputError(IN_USE)):
            parts = files.read(file)
        if parts is None:
            raise InputError("it is not a snapshot, or has lost its beginning.")
        impose(from_parts(parts, offer, codecs.values(), _fingerprints(defined)))


def persist(
    engine: Internals,
    path: object,
    codecs: Mapping[str, Codec],
    given: Iterable[type],
    known: Iterable[type],
    is_synced: bool,
) -> None:
    """Restore from a file unless it is new, and give the engine a journal there.

    The caller holds the lock, and has stepped out. Restoring gives the facts other times, and drops
    the matches of changed rules, so the journal begins by writing the whole state.
    """
    file, offer = _path(path), _offer(engine.defined, given, known)
    with _refusing("persist", file):
        ledger = Ledger(file, is_synced)
    missing: set[str] = set()
    try:
        with _refusing("persist", file):
            if (parts := files.read(file)) is not None:
                rules = _fingerprints(engine.defined)
                transfer.impose(engine, from_parts(parts, offer, codecs.values(), rules, missing))
        with engine.lock:
            journal = Journal(engine, ledger, codecs)
            journal.begin(related(set(classes_in(engine.defined.values()))))
            journal.forgotten = missing
            engine.store.journal = journal
    except BaseException:
        engine.store.journal = None
        ledger.close()
        raise


def _offer(
    defined: Mapping[str, Rule | Derivation], given: Iterable[type], known: Iterable[type]
) -> Offer:
    return Offer(_classes(given), {*known, *classes_in(defined.values())})


def _fingerprints(defined: Mapping[str, Rule | Derivation]) -> dict[str, Fingerprint]:
    return {
        name: fingerprint(rule._analysis.conditions)
        for name, rule in defined.items()
        if isinstance(rule, Rule)
    }


@contextmanager
def _refusing(verb: str, file: Path) -> Iterator[None]:
    """The messages of the errors caught here are written to follow "cannot restore: "."""
    try:
        yield
    except (InputError, FactError) as error:
        column = error.field if isinstance(error, FactError) else error.column
        refusal = InputError(f"cannot {verb}: {error}", column=column, place=Place(str(file)))
        raise refusal from error.__cause__
