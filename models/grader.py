"""The saved grader: a manifest, an estimator and a card. No pickle, so loading runs no code."""

from __future__ import annotations

import hashlib
import io
import json
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar, Literal

import numpy as np
from pydantic import Field, ValidationError

from cellgrade.features.safety import SafetyLimits
from cellgrade.features.sets import FeatureSet, Options, feature_set
from cellgrade.models.campaigns import campaign_allowance, held_out_shifts
from cellgrade.models.estimator import Estimator
from cellgrade.models.life.forecast import Life
from cellgrade.models.settings import Policy
from cellgrade.models.storage import decode, encode
from cellgrade.readers.errors import CellgradeError, InputError

#: Each format has added optional parts only, so the earlier ones are read as they are.
FORMAT_VERSION = 3
MANIFEST, CARD = "manifest.json", "card.md"
_STRUCTURE, _WEIGHTS = "estimator.json", "weights.npz"

Origin = Literal["real", "simulated"]


class CellType(Options):
    """The cells that a grader was trained on. An empty list means that they did not say."""

    chemistry: tuple[str, ...] = ()
    nominal_ah: tuple[float, ...] = ()

    def __str__(self) -> str:
        sizes = "/".join(f"{size:g}" for size in self.nominal_ah)
        parts = ["/".join(self.chemistry), f"{sizes} Ah" if sizes else ""]
        return " ".join(filter(None, parts)) or "unstated"


class Temperature(Options):
    """The temperatures of the training tests, and the one to which all tests are referred."""

    low_c: float = 25.0
    high_c: float = 25.0
    reference_c: float = 25.0
    #: False where the training tests gave none, and a room's was assumed.
    stated: bool = False

    def __str__(self) -> str:
        return " to ".join(dict.fromkeys(f"{c:.0f}" for c in (self.low_c, self.high_c))) + " °C"


class Manifest(Options):
    """What a grader is for, and how well it did on cells that it never saw."""

    format_version: int = FORMAT_VERSION
    name: str
    origin: Origin
    credit: str = ""
    #: The feature set and its options.
    kind: str
    feature_options: dict[str, Any] = {}
    safety: SafetyLimits = SafetyLimits()
    cell_type: CellType = CellType()
    #: The values that each of the feature set's protocol columns had in training.
    protocol: dict[str, tuple[float, ...]] = {}
    features: tuple[str, ...] = ()
    #: Features that some training rows lacked, so that the errors allow for their absence.
    optional_features: tuple[str, ...] = ()
    #: With a horizon, `soh` means the SOH expected after that many cycles.
    horizon: int | None = None
    threshold: float = Field(default=0.8, gt=0, le=1.2)
    policy: Policy = Policy()
    base: str | None = None
    #: Set where it was adapted from another type: the lowest SOH that it has seen in its own.
    lowest_soh: float | None = None
    data_hashes: dict[str, str] = {}
    metrics: dict[str, Any] = {}
    checksums: dict[str, str] = {}
    #: These two are None in format 1, whose estimates are corrected for neither.
    temperature: Temperature | None = None
    #: How long after each switch the training pulses were first sampled.
    sample_delay_s: float | None = None
    #: Set where the estimator gives remaining life, and the SOH is that measured in the test.
    life: Life | None = None
    #: The version of each library that shaped the weights. Empty before format 3.
    libraries: dict[str, str] = {}
    #: The lowest and highest value that it covers in some columns; see `FeatureSet`.
    ranges: dict[str, tuple[float, float]] = {}
    #: Whether it was trained without the modelled benches that its kind has. None before format 3.
    own_bench: bool | None = None


@dataclass(frozen=True)
class Grader:
    """A manifest, a fitted estimator and a card in Markdown."""

    FILES: ClassVar = (MANIFEST, CARD, _STRUCTURE, _WEIGHTS)

    manifest: Manifest
    estimator: Estimator
    card: str = ""

    @property
    def feature_set(self) -> FeatureSet:
        return feature_set(self.manifest.kind)

    @property
    def feature_options(self) -> Options:
        return self.feature_set.options(**self.manifest.feature_options)

    @property
    def is_site_checked(self) -> bool:
        """Whether it was adapted to a site's capacity tests, from a grader of the same type."""
        return self.estimator.base_is_same_type

    @property
    def campaign_allowance(self) -> float:
        """The shift of a whole campaign, in SOH, that its intervals and verdicts allow for."""
        if self.manifest.life:  # its SOH is measured, and no shift of a life is known
            return 0.0
        shifts = held_out_shifts(self.manifest.metrics.get("unseen_campaigns", {}))
        return campaign_allowance(shifts, self.is_site_checked)

    @property
    def is_own_bench(self) -> bool:
        """Whether it was trained for its own bench alone, though its kind has models of others."""
        if self.manifest.own_bench is not None:
            return self.manifest.own_bench
        # In earlier formats, training for other benches shows in what it added to the estimator.
        estimator = self.estimator.base or self.estimator
        return self.manifest.kind == "pulse" and not (estimator.coarse or estimator.correction)

    def save(self, folder: Path) -> None:
        """Write into an existing, empty folder."""
        arrays: dict[str, Any] = {}
        (folder / _STRUCTURE).write_bytes(json.dumps(encode(self.estimator, arrays)).encode())
        np.savez_compressed(folder / _WEIGHTS, allow_pickle=False, **arrays)
        sums = {name: _sha256((folder / name).read_bytes()) for name in (_STRUCTURE, _WEIGHTS)}
        manifest = self.manifest.model_copy(
            update={"checksums": sums, "format_version": FORMAT_VERSION}
        )
        (folder / MANIFEST).write_text(manifest.model_dump_json(indent=1) + "\n", encoding="utf-8")
        (folder / CARD).write_text(self.card, encoding="utf-8")

    @classmethod
    def load(cls, folder: str | os.PathLike[str]) -> Grader:
        """Read a saved grader. A damaged one, or one of a later format, is an `InputError`."""
        folder = Path(folder)
        manifest = read_manifest(folder)
        content = {name: _read(folder / name) for name in (_STRUCTURE, _WEIGHTS)}
        for name, data in content.items():
            if _sha256(data) != manifest.checksums.get(name):
                raise _damaged(folder / name, f"its SHA-256 is not the one in {MANIFEST}")
        card = _read(folder / CARD).decode(errors="replace") if (folder / CARD).exists() else ""
        try:
            arrays = dict(np.load(io.BytesIO(content[_WEIGHTS]), allow_pickle=False))
            grader = cls(manifest, decode(json.loads(content[_STRUCTURE]), arrays), card)
            if tuple(grader.estimator.inputs) != manifest.features:
                raise ValueError(f"the features in {MANIFEST} are not those of the weights")
            _ = grader.feature_options
        except (AttributeError, CellgradeError, KeyError, TypeError, ValueError) as error:
            raise _damaged(folder, str(error)) from error
        return grader


def read_manifest(folder: Path) -> Manifest:
    path = folder / MANIFEST
    if not path.is_file():
        raise InputError(folder, f"is not a grader: it has no {MANIFEST}")
    try:
        stated = json.loads(_read(path))
        version = stated["format_version"]
        if version > FORMAT_VERSION:
            raise InputError(
                folder,
                f"this grader has format version {version}, and this cellgrade reads up to "
                f"{FORMAT_VERSION}: it is newer, so upgrade cellgrade",
            )
        return Manifest.model_validate(stated)
    except ValidationError as error:
        first = error.errors()[0]
        raise _damaged(path, f"{'.'.join(map(str, first['loc']))}: {first['msg']}") from error
    except (KeyError, TypeError, ValueError) as error:
        raise _damaged(path, "it is not JSON with a whole-number format_version") from error


def _read(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise _damaged(path, str(error.strerror).lower()) from error


def _sha256(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


def _damaged(path: Path, cause: str) -> InputError:
    return InputError(path, f"the grader is damaged: {cause}. Restore it or train it again")
