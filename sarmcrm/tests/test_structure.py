"""Imports go one way and reach no private module of a library; public names are documented."""

import ast
import inspect
from pathlib import Path

import pytest

import sarmcrm

ROOT = Path(sarmcrm.__file__).parent
LAYERS = [
    {"_arrays", "_exceptions", "_progress", "_references", "_typing", "_version"},
    {"_probability"},
    {"_data"},
    {"_estimation"},
    {"_analysis"},
    {"_models"},
    {"__init__", "_saved", "datasets", "families", "kernels"},
]
DEPTH = {name: depth for depth, names in enumerate(LAYERS) for name in names}
SOURCES = [path.relative_to(ROOT) for path in sorted(ROOT.rglob("*.py"))]
SOURCES = [path for path in SOURCES if path.parts[0] != "tests"]


def imports(path):
    for node in ast.walk(ast.parse((ROOT / path).read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


def test_imports_go_one_way():
    for path in SOURCES:
        layer = path.parts[0].removesuffix(".py")
        for library, *inner in imports(path):
            if library == "sarmcrm":
                assert DEPTH[inner[0]] <= DEPTH[layer], f"{path} imports {inner[0]}"
            else:
                assert not any(part.startswith("_") for part in inner), f"{path}: private import"
                assert library != "statsmodels" or DEPTH[layer] >= DEPTH["_analysis"], path


@pytest.mark.parametrize("module", [sarmcrm, sarmcrm.families, sarmcrm.kernels, sarmcrm.datasets])
def test_public_names_are_documented(module):
    for name in module.__all__:
        public = getattr(module, name)
        assert public.__doc__, name
        for cls in getattr(public, "__mro__", ()):
            for member in vars(cls) if cls.__module__.startswith("sarmcrm") else ():
                value = getattr(public, member, None)
                if not member.startswith("_") and inspect.isfunction(value):
                    assert inspect.getdoc(value), f"{name}.{member}"
