import numpy as np
import pandas as pd
import pytest

from cellgrade.pipeline.datasets.pulsebat.reader import find_workbooks, read_pulsebat
from cellgrade.pipeline.inputs.extraction import extract_file
from cellgrade.pipeline.simulate import simulate
from cellgrade.readers.cells import read_cells
from cellgrade.readers.errors import CellgradeError

VOLTAGES = [f"u{number}" for number in range(1, 22)]


def read_back(written, kind="pulse"):
    *paths, cells = written
    return pd.concat(extract_file(path, kind, cells=read_cells(cells)) for path in paths)


@pytest.mark.parametrize("form", ["bdf", "steps"])
def test_every_form_holds_the_same_cells(tmp_path, form):
    (path,) = simulate(tmp_path, cells=3)
    table, logs = extract_file(path, "pulse"), read_back(simulate(tmp_path, cells=3, form=form))
    assert path == tmp_path / "pulse_tests.csv"
    assert logs["cell_id"].tolist() == ["SIM-001", "SIM-002", "SIM-003"]
    assert logs["soh"].tolist() == table["soh"].tolist()
    np.testing.assert_allclose(logs[VOLTAGES], table[VOLTAGES], atol=0.003)


@pytest.mark.parametrize("chemistry", ["NMC", "NCA", "LMO", "LFP"])
def test_a_cycle_shows_about_its_label(tmp_path, chemistry):
    written = simulate(tmp_path, kind="cycle", cells=2, chemistry=chemistry, nominal_ah=2.5)
    table = read_back(written, "cycle")
    np.testing.assert_allclose(table["x7_ah"] / 2.5, table["soh"], rtol=0.04)
    assert set(table["hazard"]) == set(table["problem"]) == {""}


def test_the_default_cells_respond_like_the_real_type(tmp_path, real):
    root = real("pulsebat").parent
    measured = read_pulsebat(root, find_workbooks(root, "NMC", 21)).query("soc_pct >= 25")
    simulated = pd.read_csv(simulate(tmp_path, cells=100)[0])
    steps = [
        np.median(np.diff(table.loc[table["soh"] > 0.97, VOLTAGES]), axis=0)
        for table in (simulated, measured)
    ]
    np.testing.assert_allclose(*steps, rtol=0.15)


def test_a_users_own_table_is_never_replaced(tmp_path):
    first = simulate(tmp_path, cells=2)[0].read_text()
    assert simulate(tmp_path, cells=2)[0].read_text() == first
    assert simulate(tmp_path, cells=2, seed=1)[0].read_text() != first
    (tmp_path / "cells.csv").write_text("cell_id,soh\nA1,0.9\n")
    with pytest.raises(CellgradeError, match="not of simulated cells"):
        simulate(tmp_path, form="bdf")
    assert len(list(tmp_path.iterdir())) == 2


@pytest.mark.parametrize(
    ("mistake", "why"),
    [
        ({"kind": "eis"}, "choose from pulse, cycle"),
        ({"kind": "cycle", "form": "table"}, "choose from bdf"),
        ({"cells": 0}, "must be positive"),
        ({"chemistry": "lead"}, "cannot simulate the chemistry 'lead'"),
    ],
)
def test_a_mistake_is_named_and_nothing_is_written(tmp_path, mistake, why):
    with pytest.raises(CellgradeError, match=why):
        simulate(tmp_path / "out", **mistake)
    assert not (tmp_path / "out").exists()
