"""Small simulated files in the layouts of real ones, from the file to its features."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from cellgrade.pipeline.convert import convert
from cellgrade.pipeline.inputs.extraction import extract_file
from cellgrade.readers import schema
from cellgrade.readers.cells import read_cells
from cellgrade.readers.errors import InputError
from cellgrade.readers.files import read_file
from cellgrade.readers.hints import Hints
from cellgrade.readers.spectrum import read_spectrum

CASES = Path(__file__).parents[1] / "fixtures" / "cases"


def cycle(name, cells=None, **hints):
    hints = Hints(nominal_ah=2, **hints)
    return extract_file(CASES / name, "cycle", hints=hints, cells=cells).squeeze()


def edited(folder, name, old, new):
    text = (CASES / name).read_text()
    assert old in text
    (folder / name).write_text(text.replace(old, new))
    return folder / name


@pytest.mark.parametrize(
    ("name", "capacity_ah", "note"),
    [
        ("signed_first_sample_0v.csv", 1.983, "0.003 V at sample 1"),
        ("pulled_out.csv", 1.967, "0 V at sample 120"),
        ("measured_and_load_current.csv", 1.983, ""),
        ("dl24_mosfet_temp.csv", 1.967, "not taken for the cell's temperature: 'temp_C'"),
        ("zke_cycle_norest.csv", 1.983, "direction was taken from the voltage"),
        ("gamry_discharge.DTA", 1.983, ""),
        ("powerlab.txt", 1.983, ""),
    ],
)
def test_a_sound_cell_gives_its_capacity(name, capacity_ah, note):
    row = cycle(name)
    assert (row["problem"], row["hazard"]) == ("", "")
    assert row["capacity_ah"] == pytest.approx(capacity_ah, rel=0.01)
    assert note in row["note"]
    assert "reversed" not in row["note"]


def test_the_cells_own_current_goes_before_the_loads():
    recording = read_file(CASES / "measured_and_load_current.csv")
    assert recording.facts == {}
    assert recording.data[schema.CURRENT].min() == -1


def test_a_stated_series_count_overrules_an_inferred_one(tmp_path):
    old = "Voltage_measured,Current_measured"
    path = edited(tmp_path, "measured_and_load_current.csv", old, "voltage_charger,other")
    assert "2 cells in series; if not, state series_count" in cycle(path)["note"]
    (tmp_path / "cells.csv").write_text(f"file,series_count\n{path.name},1\n")
    stated = {"series_count": 1, "current_sign": "charge-positive"}
    listed = cycle(path, read_cells(tmp_path / "cells.csv"), current_sign="charge-positive")
    for row in (cycle(path, **stated), listed):
        assert row["x2_v"] == pytest.approx(4.2)
        assert "in series" not in row["note"]


def test_a_hot_probe_is_a_hazard_unless_it_is_on_the_equipment():
    assert "overheated: 75" in cycle("bitrode_hot_cell.csv")["hazard"]
    assert read_file(CASES / "dl24_mosfet_temp.csv").data[schema.TEMPERATURE].max() == 29
    assert "overheated: 68" in cycle("dl24_mosfet_temp.csv", temperature_column="temp_C")["hazard"]


@pytest.mark.parametrize("nominal_ah", [None, 2])
def test_a_clock_in_milliseconds_needs_its_unit(nominal_ah):
    with pytest.raises(InputError, match="milliseconds; state time_unit"):
        read_file(CASES / "millis_clock.csv", Hints(nominal_ah=nominal_ah))
    assert cycle("millis_clock.csv", time_unit="ms")["capacity_ah"] == pytest.approx(1.983, 1e-3)


@pytest.mark.parametrize("time_column", [None, "T", "T (s)"])
def test_gamry_after_a_rest_and_before_a_footer(tmp_path, time_column):
    rest = "OCVCURVE\tTABLE\t2\n\tPt\tT\tVf\tVm\n\t#\ts\tV\tV\n\t0\t1\t4.2\t4.2\n\t1\t2\t4.2\t4.2\n"
    setting = "FINISH\tTWOPARAM\tF\t1\tVoltage\tI (A)\tTime(s)\n"
    path = edited(tmp_path, "gamry_discharge.DTA", "CURVE\t", setting + rest + "CURVE\t")
    path.write_text(path.read_text() + "STARTTIMEOFFSET\tQUANT\t16.8\tStart Time Offset (s)\n")
    recording = read_file(path, Hints(time_column=time_column))
    assert recording.notes == ()
    assert np.ptp(recording.data[schema.TIME]) == 2.15 * 3600
    assert recording.data[schema.CURRENT].sum() == -119


def test_digatron():
    spectrum = read_spectrum(CASES / "digatron_eis.csv")
    assert spectrum.data.iloc[0].tolist() == pytest.approx([5011.8723, 0.0200121, 0.0062544])
    assert "milliohms" in spectrum.notes[0]
    series = read_file(CASES / "digatron_units_row_ignored.csv")
    assert (len(series.data), series.notes) == (12, ())


def test_a_powerlab_log_of_a_string_is_summed_unless_a_cell_is_named(tmp_path):
    log = pd.read_csv(CASES / "powerlab.txt", sep="\t").assign(Cell2Volts=0.0)
    log.to_csv(path := tmp_path / "log.txt", sep="\t", index=False)
    assert read_file(path).data[schema.VOLTAGE].max() == 4.2
    log.assign(Cell2Volts=log["Cell1Volts"] - 0.2).to_csv(path, sep="\t", index=False)
    string = read_file(path)
    assert (string.facts["series_count"], string.data[schema.VOLTAGE].max()) == (2, 8.2)
    assert read_file(path, Hints(voltage_column="Cell2Volts")).data[schema.VOLTAGE].max() == 4


def test_a_refusal_lists_the_likely_columns_and_its_advice_works(tmp_path):
    log = pd.read_csv(CASES / "powerlab.txt", sep="\t")
    filler = pd.DataFrame(0, index=log.index, columns=[f"Debug{n}" for n in range(60)])
    readings = {"Secs1": 60 * log.index, "C1Volts": log["Cell1Volts"], "MeanAmps": log["AvgAmps"]}
    filler.assign(**readings).to_csv(path := tmp_path / "log.csv", index=False)
    with pytest.raises(InputError, match="Secs1, C1Volts, MeanAmps and 23 more"):
        read_file(path)
    hints = Hints(time_column="Secs1", voltage_column="C1Volts", current_column="MeanAmps")
    assert read_file(path, hints).data[schema.CURRENT].tolist() == log["AvgAmps"].tolist()


def test_biologic_without_a_current_is_read_only_if_at_rest(tmp_path):
    recording = read_file(CASES / "biologic_rest_only.mpt")
    assert recording.data[schema.CURRENT].tolist() == [0] * 10
    assert ["rest only" in note for note in recording.notes] == [True]
    with pytest.raises(InputError, match=r"row 9: .*export the test again"):
        read_file(edited(tmp_path, "biologic_rest_only.mpt", "3\t0\t40", "1\t0\t40"))


def test_bdf_has_the_preferred_labels_and_unix_time_only_in_a_known_zone(tmp_path):
    source, out = CASES / "dl24_mosfet_temp.csv", tmp_path / "cell.bdf.csv"
    both = Hints(temperature_column=["ext_temp_C", "temp_C"])
    recording = convert(source, out, both)
    labels = ["Temperature T1 / degC", "Temperature T2 / degC"]
    assert pd.read_csv(out).filter(regex="Temp|Unix").columns.tolist() == labels
    probes = schema.temperature_columns(recording.data)
    assert read_file(out).data[probes].equals(recording.data[probes])

    zoned = edited(tmp_path, source.name, ":00,", ":00+01:00,")
    for path, zone in (
        (source, "Europe/Berlin"),
        (source, "+01:00"),
        (zoned, None),
        (zoned, "UTC"),
    ):
        convert(path, out, Hints(time_zone=zone))
        assert pd.read_csv(out)[schema.UNIX_TIME][0] == pd.Timestamp("2025-03-17 08:02").timestamp()
    assert not read_file(out).local_dates


def test_neware_keeps_its_own_cycle_numbers(real):
    import fastnda

    path = real("cyclers/neware_m50t.ndax")
    own = fastnda.read(path, cycle_mode="raw")["cycle_count"].to_list()
    assert read_file(path).data[schema.CYCLE].tolist() == own
