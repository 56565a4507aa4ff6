"""A user's own pulse protocol, or sheet of measurements, through every command. Simulated cells."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from cellgrade import CellgradeError, grade, simulate, sort, suggest, train, write_features
from cellgrade.features.safety import SafetyLimits
from cellgrade.features.sets import feature_set
from cellgrade.models.settings import Training
from cellgrade.pipeline.datasets.folder.source import SOURCE
from cellgrade.pipeline.inputs.extraction import Request, describe, extract_file
from cellgrade.pipeline.serving import _Model
from cellgrade.pipeline.training.finishing import finish
from cellgrade.pipeline.training.task_fit import fit

CASES = Path(__file__).parents[1] / "fixtures" / "cases"
HPPC = CASES / "hppc8"
INPUTS = ("rested_voltage_v", "input_ir1khz_mohm", "input_dcir_ohm")


def meter_sheet(count, seed):
    random = np.random.default_rng(seed)
    soh = random.uniform(0.6, 1, count)
    return pd.DataFrame(
        {
            "No": range(1, count + 1),
            "Cell ID": [f"c{seed}-{n}" for n in range(count)],
            "Reading": range(101, count + 101),
            "Nominal (mAh)": 2500,
            "Capacity (mAh)": (2500 * soh).round(),
            "Energy (Wh)": 9 * soh,
            "OCV (V)": random.uniform(3.4, 4, count).round(3),
            "IR 1 kHz (mΩ)": (20 / soh + random.normal(0, 1.5, count)).round(1),
            "DCIR (ohm)": (0.04 / soh + random.normal(0, 0.002, count)).round(4),
            "Remark": "fine",
        }
    )


def slower(name, folder):
    samples = pd.read_csv(HPPC / f"{name}.csv")
    samples["Time (s)"] *= 1.5
    samples.to_csv(folder / f"slow-{name}.csv", index=False)
    return folder / f"slow-{name}.csv"


@pytest.fixture(scope="module")
def hppc_grader(tmp_path_factory, quick_params):
    folder = shutil.copytree(HPPC, tmp_path_factory.mktemp("hppc") / "lot")
    with (folder / "cells.csv").open("a") as cells:
        cells.write(f"{slower('h0', folder).name},2,1.0\n")
    return train(folder, folder.parent / "grader", params=quick_params)


@pytest.fixture(scope="module")
def table_grader(tmp_path_factory, quick_params):
    out = tmp_path_factory.mktemp("table") / "grader"
    return train(meter_sheet(80, 0), out, kind="table", params=quick_params)


def test_train_takes_the_commonest_protocol_and_says_what_it_left_out(hppc_grader):
    assert (hppc_grader.manifest.kind, hppc_grader.manifest.metrics["tests"]) == ("any-pulse", 8)
    assert "10 s of discharge at 2 A, 40 s of rest, 10 s of charge at 1.5 A" in hppc_grader.card
    assert "left out 1 tests: it follows another protocol: step 1 lasts 15 s" in hppc_grader.card


def test_grading_names_another_protocol(hppc_grader, tmp_path):
    own, other = grade([HPPC / "h3.csv", slower("h3", tmp_path)], model=hppc_grader).grades.iloc
    assert own["soh"] == pytest.approx(0.88, abs=0.02)
    assert other["decision"] == "rejected"
    assert "step 1 lasts 15 s, not 10 s" in other["reason"]


def test_protocols_are_sorted_apart(hppc_grader, tmp_path):
    others = [slower(name, tmp_path) for name in ("h1", "h2")]
    standard = simulate(tmp_path / "standard", cells=3, nominal_ah=2, unlabelled=True)[0]
    cells = pd.DataFrame({"file": [path.name for path in others], "nominal_ah": 2})
    sorting = sort([HPPC, *others, standard], cells=cells, model=hppc_grader)
    assert (len(sorting.grades), sorting.rejected_inputs) == (13, 0)
    assert "no usable short test" not in " ".join(sorting.grades["reason"])
    assert "15 s of discharge at 2 A" in sorting.summary
    assert len(suggest(HPPC, 3)) == 3


def test_a_capacity_test_alone_points_to_sort():
    reason = grade(CASES / "capacity_test_only.csv").grades["reason"][0]
    assert "capacity test (1.967 Ah), from which `cellgrade sort`" in reason


def test_a_table_is_learned_from_its_measurements_alone(table_grader):
    assert table_grader.manifest.features == INPUTS
    assert table_grader.estimator.preprocessing.level == 0
    assert "disguise" not in table_grader.card
    sheet = meter_sheet(30, 1)
    grades = grade(sheet.drop(columns="Capacity (mAh)"), model=table_grader).grades
    assert (grades["soh"] - sheet["Capacity (mAh)"] / 2500).abs().mean() < 0.035
    assert grades["resistance_ohm"].tolist() == pytest.approx(sheet["DCIR (ohm)"])


@pytest.mark.parametrize(
    ("change", "said"),
    [
        (lambda s: s.drop(columns="DCIR (ohm)"), "no column DCIR (ohm)"),
        (lambda s: s.rename(columns={"DCIR (ohm)": "DCIR (mohm)"}), "the unit differs"),
        (lambda s: s.assign(**{"DCIR (ohm)": 50.5}), "DCIR (ohm) is nowhere near its usual"),
        (lambda s: s.assign(**{"DCIR (ohm)": "OL"}), "DCIR (ohm) is 'OL', not a number"),
    ],
)
def test_a_changed_table_is_named_and_keeps_its_safety_signs(table_grader, change, said):
    sheet = meter_sheet(4, 1).assign(hazard=["leaking", "", "", ""])
    sheet.loc[1, "OCV (V)"] = 1.1
    grades = grade(change(sheet), model=table_grader).grades
    assert grades["decision"].tolist() == ["quarantine"] * 2 + ["rejected"] * 2
    assert said in grades["reason"][3]


def test_a_warm_cell_is_not_taken_for_a_healthy_one(table_grader):
    sheet = meter_sheet(4, 1)
    usual, warm = (
        grade(sheet.assign(temperature_c=celsius), model=table_grader).grades
        for celsius in (25, 33)
    )
    assert (warm["soh"] < usual["soh"]).all()


def test_a_european_sheet_with_units_beside_the_numbers(tmp_path):
    (tmp_path / "a.csv").write_text("Nr;Spannung (mV);Ri\n1;3712;52,5 mΩ\n2;900;61 mΩ\n", "utf-8")
    rows = extract_file(tmp_path / "a.csv", "table")
    assert rows["rested_voltage_v"].tolist() == [3.712, 0.9]
    assert rows["input_ri_mohm"].tolist() == [52.5, 61]
    assert (rows["hazard"] != "").tolist() == [False, True]


def test_a_mangled_omega_and_a_second_rested_voltage(tmp_path):
    (tmp_path / "a.csv").write_text("ID,OCV,Arrival voltage,IR (mΩ)\na,3.7,0.4,52\n", "cp1253")
    row = extract_file(tmp_path / "a.csv", "table").iloc[0]
    assert (row["rested_voltage_v"], row["input_ir_mohm"]) == (3.7, 52)
    assert row["hazard"].startswith("deeply discharged: 0.40 V")


def test_columns_picks_inputs_but_never_a_label(tmp_path, quick_params):
    sheet, out = meter_sheet(20, 0), tmp_path / "rows.csv"
    sheet["Run time (min)"] = sheet["Capacity (mAh)"] / 20
    grader = train(sheet, tmp_path / "g", columns=["dcir,Run time"], params=quick_params)
    assert grader.manifest.features == ("input_dcir_ohm", "input_runtime_min")
    assert "Run time (min) looks like the label in disguise" in grader.card
    assert "disguise" in " ".join(sort(sheet, kind="table").warnings)
    for barred in ("Capacity", "Energy", "No", "Cell ID"):
        assert write_features(sheet, "table", out, columns=[barred])[0] == 0
        assert "cannot be an input" in pd.read_csv(out)["problem"][0]


def test_a_table_is_sorted_to_the_end_with_few_tests():
    sheet = meter_sheet(100, 2)
    true = sheet.pop("Capacity (mAh)").set_axis(sheet["Cell ID"]) / 2500
    measured = suggest(sheet, 5, kind="table")["cell_id"].tolist()
    while True:
        cells = pd.DataFrame({"cell_id": measured, "soh": true[measured].to_numpy()})
        sorting = sort(sheet, kind="table", cells=cells, next=10)
        if not sorting.next_cells:
            break
        measured += sorting.next_cells
    passed = sorting.grades.query("decision == 'repurpose'")["cell_id"]
    assert len(measured) < 50
    assert (true[passed] < 0.8).mean() <= 0.05


def test_cycler_files_beside_a_table_give_capacities_and_safety_signs(tmp_path):
    samples = pd.read_csv(CASES / "arrives_3v47_then_full_cycle.csv")
    samples.rename_axis("No").to_csv(tmp_path / "c1-0.csv")
    shutil.copy(CASES / "bitrode_hot_cell.csv", tmp_path / "c1-1.csv")
    sheet = meter_sheet(5, 1).drop(columns="Capacity (mAh)")
    grades = sort([sheet, tmp_path], kind="table").grades
    assert (len(grades), grades["basis"][0], grades["decision"][1]) == (5, "measured", "quarantine")


def test_a_served_grader_takes_feature_rows(hppc_grader, table_grader, tmp_path):
    for grader, given in ((hppc_grader, HPPC), (table_grader, meter_sheet(9, 1))):
        write_features(given, grader.manifest.kind, tmp_path / "rows.csv")
        served = _Model(grader).predict(pd.read_csv(tmp_path / "rows.csv"))
        expected = grade(given, model=grader).grades
        assert served["soh"].tolist() == expected["soh"].tolist()


@pytest.mark.parametrize("kind", ["any-pulse", "table"])
def test_a_folder_task_records_what_it_learned(kind, tmp_path):
    shutil.copytree(HPPC, tmp_path / "any-pulse")
    (tmp_path / "table").mkdir()
    meter_sheet(12, 0).to_csv(tmp_path / "table" / "meter.csv", index=False)
    options = feature_set(kind).options()
    tests = SOURCE.load(tmp_path, Request(SOURCE.options(path=kind), kind, options, SafetyLimits()))
    describe(tests, kind).to_parquet(tmp_path / "features.parquet")
    training = Training(learners=["ridge"], trials=1, inner_folds=3, folds=3)
    result = fit(pd.read_parquet(tmp_path / "features.parquet"), kind, training)
    grader = finish(result, name=kind, feature_options=options.model_dump())
    assert grader.feature_options != options
    assert grade(tmp_path / kind, model=grader).grades["soh"].notna().all()


def test_estimates_are_never_labels(hppc_grader, tmp_path, quick_params):
    grades = grade(HPPC, model=hppc_grader).grades.assign(nominal_ah=2)
    with pytest.raises(CellgradeError, match="is a table of grades"):
        train(HPPC.glob("h*.csv"), tmp_path / "g", cells=grades)
    grades["basis"] = ["estimated"] + ["measured"] * 7
    grader = train(HPPC.glob("h*.csv"), tmp_path / "g", cells=grades, params=quick_params)
    assert grader.manifest.metrics["tests"] == 7
