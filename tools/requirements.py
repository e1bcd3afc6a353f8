"""Prints requirements from pyproject.toml for pip, so that each version is declared only once.

They are those of the build and of the project, and those of the extras and dependency groups that
are named. The Makefile installs them without the project, which it builds in place.
"""

import argparse
import re
import tomllib
from pathlib import Path


def requirements(names: list[str]) -> list[str]:
    config = tomllib.loads((Path(__file__).parent.parent / "pyproject.toml").read_text("utf-8"))
    optional = config["project"]["optional-dependencies"] | config["dependency-groups"]
    return [
        *config["build-system"]["requires"],
        *config["project"]["dependencies"],
        *(requirement for name in names for requirement in optional[name]),
    ]


def lowest(requirement: str) -> str:
    """`rich>=13.8` becomes `rich==13.8`, which is 13.8.0. So a bound must be a real release."""
    return re.sub(r">=\s*([\d.]+)", r"==\1", requirement)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="extras and dependency groups")
    parser.add_argument("--lowest", action="store_true", help="pin each to its lower bound")
    arguments = parser.parse_args()
    for each in requirements(arguments.names):
        print(lowest(each) if arguments.lowest else each)
