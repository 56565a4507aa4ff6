import shutil

import numpy as np
import pandas as pd
import pytest

from cellgrade.features.safety import SafetyLimits
from cellgrade.pipeline.datasets.notebook.source import SOURCE
from cellgrade.pipeline.inputs.cycling import has_cycling_tests
from cellgrade.pipeline.inputs.extraction import Request, describe, extract_file
from cellgrade.readers.cells import Cells, read_cells
from cellgrade.readers.errors import InputError

REQUEST = Request(SOURCE.options(), "cycle", None, SafetyLimits())


@pytest.fixture(scope="module")
def table(root):
    return describe(SOURCE.load(root, REQUEST), "cycle").set_index("cell_id")


def test_every_cell_has_features_a_label_and_a_battery(table):
    assert (len(table), table["group"].nunique(), set(table["problem"])) == (39, 13, {""})
    assert table[["r0_ohm", "x5_v", "x10_v", "t0_years", "delta_t_years"]].notna().all(axis=None)
    assert 0.3 < (table["future_soh"] >= 0.6).mean() < 0.7
    assert (table["soh"] - table["future_soh"]).between(0, 0.15).all()


def test_the_shorted_and_the_flat_cells_alone_are_hazards(table):
    hazards = table.loc[table["hazard"] != "", "hazard"]
    assert hazards.index.tolist() == ["SIM04", "SIM19", "SIM29"]
    for hazard, sign in zip(hazards, ["sagged", "constant voltage", "deeply"], strict=True):
        assert sign in hazard


def test_a_new_cells_file_gives_the_features_of_training(root, table):
    cells, row = read_cells(root / "notebook/cells.csv"), table.loc["SIM07"]
    alone = extract_file(root / row["source"], "cycle", cells=cells).select_dtypes("number")
    np.testing.assert_array_equal(alone.iloc[0], row[alone.columns].astype(float))
    assert has_cycling_tests(SOURCE.files(root, REQUEST), cells)
    assert not has_cycling_tests(SOURCE.files(root, REQUEST), Cells())


def test_what_cannot_be_paired_stays_with_its_problem(root, tmp_path):
    folder = tmp_path / "notebook"
    shutil.copytree(root / "notebook", folder, ignore=shutil.ignore_patterns("SIM[1-3]*"))
    pd.read_csv(folder / "SIM01_cycling.csv").head(500).to_csv(
        folder / "SIM01_cycling.csv", index=False
    )
    (folder / "SIM02_cycling.csv").unlink()
    (folder / "SIM03_characterisation.csv").unlink()
    (folder / "SIM05_cycling.csv").write_text("")
    (folder / "SIM06_characterisation.csv").write_text("")
    shutil.copy(folder / "SIM07_cycling.csv", folder / "stray.csv")

    table = SOURCE.load(tmp_path, REQUEST).table.set_index("cell_id")
    expected = {
        "SIM01": "of 100 cycles",
        "SIM02": "needs one cycling file, and has 0",
        "SIM03": "no file with the role characterisation",
        "SIM05": "SIM05_cycling.csv",
        "SIM06": "SIM06_characterisation.csv",
        "stray": "no role",
    }
    assert set(table.index[table["problem"] != ""]) == set(expected)
    assert all(why in table.loc[name, "problem"] for name, why in expected.items())
    assert table.loc[["SIM01", "SIM02", "SIM05"], "future_soh"].isna().all()

    (folder / "cells.csv").unlink()
    with pytest.raises(InputError, match=r"needs a cells\.csv"):
        SOURCE.load(tmp_path, REQUEST)
