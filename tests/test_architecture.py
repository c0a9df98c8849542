"""Modules import only what lies below them."""

import ast
import re
from collections import defaultdict
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import kalkayotl

PACKAGE = Path(kalkayotl.__file__).parent
MODULES = {
    path.relative_to(PACKAGE).with_suffix("").parts: ast.parse(path.read_bytes())
    for path in PACKAGE.rglob("*.py")
}
BY_NAME = {".".join(["kalkayotl", *parts]): tree for parts, tree in MODULES.items()}
MANUAL = Path(__file__).parents[1] / "docs" / "contributing.rst"


def imported_by(module):
    """The package's modules that one needs before it can be imported itself."""
    for node in MODULES[module].body:
        if isinstance(node, ast.ImportFrom) and node.level:
            source = (*module[: -node.level], *filter(None, (node.module or "").split(".")))
            for name in node.names:
                options = (*source, name.name), (*source, name.name, "__init__"), source
                yield next((each for each in options if each in MODULES), (*source, "__init__"))


@pytest.mark.parametrize("depth", [1, 2, 3], ids=["subpackages", "their parts", "modules"])
def test_imports_form_no_circle(depth):
    needs = {}
    for module in MODULES:
        found = {each[:depth] for each in imported_by(module)} - {module[:depth]}
        needs.setdefault(module[:depth], set()).update(found)
    order = list(TopologicalSorter(needs).static_order())
    first, last = ("priors", "base")[:depth], ("estimator",)
    assert order.index(first) < order.index(last)


def rows_of(folder):
    """The number of the row that names each module or folder."""
    text = MANUAL.read_text("utf-8")
    table = text.split(f"* - In ``{folder}/``")[1].split("\n\n")[0]
    rows = re.findall(r"\* - (.*)", table)
    return {name: n for n, row in enumerate(rows) for name in re.findall("``(.*?)``", row)}


def imports():
    """Every import within the package, those inside functions too."""
    for module, tree in BY_NAME.items():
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

    assert set(map(layer, BY_NAME)) - {None} == set(rows)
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
    for module, tree in BY_NAME.items():
        for node in tree.body:
            if isinstance(node, ast.ClassDef) and not node.name.startswith("_"):
                modules[node.name].append(module)
    # Both of these are public, in `priors` and in `hyperpriors`.
    assert [name for name, found in modules.items() if len(found) > 1] == ["Uniform"]
