"""The files of a round: the lot's sheets that it reads, and the output and sheet that it writes."""

from __future__ import annotations

from pathlib import Path

import pandas as pd

from cellgrade.pipeline.inputs.batch import Batch, Inputs, as_list
from cellgrade.pipeline.inputs.cells_files import USUAL_NAME
from cellgrade.pipeline.outputs.tables import write_table
from cellgrade.pipeline.sorting.earlier import Earlier
from cellgrade.pipeline.sorting.lot import Lot
from cellgrade.pipeline.sorting.next_sheets import earlier_sheets, write_sheet
from cellgrade.readers.errors import CellgradeError
from cellgrade.readers.hints import Hints
from cellgrade.readers.sheets.ids import with_ids_as_text


def lot_batch(
    inputs: Inputs, cells: Inputs | None, hints: Hints, out: Path | None, earlier: Earlier | None
) -> Batch:
    """The batch, with the sheets beside `out` among its cells files, the newest first."""
    sheets = [path for _, path in earlier_sheets(out)] if out else []
    same = {sheet.resolve() for sheet in sheets}
    others = [
        table
        for table in as_list([] if cells is None else cells)
        if isinstance(table, pd.DataFrame) or Path(table).resolve() not in same
    ]
    batch = Batch.of(inputs, [*others, *sheets], hints, earlier.path if earlier else None)
    for file in batch.cells_files:
        if file.is_grades:
            raise CellgradeError(
                f"{file.name} is a table of grades, whose estimates would pass for measurements. "
                "Give the sheet of next cells, or a file of cell_id and capacity_ah"
            )
    return batch


def write_round(
    out: Path,
    grades: pd.DataFrame,
    asked: pd.Index,
    lot: Lot,
    batch: Batch,
    earlier: Earlier | None,
) -> Path | None:
    """Write the grades and, if any cell is to be tested, the sheet, whose path is returned."""
    if earlier:
        grades = earlier.with_added_columns(grades, lot.earlier_rows)
    write_table(with_ids_as_text(grades), out)
    if asked.empty:
        return None
    # A folder's own cells file is always read. A mistyped id in a sheet is best mended there.
    mistyped = {row.name for row in lot.strays if row.sheet_number}
    mistyped -= {row.name for row in lot.strays if not row.sheet_number}
    rows = batch.cells.rows if batch.cells else []
    copied = [row for row in rows if row.origin != USUAL_NAME and row.name not in mistyped]
    return write_sheet(out, lot.cells.loc[asked], copied)
