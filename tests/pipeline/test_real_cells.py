"""The promises that are made about real cells."""

import shutil

import numpy as np
import pandas as pd
import pytest

from cellgrade.features.safety import SafetyLimits
from cellgrade.pipeline.catalogue import load_grader
from cellgrade.pipeline.datasets.sources import source
from cellgrade.pipeline.grade import grade
from cellgrade.pipeline.graders import SHIPPED, shipped_graders
from cellgrade.pipeline.inputs.extraction import Request, describe
from cellgrade.pipeline.params import read_tasks
from cellgrade.pipeline.project import _packaged
from cellgrade.pipeline.training.finishing import finish
from cellgrade.pipeline.training.task_fit import fit

#: On the retests, and on the published grid.
HIGHEST_ERROR = {
    "pulse-nmc-2.1ah": (None, 3.2),
    "pulse-lmo-10ah": (2.05, 2.0),
    "pulse-lmo-25ah": (3.4, 2.9),
    "pulse-lmo-26ah": (2.6, 2.05),
    "pulse-nmc-21ah": (1.1, 1.15),
    "pulse-lfp-35ah": (3.0, 2.9),
    "pulse-lfp-20ah": (1.4, 1.3),
}
U = [f"u{n}" for n in range(1, 22)]


@pytest.fixture(scope="module")
def tasks(tmp_path_factory):
    path = tmp_path_factory.mktemp("params") / "params.yaml"
    path.write_text(_packaged("params.yaml"), encoding="utf-8")
    return read_tasks(path)


@pytest.fixture(scope="module")
def tables(real, tasks):
    root = real("pulsebat_lfp").parent
    real("pulsebat"), real("pulsebat_full")
    requests = {n: Request(tasks[n].source_options, "pulse", None, SafetyLimits()) for n in tasks}
    return {n: describe(source("pulsebat").load(root, requests[n]), "pulse") for n in HIGHEST_ERROR}


def check_errors(name, metrics):
    grid, (retest_limit, grid_limit) = metrics["grid_to_50"], HIGHEST_ERROR[name]
    assert not retest_limit or metrics["campaigns"]["retest"]["mae_points"] <= retest_limit
    assert grid["mae_points"] <= grid_limit
    assert grid["mae_points"] < grid["baselines"]["published"]["mae_points"]
    assert grid["stranger_share"] <= 0.05
    assert grid["coverage"] >= 0.86


@pytest.mark.parametrize("name", HIGHEST_ERROR)
def test_no_worse_grader_is_shipped(name):
    check_errors(name, load_grader(name).manifest.metrics)


# The two quickest to train: one has a thin class, the other crowds the threshold.
@pytest.mark.parametrize("name", ["pulse-nmc-21ah", "pulse-lfp-35ah"])
def test_training_gives_the_shipped_card_s_figures(name, tables, tasks):
    result = fit(tables[name], "pulse", tasks[name].training, published="random-forest")
    metrics = finish(result, name=name).manifest.metrics
    check_errors(name, metrics)
    # Another processor rounds differently, which can tip a choice between learners.
    shipped = load_grader(name).manifest.metrics
    assert metrics["mae_points"] == pytest.approx(shipped["mae_points"], rel=0.05)


@pytest.mark.parametrize("name", HIGHEST_ERROR)
def test_other_types_relabelled_as_its_own_are_not_repurposed(name, tables, tmp_path):
    others = pd.concat(table for other, table in tables.items() if other != name)
    others = others[["cell_id", *U]].assign(nominal_ah=tables[name]["nominal_ah"][0])
    others.to_parquet(tmp_path / "others.parquet")
    grading = grade(tmp_path / "others.parquet", model=name, per_test=True)
    assert (grading.grades["decision"] == "repurpose").mean() <= 0.02
    assert any("drifted" in warning for warning in grading.warnings)


@pytest.mark.parametrize(
    ("name", "other"),
    [
        ("lmo-10ah", "lmo-25ah"),
        ("lmo-25ah", "lmo-26ah"),
        ("lmo-26ah", "lmo-25ah"),
        ("lfp-35ah", "lfp-20ah"),
    ],
)
def test_a_lot_of_a_similar_product_is_not_decided(name, other, tables):
    lot = tables[f"pulse-{other}"].query("campaign == 'retest'")[["cell_id", *U]][:50]
    grading = grade(lot.assign(nominal_ah=tables[f"pulse-{name}"]["nominal_ah"][0]))
    assert grading.decisions == {"retest": 50}


def test_a_wrongly_declared_chemistry_is_pointed_out(tables, tmp_path):
    table = tables["pulse-lfp-20ah"][["cell_id", *U]].assign(nominal_ah=21, chemistry="NMC")
    table.to_parquet(tmp_path / "t.parquet")
    grading = grade(tmp_path / "t.parquet")
    assert grading.grades["reason"].str.contains("is NMC, but the pulse looks like LFP").all()
    assert any("chemistry disagrees" in warning for warning in grading.warnings)


def test_a_real_step_log_is_graded_under_any_name(real, tmp_path):
    log = next(real("pulsebat_worksteps").glob("LMO_C_10_*"))
    named, renamed = (grade(p) for p in (log, shutil.copy(log, tmp_path / "cell.xlsx")))
    assert named.grades["model"].tolist() == ["pulse-lmo-10ah"]
    assert named.grades["soh"][0] == renamed.grades["soh"][0]
    assert named.grades["decision"][0] == "recycle"
    assert "left out" in named.grades["reason"][0]
    assert named.rejected_inputs == 0


def test_shipped_graders_are_real_small_and_hold_no_rows(tables):
    assert sum(path.stat().st_size for path in SHIPPED.rglob("*.*")) < 12e6
    assert {grader.manifest.name for grader in shipped_graders()} == set(HIGHEST_ERROR)
    for grader in shipped_graders():
        table = tables[grader.manifest.name]
        assert grader.manifest.origin == "real"
        for array in np.load(SHIPPED / grader.manifest.name / "weights.npz").values():
            assert len(table) not in array.shape
