"""Do the headline figures hold when the groups are dealt into other folds?"""

from __future__ import annotations

from dataclasses import replace

import pandas as pd

from cellgrade.experiments.tools.common import (
    SHUFFLE_SEED,
    STUDIES,
    TWO_STEP_TASKS,
    is_real,
    real_table,
)
from cellgrade.experiments.tools.publish import publish
from cellgrade.features.sets import feature_set
from cellgrade.models.decisions import decide
from cellgrade.models.evaluation import Plan, cross_validate
from cellgrade.models.metrics import decision_rates, verdict_scores
from cellgrade.models.recipe import Recipe
from cellgrade.pipeline.params import read_tasks
from cellgrade.pipeline.reports.markdown import percent


def main() -> None:
    lines, pooled = [], []
    for name, task in read_tasks().items():
        is_shuffled_already = task.training.repeats > 1 or name in TWO_STEP_TASKS
        if is_shuffled_already or not is_real(name):
            continue
        table, features, training = real_table(name), feature_set(task.kind), task.training
        if table["group"].nunique() <= training.folds:  # one group a fold: nothing to shuffle
            continue
        recipe = replace(Recipe.of(features, training, task.target), any_resolution=False)
        plan = Plan(training.folds, (SHUFFLE_SEED,), unseen_campaigns=False, importance=False)
        held_out = cross_validate(table, recipe, plan, final=False).held_out
        # As in the results, the grid is the published one, to half charge.
        beyond = (held_out["campaign"] == "grid") & (held_out["soc_pct"] > 50)
        for campaign, rows in held_out[~beyond].groupby("campaign"):
            scores = verdict_scores(rows, training.threshold, task.policy)
            lines.append(
                {
                    "Task": f"{name} {campaign}".strip(),
                    "Mean error": scores["mae_points"],
                    "From": scores["mae_low_points"],
                    "To": scores["mae_high_points"],
                    "RMSE": scores["rmse_points"],
                    "MAPE, %": scores["mape_pct"],
                    "Bias": scores["bias_points"],
                    "Coverage": percent(scores["coverage"]),
                }
            )
            if campaign == "retest":
                above = rows["soh_true"] >= training.threshold
                pooled.append(rows.assign(decision=decide(rows, task.policy), above=above))
    rows = pd.concat(pooled, ignore_index=True)
    rates = decision_rates(rows["decision"], rows["above"])
    publish(STUDIES, "shuffled-folds", pd.DataFrame(lines))
    publish(
        STUDIES,
        "shuffled-decisions",
        f"Pooled over the retests, {percent(rates['decided_share'], 1)} are decided; "
        f"{percent(rates['wrong_repurpose'], 1)} of those sent to repurpose and "
        f"{percent(rates['wrong_recycle'], 1)} of those sent to recycle are wrong.",
    )


if __name__ == "__main__":
    main()
