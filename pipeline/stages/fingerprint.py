"""Hashes of the code that shapes a stage's result."""

from __future__ import annotations

import ast
import hashlib
from fnmatch import fnmatch
from functools import cache
from importlib import import_module
from pathlib import Path

from cellgrade.pipeline.inputs.checksums import file_hash

#: These show progress, word errors and move bytes. They shape no stage's result.
_PLUMBING = (
    *("pipeline.outputs.terminal", "pipeline.outputs.safe_writing", "pipeline.inputs.checksums"),
    *(
        "pipeline.inputs.batch",
        "readers.errors",
        "features.named_modules",
        "pipeline.stages.register",
    ),
)


def _file(module: str) -> Path | None:
    """The source of one of our modules, without running it; None for any other name."""
    package, _, rest = module.partition(".")
    if package != "cellgrade" or not rest:
        return None
    layer, *parts = rest.split(".")
    path = Path(import_module(f"cellgrade.{layer}").__path__[0], *parts)
    return next((p for p in (path / "__init__.py", path.with_suffix(".py")) if p.is_file()), None)


@cache
def _parsed(path: Path) -> tuple[str, list[str]]:
    """A hash of a module that comments, docstrings and layout leave alone, and what it imports."""
    tree, names = ast.parse(path.read_bytes(), path), []
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            names += [str(node.module), *(f"{node.module}.{alias.name}" for alias in node.names)]
        elif isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant):
            node.value.value = ""
    return hashlib.sha256(ast.unparse(tree).encode()).hexdigest()[:16], names


def code_hashes(*modules: str, without: tuple[str, ...] = ()) -> dict[str, str]:
    """The hash of these modules, of ours that they import, and of their templates.

    `without` are patterns of modules that are imported, but do not shape this result.
    """
    hashes: dict[str, str] = {}
    waiting, patterns = list(modules), [f"cellgrade.{name}" for name in (*_PLUMBING, *without)]
    while waiting:
        if (module := waiting.pop()) not in hashes and (path := _file(module)):
            hashes[module], imports = _parsed(path)
            waiting += [name for name in imports if not any(fnmatch(name, p) for p in patterns)]
            for template in (path.parent / "templates").glob(f"{path.stem}.*"):
                hashes[f"{module}:{template.name}"] = file_hash(template)[:16]
    return dict(sorted(hashes.items()))
