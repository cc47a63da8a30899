"""Imports point down the layers of docs/architecture.md."""

import ast
import importlib.util

import pytest
from cases import ROOT

PARTS = "center forgetting likelihood regularization resetting robust"
LAYERS = ["tensors", "checks", PARTS, "core", "inputs", "backends", "runtime"]
LAYERS += ["breaks estimator ensemble functional head merging", "forecasting sysid lightning", "__init__"]
HEIGHT = {name: height for height, names in enumerate(LAYERS) for name in names.split()}


def imports(folder):
    """Each file under `folder`, with each module that it imports."""
    for path in (ROOT / folder).rglob("*.py"):
        parts = path.relative_to(ROOT).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                yield from ((parts, alias.name) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                module = importlib.util.resolve_name("." * node.level + (node.module or ""), ".".join(parts[:-1]))
                yield from ((parts, f"{module}.{alias.name}") for alias in node.names)


def test_no_import_points_up():
    ours = [(file, name) for file, name in imports("torchrls") if name.startswith("torchrls.")]
    assert ours and [(file, name) for file, name in ours if HEIGHT[name.split(".")[1]] > HEIGHT[file[1]]] == []


@pytest.mark.parametrize(
    "folder, barred, allowed",
    [
        ("jit", ("torchrls.",), ("torchrls.backends.jit.", "torchrls.tensors.contexts.")),
        ("kernel", ("llvmlite", "ctypes", *(f"torchrls.backends.jit.{name}" for name in ("cpu", "threads"))), ()),
    ],
)
def test_the_compiler_knows_no_least_squares_and_the_kernel_no_hardware(folder, barred, allowed):
    names = [name for _, name in imports(f"torchrls/backends/{folder}")]
    assert names and [name for name in names if name.startswith(barred) and not name.startswith(allowed)] == []
