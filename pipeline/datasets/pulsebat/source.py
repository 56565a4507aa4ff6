"""Source `pulsebat`: the pulse tests of one cell type."""

from __future__ import annotations

from pathlib import Path

from pydantic import PositiveFloat

from cellgrade.features.safety import table_hazards
from cellgrade.features.sets import Options, feature_set
from cellgrade.pipeline.datasets.pulsebat.reader import FOLDERS, find_workbooks, read_pulsebat
from cellgrade.pipeline.datasets.pulsebat.simulated import write_pulsebat
from cellgrade.pipeline.datasets.sources import Source
from cellgrade.pipeline.inputs.extraction import Request
from cellgrade.pipeline.inputs.kinds import OF_STANDARD_PULSES
from cellgrade.readers.errors import CellgradeError
from cellgrade.readers.schema import NET_CHARGE, Tests


class PulsebatOptions(Options):
    chemistry: str
    nominal_ah: PositiveFloat
    pulse_width_s: PositiveFloat = 5.0


def _workbooks(root: Path, options: PulsebatOptions) -> list[Path]:
    return find_workbooks(root, options.chemistry, options.nominal_ah, options.pulse_width_s)


def _files(root: Path, request: Request) -> list[Path]:
    return _workbooks(root, request.options)


def _load(root: Path, request: Request) -> Tests:
    if request.features not in OF_STANDARD_PULSES:
        raise CellgradeError(
            f"the source pulsebat has the features {' and '.join(OF_STANDARD_PULSES)} only, not "
            f"{request.features}"
        )
    workbooks = _workbooks(root, request.options)
    if not workbooks:
        raise CellgradeError(
            f"no workbook in {root / FOLDERS[0]} has {request.options}: run `cellgrade fetch`"
        )
    table = read_pulsebat(root, workbooks)
    table = table.assign(hazard=table_hazards(table, request.safety))
    if pair := feature_set(request.features).pair:
        # The grid was charged from one level to the next. A retest is a single test, and a row
        # without a label may be another cell's.
        grid = table[(table["campaign"] == "grid") & table["soh"].notna()]
        table = pair(grid.assign(**{NET_CHARGE: grid["soc_pct"] / 100 * grid["nominal_ah"]}))
    return Tests(table)


def _simulate(root: Path, request: Request, seed: int) -> None:
    options = request.options
    write_pulsebat(root, options.chemistry.upper(), options.nominal_ah, options.pulse_width_s, seed)


SOURCE = Source(
    files=_files,
    load=_load,
    simulate=_simulate,
    credit="PulseBat, by Tao, Ma and others (MIT licence)",
    options=PulsebatOptions,
)
