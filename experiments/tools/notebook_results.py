"""Write the tables of the task `notebook` in docs/results.md. No other task needs to have run."""

from __future__ import annotations

import pandas as pd

from cellgrade.experiments.tools.common import RESULTS, is_real
from cellgrade.experiments.tools.publish import publish
from cellgrade.models.grader import read_manifest
from cellgrade.models.metrics import bootstrap_mean, headline_rows, is_covered, is_right
from cellgrade.pipeline.reports.soh_card import verdict_counts
from cellgrade.pipeline.stages import ARTIFACTS, FITS
from cellgrade.pipeline.training.task_fit import Fit

TASK = "notebook"
#: The held-out columns of each model's SOH and of its chance of being above the threshold.
_MODELS = {
    "Median": ("soh:median", "p:median"),
    "Published recipe": ("soh:published", "p:published"),
    "cellgrade": ("soh", "p_repurpose"),
}


def _with_interval(title: str, shares: pd.Series, groups: pd.Series) -> dict[str, str]:
    """The mean, times 100, and its bootstrap interval; blank where a model gives no such figure."""
    titles = (title, f"{title}, from", f"{title}, to")
    if shares.isna().all():
        return dict.fromkeys(titles, "")
    figures = (100 * shares.mean(), *bootstrap_mean(100 * shares, groups))
    return {name: f"{figure:.1f}" for name, figure in zip(titles, figures, strict=True)}


def _line(label: str, model: str, rows: pd.DataFrame, threshold: float) -> dict[str, object]:
    soh, p = (rows[column] for column in _MODELS[model])
    truth, packs = rows["soh_true"], rows["group"]
    covered = is_covered(rows) if model == "cellgrade" else pd.Series(dtype=float)
    return {
        "Folds": label,
        "Cells": len(rows),
        "Model": model,
        **_with_interval("Error", (soh - truth).abs(), packs),
        **_with_interval("Right", is_right(truth, p, threshold), packs),
        **_with_interval("Coverage", covered, packs),
    }


def score_table(held_out: pd.DataFrame, threshold: float) -> pd.DataFrame:
    """Every model on each repeat's folds; then the benchmark folds by safety sign."""
    parts = {
        f"Shuffle {repeat}" if repeat else "Benchmark": rows
        for repeat, rows in held_out.groupby("repeat")
    }
    lines = [
        _line(label, model, rows, threshold) for label, rows in parts.items() for model in _MODELS
    ]
    benchmark = headline_rows(held_out)
    for unsafe, rows in benchmark.groupby(benchmark["hazard"] != ""):
        label = f"Benchmark, {'with a' if unsafe else 'no'} safety sign"
        lines.append(_line(label, "cellgrade", rows, threshold))
    return pd.DataFrame(lines)


def main() -> None:
    if not is_real(TASK):
        raise SystemExit(f"{TASK} has no real metrics: run `cellgrade fetch` and `dvc repro`")
    manifest, held_out = read_manifest(ARTIFACTS / TASK), Fit.load(FITS / TASK).held_out
    publish(RESULTS, "notebook", score_table(held_out, manifest.threshold))
    publish(RESULTS, "notebook-verdicts", verdict_counts(manifest.metrics))


if __name__ == "__main__":
    main()
