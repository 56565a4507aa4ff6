"""From estimates to verdicts. Interval, probability and decision share one error distribution."""

from __future__ import annotations

import numpy as np
import pandas as pd

from cellgrade.models.intervals import COVERAGE, ConformityScores
from cellgrade.models.settings import Policy

#: Errors on known cells say nothing of one out of distribution, so its interval claims nothing.
UNKNOWN_HALF_WIDTH = 0.4
_HIGHEST_SOH = 1.2
# For a cell with many known tests: a sweep of charge levels can lie half outside the trained ones.
_MANY_TESTS, _UNKNOWN_SHARE_OF_MANY = 5, 0.6


def with_intervals(
    estimates: pd.DataFrame,
    conformity: ConformityScores,
    threshold: float,
    coverage: float = COVERAGE,
    allowance: float = 0.0,
) -> pd.DataFrame:
    """`soh`, `soh_low`, `soh_high`, `p_repurpose` and `stranger`, which is out of distribution.

    `allowance` is a shift of the whole campaign, in SOH, under which they are still to hold.
    """
    soh = estimates["soh"].to_numpy()
    scale = estimates["scale"].to_numpy() + conformity.scale_of_shift(allowance)
    unknown = (estimates["out_of_distribution"] != "").to_numpy()
    scale = np.maximum(scale, unknown * UNKNOWN_HALF_WIDTH / conformity.half_width(1))
    half = conformity.half_width(scale, coverage)
    columns = {
        "soh": soh,
        "soh_low": np.maximum(soh - half, 0),
        "soh_high": np.minimum(soh + half, np.maximum(soh, _HIGHEST_SOH)),
        "p_repurpose": conformity.chance_above(soh - threshold, scale),
        "stranger": unknown,
    }
    return pd.DataFrame(columns, estimates.index)


def decide(rows: pd.DataFrame, policy: Policy) -> pd.Series:
    """A cell is decided where the chance of being wrong is within the accepted risk.

    Where the rows have a `hazard`, it overrules the estimate.
    """
    p, known = rows["p_repurpose"].to_numpy(), ~rows["stranger"].to_numpy(bool)
    is_repurposed = known & (1 - p <= policy.repurpose_risk)
    is_recycled = known & (p < policy.recycle_risk)
    names = pd.array(["retest", "repurpose", "recycle"], dtype="str")
    decision = pd.Series(names.take(np.select([is_repurposed, is_recycled], [1, 2])), rows.index)
    return decision.mask(rows["hazard"] != "", "quarantine") if "hazard" in rows else decision


def band(soh: pd.Series, policy: Policy) -> pd.Series:
    """The grade of each SOH; empty below the lowest band and where there is no estimate."""
    names = sorted(policy.bands, key=lambda name: policy.bands[name])
    position = np.searchsorted([policy.bands[name] for name in names], soh.fillna(-1), "right")
    return pd.Series(pd.array(["", *names], dtype="str").take(position), soh.index)


def combine_tests(estimates: pd.DataFrame, cell: pd.Series) -> pd.DataFrame:
    """One estimate for each cell from its tests, with `tests` and `unknown_tests` counted.

    A cell's errors repeat from test to test, so the scale is averaged and never shrunk; it grows
    where the tests disagree by more than it allows. Tests that are out of distribution are left
    out, unless they are most of the cell's: then so is the cell.
    """
    unknown = estimates["out_of_distribution"] != ""
    unknown_share = unknown.groupby(cell).transform("mean")
    has_many_known = (~unknown).groupby(cell).transform("sum") >= _MANY_TESTS
    is_cell_unknown = unknown_share >= np.where(has_many_known, _UNKNOWN_SHARE_OF_MANY, 0.5)
    used = unknown == is_cell_unknown
    rows, key = estimates[used], cell[used]
    weight = 1 / rows["scale"]
    weight /= weight.groupby(key).transform("sum")
    combined = rows[["soh", "scale"]].mul(weight, axis=0).groupby(key).sum()
    spread = (rows["soh"] - key.map(combined["soh"])).abs().groupby(key).mean()
    return combined.assign(
        scale=np.maximum(combined["scale"], spread),
        disagree=spread > 2 * combined["scale"],
        soc_pct=rows["soc_pct"].groupby(key).last(),
        out_of_distribution=rows["out_of_distribution"].groupby(key).first(),
        tests=unknown.groupby(cell).size(),
        unknown_tests=unknown.groupby(cell).sum(),
    )
