"""What the two Stanford sources share: a workbook's tests, under the cell that its folders name."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from cellgrade.pipeline.datasets.recordings import tests_of
from cellgrade.pipeline.datasets.stanford.reader import NOMINAL_AH, locate
from cellgrade.pipeline.inputs.extraction import Request, skipped
from cellgrade.readers.errors import InputError
from cellgrade.readers.schema import Recording, Tests

CREDIT = "Moy, Khan, Fasolato, Pozzato, Allam and Onori (2024), OSF 8jnr5"


def workbook_tests(
    root: Path,
    path: Path,
    read: Callable[[Path], Recording],
    request: Request,
    capacities: Mapping[tuple[str, int], float] | None = None,
) -> Tests:
    """The workbook's tests, labelled from `capacities` if given; or a row that says why not."""
    relative = path.relative_to(root)
    known: dict[str, Any] = {
        "source": relative.as_posix(),
        "chemistry": "NMC",
        "nominal_ah": NOMINAL_AH,
    }
    try:
        cell, rpt, note = locate(relative)
    except InputError as error:
        return skipped(known | {"cell_id": path.stem}, error)
    known |= {"cell_id": f"{cell}-rpt{rpt}", "group": cell, "rpt": rpt}
    if capacities is not None:
        if (cell, rpt) not in capacities:
            return skipped(known, f"no capacity is listed for test {rpt} of cell {cell}")
        known["capacity_ah"] = capacities[cell, rpt]

    def read_with_note() -> Recording:
        recording = read(path)
        return replace(recording, notes=(*recording.notes, note)) if note else recording

    return tests_of(read_with_note, known, request)
