"""Nested, grouped cross-validation: no row is estimated by a model that saw its group."""

from __future__ import annotations

import gc
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from numpy.typing import NDArray
from scipy.special import expit
from threadpoolctl import threadpool_limits

from cellgrade.features.two_step.pair_features import STEP_PCT
from cellgrade.models.baselines import Published, median_baseline, published_baseline
from cellgrade.models.campaigns import campaign_allowance
from cellgrade.models.curve_errors import curve_errors
from cellgrade.models.decisions import with_intervals
from cellgrade.models.estimator import Estimator, feature_matrix
from cellgrade.models.metrics import headline_rows
from cellgrade.models.novelty import NOVEL
from cellgrade.models.recipe import Recipe, brief
from cellgrade.models.splits import assign_folds, sample_rows, splits
from cellgrade.models.training import Trained, fit_estimator

_ROWS_FOR_IMPORTANCE = 80
#: So many campaigns after the largest are left out in turn. More would cost time and add little.
_MOST_UNSEEN = 2
#: A campaign is left out only where this many groups remain to train on.
_FEWEST_GROUPS = 4
#: Where a table has this column, it marks the rows whose target is only a lower bound.
CENSORED = "target_censored"
#: What a held-out row keeps of its test, beside the estimates.
FACTS = ["cell_id", "group", "campaign", "soc_pct", "hazard", STEP_PCT]


@dataclass(frozen=True)
class Plan:
    """How a recipe is evaluated. Repeat 0 is the benchmark folds; the others are shuffled."""

    folds: int = 5
    repeats: tuple[int, ...] = (0,)
    published: Published | None = None
    published_columns: tuple[str, ...] = ()
    #: Also train without each campaign in turn, to see what a new site should expect.
    unseen_campaigns: bool = True
    #: The shift of a whole campaign, in SOH, that the held-out intervals and odds allow for.
    allowance: float = 0.0
    importance: bool = True


@dataclass(frozen=True)
class Evaluation:
    """`held_out` has a row for each test, repeat and `setting` (`seen` or `unseen` campaign).

    Beside the blend's columns stand `soh:NAME` and `p:NAME` for each learner and baseline.
    """

    held_out: pd.DataFrame
    importance: pd.DataFrame
    final: Trained | None
    #: The estimator of each fold of the first repeat, in order.
    by_fold: list[Estimator]


def _importance(estimator: Estimator, held: pd.DataFrame, recipe: Recipe) -> pd.Series:
    """How much the error grows, in points, when one input is shuffled among held-out rows."""
    held = held.iloc[sample_rows(held["group"].to_numpy(str), _ROWS_FOR_IMPORTANCE, 0)]
    names = list(dict.fromkeys(estimator.inputs + (recipe.base.inputs if recipe.base else [])))
    copies = np.tile(feature_matrix(held, names), (len(names) + 1, 1, 1))
    random = np.random.default_rng(0)
    for column in range(len(names)):
        copies[column + 1, :, column] = random.permutation(copies[0, :, column])
    soh = estimator.estimate(pd.DataFrame(copies.reshape(-1, len(names)), columns=names))[
        "soh"
    ].to_numpy()
    soh, truth = soh.reshape(len(copies), -1), held[recipe.target].to_numpy()
    truth = np.where(held.get(CENSORED, False), np.maximum(truth, soh[0]), truth)
    error = pd.DataFrame(np.abs(soh - truth)).mean(axis=1).to_numpy()  # of rows with a target
    return pd.Series(100 * (error[1:] - error[0]), names)


def hold_out(
    train: pd.DataFrame, held: pd.DataFrame, recipe: Recipe, plan: Plan
) -> tuple[pd.DataFrame, Estimator]:
    """Train on one table and estimate the other, beside each learner and baseline."""
    training = fit_estimator(train, recipe)
    estimator = training.estimator
    estimates = estimator.estimate(held)
    others = {"median": median_baseline(train, held, recipe)}
    if plan.published:
        columns = list(plan.published_columns)
        others["published"] = published_baseline(train, held, recipe, plan.published, columns)
    matrix = estimator.preprocessing.transform(feature_matrix(held, estimator.inputs))
    base = recipe.base.estimate(held)["soh"].to_numpy() if recipe.base else None
    for member in training.candidates:
        soh = member.predict(estimator.preprocessing, matrix, base)
        others[member.name] = soh, expit((soh - recipe.threshold) / training.widths[member.name])
    rows = held.filter(FACTS).assign(
        soh_true=held[recipe.target],
        soc_estimate_pct=estimates["soc_pct"],
        scale=estimates["scale"],
        **with_intervals(
            estimates, estimator.conformity, recipe.threshold, allowance=plan.allowance
        ),
        **curve_errors(train, held, estimates["soh"], estimator.rested_curve, recipe.level),
        **{f"soh:{name}": soh for name, (soh, _) in others.items()},
        **{f"p:{name}": p for name, (_, p) in others.items()},
    )
    return rows, estimator


_HoldOut = Callable[[pd.DataFrame, pd.DataFrame, Recipe, Plan], tuple[pd.DataFrame, Estimator]]


@dataclass(frozen=True)
class _Fold:
    """One training, and the rows that it estimates. They are positions in the table."""

    train: NDArray
    held: NDArray
    recipe: Recipe
    plan: Plan
    number: int
    repeat: int
    setting: str

    @property
    def is_headline(self) -> bool:
        return self.setting == "seen" and self.repeat == self.plan.repeats[0]


def _folds(table: pd.DataFrame, recipe: Recipe, plan: Plan) -> Iterator[_Fold]:
    groups, campaign = table["group"].to_numpy(str), table["campaign"].to_numpy(str)
    is_labelled = table[recipe.target].notna().to_numpy()
    by_size = table["campaign"].value_counts().index
    unseen = by_size[1 : 1 + _MOST_UNSEEN] if plan.unseen_campaigns else []
    # A grader without one of its campaigns stands for a grader that has no held-out campaign.
    at_new_site = replace(plan, allowance=campaign_allowance([], recipe.base_is_same_type))
    for repeat in plan.repeats:
        numbers = assign_folds(groups, plan.folds, repeat or None)
        for number, (others, held) in enumerate(splits(numbers)):
            train = others[is_labelled[others]]
            yield _Fold(train, held, recipe, plan, number, repeat, "seen")
            for name in unseen if repeat == plan.repeats[0] else []:
                rest, own = train[campaign[train] != name], held[campaign[held] == name]
                if len(own) and len(set(groups[rest])) >= _FEWEST_GROUPS:
                    yield _Fold(rest, own, brief(recipe), at_new_site, number, repeat, "unseen")


def _run_fold(
    hold_out: _HoldOut, train: pd.DataFrame, held: pd.DataFrame, fold: _Fold
) -> tuple[pd.DataFrame, Estimator | None, pd.Series | None]:
    """The held-out rows; and for the headline figures, the estimator and its importances."""
    with threadpool_limits(1):
        rows, estimator = hold_out(train, held, fold.recipe, fold.plan)
        rows = rows.assign(fold=fold.number, repeat=fold.repeat, setting=fold.setting)
        if not fold.is_headline:
            return rows, None, None
        importance = _importance(estimator, held, fold.recipe) if fold.plan.importance else None
        return rows, estimator, importance


def cross_validate(
    table: pd.DataFrame,
    recipe: Recipe,
    plan: Plan,
    *,
    final: bool = True,
    jobs: int = -1,
    progress: Callable[[int, int], None] | None = None,
    fit: Callable[[pd.DataFrame, Recipe], Trained] = fit_estimator,
    hold_out: _HoldOut = hold_out,
) -> Evaluation:
    """Evaluate the whole of training, tuning included; with `final`, also train on every row.

    A target that is no SOH brings its own `fit` and `hold_out`. A row without a target, whose
    cycling stopped early, is never trained on, but is held out and estimated like any other.
    """
    table = table.reset_index(drop=True)
    work = [delayed(fit)(table.dropna(subset=recipe.target), recipe)] if final else []
    work += [
        delayed(_run_fold)(hold_out, table.iloc[fold.train], table.iloc[fold.held], fold)
        for fold in _folds(table, recipe, plan)
    ]
    results = []
    collects_alike = {"initializer": gc.set_threshold, "initargs": gc.get_threshold()}
    for result in Parallel(jobs, return_as="generator", batch_size=1, **collects_alike)(work):
        results.append(result)
        if progress:
            progress(len(results), len(work))
    training = results.pop(0) if final else None
    rows, estimators, importances = zip(*results, strict=True)
    held_out = pd.concat(rows).rename_axis("row").reset_index()
    importance = pd.DataFrame([each for each in importances if each is not None]).mean()
    return Evaluation(
        held_out.sort_values(["setting", "repeat", "row"], ignore_index=True),
        importance.sort_values(ascending=False)
        .rename_axis("feature")
        .reset_index(name="importance_points"),
        training,
        [estimator for estimator in estimators if estimator],
    )


def chance_at_new_site(evaluation: Evaluation, threshold: float, allowance: float) -> pd.Series:
    """The `p_repurpose` of the headline rows, had their graders allowed for this shift."""
    rows = headline_rows(evaluation.held_out)
    rows = rows.assign(out_of_distribution=np.where(rows["stranger"], NOVEL, ""))
    return pd.concat(
        with_intervals(own, estimator.conformity, threshold, allowance=allowance)["p_repurpose"]
        for (_, own), estimator in zip(rows.groupby("fold"), evaluation.by_fold, strict=True)
    )
