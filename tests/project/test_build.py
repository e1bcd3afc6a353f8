"""The patches that setup.py makes to Cython's output, and the files that are generated."""

import json
import runpy
from pathlib import Path

import pytest
from Cython.Compiler.Code import UtilityCode

SETUP = runpy.run_path(str(Path(__file__).parents[2] / "setup.py"))
HELPER = UtilityCode.load("ListCompAppendAndDecref", "Optimize.c").impl.encode()


@pytest.mark.parametrize("line_end", [b"\n", b"\r\n"])
def test_the_double_free_is_mended_once(tmp_path, line_end):
    (file := tmp_path / "module.c").write_bytes(HELPER.replace(b"\n", line_end))
    for _ in range(2):
        SETUP["mend"]([file])
        assert file.read_bytes().count(b"if (!result) Py_DECREF(x);") == 2


@pytest.mark.parametrize(
    "code", [HELPER.replace(b"int result", b"int status", 1), b"/* no such helper */"]
)
def test_a_patch_that_no_longer_applies_stops_the_build(tmp_path, code):
    (file := tmp_path / "module.c").write_bytes(code)
    with pytest.raises(SETUP["PatchError"], match="has changed"):
        SETUP["mend"]([file])


def test_the_parse_tables_are_those_of_the_grammar():
    tool = runpy.run_path(str(Path(__file__).parents[2] / "tools" / "parse_tables.py"))
    saved = tool["GRAMMAR"].with_suffix(".json").read_text(encoding="utf-8")
    assert json.loads(saved) == tool["tables"](), "run `make grammar`"
