"""From a fit to the finished grader: its metrics under a decision policy, and its card."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from cellgrade.features.two_step.pair_features import STEP_PCT
from cellgrade.models.decisions import decide
from cellgrade.models.grader import Grader, Manifest
from cellgrade.models.life.forecast import LIFE_COLUMNS
from cellgrade.models.life.life_metrics import passes, summarise_life
from cellgrade.models.metrics import CHANCE_AT_NEW_SITE, headline_rows, summarise, verdict_scores
from cellgrade.models.settings import Policy
from cellgrade.pipeline.reports.card import model_card
from cellgrade.pipeline.training.task_fit import Fit

_PREDICTIONS = [
    *("cell_id", "group", "campaign", "fold", "soh_true", "soh", "soh_low", "soh_high"),
    *("p_repurpose", "decision", "stranger", "origin", "soc_pct"),
]
_LATER_COLUMNS = ["hazard", STEP_PCT, CHANCE_AT_NEW_SITE]
_LIFE_PREDICTIONS = ["life_true", *LIFE_COLUMNS, "life_censored"]


def finish(fit: Fit, *, reads: Sequence[str] = (), **stated: Any) -> Grader:
    """`stated` are the manifest's fields that training does not know: name, origin, policy...

    `reads` is what the card says of the tests that the grader can and cannot read.
    """
    if learned := fit.grader.manifest.feature_options:
        stated["feature_options"] = learned
    manifest = Manifest(**fit.grader.manifest.model_dump() | stated)
    if manifest.life:
        figures = summarise_life(fit.held_out, manifest.life, manifest.threshold, manifest.policy)
    else:
        figures = summarise(fit.held_out, manifest.threshold, manifest.policy)
    metrics = {
        "task": manifest.name,
        "origin": manifest.origin,
        "target": fit.record["target"],
        "threshold": manifest.threshold,
        **figures,
        "tests_left_out": sum(fit.record["left_out"].values()),
        "rejected_inputs": fit.record.get("rejected_inputs"),
    }
    if fit.own_bench is not None:
        metrics["own_bench"] = verdict_scores(fit.own_bench, manifest.threshold, manifest.policy)
    grader = replace(fit.grader, manifest=manifest.model_copy(update={"metrics": metrics}))
    card = model_card(grader, fit.record["left_out"], fit.record.get("warnings", ()), reads)
    return replace(grader, card=card)


def predictions(fit: Fit, policy: Policy, origin: str) -> pd.DataFrame:
    """Each test as graded by a grader that never saw its group."""
    rows = headline_rows(fit.held_out).reset_index(drop=True)
    columns = _PREDICTIONS + (_LIFE_PREDICTIONS if fit.grader.manifest.life else [])
    return rows.assign(decision=decide(rows, policy), origin=origin).filter(
        [*columns, *_LATER_COLUMNS]
    )


def passing(rows: pd.DataFrame, manifest: Manifest) -> pd.Series:
    """Whether it is right to repurpose each of the `predictions`."""
    if manifest.life:
        return passes(rows, manifest.life, manifest.threshold)
    return rows["soh_true"] >= manifest.threshold
