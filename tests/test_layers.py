"""Each folder imports only from those above it."""

import ast

from helpers import ROOT

LAYERS = ["errors", "limits", "locks", "lanes", "blocks", "algebra", "graph", "machines", "laws", "language", "analysis", "runtime",
          "sources", "sinks", "pipeline", "server", "api", "aio", "cli", "__main__"]  # fmt: skip
HOMES = {"numba": {"lanes"}, "llvmlite": {"lanes"}, "trio": set(LAYERS[LAYERS.index("runtime") :])}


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
