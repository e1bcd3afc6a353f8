"""Turns what a user gives as a program, with its options, into the `SourceText` to compile."""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from rete.data.decoding import read_text
from rete.datalog.syntax import STRING_OR_COMMENT, SourceText
from rete.errors import RuleError, show

_DIRECTIVE = re.compile(STRING_OR_COMMENT + r'|(#|\.include\s+"|\.once(?![\w?.]|\s*\()|\\\n)')


class SourceOptions(NamedTuple):
    """The arguments of `add_program` with these names, or the command's flags for them."""

    include_dirs: Iterable[str | os.PathLike[str]] = ()
    macros: Mapping[str, object] | None = None
    functors: Mapping[str, Callable[..., object]] | None = None
    encoding: str | None = None


def source_of(text: object, name: str, options: SourceOptions) -> SourceText:
    """The source of a program that is given as text or as a path."""
    if isinstance(text, os.PathLike):
        source = SourceText(read_text(text, options.encoding), os.fspath(text))
    elif not isinstance(text, str):
        raise RuleError(f"add_program() takes text or a pathlib.Path, not {show(text)}.")
    elif text.endswith(".dl") and not set(text) & set("\n()"):
        raise RuleError(f"this is a file's name, and not a program. Pass pathlib.Path({text!r}).")
    else:
        source = SourceText(text, f"<{name}>")
    folders, macros = _folders(options.include_dirs), _macros(options.macros)
    if macros or _has_directives(source.text):
        from rete.datalog.preprocessor import expanded

        source = expanded(source, not isinstance(text, str), folders, macros, options.encoding)
    source.functors = _functors(options.functors)
    return source


def _has_directives(text: str) -> bool:
    may_have = any(sign in text for sign in ("#", ".include", ".once", "\\\n"))
    return may_have and any(found[1] for found in _DIRECTIVE.finditer(text))


def _folders(given: Any) -> list[Path]:
    is_one = isinstance(given, str | os.PathLike) or not isinstance(given, Iterable)
    folders = [given] if is_one else list(given)
    if not all(isinstance(folder, str | os.PathLike) for folder in folders):
        raise RuleError(f"include_dirs= takes the paths of folders, not {show(given)}.")
    return list(map(Path, folders))


def _macros(given: Any) -> dict[str, str]:
    if not isinstance(given, Mapping | None):
        raise RuleError(f'macros= takes a mapping such as {{"DEPTH": 2}}, not {show(given)}.')
    macros = {name: str(int(v) if isinstance(v, bool) else v) for name, v in (given or {}).items()}
    for name, value in macros.items():
        is_name = isinstance(name, str) and re.fullmatch(r"[A-Za-z_]\w*(\([\w, .]*\))?", name)
        if not is_name or len(value.splitlines()) > 1:
            raise RuleError(
                f"a macro needs a name and one line of text, not {show({name: value})}."
            )
    return macros


def _functors(given: Any) -> Mapping[str, Callable[..., object]]:
    if given is None:
        return {}
    if not isinstance(given, Mapping) or not all(map(callable, given.values())):
        raise RuleError(f"functors= takes a mapping from names to functions, not {show(given)}.")
    return given
