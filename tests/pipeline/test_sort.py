import re

import numpy as np
import pandas as pd
import pytest

from cellgrade.pipeline.match import match
from cellgrade.pipeline.scoring.verdict_table import COLUMNS
from cellgrade.pipeline.simulate import simulate
from cellgrade.pipeline.sort import sort
from cellgrade.readers.errors import CellgradeError
from cellgrade.readers.hints import Hints


@pytest.fixture(scope="module")
def _labelled(tmp_path_factory):
    return pd.read_csv(simulate(tmp_path_factory.mktemp("lot"), cells=60, seed=3)[0])


@pytest.fixture
def tests(_labelled):
    return _labelled.drop(columns="soh")


@pytest.fixture
def capacities(_labelled):
    return _labelled[["cell_id"]].assign(capacity_ah=(21 * _labelled["soh"]).round(3))


def by_id(sorting):
    return sorting.grades.set_index("cell_id")


def discharge(hours, celsius=25):
    """A capacity test at 10 A, from a rested full cell."""
    share = np.linspace(0, 1, 200)
    columns = {
        "Time (s)": np.r_[0, 119, 120 + 3600 * hours * share],
        "Voltage (V)": np.r_[4.18, 4.18, 4.1 - 0.7 * share - 0.6 * share**20],
        "Current (A)": np.r_[0, 0, np.full(200, -10)],
    }
    return pd.DataFrame(columns).assign(**{"Temperature (C)": celsius})


def test_the_sheets_carry_a_lot_to_its_end_and_lose_nothing(tests, capacities, tmp_path):
    tests.to_csv(tmp_path / "tests.csv", index=False)
    truth, out, sheet, typed = capacities.set_index("cell_id")["capacity_ah"], "s.csv", None, {}
    while (sorting := sort(tmp_path, out=tmp_path / out, cells=sheet, next=6)).next_cells:
        assert (
            sorted(sorting.grades["test_order"].dropna())
            == [*range(1, 7)][: len(sorting.next_cells)]
        )
        assert set(by_id(sorting)["decision"][sorting.next_cells]) == {"retest"}
        assert (
            sort(tmp_path, out=tmp_path / out, cells=sheet, next=6).next_sheet == sorting.next_sheet
        )
        sheet, done = sorting.next_sheet, sorting.next_cells[:4]  # the rest stay blank
        rows = pd.read_csv(sheet, index_col="cell_id")
        rows.loc[done, "capacity_ah"] = truth[done]
        rows.loc[done, "who"] = "Ann"
        rows.to_csv(sheet, sep=",")
        typed[sheet] = sheet.read_bytes()
    grades = by_id(sorting)
    measured = grades[grades["basis"] == "measured"]
    assert list(sorting.grades)[: len(COLUMNS) + 2] == [*COLUMNS, "basis", "test_order"]
    assert (set(sorting.decisions), sorting.rejected_inputs) == ({"repurpose", "recycle"}, 0)
    assert 8 <= len(measured) == (pd.read_csv(sheet)["who"] == "Ann").sum() < 30
    assert measured["capacity_ah"].tolist() == truth[measured.index].tolist()
    assert all(path.read_bytes() == content for path, content in typed.items())
    assert (truth[grades["decision"] == "repurpose"] < 0.8 * 21).sum() <= 1
    assert len(match(tmp_path / out, 2, 2).packs)
    forgetful = sort(tmp_path, out=tmp_path / out)
    assert forgetful.decisions == sorting.decisions
    assert sheet.read_bytes() == typed[sheet]


def test_the_order_of_the_rows_changes_nothing(tests, capacities):
    first, second = (
        by_id(sort(table, cells=capacities[:15])).sort_index() for table in (tests, tests[::-1])
    )
    pd.testing.assert_frame_equal(first, second)
    assert "repurpose" in set(first["decision"][first["basis"] == "estimated"])


def test_products_are_sorted_apart_even_where_they_share_ids(tests, capacities, tmp_path):
    tests.to_csv(tmp_path / "a.csv", index=False)
    tests[:20].assign(nominal_ah=10).to_csv(tmp_path / "b.csv", index=False)
    cells = capacities[:15].assign(file="a.csv")
    sorting = sort(tmp_path, cells=cells, out=tmp_path / "s.csv")
    own, other = (sorting.grades[sorting.grades["model"] == f"lot NMC {n} Ah"] for n in (21, 10))
    assert own["soh"].tolist() == sort(tests, cells=capacities[:15]).grades["soh"].tolist()
    assert (set(other["decision"]), other["test_order"].count()) == ({"retest"}, 8)
    sheet = pd.read_csv(sorting.next_sheet)
    sheet.loc[sheet["file"].str.endswith("b.csv", na=False), "capacity_ah"] = 9
    again = sort(tmp_path, cells=sheet, out=tmp_path / "s.csv").grades
    assert (again["basis"] == "measured").groupby(again["model"]).sum().tolist() == [8, 15]
    vague = by_id(sort([tmp_path / "a.csv", tmp_path / "b.csv"], cells=capacities[:1]))
    assert vague["decision"]["SIM-001"].tolist() == ["rejected"] * 2
    assert "'SIM-001' stands for 2 different cells" in vague["reason"]["SIM-001"].iloc[0]


def test_a_capacity_test_is_a_measurement_and_a_safety_sign_wins(tests, tmp_path):
    tests.to_csv(tmp_path / "tests.csv", index=False)
    discharge(1.9).to_csv(tmp_path / "SIM-001.csv", index=False)
    discharge(1.9, celsius=80).to_csv(tmp_path / "SIM-002.csv", index=False)
    discharge(1.5).to_csv(tmp_path / "other.csv", index=False)
    sorting = sort([tmp_path, discharge(2)], hints=Hints(nominal_ah=21))
    grades = by_id(sorting).loc[["SIM-001", "SIM-002", "other", "DataFrame 5"]]
    assert grades["decision"].tolist() == ["repurpose", "quarantine", "recycle", "repurpose"]
    np.testing.assert_allclose(grades["capacity_ah"], [19, 19, 15, 20], rtol=0.01)
    assert (len(sorting.grades), sorting.rejected_inputs) == (62, 0)


def test_no_cell_without_a_usable_short_test_is_lost(tests, capacities, tmp_path):
    tests.loc[:1, "u7"] = np.nan
    tests.to_csv(tmp_path / "tests.csv", index=False)
    discharge(1.9)[:60].to_csv(tmp_path / "part.csv", index=False)
    (tmp_path / "junk.csv").write_text("a,b\n1,2\n")
    sorting = sort(tmp_path, cells=capacities[1:], hints=Hints(nominal_ah=21))
    grades = by_id(sorting)
    assert grades["decision"][["SIM-001", "junk", "part"]].tolist() == [*["rejected"] * 2, "retest"]
    assert "row 2: u7 is blank" in grades["reason"]["SIM-001"]
    assert "needs a capacity test" in grades["reason"]["SIM-001"]
    assert grades["basis"]["SIM-002"] == "measured"
    assert (sorting.next_cells, sorting.rejected_inputs) == (["part"], 4)


def test_a_discharge_that_is_no_capacity_says_why_beside_a_short_test(tests, tmp_path):
    discharge(1.9)[:120].to_csv(tmp_path / "SIM-001.csv", index=False)
    grades = by_id(sort([tests, tmp_path]))
    assert "not taken as the capacity" in grades["reason"]["SIM-001"]


def test_a_cell_driven_into_reverse_is_in_quarantine_and_swapped_leads_are_a_fault():
    sheet = pd.DataFrame({"ID": ["a", "b", "c"], "OCV": [-0.76, -3.7, 3.7], "nominal_ah": 2})
    assert sort(sheet).grades["decision"].tolist() == ["quarantine", "rejected", "retest"]


def test_a_cell_with_several_tests_and_widths_is_one_row(tests, capacities):
    several = pd.concat([tests, tests[:30], tests[:40].assign(pulse_width_s=1.0, u5=3.9)])
    grades = sort(several, cells=capacities[:15]).grades
    np.testing.assert_allclose(
        grades["soh"], sort(tests, cells=capacities[:15]).grades["soh"], atol=0.02
    )


@pytest.mark.parametrize(
    ("rows", "said"),
    [
        ("capacity_ah\nSIM-001,18\nSIM-002,18500", "row 3: capacity_ah is '18500'.*mAh"),
        ("capacity_ah\nSIM-001,18\nSIM-002,85", "row 3: SIM-002 has 404.76 % of its nominal"),
        ("capacity (mAh)\nSIM-001,18000\nSIM-002,18.5", "row 3: SIM-002 has 0.09 % of its"),
        ("capacity_ah\nSIM-001,18\nSIM-002,18.5.", "row 3: capacity_ah is '18.5.', not a number"),
    ],
)
def test_a_wrong_capacity_costs_its_cell_alone_and_names_its_row(tests, tmp_path, rows, said):
    (tmp_path / "c.csv").write_text(f"cell_id,{rows}\n")
    sorting = sort(tests, cells=tmp_path / "c.csv")
    assert sorting.grades["decision"][:2].tolist() == ["repurpose", "rejected"]
    assert re.search(said, sorting.grades["reason"][1])
    assert (sum(bool(re.search(said, w)) for w in sorting.warnings), sorting.rejected_inputs) == (
        1,
        1,
    )


def test_grades_are_no_cells_file(tests):
    with pytest.raises(CellgradeError, match="estimates would pass for measurements"):
        sort(tests, cells=pd.DataFrame({"cell_id": ["SIM-001"], "soh": 0.9, "p_repurpose": 1}))


def test_a_doubtful_capacity_is_kept_and_its_row_named(tests, tmp_path):
    tests.loc[[0, 3], "capacity_ah"] = [15, 18500]
    tests.to_csv(tmp_path / "t.csv", index=False)
    (tmp_path / "c.csv").write_text("cell_id,capacity_ah\nSIM-001,19\nSIM-0O2,18\nSIM-003,0.85\n")
    sorting = sort(tmp_path / "t.csv", cells=tmp_path / "c.csv")
    grades, said = by_id(sorting), "\n".join(sorting.warnings)
    assert "SIM-001 has 2 capacities, 15 Ah (t.csv, row 2) and 19 Ah (c.csv, row 2)" in said
    assert "c.csv, row 3: 'SIM-0O2' is in no test file" in said
    assert "c.csv, row 4: SIM-003 has 4.05 %" in said
    assert "t.csv, row 5: capacity_ah is '18500" in said
    assert grades.loc["SIM-001", ["decision", "capacity_ah"]].tolist() == ["recycle", 15]
    assert "SIM-0O2" not in grades.index


@pytest.mark.parametrize("measured", [0, 12])
def test_an_output_is_not_written_over_capacities(tests, capacities, tmp_path, measured):
    out, cells = tmp_path / "s.csv", capacities[:measured]
    capacities.to_csv(out, index=False)
    with pytest.raises(CellgradeError, match="holds measured capacities"):
        sort(tests, out=out)
    grades = sort(tests, cells=cells).grades
    grades.loc[20, "capacity_ah"] = 17.3
    grades.to_csv(out, index=False)
    with pytest.raises(CellgradeError, match="row 22: a capacity seems to be typed"):
        sort(tests, cells=cells, out=out)
    assert sort(tests, cells=capacities[:21], out=out).next_cells


def test_a_folders_cells_file_is_read_beside_the_sheet(tmp_path):
    simulate(tmp_path, cells=3, form="bdf", unlabelled=True)
    facts = pd.read_csv(tmp_path / "cells.csv").assign(hazard=["swollen", "", ""])
    facts.to_csv(tmp_path / "cells.csv", index=False)
    sheet = pd.DataFrame({"cell_id": ["SIM-001", "SIM-002"], "capacity_ah": 16.8})
    sorting = sort(tmp_path, cells=sheet)
    assert sorting.grades["decision"].tolist() == ["quarantine", "repurpose", "retest"]
    assert sorting.rejected_inputs == 0


def test_a_grader_that_fits_saves_tests_and_another_does_no_harm(tests, capacities, small_grader):
    def tested(model):
        asked = []
        while more := sort(
            tests, model=model, cells=capacities[capacities["cell_id"].isin(asked)]
        ).next_cells:
            asked += more
        return len(asked)

    alone = tested(None)
    assert tested(small_grader) < alone
    assert tested("pulse-lfp-35ah") <= alone + 2


def test_the_command_takes_a_simulated_lot_to_verdicts(shell, tmp_path):
    simulate(tmp_path / "lot", cells=30, unlabelled=True)
    command = ("cellgrade", "sort", "lot", "--out", "s.csv", "--next", "22", "--report", "r.html")
    assert "30 retest" in shell(*command, cwd=tmp_path)
    assert "Test these next (22)" in (tmp_path / "r.html").read_text()
    shell("cellgrade", "simulate", "lot", "--measure", "s.csv", cwd=tmp_path)
    (tmp_path / "lot" / "<i>.csv").write_text("a,b\n")
    said = shell(*command, cwd=tmp_path, status=1)
    assert "22 capacity tested" in said
    assert "SIMULATED" in said
    page = (tmp_path / "r.html").read_text()
    assert (page.count("<circle"), "<th>&lt;i&gt;</th>" in page) == (22, True)
