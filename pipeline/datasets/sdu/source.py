"""Source `sdu`: one cycle of each of 86 second-life cells, and what it holds some cycles later."""

from __future__ import annotations

from pathlib import Path

import numpy as np
from pydantic import PositiveInt

from cellgrade.features.cycle.label import Duty
from cellgrade.features.sets import Options
from cellgrade.pipeline.datasets.recordings import tests_of
from cellgrade.pipeline.datasets.sdu.reader import NOMINAL_AH, SduCell, read_sdu
from cellgrade.pipeline.datasets.sdu.simulated import write_sdu
from cellgrade.pipeline.datasets.sources import Source
from cellgrade.pipeline.inputs.extraction import Request
from cellgrade.pipeline.inputs.life_columns import USUAL_HORIZON, LifeLevel, life_columns
from cellgrade.readers.errors import NoTestError
from cellgrade.readers.schema import Tests, add_text, join_tests

_FILE = "sdu/OneCycle_SDU_NCM.mat"
_SPENT_SOH = 0.5  # every real record ends below 0.40, because the cell was spent
#: That of the recorded cycle. The file has no temperature, and no currents of the later cycles.
_DUTY = Duty(
    charge_c_rate=0.5, charged_v=4.2, discharge_c_rate=1.0, discharged_v=3.0, temperature_c=np.nan
)


class SduOptions(Options):
    #: The cycle at which `future_soh` is read. The recorded cycle is the first.
    horizon: PositiveInt | None = None
    #: With this, the label is `life`, and the horizon the cycle that a cell is asked to outlive.
    life_level: LifeLevel | None = None


def _files(root: Path, request: Request) -> list[Path]:
    return [root / _FILE] if (root / _FILE).is_file() else []


def _load(root: Path, request: Request) -> Tests:
    return join_tests([_cell_tests(cell, request) for cell in read_sdu(root / _FILE)])


def _cell_tests(cell: SduCell, request: Request) -> Tests:
    known = {"cell_id": cell.recording.facts["cell_id"], "source": _FILE}
    tests = tests_of(lambda: cell.recording, known, request)
    horizon, table = request.options.horizon, tests.table
    soh, end = cell.capacities_ah / NOMINAL_AH, cell.capacities_ah.index[-1]
    if level := request.options.life_level:
        try:
            label = life_columns(soh, _DUTY, level, horizon or USUAL_HORIZON)
        except NoTestError as error:
            label = {"life": np.nan, "problem": add_text(table["problem"], str(error))}
        return Tests(table.assign(**label), tests.signals)
    if horizon is None:
        return tests
    future_soh = float(np.interp(horizon, soh.index, soh))  # past the end, the last one
    if horizon > end and future_soh < _SPENT_SOH:
        note = f"the cell was spent by cycle {end}: future_soh is its last SOH, an upper bound"
        table = table.assign(note=add_text(table["note"], note))
    elif horizon > end:
        problem = f"the record stops at cycle {end}, short of cycle {horizon}"
        table, future_soh = table.assign(problem=add_text(table["problem"], problem)), np.nan
    return Tests(table.assign(future_soh=future_soh), tests.signals)


def _simulate(root: Path, request: Request, seed: int) -> None:
    write_sdu(root / _FILE, seed)


SOURCE = Source(
    files=_files,
    load=_load,
    simulate=_simulate,
    credit="Wang, Gao and Tian (Zenodo 14859405), as repackaged by Lyu",
    options=SduOptions,
)
