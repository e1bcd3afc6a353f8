"""The flags that tell every command how to read a program: -I, -M, --functors and --encoding."""

from __future__ import annotations

import runpy
from collections.abc import Callable
from pathlib import Path
from typing import Annotated

import typer

from rete.datalog.sources import SourceOptions
from rete.errors import InputError, Place

Encoding = Annotated[
    str | None, typer.Option(metavar="NAME", help="The code page of files that are not Unicode.")
]
IncludeDirs = Annotated[
    list[Path] | None,
    typer.Option("-I", "--include-dir", metavar="DIR", help="A folder in which #include looks."),
]
Macros = Annotated[
    list[str] | None,
    typer.Option("-M", "--macro", metavar="NAME=TEXT", help="Macros, with spaces between them."),
]
Functors = Annotated[
    Path | None,
    typer.Option(metavar="FILE", help="A Python file to run, which defines the user's functors."),
]


def source_options(
    folders: IncludeDirs, macros: Macros, functors: Functors, encoding: Encoding
) -> SourceOptions:
    parts = [each.partition("=") for flag in macros or () for each in flag.split()]
    defined = {name: value if sign else "1" for name, sign, value in parts}
    return SourceOptions(
        folders or (), defined or None, _functions_in(functors) if functors else None, encoding
    )


def _functions_in(file: Path) -> dict[str, Callable[..., object]]:
    try:
        names = runpy.run_path(str(file))
    except Exception as error:
        raise InputError(f"running it raised {error!r}.", place=Place(str(file))) from error
    return {name: value for name, value in names.items() if callable(value)}


class AnyFunctors(dict[str, Callable[..., object]]):
    """Stands in for every functor, for `rete check`, which calls none."""

    def __contains__(self, name: object) -> bool:
        return True

    def __missing__(self, name: str) -> Callable[..., object]:
        return object
