"""Fitting an estimator: tuning, blending and calibration, all on inner folds of the given rows."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

from cellgrade.models.blend import Loss, absolute_error, blend_weights, platt, verdict_loss
from cellgrade.models.campaigns import error_factor, offset_error
from cellgrade.models.drift import DriftModel
from cellgrade.models.estimator import (
    Estimator,
    Member,
    blend_scale,
    error_features,
    feature_matrix,
    is_coarse,
)
from cellgrade.models.inner_folds import InnerFolds, Rows
from cellgrade.models.intervals import ConformityScores
from cellgrade.models.learner import Fitted, Learner, Sample
from cellgrade.models.learners import LEARNERS
from cellgrade.models.learners.trees import fit_extra_trees
from cellgrade.models.novelty import novelty_limit
from cellgrade.models.predictors import Array, Forest, Network
from cellgrade.models.preprocessing import Preprocessing
from cellgrade.models.recipe import FEW_GROUPS, Recipe, brief
from cellgrade.models.rested_curve import RestedCurve
from cellgrade.models.splits import sample_rows
from cellgrade.models.tuning import Trial, tune
from cellgrade.readers.errors import CellgradeError
from cellgrade.readers.schema import RESTED

_LOGISTIC_MEAN = 2 * np.log(2)  # the mean absolute value of a logistic variable of unit width
_ROWS_FOR_LOCAL_ERRORS = 150
# A few cells can agree by luck, more closely than a capacity test repeats itself.
_LEAST_ERROR = 0.005
_COARSE_V = 0.001
#: An input is learned from if this share of the rows has it.
_LEAST_KNOWN = 0.2
#: To an adapted estimator, tests are known up to this many times the novelty of its own tests.
_BASE_REACH = 1.5
#: The levels that are a rested voltage, and so give a curve against the charge.
_RESTED_LEVELS = ("u1", RESTED)


@dataclass(frozen=True)
class Trained:
    """The estimator, and what was tried on the way to it."""

    estimator: Estimator
    #: Every learner refitted on all rows, whether or not it earned a weight.
    candidates: list[Member]
    #: The width of each learner's errors, taken as logistic, which gives it a probability.
    widths: dict[str, float]
    trials: dict[str, list[Trial]]
    #: Each candidate's estimates on the inner folds, from which the blend was chosen.
    held_out: Array


def _usable_learners(recipe: Recipe, whole: Rows) -> dict[str, Learner]:
    """A classifier needs a few groups on each side of the threshold to be calibrated at all."""
    above = whole.y >= recipe.threshold
    two_classes = min(len(set(whole.groups[above])), len(set(whole.groups[~above]))) >= 3
    named = {name: LEARNERS[name] for name in recipe.search.learners}
    if not recipe.base and all(one.classifier or one.corrects_base for one in named.values()):
        raise CellgradeError(
            f"train.learners is {', '.join(named)}, and those called base only correct a base "
            "grader: add a regressor such as ridge to the parameters, or give --base"
        )
    return {
        name: learner
        for name, learner in named.items()
        if (two_classes or not learner.classifier) and (recipe.base or not learner.corrects_base)
    }


def _error_size(
    error_inputs: Array, size: Array, inner: InnerFolds, typical: float
) -> tuple[Forest | None, Array]:
    """A forest that tells how large an error to expect, and its held-out scale for each row."""
    scale, groups = np.full(len(size), typical), inner.whole.groups
    if len(size) < _ROWS_FOR_LOCAL_ERRORS:
        return None, scale

    def fit(rows: NDArray) -> Fitted:
        sample = Sample(error_inputs[rows], size[rows], groups[rows], inner.whole.seed)
        return fit_extra_trees(sample, leaf=max(15, min(len(rows), 4000) / 60), share=0.5, trees=30)

    for train, held in inner.splits:
        scale[held] = blend_scale(fit(train).predict(error_inputs[held]), typical)
    forest = fit(np.arange(len(size))).export()
    assert isinstance(forest, Forest)
    return forest, scale


def _try_learners(
    recipe: Recipe, inner: InnerFolds
) -> tuple[list[Member], Array, dict[str, float], dict[str, list[Trial]]]:
    """Each learner tuned and refitted; its held-out estimates, its errors' width and its trials."""
    whole, y, search = inner.whole, inner.whole.y, recipe.search
    learners = _usable_learners(recipe, whole)
    trials, held_out = {}, {}
    for name, learner in learners.items():
        attempt = partial(inner.try_out, learner)
        trials[name], held_out[name] = tune(name, learner, attempt, search.trials, search.seed)
    best = {name: min(done, key=lambda trial: trial.loss) for name, done in trials.items()}
    widths = {
        name: max(best[name].loss, 1e-6) / _LOGISTIC_MEAN
        for name in learners
        if not learners[name].classifier
    }
    width = min(widths.values())

    candidates = []
    for name, learner in learners.items():
        member = Member(
            name,
            whole.fit(learner, best[name].settings),
            learner.view,
            0,
            corrects_base=learner.corrects_base,
        )
        if learner.classifier:
            # Calibrated log odds, read as the SOH that would give a regressor the same odds.
            slope, intercept = platt(held_out[name], y >= recipe.threshold)
            member = replace(
                member, slope=width * slope, intercept=recipe.threshold + width * intercept
            )
            held_out[name], widths[name] = member.slope * held_out[name] + member.intercept, width
        candidates.append(member)

    return candidates, np.array(list(held_out.values())), widths, trials


def fit_estimator(table: pd.DataFrame, recipe: Recipe) -> Trained:
    """Learn from these rows and no others."""
    # One thread a fit gives the same numbers on any number of cores; folds run side by side.
    with threadpool_limits(1):
        trained = _fit(table, recipe)
        if not (recipe.benches and recipe.any_resolution) or _is_mostly_coarse(table):
            return trained
        coarse = _fit(table, brief(recipe), _COARSE_V).estimator
        return replace(trained, estimator=replace(trained.estimator, coarse=coarse))


def _is_mostly_coarse(table: pd.DataFrame) -> bool:
    return bool(is_coarse(table).mean() > 0.5)


def _known_inputs(table: pd.DataFrame, recipe: Recipe) -> list[str]:
    """The inputs that enough rows have: the main ones, and then the detail."""
    known = np.isfinite(feature_matrix(table, list(recipe.inputs))).mean(axis=0)
    inputs = [n for n, share in zip(recipe.inputs, known, strict=True) if share >= _LEAST_KNOWN]
    return sorted(inputs, key=lambda name: name in recipe.detail)


def _blend_and_inputs(
    tests: pd.DataFrame, inputs: list[str], preprocessing: Preprocessing, members: list[Member]
) -> Array:
    """For each test, the blend's estimate and then its detrended inputs."""
    matrix = preprocessing.transform(feature_matrix(tests, inputs))
    parts = [member.weight * member.predict(preprocessing, matrix, None) for member in members]
    return np.c_[np.sum(parts, axis=0), preprocessing.view(matrix, "detrended")]


def _held_out_blend(estimates: Array, inner: InnerFolds, loss: Loss) -> Array:
    """Each row's blend under weights chosen without it, since the choice would flatter it."""
    whole, blend = inner.whole, np.zeros(estimates.shape[1])
    for train, held in inner.splits:
        weights = blend_weights(
            estimates[:, train], whole.y[train], whole.groups[train], loss, whole.seed
        )
        blend[held] = weights @ estimates[:, held]
    return blend


def _error_sizes(soh: Array, whole: Rows) -> Array:
    size = absolute_error(soh, whole.y)
    if len(set(whole.groups)) < FEW_GROUPS and size.mean() < _LEAST_ERROR:
        return size + _LEAST_ERROR - size.mean()
    return size


def _rested_curve(tests: pd.DataFrame, whole: Rows) -> RestedCurve | None:
    """That of a base of the same type, or else of these tests if they state their charge."""
    recipe = whole.recipe
    if recipe.base and recipe.base_is_same_type and recipe.base.rested_curve:
        return recipe.base.rested_curve
    if whole.soc is None or recipe.level not in _RESTED_LEVELS or recipe.target != "soh":
        return None
    voltage_v = feature_matrix(tests, [recipe.level])[:, 0]
    known = np.isfinite(voltage_v)
    if known.mean() < _LEAST_KNOWN:
        return None
    return RestedCurve.fit(whole.soc[known], whole.y[known], voltage_v[known])


def _fit(table: pd.DataFrame, recipe: Recipe, resolution_v: float = 0.0) -> Trained:
    search, benches, base = recipe.search, recipe.benches, recipe.base
    home = table.iloc[sample_rows(table["group"].to_numpy(str), search.most_rows, search.seed)]
    table = benches.perturbed(home, search.seed, resolution_v) if benches else home
    inputs = _known_inputs(table, recipe)
    if base:
        of_base = base.estimate(table)
        table = table.assign(base_soh=of_base["soh"], base_scale=of_base["scale"])
    whole = Rows(table, inputs, recipe)
    inner = InnerFolds(table, inputs, whole)
    group_count = len(set(whole.groups))

    # The blend.
    candidates, estimates, widths, trials = _try_learners(recipe, inner)
    loss: Loss = absolute_error
    if search.objective == "verdict":
        loss = verdict_loss(recipe.threshold, min(widths.values()))
    weights = blend_weights(estimates, whole.y, whole.groups, loss, search.seed)
    candidates = [m.weighted(float(w)) for m, w in zip(candidates, weights, strict=True)]
    members = [member for member in candidates if member.weight]
    preprocessing = whole.preprocessing.exported()
    soh = _held_out_blend(estimates, inner, loss)

    # What other benches still do to the blend, and to the main inputs.
    correction: Network | None = None
    bench_moves = np.zeros((0, preprocessing.main))
    if benches:
        measure = partial(
            _blend_and_inputs, inputs=inputs, preprocessing=preprocessing, members=members
        )
        effects = benches.mean_effects(home, resolution_v, measure)
        shifts, moves = effects[:, 0], effects[:, 1:]
        x = preprocessing.view(whole.matrix, "detrended")
        correction = benches.correction(shifts, moves, x, _is_mostly_coarse(table))
        bench_moves = moves[:, : preprocessing.main]
        if correction:
            soh += correction.predict(x)

    # The errors on held-out cells.
    size = _error_sizes(soh, whole)
    typical = max(float(size.mean()), 1e-4)
    level = preprocessing.level_of(whole.matrix)
    error_inputs = error_features(level, estimates, weights, inner.distance)
    error_size, scale = _error_size(error_inputs, size, inner, typical)
    conformity = ConformityScores.fit(size / scale, whole.groups)
    base_error_factor = None
    if base and recipe.base_is_same_type and group_count < FEW_GROUPS:
        # A few errors can show that those of the base are larger here, but not their distribution.
        conformity = base.conformity
        base_error_factor = error_factor(typical / table["base_scale"].mean(), group_count)

    # What is usual. The few cells of an adaptation cannot say that of a whole batch.
    drift = None
    if not base:
        drift = DriftModel.fit(whole.detrended, level, soh, group_count, inner.splits, bench_moves)
    limit = max(novelty_limit(inner.distance, group_count), 1e-6)

    estimator = Estimator(
        inputs=inputs,
        preprocessing=preprocessing,
        members=members,
        correction=correction,
        drift=drift,
        error_size=error_size,
        typical_error=typical,
        conformity=conformity,
        novelty_model=whole.novelty_model,
        novelty_limit=limit,
        upper_quartile=float(np.quantile(inner.distance, 0.75) / limit),
        base=base,
        base_is_same_type=recipe.base_is_same_type,
        base_reach=max(1, _BASE_REACH * base.novelty(table).max()) if base else 1,
        offset_error=offset_error(typical, group_count) if recipe.base_is_same_type else 0.0,
        base_error_factor=base_error_factor,
        rested_curve=None if resolution_v else _rested_curve(home, whole),
    )
    return Trained(estimator, candidates, widths, trials, estimates)
