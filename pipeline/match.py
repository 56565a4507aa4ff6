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
_DECIMALS = 4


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

    Args:
        grades_path: The output of `grade` or `sort`, or a sheet of id, capacity and resistance.
        series: The groups in a pack.
        parallel: The cells in a group.
        out: A .csv, .parquet or .xlsx file.
        hints: What the sheet does not state, or states unclearly.
        max_self_discharge: The most that a cell may lose in storage, in mV a day.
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
    table = _assign_packs(cells, series, parallel)
    figures = table.set_index("pack").drop(columns="model").add_prefix("pack_")
    cells = cells.join(figures, on="pack")
    cells = cells.sort_values(["pack", "group"], kind="stable", ignore_index=True)
    cells = cells[[*_CELL_COLUMNS, "group_capacity_ah", *figures.columns, "reason"]]
    if out is not None:
        write_table(with_ids_as_text(cells), out)
    return Matching(cells, table, warnings)


def _assign_packs(cells: pd.DataFrame, series: int, parallel: int) -> pd.DataFrame:
    """Give each usable cell its `pack` and `group`, or else a `reason`. Returns one row a pack."""
    cells["pack"] = cells["group"] = pd.Series(pd.NA, index=cells.index, dtype="Int64")
    cells["group_capacity_ah"] = np.nan
    no_packs = np.empty((0, 1, 1), dtype=int)
    summaries = [_summarise(no_packs, cells, "", 1)]  # so that the columns exist in any case
    first = 1  # the number of the type's first pack
    for model, pool in cells[cells["reason"] == ""].groupby("model"):
        pool = pool.sort_values("cell_id")  # so that the order of the rows changes nothing
        # Positions in the pool, by pack, by group and by place in the group.
        packs = build_packs(pool["capacity_ah"], pool["resistance_ohm"], series, parallel)
        summaries.append(_summarise(packs, pool, str(model), first))

        placed = pool.index[packs.ravel()]
        pack, group, _ = np.indices(packs.shape).reshape(3, -1)
        group_ah = pool["capacity_ah"].to_numpy()[packs].sum(axis=2)
        cells.loc[placed, "pack"] = pack + first
        cells.loc[placed, "group"] = group + 1
        cells.loc[placed, "group_capacity_ah"] = group_ah.repeat(parallel).round(_DECIMALS)
        first += len(packs)

        spare = pool.index.difference(placed)
        cells.loc[spare, "reason"] = (
            f"left over: a {series}S{parallel}P pack needs {series * parallel} cells of one type, "
            f"and this type is {series * parallel - len(spare)} short of "
            + ("another" if len(packs) else "one")
        )
    return pd.concat(summaries, ignore_index=True)


def _summarise(packs: np.ndarray, pool: pd.DataFrame, model: str, first: int) -> pd.DataFrame:
    """One row for each of a type's packs, numbered from `first`."""
    capacity, resistance = pool["capacity_ah"].to_numpy(), pool["resistance_ohm"].to_numpy()
    low_capacity = capacity * pool["soh_low"] / pool["soh"]
    count, series, parallel = packs.shape
    usable = usable_capacity(packs, capacity)
    largest_group_ah = capacity[packs].sum(axis=2).max(axis=1)
    ungrouped = packs.reshape(count, series * parallel)
    widest_group_spread = np.fmax.reduce(resistance_spread(packs, resistance), axis=1)
    return pd.DataFrame(
        {
            "pack": pd.array(np.arange(first, first + count), dtype="Int64"),
            "model": pd.array([model] * count, dtype="str"),
            "usable_ah": usable,
            "cautious_ah": cautious_capacity(packs, capacity, low_capacity),
            "imbalance_pct": 100 * (largest_group_ah / usable - 1),
            "resistance_spread_pct": 100 * resistance_spread(ungrouped, resistance),
            "parallel_spread_pct": 100 * widest_group_spread,
        }
    ).round(_DECIMALS)
