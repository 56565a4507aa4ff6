"""Pulse resistances as they would be at another temperature."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

#: The least and the most by which the log of resistance rises a degree cooler, under and over
#: 25 °C. They span four products: 9 to 23 % more at 18 °C, and 3 to 12 % less at 35 °C.
_ROOM_C, _COOL_SLOPES, _WARM_SLOPES = 25.0, (0.0123, 0.0296), (0.003, 0.0128)


def resistance_factor(celsius: pd.Series, reference_c: float, sensitivity: float) -> np.ndarray:
    """A resistance at the reference over that at each temperature; see `FeatureSet`."""
    cool, warm = (np.interp(sensitivity, (0, 1), slopes) for slopes in (_COOL_SLOPES, _WARM_SLOPES))
    # The logarithm of each resistance over that at 25 °C. The last entry is the reference's.
    cooler = _ROOM_C - np.append(celsius, reference_c)
    logs = cooler * np.where(cooler > 0, cool, warm)
    return np.exp(logs[-1] - logs[:-1])


def scaled_resistances(
    table: pd.DataFrame,
    names: Sequence[str],
    celsius: pd.Series,
    reference_c: float,
    sensitivity: float,
) -> pd.DataFrame:
    """The table with these columns at the reference temperature."""
    factor = resistance_factor(celsius, reference_c, sensitivity)
    scaled = table[list(names)].astype(float).mul(factor, axis=0)
    return pd.concat([table.drop(columns=list(names)), scaled], axis=1)
