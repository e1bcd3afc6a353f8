"""The examples, and the Python in the README and the manual, run as they are written."""

import doctest
import re
import runpy
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
BLOCK = re.compile(r"^```(python|pycon)\n(.*?)^```", re.MULTILINE | re.DOTALL)
FENCED = re.compile(r"^```.*?^```", re.MULTILINE | re.DOTALL)


def page_id(page):
    return page.relative_to(ROOT).as_posix().removeprefix("docs/")


def prose(page):
    return FENCED.sub("", page.read_text("utf-8"))


def anchors(page):
    """The names by which a link can point to the page's headings."""
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("path", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.name)
def test_example(path, capsys, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT))  # An example may start itself in another process.
    runpy.run_path(str(path), run_name="__main__")
    assert capsys.readouterr().out


@pytest.mark.parametrize("page", PAGES, ids=page_id)
def test_page(page):
    """Blocks of a page share their names. A `pycon` block's output must be as shown."""
    names = {"__name__": "__main__"}
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    for kind, text in BLOCK.findall(page.read_text("utf-8")):
        if kind == "python":
            exec(compile(text, page.name, "exec"), names)
        else:
            test = doctest.DocTestParser().get_doctest(text, names, page.name, str(page), 0)
            runner.run(test, clear_globs=False)
            names = test.globs
    assert runner.failures == 0


@pytest.mark.parametrize("page", PAGES, ids=page_id)
def test_links(page):
    for link in re.findall(r"\]\((?!http)([^)]+)\)", prose(page)):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        assert target.exists(), link
        assert not anchor or anchor in anchors(target), link


def test_the_tests_in_the_pytest_recipe_pass(tmp_path):
    """`test_page` only defines them. pytest's exit status is also non-zero if it finds none."""
    blocks = BLOCK.findall((ROOT / "docs/recipes/testing.md").read_text("utf-8"))
    module = tmp_path / "test_recipe.py"
    module.write_text("\n\n".join(text for kind, text in blocks if kind == "python"), "utf-8")
    command = [sys.executable, "-m", "pytest", "-W", "error", "--rootdir", tmp_path, module]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
