"""A fitted blend: from feature rows to SOH, the likely size of its error, and novelty."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from cellgrade.models.drift import DriftModel
from cellgrade.models.intervals import ConformityScores
from cellgrade.models.learner import Fitted, View
from cellgrade.models.novelty import NOVEL, NoveltyModel
from cellgrade.models.predictors import Array, Forest, Network, Predictor
from cellgrade.models.preprocessing import Preprocessing
from cellgrade.models.rested_curve import RestedCurve


@dataclass(frozen=True)
class Member:
    """One learner of the blend. `slope` and `intercept` turn a classifier's score into SOH."""

    name: str
    predictor: Predictor | Fitted
    view: View
    weight: float
    slope: float = 1.0
    intercept: float = 0.0
    corrects_base: bool = False

    def weighted(self, weight: float) -> Member:
        """With its weight; and in its saved form, which is slow to make, if it has any."""
        if weight and isinstance(self.predictor, Fitted):
            return replace(self, weight=weight, predictor=self.predictor.export())
        return self

    def predict(self, preprocessing: Preprocessing, matrix: Array, base: Array | None) -> Array:
        value = (
            self.slope * self.predictor.predict(preprocessing.view(matrix, self.view))
            + self.intercept
        )
        return value + base if self.corrects_base and base is not None else value


def error_features(level: Array, estimates: Array, weights: Array, distance: Array) -> Array:
    """What the size of an error is learned from: the estimate, disagreement, novelty and level."""
    soh = weights @ estimates
    return np.c_[soh, np.sqrt(weights @ (estimates - soh) ** 2), np.log(distance + 1e-3), level]


def blend_scale(local: Array, typical: float) -> Array:
    """Learned error sizes are noisy, so they are drawn towards the typical one."""
    return 0.8 * local + 0.2 * typical


@dataclass(frozen=True)
class Estimator:
    """Everything that is learned from labelled cells."""

    inputs: list[str]
    preprocessing: Preprocessing
    members: list[Member]
    #: The expected absolute error of a row; without it, `typical_error` for all.
    error_size: Forest | None
    typical_error: float
    conformity: ConformityScores
    novelty_model: NoveltyModel
    novelty_limit: float
    #: The novelty that a quarter of held-out known tests exceed.
    upper_quartile: float
    base: Estimator | None = None
    #: Whether the base grader's cells are of the same type, and so count as known.
    base_is_same_type: bool = False
    #: The novelty, to a base of the same type, up to which the new cells reached.
    base_reach: float = 1.0
    #: Added to the blend, to cancel what is left of a bench's effects.
    correction: Network | None = None
    #: Takes the tests of a coarse voltmeter, so that those of a fine one do not pay for them.
    coarse: Estimator | None = None
    drift: DriftModel | None = None
    #: How far the shift from a base of the same type may be off, as few cells measured it.
    offset_error: float = 0.0
    #: Where few cells adapted such a base, its errors stand for theirs, times this factor.
    base_error_factor: float | None = None
    #: Present where the training tests stated their charge.
    rested_curve: RestedCurve | None = None

    def by_resolution(self, table: pd.DataFrame) -> Iterator[tuple[Estimator, NDArray[np.bool_]]]:
        """This estimator and its coarse one, each with the rows that are its own, if it has any."""
        coarse = is_coarse(table) & (self.coarse is not None)
        if not coarse.all() or not len(table):
            yield self, ~coarse
        if self.coarse and coarse.any():
            yield self.coarse, coarse

    def _routed(self, table: pd.DataFrame, method: Callable[..., Array]) -> Array:
        result = np.empty(len(table))
        for estimator, rows in self.by_resolution(table):
            result[rows] = method(estimator, table if rows.all() else table[rows])
        return result

    def detrended(self, table: pd.DataFrame) -> Array:
        main = feature_matrix(table, self.inputs[: self.preprocessing.main])
        return self.preprocessing.detrended(self.preprocessing.scaled(main))

    def novelty(self, table: pd.DataFrame) -> Array:
        """Above 1, a test is out of distribution: unlike the cells that this was trained on."""
        return self._routed(table, Estimator._novelty)

    def _novelty(self, table: pd.DataFrame, distance: Array | None = None) -> Array:
        if distance is None:
            distance = self.novelty_model.distance(self.detrended(table))
        own = distance / self.novelty_limit
        if self.base and self.base_is_same_type:
            to_base = self.base.novelty(table)
            return np.minimum(to_base, np.maximum(own, to_base / self.base_reach))
        return own

    def likelihood(self, table: pd.DataFrame) -> Array:
        """The log density of each test among known cells, comparable between like estimators."""
        return self._routed(table, Estimator._likelihood)

    def _likelihood(self, table: pd.DataFrame) -> Array:
        preprocessing = self.preprocessing
        spread = preprocessing.scale[: preprocessing.main]
        spread = spread * (
            1 if preprocessing.detrended_scale is None else preprocessing.detrended_scale
        )
        own = self.novelty_model.log_density(self.detrended(table)) - np.log(spread).sum()
        return (
            np.fmax(own, self.base.likelihood(table))
            if self.base and self.base_is_same_type
            else own
        )

    def estimate(self, table: pd.DataFrame) -> pd.DataFrame:
        """`soh`, `scale`, `novelty`, `out_of_distribution` and `soc_pct`, for each row."""
        parts, order = [], []
        for estimator, rows in self.by_resolution(table):
            part = estimator._estimate(table if rows.all() else table[rows])
            # Intervals are read off this estimator's scores, whichever gave the scale.
            part["scale"] *= estimator.conformity.half_width(1) / self.conformity.half_width(1)
            parts.append(part)
            order.append(np.flatnonzero(rows))
        return pd.concat(parts).iloc[np.argsort(np.concatenate(order))] if parts[1:] else parts[0]

    def _estimate(self, table: pd.DataFrame) -> pd.DataFrame:
        matrix = self.preprocessing.transform(feature_matrix(table, self.inputs))
        distance = self.novelty_model.distance(self.detrended(table))
        base = self.base.estimate(table) if self.base else None
        base_soh = None if base is None else base["soh"].to_numpy()
        estimates = np.array(
            [m.predict(self.preprocessing, matrix, base_soh) for m in self.members]
        )
        weights = np.array([member.weight for member in self.members])
        soh = weights @ estimates
        if self.correction:
            soh += self.correction.predict(self.preprocessing.view(matrix, "detrended"))

        scale = np.full(len(table), self.typical_error)
        if self.error_size:
            error_inputs = error_features(
                self.preprocessing.level_of(matrix), estimates, weights, distance
            )
            scale = blend_scale(self.error_size.predict(error_inputs), self.typical_error)
        soc = self.preprocessing.soc_pct(matrix)
        if base is not None and self.base_is_same_type:
            soc = soc if self.preprocessing.charge else base["soc_pct"].to_numpy()
            scale = self._scale_at_site(scale, base["scale"].to_numpy())

        novelty = self._novelty(table, distance)
        causes = pd.array(["", NOVEL], dtype="str")
        columns = {
            "soh": np.maximum(soh, 0),
            "scale": scale,
            "novelty": novelty,
            "out_of_distribution": causes.take((novelty > 1).astype(int)),
            "soc_pct": soc,
        }
        return pd.DataFrame(columns, table.index)

    def _scale_at_site(self, own_scale: Array, base_scale: Array) -> Array:
        """A site's cells cannot show that the base is surer than its own many cells found it."""
        assert self.base is not None
        of_base = self.base.conformity.half_width(base_scale) / self.conformity.half_width(1)
        if self.base_error_factor is None:
            scale = np.maximum(own_scale, of_base)
        else:
            scale = self.base_error_factor * of_base
        return scale + self.conformity.scale_of_shift(self.offset_error)

    def drift_residuals(self, table: pd.DataFrame, soh: Array) -> Array:
        """Of tests that are this estimator's own, by `by_resolution`."""
        x, level = self.detrended(table), self.preprocessing.level
        return (
            self.drift.residuals(x, x[:, [] if level is None else [level]], soh)
            if self.drift
            else x[:, :0]
        )

    def missing_input_error(self, table: pd.DataFrame, needed: list[str]) -> Array:
        """The error added where needed inputs are missing: how far each could move the estimate."""
        squares = np.zeros(len(table))
        for name, absent in zip(needed, np.isnan(feature_matrix(table, needed)).T, strict=True):
            at = self.inputs.index(name)
            if absent.any() and np.isfinite(spread := self.preprocessing.scale[at]):
                low, high = (
                    self.estimate(table[absent].assign(**{name: value}))["soh"].to_numpy()
                    for value in self.preprocessing.median[at] + np.array([-spread, spread])
                )
                squares[absent] += ((high - low) / 2) ** 2
        return np.sqrt(squares)


def feature_matrix(table: pd.DataFrame, inputs: list[str]) -> Array:
    """The allow-listed columns. This is the only place where a model reads a table."""
    return np.ascontiguousarray(table.reindex(columns=inputs).to_numpy(float))


def is_coarse(table: pd.DataFrame) -> NDArray[np.bool_]:
    """Whether each test shows the steps of a coarse voltmeter."""
    return feature_matrix(table, ["resolution_v"])[:, 0] > 0
