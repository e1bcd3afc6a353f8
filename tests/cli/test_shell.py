"""Conversations with `rete shell`, including mistaken entries."""

import pytest
from typer.testing import CliRunner

from rete.cli.commands import app

FLIGHTS = ["examples/flights/flights.dl", "-F", "examples/flights/facts"]
START = ".decl edge, path(a: number, b: number)\nedge(1, 2). edge(2, 3).\n"


def answers(text, *arguments):
    result = CliRunner().invoke(app, ["shell", *arguments], input=text)
    assert result.exit_code == 0, result.exception
    return result.stdout.splitlines()


def test_a_conversation():
    text = f"""{START}
path(x, y) :- edge(x, y)

path(x, z) :-
    path(x, y),
    edge(y, z).
?- path(1, y), y > 1.
watch path
retract edge(2, 3).
why path(1, 2)
remove 1
?- path(1, 2)
why path(3, 1)
rules
quit
help
"""
    assert answers(text) == [
        "added as rule 1",
        "added as rule 2",
        "y = 2",
        "y = 3",
        "2 found",
        "+ path(1, 2)",
        "+ path(1, 3)",
        "+ path(2, 3)",
        "- path(1, 3)",
        "- path(2, 3)",
        "path(a=1, b=2) by rule 1:1",
        "└─ edge(a=1, b=2) was inserted",
        "- path(1, 2)",
        "no",
        "path(a=3, b=1) does not hold",
        "  rule 2:1 does not match",
        "    ✗ edge(y, z)",
        "      x=3, z=1: waiting for edge(y, 1)",
        "2: path(x, z) :- path(x, y), edge(y, z).",
    ]


@pytest.mark.parametrize(
    "mistake",
    [
        "edge(1",
        "edge(1).",
        "wacth path",
        "edge",
        "why",
        "why edge(x, 1)",
        "retract edge(1)",
        "remove 9",
        "?- nope(x)",
        "?- x = 1 / 0",
        "?-",
        "load edge 'open",
        "load edge missing.csv",
        "unwatch edge",
        "draw /no/such.dot",
    ],
)
def test_a_mistake_never_ends_the_shell(mistake):
    lines = answers(f"{START}{mistake}\n\n?- edge(1, y)\n")
    assert lines[0].startswith("error: ") and lines[-2:] == ["y = 2", "1 found"]


def test_a_program_and_its_inputs_come_first(tmp_path):
    assert answers('?- cheapest("Oslo", fare, _)', *FLIGHTS) == ["fare = 250", "1 found"]
    picture = tmp_path / "network.dot"
    assert CliRunner().invoke(app, ["draw", *FLIGHTS, "-o", str(picture)]).exit_code == 0
    assert r"derive trip\n13 rows" in picture.read_text()
