"""Packages import in one direction only."""

import ast
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
LAYERS = {
    "ear_plugin": [
        "text",
        "geometry linalg",
        "graphs inference",
        "covariances likelihoods",
        "model",
        "results",
        "fitting classical",
        "checks",
        "pipeline",
        "domains reports",
        "api",
    ],
    "ear_plugin.domains": ["areas points", "mesh aggregates", "rasters series"],
    "processing_algorithms": ["layers", "framework", "inputs reporting", "outputs", "algorithms"],
    "processing_algorithms.layers": ["reading", "styling", "project", "writing"],
}
"""The folders of each package, from the bottom up. A folder may import only from the lines above its own."""


def imports(path):
    """The dotted names that a source file takes from the plugin, including those within functions."""
    package = path.relative_to(ROOT).parts[:-1]
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.level:
            parts = [*package[: len(package) - node.level + 1], *filter(None, [node.module])]
            yield from (".".join([*parts, alias.name]) for alias in node.names)


@pytest.mark.parametrize("package", LAYERS)
def test_folders_import_only_from_lower_layers(package):
    heights = {name: height for height, line in enumerate(LAYERS[package]) for name in line.split()}
    folder = ROOT.joinpath(*package.split("."))
    assert {path.parent.name for path in folder.glob("*/__init__.py")} == set(heights)
    upwards = set()
    for own, height in heights.items():
        for path in (folder / own).rglob("*.py"):
            for name in imports(path):
                other = name.removeprefix(package + ".").split(".")[0]
                if other != own and heights.get(other, -1) >= height:
                    upwards.add(f"{path.relative_to(ROOT)} imports {name}")
    assert not upwards, "\n".join(sorted(upwards))


def test_the_loose_files_of_the_core_import_no_folder():
    folders = " ".join(LAYERS["ear_plugin"]).split()
    for path in (ROOT / "ear_plugin").glob("[a-z]*.py"):
        assert not [name for name in imports(path) if name.split(".")[1] in folders], path.name


@pytest.mark.slow
def test_the_core_never_imports_the_toolbox():
    for path in (ROOT / "ear_plugin").rglob("*.py"):
        assert all(name.startswith("ear_plugin.") for name in imports(path)), path.name
