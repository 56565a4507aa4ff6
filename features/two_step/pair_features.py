"""What is derived from two pulse tests of a cell and the charge between them.

A row keeps the first test's voltages under their usual names, and the second's as `second_u1`...
"""

from __future__ import annotations

import numpy as np
import pandas as pd

from cellgrade.features.pulse.derived import MAIN, VOLTAGES, with_features
from cellgrade.readers.schema import SECOND_VOLTAGES, STEP_AH

#: The charge between the two tests, in percent of nominal capacity.
STEP_PCT = "step_pct"
#: The natural logarithm of the charge, in nominal capacities, over the rise in rested voltage.
_LOG_IC = "log_ic_per_v"
#: On LFP's plateau the rested voltage may not rise at all, so a smaller rise counts as this.
_LEAST_RISE_V = 0.001
#: The features of one test's response. Models see their mean over the two tests, and their change.
_RESPONSE = [name for name in MAIN if name != "u1"]

INPUTS = (
    "u1",
    "second_u1",
    _LOG_IC,
    STEP_PCT,
    *(f"{part}_{name}" for name in _RESPONSE for part in ("mean", "change")),
)


def second_tests(pairs: pd.DataFrame) -> pd.DataFrame:
    """The second test of each pair, as a row of a pulse table."""
    voltages = pairs.reindex(columns=list(SECOND_VOLTAGES)).set_axis(list(VOLTAGES), axis=1)
    shared = pairs.filter(["nominal_ah", "pulse_width_s", "resolution_v"])
    return pd.concat([voltages, shared], axis=1)


def with_pair_features(pairs: pd.DataFrame) -> pd.DataFrame:
    """The pairs with their features, and with the first test's own."""
    return joined(with_features(pairs), with_features(second_tests(pairs)))


def joined(first: pd.DataFrame, second: pd.DataFrame) -> pd.DataFrame:
    """The feature rows of pairs, from the pulse features of their first and second tests."""
    stated = first.reindex(columns=[STEP_AH, "nominal_ah", "one_c_current_a"]).astype(float)
    step = stated[STEP_AH] / stated["nominal_ah"].fillna(stated["one_c_current_a"])
    rise_v = (second["u1"] - first["u1"]).clip(lower=_LEAST_RISE_V)
    columns = dict(zip(SECOND_VOLTAGES, (second[name] for name in VOLTAGES), strict=True))
    columns[STEP_PCT] = (100 * step).round(6)
    columns[_LOG_IC] = np.log(step.where(step > 0) / rise_v)
    for name in _RESPONSE:
        columns[f"mean_{name}"] = (first[name] + second[name]) / 2
        columns[f"change_{name}"] = second[name] - first[name]
    columns["resolution_v"] = np.maximum(first["resolution_v"], second["resolution_v"])
    derived = pd.DataFrame(columns)
    return pd.concat([first.drop(columns=derived.columns, errors="ignore"), derived], axis=1)
