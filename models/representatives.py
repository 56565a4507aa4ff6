"""Which cells of an unlabelled batch are most worth a full capacity test."""

from __future__ import annotations

import numpy as np
import pandas as pd

from cellgrade.models.sorting.inputs import CellInputs, Columns, clusters


def representative_cells(
    table: pd.DataFrame, inputs: list[str], level: str | None, count: int, soh: pd.Series | None
) -> pd.DataFrame:
    """`cell_id` and `stands_for` of the cells nearest the centres of `count` clusters.

    `soh`, a base grader's estimate for each row, counts as much as all the features together, so
    that the choice spans the batch's health as well as its kinds of response.
    """
    cells = CellInputs.of(table, Columns(inputs, level))
    points = cells.points
    if soh is not None and soh.std() > 0:
        health = ((soh - soh.mean()) / soh.std()).groupby(table["cell_id"].to_numpy()).mean()
        points = np.c_[points, health[cells.ids]]
    cluster, typical = clusters(points, count)
    sizes = np.bincount(cluster)[cluster[typical]]
    chosen = pd.DataFrame({"cell_id": cells.ids[typical], "stands_for": sizes})
    return chosen.sort_values(["stands_for", "cell_id"], ascending=[False, True], ignore_index=True)
