"""The manual and the docstrings keep up with the code."""

import inspect
import re
import tomllib
from importlib import import_module
from pathlib import Path

import pytest

import kalkayotl

ROOT = Path(__file__).resolve().parents[1]
REFERENCE = re.findall(r"automodapi:: (\S+)", (ROOT / "docs/reference.rst").read_text("utf-8"))
#: Users are handed these, and never construct them.
RESULTS = {"Fit", "Evidence", "InverseMeanParallax", "Isochrones", "PredictiveCheck", "ResultTable"}


def public_callables():
    for module in map(import_module, REFERENCE):
        for name in module.__all__:
            item = getattr(module, name)
            if not callable(item) or (inspect.isclass(item) and issubclass(item, Exception)):
                continue
            if name not in RESULTS:
                yield name, item
            for label, method in inspect.getmembers(item, inspect.isroutine):
                is_ours = (getattr(method, "__module__", None) or "").startswith("kalkayotl")
                if is_ours and not label.startswith("_"):
                    yield f"{name}.{label}", method


def undocumented(function):
    section = (inspect.getdoc(function) or "").partition("Parameters\n----------\n")[2]
    entries = re.findall(r"^([\w, ]*\w)(?: :.*)?$", section.partition("\n---")[0], re.MULTILINE)
    described = {"self", *(name.strip() for entry in entries for name in entry.split(","))}
    return [
        name
        for name, parameter in inspect.signature(function).parameters.items()
        if name not in described
        and parameter.kind not in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD)
    ]


def test_every_public_function_documents_its_parameters():
    found = {name: undocumented(item) for name, item in public_callables()}
    assert {"ClusterDistance.fit", "Robust", "by_cone"} <= set(found)
    assert {name: missing for name, missing in found.items() if missing} == {}
    assert undocumented(undocumented) == ["function"]


def test_the_reference_has_every_public_module():
    public = {f"kalkayotl.{name}" for name in set(dir(kalkayotl)) - set(kalkayotl.__all__)}
    assert public - set(REFERENCE) == set()


@pytest.mark.parametrize("folder", ["kalkayotl", "inference"])
def test_the_architecture_page_matches_the_folders(folder):
    page = (ROOT / "docs/contributing.rst").read_text("utf-8")
    table = page.partition(f"In ``{folder}/``")[2].partition("\n\n")[0]
    listed = re.findall(r"``(\w+)``", " ".join(re.findall(r"\* - (.*)", table)))
    path = Path(import_module(f"kalkayotl.{folder}".removesuffix(".kalkayotl")).__file__).parent
    present = [each.stem for each in path.glob("[a-z]*") if each.is_dir() or each.suffix == ".py"]
    assert sorted(listed) == sorted(present)


def test_a_tree_that_was_never_built_has_the_version_of_one_without_git():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))
    names = {"__package__": "never_built", "__name__": "never_built._version"}
    exec(Path(kalkayotl.__file__).with_name("_version.py").read_text("utf-8"), names)
    assert names["__version__"] == project["tool"]["setuptools_scm"]["fallback_version"]
