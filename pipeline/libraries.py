"""The libraries whose version can change a result, and the versions that are installed."""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import suppress
from functools import cache
from importlib import metadata
from importlib.util import find_spec
from pathlib import Path

from cellgrade.pipeline.source_files import was_touched

#: For each, the name under which it is installed, and the name under which it is imported.
_OF_TRAINING = {
    "lightgbm": "lightgbm",
    "numpy": "numpy",
    "optuna": "optuna",
    "pandas": "pandas",
    "scikit-learn": "sklearn",
    "scipy": "scipy",
    "xgboost": "xgboost",
}
LIBRARIES = _OF_TRAINING | {
    "fastnda": "fastnda",
    "matplotlib": "matplotlib",
    "pyarrow": "pyarrow",
    "python-calamine": "python_calamine",
}
_ALSO_INSTALLED_AS = {"xgboost": "xgboost-cpu"}


def training_versions() -> dict[str, str]:
    """The versions that shape a grader's weights."""
    return versions(_OF_TRAINING)


def versions(libraries: Iterable[str]) -> dict[str, str]:
    """The version of each of these `LIBRARIES`, as it was when this process first asked."""
    return {library: _installed(library)[0] for library in sorted(libraries)}


def was_reinstalled(library: str) -> bool:
    """Whether it has been replaced since this process first asked for its version."""
    module = _installed(library)[1]
    return module is not None and was_touched(module)


@cache
def _installed(library: str) -> tuple[str, Path | None]:
    """Its version, and the file of its top module, which is watched from now on."""
    spec = find_spec(LIBRARIES[library])
    module = Path(spec.origin) if spec and spec.origin else None
    if module:
        was_touched(module)
    for name in (library, _ALSO_INSTALLED_AS.get(library, library)):
        with suppress(metadata.PackageNotFoundError):
            return metadata.version(name), module
    return "not installed", module
