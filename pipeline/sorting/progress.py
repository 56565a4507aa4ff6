"""How far a lot has come, in the words that the terminal and the report share."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from cellgrade.models.intervals import COVERAGE
from cellgrade.models.sorting.bound import BOUND_PROBABILITY, most_wrong_repurposes
from cellgrade.models.sorting.promise import Promise
from cellgrade.models.sorting.rounds import FEWEST_MEASURED
from cellgrade.pipeline.sorting.changes import Recall, changed_decisions, newly_final, recalls
from cellgrade.pipeline.sorting.lot_verdicts import Series

#: What the operator should know of a series that is held up, by the state of its round.
_STATES = {
    "starting": f"no cell is estimated until {FEWEST_MEASURED} are measured, or a grader passes "
    "the audit",
    "unaudited": "the measured cells are all on one side of the threshold, so no estimate stands "
    "until the audit is done",
    "contradicted": "the audit contradicts the estimates, so none stands for now",
    "no signal": "so far nothing known of the cells tells their capacity, so they need their tests",
}
#: The summary tells of so many series one by one, and of more as a whole.
_MOST_SERIES = 3
#: It names so many recalled cells. The output has them all.
_MOST_RECALLS = 10


@dataclass(frozen=True)
class Totals:
    cells: int
    tested: int
    #: Cells repurposed or recycled on their estimate: the capacity tests saved.
    estimated: int
    #: Those of them whose verdict is not final yet.
    provisional: int
    retest: int
    rejected: int
    #: The tests likely still needed; None while it is too early to tell.
    needed: int | None
    hours_saved: float
    #: By verdict, the expected share of its cells that are on the other side of the threshold.
    expected_wrong: dict[str, float]
    #: With `BOUND_PROBABILITY`, no more of the repurposed cells than this are under the threshold.
    #: None if one stands from an earlier round, and has no estimate in this.
    most_wrong_repurposes: int | None
    #: How many cells went from which decision to which since the earlier output, if there is one.
    changes: dict[tuple[str, str], int] | None
    newly_final: int
    recalls: list[Recall]

    @classmethod
    def of(
        cls,
        grades: pd.DataFrame,
        series: list[Series],
        test_hours: float,
        cells: pd.DataFrame | None = None,
    ) -> Totals:
        """`cells` is `Lot.cells`, which tells what the earlier output said."""
        cells = grades[[]] if cells is None else cells
        decision, chance = grades["decision"], grades["p_repurpose"]
        risks = {
            "repurpose": 1 - chance[decision == "repurpose"],
            "recycle": chance[decision == "recycle"],
        }
        estimated = decision.isin(list(risks)) & (grades["basis"] == "estimated")
        retest = int((decision == "retest").sum())
        rounds = [each.round for each in series]
        forecasts = [each.needed for each in rounds]
        unqueued = retest - sum(len(each.queue) for each in rounds)
        has_bound = risks["repurpose"].notna().all()
        return cls(
            cells=len(grades),
            tested=int((grades["basis"] == "measured").sum()),
            estimated=int(estimated.sum()),
            provisional=int((estimated & ~grades["final"]).sum()),
            retest=retest,
            rejected=int((decision == "rejected").sum()),
            needed=None if None in forecasts else unqueued + sum(filter(None, forecasts)),
            hours_saved=int(estimated.sum()) * test_hours,
            expected_wrong={
                name: float(risk.mean()) for name, risk in risks.items() if risk.notna().any()
            },
            most_wrong_repurposes=most_wrong_repurposes(rounds) if has_bound else None,
            changes=changed_decisions(grades, cells),
            newly_final=newly_final(grades, cells),
            recalls=recalls(grades, cells),
        )


def is_estimated(series: Series) -> bool:
    """False for a few cells that are all measured, of which there is nothing more to tell."""
    return series.round.state != "starting" or bool(len(series.round.queue))


def hold_up(series: Series) -> str:
    """Why the series needs more tests than its estimates suggest; empty if it does not."""
    return _STATES.get(series.round.state, "") if len(series.round.queue) else ""


def findings(series: Series, grader: str | None) -> dict[str, str]:
    """What the measurements say of the estimates, by topic."""
    return _findings([series], grader)


def _findings(series: list[Series], grader: str | None) -> dict[str, str]:
    audits = [each.round.audit for each in series]
    drawn, measured = sum(each.size for each in audits), sum(each.measured for each in audits)
    said = {"audit": f"{measured} of {drawn} cells picked at random are measured"}
    checked = [each for each in audits if each.missed is not None]
    within = sum(each.measured - (each.missed or 0) for each in checked)
    if any(each.measured for each in checked):
        outcome = "failed" if any(each.contradicts for each in checked) else "passed so far"
        said["audit"] += (
            f"; {within} came within the {100 * COVERAGE:.0f} % interval, and "
            f"{sum(each.wrong for each in checked)} would have had the wrong verdict: {outcome}"
        )
    soh = np.concatenate([each.soh for each in series])
    errors = np.abs(np.concatenate([each.round.soh for each in series]) - soh)
    errors = errors[np.isfinite(errors)]
    if len(errors):
        said["accuracy"] = (
            f"without their tests, the {len(errors)} measured cells would have been estimated "
            f"{100 * errors.mean():.1f} points of SOH off, on average"
        )
    weights = [each.round.estimates.grader_weight for each in series if each.round.estimates]
    if grader and weights:
        use = "helps" if max(weights) >= 0.5 else "adds little or nothing"
        said["grader"] = f"{grader} {use} (weight {100 * max(weights):.0f} %)"
    return said


def summary(totals: Totals, series: list[Series], promise: Promise, grader: str | None) -> str:
    """A few lines for the terminal."""
    saved = f", which saves about {totals.hours_saved:,.0f} hours" if totals.estimated else ""
    lines = [
        f"{totals.tested} capacity tested; {totals.estimated} decided without a test{saved}",
        *_change_lines(totals),
        *_series_lines(list(filter(is_estimated, series)), grader),
        *_promise_lines(totals, promise),
    ]
    if not totals.retest and not totals.rejected:
        lines.append("finished: no cell is left to retest, and every verdict is final")
    elif totals.retest:
        likely = "too early to tell" if totals.needed is None else f"about {totals.needed}"
        lines.append(f"tests likely still needed: {likely}")
    if totals.rejected:
        lines.append(f"{totals.rejected} rejected: no verdict until mended or capacity tested")
    return "\n".join(lines)


def _change_lines(totals: Totals) -> Iterator[str]:
    if totals.recalls:
        shown = totals.recalls[:_MOST_RECALLS]
        named = [f"{each.cell_id} (was {each.was}, now {each.now})" for each in shown]
        if more := len(totals.recalls) - len(shown):
            named.append(f"and {more} more, whose reason starts with RECALL")
        yield f"RECALL, if already acted on: {', '.join(named)}"
    if changed := what_changed(totals):
        yield changed


def what_changed(totals: Totals) -> str:
    """Empty in the first round."""
    if totals.changes is None:
        return ""
    moves = [
        f"{count} from {was} to {now}" if was else f"{count} new as {now}"
        for (was, now), count in totals.changes.items()
    ]
    final = f"; {totals.newly_final} became final" if totals.newly_final else ""
    return f"since the last round: {', '.join(moves) or 'no decision changed'}{final}"


def _series_lines(series: list[Series], grader: str | None) -> Iterator[str]:
    if len(series) <= _MOST_SERIES:
        for each in series:
            heading, why = f"{each.name}, {len(each.ids)} cells", hold_up(each)
            yield f"{heading}: {why}" if why else heading
            yield from (f"  {topic}: {text}" for topic, text in findings(each, grader).items())
        return
    cells = sum(len(each.ids) for each in series)
    yield f"{cells} cells, sorted in {len(series)} sets by their product and short test"
    yield from (f"  {topic}: {text}" for topic, text in _findings(series, grader).items())
    for text, count in Counter(filter(None, map(hold_up, series))).items():
        first = next(each.name for each in series if hold_up(each) == text)
        more = f" and {count - 1} more" if count > 1 else ""
        yield f"  {first}{more}: {text}"


def _promise_lines(totals: Totals, promise: Promise) -> Iterator[str]:
    if not totals.estimated:
        return
    limits = {"repurpose": promise.wrong_repurpose, "recycle": promise.wrong_recycle}
    shares = [
        f"{100 * share:.1f} % of {name} (limit {100 * limits[name]:g} %)"
        for name, share in totals.expected_wrong.items()
    ]
    if shares:
        yield f"expected to be wrong: {', '.join(shares)}"
    for name, share in totals.expected_wrong.items():
        if round(share, 3) > limits[name]:
            yield (
                f"  {name} is over its limit, as final verdicts have grown doubtful: "
                "test the most doubtful of those cells, if they are still at hand"
            )
    if "repurpose" in totals.expected_wrong and totals.most_wrong_repurposes is not None:
        yield (
            f"wrong repurposes in this lot: at most {totals.most_wrong_repurposes}, "
            f"with {100 * BOUND_PROBABILITY:.0f} % probability"
        )
    if totals.provisional:
        yield (
            f"{totals.estimated - totals.provisional} estimated verdicts are final; "
            f"{totals.provisional} are provisional: do not act on those yet"
        )
