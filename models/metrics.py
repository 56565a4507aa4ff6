"""The figures that describe held-out verdicts. Errors are in SOH points; None means undefined.

A cell whose cycling stopped early has no true SOH. It counts as under the threshold in every figure
of classes and verdicts, and in none of errors and coverage.
"""

from __future__ import annotations

from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from cellgrade.models.curve_errors import CURVE_ERRORS
from cellgrade.models.decisions import decide
from cellgrade.models.settings import Policy

Metrics = dict[str, Any]

#: Of held-out rows: `p_repurpose` with the allowance for a new campaign.
CHANCE_AT_NEW_SITE = "p_repurpose_new_site"

_VERDICTS = ("repurpose", "retest", "recycle", "quarantine")
_RESAMPLES = 1000
#: Each breakdown: its column, the factor to percent, and the edges between its bands.
_BANDS = {
    "soh_bands": ("soh_true", 100, [70, 80, 90]),
    "soc_bands": ("soc_pct", 1, [20, 35, 50]),
}


def _mean(values: pd.Series) -> float | None:
    return None if values.isna().all() else round(float(values.mean()), 5)


def is_right(truth: pd.Series, p: pd.Series, threshold: float) -> pd.Series:
    """Whether the likelier side of the threshold is the true one."""
    return (p >= 0.5) == (truth >= threshold)


def is_covered(rows: pd.DataFrame) -> pd.Series:
    """1 where the interval holds the true SOH, 0 where it does not, and NaN without one."""
    truth = rows["soh_true"]
    return truth.between(rows["soh_low"], rows["soh_high"]).astype(float).where(truth.notna())


def scores(truth: pd.Series, soh: pd.Series, p: pd.Series, threshold: float) -> Metrics:
    """The figures that every learner and baseline has."""
    error, above = 100 * (soh - truth), truth >= threshold
    ones, zeros = int(above.sum()), int((~above).sum())
    # A recipe that only cuts its SOH at the threshold is ranked by that SOH.
    ranks = (soh if p.isin([0, 1]).all() and soh.notna().all() else p).rank()
    squared = _mean(error**2)
    return {
        "mae_points": _mean(error.abs()),
        "rmse_points": None if squared is None else round(squared**0.5, 5),
        "mape_pct": _mean(error.abs() / truth),
        "bias_points": _mean(error),
        "accuracy": _mean(is_right(truth, p, threshold)),
        # By the Mann-Whitney statistic: the share of pairs across the threshold that are in order.
        "auc": _mean((ranks[above] - (ones + 1) / 2) / zeros) if ones and zeros else None,
        "brier": _mean((p - above) ** 2),
    }


def decision_rates(decision: pd.Series, above: pd.Series) -> Metrics:
    """The share decided, of those not quarantined; and the share of each decision that is wrong."""
    return {
        "decided_share": _mean(decision[decision != "quarantine"] != "retest"),
        "wrong_repurpose": _mean(~above[decision == "repurpose"]),
        "wrong_recycle": _mean(above[decision == "recycle"]),
    }


def bootstrap_mean(values: pd.Series, groups: pd.Series) -> tuple[float, float]:
    """The 95 % interval of the mean, from resampled groups."""
    totals = values.dropna().groupby(groups).agg(["sum", "size"])
    draws = np.random.default_rng(0).integers(len(totals), size=(_RESAMPLES, len(totals)))
    sums, counts = totals.to_numpy()[draws].sum(axis=1).T
    low, high = np.quantile(sums / counts, [0.025, 0.975]).round(5).tolist()
    return low, high


def verdict_scores(rows: pd.DataFrame, threshold: float, policy: Policy) -> Metrics:
    """The blend's figures, with a 95 % bootstrap interval over groups for the mean error."""
    truth, covered = rows["soh_true"], is_covered(rows)
    low, high = bootstrap_mean(100 * (rows["soh"] - truth).abs(), rows["group"])
    return {
        "tests": len(rows),
        "cells": rows["cell_id"].nunique(),
        "groups": rows["group"].nunique(),
        **scores(truth, rows["soh"], rows["p_repurpose"], threshold),
        "mae_low_points": low,
        "mae_high_points": high,
        "coverage": _mean(covered),
        "coverage_known": _mean(covered[~rows["stranger"]]),
        "width_points": round(100 * float((rows["soh_high"] - rows["soh_low"]).median()), 5),
        **decision_rates(decide(rows, policy), truth >= threshold),
        "stranger_share": _mean(rows["stranger"]),
        "soc_mae_pct": _mean((rows["soc_estimate_pct"] - rows["soc_pct"]).abs()),
        **{name: _mean(rows[name]) for name in CURVE_ERRORS if name in rows},
    }


def _rivals(rows: pd.DataFrame, threshold: float, classifiers: set[str]) -> Metrics:
    """Each learner and baseline. One that some fold could not train is left out."""
    found: Metrics = {"baselines": {}, "learners": {}}
    for name in (column.removeprefix("p:") for column in rows if column.startswith("p:")):
        if rows[f"p:{name}"].notna().all():
            soh = rows[f"soh:{name}"]
            if name in classifiers:  # its SOH only stands for its odds
                soh = pd.Series(np.nan, rows.index)
            kind = "baselines" if name in ("median", "published") else "learners"
            found[kind][name] = scores(rows["soh_true"], soh, rows[f"p:{name}"], threshold)
    return found


def _ranges(rows: pd.DataFrame, threshold: float) -> Metrics:
    """The 95 % bootstrap intervals, over groups, of the accuracy and the coverage."""
    right = is_right(rows["soh_true"], rows["p_repurpose"], threshold)
    found: Metrics = {}
    for name, values in (("accuracy", right), ("coverage", is_covered(rows))):
        found[f"{name}_low"], found[f"{name}_high"] = bootstrap_mean(values, rows["group"])
    return found


def _hard_cases(rows: pd.DataFrame, threshold: float, policy: Policy) -> Metrics:
    """Where some cells show a safety sign or stopped early: what became of every cell."""
    decision, truth = decide(rows, policy), rows["soh_true"]
    unsafe = decision == "quarantine"
    if not unsafe.any() and truth.notna().all():
        return {}
    outcomes = {
        "above_threshold": truth >= threshold,
        "below_threshold": truth < threshold,
        "stopped_early": truth.isna(),
    }
    signs = {"without": ~unsafe, "with": unsafe}
    return {
        "verdicts": {
            name: {verdict: int((decision[own] == verdict).sum()) for verdict in _VERDICTS}
            for name, own in outcomes.items()
        },
        "safety_sign": {
            name: verdict_scores(rows[own], threshold, policy)
            for name, own in signs.items()
            if truth[own].notna().any()
        },
    }


def unseen_campaigns(held_out: pd.DataFrame) -> Metrics:
    """The cells and the bias of each campaign that was graded without training on it."""
    rows = held_out[(held_out["setting"] == "unseen") & (held_out["campaign"] != "")]
    return {
        name: {
            "cells": own["cell_id"].nunique(),
            "bias_points": _mean(100 * (own["soh"] - own["soh_true"])),
        }
        for name, own in rows.groupby("campaign")
    }


def headline_rows(held_out: pd.DataFrame) -> pd.DataFrame:
    """One row a test: the first repeat, with every campaign seen in training."""
    seen = held_out[held_out["setting"] == "seen"]
    return seen[seen["repeat"] == seen["repeat"].min()]


def summarise(held_out: pd.DataFrame, threshold: float, policy: Policy) -> Metrics:
    """All figures of an evaluation: overall, by campaign and band, and over repeated folds."""
    from cellgrade.models.learners import LEARNERS

    classifiers = {name for name, learner in LEARNERS.items() if learner.classifier}

    def block(rows: pd.DataFrame) -> Metrics:
        return verdict_scores(rows, threshold, policy)

    def by_campaign(rows: pd.DataFrame) -> Metrics:
        return {
            name: block(part) | {"baselines": _rivals(part, threshold, classifiers)["baselines"]}
            for name, part in rows.groupby("campaign")
            if name
        }

    rows = headline_rows(held_out)
    above = rows["soh_true"] >= threshold
    metrics = block(rows) | _ranges(rows, threshold) | _rivals(rows, threshold, classifiers)
    metrics |= _hard_cases(rows, threshold, policy)
    metrics |= {
        "folds": rows["fold"].nunique(),
        "groups_below_threshold": rows.loc[~above, "group"].nunique(),
        "groups_above_threshold": rows.loc[above, "group"].nunique(),
        "campaigns": by_campaign(rows),
        "unseen_campaigns": by_campaign(held_out[held_out["setting"] == "unseen"]),
    }
    if CHANCE_AT_NEW_SITE in rows:
        decision = decide(rows.assign(p_repurpose=rows[CHANCE_AT_NEW_SITE]), policy)
        metrics["new_site"] = decision_rates(decision, above)
    # The PulseBat papers report the grid campaign to half charge.
    if len(grid := rows[(rows["campaign"] == "grid") & (rows["soc_pct"] <= 50)]):
        metrics["grid_to_50"] = by_campaign(grid)["grid"]
    for key, (column, factor, edges) in _BANDS.items():
        bands = _bands(factor * rows[column], edges)
        metrics[key] = {name: block(part) for name, part in rows.groupby(bands)}
    seen = held_out[held_out["setting"] == "seen"]
    if seen["repeat"].nunique() > 1:
        runs = [
            scores(part["soh_true"], part["soh"], part["p_repurpose"], threshold)
            | _rivals(part, threshold, classifiers)
            for _, part in seen.groupby("repeat")
        ]
        baselines = {
            name: _average([run["baselines"][name] for run in runs])
            for name in metrics["baselines"]
        }
        metrics["repeated"] = {"repeats": len(runs), **_average(runs), "baselines": baselines}
    return metrics


def _bands(values: pd.Series, edges: list[int]) -> pd.Series:
    """The name of each value's band, such as `70_to_80`."""
    between = [f"{low}_to_{high}" for low, high in pairwise(edges)]
    names = [f"to_{edges[0]}", *between, f"from_{edges[-1]}"]
    return pd.cut(values, [-np.inf, *edges, np.inf], labels=names, right=False)


def _average(runs: list[Metrics]) -> Metrics:
    names = ("mae_points", "accuracy", "auc", "brier")
    return {name: _mean(pd.Series([run[name] for run in runs], dtype=float)) for name in names}


def risk_curve(rows: pd.DataFrame, above: pd.Series) -> pd.DataFrame:
    """What each accepted risk, the same on both sides, costs in retests and gives in mistakes."""
    curve = []
    for risk in (0.005, 0.01, 0.02, 0.03, 0.05, 0.075, 0.1, 0.15, 0.2, 0.3, 0.4, 0.49):
        decision = decide(rows, Policy(repurpose_risk=risk, recycle_risk=risk))
        rates = decision_rates(decision, above)
        curve.append({"accepted_risk": risk, **rates})
    table = pd.DataFrame(curve).astype(float)
    table["retest_share"] = 1 - table["decided_share"]
    return table[["accepted_risk", "retest_share", "wrong_repurpose", "wrong_recycle"]].round(5)


def calibration_curve(rows: pd.DataFrame, above: pd.Series) -> pd.DataFrame:
    """The stated probability against the share that was above the threshold."""
    p = rows["p_repurpose"]
    bins = np.digitize(p, [0.05, 0.2, 0.35, 0.5, 0.65, 0.8, 0.95])
    grouped = pd.DataFrame({"p_repurpose": p, "observed": above}).groupby(bins)
    return grouped.mean().round(5).assign(tests=grouped.size()).reset_index(drop=True)
