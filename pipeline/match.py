"""`cellgrade match`: balanced packs from a table of grades, or a sheet of capacities."""

from __future__ import annotations

import logging
import os
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from cellgrade.features.self_discharge import check_rate
from cellgrade.models.packs import (
    build_packs,
    cautious_capacity,
    resistance_spread,
    usable_capacity,
)
from cellgrade.pipeline.inputs.candidates import read_candidates
from cellgrade.pipeline.outputs.safe_writing import check_output
from cellgrade.pipeline.outputs.tables import TABLE_SUFFIXES, write_table
from cellgrade.readers.errors import CellgradeError
from cellgrade.readers.frames import AnyTable, as_file
from cellgrade.readers.hints import NO_HINTS, Hints
from cellgrade.readers.sheets.ids import with_ids_as_text

_CELL_COLUMNS = ("cell_id", "model", "pack", "group", "decision", "capacity_ah", "resistance_ohm")


@dataclass(frozen=True)
class Matching:
    """`cells` has every row of the grades, as written to the output; `packs` has one row a pack."""

    cells: pd.DataFrame
    packs: pd.DataFrame
    #: Cells that were left out for a doubtful figure, and units that had to be inferred.
    warnings: list[str] = field(default_factory=list)

    @property
    def leftovers(self) -> pd.DataFrame:
        """Every cell in no pack, whatever its decision, with its `reason`."""
        return self.cells[self.cells["pack"].isna()]


def match(
    grades_path: AnyTable,
    series: int,
    parallel: int,
    out: str | os.PathLike[str] | None = None,
    *,
    hints: Hints = NO_HINTS,
    max_self_discharge: float | None = None,
) -> Matching:
    """Build packs from the cells whose final verdict is `repurpose`.

    Cells of different types never share one.

    grades_path: the output of `grade` or `sort`, or a sheet of id, capacity and resistance.
    series, parallel: the groups in a pack, and the cells in a group.
    out: a .csv, .parquet or .xlsx file.
    hints: what the sheet does not state, or states unclearly.
    max_self_discharge: the most that a cell may lose in storage, in mV a day.
    """
    check_rate(max_self_discharge)
    if series < 1 or parallel < 1:
        raise CellgradeError(f"series and parallel must be 1 or more, not {series} and {parallel}")
    with as_file(grades_path) as path:
        if out is not None:
            check_output(out, [path], TABLE_SUFFIXES)
        cells, warnings = read_candidates(path, hints, max_self_discharge)
    for warning in warnings:
        logging.getLogger(__name__).warning("%s", warning)
    cells["pack"] = cells["group"] = pd.Series(pd.NA, index=cells.index, dtype="Int64")
    cells["group_capacity_ah"] = np.nan
    summaries = [_summarise(np.empty((0, 1, 1), dtype=int), cells, "", 1)]
    for model, pool in cells[cells["reason"] == ""].groupby("model"):
        pool = pool.sort_values("cell_id")  # so that the order of the rows changes nothing
        packs = build_packs(pool["capacity_ah"], pool["resistance_ohm"], series, parallel)
        first = 1 + sum(map(len, summaries))
        summaries.append(_summarise(packs, pool, str(model), first))
        placed = pool.index[packs.ravel()]
        pack, group, _ = np.indices(packs.shape).reshape(3, -1)
        cells.loc[placed, "pack"], cells.loc[placed, "group"] = pack + first, group + 1
        sums = pool["capacity_ah"].to_numpy()[packs].sum(axis=2)
        cells.loc[placed, "group_capacity_ah"] = sums.repeat(parallel).round(4)
        spare = pool.index.difference(placed)
        cells.loc[spare, "reason"] = (
            f"left over: a {series}S{parallel}P pack needs {series * parallel} cells of one type, "
            f"and this type is {series * parallel - len(spare)} short of "
            + ("another" if len(packs) else "one")
        )

    table = pd.concat(summaries, ignore_index=True)
    figures = table.set_index("pack").drop(columns="model").add_prefix("pack_")
    cells = cells.join(figures, on="pack")
    cells = cells.sort_values(["pack", "group"], kind="stable", ignore_index=True)
    cells = cells[[*_CELL_COLUMNS, "group_capacity_ah", *figures.columns, "reason"]]
    if out is not None:
        write_table(with_ids_as_text(cells), out)
    return Matching(cells, table, warnings)


def _summarise(packs: np.ndarray, pool: pd.DataFrame, model: str, first: int) -> pd.DataFrame:
    capacity, resistance = pool["capacity_ah"].to_numpy(), pool["resistance_ohm"].to_numpy()
    low = capacity * pool["soh_low"] / pool["soh"]
    count, series, parallel = packs.shape
    usable = usable_capacity(packs, capacity)
    whole = packs.reshape(count, series * parallel)
    by_group = np.fmax.reduce(resistance_spread(packs, resistance), axis=1)
    return pd.DataFrame(
        {
            "pack": pd.array(np.arange(first, first + count), dtype="Int64"),
            "model": pd.array([model] * count, dtype="str"),
            "usable_ah": usable,
            "cautious_ah": cautious_capacity(packs, capacity, low),
            "imbalance_pct": 100 * (capacity[packs].sum(axis=2).max(axis=1) / usable - 1),
            "resistance_spread_pct": 100 * resistance_spread(whole, resistance),
            "parallel_spread_pct": 100 * by_group,
        }
    ).round(4)
