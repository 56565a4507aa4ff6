"""The grader's estimator, with scikit-learn's interface."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils.validation import check_consistent_length, check_is_fitted, validate_data

from cellgrade.features.pulse import FEATURES as PULSE
from cellgrade.features.sets import Options
from cellgrade.models.decisions import with_intervals
from cellgrade.models.predictors import Array
from cellgrade.models.recipe import Recipe
from cellgrade.models.settings import Training, revised
from cellgrade.models.training import fit_estimator
from cellgrade.readers.errors import CellgradeError
from cellgrade.readers.schema import Tests

_FEWEST_GROUPS = 4  # fewer leave an inner fold too little to learn from
_FRACTIONS = (0.0, 1.3)
_USUAL_SOH = (0.6, 1.0)  # a target that is no fraction is mapped onto this span, and back


class SOHRegressor(RegressorMixin, BaseEstimator):
    """The blend that `cellgrade.train` fits, with its conformal interval.

    `X` is any numeric columns, and may have gaps. Where a DataFrame has `u1` to `u21`, the pulse
    features are derived from them, and its other columns are inputs beside those.

    Args:
        learners: The names of those to blend; by default those of `cellgrade.train`.
        trials: Optuna trials for each learner that has settings.
        inner_folds: The folds, by group, on which it tunes, blends and calibrates.
        threshold: The value of `y` at which the classifiers among the learners part the cells.
        random_state: The seed, a whole number.

    >>> resistance = np.linspace(0.02, 0.04, 30)[:, None]
    >>> model = SOHRegressor(learners=["ridge"]).fit(resistance, 1.3 - 15 * resistance[:, 0])
    >>> model.predict([[0.03]]).round(2).tolist()
    [0.85]
    """

    def __init__(
        self,
        *,
        learners: Sequence[str] | None = None,
        trials: int = 1,
        inner_folds: int = 4,
        threshold: float = 0.8,
        random_state: int | None = 0,
    ) -> None:
        self.learners = learners
        self.trials = trials
        self.inner_folds = inner_folds
        self.threshold = threshold
        self.random_state = random_state

    def fit(self, X: ArrayLike, y: ArrayLike, groups: ArrayLike | None = None) -> SOHRegressor:
        """Learn from labelled tests.

        Args:
            X: One row a test.
            y: The SOH, as a fraction or in any other unit.
            groups: Each row's cell. Without it every row is a cell of its own, and the interval is
                too narrow if that is not so.
        """
        x, target = validate_data(
            self, X, y, dtype=float, y_numeric=True, ensure_all_finite="allow-nan"
        )
        cells = np.arange(len(x)) if groups is None else np.asarray(groups)
        check_consistent_length(x, cells)
        if (count := len(set(cells.astype(str)))) < _FEWEST_GROUPS:
            raise ValueError(
                f"{count} sample(s) or groups are too few: {_FEWEST_GROUPS} are needed"
            )
        self.target_scale_, self.target_offset_ = 1.0, 0.0
        if target.min() <= _FRACTIONS[0] or target.max() > _FRACTIONS[1]:
            self.target_scale_ = float(np.ptp(target.astype(float)) / np.ptp(_USUAL_SOH)) or 1.0
            self.target_offset_ = float(target.min() - self.target_scale_ * _USUAL_SOH[0])
        table = self._inputs(x)
        own = tuple(name for name in table if name.startswith("x"))
        settings = self.get_params()
        settings["seed"], threshold = settings.pop("random_state"), settings.pop("threshold")
        try:
            search = revised(Training(), **settings)
            recipe = Recipe.of(PULSE, search) if "u1" in table else Recipe((), search=search)
            threshold = (threshold - self.target_offset_) / self.target_scale_
            recipe = replace(recipe, inputs=recipe.inputs + own, threshold=threshold)
            soh = (target - self.target_offset_) / self.target_scale_
            self.estimator_ = fit_estimator(table.assign(soh=soh, group=cells), recipe).estimator
        except CellgradeError as error:
            raise ValueError(str(error)) from None
        return self

    def predict(self, X: ArrayLike) -> Array:
        """The estimate for each row, in the unit of `y`.

        Args:
            X: One row a test, with the columns that `fit` had.
        """
        return self._in_unit_of_y(self._estimate(X)["soh"])

    def predict_interval(self, X: ArrayLike, confidence_level: float = 0.9) -> Array:
        """The lower and upper end for each row, as two columns.

        A row that is out of distribution gets an interval so wide that it claims nothing.

        Args:
            X: One row a test, with the columns that `fit` had.
            confidence_level: The share of unseen cells that the interval is to cover.
        """
        if not 0 < confidence_level < 1:
            raise ValueError(f"confidence_level is {confidence_level}, but must be between 0 and 1")
        estimates = self._estimate(X)
        rows = with_intervals(estimates, self.estimator_.conformity, 0, confidence_level)
        return self._in_unit_of_y(rows[["soh_low", "soh_high"]])

    def _in_unit_of_y(self, soh: pd.Series | pd.DataFrame) -> Array:
        return self.target_offset_ + self.target_scale_ * soh.to_numpy()

    def _estimate(self, X: ArrayLike) -> pd.DataFrame:
        check_is_fitted(self)
        x = validate_data(self, X, dtype=float, ensure_all_finite="allow-nan", reset=False)
        return self.estimator_.estimate(self._inputs(x))

    def _inputs(self, x: Array) -> pd.DataFrame:
        """The user's columns are numbered, so that none can pass for a label or a feature."""
        given = [name.lower() for name in getattr(self, "feature_names_in_", ())]
        table = pd.DataFrame(x).add_prefix("x")
        if not set(PULSE.published) <= set(given):
            return table
        table = table.rename(columns={f"x{given.index(u)}": u for u in PULSE.published})
        return PULSE.describe(Tests(table), Options())

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags
