"""The Zhu, UConn, Stanford and NASA sources, on simulated files and on the real ones."""

from pathlib import PurePosixPath

import numpy as np
import pandas as pd
import pytest

from cellgrade.features.safety import SafetyLimits
from cellgrade.features.sets import feature_set
from cellgrade.pipeline.datasets.nasa import simulated as nasa
from cellgrade.pipeline.datasets.nasa.reader import iter_references
from cellgrade.pipeline.datasets.sources import source
from cellgrade.pipeline.datasets.stanford import simulated as stanford
from cellgrade.pipeline.datasets.stanford.reader import is_capacity_test, locate
from cellgrade.pipeline.datasets.uconn import simulated as uconn
from cellgrade.pipeline.datasets.uconn.reader import ageing_group
from cellgrade.pipeline.datasets.zhu import simulated as zhu
from cellgrade.pipeline.inputs.extraction import Request, describe, extract_file
from cellgrade.pipeline.simulator.cell import Rest, make_cell, run
from cellgrade.pipeline.simulator.exports import write_arbin, write_workbook
from cellgrade.readers.hints import Hints
from cellgrade.readers.schema import STEP, STEP_TIME, VOLTAGE

KINDS = {
    "zhu": "relaxation",
    "uconn": "rpt-pulse",
    "stanford-eis": "eis",
    "stanford-rpt": "capacity-pulse",
    "nasa": "load-step",
}
START = pd.Timestamp("2025-01-01")


def request_of(name, chemistry="NCA"):
    options = source(name).options(**({"chemistry": chemistry} if name == "zhu" else {}))
    return Request(options, KINDS[name], feature_set(KINDS[name]).options(), SafetyLimits())


def load(name, root, chemistry="NCA"):
    return describe(source(name).load(root, request_of(name, chemistry)), KINDS[name])


def assert_same_inputs(name, one, other, **tolerance):
    inputs = list(feature_set(KINDS[name]).inputs)
    assert set(one["problem"]) == set(other["problem"]) == {""}
    assert one[inputs].notna().mean(axis=None) > 0.8
    np.testing.assert_allclose(one[inputs], other[inputs], **tolerance)


@pytest.mark.parametrize(
    ("name", "telling"),
    [
        ("zhu", "v_120s_v"),
        ("uconn", "step_resistance_ohm"),
        ("stanford-eis", "arc_ohm"),
        ("stanford-rpt", "r_start_3v63_ohm"),
        ("nasa", "r_5s_ohm"),
    ],
)
def test_simulated_cells_can_be_learnt_from(name, telling, tmp_path):
    assert source(name).files(tmp_path, request_of(name)) == []
    source(name).simulate(tmp_path, request_of(name), 0)
    assert source(name).files(tmp_path, request_of(name))
    table = load(name, tmp_path)
    table.to_parquet(tmp_path / "table.parquet")
    assert (table["problem"] != "").sum() == (2 if name == "stanford-eis" else 0)
    table = table[table["problem"] == ""]
    assert set(table["hazard"]) == {""} and table["group"].nunique() >= 16
    assert 0.2 < (table["soh"] >= 0.8).mean() < 0.8
    assert table.groupby("cell_id")["soh"].nunique().max() == 1
    assert abs(table[telling].corr(table["soh"])) > 0.7


@pytest.mark.parametrize("kind", KINDS.values())
def test_no_input_is_a_label_or_a_count(kind):
    leaks = {"soh", "soc_pct", "cycle", "rpt", "start_s", "cumulative_energy_wh", "ageing_group"}
    features = feature_set(kind)
    for name in features.inputs + features.published:
        assert name not in leaks and not name.endswith("_ah")


def zhu_workbook(root, cycles, voltages):
    rows = {"cycle": cycles, "Voltages": voltages, "rate": 0.5, "Tem": 25, "Capacity": 2800.0}
    path = root / "zhu_relaxation" / "Dataset_1_NCA_battery.xlsx"
    write_workbook(path, {"Sheet1": pd.DataFrame(rows)})


def test_a_file_at_one_hertz_gives_the_features_of_zhus_fourteen_points(tmp_path):
    series = zhu.charge_and_rest(make_cell("NCA", 3.5, 0.8), period_s=1).round({VOLTAGE: 5})
    write_arbin(tmp_path / "new.csv", series, START)
    points = series[(series[STEP] == 3) & (series[STEP_TIME] % 120 == 0)][VOLTAGE].iloc[:14]
    zhu_workbook(tmp_path, [1], [str(points.to_numpy())])
    from_file = extract_file(tmp_path / "new.csv", "relaxation")
    from_file[["v_30s_v", "fall_30_120s_v"]] = np.nan
    assert_same_inputs("zhu", load("zhu", tmp_path), from_file, rtol=1e-3)
    assert from_file["cv_hold"].tolist() == [1]


def test_zhu_cells_start_where_the_cycle_does_not_increase_and_bad_rows_stay(tmp_path):
    good = str(np.linspace(4.18, 4.16, 14))
    zhu_workbook(tmp_path, [1, 5, 5, 2, 3], [good, good, good, "[4.18 ... 4.16]", good])
    table = load("zhu", tmp_path)
    assert table["group"].tolist() == ["01", "01", "02", "03", "03"]
    assert table["problem"][3] == "row 5: Voltages is not a list of 14 numbers"
    assert table["soh"].tolist() == pytest.approx([0.8] * 5)


@pytest.mark.parametrize(
    ("chemistry", "rests", "cells"), [("NCA", 22278, 66), ("NCM", 27802, 55), ("blend", 8582, 9)]
)
def test_real_zhu(real, chemistry, rests, cells):
    table = load("zhu", real("zhu_relaxation").parent, chemistry)
    assert (len(table), table["group"].nunique()) == (rests, cells)
    assert table["cell_id"].is_unique and table["soh"].between(0.65, 1.01).all()
    assert table["fit_error_v"].median() < 1e-4


def test_uconn_parts_sort_as_numbers_and_tests_straddle_them(tmp_path):
    for parts in (1, 12):
        uconn.write_parts(tmp_path / str(parts) / "uconn_nmc", 3, cells=1, tests=3, parts=parts)
    whole, cut = (load("uconn", tmp_path / name).drop(columns="source") for name in ("1", "12"))
    pd.testing.assert_frame_equal(whole, cut)
    assert cut["cell_id"].unique().tolist() == ["01-rpt0", "01-rpt1", "01-rpt2"]
    assert cut["soc_pct"].tolist() == [20, 20, 50, 50] * 3
    assert cut["fast_pulse_s"].tolist() == pytest.approx([3] * 12, abs=0.05)
    log = pd.read_csv(tmp_path / "1" / "uconn_nmc" / "rpt_cell_01_part0.csv")
    labels = log[log["State"] == "CCCV DChg"].query("`Segment Key` == 'ref_dchg'")
    labels = labels.groupby("RPT Number")["Capacity (Ah)"].last()
    assert cut["soh"].unique() == pytest.approx(labels / 2.25)
    assert set(cut["first_capacity_ah"]) == {labels[0]}


def test_uconn_raw_prepared_and_cycler_files_meet_in_the_same_features(tmp_path):
    steps = [Rest(60), *uconn.slow_pulse(-1)]
    series = run(make_cell("NMC", 2.25, 0.8), steps, soc=0.4).round({VOLTAGE: 5})
    write_arbin(tmp_path / "new.csv", series, START)
    from_file = extract_file(tmp_path / "new.csv", "rpt-pulse", hints=Hints(nominal_ah=2.25))

    volts = series.loc[series[STEP_TIME] % 1 == 0, VOLTAGE].to_numpy()[-101:]
    row = {"cell_id": 7, "rpt_index": 3, "pulse_type": "dchg", "soc_nominal_pct": 40}
    row |= {"capacity_ah": 1.8, **{f"dv_{s:03d}": v for s, v in enumerate(volts - volts[0])}}
    for name in ("prepared", "raw"):
        (tmp_path / name / "uconn_nmc").mkdir(parents=True)
    pd.DataFrame([row]).to_parquet(tmp_path / "prepared" / "uconn_nmc" / "pulses.parquet")
    raw = series.iloc[:, :3].set_axis(["Time (s)", "Voltage (V)", "Current (A)"], axis=1)
    raw = raw.assign(**{"Week Number": 0, "Step Number": series[STEP], "Pulse SOC": 40})
    raw = raw.assign(**{"Segment Key": "slowpulse", "Capacity (Ah)": 0.0})
    raw.loc[0, ["Segment Key", "Capacity (Ah)"]] = ["ref_dchg", 1.8]
    raw.to_csv(tmp_path / "raw" / "uconn_nmc" / "rpt_cell_07_part0.csv")

    for name in ("prepared", "raw"):
        table = load("uconn", tmp_path / name)
        assert_same_inputs("uconn", table, from_file, rtol=2e-3, atol=1e-7)
        assert table[["group", "ageing_group", "soh"]].iloc[0].tolist() == ["07", "02", 0.8]


def test_real_uconn(real):
    table = load("uconn", real("uconn_nmc/pulses.parquet").parents[1])
    original = pd.read_parquet(real("uconn_nmc/pulses.parquet"))
    assert (len(table), table["group"].nunique()) == (23562, 44)
    assert (original["cell_id"].map(ageing_group) == original["group_id"]).all()
    ours = 100 * table["capacity_ah"] / table["first_capacity_ah"]
    np.testing.assert_allclose(ours, original["soh_pct"])
    assert table[list(feature_set("rpt-pulse").inputs)].notna().all(axis=None)


def stanford_path(root, folder):
    return root / "stanford/diagnostic_tests/RPT_3" / folder / "Channel_1" / "20230116_w9_RPT.xlsx"


def test_a_new_cells_spectrum_gives_the_loaders_features(tmp_path):
    path = stanford_path(tmp_path, "EIS_3/20230116_W8_EIS363").with_stem("20230116_w9_EIS363")
    stanford.write_spectrum(path, make_cell("NMC", 4.85, 0.9), 3.63, np.random.default_rng(0))
    labels = "Battery Name,RPT Number,Discharge Capacity\nw8,3,4.365\nw9,3,4.0\n"
    (tmp_path / "stanford" / "info2.csv").write_text(labels)
    table = load("stanford-eis", tmp_path)
    assert_same_inputs("stanford-eis", table, extract_file(path, "eis"))
    assert (table["cell_id"][0], table["soh"][0]) == ("w8-rpt3", pytest.approx(0.9))
    assert table["rested_v"][0] == pytest.approx(3.63, abs=1e-3)
    assert "the file name says cell w9" in table["note"][0]


@pytest.mark.parametrize("sign", [1, -1])
def test_a_new_cells_capacity_test_gives_the_loaders_features(tmp_path, sign):
    path = stanford_path(tmp_path, "Capacity_test_with_pulses/20230116_w9_RPT")
    cell = make_cell("NMC", 4.85, 0.9)
    stanford.write_capacity_test(path, cell, np.random.default_rng(0), sign=sign)
    table = load("stanford-rpt", tmp_path)
    assert_same_inputs("stanford-rpt", table, extract_file(path, "capacity-pulse"))
    assert table["soh"][0] == pytest.approx(0.9, abs=0.02)
    fastest = cell.series_ohm(cell.soc_at(3.63)) + cell.resistors_ohm[1]
    assert table["r_start_3v63_ohm"][0] == pytest.approx(fastest, rel=0.03)


def test_every_real_capacity_test_path_resolves(real):
    lines = real("stanford/capacity_test_paths.txt").read_text().split()
    paths = list(map(PurePosixPath, lines))
    assert all(map(is_capacity_test, paths))
    labels = pd.read_csv(real("stanford/info2.csv"))
    expected = zip(labels["Battery Name"], labels["RPT Number"], strict=True)
    assert sorted(locate(path)[:2] for path in paths) == sorted(expected)


def test_the_stray_workbook_does_not_make_the_capacity_tests_real(tmp_path):
    stray = stanford_path(tmp_path, "Capacity_test_with_pulses/20230116_w9_RPT")
    write_workbook(stray.with_stem("_Channel_1"), {"Sheet1": pd.DataFrame()})
    (tmp_path / "stanford" / "info2.csv").touch()
    for name in ("stanford-rpt", "stanford-eis"):
        assert source(name).files(tmp_path, request_of(name)) == []


def test_real_stanford_spectra(real):
    root = real("stanford/info2.csv").parents[1]
    table = load("stanford-eis", root)
    usable = table[table["problem"] == ""]
    assert (len(table), len(usable), usable["group"].nunique()) == (238, 222, 6)
    assert 0.0255 < usable["intercept_ohm"].median() < 0.026
    assert usable["soh"].between(0.88, 0.96).all() and set(usable["missing"]) == {""}
    by_path = usable.set_index("source")["cell_id"]
    assert set(by_path.filter(regex="RPT_9.*_v5_EIS326/")) == {"v5-rpt9"}
    assert set(by_path.filter(like="EIS_17-1/")) == {"g1-rpt16", "v5-rpt16", "w8-rpt16"}


def test_a_new_packs_file_gives_the_loaders_features(tmp_path):
    path = tmp_path / "nasa" / "second_life_batteries" / "battery36.csv"
    states = [make_cell("NCA", 2.5, soh, series_ohm=0.012) for soh in (0.9, 0.8)]
    nasa.write_pack(path, states, 5.0, np.random.default_rng(0))
    table = load("nasa", tmp_path)
    from_file = extract_file(path, "load-step", hints=Hints(series_count=2, nominal_ah=2.5))
    assert from_file["load_c_rate"].tolist() == [1, 2, 1, 2]
    assert_same_inputs("nasa", table, from_file[from_file["load_c_rate"] == 1], atol=1e-9)
    assert table["soh"].tolist() == pytest.approx([0.9, 0.8], abs=0.01)
    assert table["rested_v"].tolist() == pytest.approx([4.18] * 2, abs=0.01)
    assert set(table["group"]) == {"2.3+3.6+5.2"}


def write_long_pack_log(path, discharges, seconds=3000):
    """7 V throughout; every second discharge is a reference. Several blocks long."""
    mode = np.tile(np.repeat([0, -1, 0, 1], [600, seconds, 600, 3000]), discharges)
    regular = np.arange(len(mode)) // (seconds + 4200) % 2
    log = pd.DataFrame({"time": np.arange(len(mode)), "mode": mode, "voltage_charger": 7.0})
    log["temperature_battery"] = "23.0"
    log["current_load"] = np.where(mode == -1, 2.5 + 7.5 * regular, np.nan)
    log["mission_type"] = np.where(mode == -1, regular, np.nan)
    log["start_time"] = "2022-07-19 11:10:00" + " " * 100
    log.loc[:2, "voltage_charger"] = 0.0
    log.loc[[700, 9000], "temperature_battery"] = ["-58", "ovf"]
    path.parent.mkdir(parents=True, exist_ok=True)
    log.to_csv(path, index=False)


def test_nasa_energy_and_masked_readings_run_on_across_blocks(tmp_path):
    write_long_pack_log(tmp_path / "battery00.csv", 24)
    references = list(iter_references(tmp_path / "battery00.csv"))
    a_pair_wh = 7 * 12.5 * 3000 / 3600
    assert [one.cumulative_energy_wh for one in references] == pytest.approx(
        a_pair_wh * np.arange(12)
    )
    assert [one.masked for one in references] == [4, 1] + [0] * 10
    assert {len(one.series) for one in references} == {3631}
    assert references[0].series.iloc[:, 3].agg(["min", "count"]).tolist() == [23, 3630]


def test_nasa_partial_discharges_and_bad_files_stay_as_problems(tmp_path):
    write_long_pack_log(tmp_path / "nasa" / "battery00.csv", 2)
    (tmp_path / "nasa" / "battery01.csv").write_text("a,b\n1,2\n")
    table = load("nasa", tmp_path)
    assert table["soh"].isna().all()
    assert "full to empty" in table["problem"][0] and "has no header" in table["problem"][1]
    assert table["note"][0].startswith("bad sensor readings masked: 4; the discharge of 2.083 Ah")
