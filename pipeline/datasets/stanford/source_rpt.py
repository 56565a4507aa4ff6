"""The C/20 capacity tests with pulses of the Stanford second-life cells."""

from __future__ import annotations

from pathlib import Path

from cellgrade.pipeline.datasets.sources import Source
from cellgrade.pipeline.datasets.stanford import reader as stanford
from cellgrade.pipeline.datasets.stanford.simulated import write_capacity_tests
from cellgrade.pipeline.datasets.stanford.workbooks import CREDIT, workbook_tests
from cellgrade.pipeline.inputs.extraction import Request, read_recording
from cellgrade.readers.schema import Tests, join_tests


def _files(root: Path, request: Request) -> list[Path]:
    return list(filter(stanford.is_capacity_test, stanford.find_workbooks(root)))


def _load(root: Path, request: Request) -> Tests:
    return join_tests(
        [workbook_tests(root, path, read_recording, request) for path in _files(root, request)]
    )


def _simulate(root: Path, request: Request, seed: int) -> None:
    write_capacity_tests(root / stanford.FOLDER, seed)


SOURCE = Source(files=_files, load=_load, simulate=_simulate, credit=CREDIT)
