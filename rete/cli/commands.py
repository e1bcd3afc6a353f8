"""The commands of `rete` and their flags. Each command's docstring is its `--help` text."""

from __future__ import annotations

import gc
import logging
import re
from pathlib import Path
from typing import Annotated

import typer

from rete.cli.batch import BatchRun
from rete.cli.progress import progress
from rete.cli.running import is_thread_count, reported, run_program
from rete.cli.source_flags import (
    AnyFunctors,
    Encoding,
    Functors,
    IncludeDirs,
    Macros,
    source_options,
)
from rete.datalog.sources import SourceOptions
from rete.engine import Engine

app = typer.Typer(
    help="Run, check and explore Datalog programs in Soufflé's dialect.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)

ProgramFile = Annotated[Path, typer.Argument(metavar="PROGRAM", help="A .dl file.")]
SomeFacts = Annotated[
    Path | None,
    typer.Option("-F", "--fact-dir", metavar="DIR", help="Where .input reads, if at all."),
]


def _show_version(is_wanted: bool) -> None:
    if is_wanted:
        from importlib.metadata import PackageNotFoundError, version

        try:
            print(f"rete {version('rete-yield')}")
        except PackageNotFoundError:
            print("rete (a checkout that is not installed)")
        raise typer.Exit


@app.callback()
def options(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    pass


def _thread_count(text: str) -> str:
    if not is_thread_count(text):
        raise typer.BadParameter("give a number, or auto.")
    return text


def _bytes(text: str) -> int:
    size = re.fullmatch(r"(\d+(?:\.\d+)?) ?([KMGT]?)(I?)B?", text.strip().upper())
    count = size and float(size[1]) * (1024 if size[3] else 1000) ** " KMGT".index(size[2] or " ")
    if not count or not 1 <= count < 2**62:
        raise typer.BadParameter("give a size such as 500MB, 8G or 2GiB.")
    return int(count)


@app.command()
def run(
    program: ProgramFile,
    facts: Annotated[
        Path, typer.Option("-F", "--fact-dir", metavar="DIR", help="Where .input reads.")
    ] = Path(),
    out: Annotated[
        str,
        typer.Option(
            "-D", "--output-dir", metavar="DIR", help="Where .output writes; - for standard output."
        ),
    ] = ".",
    jobs: Annotated[
        str,
        typer.Option("-j", "--jobs", metavar="N", callback=_thread_count, help="Threads to use."),
    ] = "auto",
    max_memory: Annotated[
        int | None,
        typer.Option(
            metavar="SIZE",
            parser=_bytes,
            help="Stop at this much memory, such as 8G. By default 3/4 of the machine's.",
        ),
    ] = None,
    include_dirs: IncludeDirs = None,
    macros: Macros = None,
    functors: Functors = None,
    encoding: Encoding = None,
    no_warn: Annotated[bool, typer.Option("-w", "--no-warn", help="Show no warnings.")] = False,
) -> None:
    """Read a program's inputs, derive its outputs and write them."""
    with reported(no_warn):
        options = source_options(include_dirs, macros, functors, encoding)
    run_program(program, facts, out, jobs, max_memory, options, no_warn)


@app.command()
def check(
    program: ProgramFile,
    include_dirs: IncludeDirs = None,
    macros: Macros = None,
    encoding: Encoding = None,
) -> None:
    """Look for mistakes in a program, without running it. Prints nothing if it has none."""
    with reported():
        options = source_options(include_dirs, macros, None, encoding)
        BatchRun(program, options._replace(functors=AnyFunctors()), 1, lambda activity: None)


@app.command()
def draw(
    program: ProgramFile,
    picture: Annotated[
        Path, typer.Option("-o", "--output", metavar="FILE", help="An .html, .svg or .dot file.")
    ] = Path("network.html"),
    facts: SomeFacts = None,
    include_dirs: IncludeDirs = None,
    macros: Macros = None,
    functors: Functors = None,
    encoding: Encoding = None,
) -> None:
    """Draw a program's network, with its sizes if it is given its inputs."""
    with reported():
        _loaded(program, facts, source_options(include_dirs, macros, functors, encoding)).draw(
            picture
        )


@app.command()
def shell(
    program: Annotated[
        Path | None, typer.Argument(metavar="[PROGRAM]", help="A .dl file to start with.")
    ] = None,
    facts: SomeFacts = None,
    include_dirs: IncludeDirs = None,
    macros: Macros = None,
    functors: Functors = None,
    encoding: Encoding = None,
) -> None:
    """Add and retract facts and rules, query, watch and ask why."""
    from rete.cli.shell import Shell
    from rete.cli.terminal import converse

    with reported():
        options = source_options(include_dirs, macros, functors, encoding)
        engine = Engine() if program is None else _loaded(program, facts, options)
        # `start.main` turns the collector off, but a shell may run for a long time.
        gc.enable()
        converse(Shell(engine, print))


def _loaded(program: Path, facts: Path | None, options: SourceOptions) -> Engine:
    """An engine with the program, and with its inputs if the folder `facts` is given."""
    with progress() as report:
        batch = BatchRun(program, options, None, report)
        if facts is not None:
            batch.read(facts)
        elif batch.has_inputs:
            logging.getLogger("rete").warning("no inputs were read. Name their folder with -F.")
    return batch.engine
