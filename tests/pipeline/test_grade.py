import numpy as np
import pandas as pd
import pytest

from cellgrade.pipeline.features import write_features
from cellgrade.pipeline.grade import grade
from cellgrade.pipeline.inputs import extraction
from cellgrade.pipeline.simulate import simulate
from cellgrade.readers.errors import CellgradeError
from cellgrade.readers.files import iter_pulse_table
from cellgrade.readers.hints import Hints

CONTRACT = (
    "cell_id source model soh soh_low soh_high capacity_ah resistance_ohm p_repurpose decision "
    "grade reason"
)
ESTIMATES = ["soh", "soh_low", "soh_high", "p_repurpose", "decision", "soc_estimate_pct"]
U = [f"u{n}" for n in range(1, 22)]


@pytest.fixture
def run(tmp_path, small_grader):
    def graded(table, name="tests.csv", **options):
        table.to_csv(tmp_path / name, index=False)
        return grade(tmp_path / name, **{"model": small_grader} | options)

    return graded


def test_new_cells_get_the_contract_s_columns_and_sound_estimates(run, new_tests):
    grading = run(new_tests)
    grades = grading.grades
    assert list(grades)[:12] == CONTRACT.split()
    assert grades["cell_id"].tolist() == new_tests["cell_id"].tolist()
    error = (grades["soh"] - new_tests["soh"]).abs().mean()
    assert error < 0.6 * (new_tests["soh"] - new_tests["soh"].median()).abs().mean()
    assert grades["capacity_ah"].to_numpy() == pytest.approx(21 * grades["soh"], abs=1e-4)
    assert {"repurpose", "recycle"} <= set(grades["decision"])
    assert grades["reason"].str.contains("SIMULATED").all()
    assert len(grading.warnings) == 2
    assert "SIMULATED" in grading.warnings[0]
    assert "25 °C is assumed. A warm cell looks healthier" in grading.warnings[1]


def test_labels_charge_and_the_file_s_name_change_no_estimate(run, new_tests):
    table = new_tests[["cell_id", "nominal_ah", *U]].rename(columns=str.upper)
    table = table.rename(columns={"CELL_ID": "ID", "NOMINAL_AH": "Qn"})
    one = run(table.assign(Q=20.0, SOH=0.95, SOE=0.4, SOC=45), "NMC_SOC_5-90.csv").grades
    other = run(table.assign(Q=9.0, SOH=0.43, SOE="?", SOC=5), "LFP_SOC_5-30.csv").grades
    pd.testing.assert_frame_equal(one[ESTIMATES], other[ESTIMATES], check_exact=True)
    assert one["soh"].notna().all()


def test_bad_rows_are_rejected_by_place_and_cause_and_the_rest_are_graded(run, new_tests):
    table, clean = new_tests.assign(pulse_width_s=5.0), run(new_tests).grades
    table.loc[1, "u7"] = np.nan
    table.loc[2, U] *= 1000
    table.loc[3, "pulse_width_s"] = 3
    table.loc[4, U] *= -1
    table.loc[5, "nominal_ah"] = np.nan
    grading = run(table)
    grades = grading.grades
    causes = ["row 3: u7 is blank", "row 4.*millivolts", "row 5: pulse_width_s is 3.*covers 5"]
    for row, cause in enumerate([*causes, "leads may be swapped", "row 7: nominal_ah"], start=1):
        assert grades["decision"][row] == "rejected"
        assert grades["reason"][row : row + 1].str.contains(f"tests.csv.*{cause}").all()
    assert grading.rejected_inputs == 5
    pd.testing.assert_frame_equal(grades[ESTIMATES][6:], clean[ESTIMATES][6:])


def test_several_tests_give_one_verdict_that_tells_of_a_bad_one(run, new_tests):
    once = run(new_tests).grades
    table = pd.concat([new_tests] * 3, ignore_index=True)
    table.loc[0, "u3"] = np.nan
    grading = run(table)
    pd.testing.assert_frame_equal(grading.grades[ESTIMATES], once[ESTIMATES])
    assert "left out 1 test" in grading.grades["reason"][0]
    assert "row 2: u3 is blank" in grading.grades["reason"][0]
    assert grading.rejected_inputs == 1
    assert len(run(table, per_test=True).grades) == 90


def test_the_same_id_at_two_sizes_is_two_cells(run, new_tests):
    grades = run(pd.concat([new_tests[:2], new_tests[:2].assign(nominal_ah=10)])).grades
    assert grades["capacity_ah"].div(grades["soh"]).round().tolist() == [21, 21, 10, 10]


def test_one_deeply_discharged_test_quarantines_its_cell(run, new_tests):
    flat = new_tests[:1].copy()
    flat[U] -= 2.2
    grades = run(pd.concat([new_tests, flat])).grades
    assert grades["decision"].eq("quarantine").tolist() == [True] + [False] * 29
    assert grades["p_repurpose"][0] == 0


@pytest.mark.parametrize("fault", ["size", "chemistry", "contact", "direction", "flat"])
def test_cells_unlike_the_training_cells_are_never_repurposed(run, new_tests, fault):
    table, response = new_tests, new_tests[U].sub(new_tests["u1"], axis=0)
    current = np.r_[0, np.outer([0.5, -0.5, 1, -1, 1.5], [1, 1, 0, 0]).ravel()] * 21
    if fault == "size":
        table["nominal_ah"] = 10
    elif fault == "chemistry":
        table["chemistry"] = "LFP"
    else:
        change = {"contact": 0.005 * current, "direction": -2 * response, "flat": -response}
        table[U] += change[fault]
    grading = run(table)
    assert set(grading.grades["decision"]) <= {"retest", "rejected"}
    assert (grading.grades["grade"] == "").all()
    assert any("drifted" in warning for warning in grading.warnings)


def test_threshold_and_risks_move_decisions_and_no_estimate(run, new_tests):
    usual, high = run(new_tests), run(new_tests, threshold=0.9)
    careful = run(new_tests, repurpose_risk=0.001, recycle_risk=0.001)
    pd.testing.assert_frame_equal(usual.grades[ESTIMATES[:3]], high.grades[ESTIMATES[:3]])
    assert high.decisions.get("repurpose", 0) < usual.decisions["repurpose"]
    assert careful.decisions["retest"] > usual.decisions.get("retest", 0)
    with pytest.raises(CellgradeError, match="threshold is 80"):
        run(new_tests, threshold=80)


def test_without_a_model_the_type_picks_the_grader_or_says_how_to_train_one(run, new_tests):
    table = new_tests[:4].assign(nominal_ah=[21, 10, 4.4, 21], chemistry=["NMC", "", "NMC", "LFP"])
    grades = run(table, model=None).grades
    assert grades["model"].tolist() == ["pulse-nmc-21ah", "pulse-lmo-10ah", "", ""]
    assert grades["decision"][1:].tolist() == ["retest", "rejected", "rejected"]
    assert grades["reason"][2:].str.contains("cellgrade train").all()


@pytest.mark.parametrize("form", ["bdf", "steps"])
def test_cycler_files_give_the_table_s_grades_beside_broken_files(tmp_path, small_grader, form):
    tests = pd.read_csv(simulate(tmp_path / "table", cells=4)[0])
    simulate(tmp_path / "files", cells=4, form=form)
    write_features(tmp_path / "files", "pulse", tmp_path / "read.parquet")
    read = pd.read_parquet(tmp_path / "read.parquet")[U]
    assert read.to_numpy() == pytest.approx(tests[U].to_numpy(), abs=2e-3)  # another day's noise
    table = grade(tests.assign(**read), model=small_grader).grades
    (tmp_path / "files" / "z-empty.csv").touch()
    (tmp_path / "files" / "z-junk.xlsx").write_bytes(b"PK\x03\x04 not a workbook")
    grades = grade([tmp_path / "files", tmp_path / "gone.csv"], model=small_grader).grades
    assert grades["soh"][:4].to_numpy() == pytest.approx(table["soh"], abs=0.001)
    assert grades["decision"][4:].tolist() == ["rejected"] * 3
    assert grades["cell_id"][4:].tolist() == ["z-empty", "z-junk", "gone"]


def test_a_streamed_table_gives_the_same_grades(run, new_tests, monkeypatch, tmp_path):
    whole, chunks = run(pd.concat([new_tests] * 200), per_test=True).grades, []

    def in_small_chunks(path, hints):
        for chunk in iter_pulse_table(path, hints, rows=2500):
            chunks.append(len(chunk))
            yield chunk

    monkeypatch.setattr(extraction, "_STREAM_FROM_BYTES", 0)
    monkeypatch.setattr(extraction, "iter_pulse_table", in_small_chunks)
    run(pd.concat([new_tests] * 200), per_test=True, out=tmp_path / "grades.parquet")
    assert (max(chunks), sum(chunks)) == (2500, 6000)
    pd.testing.assert_frame_equal(pd.read_parquet(tmp_path / "grades.parquet"), whole)
    assert whole["soh"][-30:].tolist() == run(new_tests).grades["soh"].tolist()


def test_outputs_never_replace_an_input_and_leave_nothing_else_behind(run, new_tests, tmp_path):
    with pytest.raises(CellgradeError, match="overwrite the input"):
        run(new_tests, out=tmp_path / "tests.csv")
    table = new_tests.drop(columns="nominal_ah")
    run(table, out=tmp_path / "g.xlsx", report=tmp_path / "g.html", hints=Hints(nominal_ah=21))
    assert sorted(path.name for path in tmp_path.iterdir()) == ["g.html", "g.xlsx", "tests.csv"]
    assert "On cells that it never saw" in (tmp_path / "g.html").read_text(encoding="utf-8")


def test_one_id_is_one_cell_unless_its_size_clearly_differs(run, new_tests):
    flat = new_tests[:1].assign(nominal_ah=21.2, u1=0.5)
    grades = run(pd.concat([new_tests[:1], flat, new_tests[:1].assign(nominal_ah=4)]), model=None)
    assert grades.grades["decision"].tolist() == ["quarantine", "rejected"]


def test_tests_that_disagree_are_pointed_out(run, new_tests):
    two = new_tests.sort_values("soh").iloc[[3, -4]].assign(cell_id="one")
    grades = run(two).grades
    assert grades["decision"].tolist() == ["retest"]
    assert "tests disagree" in grades["reason"][0]


def test_usual_spellings_of_a_chemistry_change_nothing(run, new_tests):
    table = new_tests[:4].assign(chemistry=["NMC811", "ncm-523", "Li-ion", "unknown"])
    assert run(table).grades["reason"].tolist() == run(new_tests[:4]).grades["reason"].tolist()


def test_earlier_grades_are_known_by_their_headings_alone(new_tests, small_grader, tmp_path):
    new_tests.to_csv(tmp_path / "tests.csv", index=False)
    (tmp_path / "grades.csv").write_text("cell_id,p_repurpose,decision\nA,1,retest\nB,1,a,b,c,d\n")
    assert len(grade(tmp_path, model=small_grader, out=tmp_path / "grades.csv").grades) == 30


def test_earlier_grades_in_the_input_folder_are_replaced(new_tests, small_grader, tmp_path):
    new_tests.to_csv(tmp_path / "tests.csv", index=False)
    for _ in range(2):
        assert len(grade(tmp_path, model=small_grader, out=tmp_path / "grades.csv").grades) == 30
    before, named = (tmp_path / "grades.csv").read_bytes(), sorted(tmp_path.glob("*.csv"))
    with pytest.raises(CellgradeError, match="overwrite the input"):
        grade(named, model=small_grader, out=tmp_path / "grades.csv")
    assert (tmp_path / "grades.csv").read_bytes() == before
