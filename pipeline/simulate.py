"""Test files of simulated cells, to try `sort`, `grade` and `train` on."""

from __future__ import annotations

import os
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

from cellgrade.pipeline.outputs.safe_writing import atomic_file
from cellgrade.pipeline.outputs.tables import read_output
from cellgrade.pipeline.simulator import SIMULATED_PREFIX
from cellgrade.pipeline.simulator.cell import Cell, run
from cellgrade.pipeline.simulator.chemistries import chemistry_named
from cellgrade.pipeline.simulator.exports import write_bdf, write_step_log
from cellgrade.pipeline.simulator.protocols import (
    characterisation,
    pulse_voltages,
    retired_cells,
    standard_test,
)
from cellgrade.readers.errors import CellgradeError, InputError
from cellgrade.readers.sheets.columns import TEST_ORDER

#: The forms in which each kind of test can be written; the first is the default.
FORMS = {"pulse": ("table", "bdf", "steps"), "cycle": ("bdf",)}

#: The capacities of an unlabelled lot. Commands pass over hidden files.
_KEPT_BACK = ".capacities.csv"

_WRITERS: dict[str, tuple[str, Callable[[Path, pd.DataFrame], None]]] = {
    "bdf": (".bdf.csv", write_bdf),
    "steps": (".xlsx", write_step_log),
}


def simulate(
    out: str | os.PathLike[str],
    *,
    kind: str = "pulse",
    cells: int = 24,
    chemistry: str = "NMC",
    nominal_ah: float = 21.0,
    seed: int = 0,
    form: str | None = None,
    unlabelled: bool = False,
    measure: str | os.PathLike[str] | None = None,
) -> list[Path]:
    """Write one test of each simulated cell, and return the files, with any `cells.csv` last.

    Args:
        out: The folder. Only files of an earlier simulation are overwritten.
        kind: "pulse" (the standard test, at a random charge) or "cycle" (a characterisation cycle).
        cells: How many cells.
        chemistry: "NMC", "NCA", "LMO" or "LFP".
        nominal_ah: Their nominal capacity.
        seed: The same one gives the same cells.
        form: "table" (one `pulse_tests.csv`), "bdf" (a time series a cell) or "steps" (step logs).
        unlabelled: Keep the capacities back, in a hidden file of the folder, as in a lot to sort.
        measure: An output of `sort` for such a folder. No test is written: the capacities of the
            cells that it asks for are added to the folder's `cells.csv`, as an operator would add
            them.
    """
    if measure is not None:
        return [_measure(Path(out), Path(measure))]
    form = _checked_form(kind, form)
    if cells < 1 or not 0 < nominal_ah < np.inf or seed < 0:
        raise CellgradeError(
            "cells and the nominal capacity must be positive, and the seed not negative; "
            f"got {cells} cells, {nominal_ah} Ah, seed {seed}"
        )
    rng, folder = np.random.default_rng(seed), Path(out)
    batch = retired_cells(chemistry, nominal_ah, cells, rng)
    labels = pd.DataFrame(
        {
            "cell_id": [f"{SIMULATED_PREFIX}{number:03d}" for number in range(1, cells + 1)],
            "chemistry": chemistry.upper(),
            "nominal_ah": nominal_ah,
            "soh": [round(cell.soh, 4) for cell in batch],
        }
    )
    table_path = folder / ("pulse_tests.csv" if form == "table" else "cells.csv")
    _refuse_to_replace_real_cells(table_path)
    if unlabelled:
        _refuse_to_replace_real_cells(folder / "cells.csv")
        capacities = labels[["cell_id"]].assign(capacity_ah=labels.pop("soh") * nominal_ah)
        with atomic_file(folder / _KEPT_BACK) as temporary:
            capacities.round(4).to_csv(temporary, index=False)
    if (folder / _KEPT_BACK).exists():  # what was measured is of the lot that is being replaced
        _refuse_to_replace_real_cells(folder / "cells.csv")
        (folder / "cells.csv").unlink(missing_ok=True)
        if not unlabelled:
            (folder / _KEPT_BACK).unlink()
    # Nearer empty, real cells polarise more than the circuit does.
    charges_pct, written = rng.uniform(25, 50, cells), []
    if form == "table":
        tests = [pulse_voltages(*test, rng) for test in zip(batch, charges_pct, strict=True)]
        table = labels.assign(pulse_width_s=5.0).join(pd.DataFrame(tests))
    else:
        suffix, write = _WRITERS[form]
        table = labels.assign(file=labels["cell_id"] + suffix)
        for name, cell, soc_pct in zip(table["file"], batch, charges_pct, strict=True):
            with atomic_file(folder / name) as temporary:
                write(temporary, _log(kind, cell, soc_pct, rng))
            written.append(folder / name)
    with atomic_file(table_path) as temporary:
        table.to_csv(temporary, index=False)
    return [*written, table_path]


def _measure(folder: Path, grades_path: Path) -> Path:
    if not (folder / _KEPT_BACK).is_file():
        raise CellgradeError(f"{folder} holds no lot made by `cellgrade simulate --unlabelled`")
    grades, path = read_output(grades_path), folder / "cells.csv"
    if TEST_ORDER not in grades:
        raise InputError(grades_path, f"has no column {TEST_ORDER}: give the output of `sort`")
    _refuse_to_replace_real_cells(path)
    asked = grades["cell_id"][pd.to_numeric(grades[TEST_ORDER], errors="coerce").notna()]
    capacities = pd.read_csv(folder / _KEPT_BACK, index_col="cell_id")
    measured = capacities[capacities.index.isin(asked)]
    if path.exists():
        known = pd.read_csv(path, index_col="cell_id")
        measured = known.combine_first(measured)
    if len(measured):
        with atomic_file(path) as temporary:
            measured.to_csv(temporary)
    return path


def _log(kind: str, cell: Cell, soc_pct: float, rng: np.random.Generator) -> pd.DataFrame:
    if kind == "cycle":
        return characterisation(cell, rng, chemistry_named(cell.chemistry).empty_v)
    steps = standard_test(cell.nominal_ah)
    return run(cell, steps, soc_pct / 100 / cell.soh, period_s=0.5, rng=rng, noise_v=5e-5)


def _checked_form(kind: str, form: str | None) -> str:
    if kind not in FORMS:
        raise CellgradeError(f"cannot simulate {kind!r} tests; choose from {', '.join(FORMS)}")
    if form not in (None, *FORMS[kind]):
        raise CellgradeError(
            f"{kind} tests have no form {form!r}; choose from {', '.join(FORMS[kind])}"
        )
    return form or FORMS[kind][0]


def _refuse_to_replace_real_cells(path: Path) -> None:
    if path.is_file():
        rows = path.read_bytes().splitlines()[1:]
        if not rows or not all(row.startswith(SIMULATED_PREFIX.encode()) for row in rows):
            raise CellgradeError(
                f"cannot write {path}: it exists, and is not of simulated cells. "
                "Choose another folder"
            )
