import pandas as pd
import pytest

from cellgrade.features.safety import SafetyLimits
from cellgrade.pipeline.datasets.folder.source import SOURCE
from cellgrade.pipeline.inputs.extraction import Request, describe, extract_file
from cellgrade.pipeline.simulate import simulate
from cellgrade.pipeline.stages import ingest, plan
from cellgrade.readers.cells import read_cells
from cellgrade.readers.errors import CellgradeError


def request(kind="pulse", **options):
    return Request(SOURCE.options(path="mine", **options), kind, None, SafetyLimits())


@pytest.mark.parametrize(
    ("written", "kind"),
    [("pulse", "pulse"), ("cycle", "cycle"), ("cycle", "partial-ic"), ("cycle", "relaxation")],
)
def test_a_folder_gives_what_its_files_give_one_by_one(tmp_path, written, kind):
    *paths, cells = simulate(tmp_path / "mine", kind=written, form="bdf", cells=2)
    (tmp_path / "mine/torn.csv").write_text("")
    assert SOURCE.files(tmp_path, request(kind)) == [*paths, tmp_path / "mine/torn.csv", cells]
    tests = SOURCE.load(tmp_path, request(kind))
    tests.table.to_parquet(tmp_path / "table.parquet")

    table = describe(tests, kind).set_index("source")
    assert "torn.csv" in table.loc["mine/torn.csv", "problem"]
    alone = extract_file(paths[1], kind, cells=read_cells(cells)).select_dtypes("number")
    assert table.loc["mine/SIM-002.bdf.csv", alone.columns].tolist() == pytest.approx(
        alone.iloc[0].tolist(), nan_ok=True
    )
    assert alone["soh"].tolist() == [pd.read_csv(cells)["soh"][1]]


def test_a_cells_file_elsewhere_fills_a_pulse_table(tmp_path, caplog):
    simulate(tmp_path / "mine", cells=2)
    with pytest.raises(CellgradeError, match=r"packs\.csv: the cells file does not exist"):
        SOURCE.files(tmp_path, request(cells="packs.csv"))
    (tmp_path / "packs.csv").write_text("cell_id,group\nSIM-002,van\nSIM-009,bus\n")
    table = SOURCE.load(tmp_path, request(cells="packs.csv")).table
    assert table["group"].tolist() == ["", "van"]
    assert "SIM-009" in caplog.text


def test_an_absent_folder_has_no_stand_in(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    task = "tasks: {own: {source: {name: folder, path: mine}, features: pulse}}"
    (tmp_path / "params.yaml").write_text(task)
    plan.run()
    with pytest.raises(CellgradeError, match=r"no test files for own.*no simulated stand-in"):
        ingest.run("own")
