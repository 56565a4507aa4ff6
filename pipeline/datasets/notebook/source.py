"""Source `notebook`: features from a characterisation cycle, labels from a later cycling test."""

from __future__ import annotations

from pathlib import Path

from cellgrade.pipeline.datasets.folder.source import FolderOptions, folder_files, folder_tests
from cellgrade.pipeline.datasets.notebook.simulated import write_notebook
from cellgrade.pipeline.datasets.sources import Source
from cellgrade.pipeline.inputs.cycling import CyclingOptions, load_labelled
from cellgrade.pipeline.inputs.extraction import Request
from cellgrade.readers.cells import read_cells
from cellgrade.readers.errors import InputError
from cellgrade.readers.schema import Tests

_SIMULATED_LIFE_TEST = 400  # cycles, by which some cells have failed and some have not


class NotebookOptions(FolderOptions, CyclingOptions):
    path: str = "notebook"


def _load(root: Path, request: Request) -> Tests:
    cells_file = request.options.cells_file(root)
    if cells_file is None:
        cause = "needs a cells.csv with the columns file, cell_id, role, nominal_ah and group"
        raise InputError(root / request.options.path, cause)
    paths = request.options.test_files(root)
    return folder_tests(load_labelled(paths, read_cells(cells_file), request), root, request)


def _simulate(root: Path, request: Request, seed: int) -> None:
    options, folder = request.options, root / request.options.path
    cycles = _SIMULATED_LIFE_TEST if options.life_level else options.horizon
    write_notebook(folder, options.cells_file(root) or folder / "cells.csv", cycles, seed)


SOURCE = Source(
    files=folder_files,
    load=_load,
    simulate=_simulate,
    credit="The user's own cells, labelled by the method of the notebook-cell paper",
    options=NotebookOptions,
)
