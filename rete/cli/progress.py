"""Shows a spinner and the current activity during long work, if standard error is a terminal."""

from __future__ import annotations

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

_PATIENCE = 0.5  # seconds of work before anything is shown


class _Display:
    def __init__(self) -> None:
        self.activity = ""
        self.finished = threading.Event()

    def report(self, activity: str) -> None:
        self.activity = activity

    def show(self) -> None:
        if self.finished.wait(_PATIENCE):
            return
        from rich.console import Console
        from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

        columns: list[Any] = [
            SpinnerColumn(),
            TimeElapsedColumn(),
            TextColumn("{task.description}", markup=False),
        ]
        console = Console(stderr=True)
        with Progress(*columns, console=console, transient=True, redirect_stdout=False) as bar:
            task = bar.add_task(self.activity, total=None)
            while not self.finished.wait(0.1):
                bar.update(task, description=self.activity)


@contextmanager
def progress() -> Iterator[Callable[[str], None]]:
    """Yield a function that sets the activity to show. A thread draws it until the block ends."""
    display = _Display()
    if not sys.stderr.isatty():
        yield display.report
        return
    thread = threading.Thread(target=display.show)
    thread.start()
    try:
        yield display.report
    finally:
        display.finished.set()
        thread.join()
