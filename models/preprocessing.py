"""From feature columns to the matrix that learners see. It is fitted on training rows alone."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from cellgrade.models.learner import Fitted, Sample, View
from cellgrade.models.predictors import Array, Predictor

_FARTHEST = 8.0  # standard deviations; a wild value must not drag an estimate without bound
#: Even where that limit does not apply, a scaled input is kept within this.
_LARGEST_SCALED = 1e6
#: An input is constant if its standard deviation is under this share of its largest value.
_CONSTANT = 1e-9
#: The polynomial trend with the charge level gains a term with each so many rows, up to a quartic.
_ROWS_A_TREND_TERM, _MOST_TREND_TERMS = 25, 5
#: What the trend leaves of an input is scaled up as if it had at least this standard deviation.
_LEAST_DETRENDED_SCALE = 0.02
#: The kernel that estimates the state of charge is tuned on at most so many rows.
_CHARGE_TUNING_ROWS = 400
#: Added to each variance before whitening, so that a nearly constant mixture is not magnified.
_WHITENING_RIDGE = 1e-3


def _trend_terms(level: Array, limits: Array, terms: int) -> Array:
    """The powers of the level. Outside the `limits` of training, the trend stays flat."""
    return np.vander(np.clip(level, *limits), terms)


def _median_of_known(column: Array) -> float:
    known = column[np.isfinite(column)]
    return float(np.median(known)) if len(known) else 0.0


@dataclass(frozen=True)
class Preprocessing:
    """Columns: the scaled inputs; the main ones net of the charge level; the estimated charge.

    The last two exist only where the feature set names a level and the rows have a known charge.
    """

    median: Array
    mean: Array
    scale: Array
    #: How many of the inputs are main ones. The rest are the feature set's detail.
    main: int
    whitener: Array | None = None
    #: The column of the input that tells the charge level, such as the rested voltage.
    level: int | None = None
    level_limits: Array | None = None
    #: The coefficients of each main input's polynomial in the level.
    trend: Array | None = None
    detrended_scale: Array | None = None
    #: Estimates the state of charge, in percent, from the scaled main inputs.
    charge: Predictor | Fitted | None = None
    charge_mean: float = 0.0
    charge_scale: float = 1.0

    @classmethod
    def fit(
        cls,
        raw: Array,
        groups: NDArray,
        level: int | None,
        soc: Array | None,
        seed: int,
        detail: int = 0,
    ) -> tuple[Preprocessing, Array]:
        """The fit, which can be saved once `exported`, and the matrix of its training rows."""
        median = np.array([_median_of_known(column) for column in raw.T], float)
        filled = np.where(np.isfinite(raw), raw, median)
        spread = filled.std(axis=0)
        varies = spread > _CONSTANT * np.abs(filled).max(axis=0)
        scale = np.where(varies, spread, np.inf)  # a constant input becomes 0
        fitted = cls(median, filled.mean(axis=0), scale, main=raw.shape[1] - detail, level=level)

        scaled = fitted.scaled(raw)
        if level is not None:
            fitted = fitted._with_trend(scaled, level)
        matrix = fitted.transform(raw)
        fitted = replace(fitted, whitener=_whitener(scaled[:, fitted._detail_columns()]))
        if level is None or soc is None:
            return fitted, matrix
        return fitted._with_charge(matrix, soc, groups, seed)

    def _with_trend(self, scaled: Array, level: int) -> Preprocessing:
        """Fit each main input's trend with the charge level."""
        main = scaled[:, : self.main]
        limits = np.quantile(scaled[:, level], [0, 1])
        count = int(np.clip(len(scaled) // _ROWS_A_TREND_TERM, 1, _MOST_TREND_TERMS))
        terms = _trend_terms(main[:, level], limits, count)
        trend = np.linalg.lstsq(terms, main)[0].astype(float)
        trend[:, level] = 0  # the level itself stays as it is
        residuals = main - terms @ trend
        scale = np.maximum(residuals.std(axis=0), _LEAST_DETRENDED_SCALE)
        return replace(self, level_limits=limits, trend=trend, detrended_scale=scale)

    def _with_charge(
        self, matrix: Array, soc: Array, groups: NDArray, seed: int
    ) -> tuple[Preprocessing, Array]:
        """Learn to estimate the state of charge, and add that column to the training rows."""
        from cellgrade.models.learners.gaussian_process import GaussianProcess

        sample = Sample(matrix[:, : self.main], soc, groups, seed)
        process = GaussianProcess.fit(sample, rows=_CHARGE_TUNING_ROWS)
        charge = Fitted(process.predict, process.export)
        fitted = replace(self, charge=charge, charge_mean=soc.mean(), charge_scale=soc.std())
        # Held-out estimates show the learners a charge as rough as it will be on a new cell.
        estimated = (process.held_out(sample) - soc.mean()) / soc.std()
        return fitted, np.c_[matrix, estimated]

    def exported(self) -> Preprocessing:
        if isinstance(self.charge, Fitted):
            return replace(self, charge=self.charge.export())
        return self

    def scaled(self, raw: Array) -> Array:
        """`raw` holds all the inputs, or the main ones alone."""
        given = slice(raw.shape[1])
        scaled = np.where(np.isfinite(raw), raw, self.median[given])
        scaled -= self.mean[given]
        scaled /= self.scale[given]
        return np.clip(scaled, -_LARGEST_SCALED, _LARGEST_SCALED, out=scaled)

    def detrended(self, scaled: Array) -> Array:
        """The main inputs less what the charge level explains of them, not yet bounded."""
        main = scaled[:, : self.main]
        if self.trend is None or self.level_limits is None or self.detrended_scale is None:
            return main
        terms = _trend_terms(main[:, self.level], self.level_limits, len(self.trend))
        return (main - terms @ self.trend) / self.detrended_scale

    def transform(self, raw: Array) -> Array:
        scaled = self.scaled(raw)
        blocks = [scaled] if self.level is None else [scaled, self.detrended(scaled)]
        blocks = [np.clip(block, -_FARTHEST, _FARTHEST) for block in blocks]
        if self.charge:
            soc = self.charge.predict(blocks[0][:, : self.main])
            blocks.append(((soc - self.charge_mean) / self.charge_scale)[:, None])
        return np.hstack(blocks)

    def _detail_columns(self) -> list[int]:
        """The level and the detail; the main inputs where there is no detail."""
        detail = list(range(self.main, len(self.mean)))
        level = [] if self.level is None else [self.level]
        return (level + detail) if detail else list(range(self.main))

    def view(self, matrix: Array, view: View) -> Array:
        """The columns that a learner asks for. Each view ends in the charge, if there is one."""
        plain, width = matrix[:, : self.main], len(self.mean)
        detrended = plain if self.level is None else matrix[:, width : width + self.main]
        if view == "whitened" and self.whitener is not None:
            whitened = matrix[:, self._detail_columns()] @ self.whitener
            blocks = [np.clip(whitened, -_FARTHEST, _FARTHEST)]
        elif view == "detail":
            blocks = [matrix[:, self._detail_columns()]]
        elif view == "all" and self.level is not None:
            blocks = [plain, detrended]
        else:
            blocks = [detrended if view == "detrended" else plain]
        if self.charge:
            blocks.append(matrix[:, -1:])
        return np.hstack(blocks)

    def level_of(self, matrix: Array) -> Array:
        """The level's column; no column if there is none."""
        return matrix[:, [] if self.level is None else [self.level]]

    def soc_pct(self, matrix: Array) -> Array:
        if not self.charge:
            return np.full(len(matrix), np.nan)
        return np.clip(matrix[:, -1] * self.charge_scale + self.charge_mean, 0, 100)


def _whitener(x: Array) -> Array:
    """A map to uncorrelated columns, each as like its input as it can be (ZCA whitening).

    An input that is a sum of earlier ones adds nothing, and gets no column.
    """
    # The diagonal of R is the length of what the earlier columns leave unexplained of each.
    independent = np.abs(np.diag(np.linalg.qr(x, mode="r"))) > 1e-6
    kept = np.flatnonzero(independent) if independent.any() else np.array([0])
    variances, axes = np.linalg.eigh(x[:, kept].T @ x[:, kept] / len(x))
    whitener = np.zeros((x.shape[1], len(kept)))
    whitener[kept] = (axes / np.sqrt(np.maximum(variances, 0) + _WHITENING_RIDGE)) @ axes.T
    return whitener
