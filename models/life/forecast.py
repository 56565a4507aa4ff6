"""What a life grader's estimator learns, and how that becomes cycles.

It learns how slowly a cell fades: the logarithm of its life over its margin, which is the measured
SOH above the level. So a cell near the level gets a short life, and errors are a share of the life.
"""

from __future__ import annotations

import numpy as np
import pandas as pd
from pydantic import Field, PositiveInt

from cellgrade.features.sets import Options
from cellgrade.models.decisions import with_intervals
from cellgrade.models.estimator import feature_matrix
from cellgrade.models.intervals import ConformityScores
from cellgrade.models.predictors import Array

LIFE_COLUMNS = ["life_cycles", "life_low", "life_high"]
#: The one measurement that the margin is read from. `capacity_ah` could come from a cells file.
CAPACITY = "x7_ah"
#: The logarithm is divided by this, to give it the range of an SOH, which the estimator's floors
#: and allowances assume. An error of 0.01, one point, is then about a tenth of the life.
LOG_UNIT = 10.0
_LEAST_MARGIN = 0.01  # added to each margin: two capacity tests differ by about this much
#: Conditions further apart than this, by their unit, are different duties.
_SAME_DUTY = {"c_rate": 0.1, "_v": 0.1, "temperature_c": 8.0}


class Life(Options):
    """What a grader's life means."""

    #: Life ends at the first cycle with less than this share of the nominal capacity.
    level: float = Field(gt=0, lt=1)
    #: A cell is worth repurposing if it outlives this cycle.
    horizon: PositiveInt
    #: The lowest and highest value of each condition of the cycling tests that is known.
    duty: dict[str, tuple[float, float]] = {}

    def mixed_conditions(self) -> list[str]:
        """Those in which the cycling tests differed."""
        return [
            name
            for name, (low, high) in self.duty.items()
            if any(name.endswith(unit) and high - low > most for unit, most in _SAME_DUTY.items())
        ]

    def margin(self, soh: Array) -> Array:
        return np.maximum(soh - self.level, 0) + _LEAST_MARGIN

    def endurance(self, cycles: Array | float, soh: Array) -> Array:
        """A life as the estimator's target."""
        return np.log(cycles / self.margin(soh)) / LOG_UNIT

    def cycles(self, endurance: Array, soh: Array) -> Array:
        """The reverse. A cell that is under the level already has no life left.

        >>> life, soh = Life(level=0.6, horizon=100), np.array([0.7, 0.5])
        >>> life.cycles(life.endurance(200, soh), soh).round().tolist()
        [200.0, 0.0]
        """
        return (soh >= self.level) * self.margin(soh) * np.exp(LOG_UNIT * endurance)


def measured_soh(table: pd.DataFrame) -> Array:
    capacity, nominal = feature_matrix(table, [CAPACITY, "nominal_ah"]).T
    return capacity / nominal


def forecast(
    estimates: pd.DataFrame, soh: Array, conformity: ConformityScores, life: Life, threshold: float
) -> pd.DataFrame:
    """The columns of `with_intervals`, for a measured SOH, and then `LIFE_COLUMNS`.

    `p_repurpose` is the chance of outliving the horizon, and none under the threshold. A row that
    is out of distribution has its life too, so that an evaluation can count its error.
    """
    endurance = estimates["soh"].to_numpy()  # an estimator gives any target this name
    # A cell outlives the horizon if its endurance, less that needed to get there, is above zero.
    spare = estimates.assign(soh=endurance - life.endurance(life.horizon, soh))
    rows = with_intervals(spare, conformity, 0).assign(soh=soh, soh_low=soh, soh_high=soh)
    healthy_enough = soh >= max(threshold, life.level)
    rows["p_repurpose"] *= healthy_enough
    half = conformity.half_width(estimates["scale"].to_numpy())
    for name, side in zip(LIFE_COLUMNS, (0, -1, 1), strict=True):
        rows[name] = life.cycles(endurance + side * half, soh)
    return rows
