"""The voltage's fall during the rest after a full charge.

Every feature is read at stated times since the current stopped, so it does not depend on how often
the cycler logged.
"""

from __future__ import annotations

from itertools import pairwise
from typing import Self

import numpy as np
import pandas as pd
from pydantic import PositiveFloat, model_validator

from cellgrade.features.curves.exponentials import fit_two_exponentials
from cellgrade.features.curves.resample import gather, sample, with_features
from cellgrade.features.phases import find_phases, segment
from cellgrade.features.sampling import channels
from cellgrade.features.sets import FeatureSet, Options
from cellgrade.readers.errors import NoTestError
from cellgrade.readers.schema import TEMPERATURE, Recording, Tests

_TIMES_S = (30, 120, 240, 360, 600, 960, 1680)
_VOLTAGES = tuple(f"v_{time}s_v" for time in _TIMES_S)
_FALLS = tuple(f"fall_{early}_{late}s_v" for early, late in pairwise(_TIMES_S))
_STATISTICS = ("variance_v2", "skewness", "maximum_v")
_WIDEST_GAP_S = 150.0
_WIDEST_GRID_GAP = 1.25  # in intervals of the grid
_NEAR_FULL_V = 0.03  # a charge that ends this near the file's highest is a full one
_TAPERED = 0.5  # a charge whose current ends under this share of its peak had a CV phase
_FEWEST_GRID_POINTS = 6  # one more than the fit has unknowns


class RelaxationOptions(Options):
    """The time grid of the statistics and the fit: every `interval_s`, up to `duration_s`."""

    interval_s: PositiveFloat = 120.0
    duration_s: PositiveFloat = 1680.0

    @model_validator(mode="after")
    def _has_enough_points(self) -> Self:
        if self.duration_s < _FEWEST_GRID_POINTS * self.interval_s:
            raise ValueError(f"duration_s must be at least {_FEWEST_GRID_POINTS} times interval_s")
        return self


def _find(recording: Recording, options: RelaxationOptions) -> Tests:
    if recording.form != "timeseries":
        raise NoTestError("relaxation features need a time series of the rest after a charge")
    series, steps = segment(recording)
    time, voltage, current = channels(series)
    rests = {step.Index: step for step in steps[steps["kind"] == "rest"].itertuples()}
    charges = find_phases(steps).query("charge_ah > 0")
    full = charges["end_voltage_v"] >= charges["end_voltage_v"].max() - _NEAR_FULL_V
    temperature = series.reindex(columns=[TEMPERATURE])[TEMPERATURE]

    rows, signals = [], []
    for charge in charges[full].itertuples():
        if not (rest := rests.get(charge.last_step + 1)):
            continue
        own = slice(rest.first, rest.last + 1)
        driven = steps.iloc[charge.first_step : charge.last_step + 1]
        driven = driven[~driven["kind"].isin(["rest", "constant_voltage"])]
        peak_a = current[charge.first : charge.last + 1].max()
        rows.append(
            {
                "start_s": rest.start_s,
                "charge_current_a": _main_current(driven),
                "cv_hold": float(current[charge.last] < _TAPERED * peak_a),
                "temperature_c": temperature.iloc[own].median(),
            }
        )
        signals.append({"time_s": time[own] - rest.start_s, "voltage_v": voltage[own]})
    if not rows:
        raise NoTestError("no rest follows a full charge")
    return gather(rows, signals)


def _main_current(steps: pd.DataFrame) -> float:
    """The mean current of the step that put in most charge; NaN if the file has only the hold."""
    if steps.empty:
        return np.nan
    main = steps.loc[steps["charge_ah"].idxmax()]
    return float(3600 * main["charge_ah"] / main["duration_s"])


def _describe(tests: Tests, options: RelaxationOptions) -> pd.DataFrame:
    stated = sample(tests, _TIMES_S, np.minimum(_TIMES_S, _WIDEST_GAP_S))
    grid_s = options.interval_s * np.arange(1, options.duration_s // options.interval_s + 1)
    curves = sample(tests, grid_s, np.minimum(grid_s, _WIDEST_GRID_GAP * options.interval_s))

    deviation = curves - curves.mean(axis=1, keepdims=True)
    variance = (deviation**2).mean(axis=1)
    flat = variance < 1e-16
    fit = fit_two_exponentials(grid_s, np.where(flat[:, None], np.nan, curves))
    on_grid = {
        "variance_v2": variance,
        "skewness": (deviation**3).mean(axis=1) / np.where(flat, np.nan, variance) ** 1.5,
        "maximum_v": curves.max(axis=1),
        "settled_v": fit.level,
        "fast_amplitude_v": fit.fast,
        "slow_amplitude_v": fit.slow,
        "tau_fast_s": fit.tau_fast,
        "tau_slow_s": fit.tau_slow,
        "fit_error_v": fit.rms_error,
    }

    rest_s = np.zeros(len(tests.table))
    if len(tests.signals):
        np.maximum.at(rest_s, tests.signals["test"].to_numpy(), tests.signals["time_s"].to_numpy())
    short = np.array([f"the rest lasts only {seconds:.0f} s" for seconds in rest_s], dtype=object)

    def why(time_s: float) -> np.ndarray:
        return np.where(rest_s < time_s, short, "the samples are too far apart")

    reasons = {name: why(time) for name, time in zip(_VOLTAGES, _TIMES_S, strict=True)}
    reasons |= {name: why(time) for name, time in zip(_FALLS, _TIMES_S[1:], strict=True)}
    reasons |= dict.fromkeys(on_grid, np.where(flat, "the voltage is constant", why(grid_s[-1])))
    features = dict(zip(_VOLTAGES, stated.T, strict=True))
    features |= dict(zip(_FALLS, -np.diff(stated, axis=1).T, strict=True))
    return with_features(tests, {"rest_s": rest_s} | features | on_grid, reasons)


FEATURES = FeatureSet(
    find=_find,
    describe=_describe,
    inputs=(*_VOLTAGES, *_FALLS, "variance_v2", "skewness", "charge_current_a"),
    published=_STATISTICS,
    protocol=("cv_hold",),
    curve=_VOLTAGES,
    options=RelaxationOptions,
)
