"""A lot's files as people keep them: nothing that is typed is lost, and no cell is invented."""

import re
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from cellgrade import CellgradeError, Hints, match, sort
from cellgrade.pipeline.sorting.next_sheets import write_sheet

CASES = Path(__file__).parents[2] / "fixtures" / "cases" / "lots"
HINTS = Hints(nominal_ah=2.5)


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(CASES, tmp_path / "lots"))

    def run(*cells, inputs="lot.csv", out="o.csv", **options):
        sorting = sort(inputs, cells=list(cells), out=out, **{"hints": HINTS, **options})
        sorting.grades.index = sorting.grades["cell_id"].rename(None)
        return sorting

    return run


def read(path):
    reader = pd.read_excel if Path(path).suffix == ".xlsx" else pd.read_csv
    return reader(path, dtype=str, keep_default_na=False)


def edit(path, cell, **typed):
    """Type in the cell's row, or in a new one."""
    rows = read(path)
    at = next(iter(rows.index[rows["cell_id"] == cell]), len(rows))
    for name, value in {"cell_id": cell, **typed}.items():
        rows.loc[at, name] = str(value)
    rows.to_csv(path, index=False)


def said(sorting, words):
    return sum(words in warning for warning in sorting.warnings)


def test_every_cells_file_is_read(run, shell):
    files = ("--cells", "first_sheet.csv", "--cells", "second_sheet.csv")
    shell("cellgrade", "sort", "lot.csv", "--nominal-ah", 2.5, "--out", "o.csv", *files, cwd=".")
    grades = read("o.csv").set_index("cell_id")
    assert grades["decision"][["014", "001", "002"]].tolist() == ["quarantine", *["recycle"] * 2]


def test_an_older_sheet_hides_nothing_of_a_newer_one(run):
    sorting = run("old/s-next-1.csv", out="old/s.csv")
    assert sorting.grades["decision"][["014", "001"]].tolist() == ["quarantine", "recycle"]
    assert read(sorting.next_sheet).set_index("cell_id")["hazard"]["014"] == "swollen"


def test_ids_without_their_zeros_are_matched_and_it_is_said(run):
    sorting = run("zeros_lost.csv")
    assert sorting.grades["capacity_ah"].dropna().to_dict() == {"007": 1.93, "010": 2.14}
    assert (len(sorting.grades), said(sorting, "'7' as '007', '10' as '010'")) == (14, 1)


def test_an_unknown_id_is_no_cell_and_a_hazard_does_not_miss_its_cell(run):
    sorting = run(pd.DataFrame({"cell_id": ["O14", "999"], "capacity_ah": 2}))
    assert (len(sorting.grades), sorting.rejected_inputs) == (14, 2)
    assert said(sorting, "'O14' is in no test file: did you mean 014?")
    with pytest.raises(CellgradeError, match=r"did you mean 014\? It has a hazard"):
        run(pd.DataFrame({"cell_id": ["O14"], "hazard": "swollen"}))


@pytest.mark.parametrize("where", ["o-next-1.csv", "o-next-2.csv"])
def test_a_capacity_is_corrected_by_typing_over_it_in_any_sheet(run, where):
    edit(run().next_sheet, "010", capacity_ah=1.24)
    edit(run().next_sheet, "009", capacity_ah=2.07)
    run()
    edit(where, "010", capacity_ah=2.14)
    for _ in range(2):
        sorting = run()
        assert (sorting.grades["capacity_ah"]["010"], sorting.warnings) == (2.14, [])


def test_of_a_test_and_its_retest_the_lower_counts_and_the_remedy_is_named(run):
    sorting = run("retested.csv")
    assert sorting.grades["capacity_ah"]["007"] == 1.93
    assert said(sorting, "type the right value over it")
    assert run().grades["capacity_ah"]["007"] == 1.93


def test_heading_a_sheet_in_mah_changes_no_copy(run):
    sheet = run("second_sheet.csv").next_sheet
    edit(sheet, "010", capacity_ah=2140)
    read(sheet).rename(columns={"capacity_ah": "capacity (mAh)"}).to_csv(sheet, index=False)
    assert run().grades["capacity_ah"].dropna().to_dict() == {"002": 1.57, "010": 2.14, "014": 2.42}


def test_only_cleared_withdraws_a_hazard_or_a_capacity(run):
    edit(first := run().next_sheet, "010", capacity_ah=2.14, hazard="swollen; dented")
    newest = run().next_sheet
    for sheet in (first, newest):
        edit(sheet, "010", capacity_ah="", hazard="")
    assert run().grades.loc["010", ["decision", "capacity_ah"]].tolist() == ["quarantine", 2.14]
    edit(newest, "010", cleared="yes")
    assert said(run(), "010 stays in quarantine for 'swollen', 'dented'")
    edit(newest, "010", cleared="Swollen; dented; capacity")
    sorting = run()
    assert sorting.grades.loc["010", ["decision", "basis"]].tolist() == ["retest", "estimated"]
    edit(sorting.next_sheet, "010", capacity_ah=2.1, hazard="swollen")
    assert run().grades.loc["010", ["decision", "capacity_ah"]].tolist() == ["quarantine", 2.1]


def test_a_finished_lot_keeps_what_a_forgotten_file_said(run):
    assert run("typo.csv", "first_sheet.csv").next_sheet is None
    sorting = run()
    assert sorting.decisions == {"recycle": 7, "repurpose": 6, "quarantine": 1}
    assert said(sorting, "by the earlier output alone") == 2


def test_words_in_the_notes_name_the_cell_once(run):
    edit(run().next_sheet, "010", capacity_ah=2.14, notes="a bit Swollen")
    edit(run().next_sheet, "009", capacity_ah=2.07, notes="not hot, photo taken")
    sorting = run()
    assert sorting.warnings[0].endswith("write its sign in a column headed hazard")
    assert (said(sorting, "010 ('a bit Swollen')"), said(sorting, "009")) == (1, 0)
    assert "Swollen" in sorting.grades["reason"]["010"]


def test_a_measurement_far_from_its_estimate_is_named(run):
    sorting = run("typo.csv")
    assert said(sorting, "check the figure: 001 has 2.5 Ah (typo.csv, row 2) against about 1.")
    assert sorting.grades["reason"].str.contains("check this capacity").sum() == 1


@pytest.mark.parametrize("measured", [0, 10])
@pytest.mark.parametrize(
    "typed",
    [{"soh": 0.85}, {"capacity_ah": 2.1}, {"soh": 0.84, "capacity_ah": 2.1}, {"soh": "dead"}],
)
def test_a_figure_typed_into_the_output_is_not_overwritten(run, measured, typed):
    run(read("typo.csv")[1 : measured + 1])
    edit("o.csv", "014", **typed)
    before = Path("o.csv").read_bytes()
    with pytest.raises(CellgradeError, match="row 15: a capacity seems to be typed in here"):
        run()
    assert Path("o.csv").read_bytes() == before
    assert (
        run(pd.DataFrame({"cell_id": ["014"], "capacity_ah": 2.1})).grades["capacity_ah"]["014"]
        == 2.1
    )


def test_an_output_that_is_untouched_rounded_or_added_to_is_replaced(run):
    cells = read("typo.csv")[1:10].assign(capacity_ah=["0"] * 8 + ["0.01"])
    assert (run(cells).grades["soh_low"] == 0).any()
    run(hints=Hints(nominal_ah=2.2))
    pd.read_csv("o.csv").round(2).to_csv("o.csv", index=False)
    edit("o.csv", "12", hazard="leaking", buyer="Ann")
    assert run().grades["decision"]["012"] == "quarantine"
    assert read("o.csv").set_index("cell_id")["buyer"]["012"] == "Ann"


@pytest.mark.parametrize("name", ["b.csv", "lot.csv"])
def test_another_lot_with_the_same_ids_does_not_get_these_capacities(run, name):
    run("second_sheet.csv")
    other = read("lot.csv")
    other.assign(**{"IR (mOhm)": other["IR (mOhm)"][::-1].to_numpy()}).to_csv(name, index=False)
    with pytest.raises(CellgradeError, match="output of another lot"):
        run(inputs=name)


def test_packs_and_backups_in_the_lots_folder_give_no_measurements(run):
    Path("L").mkdir()
    shutil.copy("lot.csv", "L")
    before = run(read("typo.csv")[1:11], inputs="L", out="L/o.csv").grades
    match("L/o.csv", 2, 1, "L/packs.csv")
    shutil.copy("L/o.csv", "L/backup.csv")
    after = run(inputs="L", out="L/o.csv")
    assert (after.grades["basis"].tolist(), after.rejected_inputs) == (list(before["basis"]), 0)


def test_a_sign_typed_into_the_output_outlives_an_old_clearance(run):
    edit(run().next_sheet, "010", hazard="hot", cleared="hot")
    run()
    edit("o.csv", "010", hazard="hot")
    assert [run().grades["decision"]["010"] for _ in range(2)] == ["quarantine"] * 2


@pytest.mark.parametrize(
    ("typed", "refusal"),
    [
        ({"Voltage after 14 days": 1.2}, "has a column Voltage after 14 days"),
        ({"Measured mAh": 900}, "has a column Measured mAh"),
        ({"decision": "recycle"}, "a decision seems to be changed here, for 014"),
    ],
)
def test_what_the_output_cannot_take_is_refused(run, typed, refusal):
    run("second_sheet.csv")
    edit("o.csv", "014", **typed)
    with pytest.raises(CellgradeError, match=refusal):
        run()


def test_a_worksheet_added_to_the_output_is_not_deleted(run):
    run(out="o.xlsx")
    with pd.ExcelWriter("o.xlsx", mode="a", engine="openpyxl") as book:
        read("first_sheet.csv").to_excel(book, sheet_name="Mine")
    with pytest.raises(CellgradeError, match="has a worksheet Mine"):
        run(out="o.xlsx")


def test_a_duplicated_row_is_a_retest_and_a_withdrawal_makes_room_for_a_new_value(run):
    edit(run().next_sheet, "010", capacity_ah=1.5)
    sheet = run().next_sheet
    rows = read(sheet)
    again = rows[rows["cell_id"] == "010"].assign(capacity_ah="2.4")
    pd.concat([rows, again]).to_csv(sheet, index=False)
    sorting = run()
    assert sorting.grades["capacity_ah"]["010"] == 1.5
    edit(sorting.next_sheet, "010", capacity_ah=2.2, cleared="capacity")
    assert run().grades["capacity_ah"]["010"] == 2.2


@pytest.mark.parametrize("name", ["Copy of o-next-1.csv", "o-next-1.csv.txt"])
def test_a_sheet_counts_under_the_names_that_saving_gives_it(run, name):
    edit(shutil.copy(run().next_sheet, name), "010", hazard="swollen")
    assert run().decisions["quarantine"] == 1


def test_a_forgotten_option_recalls_nothing_and_cells_that_drop_out_are_named(run):
    run("typo.csv")
    before = Path("o.csv").read_bytes()
    with pytest.raises(CellgradeError, match=r"is left as it is.*nominal_ah is not given"):
        run(hints=Hints())
    assert Path("o.csv").read_bytes() == before
    read("lot.csv")[:12].to_csv("lot.csv", index=False)
    assert said(run(), "in no file now, and so drop out: 013, 014")


def test_a_cell_does_not_inherit_from_one_that_has_left_and_looks_like_it(run):
    sheet = pd.DataFrame({"ID": ["7", "007"], "mAh": [2400, 2300], "hazard": ["hot", ""]})
    run(inputs=sheet)
    assert run(inputs=sheet[1:]).decisions == {"repurpose": 1}


def test_runs_at_once_never_share_a_sheets_name(tmp_path):
    def write(number):
        asked = pd.DataFrame({"cell_id": [f"c{number}"], "file": ""})
        return write_sheet(tmp_path / "o.csv", asked, [])

    with ThreadPoolExecutor(8) as threads:
        sheets = list(threads.map(write, range(8)))
    assert [read(sheet)["cell_id"][0] for sheet in sheets] == [f"c{n}" for n in range(8)]


@pytest.mark.parametrize(
    ("name", "kind"),
    [("freq.csv", "table"), ("five_minutes.csv", "load-step"), ("spectrum.csv", "eis")],
)
def test_the_kind_of_test_is_found_or_its_option_named(run, name, kind):
    sorting = run(inputs=name, hints=Hints(nominal_ah=15))
    assert (f"read as --kind {kind}" in sorting.summary, sorting.rejected_inputs) == (True, 0)
    assert said(run(inputs=name, kind="pulse", out=None), f"it can be read with --kind {kind}")


def test_a_fault_of_every_row_is_told_once_and_the_lot_is_not_finished(run):
    sorting = run(hints=Hints())
    assert (sorting.decisions, len(sorting.warnings)) == ({"rejected": 14}, 1)
    assert "finished" not in sorting.summary


IDS = [
    *("007", "7", "0012", "1E5", "3-4", "4-3", "ab12", "1.10"),
    *(f"90000000000000{number:04}" for number in range(4)),
    *(f"c{number}" for number in range(18)),
]


def as_a_spreadsheet_shows(name):
    if found := re.fullmatch(r"(\d)-(\d)", name):
        return f"0{found[2]}-{['Mar', 'Apr'][int(found[1]) - 3]}"
    if re.fullmatch(r"[\d.]+(E\d)?", name):
        return f"{float(name):.5E}" if "E" in name or len(name) > 11 else f"{float(name):g}"
    return name.upper()


def save(rows, sheet, random):
    """In another order and dialect, perhaps with the ids mangled, perhaps under another name."""
    rows = rows.sample(frac=1, random_state=random)[random.permutation(rows.columns)]
    if random.random() < 0.6:
        rows["cell_id"] = rows["cell_id"].map(as_a_spreadsheet_shows)
    form = random.integers(4)
    if form == 0:
        rows.to_excel(sheet.with_suffix(".xlsx"), index=False)
    elif form == 1:
        for name in ("capacity_ah", "copied_value"):
            rows[name] = rows[name].str.replace(".", ",")
        rows.to_csv(sheet, index=False, sep=";", encoding="utf-8-sig")
    else:
        rows.to_csv(sheet.with_stem(sheet.stem + " (1)" * int(form == 2)), index=False)


@pytest.mark.parametrize("seed", range(4))
def test_a_tired_operator_loses_nothing_and_invents_no_cell(tmp_path, seed):
    random = np.random.default_rng(seed)
    true = pd.Series(random.uniform(1.6, 2.4, len(IDS)).round(3), IDS)
    resistance = 100 / true.to_numpy() + random.normal(0, 8, len(IDS))
    meter = pd.DataFrame({"Cell ID": IDS, "IR (mOhm)": resistance.round(1)})
    meter.to_csv(tmp_path / "meter.csv", index=False)
    measured, unsafe, unfilled, given = set(), set(), {}, []
    for turn in range(7):
        some = [path for path in given if path.exists() and random.random() < 0.3]
        some += given[-1:] if given and "own" in given[-1].name and given[-1].exists() else []
        sorting = sort(tmp_path / "meter.csv", cells=some, out=tmp_path / "o.csv", hints=HINTS)
        grades = sorting.grades.set_index("cell_id")
        assert (list(grades.index), sorting.rejected_inputs) == (IDS, 0), sorting.warnings
        assert set(grades.index[grades["decision"] == "quarantine"]) == unsafe
        known = grades["capacity_ah"][grades["basis"] == "measured"]
        assert known.to_dict() == true[sorted(measured)].to_dict()

        if given and random.random() < 0.3:
            given[random.integers(len(given))].unlink(missing_ok=True)
        if random.random() < 0.3:
            save_output = read(tmp_path / "o.csv")
            save_output["cell_id"] = save_output["cell_id"].map(as_a_spreadsheet_shows)
            save_output[::-1].to_csv(tmp_path / "o.csv", index=False)
        if sorting.next_sheet and sorting.next_sheet not in given:
            unfilled.setdefault(sorting.next_sheet, read(sorting.next_sheet))
        if not unfilled or random.random() < 0.3:  # the results go in a file of the operator's own
            name = IDS[random.integers(len(IDS))]
            given.append(tmp_path / f"own{turn}.csv")
            given[-1].write_text(f"Cell,Capacity\n{name},{1000 * true[name]:.0f}\n")
            measured.add(name)
            continue
        given.append(list(unfilled)[random.integers(len(unfilled))])  # not always the newest
        rows = unfilled.pop(given[-1])
        done = (rows["test_order"] != "") & (random.random(len(rows)) < 0.7)
        rows.loc[done, "capacity_ah"] = rows["cell_id"][done].map(true).astype(str)
        swollen = random.random(len(rows)) < 0.1
        rows.loc[swollen, "hazard"] = "swollen"
        measured |= set(rows["cell_id"][done])
        unsafe |= set(rows["cell_id"][swollen])
        save(rows, given[-1], random)
    assert len(measured) > 5


def test_the_real_salvage_lot_runs_to_a_verdict_for_every_cell(real, tmp_path):
    lot = pd.read_csv(real("salinas/salinas_1034_linked_audit.csv"))
    sheet = lot[["Code", "Model", "Cn", "Vo", "Corrosion", "Burns", "Holes"]].set_axis(
        ["group", "Model", "nominal_ah", "Voltage", "hazard", "hazard 2", "hazard 3"], axis=1
    )
    sheet.index = lot.index = pd.Index([f"{n:04}" for n in range(len(lot))], name="Cell ID")
    options = {"out": tmp_path / "o.csv", "threshold": 0.7, "next": 150}
    while (sorting := sort(sheet, kind="table", **options)).next_sheet:
        rows = read(sorting.next_sheet)
        asked = rows["test_order"] != ""
        rows.loc[asked, "capacity_ah"] = rows["cell_id"][asked].map(lot["Ct"]).astype(str)
        rows.to_csv(sorting.next_sheet, index=False)
    assert (sorting.decisions["quarantine"], sorting.rejected_inputs) == (1034 - 677, 0)
    assert sorting.grades["final"].all() and len(sorting.grades) == 1034
