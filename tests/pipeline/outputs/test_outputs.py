import csv
import errno
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cellgrade.pipeline.outputs import table_formats
from cellgrade.pipeline.outputs.safe_writing import atomic_file, atomic_folder, check_output
from cellgrade.pipeline.outputs.tables import TABLE_SUFFIXES, TableWriter, read_output, write_table
from cellgrade.readers.errors import CellgradeError, InputError

posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX links, modes and limits")
formats = pytest.mark.parametrize("suffix", TABLE_SUFFIXES)
FORMULAS = ["=1+1", "+1", "-5", "@SUM(A1)", "\t=1", "'quoted", "'=1"]
IDS = [*FORMULAS, "{=1+1}", "007", "1e3", "NA", "nan", "10号", 'a,"b";c', "<script>", "<r>&</r>"]


def names(folder):
    return sorted(path.name for path in folder.iterdir())


def test_a_file_appears_only_when_whole(tmp_path):
    path = tmp_path / "new" / "cell.bdf.csv"
    with atomic_file(path) as temporary:
        temporary.write_text("whole")
        assert not path.exists()
        assert temporary.name.startswith(".")
        assert temporary.name.endswith(".bdf.csv")
    with pytest.raises(KeyboardInterrupt), atomic_file(path) as temporary:
        temporary.write_text("half")
        raise KeyboardInterrupt
    assert path.read_text() == "whole"
    assert names(path.parent) == ["cell.bdf.csv"]


@posix
def test_permissions_are_the_usual_ones_and_a_link_stays_a_link(tmp_path):
    (tmp_path / "usual").touch()
    (tmp_path / "usual folder").mkdir()
    (tmp_path / "link").symlink_to("file")
    with atomic_file(tmp_path / "link") as file, atomic_folder(tmp_path / "folder"):
        file.write_text("x")
    assert (tmp_path / "link").is_symlink()
    assert (tmp_path / "file").stat().st_mode == (tmp_path / "usual").stat().st_mode
    assert (tmp_path / "folder").stat().st_mode == (tmp_path / "usual folder").stat().st_mode


@posix
def test_a_killed_run_leaves_the_old_outputs(tmp_path):
    (tmp_path / "grader").mkdir()
    for name in ("grades.csv", "grader/manifest"):
        (tmp_path / name).write_text("old")
    script = """
import os, pandas as pd
from cellgrade.pipeline.outputs.safe_writing import atomic_folder
from cellgrade.pipeline.outputs.tables import TableWriter
with TableWriter("grades.csv") as writer, atomic_folder("grader") as folder:
    writer.write(pd.DataFrame({"soh": range(100_000)}))
    (folder / "manifest").write_text("new")
    os.kill(os.getpid(), 9)
"""
    assert subprocess.run([sys.executable, "-c", script], cwd=tmp_path).returncode == -9
    assert [name for name in names(tmp_path) if name[0] != "."] == ["grader", "grades.csv"]
    assert {(tmp_path / n).read_text() for n in ("grades.csv", "grader/manifest")} == {"old"}


def test_a_folder_is_replaced_whole_or_not_at_all(tmp_path, monkeypatch):
    path = tmp_path / "grader"
    for name in ("first", "second"):
        with atomic_folder(path) as folder:
            (folder / name).touch()
    assert names(path) == ["second"]

    rename = Path.rename

    def fail_last_step(source, target):
        if source.name.startswith(".partial"):
            raise OSError(errno.ENOSPC, "")
        return rename(source, target)

    monkeypatch.setattr(Path, "rename", fail_last_step)
    with pytest.raises(CellgradeError, match="grader: the disk is full"), atomic_folder(path):
        pass
    assert (names(tmp_path), names(path)) == (["grader"], ["second"])


def test_a_folder_that_a_killed_run_moved_aside_comes_back(tmp_path):
    (tmp_path / ".previous-grader").mkdir()
    (tmp_path / ".previous-grader" / "old").touch()
    with pytest.raises(ZeroDivisionError), atomic_folder(tmp_path / "grader"):
        raise ZeroDivisionError
    assert names(tmp_path / "grader") == ["old"]


def test_the_working_folder_is_never_replaced(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(CellgradeError, match="you are working in"), atomic_folder("."):
        pass


def test_an_error_about_another_file_is_not_blamed_on_the_output(tmp_path):
    with pytest.raises(FileNotFoundError), atomic_file(tmp_path / "out"):
        (tmp_path / "absent").read_text()


@posix
def test_a_write_that_the_system_cuts_off_gets_a_message_and_leaves_nothing(tmp_path):
    script = """
import resource, numpy as np, pandas as pd
from cellgrade.pipeline.outputs.safe_writing import CellgradeError
from cellgrade.pipeline.outputs.tables import TABLE_SUFFIXES, write_table
resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))
for values in (np.random.rand(9000), np.full(9000, 0.123456)):  # fails early; fails late
    for suffix in TABLE_SUFFIXES:
        try:
            write_table(pd.DataFrame({"soh": values}), "grades" + suffix)
        except CellgradeError as error:
            print(error)
"""
    command = [sys.executable, "-B", "-c", script]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert run.stderr == ""
    assert run.stdout.splitlines() == [
        f"cannot write grades.{kind}: the file is larger than this system allows"
        for kind in ("csv", "parquet", "xlsx", "csv", "xlsx")
    ]
    assert names(tmp_path) == ["grades.parquet"]  # the constant column packs small enough


@posix
def test_an_output_that_is_an_input_is_refused_under_any_name(tmp_path):
    folder = tmp_path / "pallet"
    folder.mkdir()
    source = folder / "cells.csv"
    source.touch()
    (tmp_path / "soft.csv").symlink_to(source)
    (tmp_path / "hard.csv").hardlink_to(source)
    for out, given_as in [
        (folder / ".." / "pallet" / "cells.csv", source),
        (tmp_path / "soft.csv", source),
        (source, tmp_path / "soft.csv"),
        (tmp_path / "hard.csv", source),
        (source, folder),
        (folder, source),
    ]:
        with pytest.raises(CellgradeError, match="would overwrite the input"):
            check_output(out, [given_as])
    check_output(folder / "new" / "grades.CSV", [folder, tmp_path / "absent"], TABLE_SUFFIXES)
    assert names(folder) == ["cells.csv"]


def test_an_impossible_output_is_refused_early(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    (tmp_path / "folder.csv").mkdir()
    for out, cause in [
        ("grades.txt", "must end in .csv or .parquet or .xlsx"),
        ("file/grades.csv", "is a file, not a folder"),
        ("folder.csv", "is a folder"),
    ]:
        with pytest.raises(CellgradeError, match=cause):
            check_output(tmp_path / out, [], TABLE_SUFFIXES)
        with pytest.raises(CellgradeError, match=cause):
            write_table(pd.DataFrame(), tmp_path / out)

    def denied(**_):
        raise OSError(errno.EACCES, "")

    monkeypatch.setattr("tempfile.TemporaryFile", denied)  # modes do not stop root
    with pytest.raises(CellgradeError, match=r"grades\.csv: permission denied"):
        check_output(tmp_path / "grades.csv", [])


@formats
def test_ids_come_back_as_they_were(tmp_path, suffix):
    write_table(pd.DataFrame({"cell_id": IDS, "soh": -0.5}), tmp_path / f"grades{suffix}")
    back = read_output(tmp_path / f"grades{suffix}")
    expected = IDS if suffix == ".csv" else [text.strip() for text in IDS]
    assert back["cell_id"].tolist() == expected
    assert set(back["soh"]) == {-0.5}


@formats
def test_ids_that_all_look_like_numbers_stay_text(tmp_path, suffix):
    write_table(pd.DataFrame({"cell_id": ["1.10", "1.1", "1e3"]}), tmp_path / f"a{suffix}")
    assert read_output(tmp_path / f"a{suffix}")["cell_id"].tolist() == ["1.10", "1.1", "1e3"]


@given(st.lists(st.text("=+-@'\",;0.a号 \n", max_size=6).map(str.strip), min_size=1, max_size=6))
def test_any_id_survives_csv(tmp_path_factory, ids):
    path = tmp_path_factory.mktemp("ids") / "grades.csv"
    write_table(pd.DataFrame({"cell_id": ids, "soh": 0.9}), path)
    assert read_output(path)["cell_id"].tolist() == ids


def test_text_is_never_a_formula(tmp_path):
    write_table(pd.DataFrame({"=id": [*FORMULAS, "\r=1"], "bias": -1.5}), tmp_path / "a.csv")
    with (tmp_path / "a.csv").open(newline="", encoding="utf-8") as file:
        assert list(csv.reader(file)) == [
            ["'=id", "bias"],
            *([f"'{text}", "-1.5"] for text in [*FORMULAS, "\r=1"]),
        ]
    write_table(pd.DataFrame({"=id": IDS}), tmp_path / "a.xlsx")
    cells = openpyxl.load_workbook(tmp_path / "a.xlsx").active["A"]
    assert [(cell.data_type, cell.value) for cell in cells] == [("s", t) for t in ["=id", *IDS]]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "gbk"])
def test_a_file_saved_again_by_a_person_reads_the_same(tmp_path, encoding):
    text = "Pallet 7;\r\n\r\nCell ID; SOH \r\n007;0,91\r\n;\r\n'=1+1;0,8\r\n10号 ;\r\n"
    (tmp_path / "grades.csv").write_bytes(text.encode(encoding))
    expected = pd.DataFrame({"cell_id": ["007", "=1+1", "10号"], "soh": [0.91, 0.8, np.nan]})
    pd.testing.assert_frame_equal(
        read_output(tmp_path / "grades.csv"), expected.set_axis([4, 6, 7])
    )


def test_a_file_that_is_no_table_of_cells_is_refused(tmp_path):
    (tmp_path / "a.csv").write_text("time,volts\n1,2\n")
    with pytest.raises(InputError, match="has no cell_id column"):
        read_output(tmp_path / "a.csv")
    (tmp_path / "b.csv").write_text("cell_id,soh,decision\na,0.9,repurpose\nb,0.")
    with pytest.raises(InputError, match=r"row 3: .*truncated"):
        read_output(tmp_path / "b.csv")


@formats
@pytest.mark.parametrize("group_rows", [1, 1000])
def test_chunks_may_differ_in_columns_and_types(tmp_path, monkeypatch, suffix, group_rows):
    monkeypatch.setattr(table_formats, "_GROUP_ROWS", group_rows)
    with TableWriter(tmp_path / f"a{suffix}") as writer:
        writer.write(pd.DataFrame({"cell_id": ["a"], "grade": [np.nan], "soh": [1]}))
        writer.write(pd.DataFrame({"soh": [0.5], "cell_id": [7], "grade": ["=A"], "u22": [3.5]}))
        writer.write(pd.DataFrame({"cell_id": pd.Categorical(["c"]), "soh": [None]}))
    expected = {
        "cell_id": ["a", "7", "c"],
        "grade": ["", "=A", ""],
        "soh": [1, 0.5, np.nan],
        "u22": [np.nan, 3.5, np.nan],
    }
    back = read_output(tmp_path / f"a{suffix}").reset_index(drop=True)
    pd.testing.assert_frame_equal(back, pd.DataFrame(expected))
    assert names(tmp_path) == [f"a{suffix}"]


@formats
def test_a_table_without_rows_keeps_its_header(tmp_path, suffix):
    write_table(pd.DataFrame(columns=["cell_id", "soh"]), tmp_path / f"a{suffix}")
    assert list(read_output(tmp_path / f"a{suffix}")) == ["cell_id", "soh"]


def test_more_rows_than_a_worksheet_holds_are_refused(tmp_path):
    with pytest.raises(CellgradeError, match=r"holds 1,048,575 rows.*\.parquet or \.csv"):
        write_table(pd.DataFrame({"soh": np.zeros(1_048_576)}), tmp_path / "a.xlsx")
    assert names(tmp_path) == []
