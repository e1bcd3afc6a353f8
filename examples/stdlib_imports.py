"""Which module of Python's standard library reaches which, from their import statements."""

import ast
import sys
import sysconfig
import time
import warnings
from collections.abc import Iterator
from pathlib import Path

from rete import Engine, Fact, V, agg


class Imports(Fact):
    module: str
    target: str


class Reaches(Fact):
    module: str
    target: str


def imported_at_start(node: ast.AST) -> Iterator[str]:
    """The modules that are imported outside functions and `if __name__ == "__main__"`."""
    if isinstance(node, ast.Import):
        yield from (alias.name for alias in node.names)
    elif isinstance(node, ast.ImportFrom) and node.level == 0 and node.module:
        yield node.module
    elif isinstance(node, ast.If) and "__name__" in ast.unparse(node.test):
        return
    elif not isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef | ast.expr):
        for child in ast.iter_child_nodes(node):
            yield from imported_at_start(child)


def read_imports() -> Iterator[tuple[str, str]]:
    root = Path(sysconfig.get_path("stdlib"))
    for module in sorted(sys.stdlib_module_names - {"idlelib", "lib2to3", "turtledemo"}):
        for path in (*root.glob(f"{module}.py"), *sorted(root.glob(f"{module}/*.py"))):
            if path.name != "__main__.py":
                with warnings.catch_warnings(action="ignore"):
                    tree = ast.parse(path.read_bytes())
                targets = {name.partition(".")[0] for name in imported_at_start(tree)}
                yield from ((module, target) for target in sorted(targets - {module}))


engine = Engine()
engine.load(Imports, read_imports())
engine.derive(Reaches.of(V.module, V.target), when=[Imports.of(V.module, V.target)])
engine.transitive(Reaches)

start = time.perf_counter()
pairs = engine.count(Reaches)
elapsed = (time.perf_counter() - start) * 1000
print(f"{engine.count(Imports):,} imports give {pairs:,} pairs that reach, in {elapsed:.1f} ms.")

print("\nCallbacks, and a rule added from inside one:")


@engine.rule(Imports.of(V.module, "ssl"), V.size == agg.count(Reaches.of(V.module)))
def uses_tls(module: str, size: int) -> None:
    print(f"  {module} imports ssl, and reaches {size} modules in all")
    if module == "asyncio":

        @engine.rule(Imports.of(V.user, module), salience=1, name="users of asyncio")
        def user_of_asyncio(user: str) -> None:
            print(f"    the new rule finds that {user} imports {module}")


assert engine.run() > 0

print("\nA query on demand:")
reaches = engine.query(Reaches.of(V.module, V.target))
before = {match.target for match in reaches(module="ftplib")}
print(f"  ftplib reaches {len(before)} modules: {', '.join(sorted(before))}")

print("\nIf ftplib no longer imported ssl, it would no longer reach:")
engine.retract(Imports("ftplib", "ssl"))
withdrawn = before - {match.target for match in reaches(module="ftplib")}
print(f"  {', '.join(sorted(withdrawn))}")
print(f"  {pairs - engine.count(Reaches)} pairs are withdrawn in all.")
assert "ssl" in withdrawn
