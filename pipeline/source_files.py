"""The files of the installed package, and whether they have changed under a running process.

A stage's process imports this before any code that shapes a result, so it imports none itself.
"""

from __future__ import annotations

import hashlib
import os
from collections.abc import Iterable
from functools import cache
from importlib import import_module
from pathlib import Path

#: The folders of the package that training and grading need.
LAYERS = ("readers", "features", "models", "pipeline")
_LEFT_BEHIND = ("__pycache__", ".pyc", "~", ".bak", ".orig", ".rej", ".tmp", "Thumbs.db")

_Stamp = tuple[int, int, int] | None
_first_stamps: dict[Path, _Stamp] = {}


@cache
def source_files() -> dict[str, Path]:
    """Every file, code or data, by a name such as `models/blend.py`. From now on it is watched."""
    files: dict[str, Path] = {}
    for layer in LAYERS:
        root = Path(import_module(f"cellgrade.{layer}").__path__[0])
        for folder, subfolders, names in os.walk(root):
            subfolders[:] = filter(_is_source, subfolders)
            place = Path(layer, os.path.relpath(folder, root)).as_posix()
            files |= {f"{place}/{name}": Path(folder, name) for name in filter(_is_source, names)}
    for path in files.values():
        was_touched(path)
    return dict(sorted(files.items()))


def _is_source(name: str) -> bool:
    """False for Python's caches, and for what editors and file managers leave behind."""
    return not name.startswith((".", "#")) and not name.endswith(_LEFT_BEHIND)


def was_touched(path: Path) -> bool:
    """Whether the file has been written since this process first asked, even with the same text."""
    try:
        status = path.stat()
        # Restoring a backup can put the first of these times back, but not the second.
        stamp = (status.st_mtime_ns, status.st_ctime_ns, status.st_size)
    except OSError:
        stamp = None
    return _first_stamps.setdefault(path, stamp) != stamp


def touched_files(names: Iterable[str]) -> list[str]:
    """Those of the `source_files` that have been written since they were listed, or are absent."""
    files = source_files()
    return [name for name in names if name not in files or was_touched(files[name])]


def content_hash(path: Path) -> str:
    """A hash of a file that is the same with Windows' line endings."""
    return hashlib.sha256(path.read_bytes().replace(b"\r\n", b"\n")).hexdigest()[:16]


def package_hash() -> str | None:
    """One hash of all our modules. None if any has changed since this process first looked, as it
    may then have imported some of each version."""
    modules = {name: path for name, path in source_files().items() if name.endswith(".py")}
    if touched_files(modules):
        return None
    listing = "".join(name + content_hash(path) for name, path in modules.items())
    return hashlib.sha256(listing.encode()).hexdigest()[:16]
