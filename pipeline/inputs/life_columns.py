"""A cell's life as columns of its tests. They carry all that training needs to know of it."""

from __future__ import annotations

from dataclasses import asdict
from typing import Annotated, Any

import pandas as pd
from pydantic import Field

from cellgrade.features.cycle.label import Duty, end_of_life

#: The SOH under which life ends.
LifeLevel = Annotated[float, Field(gt=0, lt=1)]
#: The cycle that a cell is asked to reach, where none is stated: the notebook-cell paper's.
USUAL_HORIZON = 100


def life_columns(soh: pd.Series, duty: Duty, level: float, horizon: int) -> dict[str, Any]:
    """From the SOH by cycle. Raises `NoTestError` if there are too few."""
    life, censored = end_of_life(soh, level)
    return {
        "life": life,
        "life_censored": int(censored),
        "life_level": level,
        "life_horizon": horizon,
        **{f"duty_{name}": value for name, value in asdict(duty).items()},
    }
