"""Every import points down the list of layers, and no files import each other in a circle."""

import ast
import graphlib
from pathlib import Path

import pytest

pytestmark = pytest.mark.serial

PACKAGE = Path(__file__).parents[2] / "dolfinx_cre"
LAYERS = """
    __main__ __init__ outputs _report _reference _adapt _calls _model _outputs _estimators _result
    _display _certify _tractions _local _fields _solvers _effort _problem _expressions _mesh
    _kernels _runtime _notes _errors _compat
""".split()
MODULES = {path.relative_to(PACKAGE).with_suffix("").parts: path for path in PACKAGE.rglob("*.py")}


def imported_by(module):
    """Imports inside functions and for type checking count too."""
    for node in ast.walk(ast.parse(MODULES[module].read_text())):
        if isinstance(node, ast.Import):
            assert not any(alias.name.startswith("dolfinx_cre") for alias in node.names), module
        if isinstance(node, ast.ImportFrom):
            assert node.level or not node.module.startswith("dolfinx_cre"), module
            if node.level:
                base = (*module[: -node.level], *(node.module.split(".") if node.module else ()))
                for alias in node.names:
                    candidates = (*base, alias.name), base, (*base, "__init__")
                    yield next(name for name in candidates if name in MODULES)


def test_imports_point_down_the_layers():
    upward = [
        (module, target)
        for module in MODULES
        for target in imported_by(module)
        if LAYERS.index(target[0]) < LAYERS.index(module[0])
    ]
    assert upward == []


def test_files_form_no_cycle():
    graph = {module: set(imported_by(module)) for module in MODULES}
    assert ("_result",) in graph["__init__",]
    assert set(graphlib.TopologicalSorter(graph).static_order()) == set(MODULES)
