"""Least-squares fits of a level and two decaying exponentials, to many curves at once."""

from __future__ import annotations

from itertools import combinations
from typing import NamedTuple

import numpy as np

_GRID_POINTS = 32
_REFINEMENTS = 12
_CURVES_AT_ONCE = 4096


class TwoExponentials(NamedTuple):
    """level + fast * exp(-t / tau_fast) + slow * exp(-t / tau_slow), one value a curve."""

    level: np.ndarray
    fast: np.ndarray
    slow: np.ndarray
    tau_fast: np.ndarray
    tau_slow: np.ndarray
    rms_error: np.ndarray


def fit_two_exponentials(time: np.ndarray, curves: np.ndarray) -> TwoExponentials:
    """Fit each row of `curves`, sampled at the positive `time`. A row with a NaN gives NaN.

    The amplitudes are linear, so only the time constants are searched (variable projection): on a
    grid, then by Gauss-Newton steps. They stay between a quarter of the first time and five times
    the last, outside which the samples say nothing about them.

    >>> t = np.arange(1.0, 60)
    >>> fit = fit_two_exponentials(t, np.array([4 + np.exp(-t / 3) + 2 * np.exp(-t / 25)]))
    >>> fit.tau_fast.round(3), fit.tau_slow.round(3)
    (array([3.]), array([25.]))
    """
    fitted = np.full((len(curves), len(TwoExponentials._fields)), np.nan)
    whole = np.flatnonzero(np.isfinite(curves).all(axis=1))
    for start in range(0, len(whole), _CURVES_AT_ONCE):
        rows = whole[start : start + _CURVES_AT_ONCE]
        fitted[rows] = _fit(time, curves[rows])
    return TwoExponentials(*fitted.T)


def _fit(time: np.ndarray, curves: np.ndarray) -> np.ndarray:
    limits = np.log([time[0] / 4, time[-1] * 5])
    centred = curves - curves.mean(axis=1, keepdims=True)
    log_tau = _best_on_grid(time, centred, limits)

    amplitudes, residual = _regress(_centre(_decays(time, log_tau)), centred)
    # A step changes a log time constant by at most `reach`, which shrinks after a step that fails.
    reach = np.ones((len(curves), 1))
    for _ in range(_REFINEMENTS):
        decays = _decays(time, log_tau)
        slopes = _centre(decays * time * (amplitudes / np.exp(log_tau))[..., None])
        basis = _centre(decays)
        # Only the part of each slope that new amplitudes cannot absorb moves a time constant.
        free = np.stack([_regress(basis, slopes[:, term])[1] for term in (0, 1)], axis=1)
        step = _regress(free, residual)[0]
        step *= reach / np.maximum(1, np.abs(step).max(axis=1, keepdims=True))
        trial = np.sort(np.clip(log_tau + step, *limits), axis=1)
        new_amplitudes, new_residual = _regress(_centre(_decays(time, trial)), centred)
        better = (np.vecdot(new_residual, new_residual) < np.vecdot(residual, residual))[:, None]
        log_tau = np.where(better, trial, log_tau)
        amplitudes = np.where(better, new_amplitudes, amplitudes)
        residual = np.where(better, new_residual, residual)
        reach = np.where(better, 1.0, reach / 3)

    level = curves.mean(axis=1) - np.vecdot(amplitudes, _decays(time, log_tau).mean(axis=2))
    return np.column_stack([level, amplitudes, np.exp(log_tau), residual.std(axis=1)])


def _best_on_grid(time: np.ndarray, centred: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """For each curve, the pair of log time constants whose decays explain most of its variance."""
    pairs = np.array(list(combinations(np.linspace(limits[0], limits[1], _GRID_POINTS), 2)))
    orthonormal = np.linalg.qr(_centre(_decays(time, pairs)).mT).Q
    explained = (centred @ orthonormal[..., 0].T) ** 2 + (centred @ orthonormal[..., 1].T) ** 2
    return pairs[explained.argmax(axis=1)]


def _decays(time: np.ndarray, log_tau: np.ndarray) -> np.ndarray:
    return np.exp(-time * np.exp(-log_tau)[..., None])


def _centre(values: np.ndarray) -> np.ndarray:
    return values - values.mean(axis=-1, keepdims=True)


def _regress(pair: np.ndarray, target: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Coefficients and residual of each target on its own two regressors; zero where singular."""
    # The normal equations, by Cramer's rule. `ab` is a·b for the regressors a, b and the target t.
    first, second = pair[:, 0], pair[:, 1]
    aa, ab, bb = np.vecdot(first, first), np.vecdot(first, second), np.vecdot(second, second)
    at, bt = np.vecdot(first, target), np.vecdot(second, target)
    determinant = aa * bb - ab**2
    determinant[determinant <= 1e-12 * aa * bb] = np.inf
    solved = np.column_stack([bb * at - ab * bt, aa * bt - ab * at]) / determinant[:, None]
    return solved, target - solved[:, :1] * first - solved[:, 1:] * second
