"""`cellgrade init`: a DVC project outside the checkout."""

from __future__ import annotations

import os
import subprocess
import sys
from importlib import import_module
from pathlib import Path

from cellgrade.pipeline.outputs.safe_writing import atomic_file
from cellgrade.readers.errors import CellgradeError

_IGNORED = """\
/data/*
!/data/raw/
/data/raw/*
!/data/raw/.gitkeep
/artifacts/
/reports/
/overview.html
/dvc_plots/
/mlflow.db*
/mlruns/
"""


def _packaged(name: str) -> str:
    folders = import_module("cellgrade.project").__path__
    return next(p for f in folders if (p := Path(f, name)).is_file()).read_text(encoding="utf-8")


def init_project(folder: str | os.PathLike[str]) -> Path:
    """Lay out `params.yaml`, `dvc.yaml` and `data/raw/`, ready for `dvc repro`. No file is lost.

    Args:
        folder: Where the project goes. It becomes a Git repository, if Git is installed and the
            folder is not in one already.
    """
    folder = Path(folder)
    files = {name: _packaged(name) for name in ("params.yaml", "dvc.yaml")}
    for name in (*files, ".dvc"):
        if (folder / name).exists():
            raise CellgradeError(f"{folder / name} exists already: choose a new folder")
    ignore = folder / ".gitignore"
    before = ignore.read_text(encoding="utf-8").rstrip("\n") + "\n" if ignore.is_file() else ""
    for name, text in (files | {".gitignore": before + _IGNORED, "data/raw/.gitkeep": ""}).items():
        with atomic_file(folder / name) as temporary:
            temporary.write_text(text, encoding="utf-8")

    def run(*command: str) -> subprocess.CompletedProcess[str]:
        quiet = os.environ | {"DVC_NO_ANALYTICS": "1"}
        return subprocess.run(command, cwd=folder, env=quiet, capture_output=True, text=True)

    try:
        if run("git", "rev-parse").returncode:
            run("git", "init")
        mode = [] if (folder / ".git").exists() else ["--subdir"]
        if run("git", "check-ignore", ".dvc").returncode != 1:  # ignored, or Git is unusable
            mode = ["--no-scm"]
    except FileNotFoundError:
        mode = ["--no-scm"]
    for arguments in (
        ["init", *mode],
        ["config", "core.analytics", "false"],
        ["config", "core.check_update", "false"],
    ):
        if (done := run(sys.executable, "-m", "dvc", *arguments)).returncode:
            raise CellgradeError(f"`dvc {arguments[0]}` failed in {folder}: {done.stderr.strip()}")
    return folder
