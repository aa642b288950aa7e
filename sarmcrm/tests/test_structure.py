"""Imports go one way, the tests mirror the source, and public names are documented and kept."""

import ast
import graphlib
import inspect
from pathlib import Path

import sarmcrm

ROOT = Path(sarmcrm.__file__).parent
LAYERS = [
    {path.stem for path in ROOT.glob("_[a-z]*.py")} - {"_saved"},  # small tools for all layers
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


def test_no_two_folders_import_each_other():
    folders = {path.parts[:2] for path in SOURCES if len(path.parts) > 2}
    needs = {folder: set() for folder in folders}
    for path in SOURCES:
        own = path.parts[:2]
        if own in folders:
            needs[own] |= {tuple(names[1:3]) for names in imports(path)} & (folders - {own})
    graphlib.TopologicalSorter(needs).prepare()  # its error names the circle


def test_each_test_file_is_named_after_a_module_or_a_folder():
    """tests/a/b/test_x.py needs the module or folder _a/b/x, unless x is the folder b itself."""
    strays = []
    for path in sorted((ROOT / "tests").glob("*/**/test_*.py")):
        layer, *inner, _ = path.relative_to(ROOT / "tests").parts
        folder, name = ROOT.joinpath(f"_{layer}", *inner), path.stem.removeprefix("test_")
        mirrored = [folder / f"{name}.py", folder / name / "__init__.py"]
        if name == path.parent.name:
            mirrored.append(folder / "__init__.py")
        if not any(source.exists() for source in mirrored):
            strays.append(path.relative_to(ROOT).as_posix())
    assert not strays, f"No source module or folder has the name and place of {strays}."


def public_members():
    """The name and the object of all that is public, apart from what statsmodels defines."""
    for module in (sarmcrm, sarmcrm.families, sarmcrm.kernels, sarmcrm.datasets):
        for name in module.__all__:
            public = getattr(module, name)
            yield f"{module.__name__}.{name}", public
            ours = [c for c in getattr(public, "__mro__", ()) if c.__module__.startswith("sarmcrm")]
            for member in sorted({member for cls in ours for member in vars(cls)}):
                if not member.startswith("_"):
                    yield f"{module.__name__}.{name}.{member}", getattr(public, member, None)


def signature_of(public):
    function = public.__init__ if inspect.isclass(public) else public
    if not inspect.isfunction(function):
        return ""
    keywords = inspect.signature(function).parameters.values()
    return str(inspect.Signature([k.replace(annotation=k.empty) for k in keywords]))


def test_public_names_are_documented():
    for name, public in public_members():
        if inspect.isclass(public):  # a dataclass without a docstring gets its signature as one
            assert public.__doc__ and not public.__doc__.startswith(f"{public.__name__}("), name
        elif inspect.isfunction(public):
            assert inspect.getdoc(public), name


def test_the_public_interface_is_the_promised_one():
    """A line of that file may gain an optional keyword. It may never lose anything, or go."""
    promised = (ROOT / "tests" / "saved" / "interface.txt").read_text("utf-8").splitlines()
    assert [name + signature_of(public) for name, public in public_members()] == promised
