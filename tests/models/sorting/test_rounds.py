from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from cellgrade.models.sorting.hypotheses import GraderEstimates
from cellgrade.models.sorting.inputs import CellInputs, Columns
from cellgrade.models.sorting.origins import Origins
from cellgrade.models.sorting.promise import CELL_RISKS, Promise, verdicts
from cellgrade.models.sorting.rounds import FEWEST_MEASURED, sort_round
from cellgrade.models.sorting.series_estimates import estimate

PROMISE = Promise()


def lot(seed, count=80, inputs=("ac", "dc"), error=0.015, gaps=0.0):
    """Made-up cells whose resistances follow their SOH, and that SOH."""
    random = np.random.default_rng(seed)
    soh = random.uniform(0.62, 1, count)
    table = pd.DataFrame({name: 1 / random.normal(soh, error) for name in inputs})
    table = table.mask(random.random(table.shape) < gaps)
    table["cell_id"] = [f"{seed}-{number:04}" for number in range(count)]
    return CellInputs.of(table, Columns(inputs)), soh


def finish(cells, soh, grader=None):
    known = np.full(len(soh), np.nan)
    while len((result := sort_round(cells, known, PROMISE, grader)).queue):
        known[result.queue[: result.batch]] = soh[result.queue[: result.batch]]
    return pd.DataFrame({"soh": soh, "tested": np.isfinite(known), "decision": result.decision})


def only(soh, rows):
    return np.where(np.isin(np.arange(len(soh)), rows), soh, np.nan)


@pytest.mark.parametrize(
    ("settings", "most_tested"), [({}, 0.25), ({"inputs": ("dc",)}, 0.3), ({"gaps": 0.2}, 0.55)]
)
def test_a_lot_is_finished_with_few_tests_and_the_promise_kept(settings, most_tested):
    cells = pd.concat(finish(*lot(seed, **settings)) for seed in range(8))
    good = (cells["soh"] >= 0.8).groupby(cells["decision"]).mean()
    assert cells["tested"].mean() < most_tested
    assert good["repurpose"] >= 0.98
    assert good["recycle"] <= 0.05


@pytest.mark.parametrize("error", [5, 0])
def test_a_short_test_that_says_nothing_has_nearly_every_cell_tested(error):
    cells, soh = lot(0, error=5)
    cells = cells if error else replace(cells, values=0 * cells.values)
    assert finish(cells, soh)["tested"].mean() > 0.95
    assert sort_round(cells, only(soh, range(30)), PROMISE).state == "no signal"


def test_measured_cells_make_room_but_none_passes_on_poor_odds():
    chance = np.r_[np.ones(1000), 0.99, 0.85, 0.7]
    settled = np.where(chance == 1, "repurpose", "")
    many = verdicts(chance, settled, chance < 1, PROMISE, CELL_RISKS)
    assert many[-3:].tolist() == ["repurpose", "repurpose", "retest"]
    few = verdicts(chance[-4:], settled[-4:], chance[-4:] < 1, PROMISE, CELL_RISKS)
    assert few[-3:].tolist() == ["repurpose", "retest", "retest"]


def test_a_final_verdict_stays_and_uses_up_the_promise_at_its_present_risk():
    chance, open_ = np.r_[0.5, np.full(9, 0.99)], np.ones(10, bool)
    decision = verdicts(chance, np.array(["repurpose", *[""] * 9]), open_, PROMISE, CELL_RISKS)
    assert decision.tolist() == ["repurpose", *["retest"] * 9]


def test_a_measured_cells_estimate_does_not_follow_its_own_measurement():
    cells, soh = lot(1)
    soh[0] += 0.04
    with_it, without = (
        estimate(cells, Origins.of(cells.ids), only(soh, range(first, 40))) for first in (0, 1)
    )
    assert with_it.soh[0] == pytest.approx(without.soh[0], abs=1e-3)
    assert with_it.scale[0] == pytest.approx(without.scale[0], rel=0.05)


@pytest.mark.parametrize("wrong", [0, 1.3])
def test_one_dead_or_mistyped_cell_leaves_the_other_estimates_in_place(wrong):
    cells, soh = lot(2)
    known = only(soh, range(20))
    known[np.argmin(np.abs(soh[:20] - 0.85))] = wrong
    errors = np.abs(sort_round(cells, known, PROMISE).soh - soh)[20:]
    assert errors.mean() < 0.02


def test_a_series_that_is_fitted_in_parts_keeps_each_cell_in_its_place():
    cells, soh = lot(6, 700, inputs=("dc",))
    estimates = estimate(cells, Origins.of(cells.ids), only(soh, range(520)))
    assert np.abs(estimates.soh - soh).mean() < 0.015


def test_an_audit_that_contradicts_the_estimates_withdraws_them_and_grows():
    cells, soh = lot(1, 400)
    order = Origins.of(cells.ids).random_order
    known = only(soh, np.r_[order[:10], order[-35:]])
    before = sort_round(cells, known, PROMISE)
    assert before.state == "estimating"
    best = order[np.argsort(-soh[order[:10]])]
    known[best[0]] = 0.7
    warned = sort_round(cells, known, PROMISE)
    assert warned.state == "estimating"
    assert before.chance[np.isnan(known)].max() > 0.999
    assert warned.chance[np.isnan(known)].max() < 0.995
    known[best[1]] = 0.7
    after = sort_round(cells, known, PROMISE)
    assert (after.state, after.audit.size) == ("contradicted", 2 * before.audit.size)
    assert set(after.decision[np.isnan(known)]) == {"retest"}
    assert after.queue[:10].tolist() == order[10:20].tolist()


def test_failures_that_no_estimate_foresaw_count_against_every_cell():
    cells, soh = lot(3, 400)
    chosen = Origins.of(cells.ids).random_order[-100:]
    known = only(soh, chosen)
    known[chosen[np.argsort(-soh[chosen])[:3]]] = 0.75
    chance = sort_round(cells, known, PROMISE).chance[np.isnan(known) & (soh > 0.9)]
    assert chance.mean() < 0.98
    assert chance.max() < 0.99


def test_hand_picked_good_cells_decide_nothing_before_the_audit():
    cells, soh = lot(4)
    known = only(soh, np.argsort(-soh)[:12])
    result = sort_round(cells, known, PROMISE)
    assert result.state == "unaudited"
    assert set(result.decision[np.isnan(known)]) == {"retest"}


def test_a_grader_decides_cells_straight_after_the_audit_only_if_it_fits():
    cells, soh = lot(5, error=0.06)
    errors = np.random.default_rng(0).normal(0, 0.01, len(soh))
    fits = GraderEstimates(soh + errors, np.full(len(soh), 0.01), np.ones(len(soh), bool))
    first = sort_round(cells, only(soh, []), PROMISE, fits)
    assert set(first.decision) == {"retest"}
    assert first.batch < FEWEST_MEASURED
    known = only(soh, first.queue[: first.batch])
    assert (sort_round(cells, known, PROMISE, fits).decision != "retest").mean() > 0.7
    alone = finish(cells, soh)["tested"].sum()
    assert finish(cells, soh, fits)["tested"].sum() < alone / 2
    wrong = fits._replace(soh=np.full(len(soh), 0.95) + errors)
    assert sort_round(cells, known, PROMISE, wrong).state == "starting"
    assert finish(cells, soh, wrong)["tested"].sum() == pytest.approx(alone, abs=4)
