"""The rules that keep the source easy to follow."""

import ast
import graphlib
import importlib.util
from pathlib import Path

ROOT = Path(__file__).parents[2]
LAYERS = (
    "cli", "servers", "diagnostics", "cohort", "api", "calibration", "export", "report", "engine",
    "imaging", "models", "core",
)  # fmt: skip
MODULES = {
    ".".join(("slantrt", *file.relative_to(ROOT).with_suffix("").parts)): file
    for layer in LAYERS
    for file in (ROOT / layer).rglob("*.py")
}


def without_type_hints(source):
    """The syntax tree without the imports that only type checkers follow."""
    tree = ast.parse(source)
    tree.body = [n for n in tree.body if "if TYPE_CHECKING" not in ast.unparse(n).split("\n")[0]]
    return tree


def imports_of(module, parse=ast.parse):
    """Every name that a module imports, made absolute, and whether it was written relatively."""
    for node in ast.walk(parse(MODULES[module].read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from ((alias.name, False) for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            written = "." * node.level + (node.module or "")
            base = importlib.util.resolve_name(written, module.rpartition(".")[0])
            yield from ((f"{base}.{alias.name}", node.level > 0) for alias in node.names)


def test_imports_are_relative_and_only_point_down():
    for module in MODULES:
        for name, relative in imports_of(module):
            top, layer = [*name.split("."), ""][:2]
            if top == "slantrt":
                assert relative, (module, name)
                if layer != "__version__":
                    assert LAYERS.index(layer) >= LAYERS.index(module.split(".")[1]), (module, name)


def test_only_export_imports_torch():
    users = {m for m in MODULES if any(n.split(".")[0] == "torch" for n, _ in imports_of(m))}
    assert {module.split(".")[1] for module in users} == {"export"}


def test_no_modules_import_each_other_in_a_cycle():
    graph = {
        module: {
            n if n in MODULES else n.rpartition(".")[0]
            for n, _ in imports_of(module, without_type_hints)
        }
        for module in MODULES
    }
    assert set(graphlib.TopologicalSorter(graph).static_order()) >= MODULES.keys()
