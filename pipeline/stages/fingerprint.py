"""The code and libraries that shape a stage's result, and the check that the stage ran just those.

Both are found by following `import` statements, also those inside functions.
"""

from __future__ import annotations

import ast
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cache
from importlib.util import resolve_name
from typing import Any

from cellgrade.pipeline.libraries import LIBRARIES, versions, was_reinstalled
from cellgrade.pipeline.source_files import content_hash, source_files, touched_files
from cellgrade.pipeline.stages.syntax_hash import syntax_hash
from cellgrade.readers.errors import CellgradeError

#: Imports of these are not followed. They show progress, log to MLflow and make this check.
BYSTANDERS = (
    "pipeline/outputs/terminal.py",
    "pipeline/stages/backlog.py",
    "pipeline/stages/register.py",
    "pipeline/stages/fingerprint.py",
)


@dataclass(frozen=True)
class _Module:
    hash: str
    #: Full names. `from a import b` gives `a.b`, whether or not that is a module.
    imports: frozenset[str]


def fingerprint(*modules: str) -> dict[str, dict[str, str]]:
    """The part of a plan that names `code` and `libraries`: all that these modules can reach."""
    files = reached_files(*modules)
    imported = imported_packages(files)
    libraries = [library for library, module in LIBRARIES.items() if module in imported]
    return {"code": {name: _hash(name) for name in files}, "libraries": versions(libraries)}


def check_as_planned(plan: Mapping[str, Any]) -> None:
    """Fail unless this process and its workers can only have run what the plan names.

    A file must have its planned hash, and must not have been written since the process started:
    an edit that was undone again may have been imported in between.
    """
    code, libraries = plan["code"], plan.get("libraries", {})
    changed = touched_files(code) or [name for name in code if _hash(name) != code[name]]
    changed += [
        library
        for library, version in versions(libraries).items()
        if version != libraries[library] or was_reinstalled(library)
    ]
    if changed:
        others = f" and {len(changed) - 1} more" if changed[1:] else ""
        raise CellgradeError(
            f"{changed[0]}{others} changed after this run was planned, so the stage is stopped. "
            "Run `dvc repro --force plan`, and then `dvc repro`: finished stages are kept"
        )


def reached_files(*modules: str) -> list[str]:
    """These modules, all of ours that they import, and the data files of their packages."""
    reached: set[str] = set()
    waiting = [file for module in modules for file in _files_run_by_importing(module)]
    while waiting:
        file = waiting.pop()
        if file in reached or file in BYSTANDERS:
            continue
        reached.add(file)
        for name in _read(file).imports:
            waiting += _files_run_by_importing(name)
    data = [file for file, package in _data_files().items() if package in reached]
    return sorted([*reached, *data])


def imported_packages(files: list[str]) -> set[str]:
    """The top-level packages that these files import."""
    modules = [_read(file) for file in files if file.endswith(".py")]
    return {name.partition(".")[0] for module in modules for name in module.imports}


@cache
def _files_run_by_importing(name: str) -> tuple[str, ...]:
    """A module's file and the `__init__.py` of each package above it, as far as they are ours."""
    top, *parts = name.split(".")
    if top != "cellgrade":
        return ()
    places = ["/".join(parts[: depth + 1]) for depth in range(len(parts))]
    candidates = [place + ending for place in places for ending in ("/__init__.py", ".py")]
    return tuple(file for file in candidates if file in source_files())


@cache
def _data_files() -> dict[str, str]:
    """Each file that is not code, with the `__init__.py` of the nearest package above it."""
    packages = {}
    for file in source_files():
        if not file.endswith(".py"):
            folder = file.rpartition("/")[0]
            while f"{folder}/__init__.py" not in source_files():
                folder = folder.rpartition("/")[0]
            packages[file] = f"{folder}/__init__.py"
    return packages


@cache
def _hash(file: str) -> str:
    return _read(file).hash if file.endswith(".py") else content_hash(source_files()[file])


@cache
def _read(file: str) -> _Module:
    path = source_files()[file]
    try:
        tree = ast.parse(path.read_bytes(), path)
    except SyntaxError as error:
        raise CellgradeError(f"{path}, line {error.lineno}: {error.msg}") from error
    package = ".".join(["cellgrade", *file.split("/")[:-1]])
    return _Module(syntax_hash(tree), frozenset(_imports(tree, package)))


def _imports(tree: ast.AST, package: str) -> Iterator[str]:
    for node in ast.iter_child_nodes(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            origin = resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{origin}.{alias.name}" for alias in node.names)
        elif not isinstance(node, ast.expr):  # an expression holds no statement
            yield from _imports(node, package)
