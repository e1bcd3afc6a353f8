"""The methods of `Engine` that keep its state in a file.

The rest of the package is imported when it is first needed, which keeps `import rete` quick.
"""

from __future__ import annotations

import os
from collections.abc import Iterable
from functools import partial

from rete.errors import RuleError, show
from rete.runtime.inspection import Inspection
from rete.runtime.internals import Internals


class Persistence(Inspection):
    """An engine, with its snapshots and its journal."""

    def save(self, path: str | os.PathLike[str], /, *, classes: Iterable[type] = ()) -> None:
        """Write a snapshot, from which `restore` can carry on after a restart.

        The snapshot has the inserted facts, the timers and the record of what has fired, but not
        the rules. A crash leaves either the old file or the new one.

        Args:
            path: The file to write or replace.
            classes: The classes that you will pass to `restore`. There is a warning if the
                snapshot needs others, which neither the rules nor their fields' types name.

        Raises:
            FactError: A value cannot be saved. See `register_codec`.
            OSError: The file cannot be written.
            RuleError: The call is inside a callback or a transaction.

        >>> import tempfile
        >>> class Ticket(Fact):
        ...     id: int
        >>> engine = Engine()
        >>> engine.insert(Ticket(7))
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     engine.save(f"{folder}/tickets.rete", classes=[Ticket])
        """
        from rete.snapshots.saving import save
        from rete.snapshots.transfer import capture

        # The lock is held while the file is written, or another thread's older state could win.
        with self._atomic():
            self._check_outside_change("save", self._store.depth > 1)
            state = capture(Internals(self))
            save(path, state, self._defined, self._codecs, classes, self._declared_classes())

    def restore(self, path: str | os.PathLike[str], /, *, classes: Iterable[type] = ()) -> None:
        """Replace the engine's facts, timers and record of firings with those of a snapshot.

        Add the rules first. A rule whose name and conditions are unchanged does not fire again for
        the matches that it had fired before the `save`.

        Args:
            path: A file that `save` wrote, or a journal that no engine has open.
            classes: The snapshot's classes that neither the rules nor their fields' types name.

        Raises:
            InputError: The file is missing or damaged, or has a class that is unknown or no longer
                fits. The engine is left as it was.
            RuleError: The call is inside a callback or a transaction, or the engine has a journal.

        >>> import tempfile
        >>> class Ticket(Fact):
        ...     id: int
        >>> before, after = Engine(), Engine()
        >>> before.insert(Ticket(7))
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     before.save(f"{folder}/tickets.rete", classes=[Ticket])
        ...     after.restore(f"{folder}/tickets.rete", classes=[Ticket])
        >>> after.facts(Ticket)
        [Ticket(id=7)]
        """
        from rete.snapshots.saving import restore
        from rete.snapshots.transfer import impose

        with self._atomic():
            self._check_outside_change("restore", self._store.depth > 1 or self._loop.is_running)
            self._check_no_journal("restore")
            known = [*self._catalog.relations, *self._declared_classes()]
        restore(path, self._defined, self._codecs, classes, known, partial(impose, Internals(self)))

    def persist(
        self, path: str | os.PathLike[str], /, classes: Iterable[type] = (), sync: bool = True
    ) -> None:
        """Restore from a file if it exists, and from then on keep it current as a journal.

        Add the rules first, as for `restore`. Once a call or a transaction has returned, its
        changes survive a crash. So does each firing, with its changes to facts, so only the
        callback that was running can be called again. If a write fails, the call raises and is
        undone.

        Args:
            path: The journal. A snapshot that is there becomes one.
            classes: The file's classes that neither the rules nor their fields' types name.
            sync: Whether changes must survive the machine's failure, and not just the process's.

        Raises:
            InputError: The file is damaged, is in use, or has a class that is unknown or no longer
                fits. The file and the engine are left as they were.
            FactError: A value cannot be saved. See `register_codec`.
            OSError: The file cannot be written.
            RuleError: The call is inside a callback or a transaction, or the engine has a journal.

        >>> import tempfile
        >>> class Ticket(Fact):
        ...     id: int
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     for id in (7, 8):
        ...         engine = Engine()
        ...         engine.persist(f"{folder}/tickets.rete", classes=[Ticket])
        ...         engine.insert(Ticket(id))
        ...         engine.close()
        >>> engine.count(Ticket)
        2
        """
        from rete.snapshots.saving import persist

        if not isinstance(sync, bool):
            raise RuleError(f"sync must be True or False, not {show(sync)}.")
        with self._lock:
            self._check_outside_change("persist", self._store.depth > 0 or self._loop.is_running)
            self._check_no_journal("persist")
            known = [*self._catalog.relations, *self._declared_classes()]
            start = partial(persist, Internals(self), path, self._codecs, classes, known)
            self._lock.call_out(start, sync)

    def close(self) -> None:
        """End what `persist` began, and let go of the file. The engine goes on in memory.

        Without a journal, this does nothing.

        Raises:
            OSError: The file cannot be written. It still has every change that had returned.
            RuleError: The call is inside a callback or a transaction.

        >>> Engine().close()
        """
        with self._lock:
            if (journal := self._store.journal) is not None:
                is_in_change = self._store.depth > 0 or journal.in_hand is not None
                self._check_outside_change("close", is_in_change)
                self._store.journal = None
                journal.close()

    def _check_no_journal(self, verb: str) -> None:
        if self._store.journal is not None:
            raise RuleError(
                f"{verb}() cannot be called while the engine keeps the journal "
                f"{self._store.journal.ledger.path}. Call close() first."
            )

    def _check_outside_change(self, verb: str, is_in_change: bool) -> None:
        if is_in_change:
            raise RuleError(
                f"{verb}() cannot be called inside a transaction or a callback, whose changes may "
                "yet be undone. Call halt(), and do it when run() has returned."
            )
