"""The names of definitions, and the one step in which any number of them change.

An engine and a cluster override the hooks `_locked`, `_handing_over` and `_take_effect`.

Invariant: every check comes before `_defined` changes, so a refused change leaves nothing behind.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any, NamedTuple, TypeAlias
from weakref import WeakKeyDictionary

from rete.definitions.prerequisites import Prerequisites
from rete.errors import RuleError, counted, show, suggestion
from rete.language.clauses import Clause
from rete.language.dependencies import Dependencies
from rete.language.rules import Bundle, Codec, Derivation, Program, Rule

Definition: TypeAlias = Rule | Derivation


class Handover(NamedTuple):
    """A name that passes from one definition to another. None stands for no definition."""

    name: str
    old: Definition | None
    new: Definition | None


class _View(Mapping[str, Definition]):
    """A live, read-only view, which can be iterated while the definitions change."""

    def __init__(self, registry: Registry) -> None:
        self._registry = registry

    def _copy(self) -> dict[str, Definition]:
        with self._registry._locked():
            return dict(self._registry._defined)

    def __getitem__(self, name: str) -> Definition:
        with self._registry._locked():
            return self._registry._defined[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._copy())

    def __len__(self) -> int:
        with self._registry._locked():
            return len(self._registry._defined)

    def items(self) -> Any:
        return self._copy().items()

    def values(self) -> Any:
        return self._copy().values()

    def __repr__(self) -> str:
        return repr(self._copy())


class Registry:
    """The named rules, derivations, programs and codecs of a rule set, an engine or a cluster."""

    def _start_definitions(self, dependencies: Dependencies) -> None:
        self._dependencies = dependencies
        self._defined: dict[str, Definition] = {}
        self._names: dict[Definition, str] = {}
        self._explicit: set[str] = set()  # The names that the user chose with name=.
        self._last_number: dict[str, int] = {}  # The latest suffix of each name, as in "view-2".
        self._codecs: dict[str, Codec] = {}
        self._index: Prerequisites | None = None
        self._bundles: dict[str, Bundle] = {}
        # For a definition of a rule set, the equivalent one that is here in its place.
        self._stand_ins: WeakKeyDictionary[Definition, Definition] = WeakKeyDictionary()

    @property
    def rules(self) -> Mapping[str, Rule | Derivation]:
        """A read-only mapping from names to the rules, derivations and programs that are here."""
        return _View(self)

    def _summary(self) -> str:
        kinds = [type(definition) for definition in list(self._defined.values())]
        parts = [counted(kinds.count(Rule), "rule"), counted(kinds.count(Derivation), "derivation")]
        if Program in kinds:
            parts.append(counted(kinds.count(Program), "program"))
        return ", ".join(parts)

    def _locked(self) -> AbstractContextManager[object]:
        """Return the lock to hold while definitions change. A rule set needs none."""
        return nullcontext()

    def _handing_over(self, handovers: Sequence[Handover]) -> AbstractContextManager[object]:
        """Return a context manager for the step in which the names change hands.

        A subclass can refuse the change by raising on entry, before anything has changed.
        """
        return nullcontext()

    def _take_effect(self, handovers: Sequence[Handover], source: Any) -> None:
        """The names have changed hands. With a `source`, unchanged rules keep their memory."""
        self._index = None
        self._dependencies.remove(clauses_of(each.old for each in handovers))
        for name, _, new in handovers:
            self._dependencies.add(clauses_of([new]), name)

    def _check(self, added: Sequence[Clause], replaced: Collection[Clause]) -> None:
        self._dependencies.check(added, replaced)

    def _prerequisites(self) -> Prerequisites:
        """Those of a rule set's definitions. They are worked out once for all its engines."""
        if self._index is None:
            self._index = Prerequisites(dict(self._defined), self._dependencies)
        return self._index

    def _add_codec(self, codec: Codec) -> None:
        self._check_codec(codec)
        self._codecs[codec.name] = codec

    def _check_codec(self, codec: Codec) -> None:
        other = self._codecs.get(codec.name, codec).cls
        if (other.__module__, other.__qualname__) != (codec.cls.__module__, codec.cls.__qualname__):
            raise RuleError(f"{other!r} has a codec of this name already. Pass another name=.")

    def _name_here(self, definition: Definition) -> str | None:
        return self._names.get(self._stand_ins.get(definition, definition))

    def _name_of(self, definition: object) -> str:
        name = self._name_here(definition) if isinstance(definition, Definition) else definition
        if not isinstance(name, str) or name not in self._defined:
            known = [*self._defined, *self._bundles]
            hint = suggestion(name, known) if isinstance(name, str) else ""
            raise RuleError(
                f"there is no rule or derivation {show(definition)} here. {hint}".strip()
            )
        return name

    def _free_name(self, wanted: str, taken: Collection[str] = ()) -> str:
        name, number = wanted, self._last_number.get(wanted, 1)
        while name in self._defined or name in taken:
            number = self._last_number[wanted] = number + 1
            name = f"{wanted}-{number}"
        return name

    def _remove(self, subject: object) -> None:
        bundle = self._bundles.get(subject) if isinstance(subject, str) else subject
        if isinstance(bundle, Bundle) and self._bundles.get(bundle.name) is bundle:
            self._define_all(dict.fromkeys(self._only_in(bundle)), ())
            del self._bundles[bundle.name]
        else:
            self._define(self._name_of(subject), None, False)

    def _only_in(self, bundle: Bundle) -> list[str]:
        """The names of a bundle's definitions that are still here, and are in no other bundle."""
        others = (each for each in self._bundles.values() if each is not bundle)
        shared = {member for each in others for member in each._members.values()}
        own = (member for member in bundle._members.values() if member not in shared)
        return [self._names[member] for member in own if member in self._names]

    def _define(self, name: str, definition: Definition | None, explicit: bool) -> None:
        """Put a definition under a name, in place of any that is there. None frees the name."""
        self._define_all({name: definition}, [name] * explicit)

    def _define_all(
        self,
        changes: Mapping[str, Definition | None],
        explicit: Iterable[str],
        source: Any = None,
    ) -> None:
        """`_define` several names in one step. `source` is their rule set, if they have one."""
        handovers = [Handover(name, self._defined.get(name), new) for name, new in changes.items()]
        olds = {name: old for name, old, _ in handovers if old is not None}
        news = {name: new for name, _, new in handovers if new is not None}
        # A rule set has checked its own clauses, so only others can make a cycle with them.
        if (self._defined or source is None) and (added := clauses_of(news.values())):
            self._check(added, set(clauses_of(olds.values())))
        # `_defined` changes first. If Ctrl-C interrupts the updates after this block, an engine's
        # recovery redoes them from `_defined`.
        try:
            with self._handing_over(handovers):
                for name in olds:
                    del self._defined[name]
                self._defined.update(news)
        except BaseException:
            for name in news.keys() - olds.keys():
                self._defined.pop(name, None)
            self._defined.update(olds)
            raise
        for old in olds.values():
            del self._names[old]
        self._names.update({new: name for name, new in news.items()})
        self._explicit.difference_update(olds)
        self._explicit.update(explicit)
        self._take_effect(handovers, source)


def clauses_of(definitions: Iterable[Definition | None]) -> list[Clause]:
    return [c for each in definitions if isinstance(each, Derivation) for c in each._clauses]


@contextmanager
def about(kind: str, name: object) -> Iterator[None]:
    """Check a definition's name, and attach it to any `RuleError` that the block raises."""
    if name is not None and not (isinstance(name, str) and name):
        raise RuleError(f"the name of a {kind} must be text, not {show(name)}.")
    try:
        yield
    except RuleError as error:
        error.rule = error.rule or name
        raise
