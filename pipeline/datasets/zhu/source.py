"""Rests after a full charge, from Zhu and others (2022)."""

from __future__ import annotations

from pathlib import Path
from typing import Literal

from cellgrade.features.curves.resample import even_signals
from cellgrade.features.sets import Options
from cellgrade.pipeline.datasets.sources import Source
from cellgrade.pipeline.datasets.zhu.reader import CELL_TYPES, FOLDER, read_rests
from cellgrade.pipeline.datasets.zhu.simulated import write_rests
from cellgrade.pipeline.inputs.extraction import Request
from cellgrade.readers.schema import Tests, complete


class ZhuOptions(Options):
    chemistry: Literal["NCA", "NCM", "blend"]


def _workbook(root: Path, request: Request) -> Path:
    return root / FOLDER / CELL_TYPES[request.options.chemistry].file


def _files(root: Path, request: Request) -> list[Path]:
    path = _workbook(root, request)
    return [path] if path.is_file() else []


def _load(root: Path, request: Request) -> Tests:
    path, cell_type = _workbook(root, request), CELL_TYPES[request.options.chemistry]
    table, voltages = read_rests(path, cell_type)
    table = table.assign(source=path.relative_to(root).as_posix(), cv_hold=1.0)
    return Tests(complete(table), even_signals(cell_type.time_s, voltages))


def _simulate(root: Path, request: Request, seed: int) -> None:
    write_rests(_workbook(root, request), CELL_TYPES[request.options.chemistry], seed)


SOURCE = Source(
    files=_files,
    load=_load,
    simulate=_simulate,
    credit="Zhu, Wang and others (2022), Zenodo 6405084, CC BY 4.0",
    options=ZhuOptions,
)
