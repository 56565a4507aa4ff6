import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from cellgrade.features.cycle_summary import FEATURES
from cellgrade.features.safety import SafetyLimits
from cellgrade.models.evaluation import Plan, cross_validate
from cellgrade.models.metrics import summarise
from cellgrade.models.recipe import Recipe
from cellgrade.models.settings import Training, revised
from cellgrade.pipeline.datasets.salinas.published_tables import CHARACTERISATION, CYCLING, LAYOUTS
from cellgrade.pipeline.datasets.salinas.simulated import characterise
from cellgrade.pipeline.datasets.salinas.source import SOURCE
from cellgrade.pipeline.grade import grade
from cellgrade.pipeline.inputs.extraction import Request, describe
from cellgrade.pipeline.params import read_tasks
from cellgrade.pipeline.simulator.cell import make_cell
from cellgrade.pipeline.simulator.exports import write_bdf
from cellgrade.pipeline.simulator.protocols import characterisation
from cellgrade.pipeline.training.finishing import finish, predictions
from cellgrade.pipeline.training.task_fit import fit, training_rows
from cellgrade.readers.errors import CellgradeError, InputError

KIND = "cycle-summary"
REQUEST = Request(SOURCE.options(), KIND, None, SafetyLimits())
QUICK = Training(threshold=0.6, folds=3, inner_folds=3, learners=("ridge",), with_hazards=True)
FLAT, SHORTED, STOPPED = "SIM-02-2", "SIM-04-3", "SIM-07-2"


def features(root, request=REQUEST):
    return describe(SOURCE.load(root, request), KIND)


def edited(root, folder, name, edit):
    """A copy of the data set, with one table changed."""
    shutil.copytree(root, folder, dirs_exist_ok=True)
    table = pd.read_csv(folder / name, sep=";", dtype="str")
    edit(table).to_csv(folder / name, sep=";", index=False)
    return folder


@pytest.fixture(scope="module")
def fitted(root):
    return fit(features(root), KIND, QUICK, target="future_soh", published="xgboost-classifier")


@pytest.fixture(scope="module")
def grader(fitted):
    return finish(fitted, name="notebook", origin="simulated", horizon=100, reads=SOURCE.reads)


def test_the_real_tables_have_the_published_layout(real):
    root = real("salinas").parent
    assert [layout.difference(root / name) for name, layout in LAYOUTS.items()] == [""] * 3


def test_every_real_cell_is_kept_and_has_the_authors_class(real):
    root = real("salinas").parent
    rows, left_out = training_rows(features(root), KIND, "future_soh", with_hazards=True)
    assert (len(rows), rows["group"].nunique(), left_out) == (100, 16, {})
    assert rows["stopped_early"].equals(rows["future_soh"].isna())
    assert rows["stopped_early"].sum() == 7
    published = pd.read_csv(root / CHARACTERISATION, sep=";")
    assert (rows["future_soh"] >= 0.6).tolist() == (published["y"] == 2).tolist()
    assert rows["hazard"][published["x22"] == 1].str.contains("the recharge took over").all()


def test_the_task_beats_the_published_error_on_real_packs_held_out(real):
    task = read_tasks(Path(__file__).parents[3] / "params.yaml")["notebook"]
    recipe = Recipe.of(FEATURES, revised(task.training, trials=1), task.target)
    table = features(real("salinas").parent)
    held_out = cross_validate(table, recipe, Plan(5, (101,)), final=False, jobs=1).held_out
    metrics = summarise(held_out, task.training.threshold, task.policy)
    assert metrics["mae_high_points"] < 13.1
    assert metrics["accuracy"] >= 0.95


def test_what_was_found_later_changes_no_column(root, tmp_path):
    later = edited(root, tmp_path, CHARACTERISATION, lambda t: t.assign(x29="0,6", x30="x", y=2))
    pd.testing.assert_frame_equal(features(later), features(root))


def test_a_cell_stopped_early_only_if_before_the_horizon(root):
    table = features(root).set_index("cell_id")
    assert table.index[table["stopped_early"]].tolist() == [STOPPED]
    assert "stopped after 40 cycles" in table["note"][STOPPED]
    sooner = features(root, replace(REQUEST, options=SOURCE.options(horizon=40)))
    assert not sooner["stopped_early"].any()
    assert sooner["future_soh"].notna().all()


def test_the_safety_signs_follow_the_limits(root):
    hazards = features(root).set_index("cell_id")["hazard"]
    assert hazards.index[hazards != ""].tolist() == [FLAT, SHORTED]
    assert "deeply discharged" in hazards[FLAT]
    lenient = replace(REQUEST, safety=SafetyLimits(min_arrival_v=0.5, max_charge_ratio=3))
    remaining = set(features(root, lenient)["hazard"])
    assert remaining == {"", "possible internal short: flagged in the data set"}


def test_every_cell_gets_a_verdict_and_the_card_counts_them(fitted, grader):
    rows = predictions(fitted, grader.manifest.policy, "simulated").set_index("cell_id")
    assert len(rows) == 36
    assert rows.index[rows["decision"] == "quarantine"].tolist() == [FLAT, SHORTED]
    verdicts = pd.DataFrame(grader.manifest.metrics["verdicts"])
    assert verdicts.sum(axis=1).to_dict() == rows["decision"].value_counts().to_dict()
    assert verdicts["stopped_early"][rows["decision"][STOPPED]] == 1
    for words in ("| stopped early |", "| Safety sign |", SOURCE.reads[0]):
        assert words in grader.card


def test_unasked_cells_with_a_safety_sign_are_left_out_and_counted(root):
    rows, left_out = training_rows(features(root), KIND, "future_soh")
    assert not {FLAT, SHORTED} & set(rows["cell_id"])
    assert list(left_out.values()) == [2]


def test_a_grader_of_the_table_reads_cycler_files_at_its_current(grader, tmp_path):
    rng = np.random.default_rng(1)
    for name, soh in (("sound", 0.92), ("worn", 0.55)):
        cell = make_cell("NMC", 2.6, soh, rng, series_ohm=0.03)
        write_bdf(tmp_path / f"{name}.csv", characterise(cell, rng))
    write_bdf(tmp_path / "slower.csv", characterisation(cell, rng, 3.0))
    grades = grade(tmp_path, model=grader).grades.set_index("cell_id")
    expected = {"sound": "repurpose", "worn": "recycle", "slower": "rejected"}
    assert grades["decision"].to_dict() == expected
    assert "discharge_c_rate is 0.3" in grades["reason"]["slower"]


@pytest.mark.parametrize(
    ("name", "edit", "message"),
    [
        (CHARACTERISATION, lambda t: t.drop(columns="x14"), "has no column x14"),
        (CHARACTERISATION, lambda t: t.assign(x13=t["x13"].shift()), "row 2, column x13.*a number"),
        (CHARACTERISATION, lambda t: t.assign(Code=t["Code"].shift()), "row 2.*pack is not named"),
        (CHARACTERISATION, lambda t: pd.concat([t, t.head(1)]), "row 38.*listed twice"),
        (CYCLING, lambda t: t.assign(**{"7": "lost"}), "row 2, column 7.*a number"),
        (CYCLING, lambda t: t.iloc[1:], "SIM-01-1 is not in both"),
        (CYCLING, lambda t: pd.DataFrame(), "it is no table"),
    ],
)
def test_a_damaged_table_is_named_with_the_place(root, tmp_path, name, edit, message):
    with pytest.raises(InputError, match=f"{Path(name).name}.*{message}"):
        SOURCE.load(edited(root, tmp_path, name, edit), REQUEST)


def test_features_that_need_a_time_series_are_refused(root):
    with pytest.raises(CellgradeError, match="features: cycle-summary"):
        SOURCE.load(root, replace(REQUEST, features="cycle"))
