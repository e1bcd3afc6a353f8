"""The `rete` command: its flags, its input and output files, and its errors."""

import gzip
import os
import pty
import re
import subprocess
import sys
from pathlib import Path

import pytest
from commands import COPY, rete
from hypothesis import given, settings
from hypothesis import strategies as st
from model.texts import quoted
from typer.testing import CliRunner

from rete.cli import commands
from rete.cli.commands import app
from rete.cli.start import plain_run
from rete.datalog.sources import SourceOptions

ROOT = Path(__file__).parents[2]
COMMAND = [sys.executable, "-m", "rete"]


def test_the_example_in_the_readme():
    readme = (ROOT / "README.md").read_text()
    command, shown = re.search(r"^\$ rete (run .*)\n([^`]*)", readme, re.MULTILINE).groups()
    result = subprocess.run([*COMMAND, *command.split()], cwd=ROOT, capture_output=True, text=True)
    assert (result.returncode, result.stderr, result.stdout.split()) == (0, "", shown.split())


def test_files_are_laid_out_as_in_souffle(tmp_path):
    (tmp_path / "a.facts").write_bytes(b"10\tx\r\n9\ty z\r\n9\ta\r\n")
    text = f"""{COPY} .input a .output b .printsize a
        .decl yes, no() .decl f(x: float) .decl e(x: number, y: number) eqrel
        yes(). f(0.1). f(2). f(-0.5). e(2, 1). .output yes, no, f, e"""
    result = rete(tmp_path, text, "-j2")
    assert (result.exit_code, result.stdout, result.stderr) == (0, "a\t3\n", "")
    assert {path.name: path.read_text() for path in (tmp_path / "out").iterdir()} == {
        "b.csv": "9\ta\n9\ty z\n10\tx\n",
        "yes.csv": "()\n",
        "no.csv": "",
        "f.csv": "-0.5\n0.1\n2\n",
        "e.csv": "1\t1\n1\t2\n2\t1\n2\t2\n",
    }


def test_parameters(tmp_path):
    (tmp_path / "in.gz").write_bytes(gzip.compress(b"s, skipped, n\n[x, y], 0, 1\n"))
    text = f"""{COPY}
        .input a(filename="in.gz", delimiter=", ", headers=true, columns="2:0")
        .input a(IO=stdin)
        .output b(compress=true, delimiter="|", headers=true)
        .output b(IO=stdout)"""
    result = rete(tmp_path, text, input="2\tz\n")
    assert (
        result.stdout == "---------------\nb\n===============\n1\t[x, y]\n2\tz\n===============\n"
    )
    assert gzip.decompress((tmp_path / "out/b.csv.gz").read_bytes()) == b"n|s\n1|[x, y]\n2|z\n"


@settings(deadline=None, derandomize=True, database=None, max_examples=40)
@given(st.data(), st.booleans())
def test_relations_round_trip_through_files(tmp_path_factory, data, is_quoted):
    folder = tmp_path_factory.mktemp("round")
    letters = st.sampled_from('a ,"é\\[' + "\t\r\n" * is_quoted)
    rows = data.draw(st.sets(st.tuples(st.integers(), st.text(letters)), max_size=5))
    facts = "".join(f"a({n}, {quoted(s)})." for n, s in rows)
    format = "headers=true, rfc4180=true" if is_quoted else "headers=false"
    assert rete(folder, f"{COPY} {facts} .output b({format})").exit_code == 0
    text = f'{COPY} .decl c(n: number, s: symbol) .input c(filename="out/b.csv", {format}) {facts}'
    result = rete(
        folder,
        f"{text} b(n, s) :- c(n, s). .printsize c, b",
    )
    assert result.stdout == f"c\t{len(rows)}\nb\t{len(rows)}\n"


@pytest.mark.parametrize(
    ("text", "facts", "shown"),
    [
        ("b(n, t) :- a(n, s).", "", ["p.dl:4:6: the variable t", "b(n, t) :- a(n, s).", "     ^"]),
        ("", None, ["p.dl:3:8: there is no file", ".input a .output a, b", "       ^"]),
        ("", "1\tx\nz\ty\n", ["a.facts:2:1: column 1 (n): 'z' is not a number", "z y", "^"]),
        (
            "b(1 / n, s) :- a(n, s).",
            "0\tx\n",
            ["p.dl:4:3: 1 / n raised", "b(1 / n, s) :- a(n, s).", "  ^^^^^"],
        ),
        (
            '.output b(filename="../p.dl/b")',
            "1\tx\n",
            ["p.dl:4:9: cannot write", '.output b(filename="../p.dl/b")', "        ^"],
        ),
    ],
)
def test_an_error_shows_its_place_and_leaves_the_outputs_alone(tmp_path, text, facts, shown):
    if facts is not None:
        (tmp_path / "a.facts").write_text(facts)
    (tmp_path / "out").mkdir()
    (tmp_path / "out/a.csv").write_text("old")
    result = rete(tmp_path, f"{COPY}.input a .output a, b\n{text}")
    first, *rest = result.stderr.splitlines()
    assert (result.exit_code, result.stdout) == (1, "")
    assert shown[0] in first and rest == [f"    {line}" for line in shown[1:]]
    assert [path.read_text() for path in (tmp_path / "out").iterdir()] == ["old"]


def test_check_reads_no_facts(tmp_path):
    assert rete(tmp_path, f"{COPY} .input a", command="check").exit_code == 0
    result = rete(tmp_path, f"{COPY} a(n, s) :- a(n, s), !b(n, s).", command="check")
    assert result.exit_code == 1 and "p.dl:3:" in result.stderr


@pytest.mark.parametrize(
    "arguments", [["run", "missing.dl"], ["run", "."], ["run", "p.dl", "-j", "x"]]
)
def test_wrong_arguments_give_no_traceback(arguments):
    result = CliRunner().invoke(app, arguments)
    assert result.exit_code in (1, 2) and isinstance(result.exception, SystemExit) and result.stderr


def test_version():
    assert CliRunner().invoke(app, ["--version"]).stdout.startswith("rete ")


def test_long_work_shows_progress_on_a_terminal(tmp_path):
    (tmp_path / "p.dl").write_text(f"{COPY} .input a(IO=stdin) .printsize b")
    screen, terminal = pty.openpty()
    with subprocess.Popen(
        [*COMMAND, "run", tmp_path / "p.dl"],
        cwd=ROOT,
        env={**os.environ, "TERM": "xterm", "TTY_INTERACTIVE": "1"},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=terminal,
    ) as process:
        os.close(terminal)
        shown = b""
        while b"reading <stdin>" not in shown:
            shown += os.read(screen, 4096)
        assert process.communicate(b"1\tx\n")[0] == b"b\t1\n"
    os.close(screen)


@pytest.mark.parametrize("mode", [0o600, 0o664, 0o444])
def test_an_output_keeps_its_permissions(tmp_path, mode):
    (output := tmp_path / "out" / "b.csv").parent.mkdir()
    output.write_text("old")
    output.chmod(mode)
    assert rete(tmp_path, f'{COPY} a(1, "x"). .output b').exit_code == 0
    assert (output.read_text(), output.stat().st_mode & 0o777) == ("1\tx\n", mode)


@pytest.mark.parametrize("name", ["/dev/stdout", "/dev/stderr", "/dev/fd/{}", "link", "log"])
def test_an_output_to_a_redirected_stream_is_appended(tmp_path, name):
    (log := tmp_path / "log").write_text("before\n")
    (tmp_path / "link").symlink_to("/dev/stdout")
    with log.open("ab") as file:
        outputs = [f'.output {r}(filename="{name.format(file.fileno())}")' for r in "ab"]
        (tmp_path / "p.dl").write_text(f'{COPY} a(1, "x"). {" ".join(outputs)}')
        stream = {"/dev/stderr": {"stderr": file}, "/dev/fd/{}": {"pass_fds": [file.fileno()]}}
        command = [*COMMAND, "run", tmp_path / "p.dl", "-D", tmp_path]
        subprocess.run(command, cwd=ROOT, check=True, **stream.get(name, {"stdout": file}))
    assert log.read_text() == "before\n1\tx\n1\tx\n"


@pytest.mark.parametrize("arguments", [["run"], ["check"], ["draw"], ["run", "-j", "x", "p.dl"]])
def test_a_missing_or_wrong_argument_shows_the_usage(arguments):
    result = CliRunner().invoke(app, arguments)
    assert result.exit_code == 2 and "Usage" in result.output and "Error" in result.output


@pytest.mark.parametrize("command", [[], ["run"], ["check"], ["draw"], ["shell"]])
def test_each_command_has_help(command):
    result = CliRunner().invoke(app, [*command, "--help"])
    assert result.exit_code == 0 and "Usage" in result.output


@pytest.mark.parametrize(
    "flags",
    [
        "p.dl",
        "p.dl -D- -j2 -w",
        "-F in -F other --jobs=auto --output-dir out --no-warn p.dl",
        "-wFin -D -w p.dl",
    ],
)
def test_the_quick_start_reads_flags_as_typer_does(monkeypatch, flags):
    given = []
    monkeypatch.setattr(commands, "run_program", lambda *values: given.extend(values))
    assert CliRunner().invoke(app, ["run", *flags.split()]).exit_code == 0
    program, own = plain_run(["run", *flags.split()])
    paths = [Path(program), Path(own["-F"]), own["-D"]]
    assert given == [*paths, own["-j"], None, SourceOptions(), "-w" in own]


@pytest.mark.parametrize(
    "line",
    [
        "",
        "check p",
        "run",
        "run a b",
        "run p -h",
        "run p --job=2",
        "run p -jx",
        "run p -F",
        "run p --encoding=ascii",
    ],
)
def test_the_quick_start_leaves_all_else_to_typer(line):
    assert plain_run(line.split()) is None


def test_a_plain_run_loads_no_large_library(tmp_path):
    (tmp_path / "p.dl").write_text(".decl a(x: number) a(1). .printsize a")
    command = [sys.executable, "-X", "importtime", *COMMAND[1:], "run", tmp_path / "p.dl"]
    result = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert result.stdout == "a\t1\n"
    assert not {"typer", "lark", "rich", "hashlib", "zoneinfo"} & set(result.stderr.split())
