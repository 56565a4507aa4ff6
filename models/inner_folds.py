"""Training rows, and the inner folds on which every learner is tried."""

from __future__ import annotations

import numpy as np
import pandas as pd

from cellgrade.models.blend import absolute_error, platt, verdict_loss
from cellgrade.models.estimator import feature_matrix
from cellgrade.models.learner import Fitted, Learner, Sample
from cellgrade.models.learners.linear import fit_offset
from cellgrade.models.novelty import NoveltyModel
from cellgrade.models.predictors import Array
from cellgrade.models.preprocessing import Preprocessing
from cellgrade.models.recipe import Recipe
from cellgrade.models.splits import assign_folds, cell_weights, splits

#: The charge is learned from so many tests or more, whose charges have this standard deviation.
_FEWEST_CHARGES, _LEAST_SPREAD_PCT = 40, 1


class Rows:
    """Training rows with the preprocessing and density fitted on them."""

    def __init__(self, table: pd.DataFrame, inputs: list[str], recipe: Recipe) -> None:
        self.recipe, self.seed = recipe, recipe.search.seed
        self.y, self.groups = table[recipe.target].to_numpy(float), table["group"].to_numpy(str)
        self.weights = cell_weights(table)
        self.base = table["base_soh"].to_numpy() if recipe.base else None
        soc = table.reindex(columns=["soc_pct"]).to_numpy(float)[:, 0]
        is_stated = len(soc) >= _FEWEST_CHARGES and np.isfinite(soc).all()
        self.soc = soc if is_stated and soc.std() > _LEAST_SPREAD_PCT else None
        level = inputs.index(recipe.level) if recipe.level in inputs else None
        raw = feature_matrix(table, inputs)
        self.preprocessing, self.matrix = Preprocessing.fit(
            raw,
            self.groups,
            level,
            self.soc,
            self.seed,
            sum(name in recipe.detail for name in inputs),
        )
        self.detrended = self._detrended(raw)
        self.novelty_model = NoveltyModel.fit(self.detrended, len(set(self.groups)), self.seed)

    def _detrended(self, raw: Array) -> Array:
        return self.preprocessing.detrended(self.preprocessing.scaled(raw))

    def distance(self, raw: Array) -> Array:
        return self.novelty_model.distance(self._detrended(raw))

    def fit(self, learner: Learner, settings: dict[str, float]) -> Fitted:
        y = self.y - self.base if learner.corrects_base and self.base is not None else self.y
        if learner.classifier:
            y = (y >= self.recipe.threshold).astype(float)
        x = self.preprocessing.view(self.matrix, learner.view)
        sample = Sample(x, y, self.groups, self.seed, self.soc, self.weights)
        if learner.classifier and np.ptp(y) == 0:  # one class: there is nothing to tell apart
            return fit_offset(sample)
        return learner.fit(sample, **settings)


class InnerFolds:
    """Held-out predictions for every training row."""

    def __init__(self, table: pd.DataFrame, inputs: list[str], whole: Rows) -> None:
        search, raw = whole.recipe.search, feature_matrix(table, inputs)
        self.whole = whole
        self.splits = list(splits(assign_folds(whole.groups, search.inner_folds, search.seed)))
        self.fitted = [Rows(table.iloc[train], inputs, whole.recipe) for train, _ in self.splits]
        self.matrices, self.distance = [], np.empty(len(table))
        for rows, (_, held) in zip(self.fitted, self.splits, strict=True):
            self.matrices.append(rows.preprocessing.transform(raw[held]))
            self.distance[held] = rows.distance(raw[held])

    def try_out(self, learner: Learner, settings: dict[str, float]) -> tuple[float, Array]:
        whole, predicted = self.whole, np.empty(len(self.whole.y))
        for rows, matrix, (_, held) in zip(self.fitted, self.matrices, self.splits, strict=True):
            x = rows.preprocessing.view(matrix, learner.view)
            predicted[held] = rows.fit(learner, settings).predict(x)
        if learner.classifier:
            above = whole.y >= whole.recipe.threshold
            slope, intercept = platt(predicted, above)
            loss = verdict_loss(0, 1)(slope * predicted + intercept, above - 0.5)
            return float(loss.mean()), predicted
        if learner.corrects_base and whole.base is not None:
            predicted += whole.base
        return float(absolute_error(predicted, whole.y).mean()), predicted
