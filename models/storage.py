"""An estimator as JSON and plain arrays. Reading one builds only the classes listed here.

The stored names are part of the format, and so fixed here. A new field needs a default.
"""

from __future__ import annotations

from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cellgrade.models.drift import DriftModel
from cellgrade.models.estimator import Estimator, Member
from cellgrade.models.intervals import ConformityScores
from cellgrade.models.novelty import NoveltyModel
from cellgrade.models.predictors import Forest, Network
from cellgrade.models.preprocessing import Preprocessing
from cellgrade.models.rested_curve import RestedCurve

_CLASSES: dict[str, type] = {
    **{c.__name__: c for c in (Estimator, Member, Network, Forest, DriftModel, RestedCurve)},
    **{"Design": Preprocessing, "Errors": ConformityScores, "Density": NoveltyModel},
}
#: The stored name of each field and view that has another in the code.
_STORED = {
    "preprocessing": "design",
    "conformity": "errors",
    "novelty_model": "density",
    "novelty_limit": "stranger_distance",
    "base_is_same_type": "base_is_kin",
    "detrended_scale": "levelled_scale",
    "detrended": "levelled",
}
_IN_CODE = {stored: name for name, stored in _STORED.items()}


def _renamed(parts: dict[str, Any], names: dict[str, str]) -> dict[str, Any]:
    """The fields under their other names. The value of `view` is such a name too."""
    renamed = {names.get(field, field): value for field, value in parts.items()}
    if "view" in renamed:
        renamed["view"] = names.get(renamed["view"], renamed["view"])
    return renamed


def encode(value: Any, arrays: dict[str, NDArray]) -> Any:
    """The JSON form of a value. Its arrays are added to `arrays` and referred to by name."""
    if is_dataclass(value):
        parts = {field.name: encode(getattr(value, field.name), arrays) for field in fields(value)}
        stored = next(name for name, kind in _CLASSES.items() if kind is type(value))
        return {"class": stored, **_renamed(parts, _STORED)}
    if isinstance(value, np.ndarray):
        name = f"array_{len(arrays)}"
        arrays[name] = value
        return {"array": name}
    if isinstance(value, list):
        return [encode(item, arrays) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def decode(value: Any, arrays: dict[str, NDArray]) -> Any:
    """The reverse of `encode`."""
    if isinstance(value, list):
        return [decode(item, arrays) for item in value]
    if not isinstance(value, dict):
        return value
    if "array" in value:
        return arrays[value["array"]]
    parts = {name: decode(part, arrays) for name, part in value.items() if name != "class"}
    return _CLASSES[value["class"]](**_renamed(parts, _IN_CODE))
