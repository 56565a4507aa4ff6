"""How far a held-out cell's rested-voltage curve lies from the voltages of its own tests."""

from __future__ import annotations

import pandas as pd

from cellgrade.models.rested_curve import CHARGES_PCT, RestedCurve

#: The mean absolute error of the cell's own curve, and of the training cells' median curve.
CURVE_ERRORS = ("curve_error_mv", "median_curve_error_mv")
#: A curve is compared with at most this many tests of its cell.
_MOST_TESTS = 25
_SERIES = ["cell_id", "campaign"]


def curve_errors(
    train: pd.DataFrame,
    held: pd.DataFrame,
    soh: pd.Series,
    curve: RestedCurve | None,
    voltage: str | None,
) -> pd.DataFrame:
    """For each held-out test, the `CURVE_ERRORS` over the tests of its cell and campaign.

    `soh` is the estimate from that one test, and `voltage` the column of the rested voltage.
    """
    if curve is None or train["soc_pct"].isna().any():
        return held[[]]
    measured = held[[*_SERIES, "soc_pct", voltage]].dropna()
    measured = measured.sample(frac=1, random_state=0).groupby(_SERIES).head(_MOST_TESTS)
    pairs = held[_SERIES].assign(test=held.index, soh=soh).merge(measured, on=_SERIES)
    own_v = curve.voltage(pairs["soc_pct"].to_numpy(), pairs["soh"].to_numpy())

    def level(rows: pd.DataFrame) -> pd.Series:
        return (rows["soc_pct"] / CHARGES_PCT[0]).round()

    median_v = level(pairs).map(train[voltage].groupby(level(train)).median())
    estimates = pd.DataFrame(dict(zip(CURVE_ERRORS, (own_v, median_v), strict=True)))
    errors_mv = 1000 * estimates.sub(pairs[voltage], axis=0).abs().dropna()
    return errors_mv.groupby(pairs["test"]).mean().reindex(held.index)
