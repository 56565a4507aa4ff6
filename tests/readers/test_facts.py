"""Hazards, temperatures and ids, in pulse tables and the cells file alike."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from cellgrade.pipeline.inputs.cell_facts import known_facts
from cellgrade.pipeline.inputs.extraction import extract_file
from cellgrade.readers.cells import read_cells
from cellgrade.readers.errors import CellgradeError, InputError
from cellgrade.readers.files import read_file, read_pulse_table
from cellgrade.readers.hints import Hints

VOLTS = {f"u{point}": 3.6 for point in range(1, 22)}
LOG = Path(__file__).parents[1] / "fixtures" / "cases" / "pulled_out.csv"


def save(path, columns, **options):
    frame = pd.DataFrame(columns)
    writers = {".csv": frame.to_csv, ".xlsx": frame.to_excel, ".parquet": frame.to_parquet}
    writers[path.suffix](path, index=False, **options)
    return path


def table(folder, columns, suffix=".csv", **options):
    ids = [f"c{row}" for row in range(len(next(iter(columns.values()))))]
    return save(folder / f"tests{suffix}", {"cell_id": ids, **VOLTS, **columns}, **options)


@pytest.mark.parametrize("suffix", [".csv", ".xlsx", ".parquet"])
@pytest.mark.parametrize(
    ("heading", "clear", "signs"),
    [
        ("hazard", ["", "No", "none", "-", "n/a", "0"], ["swollen", "no vent", "?", "unknown"]),
        ("HAZARD ", [False], [True]),
        ("Hazards", [0.0, np.nan], [1.0, 0.5]),
        ("Problem", ["", "OK"], ["loose lead"]),
    ],
)
def test_a_column_of_signs_counts_alone(tmp_path, suffix, heading, clear, signs):
    rows = read_pulse_table(table(tmp_path, {heading: clear + signs}, suffix))
    found = rows["problem" if heading == "Problem" else "hazard"] != ""
    assert found.tolist() == [False] * len(clear) + [True] * len(signs)


def test_two_columns_of_hazards_both_count(tmp_path):
    rows = read_pulse_table(table(tmp_path, {"hazard": ["hot", ""], "Hazardous": ["yes", "x"]}))
    assert rows["hazard"].tolist() == ["hot; Hazardous is marked 'yes'", "Hazardous is marked 'x'"]


def test_a_hazard_in_the_cells_file_reaches_every_test_of_the_cell(tmp_path):
    listed = {
        "cell_id": ["c0", "c1", "c2", "c0"],
        "file": ["", "", "", LOG.name],
        "Hazard": ["swollen", "dented", "no", "no"],
    }
    cells = read_cells(save(tmp_path / "cells.csv", listed))
    rows = extract_file(table(tmp_path, {"hazard": ["", "hot", "", ""]}), "pulse", cells=cells)
    assert rows["hazard"].tolist() == ["swollen", "hot; dented", "", ""]
    for kind in ("cycle", "eis"):  # with a usable test, and without
        assert extract_file(LOG, kind, cells=cells)["hazard"].tolist() == ["swollen"]


@pytest.mark.parametrize(
    ("heading", "value"),
    [
        ("temperature_c", 25),
        ("Temp (°F)", 77),
        ("T (K)", 298.15),
        ("Cell temperature", "25 °C"),
        ("TempC", "77F"),
    ],
)
def test_temperature_in_its_usual_spellings(tmp_path, heading, value):
    path = table(tmp_path, {heading: [value, None, 999]})
    rows = read_pulse_table(path)
    np.testing.assert_array_equal(rows["temperature_c"], [25, np.nan, np.nan])
    assert rows["problem"].str.contains("row 4: .* not a temperature").tolist() == [0, 0, 1]
    assert "not a temperature" in read_cells(path).facts("c2.csv")["problem"]


def test_temperature_is_the_tables_then_the_cells_files_then_the_options(tmp_path):
    listed = {"cell_id": ["c0", "c1"], "temperature_c": [1, 0]}
    cells, hints = read_cells(save(tmp_path / "cells.csv", listed)), Hints(temperature_c=30)
    path = table(tmp_path, {"Temperature": [10, None, None]})
    filled = extract_file(path, "pulse", hints=hints, cells=cells)
    assert filled["temperature_c"].tolist() == [10, 0, 30]
    assert read_pulse_table(path, hints)["temperature_c"].tolist() == [10, 30, 30]
    assert "temperature_c" not in read_pulse_table(table(tmp_path, {"T": [1]}))
    for name, celsius in (("c1.csv", 0), ("other.csv", 30)):
        assert known_facts(Path(name), {}, hints, cells)[0]["temperature_c"] == celsius


@pytest.mark.parametrize("hint", [{"temperature_c": 298}, {"time_zone": "Mars/Olympus"}])
def test_impossible_hints(hint):
    with pytest.raises(CellgradeError, match="but must be"):
        Hints(**hint)


@pytest.mark.parametrize(
    ("name", "encoding"), [("Ячейка1", "cp1251"), ("電池セル", "shift_jis"), ("배터리", "cp949")]
)
def test_a_guessed_id_is_warned_of_and_the_advice_works(tmp_path, name, encoding):
    def read(saved_as, hints):
        path = table(tmp_path, {"cell_id": [name, "plain"]}, encoding=saved_as)
        series = pd.read_csv(LOG)[:9].assign(Barcode=name)
        log = read_file(save(tmp_path / "log.csv", series, encoding=saved_as), hints)
        rows, cells = read_pulse_table(path, hints), read_cells(path, hints)
        assert rows["note"][1] == ""
        said = (rows["note"][0], "".join(cells.warnings), "".join(log.notes))
        ids = {rows["cell_id"][0], cells.unmatched([], [])[0], log.facts["cell_id"]}
        return ["--encoding" in words for words in said], ids

    assert read(encoding, Hints())[0] == [True] * 3
    for saved_as in (encoding, "utf-8"):  # a batch may hold both
        assert read(saved_as, Hints(encoding=encoding)) == ([False] * 3, {name})


def test_stray_bytes_are_warned_of_and_never_join_two_cells(tmp_path):
    path = table(tmp_path, {"cell_id": ["电池电池电池", "a?", "a!"]})
    path.write_bytes(path.read_bytes().replace(b"?", b"\x81").replace(b"!", b"\x8d"))
    rows = read_pulse_table(path)
    assert rows["note"].str.contains("--encoding").tolist() == [False, True, True]
    assert rows["cell_id"].is_unique
    assert "tests.csv, row 3" in read_cells(path).warnings[-1]


def test_a_hazard_may_not_hang_on_a_guessed_id(tmp_path):
    path = save(tmp_path / "cells.csv", {"cell_id": ["Я1"], "hazard": "hot"}, encoding="cp1251")
    with pytest.raises(InputError, match=r"row 2: .* has a hazard.*--encoding"):
        read_cells(path)
    assert read_cells(path, Hints(encoding="cp1251")).facts("Я1.csv")["hazard"] == "hot"
