"""The package's imports against the manual's tables of its layers."""

import ast
import re
from collections import defaultdict
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
SOURCES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts): ast.parse(path.read_text("utf-8"))
    for path in (ROOT / "kalkayotl").rglob("*.py")
}


def rows_of(folder):
    """The number of the row that names each module or folder."""
    text = (ROOT / "docs/contributing.rst").read_text("utf-8")
    table = text.split(f"* - In ``{folder}/``")[1].split("\n\n")[0]
    rows = re.findall(r"\* - (.*)", table)
    return {name: n for n, row in enumerate(rows) for name in re.findall("``(.*?)``", row)}


def imports():
    for module, tree in SOURCES.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.ImportFrom) and node.level:
                base = [*module.split(".")[: -node.level], *filter(None, [node.module])]
                yield from ((module, ".".join([*base, alias.name])) for alias in node.names)


@pytest.mark.parametrize("package", ["kalkayotl", "kalkayotl.inference"])
def test_a_module_imports_only_from_the_rows_below_its_own(package):
    rows = rows_of(package.split(".")[-1])

    def layer(module):
        name = module.removeprefix(package + ".").split(".")[0]
        return name if module.startswith(package + ".") and not name.startswith("_") else None

    assert set(map(layer, SOURCES)) - {None} == set(rows)
    upwards = {
        (module, imported)
        for module, imported in imports()
        if layer(module) and rows.get(layer(imported), len(rows)) < rows[layer(module)]
    }
    assert not upwards


def test_the_figures_do_not_import_the_fit_that_draws_them():
    figures = [each for module, each in imports() if ".figures." in module]
    assert figures
    assert not [each for each in figures if each.startswith("kalkayotl.results.fit")]


def test_no_two_classes_of_the_engine_share_a_name():
    modules = defaultdict(list)
    for module, tree in SOURCES.items():
        for node in tree.body:
            if isinstance(node, ast.ClassDef) and not node.name.startswith("_"):
                modules[node.name].append(module)
    # Both of these are public, in `priors` and in `hyperpriors`.
    assert [name for name, found in modules.items() if len(found) > 1] == ["Uniform"]
