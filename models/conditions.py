"""Estimates for tests that ran at another temperature or sampling rate than the training tests.

What is known of each effect is corrected. What is not known widens the interval.
"""

from __future__ import annotations

import numpy as np
import pandas as pd

from cellgrade.features.pulse.bench import STANDARD_WIDTH_S, with_jumps_off_raised, without_lag
from cellgrade.features.sets import FeatureSet
from cellgrade.models.estimator import feature_matrix
from cellgrade.models.grader import Grader, Temperature
from cellgrade.models.predictors import Array
from cellgrade.readers.schema import add_text

#: The cause, in a row's `out_of_distribution`, that it is too far from the trained temperatures.
TEMPERATURE = "temperature"

_ROOM_C = 25.0
_FARTHEST_C = 12.0  # beyond the trained range; the evidence on sensitivity ends near there
#: A pulse grader that recorded no temperature is taken for one trained in a room.
_UNRECORDED = Temperature(low_c=23.0, high_c=27.0)
#: The shift of SOH a degree that is allowed for beyond a model of the effect, which gets the shape
#: of real responses wrong; and without any model. Capacity itself moves by about the larger.
_BEYOND_MODEL, _WITHOUT_MODEL = 0.0015, 0.003
_PROMPT_S = 0.03  # a first sample within this of the switch is the protocol's own
#: The most of a 5 s pulse's polarisation that real cells show in the first second, and the power of
#: time by which that grows: 0.46 at 0.1 s in the quickest type.
_LAG_AT_1_S, _LAG_POWER = 0.75, 0.18
_LAG_STEPS, _NUDGE_V = 9, 1e-4
_WIDER_BY_LAG = 0.5  # real curves differ from the model of a lag, the more so the larger it is


def _column(table: pd.DataFrame, name: str) -> pd.Series:
    return pd.Series(feature_matrix(table, [name])[:, 0], table.index)


def trained_temperature(table: pd.DataFrame) -> Temperature:
    """The range of the training tests, a few stray ones aside."""
    celsius = _column(table, "temperature_c").dropna()
    if celsius.empty:
        return Temperature()
    low, high = np.quantile(celsius, [0.02, 0.98]).round(1).tolist()
    reference = float(np.clip(_ROOM_C, low, high))
    return Temperature(low_c=low, high_c=high, reference_c=reference, stated=True)


def at_reference(
    table: pd.DataFrame, features: FeatureSet, trained: Temperature, sensitivity: float = 0.5
) -> pd.DataFrame:
    """The tests as they would be at the reference temperature, where the kind has a model of it."""
    celsius = _column(table, "temperature_c").fillna(trained.reference_c)
    if features.at_temperature is None or (celsius == trained.reference_c).all():
        return table
    celsius = celsius.clip(trained.low_c - _FARTHEST_C, trained.high_c + _FARTHEST_C)
    return features.at_temperature(table, celsius, trained.reference_c, sensitivity)


def _resampled(table: pd.DataFrame, grader: Grader, lag: Array) -> pd.DataFrame:
    """The tests as if sampled like the training tests, were this their pulses' lag.

    A rest's lag is not quite its pulse's. It is taken to be what best fits the training tests.
    """
    if not lag.any():
        return table
    table, steps = without_lag(table, lag), np.zeros(len(table))
    for estimator, rows in grader.estimator.by_resolution(table):
        x = estimator.detrended(table[rows])
        moved = estimator.detrended(with_jumps_off_raised(table[rows], np.array(_NUDGE_V)))
        steps[rows] = estimator.novelty_model.likeliest_step(x, moved - x)
    return with_jumps_off_raised(table, _NUDGE_V * steps * (lag != 0))


def _lag(table: pd.DataFrame, grader: Grader) -> tuple[Array, Array]:
    """The mean and spread of each test's lag, given how late it was sampled and how it looks.

    The lag that a delay causes differs fourfold between products, so each possible one is weighed
    by how like the training tests it makes the response.
    """
    mean, spread = np.zeros((2, len(table)))
    if (trained := grader.manifest.sample_delay_s) is None:
        return mean, spread
    delay = _column(table, "sample_delay_s").fillna(trained).to_numpy()
    later, sooner = np.maximum(delay, trained), np.minimum(delay, trained)
    rows = (later > _PROMPT_S) & (later > 2 * sooner)
    if not rows.any():
        return mean, spread
    # The delay that would be as large a share of a standard pulse.
    standard_delay_s = STANDARD_WIDTH_S * later[rows] / table["pulse_width_s"][rows].to_numpy()
    direction = np.sign(delay - trained)[rows]
    largest = direction * _LAG_AT_1_S * standard_delay_s.clip(max=1) ** _LAG_POWER
    lags = np.linspace(0, largest, _LAG_STEPS)
    log_likelihoods = np.array(
        [grader.estimator.likelihood(_resampled(table[rows], grader, lag)) for lag in lags]
    )
    # Undoing a lag stretches the response, and the density with it.
    log_likelihoods -= np.sign(lags) * np.log(1 - np.abs(lags))
    weights = np.exp(log_likelihoods - log_likelihoods.max(axis=0))
    mean[rows] = np.average(lags, 0, weights)
    spread[rows] = np.average((lags - mean[rows]) ** 2, 0, weights) ** 0.5
    return mean, spread


def _at_trained_temperature(table: pd.DataFrame, grader: Grader) -> pd.DataFrame:
    trained = grader.manifest.temperature
    return at_reference(table, grader.feature_set, trained) if trained else table


def corrected(table: pd.DataFrame, grader: Grader) -> pd.DataFrame:
    """The tests as they would most likely have been under the conditions of training."""
    table = _at_trained_temperature(table, grader)
    return _resampled(table, grader, _lag(table, grader)[0])


def estimate(table: pd.DataFrame, grader: Grader) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The estimator's columns with a `note` of what was allowed for; and the `corrected` tests."""
    estimator, manifest = grader.estimator, grader.manifest
    usual = _at_trained_temperature(table, grader)
    lag, spread = _lag(usual, grader)
    likeliest = _resampled(usual, grader, lag)
    estimates = estimator.estimate(likeliest).assign(note=table["note"])
    if (rows := lag != 0).any():
        low, high = (
            estimator.estimate(_resampled(usual[rows], grader, (lag + side * spread)[rows]))["soh"]
            for side in (-1, 1)
        )
        own = estimates["scale"][rows] * (1 + _WIDER_BY_LAG * np.abs(lag[rows]))
        estimates.loc[rows, "scale"] = np.hypot(own, (high - low) / 2)
        note = pd.Series("the interval allows for the sampling rate", table.index)
        estimates["note"] = add_text(estimates["note"], note.where(rows, ""))
    if trained := manifest.temperature or (_UNRECORDED if manifest.kind == "pulse" else None):
        _allow_for_temperature(estimates, _resampled(table, grader, lag), grader, trained)
    for name, (low, high) in reversed(manifest.ranges.items()):  # the first is the cause given
        values = _column(table, name)
        estimates.loc[(values < low) | (values > high), "out_of_distribution"] = name
    return estimates, likeliest


def _allow_for_temperature(
    estimates: pd.DataFrame, table: pd.DataFrame, grader: Grader, trained: Temperature
) -> None:
    """A batch shares its error of sensitivity, so the worst shift is added whole."""
    celsius, features = _column(table, "temperature_c"), grader.feature_set
    beyond = (celsius - celsius.clip(trained.low_c, trained.high_c)).abs().fillna(0)
    if not (rows := beyond > 0).any():
        return
    shift = 0 * beyond[rows]
    # Errors within the trained range were measured; only the part beyond it adds to them.
    part = beyond[rows] / np.maximum((celsius - trained.reference_c).abs(), beyond)[rows]
    for sensitivity in (0.0, 1.0) if features.at_temperature else ():
        other = grader.estimator.estimate(at_reference(table[rows], features, trained, sensitivity))
        shift = np.maximum(shift, part * (other["soh"] - estimates["soh"][rows]).abs())
        estimates.loc[other.index[other["novelty"] <= 1], "out_of_distribution"] = ""
    shift += beyond[rows] * (_BEYOND_MODEL if features.at_temperature else _WITHOUT_MODEL)
    estimates.loc[rows, "scale"] += grader.estimator.conformity.scale_of_shift(shift.to_numpy())
    estimates.loc[beyond > _FARTHEST_C, "out_of_distribution"] = TEMPERATURE
    degrees = celsius[beyond >= 1].round().astype(int).astype("str")
    note = ("tested at " + degrees + " °C, which widens the interval").reindex(table.index)
    estimates["note"] = add_text(estimates["note"], note.fillna(""))
