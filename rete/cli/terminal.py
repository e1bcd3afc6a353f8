"""Reads the shell's entries, with history and completion if they come from a terminal."""

from __future__ import annotations

import os
import sys
from pathlib import Path

from prompt_toolkit import PromptSession
from prompt_toolkit.completion import WordCompleter
from prompt_toolkit.filters import Condition
from prompt_toolkit.history import FileHistory, History, InMemoryHistory
from prompt_toolkit.key_binding import KeyBindings, KeyPressEvent

from rete.cli.shell import COMMANDS, Shell, is_complete


def converse(shell: Shell) -> None:
    """Feed entries from standard input to the shell, until the input ends or the user quits."""
    if not sys.stdin.isatty():
        return _read_lines(shell)
    keys = KeyBindings()

    @keys.add("enter", filter=Condition(lambda: not is_complete(prompts.default_buffer.text)))
    def go_on(event: KeyPressEvent) -> None:
        event.current_buffer.insert_text("\n")

    prompts: PromptSession[str] = PromptSession(
        "rete> ",
        history=_history(),
        completer=WordCompleter(lambda: [*shell.relations, *COMMANDS]),
        complete_while_typing=False,
        key_bindings=keys,
        prompt_continuation="  ... ",
    )
    print("Enter Datalog, or `help`. Tab completes, and Ctrl-D leaves.")
    while True:
        try:
            if not shell.enter(prompts.prompt()):
                return
        except KeyboardInterrupt:
            continue
        except EOFError:
            return


def _read_lines(shell: Shell) -> None:
    entry: list[str] = []
    for line in sys.stdin:
        entry.append(line.rstrip("\n"))
        if is_complete(text := "\n".join(entry)):
            entry.clear()
            if not shell.enter(text):
                return
    shell.enter("\n".join(entry))


def _history() -> History:
    path = Path(os.environ.get("RETE_HISTORY") or Path.home() / ".rete_history")
    try:
        path.touch(0o600)
    except OSError:
        return InMemoryHistory()
    return FileHistory(path)
