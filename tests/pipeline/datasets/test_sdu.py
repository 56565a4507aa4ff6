import numpy as np
import pytest
from scipy.io import loadmat, savemat

from cellgrade.features.safety import SafetyLimits
from cellgrade.pipeline.datasets.sdu.reader import read_sdu
from cellgrade.pipeline.datasets.sdu.source import SOURCE
from cellgrade.pipeline.inputs.extraction import Request, describe
from cellgrade.readers.errors import InputError

FILE = "sdu/OneCycle_SDU_NCM.mat"


def request(horizon=None, **options):
    return Request(SOURCE.options(horizon=horizon, **options), "cycle", None, SafetyLimits())


@pytest.fixture(scope="module")
def simulated(tmp_path_factory):
    root = tmp_path_factory.mktemp("raw")
    SOURCE.simulate(root, request(), 0)
    return root


def test_real_survivors_at_the_three_horizons(real):
    cells = read_sdu(real(FILE))
    for horizon, survivors in ((99, 76), (149, 48), (199, 29)):
        assert sum(cell.capacities_ah[horizon] / 2.4 >= 0.6 for cell in cells) == survivors


def test_every_real_cell_is_labelled_and_none_is_quarantined(real):
    table = describe(SOURCE.load(real("sdu").parent, request(149)), "cycle")
    assert table["cell_id"].nunique() == table["future_soh"].count() == len(table) == 86
    assert (table["future_soh"] >= 0.6).sum() == 48
    assert set(table["problem"]) == set(table["hazard"]) == {""}
    np.testing.assert_allclose(table["x7_ah"], table["capacity_ah"], rtol=0.005)
    assert table[["r0_ohm", "cv_time_s"]].isna().all(axis=None)


def test_real_lives(real):
    table = SOURCE.load(real("sdu").parent, request(life_level=0.6)).table
    assert table["life"].agg(["count", "min", "max"]).tolist() == [86, 74, 402]
    assert not table["life_censored"].any()


def test_simulated_cells_foretell_their_future(simulated):
    table = describe(SOURCE.load(simulated, request(149)), "cycle")
    assert 0.25 < (table["future_soh"] >= 0.6).mean() < 0.75
    assert table["x10_v"].corr(table["future_soh"] - table["soh"]) < -0.6
    assert set(table["problem"]) == set(table["hazard"]) == {""}


@pytest.mark.parametrize(
    ("capacities", "horizon", "future_soh", "remark"),
    [
        ([1.8, 1.7, 1.6, 1.5, 9.9, 1.38], 4, 1.5 / 2.4, ""),
        ([1.8, 1.7, 1.6, 1.5, 9.9, 1.38], 5, 0.6, ""),
        ([1.8, 1.5, 1.2, 0.96, 9.9], 99, 0.4, "spent by cycle 4"),
        ([1.8, 1.7, 1.6], 99, np.nan, "stops at cycle 3, short of cycle 99"),
    ],
)
def test_the_label_at_and_past_the_record(
    simulated, tmp_path, capacities, horizon, future_soh, remark
):
    entry = loadmat(simulated / FILE, simplify_cells=True)["OneCycle"][0]
    (tmp_path / "sdu").mkdir()
    savemat(tmp_path / FILE, {"OneCycle": entry | {"Cycle": {"DiscCapaAh": capacities}}})
    (row,) = SOURCE.load(tmp_path, request(horizon)).table.itertuples()
    assert (row.soh, row.future_soh) == pytest.approx((0.75, future_soh), nan_ok=True)
    assert remark in row.note + row.problem
    assert bool(row.problem) == np.isnan(future_soh)


def test_a_wrong_file_is_named_with_its_fault(simulated, tmp_path):
    path = tmp_path / "cells.mat"
    path.write_bytes((simulated / FILE).read_bytes()[:5000])
    with pytest.raises(InputError, match=r"cells\.mat: cannot be read as a MATLAB file"):
        read_sdu(path)
    savemat(path, {"OneCycle": {"CurrentA": [1.0]}})
    with pytest.raises(InputError, match=r"OneCycle\(1\): needs the numeric fields"):
        read_sdu(path)
