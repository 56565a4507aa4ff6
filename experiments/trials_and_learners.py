"""What do more Optuna trials buy, and what does each learner add to the blend?"""

from __future__ import annotations

import time
from dataclasses import replace

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from cellgrade.experiments.tools.common import STUDIES, real_table
from cellgrade.experiments.tools.publish import publish
from cellgrade.features.sets import feature_set
from cellgrade.models.blend import absolute_error, blend_weights
from cellgrade.models.estimator import feature_matrix
from cellgrade.models.learners import LEARNERS
from cellgrade.models.recipe import Recipe
from cellgrade.models.settings import Training
from cellgrade.models.splits import assign_folds, sample_rows, splits
from cellgrade.models.training import fit_estimator
from cellgrade.pipeline.params import read_tasks

_TASKS = ("pulse-lmo-25ah", "pulse-nmc-21ah", "pulse-lfp-35ah", "sdu-partial-ic")
_TRIALS, _FOLDS, _ROWS, _SEED = (1, 3, 10, 30), 3, 400, 5
_ALL = [name for name, learner in LEARNERS.items() if not learner.corrects_base]
_TUNED = [name for name in _ALL if LEARNERS[name].ranges]


def _fold(train: pd.DataFrame, held: pd.DataFrame, kind: str) -> tuple[pd.DataFrame, list[float]]:
    """The absolute error of each variant on the held-out rows, and the seconds of each search."""
    train = train.iloc[sample_rows(train["group"].to_numpy(str), _ROWS, 0)]
    truth, groups, errors, seconds = train["soh"].to_numpy(), train["group"].to_numpy(str), {}, []
    inner: dict[str, np.ndarray] = {}
    outer: dict[str, np.ndarray] = {}

    def error(names: list[str]) -> pd.Series:
        weights = blend_weights(
            np.array([inner[n] for n in names]), truth, groups, absolute_error, 0
        )
        return 100 * (weights @ np.array([outer[n] for n in names]) - held["soh"]).abs()

    # The learners without settings are the same at any number of trials, so they are fitted once.
    for trials in _TRIALS:
        search = Training(learners=tuple(_TUNED if inner else _ALL), trials=trials, inner_folds=3)
        recipe, start = Recipe.of(feature_set(kind), search), time.process_time()
        trained = fit_estimator(train, replace(recipe, any_resolution=False))
        seconds.append(time.process_time() - start)
        fitted = trained.estimator.preprocessing
        matrix = fitted.transform(feature_matrix(held, trained.estimator.inputs))
        for member, estimates in zip(trained.candidates, trained.held_out, strict=True):
            inner[member.name], outer[member.name] = estimates, member.predict(fitted, matrix, None)
        errors[f"blend {trials}"] = error(list(inner))
        errors[f"tuned {trials}"] = error([name for name in inner if name in _TUNED])
        for name in _ALL if trials == 1 else ():
            errors[f"without {name}"] = error([other for other in inner if other != name])
    return pd.DataFrame(errors), seconds


def main() -> None:
    trials, learners, seconds = {}, {}, []
    for task in _TASKS:
        table, kind = real_table(task), read_tasks()[task].kind
        folds = splits(assign_folds(table["group"].to_numpy(str), _FOLDS, _SEED))
        found = Parallel(-1)(delayed(_fold)(table.iloc[a], table.iloc[b], kind) for a, b in folds)
        mean = pd.concat(errors for errors, _ in found).mean()
        seconds += [times for _, times in found]
        trials[task] = [mean[f"blend {n}"] for n in _TRIALS]
        trials[f"{task}, tuned only"] = [mean[f"tuned {n}"] for n in _TRIALS]
        learners[task] = [mean[f"without {name}"] - mean["blend 1"] for name in _ALL]
    cost = [f"{each:.0f}" for each in np.mean(seconds, axis=0)]
    publish(STUDIES, "trials", pd.DataFrame({"Trials": _TRIALS, **trials, "Seconds a fit": cost}))
    gains = pd.DataFrame(learners, _ALL)
    gains = gains.assign(Mean=gains.mean(axis=1)).map("{:+.3f}".format)
    publish(STUDIES, "learners", gains.reset_index(names="Left out"))


if __name__ == "__main__":
    main()
