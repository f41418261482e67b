"""Each folder imports only from those above it."""

import ast
import graphlib
import subprocess
import sys

from support.helpers import ROOT

LAYERS = [
    "stored_names", "advice", "passwords", "errors", "helptext", "hints", "limits", "field_paths",
    "platforms", "locks",
    "lanes", "blocks", "algebra", "graph", "machines", "laws", "operations", "language", "planner",
    "analysis", "runtime", "checks", "file_access", "formats", "sources", "sinks", "connectors",
    "session", "pipeline", "server", "generator", "api", "aio", "cli", "__main__",
]  # fmt: skip
HOMES = {
    "numba": {"lanes"},
    "llvmlite": {"lanes", "generator"},
    "trio": set(LAYERS[LAYERS.index("runtime") :]),
}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


def test_imports_follow_the_layers():
    package = ROOT / "buffon_stream"
    for path in set(package.rglob("*.py")) - {package / "__init__.py"}:
        layer = path.relative_to(package).parts[0].removesuffix(".py")
        for top, *rest in imports(path):
            assert layer in HOMES.get(top, {layer}), path
            if top == "buffon_stream" and rest != ["__version__"]:
                assert LAYERS.index(rest[0]) <= LAYERS.index(layer), path


def test_no_files_import_each_other():
    """Imports inside functions count, and so do those that only the type checker follows."""
    files = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
        for path in (ROOT / "buffon_stream").rglob("*.py")
    }
    del files["buffon_stream"]

    def file_of(names):
        return next(
            (name for n in (0, 1) if (name := ".".join(names[: len(names) - n])) in files), None
        )

    needs = {name: set(map(file_of, imports(path))) - {None} for name, path in files.items()}
    assert "buffon_stream.planner.coins.rules" in needs["buffon_stream.planner.coins.rule_search"]
    graphlib.TopologicalSorter(needs).prepare()


def test_folders_do_not_hide_the_functions_of_their_names():
    program = """
import buffon_stream.blocks.bits, buffon_stream.graph.nodes
from buffon_stream import blocks, graph
with blocks(graph({"a": ("flip", 1, 1)}), 1) as stream:
    assert next(stream).all()
"""
    subprocess.run([sys.executable, "-c", program], check=True)


def test_no_test_imports_another():
    for path in (ROOT / "tests").rglob("*.py"):
        assert not any(name.startswith("test_") for names in imports(path) for name in names), path
