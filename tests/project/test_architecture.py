import ast
import graphlib
import subprocess
import sys
from functools import cache
from pathlib import Path

import pytest

import uqlib
from uqlib.study.notebooks import NOTEBOOKS

PACKAGE = Path(uqlib.__file__).parent
BASE = {"errors", "files", "notices", "process", "progress", "words", "migrations"}
METHOD = {"emulation", "calibration", "inference"}
SOURCES = {"measurements", "runs", "swmm"}
MAY_USE = {
    "emulation": set(),
    "calibration": {"emulation"},
    "inference": METHOD,
    "plots": METHOD,
    "measurements": set(),
    "runs": {"measurements"},
    "swmm": {"runs", "measurements"},
    "screening": {"measurements", "swmm"},
    "study": METHOD | SOURCES | {"screening"},
    "decisions": METHOD | {"runs", "swmm"},
    "report": METHOD | SOURCES | {"screening", "study", "decisions", "plots"},
    "commands": METHOD | SOURCES | {"screening", "study", "decisions", "plots", "report"},
}
MODULES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__"): path
    for path in PACKAGE.rglob("*.py")
}


@cache
def imported(path):
    return tuple(_imports(path))


def _imports(path):
    """All that a file imports, inside functions and for its type annotations too."""
    tree = ast.parse(path.read_text(encoding="utf-8"))
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def users_of(*packages):
    """The modules that import any of these."""
    prefixes = tuple(f"{package}." for package in packages)
    return {
        module
        for module, path in MODULES.items()
        if any(f"{name}.".startswith(prefixes) for name in imported(path))
    }


@pytest.mark.parametrize("layer", MAY_USE)
def test_imports_never_point_back_up(layer):
    names = {name for path in (PACKAGE / layer).rglob("*.py") for name in imported(path)}
    used = {name.split(".")[1] for name in names if name.startswith("uqlib.")}
    assert layer in used and used <= BASE | MAY_USE[layer] | {layer}


def test_imports_form_no_circle():
    graph = {
        module: {name if name in MODULES else name.rpartition(".")[0] for name in imported(path)}
        for module, path in MODULES.items()
    }
    assert "uqlib.errors" in graph["uqlib.commands.cli"]
    graphlib.TopologicalSorter(graph).prepare()  # it raises, and names the circle


def test_the_method_meets_no_file():
    with_files = users_of("pathlib", "os", "shutil", "uqlib.files", "uqlib.process")
    assert with_files and not any(m.split(".")[1] in METHOD | {"plots"} for m in with_files)


def test_numba_and_the_engine_each_have_one_door():
    assert users_of("numba", "llvmlite") == {"uqlib.calibration.compiled"}
    assert users_of("swmm") == {"uqlib.swmm.engine"}


def test_the_table_of_notebooks_lists_those_that_there_are():
    assert list(NOTEBOOKS) == sorted(p.stem for p in PACKAGE.parent.glob("notebooks/*.ipynb"))


def test_the_help_imports_no_heavy_package():
    script = (
        "import sys, uqlib.commands.cli as cli; cli._parser().format_help(); print(*sys.modules)"
    )
    loaded = subprocess.check_output([sys.executable, "-c", script], encoding="utf-8").split()
    assert "uqlib.commands.cli" in loaded and "numpy" not in loaded


def test_every_exported_name_is_documented():
    manual = (PACKAGE.parent / "docs" / "python.md").read_text(encoding="utf-8")
    for name in uqlib.__all__:
        assert getattr(uqlib, name).__doc__ and name in manual
