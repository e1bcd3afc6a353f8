"""The catalog as the modules below it see it. `catalog` imports them, so they cannot import it."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Protocol

from rete.language.clauses import Clause
from rete.language.dependencies import Dependencies
from rete.language.inlining import Inlined
from rete.language.items import Atom
from rete.network.nodes import Network
from rete.planning.builder import Extent


class CatalogView(Protocol):
    """`Catalog` describes each of these."""

    network: Network
    dependencies: Dependencies

    def under(self, cls: type) -> list[type]: ...

    def covered(self, atom: Atom) -> list[type]: ...

    def inserted(self, cls: type) -> Extent: ...

    def planned(self, cls: type) -> Extent | None: ...

    def whole(self, cls: type, evaluate: bool = True) -> Extent: ...

    def inlined(self, clause: Clause) -> Inlined: ...

    def prepare(
        self, classes: Iterable[type], evaluate: bool = True, optional: Iterable[type] = ()
    ) -> None: ...
