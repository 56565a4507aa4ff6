"""The allowance for a shift of the whole campaign, and the check of a site. All simulated."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import cellgrade
from cellgrade.models.campaigns import PULSEBAT_SHIFT, held_out_shifts, root_mean_square
from cellgrade.pipeline.graders import shipped_graders


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """A campaign whose cells hold 3 points less than their tests suggest."""
    tests = pd.read_csv(cellgrade.simulate(tmp_path_factory.mktemp("site"), cells=200, seed=9)[0])
    return tests.assign(soh=tests["soh"] - 0.03)


def covered(grades, truth):
    return truth.between(grades["soh_low"], grades["soh_high"]).mean()


def decided(grading):
    return grading.decisions["repurpose"] + grading.decisions["recycle"]


def with_shifts(grader, *points):
    unseen = {str(n): {"cells": 20, "bias_points": bias} for n, bias in enumerate(points)}
    metrics = grader.manifest.metrics | {"unseen_campaigns": unseen}
    return replace(grader, manifest=grader.manifest.model_copy(update={"metrics": metrics}))


def test_the_default_is_the_shift_that_the_shipped_graders_met():
    blocks = (grader.manifest.metrics["unseen_campaigns"] for grader in shipped_graders())
    shifts = [shift for block in blocks for shift in held_out_shifts(block)]
    assert len(shifts) == 6
    assert root_mean_square(shifts) == pytest.approx(PULSEBAT_SHIFT, abs=0.0005)


def test_a_shifted_campaign_is_covered_and_few_bad_cells_pass(site, small_grader):
    grades = cellgrade.grade(site, model=small_grader).grades
    assert (grades["soh"] - site["soh"]).mean() > 0.025
    assert covered(grades, site["soh"]) > 0.85
    assert (site["soh"][grades["decision"] == "repurpose"] < 0.8).mean() < 0.03


def test_a_larger_shift_of_its_own_widens_intervals_and_odds_but_moves_no_estimate(
    site, small_grader
):
    grader = cellgrade.load_grader(small_grader)
    usual, shifted = (
        cellgrade.grade(site, model=g).grades for g in (grader, with_shifts(grader, 6))
    )
    known = usual["grade"] != ""
    assert shifted["soh"].equals(usual["soh"])
    assert (shifted["soh_low"] < usual["soh_low"] - 0.036)[known].all()
    assert ((shifted["p_repurpose"] - 0.5).abs() <= (usual["p_repurpose"] - 0.5).abs()).all()
    assert (shifted["decision"] == "retest").sum() > (usual["decision"] == "retest").sum()


def test_more_tests_of_a_cell_do_not_shrink_it(site, small_grader):
    once = cellgrade.grade(site, model=small_grader).grades
    often = cellgrade.grade(pd.concat([site] * 6), model=small_grader).grades
    assert np.allclose(often["soh_low"], once["soh_low"], atol=1e-4)


def test_ten_capacity_tests_remove_the_shift_and_decide_about_as_many_more_as_was_said(
    site, small_grader, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    site.drop(columns="soh").to_csv("pallet.csv", index=False)
    before = cellgrade.grade("pallet.csv", model=small_grader)
    forecast = int(
        re.search(r"10 capacity tests would likely decide (\d+) more", before.summary)[1]
    )
    assert before.grades["reason"].str.contains("site that is not checked").sum() == forecast

    sorting = cellgrade.sort("pallet.csv", model=small_grader, next=10, out="sorted.csv")
    sheet = pd.read_csv(sorting.next_sheet)
    sheet["capacity_ah"] = 21 * sheet["cell_id"].map(site.set_index("cell_id")["soh"])
    sheet.to_csv(sorting.next_sheet, index=False)
    checked = cellgrade.train("pallet.csv", "our-site", cells=sorting.next_sheet, base=small_grader)
    after = cellgrade.grade("pallet.csv", model="our-site")

    assert (len(sheet), checked.campaign_allowance) == (10, 0)
    assert abs((after.grades["soh"] - site["soh"]).mean()) < 0.01
    assert covered(after.grades, site["soh"]) > 0.85
    assert 0.5 * forecast < decided(after) - decided(before) < 1.5 * forecast
    assert "was checked against 10 capacity tests" in after.summary


def test_a_grader_that_is_adapted_to_another_type_keeps_the_allowance(site, small_grader, tmp_path):
    other = cellgrade.train(site[:8].assign(nominal_ah=30), tmp_path / "g", base=small_grader)
    assert other.campaign_allowance == PULSEBAT_SHIFT


def test_training_sizes_it_from_a_held_out_campaign(site, quick_params, tmp_path):
    june = site[:20].assign(campaign="june", soh=site["soh"] - 0.05)
    tests = pd.concat([site[:40].assign(campaign="may"), june])
    grader = cellgrade.train(tests, tmp_path / "g", params=quick_params)
    assert grader.campaign_allowance == pytest.approx(0.05, abs=0.01)
    metrics = grader.manifest.metrics
    assert metrics["new_site"]["decided_share"] < metrics["decided_share"]
    assert f"shift of {100 * grader.campaign_allowance:.1f} points" in grader.card
