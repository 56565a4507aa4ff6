"""Salvage lots as a salvager's sheet, with each cell's true `soh` beside it."""

from __future__ import annotations

import numpy as np
import pandas as pd

from cellgrade.pipeline.datasets.salinas.published_tables import LOT, PACK
from cellgrade.pipeline.stages import RAW

VOLTAGE = "Voltage (V)"
_DAMAGE = ["Corrosion", "Burns", "Holes"]
#: The simulated packs' mean SOH and its spread, and the spread of the cells within a pack.
_PACK_SOH, _BETWEEN_PACKS, _WITHIN_PACK = 0.76, 0.14, 0.012
#: The share of simulated cells that lie under their pack, by how much, and the share that is dead.
_FAR_SHARE, _FAR_BY, _DEAD_SHARE = 0.1, (0.08, 0.3), 0.02
_PRODUCTS = 9


def salinas_lot() -> pd.DataFrame:
    """All 1,034 cells. But for `soh`, the columns are known before a capacity test."""
    if not (RAW / LOT).exists():
        raise SystemExit(f"{RAW / LOT} is missing: run `cellgrade fetch`")
    lot = pd.read_csv(RAW / LOT)
    signs = [", ".join(row.index[row]).lower() for _, row in lot[_DAMAGE].iterrows()]
    return pd.DataFrame(
        {
            "group": lot[PACK],
            "product": lot["Model"],
            "nominal_ah": lot["Cn"],
            VOLTAGE: lot["Vo"],
            "hazard": signs,
            "soh": lot["Ct"] / lot["Cn"],
        }
    )


def simulated_lot(cells: int, packs: int, seed: int) -> pd.DataFrame:
    """SIMULATED packs of alike cells, but for a few far under the rest. Voltage says nothing."""
    random = np.random.default_rng(seed)
    pack = np.arange(cells) % packs
    soh = random.normal(_PACK_SOH, _BETWEEN_PACKS, packs).clip(max=1)[pack]
    soh += random.normal(0, _WITHIN_PACK, cells)
    soh -= (random.random(cells) < _FAR_SHARE) * random.uniform(*_FAR_BY, cells)
    soh[random.random(cells) < _DEAD_SHARE] = 0
    return pd.DataFrame(
        {
            "group": [f"Pack {number}" for number in pack],
            "product": [f"Simulated {number}" for number in pack % _PRODUCTS],
            "nominal_ah": 2.5,
            VOLTAGE: random.normal(3.5, 0.2, cells).round(2),
            "soh": soh.clip(min=0),
        }
    )
