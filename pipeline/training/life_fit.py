"""From a feature table with lives to a cross-validated life grader."""

from __future__ import annotations

import logging
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from cellgrade.features.cycle import FEATURES as CYCLE
from cellgrade.features.sets import FeatureSet
from cellgrade.models.evaluation import CENSORED, Evaluation, Plan, cross_validate
from cellgrade.models.learners import LEARNERS
from cellgrade.models.life.forecast import LOG_UNIT, Life, measured_soh
from cellgrade.models.life.life_training import TARGET, fit_life, hold_out_life, with_target
from cellgrade.models.recipe import Recipe
from cellgrade.models.settings import Training, revised
from cellgrade.readers.errors import CellgradeError

_log = logging.getLogger(__name__)
_FEWEST_FAILURES = 6  # cells; fewer leave some folds nothing but lower bounds to learn from


def life_table(table: pd.DataFrame, features: FeatureSet) -> pd.DataFrame:
    """The table with the estimator's target."""
    if features is not CYCLE:
        raise CellgradeError("remaining life is learned from a whole cycle: use the kind `cycle`")
    if table["life"].isna().all():
        return table
    unmeasured = np.isnan(measured_soh(table)) | (table.get("full_discharge") != 1)
    why = table["source"] + ": the characterisation has no discharge from full to empty"
    table = table.assign(problem=table["problem"].mask((table["problem"] == "") & unmeasured, why))
    return with_target(table, life_of(table))


def life_of(rows: pd.DataFrame) -> Life:
    """What the rows' lives mean."""
    stated, duty = rows.dropna(subset="life").iloc[0], rows.filter(regex="^duty_")
    return Life(
        level=stated["life_level"],
        horizon=stated["life_horizon"],
        duty={
            name.removeprefix("duty_"): (round(values.min(), 2), round(values.max(), 2))
            for name, values in duty.dropna(axis=1, how="all").items()
        },
    )


def evaluate_life(rows: pd.DataFrame, training: Training, life: Life, **how: Any) -> Evaluation:
    """`cross_validate` for usable rows of a `life_table`."""
    failed = rows["cell_id"][~rows[CENSORED]].nunique()
    if failed < _FEWEST_FAILURES:
        raise CellgradeError(
            f"{failed} of the {rows['cell_id'].nunique()} cells started above {life.level:g} of "
            f"their nominal capacity and fell under it in the cycling test, and a life needs "
            f"{_FEWEST_FAILURES}: cycle them for longer, or choose another level"
        )
    if rows["life"][measured_soh(rows) >= life.level].median() == 1:
        raise CellgradeError(
            f"most cells give under {life.level:g} of their nominal capacity from the first cycle "
            "of their cycling test: a life needs cycles from full to empty"
        )
    if mixed := life.mixed_conditions():
        _log.warning("the cycling tests differ in %s: train one grader for each", ", ".join(mixed))
    regressors = [name for name in training.learners if not LEARNERS[name].classifier]
    search = revised(training, learners=regressors, objective="soh")
    evaluation = cross_validate(
        rows,
        Recipe.of(CYCLE, search, TARGET),
        Plan(training.folds, tuple(range(training.repeats)), unseen_campaigns=False),
        fit=fit_life,
        hold_out=partial(hold_out_life, life),
        **how,
    )
    evaluation.importance["importance_points"] *= LOG_UNIT  # to percent of the life
    return evaluation
