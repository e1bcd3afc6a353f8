"""Runs the `rete` command inside the test's own process."""

from typer.testing import CliRunner

from rete.cli.commands import app

COPY = ".decl a, b(n: number, s: symbol)\nb(n, s) :- a(n, s).\n"


def rete(folder, text, *flags, command="run", input=None):
    (folder / "p.dl").write_text(text, encoding="utf-8")
    flags = ["-F", str(folder), "-D", str(folder / "out"), *flags] if command == "run" else flags
    result = CliRunner().invoke(app, [command, str(folder / "p.dl"), *flags], input=input)
    assert isinstance(result.exception, SystemExit | None), result.exception
    return result
