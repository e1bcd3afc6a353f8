"""Compiles every module that has a .pxd file beside it. The rest is in pyproject.toml."""

import os
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup

JOBS = os.cpu_count() or 1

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
        depends=["yieldindex/memory.h", "yieldindex/objects.h"],
        extra_compile_args=[]
        if os.name == "nt"
        else ["-O3", "-g0", "-fno-tree-vectorize", "-Wno-array-bounds", "-Wno-unused-function"],
    )
    for source in sources
    if source.exists()
]

if __name__ == "__main__":
    setup(
        ext_modules=cythonize(
            extensions,
            build_dir="build/c",
            nthreads=JOBS,
            compiler_directives={
                "language_level": 3,
                "cdivision": True,
                "auto_pickle": False,
            },
        ),
        options={"build_ext": {"parallel": JOBS}},
    )
