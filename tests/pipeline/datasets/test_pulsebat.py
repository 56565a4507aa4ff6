import numpy as np
import pandas as pd
import pytest

from cellgrade.features.safety import SafetyLimits
from cellgrade.pipeline.datasets.pulsebat.source import SOURCE
from cellgrade.pipeline.inputs.extraction import Request
from cellgrade.pipeline.simulator.exports import write_workbook
from cellgrade.readers.errors import InputError


def request(chemistry, nominal_ah, **more):
    options = SOURCE.options(chemistry=chemistry, nominal_ah=nominal_ah, **more)
    return Request(options, "pulse", None, SafetyLimits())


def simulated(root, *cell_type, seed=0, **more):
    SOURCE.simulate(root, request(*cell_type, **more), seed)
    return SOURCE.load(root, request(*cell_type, **more)).table


@pytest.mark.parametrize(
    ("chemistry", "nominal_ah", "cells", "retests"),
    [
        ("NMC", 2.1, 67, 0),
        ("LMO", 10, 95, 95),
        ("LMO", 25, 96, 96),
        ("LMO", 26, 98, 98),
        ("NMC", 21, 52, 52),
        ("LFP", 20, 102, 102),
    ],
)
def test_real_cells_have_every_charge_level_and_campaign(
    real, chemistry, nominal_ah, cells, retests
):
    real("pulsebat_lfp"), real("pulsebat_full")
    table = SOURCE.load(real("pulsebat").parent, request(chemistry, nominal_ah)).table
    grid = table[table["campaign"] == "grid"]
    assert table["cell_id"].nunique() == (grid["soc_pct"] == 5).sum() == cells
    assert not grid.duplicated(["cell_id", "soc_pct"]).any()
    assert grid["soc_pct"].max() >= (50 if nominal_ah == 2.1 else 75)
    assert len(table) - len(grid) == retests
    assert (table.groupby(["cell_id", "campaign"])["soh"].nunique() == 1).all()
    assert set(table["problem"]) == set(table["hazard"]) == {""}
    assert table["group"].nunique() == (12 if nominal_ah == 2.1 else 1)


@pytest.mark.parametrize("width_s", [5, 0.1])
def test_real_lfp_35_ah_has_both_campaigns_under_the_published_ids(real, width_s):
    published = pd.read_excel(real("pulsebat/LFP_35Ah_W_5000.xlsx"), engine="calamine")
    asked = request("LFP", 35, pulse_width_s=width_s)
    table = SOURCE.load(real("pulsebat_lfp").parent, asked).table
    capacity = table.pivot_table("capacity_ah", "cell_id", "campaign")
    assert capacity["grid"].to_dict() == pytest.approx(dict(published[["ID", "Q"]].to_numpy()))
    assert capacity.corr().loc["grid", "retest"] > 0.99
    assert (len(table), set(table["pulse_width_s"])) == (909, {width_s})


def test_a_new_type_is_found_by_its_name_alone(tmp_path):
    assert SOURCE.files(tmp_path, request("NCA", 4.8)) == []
    table = simulated(tmp_path, "NCA", 4.8, pulse_width_s=0.5)
    assert set(table["source"]) == {"pulsebat/NCA_4.8Ah_W_500.xlsx"}
    assert (len(table), set(table["pulse_width_s"])) == (200, {0.5})
    assert SOURCE.files(tmp_path, request("NCA", 4.8)) == []
    assert SOURCE.files(tmp_path, request("NCA", 48, pulse_width_s=0.5)) == []


def test_simulated_ageing_stages_are_grouped_and_follow_the_seed(tmp_path):
    table = simulated(tmp_path / "a", "NMC", 2.1)
    assert set(table.loc[table["group"] == "D3", "cell_id"]) == {"D3-100", "D3-200", "D3-300"}
    assert 0.2 < (table["soh"] >= 0.8).mean() < 0.8
    simulated(tmp_path / "b", "NMC", 2.1)
    assert len({path.read_bytes() for path in tmp_path.rglob("*.xlsx")}) == 1
    assert not table["u2"].equals(simulated(tmp_path / "c", "NMC", 2.1, seed=1)["u2"])


@pytest.fixture
def lfp(tmp_path):
    return simulated(tmp_path, "LFP", 35)


def test_simulated_retests_are_shifted_and_resistance_tells_health(lfp):
    lfp = lfp.assign(rise=np.log(lfp["u11"] - lfp["u9"]))
    by_cell = lfp.pivot_table(["rise", "soh"], "cell_id", "campaign")
    assert by_cell["rise", "grid"].corr(by_cell["soh", "grid"]) < -0.9
    assert -0.08 < (by_cell["rise", "retest"] - by_cell["rise", "grid"]).mean() < -0.01


def write_copy(root, table):
    grid = table[table["campaign"] == "grid"].iloc[::-1]
    columns = ["cell_id", "nominal_ah", "capacity_ah", "soc_pct", *grid.filter(regex=r"^u\d")]
    copy = grid[columns].assign(cell_id="cell " + grid["cell_id"])
    write_workbook(root / "pulsebat/LFP_35Ah_W_5000.xlsx", {"Sheet1": copy})


def test_a_copy_with_ids_names_the_cells(tmp_path, lfp):
    write_copy(tmp_path, lfp)
    table = SOURCE.load(tmp_path, request("LFP", 35)).table
    assert table["cell_id"].tolist() == ("cell " + lfp["cell_id"]).tolist()


@pytest.mark.parametrize(
    ("column", "why"),
    [("u7", "cell cell 003 at 5 %.*voltages differ"), ("capacity_ah", "cannot be paired")],
)
def test_copies_that_disagree_are_refused(tmp_path, lfp, column, why):
    lfp.loc[lfp["cell_id"] == "003", column] += 0.01
    write_copy(tmp_path, lfp)
    with pytest.raises(InputError, match=why):
        SOURCE.load(tmp_path, request("LFP", 35))
