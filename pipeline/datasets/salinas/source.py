"""Source `salinas`: one characterisation of each of 100 laptop cells, and their later capacity."""

from __future__ import annotations

from pathlib import Path

import pandas as pd
from pydantic import Field

from cellgrade.features.safety import SafetyLimits, table_hazards
from cellgrade.features.sampling import two_figures
from cellgrade.features.sets import Options
from cellgrade.pipeline.datasets.salinas.published_tables import CHARACTERISATION, CYCLES, CYCLING
from cellgrade.pipeline.datasets.salinas.reader import (
    CURRENT_A,
    NOMINAL_AH,
    read_characterisation,
    read_cycling,
)
from cellgrade.pipeline.datasets.salinas.simulated import write_salinas
from cellgrade.pipeline.datasets.sources import Source
from cellgrade.pipeline.inputs.extraction import Request
from cellgrade.readers.errors import CellgradeError, InputError
from cellgrade.readers.schema import RESTED, Tests, add_text, complete

_KIND = "cycle-summary"
_READS = (
    f"It reads a cycler file of one {NOMINAL_AH:g} Ah cell: a full charge to 4.2 V, a rest, and a "
    f"discharge to empty at {CURRENT_A:g} A. Log every second as the discharge starts; without "
    "that, the resistance is missing and the interval is wider.",
    "It rejects another current, a partial discharge, a step log, a pulse test and a sheet of "
    "measurements. A cell that is declared to be of another size goes to retest.",
    "It knows one product, Sanyo's UR18650FM and cells that look like it, on one bench. It does "
    "not notice another make or chemistry of the same size, and gives such a cell a confident "
    "verdict that means nothing. Check the make yourself.",
    "It learned from a table, and has not been tried on a real cycler file of such cells. The "
    "table states no current, cut-off, temperature or sampling time: only the current could be "
    "inferred. Before you rely on it, cycle some cells of your own and adapt it with "
    "`cellgrade train --base`.",
    "By the table's dates, its cells lay for one to three years before they were cycled.",
)


class SalinasOptions(Options):
    #: The cycle at which `future_soh` is read.
    horizon: int = Field(default=CYCLES, ge=1, le=CYCLES)


def _files(root: Path, request: Request) -> list[Path]:
    """Both tables or none: after a fetch that brought only one, simulated cells stand in."""
    paths = [root / CHARACTERISATION, root / CYCLING]
    return paths if all(path.is_file() for path in paths) else []


def _load(root: Path, request: Request) -> Tests:
    if request.features != _KIND:
        raise CellgradeError(
            f"the source salinas has no time series, and so no {request.features} features: "
            f"give its task `features: {_KIND}` in params.yaml"
        )
    cells, cycling = read_characterisation(root), read_cycling(root)
    unpaired = cells.index.symmetric_difference(cycling.index)
    if len(unpaired):
        cause = f"cell {unpaired[0]} is not in both this table and {root / CHARACTERISATION}"
        raise InputError(root / CYCLING, cause)
    table = _features(cells).assign(
        source=CHARACTERISATION,
        group=cells["pack"],
        nominal_ah=NOMINAL_AH,
        capacity_ah=cells["discharged_ah"],
        hazard=_hazards(cells, request.safety),
    )
    return Tests(complete(table.join(_labels(cycling, request.options.horizon)).reset_index()))


def _features(cells: pd.DataFrame) -> pd.DataFrame:
    """The columns that the `cycle` features would give for the same test."""
    return pd.DataFrame(
        {
            "discharge_c_rate": two_figures(CURRENT_A / NOMINAL_AH),
            "full_discharge": 1,
            "x2_v": cells["arrival_v"],
            "r_1s_ohm": (cells["charged_rest_v"] - cells["loaded_v"]) / CURRENT_A,
            # Steps of 30 mV blur a peak about as much as the smoothing of these two columns does.
            "ic_peak_v": cells["peak_v"],
            "ic_peak_ah_per_v": cells["peak_ah_per_v"],
            "x7_ah": cells["discharged_ah"],
            "mean_discharge_v": cells["discharged_wh"] / cells["discharged_ah"],
            "x10_v": cells["discharged_rest_v"],
        }
    )


def _hazards(cells: pd.DataFrame, limits: SafetyLimits) -> pd.Series:
    """The safety signs that were there to be seen by the end of the characterisation."""
    hazards = table_hazards(pd.DataFrame({RESTED: cells["arrival_v"]}), limits)
    flagged = (cells["first_short"] == 1) | (cells["second_short"] == 1)
    hazards = add_text(hazards, "possible internal short: flagged in the data set", flagged)
    leaking = cells["recharged_ah"] > limits.max_charge_ratio * cells["discharged_ah"]
    leak = f"the recharge took over {limits.max_charge_ratio:g} times what had come out"
    return add_text(hazards, f"possible internal short: {leak}", leaking)


def _labels(cycling: pd.DataFrame, horizon: int) -> pd.DataFrame:
    """The SOH at the horizon. A cell whose test stopped before it has none, and is a failure."""
    completed = cycling.notna().mul(cycling.columns).max(axis=1)  # the last cycle with an SOH
    stopped = completed < horizon
    note = "cycling stopped after " + completed.astype("str") + " cycles, which counts as a failure"
    return pd.DataFrame(
        {"future_soh": cycling[horizon], "stopped_early": stopped, "note": note.where(stopped, "")}
    )


SOURCE = Source(
    files=_files,
    load=_load,
    simulate=lambda root, _, seed: write_salinas(root, seed),
    credit="Salinas (doi:10.17632/kg75m9ydfz.4 and doi:10.14279/depositonce-11469), as tabulated "
    "by Zhang and Wang (2026), CC BY 4.0",
    options=SalinasOptions,
    reads=_READS,
)
