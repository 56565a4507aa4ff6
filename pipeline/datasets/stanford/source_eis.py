"""Impedance spectra of the six Stanford second-life cells, with each reference test's capacity."""

from __future__ import annotations

from pathlib import Path

from cellgrade.pipeline.datasets.sources import Source
from cellgrade.pipeline.datasets.stanford import reader as stanford
from cellgrade.pipeline.datasets.stanford.simulated import write_spectra
from cellgrade.pipeline.datasets.stanford.workbooks import CREDIT, workbook_tests
from cellgrade.pipeline.inputs.extraction import Request
from cellgrade.readers.schema import Tests, join_tests
from cellgrade.readers.spectrum import read_spectrum


def _files(root: Path, request: Request) -> list[Path]:
    labels = root / stanford.FOLDER / stanford.LABELS
    others = [path for path in stanford.find_workbooks(root) if not stanford.is_capacity_test(path)]
    has_sweeps = any("EIS" in path.name.upper() for path in others)
    return [labels, *others] if has_sweeps and labels.is_file() else []


def _load(root: Path, request: Request) -> Tests:
    labels, *workbooks = _files(root, request)
    capacities = stanford.read_capacities(labels)
    return join_tests(
        [workbook_tests(root, path, read_spectrum, request, capacities) for path in workbooks]
    )


def _simulate(root: Path, request: Request, seed: int) -> None:
    write_spectra(root / stanford.FOLDER, seed)


SOURCE = Source(files=_files, load=_load, simulate=_simulate, credit=CREDIT)
