"""Runs the C preprocessor, pcpp, and keeps the way back from its output to the user's files.

Soufflé's own `.include` and `.once` are rewritten as `#include` and `#pragma once` on the way in.
`sources` imports this module only for a program that needs it.
"""

from __future__ import annotations

import io
import logging
import os
import re
from bisect import bisect_right
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NoReturn

from pcpp import Preprocessor

from rete.data.decoding import read_text
from rete.datalog.syntax import MAX_DEPTH, STRING_OR_COMMENT, SourceText, Span
from rete.errors import Place, RuleError

_MOST_INCLUSIONS = 10_000
# Expanding may handle this many tokens, and ten more for each character of the files.
_FREE_WORK = 200_000
_DIRECTIVES = re.compile(
    STRING_OR_COMMENT + r"|^[ \t]*#(?:.*\\\n)*.*"
    r'|\.include[ \t]+(?P<file>"[^"\n]*")|(?P<once>\.once)(?![\w?.]|\s*\()',
    re.MULTILINE,
)
_LINE_END = re.compile(r"[ \t]*(//.*)?$", re.MULTILINE)
# pcpp would take these characters for line ends, and `??/` for a trigraph, even inside a string. So
# they go through it as lone surrogates, which no decoded file has.
_FRAGILE = "?\v\f\x1c\x1d\x1e\x85\u2028\u2029"
_TO_HIDE = re.compile(f"[{_FRAGILE[1:]}]|\\?(?=\\?[=/'()!<>-])")
_REVEALED = {0xD800 + number: character for number, character in enumerate(_FRAGILE)}


class File:
    """One of the user's files. `text` is for pcpp, and `lines` has each line's own number."""

    def __init__(self, source: SourceText) -> None:
        self.source = source
        self.lines, texts, done = [1], [], 0
        text = source.text
        for found in [*(f for f in _DIRECTIVES.finditer(text) if f["file"] or f["once"]), None]:
            texts.append(text[done : found and found.start()])
            self.lines += range(self.lines[-1] + 1, self.lines[-1] + 1 + texts[-1].count("\n"))
            if found:
                # A directive of the preprocessor needs a line to itself.
                done = found.end()
                before = text[text.rfind("\n", 0, found.start()) + 1 : found.start()]
                ends = "\n" * bool(before.strip()), "\n" * (not _LINE_END.match(text, done))
                directive = f"#include {found['file']}" if found["file"] else "#pragma once"
                texts.append(directive.join(ends))
                self.lines += self.lines[-1:] * len("".join(ends))
        hidden = _TO_HIDE.sub(lambda found: chr(0xD800 + _FRAGILE.index(found[0])), "".join(texts))
        self.text = "\n".join(line.rstrip() for line in hidden.split("\n"))

    def place(self, line: int, token: Any = None, width: int = 1) -> Place:
        """The place of a token. If a macro has made it, that is its whole line."""
        start = self.source.line_starts[self.lines[min(max(line, 1), len(self.lines)) - 1] - 1]
        place = self.source.place((start, start))
        text = place.text or ""
        if token is not None and not token.expanded_from:
            column = token.lexpos - self.text.rfind("\n", 0, token.lexpos) - 1
            if text.startswith(token.value, column):
                return place._replace(start=column, width=width)
        return place._replace(start=len(text) - len(text.lstrip()), width=len(text.strip()))


class ExpandedText(SourceText):
    """The preprocessor's output. Its places are in the files that it came from."""

    def __init__(self, tokens: Sequence[Any], files: Mapping[str, File], main: File) -> None:
        self._main, self._files = main, files
        self._starts, self._tokens, size = [], [], 0
        for token in tokens:
            if not token.value.isspace():
                self._starts.append(size)
                self._tokens.append(token)
            size += len(token.value)
        self.text = "".join([token.value for token in tokens]).translate(_REVEALED)
        self.file, self.functors = main.source.file, {}

    def place(self, span: Span) -> Place:
        if not self._tokens:
            return self._main.place(1)
        token = self._tokens[max(0, bisect_right(self._starts, span[0]) - 1)]
        file = self._files.get(token.source, self._main)
        return file.place(token.lineno, token, span[1] - span[0])


def expanded(
    source: SourceText,
    is_file: bool,
    folders: Sequence[Path],
    macros: Mapping[str, str],
    encoding: str | None,
) -> ExpandedText:
    """A program that `is_file` may include any file, and other text only those inside `folders`."""
    expander = _Expander(source, is_file, folders, encoding)
    try:
        for name, value in macros.items():
            expander.define(f"{name} {value}")
        expander.parse(expander.main.text, source.file)
        tokens = list(iter(expander.token, None))
    except RecursionError:
        expander.refuse("macros or conditions are nested too deeply here.")
    # pcpp takes for granted that a directive has its parts.
    except (ArithmeticError, AssertionError, AttributeError, LookupError, TypeError, ValueError):
        expander.refuse("the preprocessor cannot make sense of this.")
    return ExpandedText(tokens, expander.files, expander.main)


class _Expander(Preprocessor):  # type: ignore[misc]
    """`files` has those that have been read, by the absolute paths in pcpp's tokens."""

    def __init__(
        self, source: SourceText, is_file: bool, folders: Sequence[Path], encoding: str | None
    ) -> None:
        super().__init__()
        self.main, self._encoding = File(source), encoding
        self.files = {os.path.abspath(source.file): self.main}
        self._confines = None if is_file else [folder.resolve() for folder in folders]
        self._allowance, self._inclusions = _FREE_WORK + 10 * len(source.text), 0
        self._place = self.main.source.file, 1  # Where it has got to, for errors.
        self._nesting = 0
        self.path = list(map(os.path.abspath, folders))
        self.rewrite_paths: list[object] = []
        self.auto_pragma_once_enabled = False

    def refuse(self, message: str) -> NoReturn:
        file = self.files.get(self._place[0], self.main)
        raise RuleError(message, place=file.place(self._place[1])) from None

    def _spend(self, work: int) -> None:
        self._allowance -= work
        if self._allowance < 0:
            self.refuse("the text grows too large as its macros and inclusions are expanded.")

    def expand_macros(self, tokens: list[Any], expanding_from: Sequence[str] = ()) -> Any:
        self._nesting += 1
        try:
            self._spend((_size(tokens) + len(tokens) * len(expanding_from)) // 4)
            result = super().expand_macros(tokens, list(expanding_from))
            self._spend(_size(result) // 4)
            return result
        except (RuleError, RecursionError):
            # Point to the line whose macros were being expanded. pcpp keeps its number.
            if self._nesting == 1 and tokens:
                self._place = tokens[-1].source, self.linemacro or tokens[0].lineno
                self._spend(0)
            raise
        finally:
            self._nesting -= 1

    def include(self, tokens: list[Any], original_line: Any) -> Iterator[Any]:
        self._place = original_line[0].source, original_line[0].lineno
        self._inclusions += 1
        if self.include_depth > MAX_DEPTH or self._inclusions > _MOST_INCLUSIONS:
            self.refuse(
                "files include each other without end, or too often. Begin them with .once."
            )
        if self._confines == []:
            self.refuse(
                "text that is given as a string includes no files. Pass a pathlib.Path, or name "
                "the folders that it may read in include_dirs=."
            )
        if not tokens:
            self.refuse("#include needs the name of a file, in quotes.")
        yield from super().include(tokens, original_line)

    def on_file_open(self, is_system_include: bool, includepath: str) -> io.StringIO:
        path = Path(includepath)
        if not os.path.isfile(path) or not self._may_read(path):
            raise FileNotFoundError(includepath)  # pcpp then tries the next folder.
        if includepath not in self.files:
            shown = path if os.path.isabs(self.main.source.file) else os.path.relpath(path)
            self.files[includepath] = File(SourceText(read_text(path, self._encoding), str(shown)))
            self._allowance += 11 * len(self.files[includepath].text)
        self._spend(len(self.files[includepath].text))
        return io.StringIO(self.files[includepath].text)

    def _may_read(self, path: Path) -> bool:
        return self._confines is None or any(map(path.resolve().is_relative_to, self._confines))

    def on_include_not_found(
        self, is_malformed: bool, is_system_include: bool, curdir: str, includepath: str
    ) -> NoReturn:
        if is_malformed:
            self.refuse("#include needs the name of a file, in quotes.")
        self.refuse(
            f"there is no file {includepath} to include. Name its folder with -I, or in "
            "include_dirs=."
        )

    def on_directive_handle(self, directive: Any, *others: object) -> bool:
        self._place = directive.source, directive.lineno
        return True

    def on_directive_unknown(self, directive: Any, tokens: list[Any], *others: object) -> bool:
        said = "".join([token.value for token in tokens]).translate(_REVEALED)
        if directive.value == "warning":
            place = self.files.get(directive.source, self.main).place(directive.lineno)
            logging.getLogger("rete").warning("%s", place.point(said))
        elif directive.value == "error":
            self.refuse(f"#error {said}")
        elif directive.value not in ("pragma", "line") and not directive.value.isdigit():
            self.refuse(f"the preprocessor has no directive #{directive.value}.")
        return True

    def on_error(self, file: str, line: int, message: str) -> NoReturn:
        self._place = file, line
        self.refuse(f"{message[:1].lower()}{message[1:].strip().rstrip('.')}.")


def _size(tokens: Sequence[Any]) -> int:
    return sum([len(token.value) for token in tokens])
