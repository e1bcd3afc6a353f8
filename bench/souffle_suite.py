"""The inputs of the programs in souffle-lang/benchmarks.

That suite generates each program's facts from one size, with shell and Ruby scripts. The functions
here make facts of the same shapes. Its own sizes take either a fraction of a second or minutes, so
each size here is one at which compiled Soufflé takes between one and ten seconds.

Left out are the plain closures (tc, trans and x9), the programs with components or records, which
we refuse (components and nfsa2fsa), and the analysis whose facts the suite does not have.
"""

import random
from collections.abc import Callable, Iterable, Iterator
from functools import partial

Relations = dict[str, Iterable[tuple[int, ...]]]


def _random(name: str, count: int, *ranges: int) -> Iterator[tuple[int, ...]]:
    draw = random.Random(name).choices
    return zip(*[draw(range(size), k=count) for size in ranges], strict=True)


def _uniform(count: int, values: int, **widths: int) -> Relations:
    return {name: _random(name, count, *[values] * width) for name, width in widths.items()}


def _numbers(**numbers: int) -> Relations:
    return {name: [(number,)] for name, number in numbers.items()}


def _policy(size: int) -> Relations:
    unused = "view_cwPriv view_bank1 view_bank2 bank1 bank2 inscwPriv delcwPriv cwPriv".split()
    used = _uniform(size, 100, employee=7, inslogtable=3, insurance=1)
    return {**dict.fromkeys(unused, ()), **used}


def _automaton(size: int) -> Relations:
    cells = [(index, 1) for index in range(size)]
    return {**_numbers(parameters=size, terminate=size), "values": cells}


def _loops(size: int, times: int = 2) -> Relations:
    return _numbers(low=0, med=size, high=times * size)


def _checks(size: int) -> Relations:
    return _uniform(1000 * size, size, Check=6, In=7)


def _pointers(size: int) -> Relations:
    variables = size // 4
    return {
        "AssignAlloc": _random("AssignAlloc", size, variables, size // 10),
        "PrimitiveAssign": _random("PrimitiveAssign", size, variables, variables),
        **{name: _random(name, size, variables, variables, 10) for name in ("Load", "Store")},
    }


def _tree(size: int) -> Relations:
    return {"edge": [(child // 2, child) for child in range(1, 2 * size + 2)]}


# These have neither recursion nor negation, so DuckDB can run them as they are.
PLAIN_JOINS = ["po1", "po2", "po3", "po4", "po5", "ranpo"]
SUITE: dict[str, Callable[[], Relations]] = {
    "access-policy": partial(_policy, 2500),
    "access1": partial(_uniform, 500_000, 100, Trusted=3, BL=3, In=3),
    "access2": partial(_uniform, 500_000, 100, In=7, Tbl=4),
    "access3": partial(_uniform, 500_000, 100, In=7, Tbl=4),
    "cellular_automata": partial(_automaton, 400),
    "cprog1": partial(_loops, 300),
    "cprog2": partial(_loops, 6000),
    "cprog3": partial(_numbers, low=0, high=300_000),
    "cprog4": partial(_loops, 800),
    "cprog5": partial(_loops, 100, times=10),
    "family": partial(_uniform, 500_000, 250_000_000, father=2, mother=2),
    "orbits": partial(_uniform, 1400, 700, orbits=2),
    **dict.fromkeys(PLAIN_JOINS, partial(_checks, 200)),
    "pointsto": partial(_pointers, 2000),
    "sequences": lambda: {**_numbers(num_letters=1200), "a": [(n,) for n in range(1, 1201)]},
    "tak": partial(_numbers, low1=-13, high1=13, low2=0, high2=13),
    "topological_ordering": partial(_tree, 450),
}
