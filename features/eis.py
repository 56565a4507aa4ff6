"""A spectrum's landmarks: the high-frequency intercept, the arc and the diffusion tail."""

from __future__ import annotations

import numpy as np
import pandas as pd

from cellgrade.features.curves.resample import gather, sample, with_features
from cellgrade.features.sets import FeatureSet, Options
from cellgrade.readers.errors import NoTestError
from cellgrade.readers.schema import (
    FREQUENCY,
    IMAGINARY_IMPEDANCE,
    REAL_IMPEDANCE,
    Recording,
    Tests,
)

_STATED_HZ = {"100hz": 100.0, "10hz": 10.0, "1hz": 1.0, "100mhz": 0.1, "10mhz": 0.01}
_WIDEST_GAP_DECADES = 0.55
_FEWEST_POINTS = 5
_ON_AXIS = np.tan(np.radians(1))  # a sweep that starts this near the real axis starts on it
#: A cell's real part grows as the frequency falls. A sweep is faulty if, at its lowest frequency,
#: that is under this share of the highest in its capacitive part.
_LEAST_FINAL_REAL = 0.8
_KELVIN, _GAS_CONSTANT = 273.15, 8.314e-3  # kJ / (mol K)
#: The span of usual activation energies: of charge transfer, and of the diffusion tail's impedance.
_ARC_KJ_PER_MOL, _TAIL_KJ_PER_MOL = (35, 65), (8, 22)
_LANDMARKS = ("intercept_ohm", "arc_ohm", "arc_height_ohm", "arc_frequency_hz")


def _find(recording: Recording, options: Options) -> Tests:
    if recording.form != "spectrum":
        raise NoTestError("holds no impedance spectrum")
    points = recording.data[[FREQUENCY, REAL_IMPEDANCE, IMAGINARY_IMPEDANCE]].dropna()
    points = points[points[FREQUENCY] > 0]
    if len(points) < _FEWEST_POINTS:
        raise NoTestError(f"the spectrum has only {len(points)} usable points")
    decades = np.diff(np.log10(points[FREQUENCY]))
    # A new sweep starts wherever the frequency goes back by more than a decade.
    direction = np.sign(np.median(decades))
    restarts = np.append(False, decades * direction < -1)

    rows, signals = [], []
    for _, sweep in points.groupby(restarts.cumsum()):
        frequency, real, imaginary = sweep.groupby(FREQUENCY).mean().reset_index().to_numpy().T
        rested_v = recording.facts.get("voltage_v", np.nan)
        rows.append({"rested_v": rested_v, "problem": _fault(frequency, real, imaginary)})
        signals.append({"frequency_hz": frequency, "real_ohm": real, "imaginary_ohm": imaginary})
    return gather(rows, signals)


def _fault(frequency: np.ndarray, real: np.ndarray, imaginary: np.ndarray) -> str:
    if len(frequency) < _FEWEST_POINTS:
        return f"the sweep has only {len(frequency)} points"
    capacitive = real[imaginary < 0]
    if real[0] <= 0 or (len(capacitive) and real[0] < _LEAST_FINAL_REAL * capacitive.max()):
        return (
            f"the real part falls to {1000 * real[0]:.1f} mΩ at {frequency[0]:.3g} Hz, which no "
            "cell does: check the leads and repeat the sweep"
        )
    return ""


def _landmarks(sweep: pd.DataFrame) -> list[float]:
    """The values of `_LANDMARKS`."""
    from_highest = sweep[["frequency_hz", "real_ohm", "imaginary_ohm"]].to_numpy()[::-1]
    frequency, real, imaginary = from_highest.T
    height = -imaginary  # as in a Nyquist plot
    start = int(np.argmax(height > 0))  # the first capacitive point
    if start:
        crossing = slice(start - 1, start + 1)
        intercept = np.interp(0, height[crossing], real[crossing])
    else:
        intercept = real[0] if 0 < height[0] <= _ON_AXIS * real[0] else np.nan

    # The arc ends in the valley that lies deepest under an earlier top.
    smooth = np.convolve(np.pad(height[start:], 1, mode="edge"), [0.25, 0.5, 0.25], "valid")
    valley = int(np.argmax(np.maximum.accumulate(smooth) - smooth))
    top = int(np.argmax(smooth[: valley + 1]))
    if not top or smooth[top] <= 0:
        return [intercept, np.nan, np.nan, np.nan]
    return [
        intercept,
        _at_vertex(smooth, valley, real[start:]) - intercept,
        height[start + top],
        np.exp(_at_vertex(smooth, top, np.log(frequency[start:]))),
    ]


def _at_vertex(curve: np.ndarray, extreme: int, values: np.ndarray) -> float:
    """`values` where a parabola through an extreme of `curve` and its neighbours turns."""
    position = float(extreme)
    if extreme < len(curve) - 1:
        before, middle, after = curve[extreme - 1 : extreme + 2]
        position += (before - after) / (2 * (before - 2 * middle + after))
    return float(np.interp(position, np.arange(len(values)), values))


def _describe(tests: Tests, options: Options) -> pd.DataFrame:
    landmarks = np.full((len(tests.table), len(_LANDMARKS)), np.nan)
    signals = tests.signals
    if len(signals):
        for test, sweep in signals.groupby("test"):
            landmarks[test] = _landmarks(sweep)
        signals = signals.assign(decade=np.log10(signals["frequency_hz"]))

    features = dict(zip(_LANDMARKS, landmarks.T, strict=True))
    features["rested_v"] = tests.table.reindex(columns=["rested_v"]).to_numpy(float)[:, 0]
    no_crossing = "the spectrum does not cross the real axis"
    reasons: dict[str, str | np.ndarray] = dict.fromkeys(_LANDMARKS, "the spectrum shows no arc")
    reasons["intercept_ohm"] = no_crossing
    reasons["arc_ohm"] = np.where(np.isnan(landmarks[:, 0]), no_crossing, reasons["arc_ohm"])
    reasons["rested_v"] = "the file has no voltage"
    for part in ("real", "imaginary"):
        values = sample(
            Tests(tests.table, signals),
            np.log10(list(_STATED_HZ.values())),
            _WIDEST_GAP_DECADES,
            axis="decade",
            column=f"{part}_ohm",
        )
        for name, column in zip(_STATED_HZ, values.T, strict=True):
            features[f"{part}_{name}_ohm"] = column
            reasons[f"{part}_{name}_ohm"] = "the sweep has no point near that frequency"
    features["tail_ohm"] = features["real_10mhz_ohm"] - features["real_1hz_ohm"]
    reasons["tail_ohm"] = "the sweep does not span 1 Hz to 10 mHz"
    return with_features(tests, features, reasons)


def _at_temperature(
    table: pd.DataFrame, celsius: pd.Series, reference_c: float, sensitivity: float
) -> pd.DataFrame:
    """The arc and the tail each follow Arrhenius' law. The intercept hardly moves."""
    coldness = (1 / (reference_c + _KELVIN) - 1 / (celsius + _KELVIN)) / _GAS_CONSTANT
    arc, tail = (
        np.exp(np.interp(sensitivity, (0, 1), energies) * coldness)
        for energies in (_ARC_KJ_PER_MOL, _TAIL_KJ_PER_MOL)
    )
    factors = {"arc_ohm": arc, "arc_height_ohm": arc, "arc_frequency_hz": 1 / arc, "tail_ohm": tail}
    factors |= {
        f"imaginary_{name}_ohm": arc if hz >= 1 else tail for name, hz in _STATED_HZ.items()
    }
    known = table.reindex(columns=[*factors, "intercept_ohm", "real_10mhz_ohm"])
    moved = {name: known[name] * factor for name, factor in factors.items()}
    before_tail = known["real_10mhz_ohm"] - known["tail_ohm"] - known["intercept_ohm"]
    change = (before_tail * (arc - 1)).fillna(0) + (known["tail_ohm"] * (tail - 1)).fillna(0)
    return table.assign(**moved, real_10mhz_ohm=known["real_10mhz_ohm"] + change)


FEATURES = FeatureSet(
    find=_find,
    describe=_describe,
    inputs=(
        *_LANDMARKS,
        "real_10mhz_ohm",
        "tail_ohm",
        *(f"imaginary_{name}_ohm" for name in _STATED_HZ),
        "rested_v",
    ),
    resistance="intercept_ohm",
    level="rested_v",
    at_temperature=_at_temperature,
)
