"""Source `folder`: the user's own labelled files, for any feature set."""

from __future__ import annotations

import logging
from dataclasses import replace
from pathlib import Path

from cellgrade.features.sets import Options
from cellgrade.pipeline.datasets.sources import Source
from cellgrade.pipeline.inputs.batch import unmatched_warnings
from cellgrade.pipeline.inputs.extraction import Request, file_tests
from cellgrade.readers.cells import Cells, read_cells
from cellgrade.readers.errors import InputError
from cellgrade.readers.files import find_inputs
from cellgrade.readers.schema import Tests, join_tests
from cellgrade.readers.sheets.faults import take_warnings


class FolderOptions(Options):
    #: A folder or one file, under `data/raw/`.
    path: str
    #: The cells file, under `data/raw/`. By default the folder's `cells.csv`, if it has one.
    cells: str | None = None

    def cells_file(self, root: Path) -> Path | None:
        if self.cells is not None:
            return root / self.cells
        beside = root / self.path / "cells.csv"
        return beside if beside.is_file() else None

    def test_files(self, root: Path) -> list[Path]:
        if not (root / self.path).exists():
            return []
        cells = self.cells_file(root)
        found = find_inputs([root / self.path])
        return [path for path in found if cells is None or path.resolve() != cells.resolve()]


def folder_tests(tests: Tests, root: Path, request: Request) -> Tests:
    """The tests with `source` relative to the root. Cells that they lack are logged."""
    for warning in take_warnings(tests.table):
        logging.getLogger(__name__).warning("%s", warning)
    if cells := request.options.cells_file(root):
        ids, files = tests.table["cell_id"], request.options.test_files(root)
        known = read_cells(cells)
        for warning in (*known.warnings, *unmatched_warnings(cells, known, ids, files)):
            logging.getLogger(__name__).warning("%s", warning)
    paths = tests.table["source"].map(Path)
    inside = [path.relative_to(root) if path.is_relative_to(root) else path for path in paths]
    return replace(tests, table=tests.table.assign(source=[path.as_posix() for path in inside]))


def folder_files(root: Path, request: Request) -> list[Path]:
    """The test files and the cells file that `FolderOptions` name; empty without test files."""
    paths, cells = request.options.test_files(root), request.options.cells_file(root)
    if paths and cells is not None and not cells.is_file():
        raise InputError(cells, "the cells file does not exist")
    return [*paths, cells] if paths and cells else paths


def _load(root: Path, request: Request) -> Tests:
    paths, cells_file = request.options.test_files(root), request.options.cells_file(root)
    cells = read_cells(cells_file) if cells_file else Cells()
    tests = join_tests([file_tests(path, cells, request) for path in paths])
    return folder_tests(tests, root, request)


SOURCE = Source(
    files=folder_files,
    load=_load,
    credit="The user's own cells",
    options=FolderOptions,
)
