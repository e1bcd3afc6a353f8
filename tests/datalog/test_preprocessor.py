"""Macros and inclusions, and the way from an error back to the user's file."""

import random
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest

from rete import ConditionError, Engine, RuleError

ROOT = Path(__file__).parents[2]


def values(program, **options):
    engine = Engine()
    engine.add_program(program, **options)
    return {fact.x for fact in engine.facts(engine.relation("a"))}


def write(folder, **files):
    for name, text in files.items():
        path = folder / f"{name.replace('_', '/')}.dl"
        path.parent.mkdir(exist_ok=True)
        path.write_text(text, "utf-8")
    return folder / "main.dl"


MACROS = """
    #define TWICE(x) ((x) * 2)
    #define STATE(name, ...) a##name(__VA_ARGS__). \\
        a(0).
    .decl a(x: number)
    #if defined(DEEP) && DEPTH > 2
    STATE(, TWICE(DEPTH))
    #elif 1
    a(-1).
    #endif
"""


def test_macros_and_conditions():
    assert values(MACROS) == {-1}
    assert values(MACROS, macros={"DEEP": True, "DEPTH": 3}) == {0, 6}


def test_strings_and_comments_are_left_as_they_are():
    odd = "what??/ \f \u2028 N // é /*"
    text = f'#define N 1\n/*\n#error no\n.include "x" */ .decl a(x: symbol) a("{odd}"). // don\'t'
    assert values(text) == {odd}


def test_files_are_sought_beside_their_includer_and_then_in_the_folders(tmp_path):
    main = write(
        tmp_path,
        main='.include "part/one.dl" a(0). .include "part/one.dl"\n#include <far.dl>\n',
        part_one='.once\n.decl a(x: number)\n#include "two.dl"',
        part_two="a(2).",
        lib_far="a(__LINE__).",
    )
    assert values(main, include_dirs=[tmp_path / "lib"]) == {0, 1, 2}
    with pytest.raises(RuleError, match=r"main\.dl:2:1: there is no file far\.dl"):
        values(main)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_an_included_file_is_decoded_like_any_other(tmp_path, encoding):
    main = write(tmp_path, main='.decl a(x: symbol)\n#include "part.dl"\na(WORD).')
    (tmp_path / "part.dl").write_bytes('#define WORD \\\r\n "é"\r\n'.encode(encoding))
    assert values(main) == {"é"}


def test_a_string_reads_only_the_folders_that_it_is_given(tmp_path):
    write(tmp_path, secret="a(1).", lib_open=".decl a(x: number) a(2).")
    (tmp_path / "lib/link.dl").symlink_to(tmp_path / "secret.dl")
    with pytest.raises(RuleError, match="includes no files"):
        values(f'#include "{tmp_path}/lib/open.dl"')
    assert values('.include "open.dl"', include_dirs=tmp_path / "lib") == {2}
    for name in ("../secret.dl", tmp_path / "secret.dl", "link.dl"):
        with pytest.raises(RuleError, match="there is no file"):
            values(f'#include "{name}"', include_dirs=tmp_path / "lib")


def test_errors_point_into_the_original_files(tmp_path):
    header = "#define BAD(x) \\\n b(x)\n.decl a(x: number)\n"
    for part, place in [
        ("/* two\nlines */\n  a(1) :- c(1).", r"part\.dl:3:11: c is not declared"),
        ("\n  BAD(1).", r"part\.dl:2:3: b is not declared"),
        ("\n#error too old", r"part\.dl:2:1: #error too old"),
        ("BAD(1, 2).", r"part\.dl:1:1: macro BAD requires 1"),
    ]:
        with pytest.raises(RuleError, match=place):
            values(write(tmp_path, main=f'{header}.include "part.dl"', part=part))
    main = write(tmp_path, main=f'{header}.include "part.dl" a(0).\na(1 / x) :- a(x).', part="\n\n")
    with pytest.raises(ConditionError, match=r"main\.dl:5:3: "):
        values(main)


def doubling(count, form):
    return "".join(form.format(n, n + 1) + "\n" for n in range(count))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('#include "main.dl"', "without end"),
        ('#include "main.dl"\n#include "main.dl"', "without end"),
        (doubling(60, "#define M{0} M{1} M{1}") + "\nM0", ":62:1: the text grows too large"),
        (doubling(60, "#define M{0}(x) M{1}(x##x)") + "M0(a)", "grows too large"),
        (doubling(3000, "#define M{0} M{1}") + "M0", "too deeply|too large"),
        ('#include "/dev/zero"', "there is no file"),
        ("#include", "needs the name"),
        ("#ifdef", "cannot make sense"),
        ("#if 1", "unterminated"),
        ("#endif", "misplaced"),
        ("#if 1 / 0\n#endif", "."),
        ("#if 1 << 99999999999999\n#error on\n#endif\n#error off", "."),
        ("#frobnicate", "no directive #frobnicate"),
        ("a(1). #define X", "for the preprocessor"),
    ],
)
def test_what_cannot_be_expanded_is_refused_with_a_place(tmp_path, text, message):
    with pytest.raises(RuleError, match=message) as caught:
        values(write(tmp_path, main=text))
    assert str(caught.value).startswith(f"{tmp_path}/main.dl:")


@pytest.mark.parametrize(
    "options",
    [{"macros": ["A"]}, {"macros": {"A B": 1}}, {"macros": {"A": "1\n2"}}, {"include_dirs": [1]}],
)
def test_bad_options_are_refused(options):
    with pytest.raises(RuleError, match=r"macro|include_dirs"):
        values("", **options)


def test_a_mutated_program_gives_a_result_or_a_located_error(tmp_path):
    text = f"""{MACROS}
        .include "part.dl"
        .functor f ( x : number ) : number stateful
        .comp B < T > {{ .decl r ( x : T ) overridable r ( 1 ) . .comp I {{ r ( 2 ) . }} .init i = I
        }} .comp C : B < number > {{ .override r r ( @f ( x ) ) :- a ( x ) , x < 3 . }} .init c = C
        .decl b ( x : number ) b ( x ) :- c.r ( x ) .
    """
    rng, words = random.Random(1), text.split(" ")
    words, results = [word for word in words if word], 0
    for _ in range(600):
        mutant = list(words)
        for _ in range(rng.randint(1, 2)):
            place = rng.randrange(len(mutant))
            mutant[place : place + rng.randrange(2)] = rng.sample(words, rng.randrange(2))
        main = write(tmp_path, main=" ".join(mutant), part=".once")
        try:
            with suppress(ConditionError):
                values(main, functors={"f": abs})
            results += 1
        except RuleError as error:
            assert str(error).startswith(f"{main}:"), mutant
    assert 100 < results < 500


def test_the_flags_of_the_command(tmp_path):
    main = write(
        tmp_path,
        main='#include "a.dl"\n.functor f(number): number\na(@f(A + B)). .output a(colour="red")',
        lib_a=".decl a(x: number)",
    )
    (tmp_path / "own.py").write_text("def f(x):\n    return x * 10\n")

    def rete(*words):
        command = [
            sys.executable,
            "-m",
            "rete",
            *words,
            main,
            "-I",
            tmp_path / "lib",
            "-M",
            "A=3 B",
        ]
        return subprocess.run(command, cwd=ROOT, capture_output=True, text=True)

    done = rete("run", "-D-", "--functors", tmp_path / "own.py")
    assert "\n40\n" in done.stdout
    assert "warning: " in done.stderr and "no parameter 'colour'" in done.stderr
    assert rete("check").returncode == 0
    assert "--functors" in rete("run", "-D-").stderr
    assert "FileNotFoundError" in rete("run", "--functors", tmp_path / "none.py").stderr
