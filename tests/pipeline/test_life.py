"""A life grader from end to end, on simulated laptop cells of which some are still running."""

import json
import shutil

import pandas as pd
import pytest

from cellgrade.models.grader import Grader
from cellgrade.models.life.forecast import LIFE_COLUMNS
from cellgrade.pipeline.catalogue import list_graders
from cellgrade.pipeline.datasets.notebook.simulated import write_notebook
from cellgrade.pipeline.features import write_features
from cellgrade.pipeline.grade import grade
from cellgrade.pipeline.reports.figures import task_figure
from cellgrade.pipeline.reports.overview_page import write_overview
from cellgrade.pipeline.scoring.verdict_table import COLUMNS
from cellgrade.pipeline.serving import _Model
from cellgrade.pipeline.sort import sort
from cellgrade.pipeline.train import train
from cellgrade.readers.errors import CellgradeError

HORIZON = 200


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("life")
    write_notebook(folder / "cycled", folder / "cycled/cells.csv", 400, 0)
    (folder / "params.yaml").write_text("train: {inner_folds: 2, folds: 2}")
    stated = {"life_level": 0.6, "horizon": HORIZON, "params": folder / "params.yaml"}
    train(folder / "cycled", folder / "grader", **stated)
    return folder


@pytest.fixture(scope="module")
def grader(folder):
    return Grader.load(folder / "grader")


@pytest.fixture(scope="module")
def given(folder):
    files = sorted(folder.glob("cycled/*_characterisation.csv"))
    return {"inputs": files, "cells": folder / "cycled/cells.csv"}


@pytest.fixture(scope="module")
def grades(folder, grader, given):
    return grade(**given, model=grader, report=folder / "report.html").grades.set_index("cell_id")


@pytest.fixture(scope="module")
def features(folder, given):
    write_features(given["inputs"], "cycle", folder / "features.parquet", cells=given["cells"])
    return pd.read_parquet(folder / "features.parquet")


def test_running_cells_are_kept_and_the_card_states_the_duty(folder, grader):
    held_out = pd.read_parquet(folder / "grader/predictions.parquet")
    running = held_out[held_out["life_censored"]]
    assert (len(held_out), set(running["life_true"])) == (36, {400})  # three show a safety sign
    assert grader.manifest.metrics["censored"] == len(running) > 5
    assert "charge at 0.36C to 4.2 V and discharge at 0.36C to 2.8 V, at 34 °C" in grader.card
    assert "under 60 % of nominal" in grader.card


def test_grades_have_a_life_after_the_usual_columns(folder, grades):
    assert ["cell_id", *grades.columns] == COLUMNS + LIFE_COLUMNS
    truth = pd.read_parquet(folder / "grader/predictions.parquet").set_index("cell_id")
    assert grades["soh"][truth.index].tolist() == pytest.approx(
        truth["soh_true"].tolist(), abs=1e-4
    )
    lives = truth["life_true"][~truth["life_censored"] & (truth["soh_true"] > 0.6)]
    assert (grades["life_cycles"] / lives).median() == pytest.approx(1, abs=0.2)
    passed = grades[grades["decision"] == "repurpose"]
    assert len(passed) > 5
    assert (passed["life_cycles"] > HORIZON).all()
    spent = grades[(grades["soh"] < 0.6) & (grades["decision"] != "quarantine")]
    assert set(spent["decision"]) == {"recycle"}
    assert (spent[[*LIFE_COLUMNS, "p_repurpose"]] == 0).all(axis=None)
    assert spent["reason"].str.contains("below 60 % of nominal already").all()
    page = (folder / "report.html").read_text()
    data = json.loads(page.split('type="application/json">')[1].split("</script>")[0])
    assert pd.Series(data["columns"]["life_low"], grades.index).equals(grades["life_low"])


def test_unsafe_unknown_and_unreadable_cells_claim_no_life(grader, grades, features):
    best = features[features["cell_id"] == grades["life_cycles"].idxmax()]
    changes = {
        "sound": {},
        "unsafe": {"hazard": "swollen"},
        "novel": {"r_10s_ohm": 1.0},
        "other": {"chemistry": "LFP"},
        "unmeasured": {"x7_ah": float("nan")},
    }
    rows = pd.concat(best.assign(cell_id=name, **change) for name, change in changes.items())
    served = _Model(grader).predict(rows.reset_index(drop=True))
    assert served["decision"].tolist() == [
        "repurpose",
        "quarantine",
        "retest",
        "retest",
        "rejected",
    ]
    assert served["life_cycles"][0] == grades["life_cycles"].max()
    assert served[LIFE_COLUMNS][1:].isna().all(axis=None)


def test_a_cell_tested_twice_has_the_life_of_its_lower_capacity(grader, grades, features):
    best = features[features["cell_id"] == grades["life_cycles"].idxmax()]
    twice = pd.concat([best, best.assign(x7_ah=best["x7_ah"] - 0.028)], ignore_index=True)
    (cell,) = _Model(grader).predict(twice).itertuples()
    assert cell.soh == pytest.approx(grades["soh"][cell.cell_id] - 0.01, abs=2e-4)
    assert cell.life_cycles < grades["life_cycles"].max()


def test_a_higher_threshold_asks_for_more_capacity_today(grader, given, grades):
    strict = grade(**given, model=grader, threshold=0.8).grades.set_index("cell_id")
    passed = grades["decision"] == "repurpose"
    assert (strict["decision"] == "repurpose").equals(passed & (grades["soh"] >= 0.8))
    assert (passed & (grades["soh"] < 0.8)).any()
    assert strict[LIFE_COLUMNS].equals(grades[LIFE_COLUMNS])


def test_sorting_does_not_take_a_life_for_an_soh(grader, given):
    with pytest.raises(CellgradeError, match="remaining life, not SOH"):
        sort(given["inputs"][:3], cells=given["cells"], model=grader)


def test_the_list_of_graders_gives_the_error_in_cycles(folder, grader, tmp_path, monkeypatch):
    shutil.copytree(folder / "grader", tmp_path / "artifacts/life")
    monkeypatch.chdir(tmp_path)
    errors = list_graders().set_index("model")["mae_cycles"].dropna()
    assert errors.to_dict() == {"artifacts/life": grader.manifest.metrics["mae_cycles"]}


def test_the_figure_and_the_overview_speak_of_cycles(folder, grader, tmp_path):
    metrics = grader.manifest.metrics
    (tmp_path / "metrics.json").write_text(json.dumps(metrics))
    shutil.copy(folder / "grader/predictions.parquet", tmp_path)
    parity = task_figure(tmp_path).axes[0]
    running = sum(len(line.get_xdata()) for line in parity.lines if line.get_marker() == ">")
    assert (parity.get_xlabel(), running) == ("Measured life / cycles", metrics["censored"])
    write_overview([tmp_path], tmp_path / "overview.html")
    page = (tmp_path / "overview.html").read_text()
    assert f"<b>{metrics['mae_cycles']:.1f}</b>" in page
    assert "SOH points" not in page


@pytest.mark.parametrize(
    ("stated", "why"),
    [
        ({"life_level": 60}, "life_level is 60, but it should be less than 1"),
        ({"life_level": 0.1}, "0 of the 8 cells .* a life needs 6"),
        ({"life_level": 0.6, "kind": "partial-ic"}, "use the kind `cycle`"),
        ({"base": "grader"}, "cannot be adapted"),
    ],
)
def test_what_cannot_give_a_life_is_refused(folder, stated, why, monkeypatch):
    monkeypatch.chdir(folder)
    cells = pd.read_csv("cycled/cells.csv").drop(columns="group").head(18)
    with pytest.raises(CellgradeError, match=why):
        train([f"cycled/{name}" for name in cells["file"]], "other", cells=cells, **stated)
