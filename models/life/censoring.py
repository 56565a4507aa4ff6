"""Cells that were still running when their test ended: all that is known is a lower bound.

Dropping them would keep the short lives alone. The remedies here assume that the end of a test
says nothing more of a cell than its characterisation does.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import special

from cellgrade.models.learner import Sample
from cellgrade.models.learners.gaussian_process import GaussianProcess
from cellgrade.models.predictors import Array
from cellgrade.models.splits import sample_rows

#: The process is fitted in so many rounds. The draws of the last few are averaged.
_ROUNDS, _AVERAGED_ROUNDS = 12, 6
#: How many times a round draws every censored value.
_SWEEPS = 15
#: The cost grows as the cube of the rows: the most that are imputed together, and tuned on.
_MOST_ROWS, _MOST_TUNING_ROWS = 1000, 200
_OUTCOMES = 40  # of a censored value, each as likely as the others


def imputed(sample: Sample, censored: NDArray[np.bool_]) -> Array:
    """The targets, with each censored one raised to its expected value.

    This is stochastic EM under a Gaussian process: the censored values are drawn above their
    bounds, given all other rows, and the process is fitted again to the draws.
    """
    if not censored.any():
        return sample.y
    rows = sample_rows(sample.groups, _MOST_ROWS, sample.seed)
    if len(rows) < len(censored):  # too many rows: impute these, and then the others
        y = sample.y.copy()
        for part in (rows, np.setdiff1d(np.arange(len(y)), rows)):
            own = Sample(sample.x[part], y[part], sample.groups[part], sample.seed)
            y[part] = imputed(own, censored[part])
        return y

    random = np.random.default_rng(sample.seed)
    known = sample.y[~censored]
    first_guess = np.maximum(sample.y, known.mean() if len(known) else 0)
    y = np.where(censored, first_guess, sample.y)
    draws: list[Array] = []
    for _ in range(_ROUNDS):
        process = GaussianProcess.fit(replace(sample, y=y), rows=_MOST_TUNING_ROWS)
        draws += _gibbs_sweeps(process, y, sample.y, censored, random)
        y = draws[-1]
    return np.mean(draws[-_AVERAGED_ROUNDS * _SWEEPS :], axis=0)


def _gibbs_sweeps(
    process: GaussianProcess,
    y: Array,
    bounds: Array,
    censored: NDArray[np.bool_],
    random: np.random.Generator,
) -> list[Array]:
    """Draw each censored target in turn, above its bound. Returns the targets after each sweep.

    `process` was fitted to `y`. A row's mean and variance, given all the others, are equation 5.12
    of Rasmussen and Williams, Gaussian Processes for Machine Learning, 2006.
    """
    y, alpha = y.copy(), process.alpha.copy()
    precision = np.diag(process.inverse)
    signal_variance = max(float((y - process.mean) @ alpha) / len(y), 1e-12)
    spread = np.sqrt(signal_variance / precision)
    draws = []
    for _ in range(_SWEEPS):
        for row in np.flatnonzero(censored):
            mean = y[row] - alpha[row] / precision[row]
            log_uniform = -random.exponential()
            drawn = _above(bounds[row], mean, spread[row], log_uniform)
            alpha += process.inverse[row] * (drawn - y[row])  # so that it fits the new targets
            y[row] = drawn
        draws.append(y.copy())
    return draws


def _above(bound: Any, mean: Any, spread: Any, log_share: Any) -> Any:
    """A quantile of a normal distribution that is cut off below `bound`.

    The share of it that lies above the result is exp(`log_share`). Logarithms keep this exact where
    the bound is far out in the tail.
    """
    log_chance_above_bound = special.log_ndtr((mean - bound) / spread)
    return mean - spread * special.ndtri_exp(log_chance_above_bound + log_share)


def possible_errors(errors: Array, censored: NDArray[np.bool_]) -> Array:
    """For each error (truth less estimate), a row of equally likely values.

    A known error is repeated. A censored one takes the quantiles, above its bound, of the normal
    distribution that fits all of them. Kaplan and Meier's would rest on the last few failures.

    >>> errors, censored = np.array([-1.0, 0.0, 1.0]), np.array([False, True, False])
    >>> possible_errors(errors, censored).mean(axis=1).round(1).tolist()
    [-1.0, 0.9, 1.0]
    """
    from scipy import stats

    if not censored.any():
        return errors[:, None]
    mean, spread = 0.0, float(np.abs(errors).mean()) or 1.0
    if len(np.unique(errors[~censored])) > 1:
        unit = stats.CensoredData.right_censored(errors / spread, censored)
        mean, spread = spread * np.array(stats.norm.fit(unit))
    shares = (np.arange(_OUTCOMES) + 0.5) / _OUTCOMES
    possible = _above(errors[:, None], mean, spread, np.log(shares))
    return np.where(censored[:, None], possible, errors[:, None])


def median_life(lives: Array, censored: NDArray[np.bool_]) -> float:
    """By Kaplan and Meier; the longest test where over half of the cells outlast theirs."""
    from scipy import stats

    failed = stats.ecdf(stats.CensoredData.right_censored(lives, censored)).cdf
    return float(failed.quantiles[failed.probabilities >= 0.5].min(initial=lives.max()))
