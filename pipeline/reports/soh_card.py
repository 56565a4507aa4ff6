"""The parts of an SOH grader's card: its errors and verdicts, at a new site and a checked one."""

from __future__ import annotations

from typing import Any

import pandas as pd

from cellgrade.features.sets import Learned
from cellgrade.features.two_step.coverage import range_advice
from cellgrade.models.campaigns import CHECK_TESTS
from cellgrade.models.grader import Grader, Manifest
from cellgrade.models.hardening import BENCHES
from cellgrade.models.metrics import Metrics
from cellgrade.models.recipe import FEW_GROUPS
from cellgrade.pipeline.reports.card_parts import CardParts
from cellgrade.pipeline.reports.markdown import markdown_table, percent

#: With fewer groups than this on one side of the threshold, some folds hold one class.
_THIN_CLASS = 5
#: Holding on other benches costs much if the own bench has this share less error, or decides this
#: share more of the tests.
_MUCH_LESS_ERROR, _MANY_MORE_DECIDED = 0.15, 0.1


def soh_figures(metrics: Metrics) -> str:
    """The figures of the headline."""
    quarantined = sum(counts["quarantine"] for counts in metrics.get("verdicts", {}).values())
    tests = f"the tests without a safety sign ({quarantined} have one)" if quarantined else "tests"
    checked = metrics["decided_share"]
    new = metrics.get("new_site", metrics)["decided_share"]
    decided = f"{percent(new)} of {tests} are decided"
    if new != checked:
        decided += f" at a new site, and {percent(checked)} at a checked one"
    return (
        f"mean error {metrics['mae_points']:.2f} points (guessing the median: "
        f"{metrics['baselines']['median']['mae_points']:.2f}); the 90 % interval covers "
        f"{percent(metrics['coverage'])}; {decided}"
    )


def bench_remark(grader: Grader) -> str:
    """What holding on other benches cost on these cells, or that the grader does not hold there."""
    metrics = grader.manifest.metrics
    if grader.is_own_bench:
        return "This is an own-bench grader: use it only with the rig of its training tests."
    if "own_bench" not in metrics:
        return ""
    own = metrics["own_bench"]
    remark = (
        f"It is trained to hold on other benches. For this bench alone, the mean error would be "
        f"about {own['mae_points']:.2f} points in place of {metrics['mae_points']:.2f}, and a "
        f"checked site would decide {percent(own['decided_share'])} in place of "
        f"{percent(metrics['decided_share'])}."
    )
    saved = 1 - own["mae_points"] / max(metrics["mae_points"], 1e-9)
    gained = (own["decided_share"] or 0) - (metrics["decided_share"] or 0)
    if saved >= _MUCH_LESS_ERROR or gained >= _MANY_MORE_DECIDED:
        remark += " That is much: if it will meet no other rig, train with --own-bench."
    return remark


def _breakdown(title: str, blocks: dict[str, Any]) -> str:
    rows = [
        {
            title: name,
            "Tests": block["tests"],
            "Mean error": block["mae_points"],
            "Bias": block["bias_points"],
            "90 % interval covers": percent(block["coverage"]),
            "Out of distribution": percent(block["stranger_share"]),
            "Covers, without them": percent(block["coverage_known"]),
            "Decided": percent(block["decided_share"]),
            "Wrong repurpose": percent(block["wrong_repurpose"], 1),
            "Wrong recycle": percent(block["wrong_recycle"], 1),
        }
        for name, block in blocks.items()
    ]
    return markdown_table(pd.DataFrame(rows)) if rows else ""


def _rivals(grader: Grader) -> str:
    metrics = grader.manifest.metrics
    weights = {member.name: member.weight for member in grader.estimator.members}
    entries = {"this grader (the blend)": metrics, **metrics["baselines"], **metrics["learners"]}
    entries["median"] = entries["median"] | {"auc": None}  # a constant ranks nothing
    columns = {"Mean error": "mae_points", "RMSE": "rmse_points", "Accuracy": "accuracy"}
    rows = [
        {"Model": name, "Weight": weights.get(name)}
        | {title: scores[key] for title, key in (columns | {"AUC": "auc"}).items()}
        for name, scores in entries.items()
    ]
    return markdown_table(pd.DataFrame(rows))


def _classes(metrics: dict[str, Any]) -> str:
    accuracy, coverage = (
        f"{percent(metrics[name], 1)} ({percent(metrics[f'{name}_low'])} to "
        f"{percent(metrics[f'{name}_high'])})"
        for name in ("accuracy", "coverage")
    )
    return (
        f"It puts {accuracy} of the cells on the right side of the threshold, and its interval "
        f"covers {coverage}. The ranges are 95 % bootstraps over groups."
    )


def verdict_counts(metrics: dict[str, Any]) -> pd.DataFrame:
    """How many held-out tests got each verdict, by what became of their cell."""
    counts = pd.DataFrame.from_dict(metrics["verdicts"], orient="index")
    counts.index = counts.index.str.replace("_", " ")
    return counts.rename(columns=str.capitalize).reset_index(names="In the end")


def _hard_cases(metrics: dict[str, Any]) -> list[str]:
    if "verdicts" not in metrics:
        return []
    return [
        "## Safety signs, and cycling that stopped early",
        "A cell with a safety sign is learned from, and its estimate counts in the error, the "
        "accuracy and the coverage. Its verdict is quarantine whatever the estimate, so the share "
        "decided and the wrong verdicts are those of the other cells.",
        _breakdown("Safety sign", metrics["safety_sign"]),
        "A cell whose cycling stopped early counts as under the threshold. Its last capacity is "
        "not that at the horizon, so it is not learned from, and is in no error or coverage.",
        markdown_table(verdict_counts(metrics)),
    ]


def _limits(manifest: Manifest) -> list[str]:
    metrics = manifest.metrics
    limits = [
        f"A cell unlike the training cells is sent to retest. That happens to "
        f"{percent(metrics['stranger_share'], 1)} of held-out tests of its own type.",
    ]
    for side in ("below", "above"):
        if (count := metrics[f"groups_{side}_threshold"]) < _THIN_CLASS:
            limits.append(
                f"Only {count} of the {metrics['groups']} groups had a cell {side} the threshold, "
                "so some folds hold one class. Classifiers are left out of those, and the "
                f"probability comes from the SOH interval. Little is known of cells {side} it."
            )
    if metrics["groups"] < FEW_GROUPS:
        limits.append(f"{metrics['groups']} groups are few: every figure here is rough.")
    if metrics["mae_high_points"] >= metrics["baselines"]["median"]["mae_points"]:
        limits.append("It is not clearly better than guessing the median SOH.")
    return limits


def _test(grader: Grader) -> str:
    manifest = grader.manifest
    if isinstance(grader.feature_options, Learned):
        return f"{manifest.kind}, {grader.feature_options}"
    settings = [
        f"{name} {' to '.join(dict.fromkeys(f'{end:g}' for end in (min(values), max(values))))}"
        for name, values in manifest.protocol.items()
        if values
    ]
    return ", ".join([manifest.kind, *settings])


def _facts(grader: Grader) -> list[str]:
    manifest, policy = grader.manifest, grader.manifest.policy
    horizon = f" after {manifest.horizon} more cycles" if manifest.horizon else ""
    return [
        f"Test: {_test(grader)}.",
        *(f"Covered: {advice}." for advice in range_advice(manifest.ranges).values()),
        f"Estimates: SOH{horizon}, as capacity over nominal capacity.",
        f"Rule: threshold {manifest.threshold:g}. Repurpose when the chance of being under it is "
        f"at most {percent(policy.repurpose_risk, 1)}; recycle when the chance of being over it is "
        f"under {percent(policy.recycle_risk, 1)}; otherwise retest.",
    ]


def _further_facts(grader: Grader) -> list[str]:
    manifest, metrics = grader.manifest, grader.manifest.metrics
    facts = []
    if manifest.base:
        facts.append(f"Adapted from: {manifest.base}.")
    if trained := manifest.temperature:
        facts.append(f"Temperature: {trained}" + ("." if trained.stated else ", assumed."))
    if grader.feature_set in BENCHES and not (grader.is_own_bench or manifest.base):
        facts.append(
            "Bench: trained on modelled other leads, offsets, rests, 10 Hz and 1 mV steps."
        )
        facts.append(bench_remark(grader))
    if metrics["soc_mae_pct"] is not None:
        facts.append(f"State of charge is estimated too, to {metrics['soc_mae_pct']:.1f} points.")
    if metrics.get("curve_error_mv") is not None:
        facts.append(
            f"The rested-voltage curve is off by {metrics['curve_error_mv']:.1f} mV, and the "
            f"median curve by {metrics['median_curve_error_mv']:.1f} mV."
        )
    return facts


def _new_site(grader: Grader) -> list[str]:
    metrics, points = grader.manifest.metrics, 100 * grader.campaign_allowance
    unseen = metrics["unseen_campaigns"]
    if grader.is_site_checked:
        said = (
            "It is adapted to one site's capacity tests, and holds for the rig, leads and room of "
            "those. It makes no allowance for any other: check it again there."
        )
        if points:
            said += f" Between that site's campaigns it allows for a shift of {points:.1f} points."
    else:
        sized = (
            "That is sized from the campaigns below."
            if unseen
            else "It has not been tried on a campaign that it never saw, so the allowance is that "
            "of PulseBat's single pulse tests, in full."
        )
        said = (
            f"Its intervals, odds and verdicts allow for a shift of {points:.1f} points in a whole "
            f"campaign. {sized} It then decides "
            f"{percent(metrics.get('new_site', metrics)['decided_share'])} of held-out tests. "
            f"About {CHECK_TESTS} capacity tests from a site remove the allowance: choose them "
            "with `sort --model`, then run `train --base`."
        )
    tried = (
        "On a campaign that it never saw: trained without the campaign and without the cell, and "
        "graded as by a grader that has no held-out campaign."
    )
    return ["## At a new site", said, tried if unseen else "", _breakdown("Campaign", unseen)]


def _checked_site(manifest: Manifest) -> list[str]:
    metrics = manifest.metrics
    soh_bands, soc_bands = (
        {name.replace("_", " "): block for name, block in metrics[key].items()}
        for key in ("soh_bands", "soc_bands")
    )
    campaigns = metrics["campaigns"] if len(metrics["campaigns"]) > 1 else {}
    return [
        "## On cells that it never saw",
        "These are figures for a checked site: the cells are new, their campaign is not, and there "
        "is no allowance.",
        f"{metrics['folds']} folds by group, with tuning, blending and calibration inside each, "
        "and each fold graded by its saved form. Figures are for single tests; errors are in SOH "
        f"points. The mean error lies between {metrics['mae_low_points']:.2f} and "
        f"{metrics['mae_high_points']:.2f} (95 % bootstrap over groups), and the median interval "
        f"is {metrics['width_points']:.1f} points wide. Out of distribution, it is so wide that it "
        "always covers.",
        _classes(metrics) if manifest.horizon else "",
        _breakdown("Campaign", {"all": metrics, **campaigns}),
        _breakdown("True SOH, %", soh_bands),
        _breakdown("State of charge, %", soc_bands),
        *_hard_cases(metrics),
    ]


def soh_parts(grader: Grader) -> CardParts:
    evidence = [
        *_new_site(grader),
        *_checked_site(grader.manifest),
        "## Beside baselines and single learners",
        _rivals(grader),
    ]
    return CardParts(_facts(grader), _further_facts(grader), evidence, _limits(grader.manifest))
