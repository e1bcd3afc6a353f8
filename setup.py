"""Compiles every module that has a .pxd file beside it. The rest is in pyproject.toml.

With RETE_CHECKED=1 the modules get Cython's checks and AddressSanitizer.
"""

import os
from pathlib import Path

from Cython.Build import cythonize
from Cython.Compiler.ParseTreeTransforms import ExpandInplaceOperators
from setuptools import Extension, setup

JOBS = os.cpu_count() or 1
IS_CHECKED = os.environ.get("RETE_CHECKED") == "1"
SANITIZER = ["-fsanitize=address", "-fno-omit-frame-pointer"] if IS_CHECKED else []
SPEED = ["-O1", "-g1"] if IS_CHECKED else ["-O3", "-g0", "-fno-tree-vectorize"]


def allow_none_checks_without_the_gil():
    """Cython cannot compile a checked `a.b += c` without the GIL, so that target goes unchecked."""
    expand = ExpandInplaceOperators.visit_InPlaceAssignmentNode

    def unchecked(node):
        node = node.arg if getattr(node, "is_nonecheck", False) else node
        for child in ("obj", "base"):
            if hasattr(getattr(node, child, None), "pos"):
                setattr(node, child, unchecked(getattr(node, child)))
        return node

    def visit(self, node):
        node.lhs = unchecked(node.lhs)
        return expand(self, node)

    ExpandInplaceOperators.visit_InPlaceAssignmentNode = visit


def without_double_free(extension):
    """If a list cannot grow in a comprehension, Cython 3.3 releases the new item twice."""
    source = Path(extension.sources[0])
    code = source.read_bytes()
    faulty = b"int result = PyList_Append(list, x);\n    Py_DECREF(x);"
    if faulty in code:
        source.write_bytes(code.replace(faulty, faulty.replace(b"Py_D", b"if (!result) Py_D")))
    return extension


if IS_CHECKED:
    allow_none_checks_without_the_gil()

sources = [
    declarations.with_suffix(".py")
    for package in ("yieldindex", "rete")
    for declarations in sorted(Path(package).rglob("*.pxd"))
]
extensions = [
    Extension(
        ".".join(source.with_suffix("").parts),
        [source.as_posix()],
        include_dirs=["yieldindex"],
        depends=[header.as_posix() for header in Path("yieldindex").glob("*.h")],
        extra_compile_args=[]
        if os.name == "nt"
        else [*SPEED, *SANITIZER, "-Wno-array-bounds", "-Wno-unused-function"],
        extra_link_args=SANITIZER,
    )
    for source in sources
    if source.exists()
]

if __name__ == "__main__":
    translated = cythonize(
        extensions,
        build_dir="build/c",
        nthreads=JOBS,
        compiler_directives={
            "language_level": 3,
            "cdivision": True,
            "auto_pickle": False,
            "boundscheck": True,
            "nonecheck": IS_CHECKED,
        },
    )
    setup(
        ext_modules=list(map(without_double_free, translated)),
        options={"build_ext": {"parallel": JOBS}},
    )
