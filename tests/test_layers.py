"""The order of the packages, and that no modules import each other in a circle."""

import ast
import graphlib
import inspect
from pathlib import Path

import pytest

import dgsim

ROOT = Path(dgsim.__file__).parent
LAYERS = [
    *("cli", "jobs", "results", "report", "comparison", "search", "assess", "engine", "states", "resources", "inputs"),
    *("schema", "errors", "progress", "arrays", "version"),
]
MODULES = {
    ".".join(path.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(".__init__"): path
    for path in ROOT.rglob("*.py")
}


def imports(path):
    """Return every module that a file imports, anywhere in it: for types alone, or inside a function, too."""
    found = set()
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            found |= {name if (name := f"{node.module}.{a.name}") in MODULES else node.module for a in node.names}
    return found


# The package's own __init__ only lists the public names, which it loads on first use.
GRAPH = {name: imports(path) for name, path in MODULES.items() if name not in ("dgsim", "dgsim.__main__")}


def test_imports_point_down_the_layers():
    upward = [
        (module, other)
        for module, others in GRAPH.items()
        for other in others & GRAPH.keys()
        if LAYERS.index(other.split(".")[1]) < LAYERS.index(module.split(".")[1])
    ]
    assert upward == []


def test_no_modules_import_each_other_in_a_circle():
    graphlib.TopologicalSorter({module: others & GRAPH.keys() for module, others in GRAPH.items()}).prepare()


def test_only_the_engine_imports_opendss():
    importers = {module for module, others in GRAPH.items() if {"opendssdirect", "dss"} & others}
    assert importers and all(module.startswith("dgsim.engine.") for module in importers)


@pytest.mark.parametrize("name", [name for name in dgsim.__all__ if name[0] != "_"])
def test_help_names_each_parameter_what_comes_back_and_what_is_raised(name):
    thing = getattr(dgsim, name)
    text = inspect.getdoc(thing)
    assert text and text != inspect.getdoc(Exception)
    if inspect.isfunction(thing):
        parameters, _, rest = text.partition("Returns\n-------")
        assert [each for each in inspect.signature(thing).parameters if each not in parameters] == []
        assert "Raises\n------" in rest
