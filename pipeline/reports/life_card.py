"""The parts of a life grader's card: which duty its cycles hold for, and how well it did."""

from __future__ import annotations

import pandas as pd

from cellgrade.models.grader import Grader
from cellgrade.models.life.forecast import Life
from cellgrade.models.metrics import Metrics
from cellgrade.pipeline.reports.card_parts import CardParts
from cellgrade.pipeline.reports.markdown import markdown_table, percent

_FEW_FAILURES = 20
_BASELINES = {"capacity": "from the capacity alone", "median": "the median life"}


def life_figures(metrics: Metrics) -> str:
    """The figures of the headline."""
    return (
        f"mean error {metrics['mae_cycles']:.1f} cycles (guessing the median: "
        f"{metrics['baselines']['median']['mae_cycles']:.1f}); the 90 % interval covers "
        f"{percent(metrics['coverage'])}; {metrics['censored']} of {metrics['tests']} lives are "
        "censored"
    )


def _duty(life: Life) -> str:
    def span(name: str, unit: str, digits: int = 2) -> str:
        ends = dict.fromkeys(f"{round(end, digits):g}" for end in life.duty.get(name, ()))
        return "–".join(ends) + unit if ends else "a value that was not recorded"

    warmth = "temperature_c" in life.duty
    return (
        f"charge at {span('charge_c_rate', 'C')} to {span('charged_v', ' V')} and discharge at "
        f"{span('discharge_c_rate', 'C')} to {span('discharged_v', ' V')}, at "
        + (span("temperature_c", " °C", 0) if warmth else "a temperature that was not recorded")
    )


def _rivals(grader: Grader) -> str:
    metrics = grader.manifest.metrics
    weights = {member.name: member.weight for member in grader.estimator.members}
    baselines = {title: metrics["baselines"][name] for name, title in _BASELINES.items()}
    rows = [
        {
            "Model": name,
            "Weight": weights.get(name),
            "Mean error": f"{scores['mae_cycles']:.1f}",
            "Bias": f"{scores['bias_cycles']:+.1f}",
            "Mean error, % of life": f"{scores['mape_pct']:.1f}",
            "Pairs in the right order": percent(scores["concordance"]),
        }
        for name, scores in ({"this grader": metrics} | baselines | metrics["learners"]).items()
    ]
    return markdown_table(pd.DataFrame(rows))


def _limits(metrics: Metrics, life: Life) -> list[str]:
    limits = [
        "The cycles hold for the duty above, and no other. Faster, deeper or hotter cycling ends "
        "a life sooner, and ageing in storage is not counted.",
        "A cell unlike the training cells gets no life, and is sent to retest. That happens to "
        f"{percent(metrics['stranger_share'], 1)} of held-out tests, whose errors count above.",
        f"No cell was followed past cycle {metrics['longest_cycles']}: a longer life is an "
        "extrapolation.",
        "It makes no allowance for another day or rig, as no such shift of a life is known.",
    ]
    if mixed := life.mixed_conditions():
        limits.append(
            f"The cycling tests differ in {', '.join(mixed)}. A life is one for that mixture: "
            "train a grader for each duty."
        )
    if metrics["censored"]:
        limits.append(
            f"{metrics['censored']} cells were still running when their tests ended. Each counts "
            "with the lives that the other cells' errors make likely, so the true error can be "
            "larger than stated."
        )
    if metrics["under_level"]:
        limits.append(
            f"{metrics['under_level']} cells started under the level. They have no life to "
            "foretell, and count in the verdicts but not in the errors."
        )
    failed = metrics["tests"] - metrics["censored"] - metrics["under_level"]
    if failed < _FEW_FAILURES:
        limits.append(f"Only {failed} cells failed: every figure here is rough.")
    best_baseline = min(scores["mae_cycles"] for scores in metrics["baselines"].values())
    if metrics["mae_high_cycles"] >= best_baseline:
        limits.append("It is not clearly better than both baselines.")
    return limits


def life_parts(grader: Grader, life: Life) -> CardParts:
    manifest, metrics, policy = grader.manifest, grader.manifest.metrics, grader.manifest.policy
    rates = ", ".join(f"{rate:g}C" for rate in manifest.protocol["discharge_c_rate"])
    facts = [
        f"Test: one characterisation cycle, with a full discharge at {rates}.",
        f"Estimates: the cycles until the capacity falls under {100 * life.level:g} % of nominal. "
        "SOH is as measured in the test.",
        f"Duty: {_duty(life)}.",
        f"Rule: a cell passes if its SOH is at least {manifest.threshold:g} and it outlives cycle "
        f"{life.horizon}. Repurpose when the chance that it does not is at most "
        f"{percent(policy.repurpose_risk, 1)}; recycle when the chance that it does is under "
        f"{percent(policy.recycle_risk, 1)}; otherwise retest.",
    ]
    figures = {
        "90 % interval covers": percent(metrics["coverage"]),
        "Median width": f"{metrics['width_cycles']:.0f}",
        "Decided": percent(metrics["decided_share"]),
        "Wrong repurpose": percent(metrics["wrong_repurpose"], 1),
        "Wrong recycle": percent(metrics["wrong_recycle"], 1),
    }
    evidence = [
        "## On cells that it never saw",
        f"{metrics['folds']} folds by group, with blending and calibration inside each. Errors are "
        f"in cycles. The mean error lies between {metrics['mae_low_cycles']:.1f} and "
        f"{metrics['mae_high_cycles']:.1f} (95 % bootstrap over groups).",
        _rivals(grader),
        markdown_table(pd.DataFrame([figures])),
    ]
    return CardParts(facts, [], evidence, _limits(metrics, life))
