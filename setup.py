"""Compiles every module that has a .pxd file beside it. The rest is in pyproject.toml.

With RETE_CHECKED=1 the modules get Cython's checks and AddressSanitizer.
"""

import gc
import os
import re
import shlex
import subprocess
import sys
import sysconfig
from functools import cache
from pathlib import Path

from Cython.Build import cythonize
from Cython.Compiler.ParseTreeTransforms import ExpandInplaceOperators
from setuptools import Extension, setup

JOBS = os.cpu_count() or 1
IS_CHECKED = os.environ.get("RETE_CHECKED") == "1"
SANITIZER = ["-fsanitize=address", "-fno-omit-frame-pointer"] if IS_CHECKED else []
HEADERS = Path("yieldindex", "include")
# Cython puts its function and generator types here once, and not into every module.
SHARED_MODULE = "yieldindex._cython_shared"
# The code that sets a module up runs once, and is a sixth of all that Cython writes.
UNOPTIMISED_SETUP = '-DCYTHON_SMALL_CODE=__attribute__((cold,optimize("O0")))'
# These can be called without the GIL, but have no loop over rows.
NO_KERNELS = {
    "yieldindex.storage.unboxing",
    "yieldindex.indexes.meter",
    "yieldindex.indexes.semantic_index",
    "yieldindex.parallel.workers",
    "yieldindex.storage.budget",
    "yieldindex.storage.vector",
}
# GCC's passes that take long on Cython's output, and from which the benchmark shows no gain.
GCC_KERNEL_FLAGS = """
    -fno-crossjumping -fno-dse -fno-gcse -fno-ipa-icf -fno-rerun-cse-after-loop -fno-schedule-insns2
    -fno-tree-bit-ccp -fno-tree-pta -fno-tree-tail-merge -fno-tree-vrp
""".split()
# The same for the other modules, and then the cheap passes of -O2, which make events quicker.
GCC_OTHER_FLAGS = """
    -fno-dse -fno-thread-jumps -fno-tree-bit-ccp -fno-tree-dominator-opts -fno-tree-pta
    -falign-functions -finline-small-functions -fipa-ra -foptimize-sibling-calls -fpeephole2
    -freorder-blocks-algorithm=stc -freorder-blocks-and-partition -fstrict-aliasing
""".split()
STALE_PATCH = (
    "Cython's code for list comprehensions has changed. If it no longer releases an item twice, "
    "remove without_double_free from setup.py. Otherwise adapt it."
)


class PatchError(Exception):
    """Cython is no longer what one of the patches below was written for."""


@cache
def is_gcc() -> bool:
    """Clang refuses some of GCC's flags, and on macOS it goes by the name of gcc."""
    command = shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc")
    try:
        return b"Free Software Foundation" in subprocess.check_output([*command, "--version"])
    except (OSError, subprocess.CalledProcessError):
        return False


def compiler_flags(is_kernel: bool) -> list[str]:
    """Only the kernels, which run without the GIL, gain from the costly optimisations.

    The other modules spend their time in calls to Python, and compile twice as fast without them.
    """
    if os.name == "nt":
        return []
    common = [UNOPTIMISED_SETUP, "-fno-plt", "-pipe"]
    if IS_CHECKED:
        quiet = ["-Wno-array-bounds", "-Wno-unused-function", "-Wno-unknown-attributes"]
        return [*common, "-O1" if is_kernel else "-Og", "-g1", *SANITIZER, *quiet]
    # Looking for warnings takes time too, so only the checked build does it.
    level = ["-O3", "-fno-tree-vectorize"] if is_kernel else ["-O1"]
    if is_gcc():
        level += GCC_KERNEL_FLAGS if is_kernel else GCC_OTHER_FLAGS
    return [*common, *level, "-g0", "-Wno-all", "-w"]


def extension(name: str, sources: list[str], is_kernel: bool = False) -> Extension:
    return Extension(
        name,
        sources,
        include_dirs=[HEADERS.as_posix()],
        depends=["setup.py", *(header.as_posix() for header in HEADERS.glob("*.h"))],
        extra_compile_args=compiler_flags(is_kernel),
        extra_link_args=SANITIZER,
    )


def extensions() -> list[Extension]:
    found = [extension(SHARED_MODULE, [])]
    for declarations in sorted([*Path("yieldindex").rglob("*.pxd"), *Path("rete").rglob("*.pxd")]):
        source = declarations.with_suffix(".py")
        if source.exists():
            name = ".".join(source.with_suffix("").parts)
            is_nogil = "nogil" in declarations.read_text(encoding="utf-8")
            found.append(extension(name, [source.as_posix()], is_nogil and name not in NO_KERNELS))
    return found


def allow_none_checks_without_the_gil() -> None:
    """Cython cannot compile a checked `a.b += c` without the GIL, so that target goes unchecked."""
    expand = getattr(ExpandInplaceOperators, "visit_InPlaceAssignmentNode", None)
    if expand is None:
        raise PatchError("Cython no longer expands `+=` in visit_InPlaceAssignmentNode.")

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


def without_double_free(code: bytes) -> bytes:
    """Mend C from Cython 3.3, which releases a comprehension's item twice if the list cannot grow.

    Both the helper that appends and its caller release the item. The patch leaves it to the
    caller. It may be applied twice, and it raises if any copy of the helper is not as expected.
    """
    helpers = len(re.findall(rb"int __Pyx_ListComp_AppendAndDecref\([^)]*\)\s*\{", code))
    faulty = rb"(int result = PyList_Append\(list, x\);\s*)(?:if \(!result\) )?(Py_DECREF\(x\);)"
    mended, patches = re.subn(faulty, rb"\1if (!result) \2", code)
    if patches != helpers:
        raise PatchError(STALE_PATCH)
    return mended


def mend(files: list[Path]) -> None:
    is_applied = False
    for file in files:
        code = file.read_bytes()
        if (mended := without_double_free(code)) != code:
            file.write_bytes(mended)
        is_applied = is_applied or b"if (!result) Py_DECREF(x);" in mended
    if not is_applied:  # the helper has another name now
        raise PatchError(STALE_PATCH)


def translated() -> list[Extension]:
    if IS_CHECKED:
        allow_none_checks_without_the_gil()
    gc.disable()  # collecting Cython's syntax trees takes a third of its time, and frees little
    modules = cythonize(
        extensions(),
        build_dir="build/c",
        nthreads=JOBS,
        shared_utility_qualified_name=SHARED_MODULE,
        shared_utility_features_disabled=["AutoPickle", "MemoryView"],
        compiler_directives={
            "language_level": 3,
            "cdivision": True,
            "auto_pickle": False,
            "boundscheck": True,
            "nonecheck": IS_CHECKED,
            # Modules with public functions turn these two on. Without the first, help() shows no
            # signature. Without the second, a function's only argument cannot be passed by name.
            "binding": False,
            "always_allow_keywords": False,
        },
    )
    mend([Path(module.sources[0]) for module in modules])
    return modules


if __name__ == "__main__":
    # pip runs this file twice for the metadata alone before it builds anything.
    is_metadata = bool({"dist_info", "egg_info"} & set(sys.argv))
    modules = extensions() if is_metadata else translated()
    setup(ext_modules=modules, options={"build_ext": {"parallel": JOBS}})
