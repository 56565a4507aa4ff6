"""Final verdicts, recalls and what a round says, on SIMULATED lots."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from cellgrade.experiments.tools.replay import replay, unlabelled_lot
from cellgrade.experiments.tools.salvage import VOLTAGE, simulated_lot
from cellgrade.models.sorting.promise import Promise
from cellgrade.pipeline.sort import sort
from cellgrade.pipeline.sorting.lot_verdicts import sort_lot
from cellgrade.pipeline.sorting.progress import Totals, summary

PROMISE = Promise()


def meter_sheet(count, seed=0, product="A", slope=-100):
    random = np.random.default_rng(seed)
    soh = random.uniform(0.6, 1, count)
    readings = {
        "cell_id": [f"{product}-{number:03}" for number in range(count)],
        VOLTAGE: random.normal(3.7, 0.02, count).round(3),
        "IR (mOhm)": (70 + slope * (soh - 0.8) + random.normal(0, 1.5, count)).round(1),
    }
    return pd.DataFrame(readings).assign(product=product, nominal_ah=2.5, soh=soh)


class Operator:
    """Runs rounds on one lot, and hands each the output of the one before."""

    def __init__(self, sheet):
        self.lot = unlabelled_lot(sheet, PROMISE)
        self.cells, self.truth = self.lot.cells.copy(), sheet["soh"].to_numpy()

    def run(self, promise=PROMISE):
        grades, self.series = sort_lot(replace(self.lot, cells=self.cells), promise, None, 10)
        self.grades, self.totals = grades, Totals.of(grades, self.series, 4, self.cells)
        self.summary = summary(self.totals, self.series, promise, None)
        self.cells = self.cells.assign(
            earlier_decision=grades["decision"],
            earlier_final=grades["final"],
            earlier_basis=grades["basis"],
            earlier_threshold=promise.threshold,
        )

    def test_those_asked(self):
        asked = self.grades["test_order"].notna()
        self.cells.loc[asked, "soh"] = self.truth[asked]
        self.run()

    def final_estimates(self, decision):
        own = self.grades.query("final and basis == 'estimated'")
        return own.index[own["decision"] == decision]


@pytest.fixture
def midway():
    operator = Operator(meter_sheet(200))
    operator.run()
    operator.test_those_asked()
    operator.test_those_asked()
    return operator


def test_verdicts_become_final_along_the_way_and_stay(midway):
    grades = midway.grades
    assert list(grades)[-2:] == ["test_order", "final"]
    provisional = ~grades["final"] & (grades["decision"] != "retest")
    assert grades["reason"].str.contains("provisional").equals(provisional)
    assert 0 < midway.totals.provisional == provisional.sum() < midway.totals.estimated / 2
    assert not grades["final"][grades["decision"] == "retest"].any()
    while midway.totals.retest:
        final = midway.grades["decision"][midway.grades["final"]]
        midway.test_those_asked()
        assert midway.grades["decision"][final.index].equals(final)
    assert midway.grades["final"].all()
    assert "from retest to" in midway.summary
    assert f"at most {midway.totals.most_wrong_repurposes}, with 90 %" in midway.summary
    midway.run()
    assert "since the last round: no decision changed\n" in midway.summary


def test_a_final_verdict_stays_even_where_it_has_grown_doubtful(midway):
    row = midway.final_estimates("recycle")[0]
    midway.cells.loc[row, "earlier_decision"] = "repurpose"
    midway.run()
    assert midway.grades.loc[row, ["decision", "final"]].tolist() == ["repurpose", True]
    assert "test it if it is still at hand" in midway.grades["reason"][row]
    assert not midway.totals.recalls


@pytest.mark.parametrize(
    ("change", "now", "cause"),
    [
        ({"soh": 0.7}, "recycle", "its measurement"),
        ({"hazard": "swollen"}, "quarantine", "a safety sign"),
        ({"problem": "unreadable"}, "rejected", "a fault in its data"),
    ],
)
def test_an_overturned_final_verdict_is_a_recall(midway, change, now, cause):
    row = midway.final_estimates("repurpose")[0]
    midway.cells.loc[row, list(change)] = list(change.values())
    midway.run()
    (recall,) = midway.totals.recalls
    assert (recall.cell_id, recall.was, recall.now) == (f"A-{row:03}", "repurpose", now)
    assert recall.reason.startswith(f"RECALL: the final verdict repurpose is overturned by {cause}")
    assert f"{recall.cell_id} (was repurpose, now {now})" in midway.summary
    assert midway.grades["final"][row] == (now != "rejected")


def test_a_verdict_does_not_outlive_the_measurement_that_it_rested_on(midway):
    row = midway.final_estimates("recycle")[0]
    for soh in (0.95, np.nan):
        midway.cells.loc[row, "soh"] = soh
        midway.run()
    assert midway.grades["decision"][row] != "repurpose"
    assert "the removal of its measurement" in midway.grades["reason"][row]


def test_a_failed_audit_recalls_every_estimated_final_verdict(midway):
    (series,) = midway.series
    audited = series.rows[series.round.audited]
    standing = {*midway.final_estimates("repurpose"), *midway.final_estimates("recycle")}
    midway.cells.loc[audited, "soh"] = 1.6 - midway.truth[audited]
    midway.cells.loc[audited, "earlier_final"] = False
    others = midway.cells.index.difference([*standing, *audited])
    midway.cells.loc[others[:25], "soh"] = midway.truth[others[:25]]
    midway.run()
    assert set(midway.grades["decision"][list(standing)]) == {"retest"}
    assert len(midway.totals.recalls) == len(standing)
    assert all("the failed audit" in each.reason for each in midway.totals.recalls)
    assert len(midway.summary.splitlines()) < 10


def test_final_verdicts_do_not_bind_under_another_threshold(midway):
    midway.run(Promise(threshold=0.9))
    assert midway.truth[midway.grades["decision"] == "repurpose"].min() > 0.87
    assert len(midway.totals.recalls) > 10
    assert all("the new threshold" in each.reason for each in midway.totals.recalls)


def test_a_lot_with_a_rejected_cell_is_not_called_finished():
    operator = Operator(meter_sheet(6))
    operator.cells.loc[1:, "soh"] = operator.truth[1:]
    operator.cells.loc[0, "problem"] = "unreadable"
    operator.run()
    assert (operator.totals.retest, operator.totals.rejected) == (0, 1)
    assert "finished" not in operator.summary


def test_a_small_product_borrows_and_leaves_a_large_one_as_it_was():
    large, small = meter_sheet(80), meter_sheet(20, 1, "B")
    both = pd.concat([large, small], ignore_index=True)
    together, alone = (
        pd.concat(replay(sheet, seed) for seed in range(2)) for sheet in (both, small)
    )
    assert together.query("model == 'lot B 2.5 Ah'")["tested"].mean() < alone["tested"].mean()
    measured = both[["cell_id", "soh"]].iloc[[*range(15), *range(80, 90)]]
    with_small = sort(both.drop(columns="soh"), cells=measured).grades[:80]
    without = sort(large.drop(columns="soh"), cells=measured[:15]).grades
    assert with_small["soh"].tolist() == without["soh"].tolist()


def test_a_small_product_is_not_misled_by_an_unlike_one():
    both = pd.concat([meter_sheet(80), meter_sheet(25, 1, "B", slope=100)], ignore_index=True)
    small = pd.concat(replay(both, seed) for seed in range(3)).query("model == 'lot B 2.5 Ah'")
    assert ((small["decision"] == "repurpose") != small["good"]).sum() <= 2


@pytest.fixture(scope="module")
def salvage():
    sheet = simulated_lot(180, 30, seed=0)
    return sheet.assign(cell_id=[f"C{number:03}" for number in sheet.index])


@pytest.mark.parametrize("blank", [slice(0), slice(100, 140), slice(None)])
def test_cells_without_a_short_test_are_estimated_from_their_group(salvage, blank):
    sheet = salvage.drop(columns="soh")
    sheet.iloc[blank, sheet.columns.get_loc(VOLTAGE)] = np.nan
    measured = salvage[["cell_id", "soh"]][:90]
    first, second = (
        sort(rows, cells=measured, threshold=0.7).grades.set_index("cell_id").sort_index()
        for rows in (sheet, sheet.sample(frac=1, random_state=0))
    )
    pd.testing.assert_frame_equal(first, second)
    assert np.median(np.abs(first["soh"].to_numpy() - salvage["soh"])[100:140]) < 0.04


def test_many_products_are_summed_up_in_a_few_lines():
    sheets = [meter_sheet(30, seed, f"P{seed}") for seed in range(6)]
    sheet = pd.concat(sheets, ignore_index=True)
    said = sort(sheet.drop(columns="soh"), cells=sheet[["cell_id", "soh"]][::3]).summary
    assert "180 cells, sorted in 6 sets" in said
    assert len(said.splitlines()) <= 12
