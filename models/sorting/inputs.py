"""A lot's short tests as one row a cell. It is fitted on all the cells, and reads no label."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from cellgrade.models.estimator import feature_matrix
from cellgrade.models.predictors import Array

#: Standard deviations beyond which a value grows as its logarithm, so that none rules a distance.
_LINEAR_WITHIN = 2.0
#: The trend with the charge level gains a degree with each so many cells, up to a cubic. A freer
#: curve also takes away what the level tells of health.
_CELLS_A_DEGREE, _HIGHEST_DEGREE = 15, 3
#: The level's part of a weighting: it tells more of how to read a test than of the cell.
_LEVEL_WEIGHT = 0.12
#: Each input that may lead costs one more factorisation a round.
_MOST_LEADING = 48
#: This share of a normal variable lies within one standard deviation of its median.
_WITHIN_A_DEVIATION = 0.68


@dataclass(frozen=True)
class Columns:
    """The allow-listed columns of a table of tests; the fields are those of a `FeatureSet`."""

    inputs: Sequence[str]
    level: str | None = None
    detail: Sequence[str] = ()
    protocol: Sequence[str] = ()
    resistance: str | None = None


@dataclass(frozen=True)
class CellInputs:
    """The cells in the order of their ids, and the ways in which they may be compared."""

    ids: pd.Index
    #: Standardised inputs, and the same net of the charge level. A gap holds the typical value.
    values: Array
    gaps: Array
    #: One row a weighting of the columns, adding up to 1. The first weighs them evenly.
    weightings: Array
    #: The prior probability of each weighting.
    prior: Array

    @classmethod
    def of(cls, tests: pd.DataFrame, columns: Columns) -> CellInputs:
        """A cell with several tests gets their mean."""
        raw = pd.DataFrame(feature_matrix(tests, list(columns.inputs)), columns=columns.inputs)
        raw = raw.where(np.isfinite(raw))
        varies = raw.std() > 1e-9 * raw.abs().max()
        raw = raw.loc[:, varies]
        if raw.columns.empty:
            raw = pd.DataFrame({"constant": np.zeros(len(tests))})
        cell, ids = pd.factorize(tests["cell_id"], sort=True)
        blocks = [raw]
        if columns.level in raw and raw.shape[1] > 1:
            degree = int(np.clip(len(ids) // _CELLS_A_DEGREE, 1, _HIGHEST_DEGREE))
            blocks = [_detrended(raw, raw[columns.level], degree), raw]
        cells = pd.concat(blocks, axis=1).groupby(cell).mean().to_numpy()
        weightings, prior = _weightings(raw.columns, columns, detrended=len(blocks) > 1)
        return cls(ids, standardised(cells), np.isnan(cells).astype(float), weightings, prior)

    def take(self, rows: NDArray) -> CellInputs:
        return replace(self, ids=self.ids[rows], values=self.values[rows], gaps=self.gaps[rows])

    @property
    def points(self) -> Array:
        """Coordinates whose mean squared distance from the lot's centre is 1."""
        return self.values * np.sqrt(self.weightings[0])


def standardised(values: Array) -> Array:
    """Each column with mean 0 and variance 1, its tails drawn in, and its gaps at 0."""
    centred = values - np.nanmedian(values, axis=0)
    spread = np.nanquantile(np.abs(centred), _WITHIN_A_DEVIATION, axis=0)
    spread = np.where(spread > 0, spread, np.nanstd(centred, axis=0))
    drawn_in = np.arcsinh(centred / np.where(spread > 0, _LINEAR_WITHIN * spread, np.inf))
    drawn_in -= np.nanmean(drawn_in, axis=0)
    return np.nan_to_num(drawn_in / np.maximum(np.nanstd(drawn_in, axis=0), 1e-12))


def _detrended(raw: pd.DataFrame, level: pd.Series, degree: int) -> pd.DataFrame:
    """Each input less its trend with the level, which itself stays as it is."""
    terms = np.vander(((level - level.mean()) / level.std()).fillna(0), degree + 1)
    left = raw.to_numpy().copy()
    for name, column in zip(raw.columns, left.T, strict=True):
        known = np.isfinite(column)
        if name != level.name and known.sum() > 2 * terms.shape[1]:
            column -= terms @ np.linalg.lstsq(terms[known], column[known])[0]
    return pd.DataFrame(left, columns=raw.columns)


def _weightings(names: pd.Index, columns: Columns, detrended: bool) -> tuple[Array, Array]:
    """The weightings of the columns, and the prior probability of each.

    Half of the prior is on all inputs counting alike, and half on one of them leading the rest.
    If `detrended`, the columns are the detrended inputs and then the raw ones.
    """
    even = np.full(len(names), 1 / len(names))
    if len(names) == 1:
        return even[None], np.ones(1)
    alike = [even]
    if detrended:
        with_level = (1 - _LEVEL_WEIGHT) * even + _LEVEL_WEIGHT * (names == columns.level)
        unused = np.zeros(len(names))
        both = np.r_[with_level, even] / 2
        only_detrended, only_raw = np.r_[with_level, unused], np.r_[unused, even]
        alike = [both, only_detrended, only_raw]
    # A leader has half of the weight to itself.
    leader_alone = np.eye(len(alike[0]))[_leaders(names, columns)]
    led = (alike[0] + leader_alone) / 2
    prior = np.r_[np.full(len(alike), 0.5 / len(alike)), np.full(len(led), 0.5 / len(led))]
    return np.vstack([alike, led]), prior


def _leaders(names: pd.Index, columns: Columns) -> NDArray[np.intp]:
    """The positions of the inputs that may lead: the main ones, evenly thinned if too many."""
    main = np.flatnonzero(~names.isin(columns.detail))
    if not len(main):
        main = np.arange(len(names))
    evenly_spaced = np.linspace(0, len(main) - 1, _MOST_LEADING).round().astype(int)
    return main[np.unique(evenly_spaced)]


def clusters(points: Array, count: int) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """Each point's cluster, of at most `count`, and the point nearest the centre of each."""
    from sklearn.cluster import KMeans

    means = KMeans(min(count, len(np.unique(points, axis=0))), n_init=5, random_state=0)
    distance = pd.Series(means.fit_transform(points).min(axis=1))
    return means.labels_, distance.groupby(means.labels_).idxmin().to_numpy()
