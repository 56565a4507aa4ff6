"""Fitting the estimator to lives, some of them censored, and holding it out beside baselines."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

from cellgrade.models.estimator import Estimator, feature_matrix
from cellgrade.models.evaluation import CENSORED, FACTS, Plan
from cellgrade.models.intervals import ConformityScores
from cellgrade.models.learner import Sample
from cellgrade.models.learners.gaussian_process import GaussianProcess
from cellgrade.models.life.censoring import imputed, median_life, possible_errors
from cellgrade.models.life.forecast import CAPACITY, Life, forecast, measured_soh
from cellgrade.models.predictors import Array
from cellgrade.models.preprocessing import Preprocessing
from cellgrade.models.recipe import Recipe
from cellgrade.models.splits import assign_folds, splits
from cellgrade.models.training import Trained, fit_estimator

TARGET = "endurance"
#: Chosen on shuffled folds of the SDU cells. Trees and ridge erred by a fifth more, or worse.
LEARNERS = ("gaussian-process", "gaussian-process-whitened")
_NO_BOUND = 0.1  # an endurance that every cell exceeds
_MOST_CALIBRATION_FOLDS = 5  # each is a whole fit
_LEAST_TYPICAL_ERROR = 1e-4  # errors are divided by the typical one


def with_target(table: pd.DataFrame, life: Life) -> pd.DataFrame:
    """Add the estimator's target to rows that have `life` and `life_censored`.

    A cell that starts under the level shows nothing of its fade. It stays, wholly censored, so
    that the grader knows such cells when it meets them.
    """
    soh = measured_soh(table)
    spent = (soh < life.level) & table["life"].notna()
    endurance = np.where(spent, _NO_BOUND, life.endurance(table["life"].to_numpy(float), soh))
    return table.assign(**{TARGET: endurance, CENSORED: spent | (table["life_censored"] == 1)})


def _sample(table: pd.DataFrame, inputs: list[str], seed: int) -> tuple[Sample, Preprocessing]:
    """The rows with their censored targets imputed."""
    groups = table["group"].to_numpy(str)
    scaling, x = Preprocessing.fit(feature_matrix(table, inputs), groups, None, None, seed)
    sample = Sample(x, table[TARGET].to_numpy(), groups, seed)
    return replace(sample, y=imputed(sample, table[CENSORED].to_numpy())), scaling


def _fit_imputed(table: pd.DataFrame, recipe: Recipe) -> Trained:
    inputs = [name for name in recipe.inputs if name in table and table[name].notna().any()]
    with threadpool_limits(1):
        sample = _sample(table, inputs, recipe.search.seed)[0]
    return fit_estimator(table.assign(**{TARGET: sample.y}), recipe)


def fit_life(table: pd.DataFrame, recipe: Recipe) -> Trained:
    """Learn from rows `with_target`.

    Imputed targets lie closer to the estimates than true ones. So with censored rows the errors
    are measured anew, each by a fit that neither saw nor imputed from its group.
    """
    trained = _fit_imputed(table, recipe)
    censored, groups = table[CENSORED].to_numpy(), table["group"].to_numpy(str)
    if not censored.any():
        return trained
    typical, conformity = _calibration(_held_out_errors(table, recipe), censored, groups)
    estimator = replace(
        trained.estimator, error_size=None, typical_error=typical, conformity=conformity
    )
    return replace(trained, estimator=estimator)


def _held_out_errors(table: pd.DataFrame, recipe: Recipe) -> Array:
    """Each row's target less its estimate. For a censored row that is only a lower bound."""
    count = min(recipe.search.inner_folds, _MOST_CALIBRATION_FOLDS)
    folds = assign_folds(table["group"].to_numpy(str), count, recipe.search.seed)
    errors = table[TARGET].to_numpy(copy=True)
    for train, held in splits(folds):
        estimator = _fit_imputed(table.iloc[train], recipe).estimator
        errors[held] -= estimator.estimate(table.iloc[held])["soh"].to_numpy()
    return errors


def _calibration(
    errors: Array, censored: NDArray[np.bool_], groups: NDArray
) -> tuple[float, ConformityScores]:
    """The typical size of an error, and the conformity scores in units of it.

    The scores are quantiles of all the possible errors, those of censored cells too. But there is
    only one for each cell that failed, since an interval allows for a small sample by counting its
    scores, and a censored cell is no full observation.
    """
    sizes = np.abs(possible_errors(errors, censored))
    typical = max(float(sizes.mean()), _LEAST_TYPICAL_ERROR)
    several_groups_failed = len(set(groups[~censored])) > 1
    scored = ~censored if several_groups_failed else np.ones_like(censored)
    ranks = np.abs(errors[scored]).argsort().argsort()
    scores = np.quantile(sizes, (ranks + 0.5) / len(ranks)) / typical
    return typical, ConformityScores.fit(scores, groups[scored])


def _from_capacity(train: pd.DataFrame, held: pd.DataFrame, seed: int) -> Array:
    sample, scaling = _sample(train, [CAPACITY], seed)
    return GaussianProcess.fit(sample).predict(scaling.transform(feature_matrix(held, [CAPACITY])))


def hold_out_life(
    life: Life, train: pd.DataFrame, held: pd.DataFrame, recipe: Recipe, plan: Plan
) -> tuple[pd.DataFrame, Estimator]:
    """As `evaluation.hold_out`, with a column `life:NAME` for each learner and baseline."""
    training = fit_life(train, recipe)
    estimator, soh = training.estimator, measured_soh(held)
    matrix = estimator.preprocessing.transform(feature_matrix(held, estimator.inputs))
    others = {"capacity": _from_capacity(train, held, recipe.search.seed)} | {
        member.name: member.predict(estimator.preprocessing, matrix, None)
        for member in training.candidates
    }
    under = measured_soh(train) < life.level
    living = train if under.all() else train[~under]
    median = median_life(living["life"].to_numpy(float), living["life_censored"].to_numpy() == 1)
    rows = held.filter(FACTS).assign(
        soh_true=soh,
        life_true=held["life"],
        life_censored=held["life_censored"] == 1,
        **forecast(estimator.estimate(held), soh, estimator.conformity, life, recipe.threshold),
        **{"life:median": median},
        **{f"life:{name}": life.cycles(endurance, soh) for name, endurance in others.items()},
    )
    return rows, estimator
