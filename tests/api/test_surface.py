"""The public names. Adding one is a promise to keep it."""

import doctest
import inspect
import pkgutil
import re
import subprocess
import sys
from dataclasses import fields, is_dataclass
from importlib import import_module
from pathlib import Path

import pytest

import cellgrade

PUBLIC = [
    "CellgradeError",
    "Hints",
    "SOHRegressor",
    "__version__",
    "convert",
    "fetch",
    "grade",
    "init_project",
    "list_graders",
    "load_grader",
    "match",
    "read_file",
    "simulate",
    "sort",
    "suggest",
    "train",
    "write_features",
]
API_PAGE = Path(__file__).parents[2] / "docs" / "api.md"


def test_the_names_are_pinned_and_on_the_api_page():
    assert sorted(PUBLIC) == sorted(cellgrade.__all__) == dir(cellgrade)
    listed = re.findall(r"^\| `(\w+)[`(]", API_PAGE.read_text(encoding="utf-8"), re.M)
    assert set(PUBLIC) <= set(listed)
    assert not hasattr(cellgrade, "grdae")


@pytest.mark.parametrize("name", sorted(set(PUBLIC) - {"__version__", "CellgradeError"}))
def test_every_parameter_is_described(name):
    public = getattr(cellgrade, name)
    methods = [m for n, m in vars(public).items() if n in ("fit", "predict", "predict_interval")]
    for each in (public, *methods):
        described = re.findall(r"^    (\w+): ", inspect.getdoc(each).partition("\nArgs:")[2], re.M)
        names = (
            [f.name for f in fields(each)]
            if is_dataclass(each)
            else inspect.signature(each).parameters
        )
        assert set(names) - {"self"} <= set(described)


def test_importing_the_package_loads_no_library():
    code = "import sys, cellgrade; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout
    assert "cellgrade" in loaded.split()
    assert not {"numpy", "pandas", "pydantic"} & set(loaded.split())


def test_the_examples_in_docstrings_run():
    modules = pkgutil.walk_packages(cellgrade.__path__, "cellgrade.")
    results = [doctest.testmod(import_module(module.name)) for module in modules]
    assert sum(result.attempted for result in results) > 20
    assert not any(result.failed for result in results)
