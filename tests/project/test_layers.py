"""Imports run one way, as docs/architecture.md says."""

import ast
import re
from graphlib import TopologicalSorter
from pathlib import Path

ROOT = Path(__file__).parents[2]
LAYERS = """
    yieldindex errors language data datalog network planning derivation strictness matching
    explanation definitions ruleset tables runtime snapshots engine __init__ cluster cli __main__
""".split()


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            module = Path(*node.module.split("."))
            for each in (module, *(module / alias.name for alias in node.names)):
                if (file := ROOT / f"{each}.py").exists():
                    yield file


def layer(path):
    package, first, *_ = path.relative_to(ROOT).with_suffix("").parts
    name = first if package == "rete" else package
    return LAYERS.index(name)


def test_imports_run_one_way():
    sources = [*ROOT.glob("rete/**/*.py"), *ROOT.glob("yieldindex/**/*.py")]
    graph = {source: set(imports(source)) for source in sources}
    assert len(list(TopologicalSorter(graph).static_order())) == len(sources) > 100
    assert [(a, b) for a in graph for b in graph[a] if layer(b) > layer(a)] == []


def test_other_packages_leave_an_engines_private_attributes_alone():
    """They go through `Internals`, which is the one module outside the engine that may."""
    packages = ("cluster", "cli", "snapshots")
    sources = [path for package in packages for path in ROOT.glob(f"rete/{package}/*.py")]
    texts = {path.name: path.read_text() for path in [*sources, ROOT / "rete/runtime/serving.py"]}
    private = re.compile(r"(?<![a-z]_)engine\._[a-z]")
    assert len(texts) > 30 and [name for name in texts if private.search(texts[name])] == []
