import pandas as pd
import pytest

from cellgrade.readers.hints import NO_HINTS
from cellgrade.readers.sheets.finding import cell_sheets, listed_ids
from cellgrade.readers.tables import workbook


@pytest.mark.parametrize(
    ("text", "columns"),
    [
        ("Battery,lot 4,bench 2\ncell_id,soh\na,1\n", ["cell_id", "soh"]),
        ("Battery,lot 4\nCell,shelf,owner\na,1,b\n", ["Cell", "shelf", "owner"]),
        ("Cell ID\nCell,shelf\na,1\n", ["Cell", "shelf"]),
        ("Battery\nCell ID\na\n", ["Cell ID"]),
    ],
)
def test_a_title_that_names_an_id_gives_way_to_a_surer_header(tmp_path, text, columns):
    (path := tmp_path / "cells.csv").write_text(text)
    tables, warnings = cell_sheets(path, NO_HINTS)
    assert ([table.columns for table in tables], warnings) == ([columns], [])
    assert listed_ids(path, NO_HINTS) == {"a"}


def test_a_file_with_no_sheet_of_cells_lists_no_ids(tmp_path):
    (path := tmp_path / "log.csv").write_text("Name:,test 4\ntime,voltage\n0,3.6\n")
    assert listed_ids(path, NO_HINTS) == set()


def test_each_worksheet_is_loaded_once_however_weak_its_header(tmp_path, monkeypatch):
    with pd.ExcelWriter(path := tmp_path / "cells.xlsx") as book:
        pd.DataFrame({"about": ["lot 4"]}).to_excel(book, sheet_name="Cover", index=False)
        pd.DataFrame({"cell_id": ["a", "b"]}).to_excel(book, sheet_name="Cells", index=False)
    loaded, load = [], workbook.Workbook._load
    monkeypatch.setattr(
        workbook.Workbook, "_load", lambda book, name: loaded.append(name) or load(book, name)
    )
    assert listed_ids(path, NO_HINTS) == {"a", "b"}
    assert loaded == ["Cover", "Cells"]
