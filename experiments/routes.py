"""Which route decides every cell in the fewest cycler hours, and with how many wrong verdicts?"""

from __future__ import annotations

import numpy as np
import pandas as pd

from cellgrade.experiments.tools.common import TWO_STEP_TASKS
from cellgrade.experiments.tools.publish import publish
from cellgrade.features.two_step.pair_features import STEP_PCT
from cellgrade.models.decisions import decide
from cellgrade.models.metrics import CHANCE_AT_NEW_SITE
from cellgrade.models.settings import Policy, Training
from cellgrade.pipeline.reports.markdown import percent
from cellgrade.pipeline.stages import REPORTS

PAGE = "docs/two-step.md"
_CAPACITY_H = 4.0
#: A minute's rest and the 400 s of the standard test.
_TEST_H = (60 + 400) / 3600
#: The first test is run again, so that one log holds both. Then 12 minutes of charge, 25 of rest
#: and the second test.
_SECOND_STEP_H = _TEST_H + (12 + 25) / 60 + 400 / 3600
#: The steps that are tried, in this order. A cell that is too full for them gets no second step.
_STEPS_PCT = (20, 15)
_CHANCES = {"New": CHANCE_AT_NEW_SITE, "Checked": "p_repurpose"}
_ARRIVAL = ["cell_id", "soc_pct"]


def _held_out(task: str, chance: str) -> pd.DataFrame:
    """The grid's tests or pairs, each with the decision of the grader that never saw its cell."""
    rows = pd.read_parquet(REPORTS / task / "predictions.parquet").query("campaign == 'grid'")
    if set(rows["origin"]) != {"real"}:
        raise SystemExit(f"{task} has no real results: run `cellgrade fetch` and `dvc repro`")
    return rows.assign(decision=decide(rows.assign(p_repurpose=rows[chance]), Policy()))


def route_outcomes(singles: pd.DataFrame, pairs: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """By route, the `hours` and last `decision` of a cell that arrives as in each single test."""
    is_good = singles["soh_true"] >= Training().threshold
    measured = pd.Series(np.where(is_good, "repurpose", "recycle"), singles.index)
    by_step = [pairs[pairs[STEP_PCT] == step] for step in _STEPS_PCT]
    first_choice = pd.concat(by_step).drop_duplicates(_ARRIVAL)[[*_ARRIVAL, "decision"]]
    of_pair = singles[_ARRIVAL].merge(first_choice, how="left")["decision"].set_axis(singles.index)
    takes_step = (singles["decision"] == "retest") & of_pair.notna()

    def then_capacity(decision: pd.Series, hours: pd.Series | float) -> pd.DataFrame:
        is_open = decision == "retest"
        outcome = {
            "hours": hours + _CAPACITY_H * is_open,
            "decision": decision.mask(is_open, measured),
            "is_good": is_good,
            # A healthy cell was tested at more charges, and must not count for more.
            "weight": 1 / singles.groupby("cell_id")["cell_id"].transform("size"),
        }
        return pd.DataFrame(outcome)

    return {
        "Capacity tests for all": then_capacity(pd.Series("retest", singles.index), 0.0),
        "One test, capacity": then_capacity(singles["decision"], _TEST_H),
        "One test, two steps, capacity": then_capacity(
            singles["decision"].mask(takes_step, of_pair), _TEST_H + _SECOND_STEP_H * takes_step
        ),
    }


def _hours(outcomes: pd.DataFrame) -> float:
    return float(np.average(outcomes["hours"], weights=outcomes["weight"]))


def _wrong(outcomes: pd.DataFrame, decision: str) -> str:
    sent = outcomes[outcomes["decision"] == decision]
    is_wrong = sent["is_good"] != (decision == "repurpose")
    return percent(np.average(is_wrong, weights=sent["weight"]), 1)


def main() -> None:
    rows = []
    for site, chance in _CHANCES.items():
        by_type = {
            label: route_outcomes(
                _held_out(task.replace("two-step", "pulse"), chance), _held_out(task, chance)
            )
            for task, label in TWO_STEP_TASKS.items()
        }
        for route in next(iter(by_type.values())):
            outcomes = {label: routes[route] for label, routes in by_type.items()}
            pooled = pd.concat(outcomes.values(), ignore_index=True)
            rows.append(
                {"Site": site, "Route": route, "All types": _hours(pooled)}
                | {label: _hours(own) for label, own in outcomes.items()}
                | {f"Wrong {side}s": _wrong(pooled, side) for side in ("repurpose", "recycle")}
            )
    publish(PAGE, "routes", pd.DataFrame(rows))


if __name__ == "__main__":
    main()
