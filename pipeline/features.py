"""`cellgrade features`: the feature table alone."""

from __future__ import annotations

import logging
from collections.abc import Sequence

from cellgrade.pipeline.inputs.batch import Batch, Inputs, Progress, beside_usable
from cellgrade.pipeline.inputs.kinds import options_for
from cellgrade.pipeline.outputs.safe_writing import check_output
from cellgrade.pipeline.outputs.tables import TABLE_SUFFIXES, TableWriter
from cellgrade.readers.frames import AnyPath
from cellgrade.readers.hints import NO_HINTS, Hints
from cellgrade.readers.schema import PLACE

_log = logging.getLogger(__name__)
_MOST_LOGGED = 10


def write_features(
    inputs: Inputs,
    kind: str,
    out: AnyPath,
    *,
    cells: Inputs | None = None,
    hints: Hints = NO_HINTS,
    progress: Progress | None = None,
    columns: Sequence[str] | None = None,
) -> tuple[int, int]:
    """Write one row a test. Returns the number of usable rows, and of rejected inputs.

    A file or row that cannot be used stays in the table, with its `problem`. A faulty test beside
    sound ones in a cycler file is marked so too, but its file does not count as rejected.

    Args:
        inputs: Files, folders or DataFrames, or a list of them.
        kind: The feature set, such as "pulse" or "cycle".
        out: A .csv, .parquet or .xlsx file.
        cells: A cells file or a DataFrame, or a list of them. A folder's `cells.csv` counts too.
        hints: What the files do not state, or state unclearly.
        progress: Called with the steps done and their total.
        columns: The headings of a table's inputs; by default every column that can be one.
    """
    batch = Batch.of(inputs, cells, hints)
    check_output(out, batch.paths, TABLE_SUFFIXES)
    usable = rejected = 0
    with TableWriter(out) as writer:
        for table in batch.tables(kind, options_for(kind, columns), progress=progress):
            sound = table["problem"] == ""
            problems = table["problem"][~sound & ~beside_usable(table, sound)]
            for problem in problems.head(max(0, _MOST_LOGGED - rejected)):
                _log.warning("%s", problem)
            usable, rejected = usable + int(sound.sum()), rejected + len(problems)
            writer.write(table.drop(columns=PLACE, errors="ignore"))
    for warning in batch.warnings:
        _log.warning("%s", warning)
    return usable, rejected
