"""Write the tables of docs/results.md from the real metrics under reports/."""

from __future__ import annotations

import json
from collections.abc import Iterator
from typing import Any

import pandas as pd

from cellgrade.experiments.tools import notebook_results
from cellgrade.experiments.tools.common import PULSE_TASKS, RESULTS, TWO_STEP_TASKS
from cellgrade.experiments.tools.held_out import HeldOut
from cellgrade.experiments.tools.publish import publish
from cellgrade.models.applicability import likeliest_chemistry
from cellgrade.models.curve_errors import CURVE_ERRORS
from cellgrade.models.metrics import Metrics, decision_rates, is_covered, risk_curve
from cellgrade.pipeline.graders import shipped_graders
from cellgrade.pipeline.outputs.safe_writing import atomic_file
from cellgrade.pipeline.params import read_tasks
from cellgrade.pipeline.reports.markdown import percent
from cellgrade.pipeline.stages import REPORTS

#: The measures of the other tasks, where they are not the mean error: those of their papers.
_OTHER_MEASURES = {
    **dict.fromkeys(["sdu-survival-99", "sdu-survival", "sdu-survival-199"], ("auc", "accuracy")),
    **dict.fromkeys(["relaxation-nca", "relaxation-ncm", "relaxation-blend"], ("rmse_points",)),
    "rpt-uconn": ("mape_pct",),
}
_MEASURES = {
    "mae_points": "mean error",
    "rmse_points": "RMSE",
    "mape_pct": "MAPE, %",
    "auc": "AUC",
    "accuracy": "accuracy",
}


def real_metrics() -> dict[str, Metrics]:
    """By task. Simulated results never stand in the docs."""
    paths = {name: REPORTS / name / "metrics.json" for name in read_tasks()}
    found = {name: json.loads(path.read_text()) for name, path in paths.items() if path.exists()}
    return {name: metrics for name, metrics in found.items() if metrics["origin"] == "real"}


def _campaign_row(label: str, scores: Metrics) -> dict[str, Any]:
    return {
        "Type": label,
        "Cells": scores["groups"],
        "Median": scores["baselines"]["median"]["mae_points"],
        "Published regressor": scores["baselines"]["published"]["mae_points"],
        "cellgrade": f"**{scores['mae_points']:.2f}**",
        "From": scores["mae_low_points"],
        "To": scores["mae_high_points"],
        "Bias": f"{scores['bias_points']:+.2f}",
        "Coverage": percent(scores["coverage"], 1),
        "Out of distribution": percent(scores["stranger_share"], 1),
        "Coverage without them": percent(scores["coverage_known"], 1),
        "Charge error": scores["soc_mae_pct"],
    }


def _other_rows(name: str, metrics: Metrics) -> Iterator[dict[str, Any]]:
    scores = metrics.get("repeated", metrics)
    baselines = scores["baselines"]
    for measure in _OTHER_MEASURES.get(name, ("mae_points",)):
        yield {
            "Task": name,
            "Groups": metrics["groups"],
            "Measure": _MEASURES[measure],
            # A constant ranks nothing: its AUC would show only how the folds differ.
            "Median": None if measure == "auc" else baselines["median"][measure],
            "Published recipe": baselines.get("published", {}).get(measure),
            "cellgrade": f"**{scores[measure]:.2f}**",
            "Coverage": percent(metrics["coverage"], 1),
        }


def _curves(metrics: dict[str, Metrics]) -> pd.DataFrame:
    grids = {label: metrics[task]["campaigns"]["grid"] for task, label in PULSE_TASKS.items()}
    errors = pd.DataFrame(grids).loc[list(CURVE_ERRORS)].map("{:.1f}".format)
    return errors.set_axis(["cellgrade", "The median curve"]).reset_index(names="Mean error, mV")


def _held_out_tests(metrics: dict[str, Metrics]) -> pd.DataFrame:
    """Every pulse test, with its `type` and whether it is `above` the threshold."""
    parts = []
    for task, label in PULSE_TASKS.items():
        rows = pd.read_parquet(REPORTS / task / "predictions.parquet")
        parts.append(rows.assign(type=label, above=rows["soh_true"] >= metrics[task]["threshold"]))
    return pd.concat(parts, ignore_index=True)


def _decisions(tests: pd.DataFrame) -> pd.DataFrame:
    retests = tests[tests["campaign"] == "retest"]
    parts = {f"{label}, retests": rows for label, rows in retests.groupby("type", sort=False)}
    parts |= {"**All retests**": retests, "All grid tests": tests[tests["campaign"] == "grid"]}
    table = []
    for label, rows in parts.items():
        rates = decision_rates(rows["decision"], rows["above"])
        table.append(
            {
                "Tests": label,
                "Count": len(rows),
                "Decided": percent(rates["decided_share"], 1),
                "Coverage": percent(is_covered(rows).mean(), 1),
                "Repurposed": (rows["decision"] == "repurpose").sum(),
                "Wrong repurposes": percent(rates["wrong_repurpose"], 1),
                "Recycled": (rows["decision"] == "recycle").sum(),
                "Wrong recycles": percent(rates["wrong_recycle"], 1),
            }
        )
    return pd.DataFrame(table)


def _draw_risk(pooled: pd.DataFrame) -> None:
    from matplotlib.figure import Figure

    curve, figure = risk_curve(pooled, pooled["above"]), Figure((7, 4), 100, layout="constrained")
    axes, x = figure.subplots(), 100 * curve["retest_share"]
    for side, colour in (("recycle", "#2f6db3"), ("repurpose", "#b3261e")):
        axes.plot(x, 100 * curve[f"wrong_{side}"], "o-", color=colour, label=f"sent to {side}")
    for risk, *point in zip(curve["accepted_risk"], x, 100 * curve["wrong_repurpose"], strict=True):
        axes.annotate(f"{risk:g}", tuple(point), (4, 5), textcoords="offset points", size=8)
    axes.set(xlabel="Tests sent to retest, %", ylabel="Wrong, % of those sent")
    axes.set_title("Held-out retests of six types; labels give the accepted risk", size=10)
    axes.margins(x=0.08, y=0.08)
    axes.grid(alpha=0.3)
    axes.legend()
    with atomic_file("docs/images/risk.png") as path:
        figure.savefig(path)


def _cathodes() -> pd.DataFrame:
    """Each held-out test goes to its fold's grader and to the other types' shipped graders."""
    named = []
    for task in PULSE_TASKS:
        held_out = HeldOut.of(task)
        others = [grader for grader in shipped_graders() if grader.manifest.name != task]
        for fold, own in held_out.table.groupby(held_out.fold_of(held_out.table)):
            found = likeliest_chemistry(own, [held_out.graders[fold], *others])
            named.append(pd.DataFrame({"True": own["chemistry"], "as": found.replace("", "none")}))
    tests = pd.concat(named, ignore_index=True)
    return pd.crosstab(tests["True"], "As " + tests["as"]).reset_index()


def main() -> None:
    metrics = real_metrics()
    if missing := [task for task in PULSE_TASKS if task not in metrics]:
        raise SystemExit(f"{missing[0]} has no real metrics: run `cellgrade fetch` and `dvc repro`")
    of_types = {label: metrics[task] for task, label in PULSE_TASKS.items()}
    retests = [
        _campaign_row(label, found["campaigns"]["retest"])
        for label, found in of_types.items()
        if "retest" in found["campaigns"]
    ]
    grids = [_campaign_row(label, found["grid_to_50"]) for label, found in of_types.items()]
    publish(RESULTS, "retest", pd.DataFrame(retests))
    publish(RESULTS, "grid", pd.DataFrame(grids))
    publish(RESULTS, "curves", _curves(metrics))
    publish(RESULTS, "cathodes", _cathodes())
    tests = _held_out_tests(metrics)
    publish(RESULTS, "decisions", _decisions(tests))
    _draw_risk(tests[tests["campaign"] == "retest"])
    if notebook_results.TASK in metrics:
        notebook_results.main()
    have_own_tables = {*PULSE_TASKS, *TWO_STEP_TASKS, notebook_results.TASK}
    others = [
        row
        for name, found in metrics.items()
        if name not in have_own_tables and found["target"] != "life"
        for row in _other_rows(name, found)
    ]
    publish(RESULTS, "others", pd.DataFrame(others))


if __name__ == "__main__":
    main()
