"""What is derived from the 21 voltages of the standard pulse test.

`u1` is the rested voltage. Each pulse then adds four: its start and end, and the start and end of
the rest that follows.
"""

from __future__ import annotations

import numpy as np
import pandas as pd
from numpy.typing import NDArray

VOLTAGES = tuple(f"u{number}" for number in range(1, 22))
_PULSES = {
    "charge_05c": 0.5,
    "discharge_05c": -0.5,
    "charge_1c": 1.0,
    "discharge_1c": -1.0,
    "charge_15c": 1.5,
}
C_RATES = np.array(list(_PULSES.values()))
#: Voltage noise is the same in every pulse, so the larger ones count for more.
_WEIGHTS = (C_RATES**2 / (C_RATES**2).sum())[:, None]
_LEAST_V = 1e-4  # of a divisor
#: The steps of coarse voltmeters. Anything finer counts as the published tests' 0.1 mV.
_COARSE_STEPS_V = (5e-4, 1e-3, 2e-3, 5e-3, 1e-2)
_WHOLE_WITHIN = 0.02  # of a step
_POINTS = ("start", "end", "rest_start", "rest_end")


def _derive(u: NDArray[np.float64], nominal_ah: NDArray[np.float64]) -> dict[str, NDArray]:
    """The derived columns. `u[0]` is u1 of every test."""
    derived = {f"step_{k + 1}_v": u[k] - u[k - 1] for k in range(1, 21)}
    derived |= {f"offset_{k + 1}_v": u[k] - u[0] for k in range(2, 21)}
    for position, (name, c_rate) in enumerate(_PULSES.items()):
        before, start, end, rest_start, rest_end = u[4 * position : 4 * position + 5]
        current = c_rate * nominal_ah
        derived[f"r_start_{name}_ohm"] = (start - before) / current
        derived[f"r_end_{name}_ohm"] = (end - before) / current
        derived[f"polarisation_{name}_ohm"] = (end - start) / current
        derived[f"recovery_{name}_ohm"] = (rest_start - rest_end) / current
    for name, charge in (("05c", 0), ("1c", 8)):
        for point, label in enumerate(_POINTS, start=1):
            # Each response is taken from the voltage before its pulse: zero for a symmetric cell.
            rise = u[charge + point] - u[charge]
            fall = u[charge + 4 + point] - u[charge + 4]
            derived[f"asymmetry_{label}_{name}_v"] = rise + fall
    return derived


def _steps(u: NDArray[np.float64]) -> tuple[NDArray, NDArray, NDArray, NDArray]:
    """Each pulse's jump on, polarisation, jump off and recovery, in volts per C."""
    steps = np.diff(u, axis=0).reshape(5, 4, -1) / C_RATES[:, None, None]
    return steps[:, 0], steps[:, 1], -steps[:, 2], -steps[:, 3]


def _contrasts(part: NDArray, name: str, unit: str) -> dict[str, NDArray]:
    """How a quantity of the five pulses changes with their direction and amplitude."""
    return {
        f"{name}_asymmetry_05c_{unit}": part[0] - part[1],
        f"{name}_asymmetry_1c_{unit}": part[2] - part[3],
        f"{name}_low_amplitude_{unit}": (part[0] + part[1] - part[2] - part[3]) / 2,
        f"{name}_high_amplitude_{unit}": part[4] - part[2],
    }


def _summarise(u: NDArray[np.float64]) -> dict[str, NDArray]:
    """The pulses' common response, and how they differ from one another.

    The 21 voltages are almost copies of each other. These columns part what all five pulses share
    from direction and amplitude, where ageing shows. Most are in volts per C, that is resistance
    times nominal capacity, so cells of any size are on one scale.
    """
    on, polarisation, off, recovery = _steps(u)
    summary = {}
    parts = {"ohmic": (on + off) / 2, "polarisation": polarisation, "recovery": recovery}
    for name, part in parts.items():
        summary[f"{name}_v_per_c"] = (_WEIGHTS * part).sum(axis=0)
        summary |= _contrasts(part, name, "v_per_c")
    ohmic, polarised, recovered = (summary[f"{name}_v_per_c"] for name in parts)
    return summary | {
        "on_off_v_per_c": (_WEIGHTS * (on - off)).sum(axis=0),
        "on_off_asymmetry_v_per_c": (on - off)[2] - (on - off)[3],
        "unrecovered_v_per_c": polarised - recovered,
        "polarisation_ratio": polarised / np.maximum(ohmic, _LEAST_V),
        "recovery_ratio": recovered / np.maximum(polarised, _LEAST_V),
        "shift_charge_05c_v": u[4] - u[0],
        "shift_pair_05c_v": u[8] - u[0],
        "shift_charge_1c_v": u[12] - u[8],
        "shift_pair_1c_v": u[16] - u[0],
        "shift_charge_15c_v": u[20] - u[16],
    }


def _separate(u: NDArray[np.float64]) -> dict[str, NDArray]:
    """The same response, arranged so that each effect of a bench moves few columns.

    Leads move `total_v_per_c` alone, and late sampling little but `polarisation_v_per_c`. A slow
    drift cancels in each swing: a rested voltage against the mean of those before and after it.
    """
    on, polarisation, off, recovery = _steps(u)
    mean, rested = (_WEIGHTS * polarisation).sum(axis=0), u[::4]
    swings = rested[2:5] - (rested[1:4] + rested[3:6]) / 2
    paired = np.maximum(polarisation[2] + polarisation[3], _LEAST_V)
    return {
        "total_v_per_c": (_WEIGHTS * on).sum(axis=0) + mean,
        **_contrasts(on + polarisation, "total", "v_per_c"),
        **_contrasts(polarisation / np.maximum(mean, _LEAST_V), "polarisation", "ratio"),
        **_contrasts(off, "off", "v_per_c"),
        "recovery_1c_ratio": (recovery[2] + recovery[3]) / paired,
        **{f"swing_u{point}_v": swing for point, swing in zip((9, 13, 17), swings, strict=True)},
        "shift_over_1c_v": rested[4] - rested[2],
    }


def _resolution(u: NDArray[np.float64]) -> NDArray[np.float64]:
    """The largest step of which all of a test's voltage differences are multiples; else 0."""
    found = np.zeros(u.shape[1])
    for step in _COARSE_STEPS_V:
        counts = (u[1:] - u[0]) / step
        is_whole = (np.abs(counts - counts.round()) < _WHOLE_WITHIN).all(axis=0)
        if step == _COARSE_STEPS_V[0] and not is_whole.any():
            break  # every other step is a multiple of the first
        found[is_whole] = step
    return found


def voltages(table: pd.DataFrame) -> NDArray[np.float64]:
    """One row a voltage, and one column a test."""
    return table.reindex(columns=list(VOLTAGES)).to_numpy(float).T


def with_features(table: pd.DataFrame, u: NDArray[np.float64] | None = None) -> pd.DataFrame:
    """The table with the features of its voltages, or with these voltages and their features."""
    columns = {} if u is None else dict(zip(VOLTAGES, u, strict=True))
    u, nominal_ah = voltages(table) if u is None else u, table.get("nominal_ah", np.nan)
    columns |= _derive(u, np.asarray(nominal_ah, float)) | _summarise(u) | _separate(u)
    columns["resolution_v"] = _resolution(u)
    derived = pd.DataFrame(np.array([*columns.values()]).T, table.index, list(columns), copy=False)
    return pd.concat([table.drop(columns=derived.columns, errors="ignore"), derived], axis=1)


#: What every learner sees, and the plainer summary that some see instead.
MAIN = (
    *("u1", "polarisation_v_per_c", "on_off_v_per_c", "on_off_asymmetry_v_per_c"),
    *("shift_pair_05c_v", *_separate(np.ones((21, 1)))),
)
DETAIL = tuple(name for name in _summarise(np.ones((21, 1))) if name not in MAIN)
