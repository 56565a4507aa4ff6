"""Write the tables of docs/results.md from the real metrics under reports/."""

from __future__ import annotations

import json
from collections.abc import Callable
from typing import Any

import pandas as pd

from cellgrade.experiments.tools import notebook_results
from cellgrade.experiments.tools.common import PULSE_TASKS, RESULTS
from cellgrade.experiments.tools.held_out import HeldOut
from cellgrade.experiments.tools.publish import publish
from cellgrade.models.applicability import likeliest_chemistry
from cellgrade.models.metrics import Metrics, decision_rates, is_covered, risk_curve
from cellgrade.pipeline.graders import shipped_graders
from cellgrade.pipeline.outputs.safe_writing import atomic_file
from cellgrade.pipeline.params import read_tasks
from cellgrade.pipeline.reports.markdown import percent
from cellgrade.pipeline.stages import REPORTS

#: The measure of each other task, the paper's own figure, and how its split differs from ours.
_OTHERS = {
    "sdu-survival-99": ("auc", "", ""),
    "sdu-survival": ("auc", "81.8 % accuracy", "19 other cells, at cycle 100, by source battery"),
    "sdu-survival-199": ("auc", "", ""),
    "rpt-uconn": ("mape_pct", "1.80 %", "one SOC, on the authors' split; ours is any SOC"),
    "relaxation-nca": ("rmse_points", "1.1", "the authors' one split of these cells"),
    "relaxation-ncm": ("rmse_points", "", ""),
    "relaxation-blend": ("rmse_points", "", ""),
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


def _campaign_row(label: str, scores: Metrics, verdicts: bool) -> dict[str, Any]:
    row = {
        "Cells": f"{label} ({scores['groups']})",
        "Median": scores["baselines"]["median"]["mae_points"],
        "Published regressor": scores["baselines"]["published"]["mae_points"],
        "cellgrade": f"**{scores['mae_points']:.2f}**",
        "95 % interval": "{mae_low_points:.2f}–{mae_high_points:.2f}".format(**scores),
        "Bias": f"{scores['bias_points']:+.2f}",
        "Coverage": percent(scores["coverage"], 1),
        "Out of distribution": percent(scores["stranger_share"], 1),
        "Coverage without them": percent(scores["coverage_known"], 1),
        "Charge error": scores["soc_mae_pct"],
    }
    if verdicts:
        row["Decided"] = percent(scores["decided_share"], 1)
        row["Wrong repurpose"] = percent(scores["wrong_repurpose"], 1)
    return row


def _other_row(name: str, metrics: Metrics) -> dict[str, Any]:
    measure, figure, split = _OTHERS.get(name, ("mae_points", "", ""))
    scores = metrics.get("repeated", metrics)
    keys = [measure, "accuracy"] if measure == "auc" else [measure]

    def shown(block: Metrics | None) -> str:
        return ", ".join(f"{block[k]:.2f}" if k in block else "–" for k in keys) if block else ""

    # A constant ranks nothing: its AUC would show only how the folds differ.
    median = {key: value for key, value in scores["baselines"]["median"].items() if key != "auc"}
    return {
        "Task (groups)": f"{name} ({metrics['groups']})",
        "Measure": ", ".join(_MEASURES[key] for key in keys),
        "Median": shown(median),
        "Published recipe": shown(scores["baselines"].get("published")),
        "cellgrade": f"**{shown(scores)}**",
        "Coverage": percent(metrics["coverage"], 1),
        "Paper's figure": f"{figure} ({split})" if figure else "none comparable",
    }


def _decisions(metrics: dict[str, Metrics]) -> None:
    from matplotlib.figure import Figure

    campaigns = {}
    for task, label in PULSE_TASKS.items():
        rows = pd.read_parquet(REPORTS / task / "predictions.parquet")
        campaigns[label] = rows.assign(above=rows["soh_true"] >= metrics[task]["threshold"])
    grids = {label: rows.query("campaign == 'retest'") for label, rows in campaigns.items()}
    grids = {f"{label}, retests": rows for label, rows in grids.items() if len(rows)}
    pooled = grids["**All retests**"] = pd.concat(grids.values(), ignore_index=True)
    grids["All grid tests"] = pd.concat(campaigns.values()).query("campaign == 'grid'")
    table = []
    for label, rows in grids.items():
        rates, sent = decision_rates(rows["decision"], rows["above"]), rows["decision"]
        table.append(
            {"Cells": label, "Tests": len(rows), "Decided": percent(rates["decided_share"], 1)}
            | {"Coverage": percent(is_covered(rows).mean(), 1)}
            | {
                f"Wrong {side}": f"{percent(rates[f'wrong_{side}'], 1)} of {(sent == side).sum()}"
                for side in ("repurpose", "recycle")
                if (sent == side).any()
            }
        )
    publish(RESULTS, "decisions", pd.DataFrame(table))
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
        held_out = HeldOut(task)
        others = [grader for grader in shipped_graders() if grader.manifest.name != task]
        for fold, own in held_out.table.groupby(held_out.table["group"].map(held_out.fold)):
            found = likeliest_chemistry(own, [held_out.graders[fold], *others])
            named.append(pd.DataFrame({"True": own["chemistry"], "as": found.replace("", "none")}))
    tests = pd.concat(named, ignore_index=True)
    return pd.crosstab(tests["True"], "As " + tests["as"]).reset_index()


def main() -> None:
    metrics = real_metrics()
    if missing := [task for task in PULSE_TASKS if task not in metrics]:
        raise SystemExit(f"{missing[0]} has no real metrics: run `cellgrade fetch` and `dvc repro`")
    blocks: dict[str, Callable[[Metrics], Metrics | None]] = {
        "retest": lambda found: found["campaigns"].get("retest"),
        "grid": lambda found: found["grid_to_50"],
        "unseen": lambda found: found["unseen_campaigns"].get("retest"),
    }
    for block, pick in blocks.items():
        picked = {label: pick(metrics[task]) for task, label in PULSE_TASKS.items()}
        verdicts = block == "unseen"  # those of the others have a table of their own
        rows = [_campaign_row(label, one, verdicts) for label, one in picked.items() if one]
        publish(RESULTS, block, pd.DataFrame(rows))
    publish(RESULTS, "cathodes", _cathodes())
    _decisions(metrics)
    if metrics.pop(notebook_results.TASK, None):
        notebook_results.main()
    others = [
        _other_row(name, found)
        for name, found in metrics.items()
        if name not in PULSE_TASKS and found["target"] != "life"
    ]
    publish(RESULTS, "others", pd.DataFrame(others))


if __name__ == "__main__":
    main()
