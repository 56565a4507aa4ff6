"""What the studies share: the real feature tables, and a learner quick enough to fit many times."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from threadpoolctl import threadpool_limits

from cellgrade.features.pulse import FEATURES as PULSE
from cellgrade.models.estimator import feature_matrix
from cellgrade.models.learner import Sample
from cellgrade.models.learners import LEARNERS
from cellgrade.models.predictors import Array
from cellgrade.models.preprocessing import Preprocessing
from cellgrade.models.splits import assign_folds, splits
from cellgrade.pipeline.params import read_tasks
from cellgrade.pipeline.stages import FEATURES
from cellgrade.pipeline.training.task_fit import training_rows

README, RESULTS, STUDIES = "README.md", "docs/results.md", "docs/studies.md"
PULSE_TASKS = {
    "pulse-nmc-2.1ah": "NMC 2.1 Ah",
    "pulse-lmo-10ah": "LMO 10 Ah",
    "pulse-lmo-25ah": "LMO 25 Ah",
    "pulse-lmo-26ah": "LMO 26 Ah",
    "pulse-nmc-21ah": "NMC 21 Ah",
    "pulse-lfp-35ah": "LFP 35 Ah",
    "pulse-lfp-20ah": "LFP 20 Ah",
}
TWO_STEP_TASKS = {
    task.replace("pulse", "two-step"): label
    for task, label in PULSE_TASKS.items()
    if task not in ("pulse-nmc-21ah", "pulse-lfp-20ah")
}
SUMMARY = [name for name in PULSE.inputs if name not in PULSE.detail]
#: Of the shuffled folds that confirm a headline. No design was chosen on them.
SHUFFLE_SEED = 17


def is_real(task: str) -> bool:
    path = FEATURES / f"{task}.parquet"
    return path.exists() and set(pd.read_parquet(path, columns=["origin"])["origin"]) == {"real"}


def real_table(name: str) -> pd.DataFrame:
    """The rows that the task trains on. A study never reports simulated cells."""
    if not is_real(name):
        raise SystemExit(f"{name} has no real features: run `cellgrade fetch` and `dvc repro`")
    task, table = read_tasks()[name], pd.read_parquet(FEATURES / f"{name}.parquet")
    return training_rows(table, task.kind, task.target, task.training.with_hazards)[0]


def quick_estimates(train: pd.DataFrame, held: pd.DataFrame, inputs: Sequence[str]) -> Array:
    """Two parts a Gaussian process to one of extra trees, untuned. The first input is the level."""
    groups, soh = train["group"].to_numpy(str), train["soh"].to_numpy()
    with threadpool_limits(1):
        preprocessing, matrix = Preprocessing.fit(
            feature_matrix(train, list(inputs)), groups, 0, None, 0
        )
        new = preprocessing.transform(feature_matrix(held, list(inputs)))
        total = np.zeros(len(held))
        for name, weight in (("gaussian-process", 2 / 3), ("extra-trees", 1 / 3)):
            learner = LEARNERS[name]
            sample = Sample(preprocessing.view(matrix, learner.view), soh, groups)
            fitted = learner.fit(sample, **learner.start())
            total += weight * fitted.predict(preprocessing.view(new, learner.view))
    return total


def benchmark_splits(table: pd.DataFrame) -> list[tuple[pd.DataFrame, pd.DataFrame]]:
    folds = assign_folds(table["group"].to_numpy(str), 5)
    return [(table.iloc[train], table.iloc[held]) for train, held in splits(folds)]


def quick_errors(
    pairs: list[tuple[pd.DataFrame, pd.DataFrame]], inputs: Sequence[str]
) -> pd.Series:
    """The signed error in points of each held-out row, over pairs of training and held-out rows."""
    found = Parallel(-1)(delayed(quick_estimates)(train, held, inputs) for train, held in pairs)
    return pd.concat(100 * (soh - held["soh"]) for soh, (_, held) in zip(found, pairs, strict=True))
