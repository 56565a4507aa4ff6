"""`cellgrade suggest`: which cells of an unlabelled batch to test fully."""

from __future__ import annotations

import logging
from collections.abc import Sequence

import pandas as pd

from cellgrade.features.sets import Options, feature_set
from cellgrade.models.applicability import SAME_SIZE, learn_test, uncovered
from cellgrade.models.grader import Grader
from cellgrade.models.representatives import representative_cells
from cellgrade.pipeline.catalogue import load_grader
from cellgrade.pipeline.inputs.batch import Batch, Inputs
from cellgrade.pipeline.inputs.detection import in_commonest_kind
from cellgrade.pipeline.inputs.kinds import PULSE, TABLE, options_for
from cellgrade.pipeline.outputs.safe_writing import check_output
from cellgrade.pipeline.outputs.tables import TABLE_SUFFIXES, write_table
from cellgrade.readers.errors import CellgradeError
from cellgrade.readers.frames import AnyPath
from cellgrade.readers.hints import NO_HINTS, Hints
from cellgrade.readers.schema import complete


def suggest(
    inputs: Inputs,
    count: int = 10,
    *,
    model: AnyPath | Grader | None = None,
    out: AnyPath | None = None,
    cells: Inputs | None = None,
    hints: Hints = NO_HINTS,
    kind: str | None = None,
    columns: Sequence[str] | None = None,
) -> pd.DataFrame:
    """The cells that best stand for a batch: `cell_id`, and how many cells each `stands_for`.

    Args:
        inputs: Files, folders or DataFrames, or a list of them.
        count: How many cells can be tested fully.
        model: The grader that `train` will adapt, or its name, folder or MLflow URI.
        out: A .csv, .parquet or .xlsx file.
        cells: A cells file or a DataFrame, or a list of them. A folder's `cells.csv` counts too.
        hints: What the files do not state, or state unclearly.
        kind: The feature set: by default the model's, or else the one that the files hold.
        columns: The headings of a table's inputs; by default every column that can be one.
    """
    if count < 1:
        raise CellgradeError(f"count must be 1 or more, not {count}")
    grader, batch = load_grader(model) if model else None, Batch.of(inputs, cells, hints)
    if out is not None:
        check_output(out, batch.paths, TABLE_SUFFIXES)
    if grader and (columns or kind not in (None, grader.manifest.kind)):
        raise CellgradeError("a model reads the test that it was trained on: give no other")
    open_kind = not (kind or grader or columns)
    kind = grader.manifest.kind if grader else kind or (TABLE if columns else PULSE)

    def read(batch: Batch, kind: str) -> pd.DataFrame:
        return complete(pd.concat(batch.tables(kind, options_of(kind))))

    def options_of(kind: str) -> Options:
        return grader.feature_options if grader else options_for(kind, columns)

    kind, table = in_commonest_kind(batch, read) if open_kind else (kind, read(batch, kind))
    options = options_of(kind)
    for warning in batch.warnings:
        logging.getLogger(__name__).warning("%s", warning)
    features, _, why = learn_test(table.assign(soh=1.0), feature_set(kind), options, "soh")
    why = why.mask(why == "", uncovered(table, grader)) if grader else why
    if (why != "").all():
        raise CellgradeError(f"no usable test: {why.iloc[0]}")
    if unusable := table["cell_id"].nunique() - table["cell_id"][why == ""].nunique():
        logging.getLogger(__name__).warning("%d cells have no usable test", unusable)
    table = table[why == ""]
    if table["nominal_ah"].max() > (1 + SAME_SIZE) * table["nominal_ah"].min():
        raise CellgradeError("the batch mixes nominal capacities: give one type of cell at a time")
    soh = grader.estimator.estimate(table)["soh"] if grader else None
    inputs = [n for n in features.inputs if n not in features.detail and table[n].notna().any()]
    chosen = representative_cells(table, inputs, features.level, count, soh)
    if out is not None:
        write_table(chosen, out)
    return chosen
