"""Imports run one way, inside functions too, and the public names exist."""

import ast
from graphlib import TopologicalSorter
from importlib.util import resolve_name

from helpers import ROOT

import scengen_pyomo as sg

PACKAGE = ROOT / "scengen_pyomo"
LAYERS = [
    *(
        "support",
        "measures",
        "plots",
        "data",
        "files",
        "report",
        "scenarios",
        "forecasting",
        "generators",
    ),
    *("model", "lp", "program", "policies", "algorithms", "reduction", "evaluation"),
    *("driver", "cli", "__main__"),
]
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts): path
    for path in PACKAGE.rglob("*.py")
    if path != PACKAGE / "__init__.py"
}


def imports(module):
    for node in ast.walk(ast.parse(MODULES[module].read_bytes())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            home = resolve_name("." * node.level + (node.module or ""), module.rpartition(".")[0])
            yield from (home, *(f"{home}.{alias.name}" for alias in node.names))


def layer(module):
    return LAYERS.index(module.split(".")[1])


def test_modules_import_only_from_their_own_layer_or_an_earlier_one():
    for module in MODULES:
        for name in imports(module):
            top, *rest = name.split(".")
            if top == "scengen_pyomo" and rest and rest != ["__version__"]:
                assert layer(name) <= layer(module), (module, name)
            if top in ("pyomo", "mpisppy", "highspy"):
                assert layer(module) >= LAYERS.index("model"), (module, name)


def test_no_imports_run_in_a_circle():
    graph = {module: set(imports(module)) & MODULES.keys() for module in MODULES}
    assert set(TopologicalSorter(graph).static_order()) == MODULES.keys()


def test_every_public_name_is_documented():
    reference = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    for name in sg.__all__:
        assert getattr(sg, name).__doc__ and f"`{name}" in reference, name
