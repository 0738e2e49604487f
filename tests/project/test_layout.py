"""Imports point one way, and no folder grows past what a newcomer can take in."""

import ast
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[2] / "bobop"
# A package may import those of its own layer and of the layers after it.
LAYERS = [
    {"cli", "__main__"},
    {"learning"},
    {"training", "testing"},
    {"analysis"},
    {"calculator", "data", "lammps"},
    {"engine", "model", "storage"},
    {"blocks", "heads"},
    {"graph", "bonds", "chemistry"},
    {"errors", "files", "registry", "support"},
]
DEPTH = {name: depth for depth, names in enumerate(LAYERS) for name in names}


def imported_packages(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            names = ((prefix + alias.name).split(".") for alias in node.names)
            yield from (name[1] for name in names if name[0] == "bobop" and name[1:])


@pytest.mark.parametrize("name", sorted(DEPTH))
def test_imports_point_one_way(name):
    paths = [*PACKAGE.glob(f"{name}.py"), *PACKAGE.glob(f"{name}/**/*.py")]
    upward = {
        f"{path.relative_to(PACKAGE)} imports {other}"
        for path in paths
        for other in imported_packages(path)
        if DEPTH.get(other, DEPTH[name]) < DEPTH[name]
    }
    assert paths and not upward


def test_every_package_has_a_layer():
    sources = {path.relative_to(PACKAGE).parts[0] for path in PACKAGE.rglob("*.py")}
    assert {name.removesuffix(".py") for name in sources} == {*DEPTH, "__init__"}


def test_no_folder_is_crowded():
    counts = {
        init.parent: len([*init.parent.glob("*.py")]) for init in PACKAGE.rglob("__init__.py")
    }
    assert counts[PACKAGE] <= 8
    assert max(counts.values()) <= 13
