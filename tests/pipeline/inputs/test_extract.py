import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cellgrade.features.sets import NAMES, feature_set
from cellgrade.pipeline.convert import convert
from cellgrade.pipeline.inputs import extraction
from cellgrade.pipeline.inputs.extraction import extract_file, iter_file
from cellgrade.readers.cells import read_cells
from cellgrade.readers.errors import CellgradeError
from cellgrade.readers.files import read_file
from cellgrade.readers.hints import Hints
from cellgrade.readers.schema import CURRENT, TIME, VOLTAGE

U = [f"u{number}" for number in range(1, 22)]


def simulated_series(program, start_v=3.6, dt=0.5):
    """A resistor of 50 mΩ and a voltage that is linear in charge."""
    current = np.concatenate([np.full(round(s / dt), float(amperes)) for amperes, s in program])
    voltage = start_v + 0.55 * np.cumsum(current) * dt / 3600 + 0.05 * current
    return pd.DataFrame({TIME: np.arange(len(current)) * dt, VOLTAGE: voltage, CURRENT: current})


def pulses(start_v=3.6):
    program = [step for amperes in (1, -1, 2, -2, 3) for step in ((amperes, 5), (0, 75))]
    return simulated_series([(0, 10), *program], start_v, 0.1)


def cycle():
    return simulated_series([(0, 60), (1, 7600), (0, 600), (-1, 7500), (0, 600)], 3.0, 5.0)


def saved(frame, path):
    frame.to_csv(path, index=False)
    return path


def pulse_table(count=2, **columns):
    voltages = dict.fromkeys(U, 3.6)
    return pd.DataFrame({"cell_id": [f"{n:03d}" for n in range(count)], **voltages, **columns})


def test_a_series_gives_a_pulse_table_that_reads_back_the_same(tmp_path):
    table = extract_file(saved(pulses(), tmp_path / "007.csv"), "pulse", hints=Hints(nominal_ah=2))
    row = table.squeeze()
    assert (row["cell_id"], row["source"], row["problem"]) == ("007", str(tmp_path / "007.csv"), "")
    assert row["r_end_discharge_1c_ohm"] == pytest.approx(0.05 + 0.55 * 5 / 3600)
    inputs = list(feature_set("pulse").inputs)
    again = extract_file(saved(table, tmp_path / "table.csv"), "pulse")
    np.testing.assert_allclose(again[inputs], table[inputs], atol=1e-12)


@settings(max_examples=8)
@given(
    time=st.sampled_from([("s", 1), ("min", 60), ("h", 3600)]),
    voltage=st.sampled_from([("V", 1), ("mV", 1e-3)]),
    current=st.sampled_from([("A", 1), ("mA", 1e-3)]),
    offset=st.floats(0, 1e6),
)
def test_units_and_a_time_offset_change_no_feature(
    tmp_path_factory, time, voltage, current, offset
):
    folder = tmp_path_factory.mktemp("units")
    for kind, series, names in (
        ("pulse", pulses(), [*U, "pulse_width_s", "one_c_current_a"]),
        ("cycle", cycle(), ["x3_v", "x7_ah", "x8_wh", "x10_v", "r_10s_ohm", "energy_efficiency"]),
    ):
        other = pd.DataFrame(
            {
                f"Time ({time[0]})": (series[TIME] + offset) / time[1],
                f"Voltage ({voltage[0]})": series[VOLTAGE] / voltage[1],
                f"Current ({current[0]})": series[CURRENT] / current[1],
            }
        )
        plain, changed = (extract_file(saved(f, folder / "a.csv"), kind) for f in (series, other))
        np.testing.assert_allclose(changed[names], plain[names], rtol=1e-6, equal_nan=False)


def test_the_cells_file_names_the_cell_and_goes_before_the_option(tmp_path):
    path = saved(cycle(), tmp_path / "run1.csv")
    (tmp_path / "cells.csv").write_text(
        "file,cell_id,nominal_ah,group,manufactured,characterised\n"
        "run1.csv,10号,2.5,pack 3,2016-01-01,2020-01-01\n",
        encoding="utf-8",
    )
    cells = read_cells(tmp_path / "cells.csv")
    row = extract_file(path, "cycle", hints=Hints(nominal_ah=2), cells=cells).squeeze()
    assert row[["cell_id", "group", "nominal_ah", "t0_years"]].tolist() == [
        "10号",
        "pack 3",
        2.5,
        4,
    ]
    assert row["soh"] == pytest.approx(7500 / 3600 / 2.5)
    assert "nominal_ah is taken as 2.5, though the option gives 2" in row["note"]


def test_a_stated_label_goes_before_the_measured_one_with_a_note(tmp_path):
    path = saved(cycle(), tmp_path / "a.csv")
    cells = read_cells(saved(pd.DataFrame({"cell_id": ["a"], "soh": 0.5}), tmp_path / "cells.csv"))
    row = extract_file(path, "cycle", hints=Hints(nominal_ah=2), cells=cells).squeeze()
    assert (row["soh"], row["capacity_ah"]) == (0.5, 1)
    assert "the file shows 2.083 Ah" in row["note"]


def test_an_unknown_nominal_capacity_is_no_problem(tmp_path):
    row = extract_file(saved(pulses(), tmp_path / "a.csv"), "pulse").squeeze()
    assert (row["problem"], row["u1"]) == ("", 3.6)
    assert np.isnan(row["nominal_ah"])


def test_a_table_is_filled_by_the_cells_file_then_the_option(tmp_path):
    path = saved(pulse_table(3), tmp_path / "table.csv")
    listed = pd.DataFrame({"cell_id": ["001"], "nominal_ah": 3, "chemistry": "LFP"})
    cells = read_cells(saved(listed, tmp_path / "cells.csv"))
    table = extract_file(path, "pulse", hints=Hints(nominal_ah=2), cells=cells)
    assert table["nominal_ah"].tolist() == [2, 3, 2]
    assert table["chemistry"].tolist() == ["", "LFP", ""]
    table = extract_file(saved(pulse_table(nominal_ah=2), path), "pulse", cells=cells)
    assert table["nominal_ah"].tolist() == [2, 2]
    assert ["the cells file gives 3" in note for note in table["note"]] == [False, True]


def test_the_series_count_is_divided_out_of_series_and_tables(tmp_path):
    string = pulses().assign(**{VOLTAGE: 3 * pulses()[VOLTAGE]})
    table = pulse_table(**dict.fromkeys(U, 10.8))
    for frame in (string, table):
        rows = extract_file(saved(frame, tmp_path / "a.csv"), "pulse", hints=Hints(series_count=3))
        assert (rows["problem"][0], rows["u1"][0]) == ("", pytest.approx(3.6))


def test_a_hazard_is_reported_with_or_without_a_usable_test(tmp_path):
    path = saved(pulses(start_v=1.5), tmp_path / "a.csv")
    for kind, usable in (("pulse", True), ("cycle", False)):
        row = extract_file(path, kind).squeeze()
        assert (row["problem"] == "") == usable
        assert row["hazard"] == "deeply discharged: 1.50 V before the test (limit 2 V)"
    table = extract_file(saved(pulse_table(u1=[3.6, 1.5]), path), "pulse")
    assert (table["hazard"] != "").tolist() == [False, True]


@pytest.mark.parametrize("kind", NAMES)
@pytest.mark.parametrize("content", [None, b"", b"PK\x03\x04junk", b"Voltage,Current\n3.6,1\n"])
def test_a_bad_file_is_one_row_that_names_it(tmp_path, kind, content):
    path = tmp_path / "bad.csv"
    if content is not None:
        path.write_bytes(content)
    row = extract_file(path, kind).squeeze()
    assert row["cell_id"] == "bad"
    assert row["problem"].startswith(str(path))
    assert "unexpected" not in row["problem"]


def test_a_fault_of_ours_on_one_file_is_that_files_problem(tmp_path, monkeypatch):
    monkeypatch.setattr(extraction, "describe", lambda *_: 1 / 0)
    table = extract_file(saved(pulses(), tmp_path / "a.csv"), "pulse")
    assert "unexpected ZeroDivisionError" in table["problem"][0]


def test_the_wrong_kind_is_the_files_problem_and_an_unknown_one_is_an_error(tmp_path):
    path = saved(pulse_table(), tmp_path / "a.csv")
    assert "pulse table, which holds no cycle test" in extract_file(path, "cycle")["problem"][0]
    with pytest.raises(CellgradeError, match="unknown kind"):
        extract_file(path, "pulses")


def test_a_long_table_comes_in_chunks(tmp_path):
    table = pulse_table(60_000, nominal_ah=2.0)
    table[U] += np.random.default_rng(0).uniform(0, 0.1, (len(table), 21))
    table.to_parquet(tmp_path / "a.parquet")
    chunks = list(iter_file(tmp_path / "a.parquet", "pulse"))
    assert max(map(len, chunks)) <= 50_000
    np.testing.assert_array_equal(np.concatenate([chunk["u21"] for chunk in chunks]), table["u21"])


@pytest.mark.parametrize("name", ["out.bdf.csv", "out.parquet"])
def test_convert_writes_bdf_that_reads_back(tmp_path, name):
    series = cycle()
    export = pd.DataFrame({"Time (h)": series[TIME] / 3600, "U (mV)": 1000 * series[VOLTAGE]})
    convert(saved(export.assign(**{"I (A)": series[CURRENT]}), tmp_path / "a.csv"), tmp_path / name)
    pd.testing.assert_frame_equal(read_file(tmp_path / name).data[series.columns], series)


def test_convert_refuses_its_own_input_and_what_is_no_time_series(tmp_path):
    path = saved(cycle(), tmp_path / "a.csv")
    before = path.read_bytes()
    with pytest.raises(CellgradeError, match="overwrite the input"):
        convert(path, path)
    assert path.read_bytes() == before
    with pytest.raises(CellgradeError, match="is a pulse table"):
        convert(saved(pulse_table(), path), tmp_path / "out.csv")
    assert not (tmp_path / "out.csv").exists()
